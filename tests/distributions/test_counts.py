"""Poisson and binomial masses, tails and draws, beside SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import distributions as dist
from tests.helpers import assert_estimates

KEY = jax.random.key(0)
RATES = np.float32([0.01, 0.7, 9.99, 10, 37.5, 1e3, 123456.7, 1e7]).astype(float)
COUNTS = np.array([1, 12, 20, 21, 1000, 1e7, 1e7, 1.6e7, 1e7])
PROBS = np.float32([0.3, 0.9, 0.5, 0.51, 0.01, 1e-7, 0.3, 0.5, 0.99999]).astype(float)
LAWS = {"Poisson": (stats.poisson, [RATES]), "Binomial": (stats.binom, [COUNTS, PROBS])}


def chi_square(draws, reference):
    """Over up to 400 cells of about equal mass, with finer ones in both tails."""
    tails = np.geomspace(20 / len(draws), 1e-3, 8)
    edges = np.unique(reference.ppf(np.r_[tails, np.linspace(0, 1, 400)[1:-1], 1 - tails]))
    edges = edges[reference.sf(edges) * len(draws) > 5]
    expected = len(draws) * np.diff(np.r_[0, reference.cdf(edges), 1])
    return stats.chisquare(
        np.bincount(np.searchsorted(edges, draws), None, len(expected)), expected
    )


@pytest.mark.parametrize("name", LAWS)
def test_draws_pass_a_chi_square_test_at_every_size(name):
    reference, parameters = LAWS[name]
    for index, row in enumerate(zip(*parameters, strict=True)):
        draws = np.asarray(getattr(dist, name)(*row).sample(jax.random.key(index), 1_000_000))
        assert draws.dtype == np.int32
        assert chi_square(draws, reference(*row)).pvalue > 1e-4, row
        if reference.std(*row) > 10:  # a coarse float would favour some last digits
            assert stats.chisquare(np.bincount(draws % 8)).pvalue > 1e-4, row


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("size", [100, 200_000])
def test_each_coordinate_has_its_own_parameters(name, size, precision):
    reference, parameters = LAWS[name]
    p, keys = getattr(dist, name)(*parameters), jax.random.split(KEY, 200_000 // size)
    draws = np.concatenate(jax.vmap(lambda key: p.sample(key, size))(keys))
    for column, *row in zip(draws.T, *parameters, strict=True):
        assert chi_square(column, reference(*row)).pvalue > 1e-4, row


@pytest.mark.parametrize("name", ["Poisson", pytest.param("Binomial", marks=pytest.mark.slow)])
def test_masses_tails_and_quantiles(name, precision):
    reference, parameters = LAWS[name]
    p, law = getattr(dist, name)(*parameters), reference(*parameters)
    u = np.float32([1e-6, 0.013, 0.41, 0.77, 0.999]).astype(float)[:, None]
    k = law.ppf(u)
    masses = jax.vmap(lambda p, k: p.log_prob(k), (0, 1), 1)(p, k)
    # In float32, count × probs is rounded: at 1e7 that moves the mean by 1e-4 of a deviation.
    tolerance = 2e-3 if precision == "float32" else 1e-7
    np.testing.assert_allclose(masses, law.logpmf(k), atol=tolerance)
    np.testing.assert_allclose(p.cdf(k), law.cdf(k), rtol=tolerance)
    assert np.all(np.abs(p.quantile(u) - k) <= np.round(tolerance * law.std() / 4))


def test_edges_and_bad_parameters():
    assert dist.Poisson(0.0).log_prob(np.array([0, 1, -1, 0.5])).tolist() == [0] + [-np.inf] * 3
    sure = dist.Binomial([5, 5, 0], [0.0, 1.0, 1.0])
    assert sure.sample(KEY).tolist() == [0, 5, 0]
    assert sure.log_prob(np.array([[0, 5, 0], [0, 6, 0]])).tolist() == [0, -np.inf]
    for make in (lambda: dist.Poisson(2e7), lambda: dist.Binomial(2.5, 0.5)):
        with pytest.raises(ValueError, match="1.6e\\+07 in float32"):
            make()
    assert jax.jit(lambda rate: dist.Poisson(rate).sample(KEY))(np.nan) == -1


@pytest.mark.slow
@pytest.mark.parametrize("qmc", [False, True])
def test_gradients_in_the_rate_and_the_probability(qmc):
    def mean(rate, probs):
        p = dist.Product([dist.Poisson(rate), dist.Binomial(100, probs)])
        return jaxmc.expectation(KEY, lambda k: jnp.stack(k) ** 2.0, p, num_samples=2**16, qmc=qmc)

    slopes = jaxmc.gradient(mean, (0, 1))(3.0, 0.25)
    assert_estimates(slopes, [[7, 0], [0, 5050]], max_stderr=np.array([0.15, 0.7, 4, 40]))
