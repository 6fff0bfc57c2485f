"""Thresholds that lie on one another, or at the end of the noise that they are compared with."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy.stats import norm

from jaxmc import distributions as dist
from jaxmc import gradient
from tests.boundary.test_plain import cases
from tests.core.test_refusals import mean
from tests.helpers import assert_estimates

KEYS, PRICES, SIGNS = dist.Key(), jnp.array([0.0, 5, 1]), np.resize([1.0, -1], 5000)


def by_day(f):
    """Gives `f` a key, a uniform number of its own, and the parameter."""
    return lambda key, t: f(random.fold_in(key, 0), random.uniform(random.fold_in(key, 1)), t)


def half_tiny(key, u, t):
    return random.bernoulli(key, jnp.where(u < 0.5, t, 0.3 + t))


def middle_class(key, t):
    return PRICES[random.choice(key, 3, p=jnp.array([0.5 - t, t, 0.5]))]


def last_class(key, u, t):
    probs = jnp.array([0.5 - t, 0.5, t]) + (u < 0.5) * jnp.array([0, -0.2, 0.2])
    return PRICES[random.choice(key, 3, p=probs)]


def window(key, u, t):
    return ((u > 0.5 - t) & (u < 0.5 + 2 * t)) + random.normal(key)


def tiers(scale):
    return lambda key, t: (scale * random.normal(key) > t) @ PRICES


# The function, where it is differentiated, the exact slope, and a bound on the error.
CASES = {
    "a tiny chance in half of the draws": (by_day(half_tiny), 1e-6, 1, 0.05),
    "chances of all sizes": (
        by_day(lambda k, u, t: random.bernoulli(k, t + 0.3 * u**4)),
        *(1e-6, 1, 0.08),
    ),
    "a near certainty": (by_day(lambda k, u, t: ~half_tiny(k, u, 0.7 - t)), 1e-6, 1, 0.05),
    "a short wait": (
        by_day(lambda k, u, t: random.exponential(k) < jnp.where(u < 0.5, t, 0.5 + t)),
        *(1e-6, 0.5 + 0.5 * np.exp(-0.5), 0.04),
    ),
    "a last class, at times rare": (by_day(last_class), 1e-5, 1, 0.25),
    "a rare class in the middle": (middle_class, 1e-6, 5, 0.2),
    "an empty class in the middle": (middle_class, 0.0, 5, 0.2),
    "no tie at all": (
        lambda k, t: jnp.floor(0.0173 * random.exponential(k) / t),
        *(0.00628, -np.exp(0.363) / np.expm1(0.363) ** 2 / 0.0173, 20),
    ),
    "a narrow window": (by_day(window), 1e-5, 3, 0.1),
    "equal levels": (tiers(1), jnp.zeros(3), -norm.pdf(0) * PRICES, 0.08),
    "equal levels in large units": (tiers(1e3), jnp.zeros(3), -norm.pdf(0) * PRICES / 1e3, 8e-5),
}


@pytest.mark.heavy
@pytest.mark.parametrize(("f", "at", "exact", "max_stderr"), cases(CASES, "equal levels"))
def test_the_slope_is_right(f, at, exact, max_stderr):
    assert_estimates(gradient(mean(f, KEYS, 50_000))(at), exact, max_stderr)


@pytest.mark.slow
def test_crowded_thresholds_keep_their_own_speeds():
    def f(key, t):
        return jnp.mean(SIGNS * (random.normal(key, SIGNS.shape) < t * SIGNS))

    assert_estimates(gradient(mean(f, KEYS, 2000))(0.0), norm.pdf(0), 0.015)
