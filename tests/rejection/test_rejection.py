import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

from calibration.harness import measure
from calibration.rejection import BROKEN, SOUND
from jaxmc import MonteCarloError, MonteCarloWarning, Status, gradient, rejection
from jaxmc import distributions as dist
from jaxmc.rejection._packing import pack
from tests.helpers import assert_estimates, assert_mean, keys

KEY = jax.random.key(0)
NORMAL = dist.Normal(0.0, 1.0)
LOG_ROOT = math.log(2 * math.pi) / 2


def identity(x):
    return x


def gaussian(x):
    return -jnp.sum(x**2) / 2


def above(c, x):
    return jnp.where(x > c, gaussian(x), -jnp.inf)


def assert_rate(result, exact, max_relative_error):
    error = math.sqrt(exact * (1 - exact) / result.details["num_trials"])
    assert error < max_relative_error * exact
    assert abs(result.acceptance_rate - exact) < 4 * error + 5e-5 * exact


def test_packing_keeps_each_accepted_proposal_once():
    run = jax.jit(pack)
    for rate in (0, 0.02, 0.5, 1):
        accepted = np.random.default_rng(0).random(320) < rate
        buffer, count = run(jnp.full(400, -1), 5, jnp.arange(320), accepted)
        assert sorted(buffer[5 : 5 + count].tolist()) == np.flatnonzero(accepted).tolist()
        assert np.sum(buffer == -1) == 400 - accepted.sum()


@pytest.mark.parametrize(("c", "rate"), [(-1.0, 0.841345), (2.0, 0.022750), (3.0, 0.0013499)])
def test_normal_tail_from_the_normal(c, rate):
    result = rejection.sample(KEY, Partial(above, c), NORMAL, LOG_ROOT, num_samples=10_000)
    assert_rate(result, rate, 0.011)
    assert stats.kstest(result.draws, stats.truncnorm(c, np.inf).cdf).pvalue > 1e-3
    assert_estimates(result.log_normalizer, LOG_ROOT + math.log(rate), 0.011)


def excess(c, y):
    return jnp.where(y >= 0, gaussian(c + y), -jnp.inf)


@pytest.mark.parametrize(
    ("c", "is_best", "rate"),
    [
        (-1, 1, 0.5804),
        (2, 1, 0.9336),
        (3, 1, 0.9609),
        (2, 0, 0.8427),
        (3, 0, 0.9138),
        (50, 1, None),
    ],
)
def test_normal_tail_from_an_exponential(c, is_best, rate):
    slope = (c + math.hypot(c, 2)) / 2 if is_best else c
    log_bound = slope**2 / 2 - slope * c - math.log(slope)
    arguments = Partial(excess, float(c)), dist.Exponential(float(slope)), log_bound
    result = rejection.sample(KEY, *arguments, num_samples=300_001)
    chex.assert_shape(result.draws, (300_001,))
    assert_mean(result.draws, stats.truncnorm(c, np.inf).mean() - c, 0.002)
    if rate:
        assert_rate(result, rate, 0.002)


def test_posterior_from_its_prior(precision):
    def log_likelihood(p):
        return jnp.log(120 * p**7 * (1 - p) ** 3)

    arguments = log_likelihood, dist.Uniform(0.0, 1.0), math.log(0.266828)
    result = rejection.sample(KEY, *arguments, num_samples=20_000)
    assert result.draws.dtype == precision
    assert_rate(result, 0.3407, 0.006)
    assert stats.kstest(result.draws, stats.beta(8, 4).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("size", "n", "trials"),
    [(100, 3000, 2.7048), pytest.param(1000, 50, 20959, marks=pytest.mark.slow)],
)
def test_acceptance_falls_with_the_dimension(size, n, trials):
    target, proposal = dist.Normal(jnp.zeros(size), 1.0), dist.Normal(jnp.zeros(size), 1.01)
    result = rejection.sample(KEY, target.log_prob, proposal, size * math.log(1.01), num_samples=n)
    assert_rate(result, 1 / trials, 1.1 / math.sqrt(n))
    assert_estimates(result.log_normalizer, 0, 1.3 / math.sqrt(n))


def test_pytree_draws_under_vmap_with_one_draw_a_lane():
    square = dist.Uniform(jnp.zeros(2), 1.0)
    proposal = dist.Product({"k": dist.Categorical(jnp.ones(3) / 3), "x": square})

    def run(key):
        def log_density(point):
            return jnp.log(point["k"] * point["x"][0]) + square.log_prob(point["x"])

        return rejection.sample(key, log_density, proposal, math.log(6), num_samples=1)

    result = jax.jit(jax.vmap(run))(keys(5000))
    assert np.all(result.ok) and result.draws["k"].dtype == jnp.int32
    assert_mean(result.draws["k"][:, 0], 5 / 3, 0.007)
    assert_mean(result.draws["x"][:, 0], [2 / 3, 1 / 2], 0.005)


