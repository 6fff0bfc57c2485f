"""Runs that stop at `target_stderr`, which picks the moment by the error bar itself.

On Sobol points that biases a mean by up to a sixth of its bar, which 1000 seeds would show.
"""

import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxmc
from calibration.harness import Broken, Sound
from jaxmc import distributions as dist
from jaxmc import importance, rejection

BUDGET = 10**7
UNIT, WIDE = dist.Normal(0.0, 1.0), dist.Normal(0.0, 2.0)


def plain(f, target, **options):
    def run(key, t):
        options.setdefault("num_samples", BUDGET)
        return jaxmc.expectation(key, lambda x: f(t, x), UNIT, target_stderr=target, **options)

    return run


def by_rejection(key, t):
    problem = lambda x: -((x - t) ** 2) / 2, WIDE, 2.0
    return rejection.expectation(key, jnp.square, *problem, num_samples=BUDGET, target_stderr=0.02)


def weighted(key, t):
    problem = jnp.square, lambda x: -((x - t) ** 2) / 2, WIDE
    return importance.expectation(key, *problem, num_samples=BUDGET, target_stderr=0.015)


def integral(key, t):
    def f(x):
        return jnp.exp(t * x.sum())

    return importance.integrate(key, f, np.zeros(3), 1.0, num_samples=10**5, target_stderr=1e-3)


def rare(key, t):
    p = dist.Normal(jnp.zeros(2), 1.0)
    return importance.probability(
        key, lambda x: 4 * t - x[0], p, num_samples=10**5, target_stderr=1e-7
    )


def grows(t, x):
    return jnp.exp(t * x)


E, GROWN = np.e, (0.5, np.exp(1 / 8), np.exp(1 / 8) / 2)
SOUND = [
    Sound("plain, to a tolerance", "exp(x / 2)", plain(grows, 3e-3), *GROWN),
    Sound("qmc, to a tolerance", "exp(x / 2)", plain(grows, 3e-5, qmc=True), *GROWN, max_seeds=300),
    Sound(
        "plain, to a tolerance",
        "a rare hit",
        plain(lambda t, x: x > t, 3e-5),
        *(3.3, norm.sf(3.3), -norm.pdf(3.3)),
    ),
    Sound("rejection, to a tolerance", "x²", by_rejection, 1.0, 2.0, 2.0),
    Sound("importance, to a tolerance", "x², self-normalised", weighted, 1.0, 2.0, 2.0),
    Sound(
        "integrate, to a tolerance",
        "exp(Σx)",
        integral,
        1.0,
        (E - 1) ** 3,
        3 * (E - 1) ** 2,
        max_seeds=300,
    ),
    Sound(
        "probability, to a tolerance",
        "4 sigma",
        rare,
        1.0,
        norm.sf(4),
        -4 * norm.pdf(4),
        max_seeds=300,
    ),
]
BROKEN = [
    Broken(
        "plain",
        "a tolerance past the budget",
        lambda key: plain(grows, 1e-4, num_samples=10**4)(key, 0.5),
    )
]
