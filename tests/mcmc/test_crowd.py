"""Thousands of short chains, whose warm-up ends as soon as they have settled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import Status, mcmc
from tests.helpers import assert_estimates, assert_mean

KEY = jax.random.key(0)
SCALES = np.array([0.1, 1.0, 10.0])


def skewed(x):
    """Logs of Gamma(3) variables on different scales, the second sheared by the first."""
    z = (x / SCALES).at[1].add(-3 * x[0] / SCALES[0])
    return jnp.sum(3 * z - jnp.exp(z))


def gammas(x):
    return jnp.exp((x / SCALES).at[1].add(-3 * x[0] / SCALES[0]))


def crowd(log_density, init, **options):
    options = {"num_chains": 4096, "num_draws": 4} | options
    return jax.jit(lambda: mcmc.sample(KEY, log_density, init, **options))()


def test_a_crowd_finishes_early_and_is_right():
    chains = mcmc.sample(KEY, skewed, np.zeros(3), num_chains=4096, num_draws=4)
    assert chains.ok and chains.state.num_warmup <= 128
    values = jax.vmap(jax.vmap(gammas))(chains.draws)
    assert_mean(values.mean(1), 3, max_stderr=0.025)
    assert_mean((values**2).mean(1), 12, max_stderr=0.25)


@pytest.mark.slow
def test_a_given_warm_up_is_kept():
    assert crowd(skewed, np.zeros(3), num_warmup=400).state.num_warmup == 400


@pytest.mark.slow
def test_a_crowd_in_two_modes_takes_the_whole_warm_up_and_is_flagged():
    def two_modes(x):
        return jnp.logaddexp(-50 * (x - 1) ** 2, 2 - 50 * (x + 1) ** 2)

    chains = crowd(two_modes, 0.0)
    assert chains.state.num_warmup == 400 and chains.status & Status.CHAINS_DISAGREE.value


@pytest.mark.slow
def test_each_crowd_of_a_batch_ends_its_own_warm_up():
    def warm_up(gap):
        def log_density(x):
            return jnp.logaddexp(-50 * (x - gap) ** 2, -50 * (x + gap) ** 2)

        return mcmc.sample(KEY, log_density, 0.0, num_chains=1024, num_draws=2).state.num_warmup

    one_mode, two_modes = jax.vmap(warm_up)(jnp.array([0.0, 1.0]))
    assert one_mode <= 128 and two_modes == 400


@pytest.mark.slow
def test_a_quarter_of_a_million_chains():
    estimate = mcmc.expectation(KEY, gammas, skewed, np.zeros(3), num_chains=2**18, num_draws=2)
    assert "±" in repr(estimate)
    assert_estimates(estimate, np.full(3, 3.0), max_stderr=0.004)
