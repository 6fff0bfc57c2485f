import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxmc import distributions as dist
from jaxmc.distributions._interop import protocol
from tests.helpers import assert_mean

KEY = jax.random.key(0)


@pytest.mark.parametrize("form", ["probs", "logits"])
def test_bernoulli_agrees_with_scipy(form, precision):
    probs = np.array([0, 2.0**-70, 0.25, 0.5, 0.875, 1])
    p = dist.Bernoulli(probs) if form == "probs" else dist.Bernoulli(logits=special.logit(probs))
    x, u = np.array([-1, 0, 0.5, 1, 2])[:, None], np.array([0.1, 0.6, 0.99])[:, None]
    reference = stats.bernoulli(probs)
    log_prob = jax.vmap(lambda p: p.log_prob(x[:, 0]), out_axes=1)(p)
    np.testing.assert_allclose(log_prob, reference.logpmf(x), rtol=1e-6, atol=1e-20)
    np.testing.assert_allclose(p.cdf(x), reference.cdf(x), rtol=1e-6)
    np.testing.assert_array_equal(p.quantile(u), reference.ppf(u))
    assert_mean(p.sample(KEY, (50_000,))[:, [0, 2, 3, 4, 5]], np.delete(probs, 1), 3e-3)


@pytest.mark.parametrize("classes", [5, 1000])
def test_categorical_agrees_with_scipy(classes, precision):
    rng = np.random.default_rng(0)
    weights = rng.uniform(1, 5, classes) * (np.arange(classes) % 2)
    probs, x = weights / weights.sum(), np.arange(-1, classes + 1)
    p, reference = dist.Categorical(weights), stats.rv_discrete(values=(x[1:-1], probs))
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(p.log_prob(x), reference.logpmf(x), rtol=1e-5)
    np.testing.assert_allclose(p.cdf(x), reference.cdf(x), atol=1e-6)
    u = rng.random(50)
    np.testing.assert_array_equal(p.quantile(u), reference.ppf(u))

    counts = np.bincount(p.sample(KEY, (200_000,)), minlength=classes)
    assert counts[probs == 0].sum() == 0
    assert stats.chisquare(counts[probs > 0], 200_000 * probs[probs > 0]).pvalue > 1e-3


def test_rows_are_independent_coordinates():
    logits = np.random.default_rng(0).normal(size=(2, 12))
    p, probs = dist.Categorical(logits=logits + 1e3), special.softmax(logits, -1)
    x = p.sample(KEY, (50_000,))
    assert_mean(np.eye(12)[x], probs, 3e-3)
    exact = np.log(probs[0, x[:3, 0]] * probs[1, x[:3, 1]])
    np.testing.assert_allclose(p.log_prob(x[:3]), exact, atol=1e-3)


def test_tiny_classes_at_both_ends_are_reached_and_empty_ones_never():
    p = dist.Categorical([0, 1e-15, 0, 1, 0, 1e-15, 0])
    z = jnp.array([-40.0, -8.0, -7.9, 7.9, 8.0, 40.0])[:, None]
    assert jax.vmap(lambda z: protocol.from_standard(p, z))(z).tolist() == [1, 1, 3, 3, 5, 5]
    assert p.quantile([0.0, 1.0]).tolist() == [1, 5]


def test_memory_is_not_draws_times_classes():
    p = dist.Categorical(np.ones(100_000))
    program = jax.jit(lambda p, key: p.sample(key, (100_000,))).lower(p, KEY).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10e6
    assert stats.kstest((program(p, KEY) + 0.5) / 100_000, "uniform").pvalue > 1e-3


def test_an_impossible_outcome_spoils_no_gradient():
    gradient = jax.grad(lambda probs: dist.Categorical(probs).log_prob(1))(jnp.array([0, 0.5, 0.5]))
    np.testing.assert_allclose(gradient, [-1, 1, -1])
    assert jax.grad(lambda p: dist.Bernoulli(p).log_prob(1))(1.0) == 1
    assert jax.grad(lambda p: dist.Bernoulli(p).log_prob(0))(0.0) == -1
