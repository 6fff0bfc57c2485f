"""Rare events from a few hundred evaluations of g."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxmc
from benchmarks.integrals import EVENTS
from jaxmc import MonteCarloWarning, importance
from jaxmc import distributions as dist
from tests.helpers import assert_estimates, assert_mean, keys

KEY, slow = jax.random.key(0), pytest.mark.slow


def normals(dimension):
    return dist.Normal(jnp.zeros(dimension), 1.0)


@slow
@pytest.mark.parametrize("name", EVENTS)
def test_the_events_of_reliability_engineers(name):
    g, p, exact = EVENTS[name]
    assert_estimates(importance.probability(KEY, g, p(), num_samples=1000), exact, 0.2 * exact)


@pytest.mark.parametrize("budget", [100, pytest.param(333, marks=slow)])
def test_a_black_box_is_called_no_more_than_the_budget(budget):
    calls = []

    def g(x):
        calls.append(x)
        return 4 - x.sum() / 2**0.5

    found = importance.probability(KEY, jaxmc.black_box(g), normals(2), num_samples=budget)
    assert_estimates(found, norm.sf(4), 0.2 * norm.sf(4))
    assert len(calls) == found.num_evaluations <= budget


@slow
@pytest.mark.filterwarnings("ignore::jaxmc.MonteCarloWarning")  # the surrogate doubts half the runs
def test_a_second_region_in_other_units_is_found():
    def g(x):
        return jnp.minimum(3.5 - x[:5].sum() / 5**0.5, 30 * (3.6 - x[5:].sum() / 5**0.5))

    exact = 1 - norm.cdf(3.5) * norm.cdf(3.6)
    found = importance.probability(KEY, g, normals(10), num_samples=1000)
    assert_estimates(found, exact, exact / 8)


@slow
def test_too_few_calls_for_the_inputs_are_flagged():
    box = jaxmc.black_box(lambda x: min(4 - x[:15].sum() / 15**0.5, 4 - x[15:].sum() / 15**0.5))
    with pytest.warns(MonteCarloWarning, match="a region of the event may be missed"):
        importance.probability(KEY, box, normals(30), num_samples=100)


@slow
def test_a_batch_has_its_values_and_gradients():
    def chance(level, key):
        return importance.probability(
            key, lambda x: level - x[0], normals(3), num_samples=500
        ).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(chance), (None, 0)))(3.0, keys(16))
    assert_mean(np.column_stack([values / norm.sf(3), -slopes / norm.pdf(3)]), [1, 1], 0.1)


def test_a_smaller_budget_is_refused():
    with pytest.raises(ValueError, match="at least 100 "):
        importance.probability(KEY, lambda x: 3 - x[0], normals(2), num_samples=99)
    p = dist.Product({"broken": dist.Bernoulli(1e-4), "load": normals(1)})
    with pytest.raises(ValueError, match="discrete part, num_samples must be at least 1000"):
        importance.probability(KEY, lambda x: 5 - 3 * x["broken"], p, num_samples=999)
