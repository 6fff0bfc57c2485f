"""The far tails, end points and tiny probabilities that other samplers get wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxmc import distributions as dist
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math import noise as _noise
from tests.helpers import assert_mean

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("parameters", "mean", "max_stderr"),
    [
        ((0.0, 1.0, 5.5, 1e6), 5.671410, 1e-3),
        ((1.1, 0.005, -1.0, 1.0), 0.999751, 1e-6),
        ((0.0, 1.0, 50.0, np.inf), 50.019984, 1e-4),
        ((0.0, 1.0, -np.inf, -8.5), -8.614595, 1e-3),
        ((0.0, 1e8, 0.0, 1.0), 0.5, 1e-3),
        ((-1e5, 1.0, 0.0, np.inf), 1e-5, 1e-7),
        ((0.0, 1.0, -np.inf, np.inf), 0.0, 3e-3),
    ],
)
def test_truncated_normal_anywhere(parameters, mean, max_stderr):
    p = dist.TruncatedNormal(*parameters)
    x = p.sample(KEY, (200_000,))
    assert np.all((x > parameters[2]) & (x < parameters[3]))
    assert np.isfinite(p.log_prob(x)).all()
    assert_mean(x, mean, max_stderr)


def test_end_points():
    p = dist.TruncatedNormal(1.0, 0.1, 0.0, 10.0)
    np.testing.assert_array_equal(p.quantile([0.0, 1.0, 1.5, np.nan]), [0, 10, np.nan, np.nan])
    np.testing.assert_array_equal(p.cdf([np.nan, -np.inf, 0.0, 10.0]), [np.nan, 0, 0, 1])


@pytest.mark.parametrize(
    ("p", "low", "high"),
    [
        (lambda: dist.Uniform(0.0, 5.0), 0, 5),
        (dist.Normal, -np.inf, np.inf),
        (dist.LogNormal, 0, np.inf),
        (dist.Exponential, 0, np.inf),
        (dist.Gumbel, -np.inf, np.inf),
        (dist.Cauchy, -np.inf, np.inf),
        pytest.param(lambda: dist.StudentT(3.0), -np.inf, np.inf, marks=pytest.mark.slow),
        (lambda: dist.Gamma(2.0), 0, np.inf),
        pytest.param(lambda: dist.Beta(2.0, 3.0), 0, 1, marks=pytest.mark.slow),
    ],
)
def test_support(p, low, high):
    x = np.array([low - 2, high + 2, -np.inf, np.inf, np.nan])
    log_prob, cdf, ends = jax.jit(lambda p: (p.log_prob(x), p.cdf(x), p.quantile([0, 1])))(p())
    np.testing.assert_array_equal(log_prob, [-np.inf] * 4 + [np.nan])
    np.testing.assert_array_equal(cdf, [0, 1, 0, 1, np.nan])
    np.testing.assert_array_equal(ends, [low, high])


def test_densities_at_the_edge_of_the_support():
    a = np.array([0.5, 1.0, 2.0])
    gamma = jax.vmap(lambda a: dist.Gamma(a, 3.0).log_prob(0.0))(a)
    beta = jax.vmap(lambda a: dist.Beta(3.0, a).log_prob(1.0))(a)
    np.testing.assert_allclose([gamma, beta], [[np.inf, np.log(3), -np.inf]] * 2, rtol=1e-6)


def test_normal_quantile_down_to_the_smallest_float():
    u = np.geomspace(2e-38, 0.49, 5000, dtype=np.float32)
    exact = special.ndtri(u.astype(float))
    np.testing.assert_allclose(dist.Normal().quantile(u), exact, rtol=2e-6, atol=1e-7)


def test_extreme_words_give_finite_normals_past_six_sigma():
    words = jnp.array([0, 2**32 - 1], jnp.uint32)
    z = jax.jit(lambda words: _noise.normal_quantile(*_noise.to_uniform(words)))(words)
    np.testing.assert_allclose(z, stats.norm.isf(2.0**-33) * np.array([-1, 1]), rtol=1e-6)


def test_exponential_far_past_underflow():
    x = protocol.from_standard(dist.Exponential(), jnp.array([30.0]))
    np.testing.assert_allclose(x, -stats.norm.logsf(30), rtol=1e-6)


def test_rare_bernoulli_is_not_rounded_up_to_the_grid_of_floats():
    p = dist.Bernoulli([1e-10, 1e-6, 0.0])
    hits = jax.lax.map(lambda key: p.sample(key, (10**6,)).sum(0), jax.random.split(KEY, 100))
    assert hits[:, 0].sum() <= 1  # 0.01 are expected, and a uniform of 23 bits gives 12
    assert_mean(hits[:, 1], 1.0, 0.12)
    assert hits[:, 2].sum() == 0


def test_dirichlet_with_small_concentrations():
    p = dist.Dirichlet([0.01, 0.01, 0.01])
    x = p.sample(KEY, (200_000,))
    np.testing.assert_allclose(x.sum(-1), 1, atol=1e-6)
    assert np.isfinite(p.log_prob(x)).all()
    assert_mean(x.max(-1) > 0.99, 0.912482, 1e-3)


@pytest.mark.parametrize("shape", [(2000,), (300_001,)])
def test_gamma_draws_on_both_sides_of_the_switch_to_grouped_retries(shape):
    x = np.asarray(dist.Gamma(1.0).sample(KEY, shape), float)
    assert stats.kstest(x, "expon").pvalue > 1e-3
    assert_mean((x[1:] - 1) * (x[:-1] - 1), 0.0, 0.03)
