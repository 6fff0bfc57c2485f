"""A derivative that would miss a term is refused, however it is taken."""

import jax
import jax.numpy as jnp
import pytest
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


def assert_nan(estimator, words, at):
    """The draws show that it cannot be had: it is NaN, and says why."""
    with pytest.warns(MonteCarloWarning, match=words):
        result = gradient(estimator)(at)
    assert jnp.isnan(result.value).all() and not result.ok
    with pytest.raises(MonteCarloError, match=words):
        result.check()


def rank(x, t):
    return jnp.argsort(jnp.stack([x, t]))[0]


LINE = f"argsort at {__file__}:{rank.__code__.co_firstlineno + 1}"


def test_a_refusal_names_the_line_again_and_again():
    jitted = jax.jit(mean(rank))
    slopes = gradient(jitted), jax.grad(lambda t: jitted(t).value), gradient(jitted, mode="reverse")
    for slope in (*slopes, jax.jit(jax.vmap(slopes[0], None, axis_size=2))):
        with pytest.raises(ValueError, match=LINE):
            slope(1.0)
    assert jitted(1.0).ok


def test_a_parameter_that_moves_nothing_stays_ok_and_compiled():
    def both(a, b):
        return mean(lambda x, t: a * rank(x, t))(b)

    with pytest.raises(ValueError, match="argsort"):
        gradient(both, 1)(1.0, 0.0)
    assert_estimates(gradient(both)(1.0, 0.0), 0.5, 0.015)
    with compilations() as seen:
        assert gradient(both)(2.0, 0.0).ok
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
def test_every_method_refuses(method):
    with pytest.raises(ValueError, match=LINE):
        gradient(lambda t: method(lambda x: x * rank(x, t)))(1.0)


@pytest.mark.slow
def test_draws_that_carry_no_gradient_are_refused():
    def estimator(t):
        chains = mcmc.sample(KEY, lambda x: half_square(x - t), 0.0, kernel=WALK)
        return mean(jnp.add)(chains.draws.mean())

    with pytest.raises(ValueError, match="carry no gradient"):
        gradient(estimator)(1.0)


def largest(x, b):
    return jnp.sort(jnp.stack([x, b]))[1]


MIXED = {
    "in f": lambda a, b: mean(lambda x, t: largest(x + a, t))(b),
    "in p and f": lambda a, b: mean(largest, dist.Normal(a, 1.0))(b),
}


@pytest.mark.parametrize(("estimator",), cases({k: (x,) for k, x in MIXED.items()}, "in f"))
def test_a_mixed_second_derivative_across_a_sort_is_refused(estimator):
    with pytest.raises(ValueError, match="kink"):
        gradient(gradient(estimator, 0), 1)(0.0, 0.0)


@pytest.mark.slow
def test_a_mixed_second_derivative_across_the_largest_of_an_array():
    def estimator(a, b):
        return mean(lambda x, t: jnp.stack([x + a, t]).max(), n=100_000)(b)

    assert_estimates(gradient(gradient(estimator, 0), 1)(0.0, 0.0), -norm.pdf(0), 0.002)


@pytest.mark.slow
def test_a_mixed_second_derivative_across_a_corner_turns_to_the_score():
    def both_above(a, b):
        return mean(lambda x, t: jnp.all(x > t), dist.Normal(jnp.full(2, a), 1.0), 100_000)(b)

    exact = -2 * norm.pdf(0) ** 2
    assert_estimates(gradient(gradient(both_above, 0), 1)(0.0, 0.0), exact, 0.03)
