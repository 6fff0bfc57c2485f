"""The calls behind `format_1_release_0_2.tar.xz`, for what release 0.2.0 added to format 1.

The archive is never written again, and these calls must stay as they are. It was made by

    python -m tests.ecosystem.released_0_2 format_1_release_0_2.tar.xz
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc import checkpoint, constraints, mcmc
from jaxmc import distributions as dist
from tests.ecosystem.released import gamma, pack


def funnel(x):
    return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2


def von_mises(x):
    return 4 * jnp.cos(x - 3)


def first(x):
    return x[0]


def runs():
    """The arguments of `checkpoint.expectation` and the exact mean, by the run's directory."""
    positive = {"log_density": gamma, "init": jnp.ones(2), "constraints": constraints.positive}
    angle = {"log_density": von_mises, "init": 0.0, "constraints": constraints.circular}
    cases = {
        "controls": (positive, 2.0),
        "map": ({"log_density": funnel, "init": jnp.zeros(3)}, 0.0),
        "evolution": (positive | {"kernel": mcmc.DifferentialEvolution()}, 2.0),
        "angle": (angle | {"f": jnp.cos}, 0.8635226 * np.cos(3)),  # I₁(4) / I₀(4)
    }
    usual = {"key": jax.random.key(0), "f": first, "num_chains": 16, "every": 1000}
    return {name: (usual | arguments, mean) for name, (arguments, mean) in cases.items()}


def distributions():
    marginals = [dist.Truncated(dist.Weibull(2.0), 0.5), dist.InverseGamma(3.0)]
    parts = [dist.Poisson(3.0), dist.Binomial(9, 0.5), dist.VonMises(1.0, 2.0), dist.Laplace()]
    return dist.Product([*parts, dist.GaussianCopula(marginals, np.array([[1, 0.5], [0.5, 1]]))])


def write(folder):
    for name, (arguments, _) in runs().items():
        checkpoint.expectation(**arguments, directory=folder / name, num_draws=1000)
    p = distributions()
    x = p.sample(jax.random.key(0), (4,))
    checkpoint.save(folder / "distributions", (p, x, p.log_prob(x)))


if __name__ == "__main__":
    pack(write, sys.argv[1])