@pytest.mark.parametrize("log_bound", [0.0, 3.0, 8.0, 30.0])
def test_a_broken_envelope_is_an_error_for_any_bound(log_bound):
    with pytest.raises(MonteCarloError, match=r"(?s)envelope is broken.*worst_ratio"):
        rejection.sample(KEY, gaussian, dist.Normal(0.0, 0.5), log_bound, num_samples=10)


@pytest.mark.parametrize(("c", "log_bound"), [(100.0, LOG_ROOT), (-9.0, LOG_ROOT + math.log(1e12))])
def test_a_hopeless_loop_stops_early_and_states_its_budget(c, log_bound):
    run = Partial(rejection.sample, KEY, Partial(above, c), NORMAL, num_samples=10_000)
    with pytest.raises(MonteCarloError, match=r"(?s)budget of trials.*max_trials = 1e\+09"):
        run(log_bound)
    result = jax.jit(lambda bound: run(bound))(log_bound)
    assert result.status == Status.TRIALS_EXHAUSTED and np.all(np.isnan(result.draws))
    assert result.details["num_trials"] < 3e6 and result.acceptance_rate == 0


def test_a_nan_density_is_a_rejection_that_is_reported():
    with pytest.warns(MonteCarloWarning, match="NaN log density"):
        result = rejection.sample(KEY, jnp.log, dist.Uniform(-1, 1), math.log(2), num_samples=4000)
    assert_mean(result.draws, 2 / 3, 0.004)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((NORMAL, gaussian, 1.0), "order of the arguments"),
        ((gaussian, NORMAL, jnp.ones(2)), "log_bound must be a scalar"),
        ((identity, dist.Normal(jnp.zeros(2), 1.0), 1.0), "must return a scalar"),
    ],
)
def test_misuse_names_the_cause(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rejection.sample(KEY, *arguments, num_samples=10)


def shifted(loc, offset=0.0, num_samples=400_000, key=KEY):
    """The moments of N(loc, 1), with a large function of loc in the log density."""

    def log_density(x):
        return gaussian(x - loc) + offset * loc**2

    arguments = log_density, dist.Normal(0.0, 2.0), 2.0 + offset * loc**2
    return rejection.expectation(key, lambda x: (x, x**2), *arguments, num_samples=num_samples)


@pytest.mark.heavy
@pytest.mark.parametrize("offset", [pytest.param(0.0, marks=pytest.mark.slow), 1e4])
def test_gradient_and_hessian_through_the_loop(offset):
    assert_estimates(gradient(shifted, mode="reverse")(1.0, offset), (1, 2), 0.009)
    assert_estimates(gradient(gradient(shifted))(1.0, offset), (0, 2), 0.02)


def test_gradient_is_unbiased_with_two_draws():
    slope = jax.grad(lambda loc, key: shifted(loc, num_samples=2, key=key).value[0])
    assert_mean(jax.jit(jax.vmap(slope, (None, 0)))(0.5, keys(10_000)), 1, 0.015)


def test_a_bound_in_the_proposal_has_the_right_gradient():
    def run(a):
        proposal = dist.Uniform(a, 6.0)
        return rejection.expectation(KEY, identity, gaussian, proposal, 1.2, num_samples=1e5)

    assert_estimates(gradient(run)(1.0), 0.800902, 0.002)


@pytest.mark.parametrize(
    "problem",
    [
        lambda a: (identity, lambda x: jnp.where(x > a, -jnp.log(x - a) / 2, -jnp.inf), NORMAL),
        lambda a: (lambda x: jnp.argsort(jnp.array([x, 2]))[0], gaussian, dist.Uniform(a, 6.0)),
        lambda a: (lambda x: jnp.argsort(jnp.array([x, a]))[0], gaussian, NORMAL),
    ],
)
def test_a_moving_edge_that_is_missed_is_refused(problem):
    def value(a):
        return rejection.expectation(KEY, *problem(a), 2.0, num_samples=100).value

    with pytest.raises(ValueError, match="boundary term"):
        jax.eval_shape(jax.grad(value), 1.0)


def test_log_normalizer_has_a_gradient_and_the_draws_warn():
    def run(scale):
        arguments = lambda x: gaussian(x / scale), dist.Normal(0.0, 3.0), 2.1
        return rejection.sample(KEY, *arguments, num_samples=10_000)

    slope = gradient(lambda scale: run(scale).log_normalizer, mode="reverse")(2.0)
    assert_estimates(slope, 0.5, 0.01)
    with pytest.raises(ValueError, match="carry no gradient"):
        jax.eval_shape(jax.grad(lambda scale: run(scale).draws.var()), 2.0)


def test_no_key_is_used_twice():
    with jax.debug_key_reuse(True):
        assert rejection.sample(jax.random.key(1), gaussian, NORMAL, 2.0, num_samples=100).ok


@pytest.mark.parametrize("row", [SOUND[0], BROKEN[0]], ids=lambda row: row.problem)
def test_calibration(row):
    assert measure(row, seeds=300).passed
