"""Derivatives of an `f` that draws from its key are right, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy.stats import gamma, norm

import jaxmc
from calibration import boundary as known
from jaxmc import distributions as dist
from jaxmc import gradient, importance
from jaxmc._core.gradients.boundary.function import Followed
from tests.boundary.test_plain import cases, run
from tests.core.test_refusals import mean
from tests.helpers import assert_estimates

KEY, KEYS, N, PDF = random.key(0), dist.Key(), 100_000, norm.pdf(0.5)


class RawKeys:
    def sample(self, key, shape=()):
        return random.bits(key, (*shape, 2))

    def log_prob(self, words):
        return jnp.zeros(words.shape[:-1])


def beside_a_normal(x, t):
    return x[0] + random.normal(x[1]) > t


def sparse_choice(key, t):
    chances = jnp.zeros(60).at[3].set(t).at[40].set((1 - t) / 2).at[50].set((1 - t) / 2)
    return (random.choice(key, 60, p=chances) == 3) + 1.0


LEVELS = np.arange(3.0)
TILT = np.cov(LEVELS, aweights=np.exp(LEVELS / 2), ddof=0)
# The estimator, the exact derivative at 0.5, and a bound on the error.
FOLLOWED = {
    "threshold": (mean(lambda k, t: random.normal(k) > t, KEYS, N), -PDF, 0.008),
    "bernoulli": (mean(random.bernoulli, KEYS, N), 1, 0.02),
    "geometric": (mean(random.geometric, KEYS, N), -4, 0.15),
    "categorical": (mean(lambda k, t: random.categorical(k, t * LEVELS), KEYS, N), TILT, 0.012),
    "choice": (mean(lambda k, t: random.choice(k, 3, p=jnp.exp(t * LEVELS)), KEYS, N), TILT, 0.012),
    "choice among many": (mean(sparse_choice, KEYS, N), 1, 0.03),
    "raw data": (mean(lambda k, t: random.normal(k) > t, RawKeys(), N), -PDF, 0.008),
    "our gamma": (
        mean(lambda k, t: dist.Gamma(2.0, 1.0).sample(k) > t, KEYS, N),
        -gamma.pdf(0.5, 2),
        0.015,
    ),
    "product": (
        mean(beside_a_normal, dist.Product((known.UNIT, KEYS)), N),
        -norm.pdf(0.5, 0, 2**0.5),
        0.005,
    ),
    "importance": (
        lambda t: importance.expectation(KEY, lambda k: random.normal(k) > t, KEYS, num_samples=N),
        -PDF,
        0.008,
    ),
}


@pytest.mark.parametrize(("estimator", "exact", "max_stderr"), cases(FOLLOWED, "threshold"))
def test_a_threshold_on_the_noise_gets_its_term(estimator, exact, max_stderr):
    assert_estimates(gradient(estimator)(0.5), exact, max_stderr)


@pytest.mark.heavy
def test_the_delta_of_a_barrier_on_the_noise():
    def payoff(key, spot):
        return known.barrier_call(90.0, spot, random.normal(key, (16,)))

    exact = known.down_and_out(90.0, 100.0, 16)[1]
    assert_estimates(gradient(mean(payoff, KEYS, 50_000))(100.0), exact, 0.015)


@pytest.mark.slow
def test_the_gamma_of_a_call_on_the_noise():
    call = mean(lambda k, t: jnp.maximum(random.normal(k) - t, 0), KEYS, N)
    assert_estimates(gradient(gradient(call))(0.5), PDF, 0.008)


def arrivals(key, t):
    def wait(state):
        return state[0] + 1, state[1] + random.exponential(random.fold_in(key, state[0]))

    return lax.while_loop(lambda state: state[1] < t, wait, (0, 0.0))[0]


def by_hand(key, t):
    """It brings its own score, so a boundary term would count twice."""
    heads = random.bernoulli(key, t)
    log_prob = jnp.log(jnp.where(heads, t, 1 - t))
    return heads * jnp.exp(log_prob - lax.stop_gradient(log_prob))


def epidemic(key, t):
    def step(state, key):
        well, ill = state
        new = t * well * ill / (well + ill + 1) * jnp.exp(random.normal(key) / 10) / 10
        return (well - new, ill + new), None

    return lax.scan(step, (10.0, 1.0), random.split(key, 20))[0][1]


def trace_slope(f):
    """Trace a derivative, and return how many margins of steps it follows."""
    counts = []

    def value(t):
        followed = Followed("f", lambda k: jnp.sum(1.0 * f(k, t)), KEY)
        counts.extend(x.count for x in followed.surfaces if x.order == 1)
        return followed(KEY)

    jax.eval_shape(jax.jacfwd(jax.jit(value)), 0.5)
    return sum(counts)


HALVES = np.full(2, 0.5)
# Each with what its refusal says.
NOT_FOLLOWED = {
    "a quantile": (lambda k, t: dist.Poisson(t).quantile(random.uniform(k)), "sampler"),
    "poisson": (lambda k, t: random.poisson(k, t), r"test_keys.py.*distributions\.Poisson"),
    "binomial": (lambda k, t: random.binomial(k, 5, t), r"distributions\.Binomial"),
    "integer threshold": (
        lambda k, t: random.bits(k, (), "uint32") < (t * 2.0**32).astype("uint32"),
        "moves a step",
    ),
    "while": (arrivals, "while_loop at .*lax.scan"),
    "by hand": (by_hand, "written by hand"),
    "pole": (lambda k, t: jnp.arctan(1 / (random.normal(k) - t)), "a jump in div"),
}


@pytest.mark.parametrize(("f", "words"), NOT_FOLLOWED.values(), ids=NOT_FOLLOWED)
def test_a_choice_that_is_not_followed_is_refused(f, words):
    with pytest.raises(ValueError, match=words):
        trace_slope(f)


SMOOTH = {
    "dropout": lambda k, t: jnp.where(random.bernoulli(k, 0.5, (8,)), t, 0),
    "a fixed threshold": lambda k, t: t * (random.normal(k) > 1),
    "a fixed count": lambda k, t: t * random.poisson(k, 3.0) + dist.Poisson(2.0).sample(k),
    "a held rate": lambda k, t: t * random.bernoulli(k, lax.stop_gradient(t)),
    "a lattice": lambda k, t: t * (random.randint(k, (), 0, 5) > t),
    "a shuffle": lambda k, t: random.permutation(k, t * random.normal(k, (4,)))[0],
    "a guard": lambda k, t: jnp.where(t * random.normal(k) == 0, 1, t),
    "gamma": lambda k, t: random.gamma(k, t) + random.beta(k, t, 2.0) + dist.Gamma(t, t).sample(k),
    "truncated": lambda k, t: dist.Truncated(dist.Normal(t, 1.0), 0.0).sample(k),
    "fixed weights": lambda k, t: dist.Mixture(HALVES, [dist.Normal(t, 1.0)] * 2).sample(k),
    "a step in the parameter alone": lambda k, t: epidemic(k, t) * jnp.where(t > 1, 1, 2),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_what_no_parameter_moves_is_silent_and_gets_no_term(name):
    assert trace_slope(SMOOTH[name]) == 0


@pytest.mark.slow
def test_a_categorical_draw_written_as_a_comparison():
    def choice(key, t):
        cdf = jnp.cumsum(jax.nn.softmax(jnp.array([0, t, 0])))[:-1]
        return jnp.sum(random.uniform(key) > cdf) == 1

    assert_estimates(gradient(mean(choice, KEYS, N))(0.0), 2 / 9, 0.006)


def test_dropout_costs_the_parameters_of_p_nothing():
    def program(mask):
        def value(loc, rate):
            def f(x):
                return jnp.sum(x[0] ** 2 * mask(random.uniform(x[1], (8,)), rate))

            p = dist.Product((dist.Normal(loc, 1.0), KEYS))
            return jaxmc.expectation(KEY, f, p, num_samples=2000).value

        return jax.jit(jax.grad(value)).lower(1.0, 0.5).as_text().count("while")

    assert program(jnp.less) == program(jnp.multiply)


def from_outside(x):
    return jax.pure_callback(np.sin, x, x, vmap_method="expand_dims")


@pytest.mark.parametrize("inner", [lambda x: x % 1, from_outside])
def test_a_threshold_behind_another_step_is_seen(inner):
    assert trace_slope(lambda k, t: inner(random.normal(k)) > t) == 1


@pytest.mark.slow
def test_a_rare_last_choice_leaves_the_others_their_bands():
    def pick(a, key):
        return 1.0 * jax.random.choice(key, 3, p=jnp.array([a, 0.999 - a, 0.001]))

    assert_estimates(gradient(run(pick, dist.Key()))(0.7), -1, max_stderr=0.05)
