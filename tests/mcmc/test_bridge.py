"""log Z from stored draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc
from jaxmc import constraints, mcmc
from tests.helpers import assert_estimates, keys

KEY, OTHER = keys(2)
LOG_ROOT = np.log(2 * np.pi) / 2
slow = pytest.mark.slow


def unit(x):
    return -jnp.sum(x**2) / 2


def log_z(log_density, init, key=KEY, **options):
    first, second = jax.random.split(key)
    return mcmc.sample(first, log_density, init, **options).log_normalizer(second, log_density)


@pytest.mark.heavy
def test_constraints_bring_their_jacobians():
    def log_density(p):
        shares = jnp.log(p["shares"]) @ np.array([1, 2, 3])
        bounded = 4 * jnp.log(p["rate"]) - 2 * p["rate"] + jnp.log(p["share"])
        return shares + bounded + unit(p["sorted"]) + 2 * jnp.cos(p["angle"] - 1)

    init = {
        "shares": np.ones(3) / 3,
        "rate": 1.0,
        "share": 1.0,
        "sorted": np.arange(3.0),
        "angle": 0.0,
    }
    sets = {
        "shares": constraints.simplex,
        "rate": constraints.positive,
        "share": constraints.interval(0, 3),
        "sorted": constraints.ordered,
        "angle": constraints.circular,
    }
    exact = 12 / special.gamma(9) * 24 / 32 * 4.5 / 6 * 2 * np.pi * special.i0(2)
    assert_estimates(log_z(log_density, init, constraints=sets), np.log(exact) + 3 * LOG_ROOT, 0.01)


@slow
def test_a_conjugate_regression_of_fifty_coefficients():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 50)) + rng.normal(size=(200, 1))
    y = x @ rng.normal(size=50) + rng.normal(size=200)

    def log_density(beta):
        return norm.logpdf(beta).sum() + norm.logpdf(y, x @ beta).sum()

    exact = stats.multivariate_normal(cov=x @ x.T + np.eye(200)).logpdf(y)
    assert_estimates(log_z(log_density, np.zeros(50)), exact, 0.005)


@slow
def test_eight_schools():
    y, sigma = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])

    def log_density(p):
        prior = norm.logpdf(p["mu"], 0, 5) + norm.logpdf(p["z"]).sum() + norm.logpdf(p["tau"], 0, 5)
        return prior + np.log(2) + norm.logpdf(y, p["mu"] + p["tau"] * p["z"], sigma).sum()

    taus = np.arange(0.01, 40, 0.02)
    given = [stats.multivariate_normal(cov=25 + np.diag(sigma**2 + x**2)).pdf(y) for x in taus]
    exact = np.log(0.02 * stats.halfnorm(0, 5).pdf(taus) @ given)
    init = {"mu": 0.0, "tau": 1.0, "z": np.zeros(8)}
    assert_estimates(
        log_z(log_density, init, constraints={"tau": constraints.positive}), exact, 0.005
    )


@slow
def test_the_error_bar_counts_the_autocorrelation_of_few_chains():
    def run(key):
        options = {"kernel": mcmc.RandomWalk(), "num_chains": 4, "num_draws": 8000}
        return log_z(lambda x: jnp.sum(x - jnp.exp(x)), jnp.zeros(4), key, **options)

    found = jax.jit(jax.vmap(run))(keys(400))
    assert found.ok.mean() > 0.9 and found.stderr.mean() < 0.02
    assert 0.92 < np.mean(abs(found.value) < 1.96 * found.stderr) < 0.99


@slow
def test_it_has_a_gradient():
    chains = mcmc.sample(KEY, lambda x: unit(x / 2), np.zeros(3))
    slope = jaxmc.gradient(lambda s: chains.log_normalizer(OTHER, lambda x: unit(x / s)))(2.0)
    assert_estimates(slope, 1.5, 0.03)


@slow
def test_a_normal_that_hardly_overlaps_is_flagged():
    def log_density(x):
        return jnp.sum(0.3 * x - jnp.exp(x))

    with pytest.warns(jaxmc.MonteCarloWarning):
        assert log_z(log_density, np.zeros(200), num_draws=100).details["bridge_rests_on_few"]


def test_it_needs_the_density_and_the_draws_but_takes_a_constant():
    chains = mcmc.sample(KEY, unit, np.zeros(2), num_draws=200)
    assert_estimates(chains.log_normalizer(OTHER, lambda x: unit(x) + 50), 50 + 2 * LOG_ROOT, 0.002)
    with pytest.raises(jaxmc.MonteCarloError, match="was sampled"):
        chains.log_normalizer(OTHER, lambda x: unit(x - 1))
    with pytest.raises(ValueError, match="scalar"):
        chains.log_normalizer(OTHER, lambda x: x)
    halved = mcmc.sample(KEY, unit, np.zeros(2), num_draws=200, store=lambda x: x / 2)
    with pytest.raises(jaxmc.MonteCarloError, match="store="):
        halved.log_normalizer(OTHER, unit)
    with pytest.raises(ValueError, match="store="):
        mcmc.sample(KEY, unit, np.zeros(2), num_draws=200, store=jnp.sum).log_normalizer(
            OTHER, unit
        )
