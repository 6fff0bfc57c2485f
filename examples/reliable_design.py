"""The lightest beam whose probability of failure is at most 1e-5.

A cantilever of width w and height h carries a horizontal and a vertical load, and fails if their
stress passes its strength. The design sits inside the limit state, so the gradient is all boundary
term. Loads and strength are normal, which gives an exact answer to compare with.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from matplotlib.figure import Figure

from jaxmc import distributions as dist
from jaxmc import importance

LIMIT = 1e-5
MEAN = {"horizontal": 500.0, "vertical": 1000.0, "strength": 40_000.0}
DEVIATION = {"horizontal": 100.0, "vertical": 100.0, "strength": 2000.0}


def margin(size, x):
    w, h = size
    return x["strength"] - 600 * (x["vertical"] / (w * h**2) + x["horizontal"] / (w**2 * h))


def exact_log_failure(size):
    slopes = jax.grad(margin, argnums=1)(size, MEAN)
    variance = sum((slopes[name] * DEVIATION[name]) ** 2 for name in MEAN)
    return norm.logsf(margin(size, MEAN) / jnp.sqrt(variance))


def optimize(log_failure, keys):
    """The way to the least area, on log sizes: slide along the constraint, and step back on it."""

    def step(log_size, key):
        value, slope = jax.value_and_grad(lambda x: log_failure(key, jnp.exp(x)))(log_size)
        downhill = slope * slope.sum() / (slope @ slope) - 1
        correction = (math.log(LIMIT) - value) * slope / (slope @ slope)
        return (log_size + 0.4 * downhill + correction,) * 2

    start = jnp.log(jnp.array([3.0, 3.5]))
    return jnp.exp(jnp.vstack([start, jax.lax.scan(step, start, keys)[1]]))


def plot(path):
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    w, h = jnp.meshgrid(jnp.linspace(2.2, 3.2, 60), jnp.linspace(3.2, 4.3, 60))
    log_failure = jax.vmap(jax.vmap(exact_log_failure))(jnp.stack([w, h], -1))
    axes.contourf(w, h, log_failure, [math.log(LIMIT), 0], colors="mistyrose")
    axes.clabel(axes.contour(w, h, w * h, colors="gray", linewidths=0.5), fmt="area %g")
    axes.plot(*path.T, ".-")
    axes.set(title="The optimiser's path; red fails too often", xlabel="width", ylabel="height")
    figure.savefig("reliable_design.png")


def main(small: bool = False):
    p = dist.Product({name: dist.Normal(MEAN[name], DEVIATION[name]) for name in MEAN})
    budget = 20_000 if small else 200_000

    def log_failure(key, size):
        def g(x):
            return margin(size, x)

        return importance.probability(key, g, p, num_samples=budget, log=True).value

    keys = jax.random.split(jax.random.key(0), 20)
    path = optimize(log_failure, keys)
    found, best = path[-1], optimize(lambda _, size: exact_log_failure(size), keys)[-1]
    for name, size in (("Monte Carlo", found), ("exact", best)):
        print(
            f"{name:12} width {size[0]:.3f}, height {size[1]:.3f}, area {size.prod():.3f}, "
            f"true failure probability {jnp.exp(exact_log_failure(size)):.2e}"
        )
    plot(path)
    return found, best


if __name__ == "__main__":
    main()
