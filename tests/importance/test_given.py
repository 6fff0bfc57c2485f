"""Importance sampling with a proposal that the caller supplies."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxmc
from jaxmc import MonteCarloError, MonteCarloWarning, Status, diagnostics, importance
from jaxmc import distributions as dist
from tests.helpers import assert_estimates, assert_mean, keys

KEY = jax.random.key(0)


def unit_normal(x):
    return -jnp.sum(x**2) / 2


def test_x_sin_x_from_a_uniform_proposal():
    p = dist.Uniform(0.0, math.pi)
    estimate = importance.expectation(
        KEY, lambda x: math.pi * x * jnp.sin(x), p, p, num_samples=100_001
    )
    assert_estimates(estimate, math.pi, 0.007)
    assert estimate.stderr * math.sqrt(100_001) == pytest.approx(1.9743, rel=0.01)
    assert estimate.num_evaluations == 100_001
    assert estimate.ess == pytest.approx(100_001, rel=1e-4)


def test_the_best_proposal_has_no_variance():
    def target(x):
        return jnp.where((x > 0) & (x < math.pi), jnp.log(x * jnp.sin(x)), -jnp.inf)

    best = dist.FromDensity(lambda x: jnp.log(x * jnp.sin(x)), 0.0, math.pi)
    weighted = importance.sample(KEY, target, best, num_samples=1000)
    weights = np.exp(weighted.log_weights)
    assert weights.mean() == pytest.approx(math.pi, rel=1e-3)
    assert weights.std() < 0.02


def test_self_normalised_mean_ignores_a_shift_of_the_log_density(precision):
    def cut_normal(shift):
        q = dist.Uniform(0.0, 1.0)

        def target(x):
            return unit_normal(x) + shift + q.log_prob(x)

        return importance.expectation(KEY, lambda x: (x, x + 1e4), target, q, num_samples=200_000)

    for shift in (0.0, 1e4, -1e4):
        assert_estimates(jax.jit(cut_normal)(shift), (0.459862, 10_000.459862), 1e-3)


def test_weights_give_the_normaliser_and_resampling_the_target():
    def target(x):
        return math.log(0.5) - 90 * (x[0] - 0.5) ** 2 - 10 * (x[1] + 0.1) ** 4

    q = dist.Normal(jnp.array([0.5, -0.1]), jnp.sqrt(jnp.array([1 / 180, 1 / 20])))
    weighted = importance.sample(KEY, target, q, num_samples=100_000)
    assert_mean(np.exp(weighted.log_weights), 0.0952302, 4e-4)
    assert weighted.pareto_k == pytest.approx(diagnostics.pareto_k(weighted.log_weights))
    resampled = jax.vmap(lambda key: weighted.resample(key, 500))(keys(8))
    assert_mean(np.ravel(resampled[..., 1] + 0.1) ** 2, 0.106882, 2e-3)


@pytest.mark.heavy
def test_normal_tail_with_its_derivatives():
    def tail(loc):
        p, q = dist.Normal(loc, 1.0), dist.Normal(5.0, 1.0)
        return importance.expectation(KEY, lambda x: x > 5, p, q, num_samples=100_000)

    assert_estimates(jaxmc.gradient(tail)(0.0), 1.486720e-6, 1.2e-8)
    assert_estimates(jaxmc.gradient(jaxmc.gradient(tail))(0.0), 5 * 1.486720e-6, 6e-8)


def test_self_normalised_gradient_with_a_large_term_and_nan_outside_the_support():
    def root_moment(rate):
        def target(x):
            return jnp.where(x > 0, 0.5 * jnp.log(x) - rate * x, -jnp.inf) + 1e3 * rate**2

        def f(x):
            return jnp.sqrt(rate * x) * rate

        return importance.expectation(KEY, f, target, dist.Cauchy(1.0, 1.0), num_samples=100_000)

    assert_estimates(jaxmc.gradient(root_moment)(1.0), 1 / math.gamma(1.5), 0.01)


@pytest.mark.heavy
def test_infinite_variance_is_flagged_and_a_heavy_proposal_is_not():
    def statuses(proposal):
        def run(key):
            p = dist.Normal(0.0, 3.0)
            return importance.expectation(key, jnp.square, p, proposal, num_samples=10_000)

        return jax.jit(jax.vmap(run))(keys(100))

    light, heavy = statuses(dist.Normal(0.0, 1.0)), statuses(dist.Cauchy(0.0, 1.0))
    assert np.mean(light.status == Status.HEAVY_TAILS) >= 0.95
    assert np.all(heavy.ok)
    assert_mean(heavy.value, 9.0, 0.02)


@pytest.mark.slow
def test_smoothing_lowers_the_error_of_heavy_weights():
    def total(key, smooth):
        p, q = dist.Normal(0.0, 1.8), dist.Normal(0.0, 1.0)
        weighted = importance.sample(key, p, q, num_samples=1000, smooth=smooth)
        return jnp.mean(jnp.exp(weighted.log_weights))

    raw, smoothed = jax.jit(jax.vmap(lambda key: (total(key, False), total(key, True))))(keys(400))
    assert np.mean((smoothed - 1) ** 2) < 0.7 * np.mean((raw - 1) ** 2)
    q = dist.StudentT(3.0, 0.0, 1.0)
    estimate = importance.expectation(KEY, jnp.abs, unit_normal, q, num_samples=9999, smooth=True)
    assert_estimates(estimate, math.sqrt(2 / math.pi), 0.007)


def test_log_space_reaches_below_float32():
    def tail(log, threshold):
        def f(x):
            return jnp.where(x > threshold, 0.0, -jnp.inf) if log else x > threshold

        p, q = dist.Normal(0.0, 1.0), dist.Normal(threshold, 1.0)
        return importance.expectation(KEY, f, p, q, num_samples=50_000, log=log)

    assert_estimates(tail(True, 30.0), norm.logsf(30), 0.03)
    assert jax.jit(tail, static_argnums=0)(False, 13.0).status & Status.OUT_OF_RANGE


def test_faults_are_reported():
    p = dist.Normal(0.0, 1.0)

    def run(threshold, hole, root):
        def target(x):
            return jnp.where(x > hole, jnp.nan, unit_normal(x))

        def f(x):
            return (x > threshold) + 0 * jnp.sqrt(root - x)

        return importance.expectation(KEY, f, target, p, num_samples=1000)

    cases = (9.0, 9.0, 9.0), (0.0, 2.0, 9.0), (0.0, 9.0, 2.0)
    missed, nan_weight, nan_value = (jax.jit(run)(*case) for case in cases)
    assert missed.status == Status.NO_HITS and missed.stderr == np.inf
    assert nan_weight.status & Status.INVALID_WEIGHTS and np.isnan(nan_weight.value)
    assert nan_value.status & Status.NONFINITE_VALUE and np.isnan(nan_value.value)
    with pytest.raises(MonteCarloError, match="INVALID_WEIGHTS"):
        importance.sample(KEY, lambda x: jnp.log(x), p, num_samples=100)
    with pytest.warns(MonteCarloWarning, match="TOO_FEW_DRAWS"):
        importance.sample(KEY, p, p, num_samples=1)


def test_misuse():
    p, n = dist.Normal(0.0, 1.0), {"num_samples": 1000}
    with pytest.raises(TypeError, match="needs a proposal"):
        importance.expectation(KEY, jnp.sin, unit_normal, **n)
    with pytest.raises(TypeError, match="f must be a function"):
        importance.expectation(KEY, p, jnp.sin, p, **n)
    with pytest.raises(ValueError, match="must return a scalar"):
        importance.sample(KEY, jnp.square, dist.Normal(jnp.zeros(2), 1.0), **n)
    with pytest.raises(ValueError, match="shapes"):
        importance.sample(KEY, p, dist.Normal(jnp.zeros(2), 1.0), **n)
    with pytest.raises(ValueError, match="at least 1000"):
        importance.expectation(KEY, jnp.sin, p, num_samples=999)
    with pytest.raises(TypeError, match="not a boolean"):
        importance.probability(KEY, lambda x: x > 5, p, **n)
    with pytest.raises(ValueError, match="must be numbers"):
        importance.integrate(KEY, jnp.sum, [0, np.nan], [1, 1], **n)
    with pytest.raises(TypeError, match="optax"):
        importance.fit_proposal(KEY, jnp.sin, p, optimizer="adam")
    with pytest.raises(TypeError, match="no parameter"):
        importance.fit_proposal(KEY, jnp.sin, p, dist.Uniform(0.0, 1.0))
