"""Limits in any order, and ranges that are far wider than the mass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxmc
from jaxmc import MonteCarloError, Status, importance
from jaxmc import distributions as dist
from tests.helpers import assert_estimates, keys

KEY = jax.random.key(0)
slow = pytest.mark.slow


@jax.jit
def normal_mass(key, low, high, loc=1.0, scale=1.0):
    return importance.integrate(
        key, lambda x: norm.pdf(x, loc, scale), low, high, num_samples=100_000
    )


@pytest.mark.parametrize(
    "problem",
    [
        (-1e3, 1e3, 1.0, 1.0),
        (-1e4, 7e4, 1.0, 1.0),
        (-1e10, 3e12, 1.0, 1.0),
        (-1.0, 1e6, 1.0, 1.0),
        (-1.0, 1.0, 1e-9, 1e-9),
        (-1e3, 1e3, 20.0, 0.3),
        (-1e3, 3e3, 40.0, 1.0),
        (1e3, -1e3, 1.0, 1.0),
    ],
)
def test_a_wide_or_reversed_range(problem):
    low, high, loc, scale = problem
    exact = np.diff(stats.norm.cdf([low, high], loc, scale))
    for key in keys(3):
        assert_estimates(normal_mass(key, *problem), exact, 5e-5)


def test_a_reversed_half_line():
    assert_estimates(normal_mass(KEY, np.inf, 0.0, 1.0, 1.0), -stats.norm.cdf(1), 2e-3)


@pytest.mark.parametrize("limit", [0.0, 1.0, 1e6, np.inf])
def test_equal_limits_give_zero(limit):
    assert_estimates(normal_mass(KEY, limit, limit, 1.0, 1.0), 0.0, 0.0)


@slow
def test_derivatives_in_limits_of_any_order():
    def volume(limits):
        return importance.integrate(KEY, lambda x: jnp.cos(x).prod(), *limits, num_samples=10_000)

    slopes = jax.jit(jaxmc.gradient(volume))
    for limits in ([0, 0], [1, -1]), ([1, 0.5], [0, -1]), ([0.5, 1], [0.5, 0]), ([0, 0], [0, 1]):
        low, high = np.float32(limits)
        others = (np.sin(high) - np.sin(low))[::-1]
        exact = -np.cos(low) * others, np.cos(high) * others
        np.testing.assert_allclose(slopes((low, high)).value, exact, atol=2e-3)


@slow
def test_the_derivative_in_a_limit_of_a_wide_range():
    def area(high):
        return importance.integrate(KEY, lambda x: 1 / (1 + x * x), -1e3, high, num_samples=5e4)

    assert_estimates(jaxmc.gradient(area)(200.0), 1 / (1 + 200**2), 5e-6)


@slow
def test_a_wide_box_in_several_dimensions():
    @jax.jit
    def run(scales):
        limit = jnp.full(4, 1e5)
        f = lambda x: norm.pdf(x, scales, scales).prod()  # noqa: E731
        return importance.integrate(KEY, f, -limit, limit, num_samples=100_000)

    assert_estimates(run(jnp.ones(4)), 1, 1e-3)
    assert_estimates(run(jnp.array([1.0, 3.0, 30.0, 10.0])), 1, 1e-3)


@slow
def test_logarithms_of_reversed_and_empty_ranges():
    run = jax.jit(lambda b: importance.integrate(KEY, jnp.sin, 0.0, b, num_samples=1000, log=True))
    assert run(0.0).ok and run(0.0).value == -np.inf
    with pytest.raises(MonteCarloError, match="reversed"):
        run(-1.0).check()


@slow
@pytest.mark.parametrize("family", ["Uniform", "Truncated"])
def test_an_error_bar_holds_the_grain_of_a_wide_distribution(family):
    @jax.jit
    def chance(key, low, high):
        cut = dist.Truncated(dist.Cauchy(0.0, high), low, high)
        p = dist.Uniform(low, high) if family == "Uniform" else cut
        return importance.probability(key, lambda x: abs(x - 1) - 1, p, num_samples=100_000)

    for low, high in (-1e3, 1e3), (-1e4, 1e4), (-1e4, 7e4), (-1e6, 7e6):
        cdf = (
            stats.uniform(low, high - low).cdf if family == "Uniform" else stats.cauchy(0, high).cdf
        )
        exact = (cdf(2) - cdf(0)) / (cdf(high) - cdf(low))
        for result in (chance(key, low, high) for key in keys(3)):
            if high < 1e6 or not result.status & (Status.LOW_PRECISION | Status.NO_HITS):
                assert_estimates(result, exact, 0.01 * exact)


@slow
def test_an_error_bar_holds_the_grain_of_a_quantile_function():
    p = dist.FromQuantile(lambda u: -jnp.log1p(-u))
    tail = jax.jit(lambda x: importance.probability(KEY, lambda y: x - y, p, num_samples=20_000))
    for level, error in (3.0, 1e-3), (11.0, 0.06):
        assert_estimates(tail(level), np.exp(-level), error * np.exp(-level))
    assert tail(13.0).status & Status.LOW_PRECISION
