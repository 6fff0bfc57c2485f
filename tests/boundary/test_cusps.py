"""Roots that touch zero, whose pathwise derivatives have heavy tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate, stats

from jaxmc import distributions as dist
from jaxmc import gradient
from jaxmc._core.gradients.continuity.analysis import find_jumps
from tests.core.test_refusals import assert_nan, mean
from tests.helpers import assert_estimates

SHOCKS = dist.Normal(jnp.zeros(24), 1.0)


def bond(z, volatility, xp=jnp):
    """Under Cox, Ingersoll and Ross, by Euler's scheme."""

    def step(v, dz):
        rate = xp.maximum(v, 0)
        return v + 0.2 * (0.06 - rate) / 4 + volatility * xp.sqrt(rate / 4) * dz, rate

    if xp is jnp:
        return jnp.exp(-lax.scan(step, 0.05, z)[1].sum() / 4)
    v, total = 0.05, 0
    for dz in z:
        v, rate = step(v, dz)
        total += rate
    return np.exp(-total / 4)


def by_differences(volatility):
    z = np.random.default_rng(0).normal(size=(24, 400_000))
    slopes = (bond(z, 1.02 * volatility, np) - bond(z, 0.98 * volatility, np)) / (0.04 * volatility)
    return slopes.mean(), slopes.std() / len(slopes) ** 0.5


@pytest.mark.heavy
@pytest.mark.parametrize("mode", ["forward", pytest.param("reverse", marks=pytest.mark.slow)])
def test_differences_take_over_only_where_the_root_touches_zero(mode):
    slope = jax.jit(gradient(mean(bond, SHOCKS, 20_000), mode=mode))
    for volatility, is_differenced in [(0.4, True), (0.02, False)]:
        found, (exact, error) = slope(volatility), by_differences(volatility)
        assert found.ok and found.stderr < 1.5 * error * 20**0.5  # as if of as many draws
        assert abs(found.value - exact) < 4 * np.hypot(found.stderr, error)
        assert found.details["by_differences"] == is_differenced != found.details["by_pathwise"]


@pytest.mark.slow
def test_a_parameter_of_p_that_moves_draws_across_a_cusp():
    def estimator(loc):
        return mean(lambda x, _: jnp.abs(x) ** 0.1, dist.Normal(loc, 1.0), 100_000)(loc)

    exact = integrate.quad(
        lambda x: abs(x) ** 0.1 * (x - 1) * stats.norm.pdf(x, 1), -9, 9, points=[0]
    )
    assert_estimates(gradient(estimator)(1.0), exact[0], 0.002)


@pytest.mark.slow
def test_a_gamma_beside_the_cusp_is_right_and_one_across_it_is_nan():
    def call(strike, volatility=0.4):
        def payoff(z, strike):
            return jnp.maximum(z[0] + bond(z[1:], volatility) - strike, 0)

        return mean(payoff, SHOCKS, 20_000)(strike)

    bonds = bond(np.random.default_rng(0).normal(size=(23, 400_000)), 0.4, np)
    assert_estimates(gradient(gradient(call))(1.0), stats.norm.pdf(1 - bonds).mean(), 0.02)
    assert_nan(gradient(mean(bond, SHOCKS, 20_000)), "differences of the gradient", 0.4)


def test_a_norm_or_a_scale_is_no_cusp():
    def smooth(x, a):
        return jnp.sqrt(jnp.sum(jax.nn.relu(a * x) ** 2) + 1e-6) + jnp.sqrt(jnp.abs(a)) * x

    assert not find_jumps(smooth, jnp.ones(3), 1.0).cusps
    assert find_jumps(bond, jnp.ones(3), 1.0).cusps
