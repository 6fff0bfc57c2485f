"""Shapes so small that draws are rounded onto the last float: the answer is right, or flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from jaxmc import Status, annealing, constraints, importance, mcmc, rejection
from jaxmc import distributions as dist
from tests.helpers import assert_estimates

KEY = jax.random.key(0)
N = 50_000


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_continuous_function_and_its_score_are_right():
    def mean(a):
        p = dist.Gamma(a, 1.0)
        return jaxmc.expectation(KEY, lambda x: x > 0.5, p, num_samples=10 * N)

    slope = (stats.gamma(0.0201).sf(0.5) - stats.gamma(0.0199).sf(0.5)) / 2e-4
    assert_estimates(jaxmc.gradient(mean)(0.02), slope, 0.01)
    sparse = dist.Dirichlet(jnp.full(3, 0.01))
    assert_estimates(jaxmc.expectation(KEY, lambda x: x[0], sparse, num_samples=N), 1 / 3, 0.003)


@pytest.mark.heavy
def test_weights_count_the_mass_on_the_last_float():
    @jax.jit
    def mean(scale):
        p, q = dist.Beta(2.0, 0.2), dist.Beta(1.0, 0.1)
        return importance.expectation(
            KEY, lambda x: x + scale * jnp.log(1 - x), p, q, num_samples=N
        )

    assert_estimates(mean(0.0), 2 / 2.2, 0.003)
    assert mean(1.0).status == Status.UNRESOLVED_INTEGRAL


def gamma_formula(a):
    return lambda x: (a - 1) * jnp.log(x) - x


@pytest.mark.slow
def test_a_formula_that_misses_the_rounded_mass_is_flagged():
    @jax.jit
    def results(a):
        problem, bound = (gamma_formula(a), dist.Gamma(a, 0.5)), jax.lax.lgamma(a) + a
        return (
            importance.expectation(KEY, jnp.cos, *problem, num_samples=N),
            rejection.expectation(KEY, jnp.cos, *problem, bound, num_samples=N),
            rejection.sample(KEY, *problem, bound, num_samples=N).log_normalizer,
            importance.sample(KEY, *problem, num_samples=N),
        )

    weighted, accepted, log_z, draws = results(0.2)
    assert_estimates(weighted, ((1 - 1j) ** -0.2).real, 0.002)
    assert_estimates(accepted, ((1 - 1j) ** -0.2).real, 0.002)
    assert_estimates(log_z, special.gammaln(0.2), 0.003)
    assert draws.ok
    assert [result.status for result in results(0.02)] == [Status.UNRESOLVED_INTEGRAL] * 4


@pytest.mark.slow
def test_rejection_from_a_sparse_prior_is_right_and_flags_a_logarithm():
    prior = dist.Gamma(0.02, 1.0)

    @jax.jit
    def mean(scale):
        problem = (lambda x: prior.log_prob(x) - x, prior, 0.0)
        return rejection.expectation(KEY, lambda x: x + scale * jnp.log(x), *problem, num_samples=N)

    assert_estimates(mean(0.0), 0.01, 0.001)
    assert mean(1.0).status == Status.UNRESOLVED_INTEGRAL


@pytest.mark.slow
def test_an_event_that_depends_on_rounded_draws_is_flagged():
    @jax.jit
    def chance(b):
        p = dist.Beta(jnp.ones(4), b)
        return importance.probability(KEY, lambda x: jnp.log1p(-x).sum() + 8 / b, p, num_samples=N)

    assert_estimates(chance(1.0), stats.gamma(4).sf(8), 0.001)
    assert chance(0.2).status == Status.UNRESOLVED_INTEGRAL


@pytest.mark.slow
@pytest.mark.parametrize("constrained", [True, False])
def test_annealing_flags_mass_that_floats_cannot_reach(constrained):
    @jax.jit
    def log_z(a):
        if constrained:
            reference, options = dist.Exponential(1.0), {"constraints": constraints.positive}
        else:
            reference, options = dist.Gamma(a, 0.5), {"kernel": mcmc.RandomWalk(1.0)}

        def log_density(x):
            return jnp.where(x > 0, gamma_formula(a)(jnp.abs(x)), -jnp.inf)

        return annealing.log_normalizer(KEY, log_density, reference, **options)

    assert_estimates(log_z(0.5), special.gammaln(0.5), 0.02)
    assert log_z(0.04).status == Status.UNRESOLVED_INTEGRAL


def test_a_log_normal_past_the_range_of_floats_is_flagged():
    @jax.jit
    def mean(scale):
        return jaxmc.expectation(KEY, jnp.log, dist.LogNormal(-60.0, scale), num_samples=N)

    assert_estimates(mean(4.0), -60.0, 0.03)
    assert mean(25.0).status == Status.UNRESOLVED_INTEGRAL


@pytest.mark.slow
def test_a_second_derivative_in_the_shape_does_not_warn():
    def mean(a):
        p = dist.Gamma(a, 1.0)
        return jaxmc.expectation(KEY, jnp.square, p, num_samples=10 * N, gradient="score")

    assert_estimates(jaxmc.gradient(jaxmc.gradient(mean))(2.0), 2.0, 0.1)


@pytest.mark.slow
def test_chains_flag_mass_that_floats_cannot_reach():
    @jax.jit
    def means(a, b):
        def log_density(x):
            return (a - 1) * jnp.log(x["gamma"]) - x["gamma"] + (b - 1) * jnp.log(1 - x["beta"])

        bounds = {"gamma": constraints.positive, "beta": constraints.interval(0.0, 1.0)}
        init = {"gamma": 1.0, "beta": 0.5}
        return mcmc.expectation(KEY, lambda x: x, log_density, init, constraints=bounds)

    assert_estimates(means(0.5, 0.5), {"gamma": 0.5, "beta": 1 / 1.5}, 0.01)
    assert means(0.05, 0.5).status & Status.UNRESOLVED_INTEGRAL
    assert means(0.5, 0.2).status & Status.UNRESOLVED_INTEGRAL


def test_a_cdf_ends_at_one_though_division_is_approximate():
    widths = np.arange(1, 200, dtype=np.float32)
    assert np.any(jax.jit(lambda x: x / widths)(widths) != 1)  # it multiplies by the reciprocal
    assert np.all(jax.jit(dist.Uniform(0.0, widths).cdf)(widths) == 1)
