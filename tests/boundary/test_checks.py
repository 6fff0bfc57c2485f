"""Gradients that only the draws show to need a narrower kernel, or not to be had at all."""

import jax
import jax.numpy as jnp
import pytest
from jax import random
from scipy.special import k0
from scipy.stats import norm, poisson

import jaxmc
from calibration.boundary import UNIT, WIDE, half_square
from jaxmc import distributions as dist
from jaxmc import gradient, importance, mcmc, rejection
from tests.boundary.test_plain import cases
from tests.core.test_refusals import assert_nan, mean
from tests.helpers import assert_estimates, keys

KEY, N = random.key(0), 100_000
COUNT_AND_NOISE = dist.Product((dist.Poisson(20.0), dist.Normal(0.0, 0.1)))
SPIKED = dist.Mixture(jnp.array([0.9, 0.1]), [UNIT, dist.Normal(0.3, 0.01)])
NEEDLE = dist.Mixture(jnp.array([0.9, 0.1]), [UNIT, dist.Normal(0.3, 1e-6)])


def spiked(x):
    return SPIKED.log_prob(x)


def raised(t):
    return lambda x: half_square(x) + jnp.where(x > t, 1.0, 0.0)


def weighted(f, target, n=N):
    return importance.expectation(KEY, f, target, WIDE, num_samples=n)


def rare_step(x, t):
    return x + 1e-3 * (x > t)


def quantile_of_excess(t, level):
    return jaxmc.quantile(KEY, lambda x: jnp.maximum(x - t, 0), UNIT, level, num_samples=N)


def steep(x, t):
    return x + jax.nn.sigmoid(1e6 * (x - t))


def high_and_rare(key, t):
    z = random.normal(key, (6,))
    return jnp.sum(z[:5] > t) + 1e4 * (z[5] > t + 4.2)


def two_coins(key, t):
    return random.bernoulli(key, t + jnp.array([0.3, 0.0])).sum()


def checks_its_support(key, t):
    x = t * random.exponential(key)
    return jnp.where(x >= 0, x, 1e10) + (x > 1)


# The estimator, where it is differentiated, and a word of the message.
NOT_TO_BE_HAD = {
    "no draw crosses": (mean(rare_step, n=10_000), 4.6, "rare"),
    "few draws cross": (mean(rare_step, n=10_000), 3.5, "rare"),
    "none of its own noise": (
        mean(lambda k, t: rare_step(random.normal(k), t), dist.Key(), 10_000),
        4.6,
        "rare",
    ),
    "none of the accepted": (
        lambda t: rejection.expectation(
            KEY, lambda x: rare_step(x, t), half_square, WIDE, 1.33, num_samples=10_000
        ),
        4.6,
        "rare",
    ),
    "a high step beside common ones": (mean(high_and_rare, dist.Key(), 10_000), 0.0, "rare"),
    "a coin that never falls": (
        mean(
            lambda k, t: random.normal(k) + dist.Bernoulli(t).sample(random.fold_in(k, 1)),
            dist.Key(),
            10_000,
        ),
        1e-6,
        "rarely",
    ),
    "a sigmoid with a steep array": (
        mean(lambda x, t: x + jax.nn.sigmoid((x - t) / jnp.full(1, 1e-6))[0], n=10_000),
        0.5,
        "steep",
    ),
    "a steep sigmoid": (mean(steep, n=10_000), 0.5, "steep"),
    "a steep sigmoid, weighted": (lambda t: weighted(lambda x: steep(x, t), UNIT), 0.5, "steep"),
    "an atom beside the threshold": (mean(jnp.greater, NEEDLE, N), 0.3, "peak"),
    "a quantile at an atom": (lambda t: quantile_of_excess(t, 0.4), 0.0, "atom"),
}


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("estimator", "at", "words"), cases(NOT_TO_BE_HAD, "a high step beside common ones")
)
def test_the_draws_refuse_a_gradient(estimator, at, words):
    assert_nan(estimator, words, at)


def test_the_value_is_kept_and_a_plain_derivative_is_nan():
    estimator, at, _ = NOT_TO_BE_HAD["a steep sigmoid"]
    value, slope = jax.jit(jax.value_and_grad(lambda t: estimator(t).value))(at)
    assert abs(value - norm.sf(at)) < 0.06 and jnp.isnan(slope)  # four errors


