"""A proposal fitted to a rare event with four branches, and what it saves over plain draws."""

import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmc
from jaxmc import distributions as dist
from jaxmc import importance

EXACT = 2.222795e-3


def fails(x):
    along, across = jnp.abs(x[0] + x[1]) / math.sqrt(2), jnp.abs(x[0] - x[1])
    return (along > 3 + 0.1 * across**2) | (across > 7 / math.sqrt(2))


def relative_error(estimator, keys):
    values = jax.jit(lambda keys: jax.lax.map(lambda key: estimator(key).value, keys))(keys)
    return float(jnp.sqrt(jnp.mean((values / EXACT - 1) ** 2)))


def plot_proposal(axes, p, proposal):
    ticks = np.linspace(-6, 6, 241)
    grid = np.stack(np.meshgrid(ticks, ticks), axis=-1)
    goal = jax.vmap(jax.vmap(fails))(grid) * np.exp(p.log_prob(grid)) / EXACT
    axes.pcolormesh(ticks, ticks, goal, cmap="Blues")
    density = np.exp(proposal.log_prob(grid))
    axes.contour(ticks, ticks, density, [0.002, 0.02, 0.2], colors="C1", linewidths=0.8)
    axes.set(title="Fitted proposal (lines) over |f| p", xlabel="x₁", ylabel="x₂", aspect=1)


def main(small: bool = False, path: str = "fitted_proposal.png"):
    p = dist.Normal(jnp.zeros(2), 1.0)
    fit = importance.fit_proposal(jax.random.key(0), fails, p, num_samples=16_384)
    keys = jax.random.split(jax.random.key(1), 8 if small else 30)
    costs = [2**16] if small else [2**15, 2**16, 2**18, 2**20]

    def plain(cost):
        return lambda key: jaxmc.expectation(key, fails, p, num_samples=cost)

    def fitted(cost):
        left = cost - int(fit.num_evaluations)
        return lambda key: importance.expectation(key, fails, p, fit.proposal, num_samples=left)

    methods = {"plain Monte Carlo": plain, "fitted proposal": fitted}
    errors = {name: [relative_error(run(n), keys) for n in costs] for name, run in methods.items()}

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    plot_proposal(left, p, fit.proposal)
    for name, row in errors.items():
        print(f"{name}: relative error {row[-1]:.2%} from {costs[-1]} evaluations")
        right.loglog(costs, row, "o-", label=name)
    right.set(xlabel="evaluations of f, fitting included", ylabel="relative RMSE")
    right.legend()
    figure.savefig(path, dpi=120)
    plt.close(figure)
    return errors


if __name__ == "__main__":
    main()
