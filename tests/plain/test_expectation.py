import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial

from calibration.expectation import BROKEN, SOUND
from calibration.harness import measure
from jaxmc import MonteCarloError, MonteCarloWarning, Status, expectation
from jaxmc import distributions as dist
from tests.helpers import assert_estimates, compilations, keys

KEY = jax.random.key(0)
NORMAL = dist.Normal(0.0, 1.0)


def identity(x):
    return x


def status_of(f, p=NORMAL, num_samples=1000, **options):
    run = jax.jit(lambda key: expectation(key, f, p, num_samples=num_samples, **options).status)
    return Status(int(run(KEY)))


def test_pi_with_an_error_that_falls_as_the_root(precision):
    def f(x):
        return {"pi": 4.0 * (x @ x <= 1), "outside": x @ x >= 1}

    for n in (1001, 300_007):
        estimate = expectation(KEY, f, dist.Uniform(jnp.zeros(2), 1.0), num_samples=n)
        assert_estimates(estimate, {"pi": math.pi, "outside": 1 - math.pi / 4}, 0.06)
        assert estimate.stderr["pi"] * n**0.5 == pytest.approx(1.6422, rel=0.06)
        assert estimate.num_evaluations == n and estimate.value["pi"].dtype == precision
        hits = estimate.value["outside"] * n
        assert abs(hits - round(hits)) < 0.02  # exactly n draws were counted


def test_prior_predictive_density():
    def f(theta):
        return norm.pdf(1.0, theta[0] + 2 * theta[1])

    estimate = expectation(KEY, f, dist.Normal(jnp.zeros(2), 1.0), num_samples=1e5)
    assert_estimates(estimate, 0.149845, 5e-4)


@pytest.mark.parametrize("n", [10**7, pytest.param(10**9, marks=pytest.mark.slow)])
def test_a_large_mean_costs_no_accuracy(n):
    estimate = expectation(KEY, lambda x: (x, x + 1e4), NORMAL, num_samples=n)
    assert_estimates(estimate, (0, 1e4), max(1.01 * n**-0.5, 3e-4))
    assert estimate.stderr[0] == pytest.approx(n**-0.5, rel=0.002)


def test_memory_follows_neither_the_draws_nor_the_width_of_f():
    def memory(f, n):
        run = jax.jit(lambda key: expectation(key, f, NORMAL, num_samples=n))
        return run.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert memory(identity, 10**9) < 4e6
    assert memory(lambda x: jnp.sort(x * jnp.arange(10_000))[7], 10**6) < 8e6


@pytest.mark.heavy
def test_qmc_is_thirty_times_as_accurate_on_a_smooth_function():
    def errors(qmc):
        def run(key):
            p = dist.Normal(jnp.zeros(5), 1.0)
            return expectation(key, lambda x: jnp.exp(x.mean()), p, num_samples=2**16, qmc=qmc)

        return jax.lax.map(run, keys(40))

    quasi = errors(True)
    plain_error = math.sqrt((math.exp(0.4) - math.exp(0.2)) / 2**16)
    assert 30 * np.sqrt(np.mean((quasi.value - math.exp(0.1)) ** 2)) < plain_error
    assert np.all(quasi.ok) and np.all(quasi.num_evaluations == 2**16)


def test_qmc_in_a_thousand_dimensions_with_any_budget():
    p = dist.Normal(jnp.zeros(1000), 1.0)
    estimate = expectation(KEY, lambda x: jnp.mean(x**2), p, num_samples=3000, qmc=True)
    assert_estimates(estimate, 1, 3e-4)
    assert estimate.num_evaluations == 11 * 256


def test_scrambles_that_agree_on_a_step_still_give_an_error_bar():
    def run(key, edge):
        p = dist.Uniform(0.0, 1.0)
        return expectation(key, lambda x: x < edge, p, num_samples=1024, qmc=True)

    edges = jnp.linspace(0.05, 0.95, 1000)
    found = jax.jit(jax.vmap(run))(keys(1000), edges)
    assert np.mean(np.abs(found.value - edges) <= 1.96 * found.stderr) > 0.93
    assert found.stderr.min() > 0 and found.stderr.max() < 2e-3


