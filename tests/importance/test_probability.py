"""Rare events from a cold start. One compiled program serves all the cases in two dimensions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.stats import norm

import jaxmc
from benchmarks.integrals import EVENTS, Event, normals
from jaxmc import Status, importance
from jaxmc import distributions as dist
from tests.helpers import assert_estimates, keys

KEY = jax.random.key(0)
PLANE = normals(2)
LISTED = "RP22", "RP25", "RP28", "RP31", "RP53", "RP75", "RP111", "four-branch"

SOUND = {name: EVENTS[name] for name in LISTED} | {
    "line": Event(lambda x: 4 - x[0], PLANE, norm.sf(4)),
    "below float32": Event(lambda x: 16 - x[1], PLANE, norm.sf(16)),
    "ring": Event(lambda x: 36 - x @ x, PLANE, math.exp(-18)),
    "far disc": Event(lambda x: jnp.sum((x - 3) ** 2) - 0.01, PLANE, stats.ncx2.cdf(0.01, 2, 18)),
    "hidden branch": Event(
        lambda x: jnp.minimum(4.5 - x[0], 1000 * (4 + x[1])), PLANE, norm.sf(4) + norm.sf(4.5)
    ),
    "likely": Event(lambda x: x[0] + x[1] - 1, PLANE, norm.cdf(0.5**0.5)),
    "NaN with no mass": Event(lambda x: jnp.sqrt(x[0] + 9) - math.sqrt(6), PLANE, norm.sf(3)),
}
# In place of the answer stands the status.
BROKEN = {
    "impossible": Event(lambda x: 1 + x @ x, PLANE, Status.NO_HITS),
    "NaN": Event(lambda x: jnp.sqrt(x[0] + 2) - 1, PLANE, Status.NONFINITE_VALUE),
}
CASES = SOUND | BROKEN


@jax.jit
def log_probability(key, index, loc, scale):
    """The estimate, and its gradient in a margin added to g and in the first mean."""

    def estimator(shifts):
        def g(x):
            return (
                jax.lax.switch(index.astype(int), [case.g for case in CASES.values()], x)
                + shifts[0]
            )

        p = dist.Normal(loc.at[0].add(shifts[1]), scale)
        return importance.probability(key, g, p, num_samples=100_000, log=True)

    return estimator(jnp.zeros(2)), jaxmc.gradient(estimator)(jnp.zeros(2))


def solve(name, key=KEY):
    p = CASES[name].p()
    index = np.float32(list(CASES).index(name))
    return log_probability(key, index, p.loc, np.broadcast_to(p.scale, 2))


@pytest.mark.parametrize("name", SOUND)
def test_known_probabilities(name):
    estimate, gradient = solve(name)
    assert_estimates(estimate, math.log(SOUND[name].exact), 0.01)
    assert estimate.num_evaluations <= 100_000
    assert np.all(np.isfinite(gradient.value))


def test_gradients_in_the_limit_state_and_in_the_distribution():
    hazard = norm.pdf(4) / norm.sf(4)
    for key in keys(3):
        assert_estimates(solve("line", key)[1], np.array([-hazard, hazard]), 0.02 * hazard)
    assert_estimates(solve("ring")[1], np.array([-0.5, 0]), 0.03)


@pytest.mark.parametrize("name", BROKEN)
def test_failures_are_flagged(name):
    assert solve(name)[0].status & BROKEN[name].exact


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in EVENTS if name not in LISTED])
def test_more_dimensions(name):
    g, p, exact = EVENTS[name]
    estimate = importance.probability(KEY, g, p(), num_samples=100_000)
    if name == "RP8":  # its answer is itself uncertain by 0.5%
        assert estimate.ok and estimate.value == pytest.approx(exact, rel=0.015)
    else:
        assert_estimates(estimate, exact, 0.03 * exact)


@pytest.mark.slow
def test_gradient_in_a_bound_of_a_mixed_pytree_distribution():
    def failure(high):
        p = dist.Product({"load": dist.Uniform(0.0, high), "fault": dist.Bernoulli(1e-4)})
        return importance.probability(
            KEY, lambda x: 2.9 - x["load"] - x["fault"], p, num_samples=100_000
        )

    estimate, gradient = jax.jit(lambda x: (failure(x), jaxmc.gradient(failure)(x)))(2.0)
    assert_estimates(estimate, 1e-4 * 0.05, 1e-7)
    assert_estimates(gradient, 1e-4 * 1.9 / 4, 2e-6)
