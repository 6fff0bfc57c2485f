"""Runs whose fault lies in how they were asked for, and sound ones that look odd."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

from jaxmc import MonteCarloWarning, Status, constraints, mcmc
from jaxmc.mcmc._monitors.events import beside_ess
from tests.helpers import assert_estimates, assert_mean

KEY = jax.random.key(0)


def normal(mean, constant=0.0):
    return Partial(shifted, mean, constant)


def shifted(mean, constant, x):
    return constant - (x - mean) ** 2 / 2


def test_an_estimate_that_pools_two_densities_is_flagged_until_it_is_restarted():
    first = mcmc.expectation(KEY, jnp.sin, normal(1.0), 0.0, control_variates=None)

    def resume(state, *density, **options):
        return mcmc.resume(state, normal(*density), f=jnp.sin, control_variates=None, **options)

    assert_estimates(resume(first.state, 1.0, 7.0), np.sin(1.0) / np.e**0.5, max_stderr=0.005)
    state = first.state
    for _ in range(2):
        with pytest.warns(MonteCarloWarning, match="restart=True"):
            state = resume(state, 1.2, num_draws=50).state
    assert_estimates(resume(state, 1.2, restart=True), np.sin(1.2) / np.e**0.5, max_stderr=0.005)


def test_a_single_chain_notices_another_density():
    options = {"kernel": mcmc.RandomWalk(2.0), "num_chains": 1, "num_draws": 5000}
    first = mcmc.expectation(KEY, jnp.sin, normal(0.0), 0.0, **options)
    assert_estimates(mcmc.resume(first.state, normal(0.0), f=jnp.sin), 0.0, max_stderr=0.03)
    with pytest.warns(MonteCarloWarning, match="f or the log density changed"):
        mcmc.resume(first.state, normal(1.0), f=jnp.sin)


def exceeds(level, x):
    return x > level


def test_a_resumed_estimate_notices_a_small_change_of_f():
    """The two events differ at one draw in a hundred, so the chains' last draws hardly show it."""
    options = {"kernel": mcmc.RandomWalk(2.0), "num_draws": 2000}
    first = mcmc.expectation(KEY, Partial(exceeds, 2.0), normal(0.0), 0.0, **options)

    def resume(level):
        return mcmc.resume(first.state, normal(0.0), f=Partial(exceeds, level), num_draws=2000)

    assert_estimates(resume(2.0), stats.norm.sf(2), max_stderr=0.002)
    with pytest.warns(MonteCarloWarning, match="f or the log density changed"):
        assert resume(2.2).details["pools_densities"]


def test_a_resumed_estimate_notices_another_density_under_gibbs():
    def log_density(mean, p):
        return shifted(mean, 0.0, p["x"]) + p["k"] * p["x"] / 10

    def f(p):
        return p["x"]

    kernel = mcmc.Gibbs({"x": mcmc.RandomWalk(2.0), "k": mcmc.Enumerate([0, 1])})
    first = mcmc.expectation(KEY, f, Partial(log_density, 0.0), {"x": 0.0, "k": 0}, kernel=kernel)

    def resume(mean):
        return mcmc.resume(first.state, Partial(log_density, mean), f=f, kernel=kernel)

    assert_estimates(resume(0.0), 0.1 / (1 + np.exp(-0.005)), max_stderr=0.02)
    with pytest.warns(MonteCarloWarning, match="f or the log density changed"):
        assert resume(0.05).details["pools_densities"]


def test_a_nan_that_store_returns_is_named():
    with pytest.warns(MonteCarloWarning, match="store returned NaN"):
        assert not mcmc.sample(KEY, normal(3.5), 0.0, store=jnp.log).ok


def test_large_integers_are_seen_to_move():
    def propose(key, x):
        return x + jax.random.randint(key, (), -3, 4, jnp.int32)

    def log_density(x):
        return -((x - 10**9) ** 2) / 8

    chains = mcmc.sample(KEY, log_density, np.int32(10**9), kernel=mcmc.MetropolisHastings(propose))
    assert chains.ok
    assert_mean(((np.asarray(chains.draws) - 10**9) ** 2).mean(1), 4.0, max_stderr=0.1)


def test_an_improper_density_does_not_pass_at_the_largest_float():
    with pytest.warns(MonteCarloWarning, match="infinite mass"):
        mcmc.sample(KEY, lambda x: -jnp.log1p(x) / 2, 1.0, constraints=constraints.positive)


@pytest.mark.parametrize(("ess", "is_flagged"), [(1000.0, True), (30_000.0, False)])
def test_divergences_weigh_more_in_slow_chains(ess, is_flagged):
    assert list(beside_ess(np.float32(20), np.float32(ess)).values()) == [is_flagged]


@pytest.mark.slow
def test_few_chains_find_a_step_that_suits_steep_tails():
    def run(key):
        return mcmc.sample(key, lambda x: -(x**4), 0.0, num_chains=4, num_draws=250).status

    diverged = jax.vmap(run)(jax.random.split(KEY, 200)) & Status.DIVERGENCES.value
    assert np.mean(diverged > 0) < 0.06
