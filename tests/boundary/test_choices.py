"""The score of the discrete draws that `f` makes from its key."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import jaxmc
from jaxmc import distributions as dist
from jaxmc import gradient, importance
from tests.boundary.test_plain import cases
from tests.core.test_refusals import assert_nan, mean
from tests.helpers import assert_estimates, assert_mean, compilations, keys

KEY, KEYS, N = random.key(0), dist.Key(), 50_000


def coin(key, t):
    return dist.Bernoulli(t).sample(key)


def branching(key, t):
    def breed(size, key):
        return dist.Poisson(2 * t * size).sample(key), None

    return lax.scan(breed, 1, random.split(key, 5))[0]


def until_heads(key, t):
    def toss(state):
        return state[0] + 1, coin(random.fold_in(key, state[0]), t)

    return lax.while_loop(lambda state: state[1] == 0, toss, (0, 0))[0]


def in_a_cond(key, t):
    first, second = random.split(key)
    many = dist.Binomial(4, t).sample
    return lax.cond(coin(first, t) == 1, lambda: many(second), lambda: coin(second, t)) ** 2


def agents(key, t):
    return jax.vmap(coin)(random.split(key, 40), jnp.linspace(0, 2, 40) * t * 0.9).sum() ** 2


def mixture(key, t):
    parts = [dist.Uniform(0.0, t), dist.Normal(2.0, 1.0)]
    return dist.Mixture(jnp.array([t, 1 - t]), parts).sample(key)


def with_a_threshold(key, t):
    first, second = random.split(key)
    return (1 + coin(first, t)) * (random.uniform(second) < t) * t


def rate_from_p(t):
    p = dist.Product((dist.Normal(t, 0.5), KEYS))
    return mean(lambda x, _: dist.Poisson(jnp.exp(x[0])).sample(x[1]), p, N)(t)


CHANCES = np.linspace(0, 0.9, 40)
AGENTS = 4 * CHANCES.sum() ** 2 + np.sum(2 * CHANCES * (1 - 2 * CHANCES))
# The estimator, the exact derivative at 0.5, and a bound on the error.
SCORED = {
    "branching": (mean(branching, KEYS, N), 10, 0.1),
    "categorical": (
        mean(lambda k, t: dist.Categorical(jnp.array([t, 1 - t, 1])).sample(k) ** 2, KEYS, N),
        *(-0.5, 0.01),
    ),
    "while": (mean(until_heads, KEYS, N), -4, 0.1),
    "cond": (mean(in_a_cond, KEYS, N), 13, 0.15),
    "vmap": (mean(agents, KEYS, N), AGENTS, 5),
    "mixture": (mean(mixture, KEYS, N), -1.5, 0.015),
    "truncated": (
        mean(lambda k, t: dist.Truncated(dist.Poisson(t), 1).sample(k), KEYS, 8000),
        *((1 - 1.5 * np.exp(-0.5)) / np.expm1(-0.5) ** 2, 0.03),
    ),
    "with a threshold": (mean(with_a_threshold, KEYS, N), 1.75, 0.025),
    "a rate from p": (rate_from_p, np.exp(0.625), 0.03),
    "importance": (
        lambda t: importance.expectation(KEY, lambda k: branching(k, t), KEYS, num_samples=N),
        *(10, 0.3),
    ),
    "to a tolerance": (
        lambda t: jaxmc.expectation(
            KEY, lambda k: in_a_cond(k, t), KEYS, num_samples=10**6, target_stderr=0.02
        ),
        *(13, 0.2),
    ),
}


@pytest.mark.heavy
@pytest.mark.parametrize(("estimator", "exact", "max_stderr"), cases(SCORED, "cond"))
def test_a_discrete_draw_gets_its_score(estimator, exact, max_stderr):
    slope = gradient(estimator)(0.5)
    assert_estimates(slope, exact, max_stderr)
    assert slope.details["by_score"] and not slope.details["by_differences"]


@pytest.mark.slow
def test_a_second_derivative_in_reverse_mode():
    twice = gradient(gradient(mean(in_a_cond, KEYS, N), mode="reverse"), mode="reverse")
    assert_estimates(twice(0.5), 42, 0.8)
    with pytest.raises(ValueError, match="second derivative"):
        gradient(gradient(mean(with_a_threshold, KEYS)))(0.5)


def test_one_draw_gives_unbiased_gradients():
    def slope(key):
        def value(t):
            return jaxmc.expectation(key, lambda k: t * coin(k, t), KEYS, num_samples=1).value

        return jax.grad(value)(0.3)

    assert_mean(jax.jit(jax.vmap(slope))(keys(20_000)), 0.6, 0.01)


def in_turns(key, t):
    return lax.scan(lambda total, _: (total + coin(key, t), None), 0, length=3)[0]


def paid(key, probs):
    return jnp.array([0.0, 1, 5])[dist.Categorical(jnp.array(probs)).sample(key)]


def on_some_days(key, t):
    day, toss = random.split(key)
    return coin(toss, t[random.randint(day, (), 0, 2)])


NOT_TO_BE_HAD = {
    "a rare class": (lambda k, t: paid(k, [0.5 - t, 0.5, t]), 1e-6, "rarely or never"),
    "a class of chance zero": (lambda k, t: paid(k, [0.5 - t, t, 0.5]), 0.0, "rarely or never"),
    "two that cancel": (
        lambda k, t: paid(k, [1.0, 2e-6 - t, t]) + random.normal(k),
        1e-6,
        "rarely",
    ),
    "one of many coins": (
        lambda k, t: dist.Bernoulli(jnp.full(40, 0.5).at[0].set(t)).sample(k).sum(),
        *(1e-6, "rarely or never"),
    ),
    "a rare count above a bound": (
        lambda k, t: dist.Truncated(dist.Poisson(t), 1).sample(k) + random.normal(k),
        *(1e-5, "rarely or never"),
    ),
    "one key twice": (lambda k, t: coin(k, t) - coin(k, t / 2), 0.5, "random.split"),
    "one key in all turns": (in_turns, 0.5, "random.split"),
    "one key in a vmap": (
        lambda k, t: jax.vmap(coin, (None, 0))(k, jnp.ones(2) * t).sum(),
        *(0.5, "random.split"),
    ),
    "a key of a normal": (lambda k, t: coin(k, t) * dist.Normal().sample(k), 0.5, "random.split"),
    "a chance of zero": (lambda k, t: coin(k, t) + random.normal(k), 0.0, "rarely or never"),
    "a rare outcome": (lambda k, t: coin(k, t + 1e-5) + random.normal(k), 0.0, "rarely or never"),
}


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("f", "at", "words"), cases(NOT_TO_BE_HAD, "one key in all turns", "a rare class")
)
def test_the_draws_refuse_a_score(f, at, words):
    assert_nan(mean(f, KEYS), words, at)


@pytest.mark.slow
@pytest.mark.parametrize(("f", "at"), [(paid, [0.5, 0.5, 1e-6]), (on_some_days, [1e-6, 0.3])])
def test_a_tiny_chance_is_not_hidden_by_larger_parameters(f, at):
    slopes = jax.jit(jax.grad(lambda t: mean(f, KEYS)(t).value))(jnp.array(at))
    assert jnp.isnan(slopes).all()


@pytest.mark.slow
def test_the_error_bars_hold_the_classes_of_a_long_tail():
    probs, values = np.arange(1, 1001) ** -1.5, np.random.default_rng(0).normal(size=1000)
    probs /= probs.sum()
    estimator = mean(lambda k, t: jnp.array(values)[dist.Categorical(t).sample(k)], KEYS, 10_000)
    slopes = jax.jit(gradient(estimator))(jnp.array(probs))
    assert np.max(abs(slopes.value - (values - values @ probs)) / slopes.stderr) < 5
    assert np.median(slopes.stderr) < 3


def test_a_marked_draw_does_not_compile_again():
    mean(coin, KEYS)(jnp.float32(0.5))
    at = jnp.float32(0.4)
    with compilations() as seen:
        mean(coin, KEYS)(at)
    assert not seen
