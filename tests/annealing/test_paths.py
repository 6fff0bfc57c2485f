"""SMC and AIS through spikes, small supports, walls and funnels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from benchmarks import evidence
from jaxmc import MonteCarloWarning, annealing, mcmc, mrf
from jaxmc import distributions as dist
from tests.helpers import assert_estimates, keys

KEY, slow = jax.random.key(0), pytest.mark.slow


def walk(key, x):
    return x + 0.6 * jax.random.normal(key, x.shape)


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
        pytest.param(10, {"kernel": mcmc.MetropolisHastings(walk), "num_steps": 8}, marks=slow),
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


@slow
def test_a_spike_in_a_black_box_is_not_skipped():
    def log_density(x):
        squares = np.sum(x**2, -1) / 2
        return np.logaddexp(-squares, 1 - 100 * squares + 10 * np.log(10))

    box, wide = jaxmc.black_box(log_density, vectorized=True), dist.Normal(jnp.zeros(10), 1.5)
    found = annealing.log_normalizer(KEY, box, wide, method="smc")
    assert_estimates(found, np.log1p(np.e) + 5 * np.log(2 * np.pi), 0.05)


def test_a_likelihood_may_be_nan_beyond_its_prior():
    prior = dist.Gamma(2.0, 1.0)

    def log_density(rate):
        return prior.log_prob(rate) + 3 * jnp.log(rate) - 3 * rate

    found = annealing.log_normalizer(KEY, log_density, prior, kernel=mcmc.RandomWalk())
    assert_estimates(found, np.log(24 / 4**5), 0.02)


def narrow_in_both(key, log_odds):
    """Give log Z for a spike that stands out only at the top of both its sites and its floats."""

    def part(chance, scale):
        sites = dist.Bernoulli(jnp.full(24, chance))
        return dist.Product({"z": sites, "x": dist.Normal(jnp.zeros(8), scale)})

    def log_density(x):
        return jnp.logaddexp(part(0.3, 1.0).log_prob(x), log_odds + part(0.002, 0.05).log_prob(x))

    kernel = mcmc.Gibbs({"z": mcmc.Enumerate(jnp.arange(2)), "x": mcmc.HMC()})
    options = {"kernel": kernel, "num_particles": 1024}
    return annealing.log_normalizer(key, log_density, part(0.5, 2.0), **options)


@slow
@pytest.mark.parametrize("log_odds", [1.0, -30.0])
def test_a_spike_among_floats_and_integers_is_not_skipped(log_odds):
    assert_estimates(narrow_in_both(KEY, log_odds), np.logaddexp(0, log_odds), 0.1)


@slow
def test_such_a_spike_has_its_gradient_in_a_batch():
    odds = jnp.array([0.0, 1.0, 2.0])
    run = jax.value_and_grad(lambda key, x: narrow_in_both(key, x).value, 1)
    values, slopes = jax.jit(jax.vmap(run))(keys(3), odds)
    np.testing.assert_allclose(values, np.logaddexp(0, odds), atol=0.1)  # 4 errors
    np.testing.assert_allclose(slopes, jax.nn.sigmoid(odds), atol=0.07)


@slow
def test_a_spike_in_a_large_field_is_not_skipped():
    """The spike holds 40 of the sites, and all others are fixed."""
    size = 5000

    def flip(key, x):
        return x.at[jax.random.randint(key, (), 0, 40)].multiply(-1)

    def log_density(x):
        count = jnp.sum(x < 0)
        return jnp.logaddexp(-0.3 * count, 26 - 6.0 * count)

    class Reference:
        def sample(self, key, shape=()):
            free = jax.random.rademacher(key, (*shape, 40))
            return jnp.concatenate([free, jnp.ones((*shape, size - 40), int)], -1)

        def log_prob(self, x):
            return jnp.full(x.shape[:-1], -40 * np.log(2))

    options = {"kernel": mcmc.MetropolisHastings(flip), "num_particles": 1024}
    exact = np.logaddexp(40 * np.log1p(np.exp(-0.3)), 26 + 40 * np.log1p(np.exp(-6)))
    assert_estimates(
        annealing.log_normalizer(KEY, log_density, Reference(), **options), exact, 0.05
    )


@slow
def test_particles_that_fell_into_a_spike_widen_the_error_bar():
    """In three dimensions some do, and the slab then lacks their weight."""
    slab, peak = (dist.Normal(jnp.zeros(3), scale) for scale in (1.0, 0.05))

    def run(key):
        def log_density(x):
            return jnp.logaddexp(slab.log_prob(x), 2.5 + peak.log_prob(x))

        return annealing.log_normalizer(
            key, log_density, dist.Normal(jnp.zeros(3), 4.0), method="smc"
        )

    found = jax.jit(jax.vmap(run))(keys(60))
    misses = np.abs(found.value - np.logaddexp(0, 2.5)) / found.stderr
    assert np.mean(misses < 1.96) > 0.85 and np.median(found.stderr) < 0.02


def test_a_kernel_that_flips_one_site_finds_a_spike():
    def flip(key, x):
        return x.at[jax.random.randint(key, (), 0, 40)].multiply(-1)

    def log_density(x):
        return jnp.logaddexp(-0.3 * jnp.sum(x < 0), 26 - 6.0 * jnp.sum(x < 0))

    flat, kernel = mrf.Ising(mrf.chain(40), 0.0).uniform, mcmc.MetropolisHastings(flip)
    exact = np.logaddexp(40 * np.log1p(np.exp(-0.3)), 26 + 40 * np.log1p(np.exp(-6)))
    assert_estimates(annealing.log_normalizer(KEY, log_density, flat, kernel=kernel), exact, 0.05)
