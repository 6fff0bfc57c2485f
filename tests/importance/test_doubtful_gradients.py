"""Gradients that depend on what no jaxpr shows: a pole, or a probability of zero."""

import jax
import jax.numpy as jnp
import pytest
from scipy.stats import norm

import jaxmc
from jaxmc import MonteCarloWarning, importance
from jaxmc import distributions as dist
from tests.helpers import assert_estimates

KEY = jax.random.key(0)


def sign(x):
    return x / jnp.abs(x)


@pytest.mark.slow
def test_a_fitted_expectation_takes_the_score_across_a_hidden_jump():
    def run(m):
        return importance.expectation(KEY, sign, dist.Normal(m, 1.0), num_samples=2**14)

    assert_estimates(jax.jit(jaxmc.gradient(run))(0.5), 2 * norm.pdf(0.5), 0.01)


@pytest.mark.parametrize(
    "run",
    [
        lambda a: importance.integrate(KEY, sign, -1.0, a, num_samples=1000),
        pytest.param(
            lambda a: importance.probability(KEY, sign, dist.Uniform(-1.0, a), num_samples=1000),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_bound_that_moves_draws_across_a_hidden_jump_is_refused(run):
    with pytest.raises(ValueError, match="boundary term"):
        jax.eval_shape(jax.grad(lambda a: run(a).value), 1.0)


def mixture(w):
    return dist.Mixture(jnp.array([w, 1 - w]), [dist.Normal(3.0, 1.0), dist.Normal(0.0, 1.0)])


@pytest.mark.heavy
@pytest.mark.parametrize("family", [mixture, lambda w: dist.Product([dist.Bernoulli(1 - w)])])
def test_a_derivative_in_a_probability_of_zero_is_flagged(family):
    def run(w, scale=1.0):
        def f(x):
            return scale * jnp.sum(jnp.array(x[0]) + x[1])

        p = dist.Product([family(w), dist.Normal(0.0, 1.0)])
        return jaxmc.expectation(KEY, f, p, num_samples=1000)

    assert jaxmc.gradient(run, 1)(0.0, 1.0).ok
    slope = jax.jit(jaxmc.gradient(run))
    assert slope(0.5).ok and not slope(0.0).ok
    with pytest.warns(MonteCarloWarning, match="never drawn"):
        jax.grad(lambda w: run(w).value)(0.0)
