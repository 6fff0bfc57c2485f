import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import mcmc, mrf
from jaxmc.mcmc._kernel import over_chains
from tests.helpers import assert_mean
from tests.invariance import assert_law

CENTER = np.full(10, 10**0.5)


def two_modes(x):
    left, right = -jnp.sum((x + CENTER) ** 2) / 2, -jnp.sum((x - CENTER) ** 2) / 2
    return jnp.logaddexp(left + np.log(0.2), right + np.log(0.8))


def test_every_rung_keeps_its_law():
    temperatures = np.array([1.0, 2.0, 5.0, 20.0])
    kernel = mcmc.ParallelTempering(mcmc.RandomWalk(1.0), temperatures=temperatures)
    target = mcmc.Target(over_chains(lambda x: -jnp.abs(x)))
    start = np.random.default_rng(0).laplace(0, temperatures[:, None], (4, 20_000))

    @jax.jit
    def run(start):
        def step(index, carry):
            key = jax.random.fold_in(jax.random.key(0), index)
            return kernel.step(key, target, *carry, mcmc.Clock(index, 0))[:2]

        state = kernel.evaluate(target, start[0])
        ladder = kernel.init(target, state)._replace(hot=start[1:])
        state, ladder = jax.lax.fori_loop(0, 9, step, (state, ladder))
        return state.position, *ladder.hot

    for draws, temperature in zip(run(start), temperatures, strict=True):
        assert_law(draws, stats.laplace(scale=temperature).cdf)


@pytest.mark.slow
def test_distant_modes_get_their_weights_on_an_even_ladder():
    kernel = mcmc.ParallelTempering(mcmc.MALA())
    options = {"kernel": kernel, "num_warmup": 1500, "num_draws": 3000}
    chains = jax.jit(lambda key: mcmc.sample(key, two_modes, -CENTER, **options))(jax.random.key(0))
    assert_mean(np.mean(chains.draws.sum(-1) > 0, axis=1), 0.8, 0.02)
    rates = chains.info["swap_acceptance"].mean((0, 1))
    assert rates.shape == (15,) and np.ptp(rates) < 0.1
    assert np.all(chains.info["round_trip"].sum(1) > 20)


def test_a_field_is_tempered_through_its_own_kernel():
    model = mrf.Ising(mrf.lattice((4, 4), periodic=True), 1.0, 0.02, temperature=0.5)
    kernel = mcmc.ParallelTempering(mrf.BlockGibbs(model), num_temperatures=6, max_temperature=10)
    start = -jnp.ones((4, 4), jnp.int8)
    chains = mcmc.sample(jax.random.key(0), model.log_density, start, kernel=kernel)
    assert_mean(chains.draws.mean((1, 2, 3)), np.tanh(16 * 0.02 / 0.5), 0.02)


def test_a_ladder_that_never_swaps_is_flagged():
    kernel = mcmc.ParallelTempering(mcmc.RandomWalk(0.5), temperatures=[1.0, 1e6])
    with pytest.warns(jaxmc.MonteCarloWarning, match="NO_ROUND_TRIPS"):
        mcmc.sample(jax.random.key(0), two_modes, -CENTER, kernel=kernel)


def test_tempering_must_be_outermost():
    inner = mcmc.ParallelTempering(mcmc.RandomWalk())
    for kernel in (mcmc.Gibbs({"a": inner}), mcmc.ParallelTempering(inner)):
        with pytest.raises(ValueError, match="outermost"):
            mcmc.sample(jax.random.key(0), lambda p: -(p["a"] ** 2), {"a": 0.0}, kernel=kernel)


@pytest.mark.parametrize(
    "options", [{"temperatures": [1.0, 0.5]}, {"temperatures": [2, 3]}, {"max_temperature": 1.0}]
)
def test_a_ladder_must_rise_from_one(options):
    with pytest.raises(ValueError, match="rise from 1"):
        mcmc.ParallelTempering(mcmc.RandomWalk(), **options)
