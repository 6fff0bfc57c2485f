"""Sobol's sensitivity indices of Ishigami's function, with their error bars.

One expectation gives all the moments, by the estimators of Saltelli et al. (2010), and `map`
divides them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxmc
from jaxmc import distributions as dist


def model(x):
    return jnp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * jnp.sin(x[1]) ** 2


def moments(pair):
    a, b = jax.vmap(model)(pair)
    changes = jax.vmap(model)(jnp.where(np.eye(3, dtype=bool), pair[1], pair[0])) - a
    return {"variance": (a - b) ** 2 / 2, "first": b * changes, "total": changes**2 / 2}


def exact_indices():
    first = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
    joint = 0.01 * np.pi**8 * 8 / 225
    return np.array([first, first + joint * np.array([1, 0, 1])]) / (first.sum() + joint)


def plot(indices):
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.subplots()
    for row, (label, shift) in enumerate({"alone": -0.2, "with the others": 0.2}.items()):
        places = np.arange(3) + shift
        axes.bar(places, indices.value[row], 0.4, yerr=2 * indices.stderr[row], label=label)
    axes.set(xticks=range(3), xticklabels=["x₁", "x₂", "x₃"], ylabel="share of the variance")
    axes.legend()
    figure.savefig("sensitivity.png")


def main(small: bool = False):
    pairs = dist.Uniform(jnp.full((2, 3), -np.pi), np.pi)
    options = {"num_samples": 4096 if small else 16_384, "qmc": True}
    means = jaxmc.expectation(jax.random.key(0), moments, pairs, **options)
    indices = means.map(lambda m: jnp.stack([m["first"], m["total"]]) / m["variance"])
    print(f"first-order and total indices:\n{indices}\nexact:\n{exact_indices().round(4)}")
    plot(indices)
    return indices


if __name__ == "__main__":
    main()
