"""SMC and AIS through spikes, small supports, walls and funnels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from benchmarks import evidence
from jaxmc import MonteCarloWarning, annealing, mcmc, mrf
from jaxmc import distributions as dist
from tests.helpers import assert_estimates

KEY, slow = jax.random.key(0), pytest.mark.slow


def spike(dimension, log_odds, **options):
    """Give log Z of a unit normal and a spike of a tenth of its width. It is log(1 + odds)."""

    def log_density(x):
        parts = (dist.Normal(jnp.zeros(dimension), scale).log_prob(x) for scale in (1.0, 0.1))
        return jnp.logaddexp(next(parts), next(parts) + log_odds)

    return annealing.log_normalizer(
        KEY, log_density, dist.Normal(jnp.zeros(dimension), 1.5), **options
    )


@pytest.mark.parametrize(
    ("dimension", "options"),
    [
        (10, {"kernel": mcmc.RandomWalk()}),
        pytest.param(10, {"method": "ais"}, marks=slow),
        pytest.param(200, {}, marks=slow),
    ],
)
def test_a_spike_is_not_skipped(dimension, options):
    assert_estimates(spike(dimension, 1.0, **options), np.log1p(np.e), 0.05)


@slow
def test_a_spike_has_its_gradient_under_jit():
    slope = jax.jit(jaxmc.gradient(lambda x: spike(10, x, method="smc")))(1.0)
    assert_estimates(slope, jax.nn.sigmoid(1.0), 0.03)


@slow
@pytest.mark.parametrize(
    "name", ["eggbox", "spike and slab", "small support, -inf", "small support, -1e10"]
)
@pytest.mark.parametrize("seed", range(3))
def test_the_problems_of_nested_samplers(name, seed):
    problem, key = evidence.TABLE[name](), jax.random.key(seed)
    found = annealing.log_normalizer(key, problem.log_density, problem.prior, method="smc")
    assert_estimates(found, problem.log_z, 0.08)


@slow
def test_a_neck_that_the_particles_have_not_reached_is_flagged():
    problem = evidence.funnel()
    with pytest.warns(MonteCarloWarning, match="still drift"):
        annealing.log_normalizer(KEY, problem.log_density, problem.prior, method="smc")


@slow
@pytest.mark.parametrize(("free", "log_odds"), [(0, 1.0), (20, 1.0), (0, -20.0)])
def test_a_spike_among_discrete_states_is_not_skipped(free, log_odds):
    sites = np.arange(60 + free)
    slab, peak = (dist.Bernoulli(np.where(sites < free, 0.4, x)) for x in (0.3, 0.002))

    def log_density(x):
        return jnp.logaddexp(slab.log_prob(x), log_odds + peak.log_prob(x))

    flat, kernel = dist.Bernoulli(jnp.full(len(sites), 0.5)), mcmc.Enumerate(jnp.arange(2))
    found = annealing.log_normalizer(KEY, log_density, flat, kernel=kernel, num_particles=512)
    assert_estimates(found, np.logaddexp(0, log_odds), 0.1)


def test_a_kernel_that_flips_one_site_finds_a_spike():
    def flip(key, x):
        return x.at[jax.random.randint(key, (), 0, 40)].multiply(-1)

    def log_density(x):
        return jnp.logaddexp(-0.3 * jnp.sum(x < 0), 26 - 6.0 * jnp.sum(x < 0))

    flat, kernel = mrf.Ising(mrf.chain(40), 0.0).uniform, mcmc.MetropolisHastings(flip)
    exact = np.logaddexp(40 * np.log1p(np.exp(-0.3)), 26 + 40 * np.log1p(np.exp(-6)))
    assert_estimates(annealing.log_normalizer(KEY, log_density, flat, kernel=kernel), exact, 0.05)
