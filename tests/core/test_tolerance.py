"""`target_stderr` for the methods that draw in independent chunks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from calibration import tolerance as known
from jaxmc import MonteCarloWarning, Status, importance
from tests.helpers import assert_estimates, compilations, keys

KEY = jax.random.key(0)


def square(target, key=KEY, budget=10**9):
    return jaxmc.expectation(key, jnp.square, known.UNIT, num_samples=budget, target_stderr=target)


def test_it_spends_what_the_tolerance_needs_and_a_new_one_compiles_nothing():
    square(0.1)
    for target in (5e-3, 1e-3):
        with compilations() as seen:
            estimate = square(target)
        assert not seen
        assert_estimates(estimate, 1, max_stderr=target)
        assert 0.9 < estimate.num_evaluations * target**2 / 2 < 1.2


def test_a_budget_that_runs_out_is_flagged():
    with pytest.warns(MonteCarloWarning, match="raise the budget"):
        estimate = square(1e-4, budget=5000)
    assert estimate.status == Status.NOT_CONVERGED.value
    assert estimate.num_evaluations == 5000


@pytest.mark.parametrize("target", [0.0, -1.0, np.nan, np.ones(2)])
def test_a_bad_tolerance_is_refused(target):
    with pytest.raises(ValueError, match="target_stderr must be"):
        square(target)


def test_smoothing_cannot_stop():
    with pytest.raises(ValueError, match="cannot stop"):
        problem = jnp.square, known.UNIT, known.WIDE
        importance.expectation(KEY, *problem, num_samples=1000, smooth=True, target_stderr=0.1)


@pytest.mark.slow
def test_an_event_is_not_taken_for_impossible_before_its_first_hits():
    estimate = known.plain(lambda t, x: x > t, 1.0)(KEY, 4.0)
    assert_estimates(estimate, 3.167e-5, max_stderr=7e-6)


@pytest.mark.slow
def test_each_member_of_a_batch_stops_by_itself():
    targets = jnp.array([1e-2, 3e-3])
    batch = jax.vmap(lambda *x: square(*x, budget=10**6))(targets, keys(2))
    np.testing.assert_allclose(batch.num_evaluations, 2 / targets**2, rtol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("row", known.SOUND, ids=lambda row: f"{row.method}: {row.problem}")
def test_every_method_stops_early_with_a_right_value_and_gradient(row):
    estimate = row.run(KEY, row.parameter)
    assert_estimates(estimate, row.value, max_stderr=0.1 * row.value)
    assert estimate.num_evaluations < (
        90_000 if row.run in (known.integral, known.rare) else known.BUDGET / 10
    )
    slope = jaxmc.gradient(row.run, 1)(KEY, row.parameter)
    assert_estimates(slope, row.gradient, max_stderr=0.3 * abs(row.gradient))
    reverse = jax.grad(lambda t: row.run(KEY, t).value)(row.parameter)
    assert abs(reverse - slope.value) < slope.stderr
