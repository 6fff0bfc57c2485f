"""Quantiles of independent draws and of chains, and the draws themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from calibration import summaries as known
from jaxmc import distributions as dist
from jaxmc import mcmc
from tests.helpers import assert_estimates, assert_mean

KEY = jax.random.key(0)


def same(x):
    return x


def test_several_levels_of_several_outputs_in_any_units():
    def f(x):
        return {"far": 1e3 + x, "small": 1e-20 * jnp.stack([x, jnp.exp(3 * x)])}

    levels = np.array([0.001, 0.5, 0.9])
    found, z = (
        jaxmc.quantile(KEY, f, dist.Normal(), levels, num_samples=10**6),
        stats.norm.ppf(levels),
    )
    assert_estimates(found, [1e3 + z, 1e-20 * np.stack([z, np.exp(3 * z)], 1)], max_stderr=0.012)
    exact = np.sqrt(levels * (1 - levels) / 1e6) / stats.norm.pdf(z)
    np.testing.assert_allclose(1e20 * found.stderr["small"][:, 0], exact, rtol=0.3)
    assert_estimates(found.map(lambda q: q["far"][2] - q["far"][1]), z[2], max_stderr=0.0025)


@pytest.mark.slow
def test_an_atom_is_exact_and_has_no_derivative():
    def run(rate):
        return jaxmc.quantile(KEY, same, dist.Poisson(rate), [0.01, 0.5, 0.99], num_samples=10**5)

    assert_estimates(run(3.0), stats.poisson(3).ppf([0.01, 0.5, 0.99]), max_stderr=1e-6)
    with pytest.warns(jaxmc.MonteCarloWarning, match="gradient is NaN.*an atom"):
        assert jnp.isnan(jaxmc.gradient(run)(3.0).value).all()


@pytest.mark.slow
def test_a_level_far_beyond_the_first_chunk_of_a_heavy_tail():
    found = jaxmc.quantile(KEY, same, dist.Cauchy(), 1 - 1e-6, num_samples=10**8)
    assert_estimates(found, stats.cauchy.isf(1e-6), max_stderr=5e4)


@pytest.mark.slow
def test_memory_is_bounded_at_a_billion_draws():
    run = jax.jit(lambda key: jaxmc.quantile(key, same, dist.Normal(), 0.99, num_samples=10**9))
    assert run.lower(KEY).compile().memory_analysis().temp_size_in_bytes < 50e6


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_gradients_in_the_function_the_distribution_and_the_level(mode):
    def run(weight, probs, level):
        p = dist.Product([dist.Normal(), dist.Bernoulli(probs)])
        return jaxmc.quantile(KEY, lambda x: x[0] + weight * x[1], p, level, num_samples=10**5)

    level = (stats.norm.cdf(2) + stats.norm.cdf(1)) / 2  # whose quantile is 2
    density = (stats.norm.pdf(2) + stats.norm.pdf(1)) / 2
    exact = np.array([stats.norm.pdf(1) / 2, stats.norm.cdf(2) - stats.norm.cdf(1), 1]) / density
    slopes = jaxmc.gradient(run, (0, 1, 2), mode=mode)(1.0, 0.5, level)
    assert_estimates(slopes, exact, max_stderr=0.04 * exact)


@pytest.mark.slow
def test_a_second_derivative_is_refused():
    run = known.loss_quantile(0.5, 1000)[0]
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda x: run(KEY, x).value), 0.8)


@pytest.mark.slow
def test_faults_are_reported():
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        jaxmc.quantile(KEY, same, dist.Normal(), 99, num_samples=100)
    with pytest.raises(jaxmc.MonteCarloError, match="NONFINITE_VALUE"):
        jaxmc.quantile(KEY, jnp.log, dist.Normal(2.0, 1.0), 0.5, num_samples=1000)
    with pytest.warns(jaxmc.MonteCarloWarning, match="TOO_FEW_DRAWS"):
        jaxmc.quantile(KEY, same, dist.Normal(), 0.999, num_samples=1000)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(32, 1000), (2, 16_000), (16_384, 2)])
def test_quantiles_of_chains(sizes):
    def log_density(p):
        return -jnp.sum(p["x"] ** 2) / 2

    chains = mcmc.sample(
        KEY, log_density, {"x": np.zeros(2)}, num_chains=sizes[0], num_draws=sizes[1]
    )
    found, z = chains.quantile([0.05, 0.5, 0.75]), stats.norm.ppf([0.05, 0.5, 0.75])
    assert_estimates(found, np.stack([z, z], 1), max_stderr=0.025)
    assert_estimates(found.map(lambda q: q["x"][2, 0] - q["x"][1, 0]), z[2], max_stderr=0.015)


def test_sobol_draws_are_even_and_differentiable():
    def draws(scale):
        return jaxmc.sample(KEY, dist.Exponential(jnp.ones(2) / scale), num_samples=256, qmc=True)

    x, slope = jax.jvp(draws, (2.0,), (1.0,))
    cells = np.floor(16 * stats.expon(0, 2).cdf(x))
    assert len(np.unique(cells, axis=0)) == 256
    np.testing.assert_allclose(slope, x / 2, rtol=1e-5)
    assert_mean(jaxmc.sample(KEY, dist.Exponential(0.5), num_samples=10_000), 2.0, max_stderr=0.03)


def test_a_coarse_grid_of_floats_does_not_pass_for_atoms():
    with pytest.warns(jaxmc.MonteCarloWarning, match="LOW_PRECISION"):
        jaxmc.quantile(KEY, lambda x: x - 1e6, dist.Normal(1e6, 0.1), 0.85, num_samples=10_000)