@pytest.mark.parametrize("qmc", [False, True])
def test_antithetic_pairs_cancel_the_odd_part(qmc):
    def f(x):
        return 100 * x + x**2

    estimate = expectation(KEY, f, NORMAL, num_samples=200_001, antithetic=True, qmc=qmc)
    assert_estimates(estimate, 1, 0.007)
    assert estimate.ess > 1000 * estimate.num_evaluations


def test_control_variates_may_be_many_and_collinear():
    def controls(x):
        return {"odd": jnp.array([x, 2 * x]), "even": x**2 - 1, "none": 0.0}

    def f(x):
        return jnp.exp(x / 2)

    estimate = expectation(KEY, f, NORMAL, num_samples=1e5, control_variates=controls)
    assert_estimates(estimate, math.exp(1 / 8), 2.5e-4)  # 1.9e-3 without them
    assert estimate.num_evaluations == 1e5


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: (3.0, 0 * x, jnp.zeros_like(x)), Status.OK),
        (lambda x: (x, x > 6), Status.NO_HITS),
        (lambda x: jnp.maximum(x, 6), Status.NO_HITS),
        (lambda x: jnp.exp(-((x - 50) ** 2)), Status.NO_HITS),
    ],
)
def test_a_missed_event_is_flagged_but_a_constant_is_not(f, expected):
    assert status_of(f) == expected


def test_a_rare_discrete_outcome_is_flagged():
    assert status_of(lambda x: x != 1, dist.Bernoulli(1e-10)) == Status.NO_HITS


def test_the_three_levels_of_failure():
    with pytest.raises(MonteCarloError, match="NaN"):
        expectation(KEY, jnp.log, NORMAL, num_samples=100)
    with pytest.warns(MonteCarloWarning, match="too few"):
        assert np.isnan(expectation(KEY, identity, NORMAL, num_samples=1).stderr)
    scales = jnp.array([1.0, -1.0])
    both = jax.vmap(lambda s: expectation(KEY, identity, dist.Normal(0, s), num_samples=99))(scales)
    assert both.ok.tolist() == [True, False] and np.isnan(both.value).tolist() == [False, True]
    assert both.status[1] & Status.INVALID_PARAMETER


class Foreign:
    def sample(self, key, shape=()):
        return jax.random.poisson(key, 3.0, shape)

    def log_prob(self, x):
        return jax.scipy.stats.poisson.logpmf(x, 3.0)


def test_any_object_with_two_methods_is_a_distribution():
    assert_estimates(expectation(KEY, identity, Foreign(), num_samples=1e4), 3, 0.02)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0, identity, NORMAL), {}, "PRNG key"),
        ((KEY, NORMAL, identity), {}, "order of the arguments"),
        ((KEY, lambda x: x if x > 0 else 0, NORMAL), {}, "jnp.where"),
        ((KEY, identity, NORMAL), {"num_samples": 0}, "between 1"),
        ((KEY, identity, NORMAL), {"gradient": "reinforce"}, "'score'"),
        ((KEY, identity, Foreign()), {"qmc": True}, "FromQuantile"),
        ((KEY, identity, NORMAL), {"num_samples": 20, "control_variates": identity}, "at least 48"),
        ((KEY, identity, NORMAL), {"mesh": 2}, "Mesh"),
    ],
)
def test_misuse_names_the_cause(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        expectation(*arguments, **{"num_samples": 100} | options)


def test_new_data_and_parameters_compile_nothing():
    def f(shift, x):
        return x + shift

    def run(shift):
        return expectation(KEY, Partial(f, shift), dist.Normal(shift, 1.0), num_samples=1e4)

    run(0.0)
    with compilations() as programs:
        estimate = run(2.0)
    assert not programs
    assert_estimates(estimate, 4, 0.011)


def test_no_key_is_used_twice():
    with jax.debug_key_reuse(True):
        options = {"num_samples": 2e5, "control_variates": identity}
        assert expectation(jax.random.key(1), jnp.exp, NORMAL, **options).ok


@pytest.mark.parametrize(
    "row", [SOUND[1], SOUND[3], BROKEN[1], BROKEN[-1]], ids=lambda x: x.problem
)
def test_calibration(row):
    assert measure(row, seeds=300).passed
