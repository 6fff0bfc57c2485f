"""A derivative that may miss a term is not ok, however it is taken."""

import warnings

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from scipy.stats import norm

import jaxmc
from jaxmc import (
    MonteCarloError,
    MonteCarloWarning,
    annealing,
    gradient,
    importance,
    mcmc,
    rejection,
)
from jaxmc import distributions as dist
from tests.boundary.test_plain import cases
from tests.helpers import assert_estimates, compilations

KEY, UNIT, WIDE = jax.random.key(0), dist.Normal(0.0, 1.0), dist.Normal(0.0, 1.5)


def half_square(x):
    return -x * x / 2


def mean(f, p=UNIT, n=2000):
    return lambda t: jaxmc.expectation(KEY, lambda x: f(x, t), p, num_samples=n)


def assert_doubted(differentiated, words, *at):
    """It warns, and its result says why it is not ok."""
    with pytest.warns(MonteCarloWarning):
        result = differentiated(*at)
    assert not jnp.any(result.ok)
    with pytest.raises(MonteCarloError, match=words):
        result.check()


remainder = mean(lambda x, t: x % t)


def test_a_doubt_reaches_the_status_again_and_again():
    jitted = jax.jit(remainder)
    with pytest.warns(MonteCarloWarning):
        jax.jvp(lambda t: jitted(t).value, (1.0,), (1.0,))  # JAX keeps this derivative
    for _ in range(2):
        assert_doubted(gradient(jitted), "remainder", 1.0)
    assert remainder(1.0).ok


def test_a_doubt_reaches_the_status_under_jit_and_vmap():
    slopes, at = jax.jit(jax.vmap(gradient(remainder, mode="reverse"))), jnp.ones(2)
    assert_doubted(slopes, "remainder", at)
    assert not slopes(at).ok.any()


def test_a_parameter_that_moves_nothing_stays_ok_and_compiled():
    def both(a, b):
        return mean(lambda x, t: a * (x % t))(b)

    with warnings.catch_warnings(action="ignore"):
        jax.eval_shape(gradient(both, 1), 1.0, 1.0)
    assert_estimates(gradient(both)(1.0, 1.0), 0.5, 0.01)
    with compilations() as seen:
        assert gradient(both)(2.0, 1.0).ok
    assert not seen


WALK = mcmc.RandomWalk()
METHODS = {
    "importance": lambda f: importance.expectation(KEY, f, UNIT, WIDE, num_samples=2000),
    "integrate": lambda f: importance.integrate(KEY, f, 0.0, 3.0, num_samples=4000),
    "probability": lambda f: importance.probability(
        KEY, lambda x: f(x) - 0.3, UNIT, num_samples=4000
    ),
    "rejection": lambda f: rejection.expectation(KEY, f, half_square, WIDE, 1.33, num_samples=2000),
    "mcmc": lambda f: mcmc.expectation(KEY, f, half_square, 0.0, kernel=WALK),
    "annealing": lambda f: annealing.expectation(KEY, f, half_square, WIDE, kernel=WALK),
    "quantile": lambda f: jaxmc.quantile(KEY, f, UNIT, 0.5, num_samples=2000),
    "map": lambda f: jaxmc.expectation(KEY, f, UNIT, num_samples=2000).map(jnp.exp),
}


@pytest.mark.parametrize(("method",), cases({k: (x,) for k, x in METHODS.items()}, "rejection"))
def test_every_method_passes_a_doubt_on(method):
    assert_doubted(gradient(lambda t: method(lambda x: x % t)), "remainder", 1.0)


@pytest.mark.slow
def test_draws_that_carry_no_gradient_are_doubted():
    def estimator(t):
        chains = mcmc.sample(KEY, lambda x: half_square(x - t), 0.0, kernel=WALK)
        return mean(jnp.add)(chains.draws.mean())

    assert_doubted(gradient(estimator), "carry no gradient", 1.0)


def largest(x, b):
    return lax.reduce_max(jnp.stack([x, b]), (0,))


MIXED = {
    "in f": lambda a, b: mean(lambda x, t: largest(x + a, t))(b),
    "in p and f": lambda a, b: mean(largest, dist.Normal(a, 1.0))(b),
}


@pytest.mark.parametrize(("estimator",), cases({k: (x,) for k, x in MIXED.items()}, "in f"))
def test_a_mixed_second_derivative_across_a_kink_is_doubted(estimator):
    assert_doubted(jax.jit(gradient(gradient(estimator, 0), 1)), "kink", 0.0, 0.0)


@pytest.mark.slow
def test_a_mixed_second_derivative_across_a_corner_turns_to_the_score():
    def both_above(a, b):
        return mean(lambda x, t: jnp.all(x > t), dist.Normal(jnp.full(2, a), 1.0), 100_000)(b)

    exact = -2 * norm.pdf(0) ** 2
    assert_estimates(gradient(gradient(both_above, 0), 1)(0.0, 0.0), exact, 0.03)
