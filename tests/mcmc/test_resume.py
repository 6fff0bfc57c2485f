import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxmc import MonteCarloWarning, constraints, mcmc
from jaxmc._core.runtime import memory
from tests.helpers import assert_estimates

KEY = jax.random.key(0)
WALK = mcmc.RandomWalk(2.0)


def gamma(rate, x):
    return jnp.sum(jnp.log(x) - rate * x)


MODEL = Partial(gamma, 1.0)
OPTIONS = {"kernel": WALK, "constraints": constraints.positive}


def test_resumed_draws_equal_an_unbroken_run():
    options = {"constraints": constraints.positive, "thin": 2}
    whole = mcmc.sample(KEY, MODEL, np.ones(3), num_draws=1000, **options)
    first = mcmc.sample(KEY, MODEL, np.ones(3), num_draws=500, **options)
    second = mcmc.resume(first.state, MODEL, num_draws=500)
    np.testing.assert_array_equal(np.hstack([first.draws, second.draws]), whole.draws)


def test_resumed_estimate_adds_up_and_can_follow_a_new_density():
    whole = mcmc.expectation(KEY, jnp.abs, MODEL, 1.0, num_draws=5000, **OPTIONS)
    estimate = mcmc.expectation(KEY, jnp.abs, MODEL, 1.0, **OPTIONS)
    for _ in range(4):
        estimate = mcmc.resume(estimate.state, MODEL, f=jnp.abs)
    assert_estimates(estimate, 2, max_stderr=0.01)
    np.testing.assert_allclose(estimate.value, whole.value, rtol=1e-6)
    np.testing.assert_allclose(estimate.stderr, whole.stderr, rtol=0.15)
    moved = mcmc.resume(estimate.state, Partial(gamma, 1.25), f=jnp.abs, restart=True)
    assert_estimates(moved, 1.6, max_stderr=0.02)
    with pytest.raises(ValueError, match="the run used RandomWalk"):
        mcmc.resume(estimate.state, MODEL, kernel=mcmc.HMC())


def test_estimate_runs_until_its_error_is_small_within_a_budget():
    def run(stderr):
        return mcmc.expectation(KEY, jnp.abs, MODEL, 1.0, target_stderr=stderr, **OPTIONS)

    reached = run(0.005)
    assert_estimates(reached, 2, max_stderr=0.005)
    assert reached.stderr > 0.004
    with pytest.warns(MonteCarloWarning, match="NOT_CONVERGED"):
        assert run(1e-5).state.counted == 100_000


@pytest.mark.slow
def test_sampling_runs_until_an_ess_and_sums_itself_up():
    chains = mcmc.sample(
        KEY, lambda p: MODEL(p["rate"]), {"rate": [1, 1]}, target_ess=4000, **OPTIONS
    )
    table = chains.summary()
    assert chains.draws["rate"].shape[1] > 1000
    assert min(table.ess_bulk.min(), table.ess_tail.min()) >= 4000
    assert np.all(np.abs(table.mean - 2) < 4 * table.mcse)
    assert "rate[1]" in str(table) and "No problem" in str(table)


def test_a_goal_ends_with_its_draws_before_memory_is_full(monkeypatch):
    monkeypatch.setattr(memory, "_host_bytes", lambda: 2.5 * 16 * 32 * 1000 * 8)
    with pytest.warns(MonteCarloWarning, match="NOT_CONVERGED"):
        chains = mcmc.sample(KEY, MODEL, [1, 1], target_ess=1e9, store_info=False, **OPTIONS)
    chex.assert_shape(chains.draws, (32, 2000, 2))


@pytest.mark.slow
def test_a_large_state_keeps_the_same_draws_when_it_is_thinned():
    def run(thin):
        options = {"kernel": mcmc.RandomWalk(0.05), "num_warmup": 11, "num_draws": 30 // thin}
        return mcmc.sample(
            jax.random.key(0), lambda x: -x @ x / 2, jnp.zeros(1000), thin=thin, **options
        )

    every, third = (jax.jit(run, static_argnums=0)(thin) for thin in (1, 3))
    np.testing.assert_array_equal(third.draws, every.draws[:, 2::3])
    np.testing.assert_array_equal(third.state.midway, every.state.midway)
    assert np.any(every.state.midway != every.state.current.position)
