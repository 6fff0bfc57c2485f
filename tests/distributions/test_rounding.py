"""Shapes so small that draws are rounded onto the last float: the answer is right, or flagged."""

import jax
import jax.numpy as jnp
import pytest
from scipy import special, stats

import jaxmc
from jaxmc import Status, constraints, importance, mcmc
from jaxmc import distributions as dist
from tests.helpers import assert_estimates

KEY = jax.random.key(0)
N = 50_000


def test_a_logarithm_is_flagged_only_where_rounding_biases_it():
    @jax.jit
    def means(a, b):
        p = dist.Product({"gamma": dist.Gamma(a, 1.0), "beta": dist.Beta(2.0, b)})
        return jaxmc.expectation(
            KEY, lambda x: (jnp.log(x["gamma"]), jnp.log(1 - x["beta"])), p, num_samples=N
        )

    exact = special.digamma(0.2), special.digamma(0.6) - special.digamma(2.6)
    assert_estimates(means(0.2, 0.6), exact, 0.03)
    assert means(0.04, 0.6).status == Status.UNRESOLVED_INTEGRAL
    assert means(0.2, 0.2).status == Status.UNRESOLVED_INTEGRAL


def test_a_continuous_function_and_its_score_are_right():
    def mean(a):
        p = dist.Gamma(a, 1.0)
        return jaxmc.expectation(KEY, lambda x: x > 0.5, p, num_samples=10 * N)

    slope = (stats.gamma(0.0201).sf(0.5) - stats.gamma(0.0199).sf(0.5)) / 2e-4
    assert_estimates(jaxmc.gradient(mean)(0.02), slope, 0.01)
    sparse = dist.Dirichlet(jnp.full(3, 0.01))
    assert_estimates(jaxmc.expectation(KEY, lambda x: x[0], sparse, num_samples=N), 1 / 3, 0.003)


def test_weights_count_the_mass_on_the_last_float():
    @jax.jit
    def mean(scale):
        p, q = dist.Beta(2.0, 0.2), dist.Beta(1.0, 0.1)
        return importance.expectation(
            KEY, lambda x: x + scale * jnp.log(1 - x), p, q, num_samples=N
        )

    assert_estimates(mean(0.0), 2 / 2.2, 0.003)
    assert mean(1.0).status == Status.UNRESOLVED_INTEGRAL


@pytest.mark.slow
def test_a_second_derivative_in_the_shape_does_not_warn():
    def mean(a):
        p = dist.Gamma(a, 1.0)
        return jaxmc.expectation(KEY, jnp.square, p, num_samples=10 * N, gradient="score")

    assert_estimates(jaxmc.gradient(jaxmc.gradient(mean))(2.0), 2.0, 0.1)


def test_chains_flag_mass_that_floats_cannot_reach():
    @jax.jit
    def means(a, b):
        def log_density(x):
            return (a - 1) * jnp.log(x["gamma"]) - x["gamma"] + (b - 1) * jnp.log(1 - x["beta"])

        bounds = {"gamma": constraints.positive, "beta": constraints.interval(0.0, 1.0)}
        init = {"gamma": 1.0, "beta": 0.5}
        return mcmc.expectation(KEY, lambda x: x, log_density, init, constraints=bounds)

    assert_estimates(means(0.5, 0.5), {"gamma": 0.5, "beta": 1 / 1.5}, 0.01)
    assert means(0.02, 0.5).status & Status.UNRESOLVED_INTEGRAL
    assert means(0.5, 0.2).status & Status.UNRESOLVED_INTEGRAL
