"""Small inputs that invite a wrong value, a wrong remedy or a huge program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxmc
from jaxmc import MonteCarloError, gradient, importance
from jaxmc import distributions as dist
from tests.helpers import assert_estimates

KEY = jax.random.key(0)


@pytest.mark.filterwarnings("ignore::jaxmc.MonteCarloWarning")
def test_an_integrand_that_underflows_everywhere_is_pointed_to_logarithms():
    def peak(x):
        return jnp.exp(-200 * jnp.square(x - 0.4).sum() - 360)

    with pytest.raises(MonteCarloError, match="underflows.*log=True"):
        importance.integrate(KEY, peak, jnp.zeros(2), 1.0, num_samples=4000).check()


def test_a_batch_of_limits_may_be_reversed_equal_and_in_order():
    def sine(high):
        return importance.integrate(KEY, jnp.cos, 0.0, high, num_samples=10_000)

    highs = np.float32([-1, 0, 1])
    assert_estimates(jax.jit(jax.vmap(sine))(highs), np.sin(highs), max_stderr=1e-3)


@pytest.mark.heavy
def test_the_slope_of_a_step_over_a_million_rows_fits_in_memory():
    rows = np.random.default_rng(0).normal(size=10**6).astype(np.float32)

    def share_above(shift, rows):
        p = dist.Normal(0.0, 1.0)
        return jaxmc.expectation(KEY, lambda x: (rows > x + shift).mean(), p, num_samples=200)

    slope = jax.jit(gradient(share_above))
    # It takes 3.6 GB. The fault to guard against takes 30.
    assert slope.lower(0.0, rows).compile().memory_analysis().temp_size_in_bytes < 30e9 / 4
    few = rows[:10_000]  # to run them all takes over a minute
    assert_estimates(slope(0.0, few), -norm.pdf(few).mean(), max_stderr=0.03)


@pytest.mark.heavy
def test_the_slope_of_a_barrier_in_a_python_loop_is_a_program_that_does_not_grow():
    def lowered(turns):
        def stays_below(barrier, shocks):
            walk, is_below = 0.0, True
            for turn in range(turns):
                walk += shocks[turn] * turns**-0.5
                is_below &= walk < barrier
            return is_below

        def chance(barrier):
            p = dist.Normal(jnp.zeros(turns), 1.0)
            return jaxmc.expectation(KEY, lambda x: stays_below(barrier, x), p, num_samples=10_000)

        return jax.jit(gradient(chance)).lower(1.0)

    short, long = lowered(50), lowered(250)
    assert long.as_text().count("\n") < 2 * short.as_text().count("\n")
    # The reflection principle, with Siegmund's shift of the barrier for discrete steps
    exact = 2 * norm.pdf(1 + 0.5826 / 250**0.5)
    assert_estimates(long.compile()(1.0), exact, max_stderr=0.05)
