"""Gradients that only the draws show to be doubtful, their remedies, and sound neighbours."""

import jax
import jax.numpy as jnp
import pytest
from jax import random
from jax.scipy import stats
from scipy.stats import norm, poisson

import jaxmc
from calibration.boundary import UNIT, WIDE, half_square
from jaxmc import MonteCarloWarning, gradient, importance, mcmc, rejection
from jaxmc import distributions as dist
from tests.boundary.test_plain import cases
from tests.core.test_doubtful_gradients import assert_doubted, mean
from tests.helpers import assert_estimates, keys

KEY, N = random.key(0), 100_000
COUNT_AND_NOISE = dist.Product((dist.Poisson(20.0), dist.Normal(0.0, 0.1)))
SPIKED = dist.Mixture(jnp.array([0.9, 0.1]), [UNIT, dist.Normal(0.3, 0.01)])


def spiked(x):
    return SPIKED.log_prob(x)


def raised(t):
    return lambda x: half_square(x) + jnp.where(x > t, 1.0, 0.0)


def weighted(f, target, n=N):
    return importance.expectation(KEY, f, target, WIDE, num_samples=n)


def rare_step(x, t):
    return x + 1e-3 * (x > t)


def steep(x, t):
    return x + jax.nn.sigmoid(1e6 * (x - t))


# The estimator, where it is differentiated, and a word of the message.
DOUBTFUL = {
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
    "a steep sigmoid": (mean(steep, n=10_000), 0.5, "steep"),
    "a steep sigmoid, weighted": (lambda t: weighted(lambda x: steep(x, t), UNIT), 0.5, "steep"),
    "a count plus noise": (mean(lambda x, t: sum(x) > t, COUNT_AND_NOISE, N), 20.0, "lattice"),
    "a narrow component": (mean(jnp.greater, SPIKED, N), 0.3, "peak"),
    "a narrow component, walked": (
        lambda t: mcmc.expectation(
            KEY, lambda x: x > t, spiked, 0.0, kernel=mcmc.RandomWalk(), num_draws=8000
        ),
        0.3,
        "peak",
    ),
    "a probability on a near-lattice": (
        lambda t: importance.probability(
            KEY, lambda x: t - sum(x), COUNT_AND_NOISE, num_samples=10 * N
        ),
        22.0,
        "lattice",
    ),
    "a quantile near an atom": (
        lambda t: jaxmc.quantile(KEY, lambda x: jnp.maximum(x - t, 0), UNIT, 0.52, num_samples=N),
        0.0,
        "atom",
    ),
    "one surface": (lambda t: weighted(lambda x: x > t, raised(t)), 0.5, "same surface"),
}
FAST = "no draw crosses", "a count plus noise"


@pytest.mark.parametrize(("estimator", "at", "words"), cases(DOUBTFUL, *FAST))
def test_the_draws_show_a_doubt(estimator, at, words):
    assert_doubted(gradient(estimator), words, at)


@pytest.mark.slow
def test_the_value_is_not_doubted_and_a_plain_derivative_warns():
    estimator, at, words = DOUBTFUL["a count plus noise"]
    assert estimator(at).ok
    with pytest.warns(MonteCarloWarning, match=words):
        jax.grad(lambda t: estimator(t).value)(at)


def ratio(t):
    def both(x):
        factor = jnp.where(x > t, jnp.e, 1.0)
        return jnp.array([(x > t) * factor, factor])

    return weighted(both, half_square).map(lambda means: means[0] / means[1])


COUNTS = jnp.arange(80.0)
SOUND = {
    "the noise averaged out": (
        mean(lambda count, t: stats.norm.sf(t, count, 0.1), dist.Poisson(20.0), N),
        *(20.0, -poisson.pmf(COUNTS, 20) @ norm.pdf(20, COUNTS, 0.1), 0.005),
    ),
    "the density's step in f": (ratio, 0.5, -0.40874, 0.012),
    "past the support": (mean(rare_step, dist.Uniform(0.0, 1.0), N), 1.05, 0, 0),
    "far out": (mean(rare_step, n=10_000), 9.0, 0, 0),
    "a sigmoid that draws resolve": (
        mean(lambda x, t: jax.nn.sigmoid(200 * (x - t)), n=N),
        *(0.5, -norm.pdf(0.5), 0.015),
    ),
}


@pytest.mark.parametrize(("estimator", "at", "exact", "max_stderr"), cases(SOUND, "far out"))
def test_a_remedy_or_a_sound_neighbour(estimator, at, exact, max_stderr):
    assert_estimates(gradient(estimator)(at), exact, max_stderr)


def test_a_gradient_with_heavy_tails_of_its_own():
    def share_flagged(f):
        def slope(key):
            return gradient(
                lambda t: jaxmc.expectation(key, lambda x: f(x - t), UNIT, num_samples=20_000)
            )(0.5)

        return jax.jit(jax.vmap(slope))(keys(100)).details["heavy_tailed_gradient"].mean()

    assert share_flagged(lambda x: jnp.abs(x) ** 0.1) > 0.5
    assert share_flagged(lambda x: jnp.sqrt(1 + x**4)) < 0.03
