"""Chains that agree, or nearly, and still miss part of the target."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxmc import MonteCarloWarning, Status, constraints, mcmc
from jaxmc.mcmc._mixing import Past, judge_draws
from jaxmc.mcmc._monitors.stalls import Stalls
from tests.helpers import assert_estimates

KEY = jax.random.key(0)


@jax.jit
def verdicts(draws):
    return jax.vmap(lambda x: judge_draws(x, x[0], Past(jnp.int32(400)), len(x)))(draws)


def test_two_stray_chains_of_32_do_not_hide_behind_a_low_rhat():
    draws = np.random.default_rng(0).normal(size=(50, 128, 1, 32)).astype("float32")
    assert not verdicts(draws).disagree.any()
    strayed = verdicts(draws + 1.2 * (np.arange(32) < 2))
    assert strayed.rhat.max() < 1.06 and strayed.disagree.any(1).all()


@pytest.mark.parametrize("chains", [64, 128])
def test_one_stray_chain_is_seen_among_many_stored_ones(chains):
    def within_its_part(key, x):
        return jnp.where(x > 1, 1.01 + 0.1 * jax.random.uniform(key), jax.random.uniform(key))

    @jax.jit
    def status(first):
        init = mcmc.PerChain(jnp.full(chains, 0.5).at[0].set(first))
        kernel = mcmc.MetropolisHastings(within_its_part)
        return mcmc.sample(KEY, lambda x: 0 * x, init, kernel=kernel).status

    assert (status(0.5), status(1.05)) == (Status.OK, Status.CHAINS_DISAGREE)


@pytest.mark.parametrize(("runs", "draws", "chains"), [(1000, 128, 32), (300, 100, 128)])
def test_heavy_tails_are_no_stray_chains(runs, draws, chains):
    draws = np.random.default_rng(0).normal(size=(2, runs, draws, 1, chains))
    assert not verdicts(draws[0] * np.exp(2 * draws[1])).disagree.any()


@pytest.mark.parametrize(("reach", "in_tail", "stalls"), [(np.inf, 0.85, False), (80, 0.3, True)])
def test_a_stall_is_told_from_chance_repeats_of_outliers(reach, in_tail, stalls):
    rng = np.random.default_rng(0)
    values = np.clip(rng.standard_t(2, (50, 16, 6000)), -reach, reach)
    stays = rng.geometric(np.where(np.abs(values) > 3, in_tail, 0.85))
    draws = [
        [np.repeat(*x)[:6000] for x in zip(*run, strict=True)]
        for run in zip(values, stays, strict=True)
    ]

    def in_a_tail(chains):
        chunks, none = chains.T.reshape(-1, 40, 1, 16), Stalls.none(1, chains.dtype)
        return jax.lax.scan(lambda x, y: (x.add(y, 40), None), none, chunks)[0].in_a_tail

    found = jax.jit(jax.vmap(in_a_tail))(np.array(draws)).mean()
    assert found > 0.8 if stalls else found == 0


def test_a_few_slow_excursions_are_no_stall():
    """As in eight schools, where a run that got far moves there about half as often as usual."""
    draws = np.random.default_rng(0).normal(size=(1000, 1, 32)).astype("float32")
    draws[1::20] = draws[::20]

    def stalls(count):
        far = draws.copy()
        far[100:110, 0, :count] = np.repeat([9, 9.1, 9.2, 9.3], [3, 3, 2, 2])[:, None]
        return Stalls.none(1, draws.dtype).add(jnp.asarray(far), 1000).in_a_tail

    assert not stalls(4) and stalls(32)


def steep_side(x):
    """Half of a normal, and beyond it a wall that is smooth, but far too steep for the step."""
    return -(x**2) / 2 - 1e6 * jnp.minimum(x + 1.5, 0) ** 2


@pytest.mark.slow
def test_the_identities_notice_a_barrier_but_not_an_edge_that_is_written():
    options = {"kernel": mcmc.HMC(0.5, 3), "num_draws": 4000}
    with pytest.warns(MonteCarloWarning, match="LOW_BFMI"):
        chains = mcmc.sample(KEY, steep_side, 1.0, **options)
    assert chains.details["bfmi"] > 0.3

    def cut_off(x):
        return jnp.where(x < 1, steep_side(x), -jnp.inf)

    chains = jax.jit(lambda: mcmc.sample(KEY, cut_off, 0.0, **options))()
    assert not chains.status & Status.LOW_BFMI.value


@pytest.mark.slow
@pytest.mark.parametrize(("log_mass", "width", "moved"), [(-50, 2, 8), (-3, 30, 0), (-3, 0.1, 0)])
def test_a_mode_is_judged_by_its_mass_and_not_its_height(log_mass, width, moved):
    def log_density(x):
        far = log_mass - 8 * np.log(width) - jnp.sum(((x - 500) / width) ** 2) / 2
        return jnp.logaddexp(-x @ x / 2, far)

    starts = mcmc.PerChain(np.where(np.arange(32)[:, None] < 8, 500.0, 0) + np.zeros(8) + 0.1)
    chains = jax.jit(lambda: mcmc.sample(KEY, log_density, starts, reparameterize=False))()
    assert chains.details["restarted_chains"] == moved and chains.ok == bool(moved)
    assert chains.details["restarted_mass"] < np.exp(-8)


@pytest.mark.parametrize("concentration", [20, pytest.param(0.3, marks=pytest.mark.slow)])
def test_an_angle_has_no_cut(concentration):
    def von_mises(x):
        return concentration * jnp.cos(x - 3.1)

    def f(x):
        return jnp.cos(x), jnp.sin(x)

    resultant = special.i1e(concentration) / special.i0e(concentration)
    estimate = mcmc.expectation(KEY, f, von_mises, 0.0, constraints=constraints.circular)
    assert_estimates(estimate, tuple(resultant * x for x in f(3.1)), max_stderr=0.015)