def near_lattice(t):
    return -poisson.pmf(jnp.arange(80), 20) @ norm.pdf(t, jnp.arange(80), 0.1)


SPIKE = -0.9 * norm.pdf(0.3) - 0.1 * norm.pdf(0, 0, 0.01)
SOUND = {
    "a count plus noise": (
        mean(lambda x, t: sum(x) > t, COUNT_AND_NOISE, N),
        *(20.0, near_lattice(20), 0.03),
    ),
    "between two counts": (
        mean(lambda x, t: sum(x) > t, COUNT_AND_NOISE, N),
        *(20.25, near_lattice(20.25), 0.005),
    ),
    "a narrow component": (mean(jnp.greater, SPIKED, N), 0.3, SPIKE, 0.3),
    "a narrow component, walked": (
        lambda t: mcmc.expectation(
            KEY, lambda x: x > t, spiked, 0.0, kernel=mcmc.RandomWalk(), num_draws=32_000
        ),
        *(0.3, SPIKE, 0.4),
    ),
    "a product near its pole": (
        mean(lambda x, t: x.prod() > t, dist.Normal(jnp.zeros(2), 1.0), N),
        *(0.02, -k0(0.02) / jnp.pi, 0.1),
    ),
    "a probability on a near-lattice": (
        lambda t: importance.probability(KEY, lambda x: t - sum(x), COUNT_AND_NOISE, num_samples=N),
        *(22.0, near_lattice(22), 0.03),
    ),
    "a quantile near an atom": (lambda t: quantile_of_excess(t, 0.52), 0.0, -1, 0.01),
    "one surface": (lambda t: weighted(lambda x: x > t, raised(t), 10 * N), 0.5, -0.40874, 0.02),
    "many rare thresholds": (
        mean(lambda k, t: random.bernoulli(k, t, (500,)).sum(), dist.Key(), 4000),
        *(2e-4, 500, 80),
    ),
    "a coin that never falls": (mean(two_coins, dist.Key(), 10_000), 1e-7, 2, 0.1),
    "a coin that always falls": (
        mean(
            lambda k, t: random.normal(k) + random.bernoulli(random.fold_in(k, 1), t),
            dist.Key(),
            10_000,
        ),
        *(1 - 1e-6, 1, 0.1),
    ),
    "the check of a support": (
        mean(checks_its_support, dist.Key(), 10_000),
        1.0,
        1 + 1 / jnp.e,
        0.03,
    ),
    "a low step beside common ones": (
        mean(lambda k, t: (random.normal(k, (6,)) > t + jnp.arange(6)).sum(), dist.Key(), 10_000),
        *(0.0, -norm.pdf(range(6)).sum(), 0.03),
    ),
    "past the support": (mean(rare_step, dist.Uniform(0.0, 1.0), N), 1.05, 0, 0),
    "far out": (mean(rare_step, n=10_000), 9.0, 0, 0),
    "a sigmoid that draws resolve": (
        mean(lambda x, t: jax.nn.sigmoid(200 * (x - t)), n=N),
        *(0.5, -norm.pdf(0.5), 0.015),
    ),
}


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("estimator", "at", "exact", "max_stderr"),
    cases(SOUND, "a coin that never falls", "a narrow component"),
)
def test_a_gradient_that_can_be_had(estimator, at, exact, max_stderr):
    assert_estimates(gradient(estimator)(at), exact, max_stderr)


@pytest.mark.slow
def test_a_coin_that_never_falls_has_no_second_derivative():
    coin = mean(lambda k, t: random.normal(k) + random.bernoulli(k, t), dist.Key(), 10_000)
    assert jnp.isnan(jax.jit(jax.hessian(lambda t: coin(t).value))(1e-7))


def test_a_gradient_with_heavy_tails_of_its_own():
    def share_flagged(f):
        def slope(key):
            return gradient(
                lambda t: jaxmc.expectation(key, lambda x: f(x - t), UNIT, num_samples=20_000)
            )(0.5)

        return jax.jit(jax.vmap(slope))(keys(100)).details["heavy_tailed_gradient"].mean()

    assert share_flagged(lambda x: (x * x) ** 0.05) > 0.5
    assert share_flagged(lambda x: jnp.sqrt(1 + x**4)) < 0.03
