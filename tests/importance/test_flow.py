"""Flows, and the search for the peaks of an integrand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from benchmarks import hard_integrals as hard
from jaxmc import MonteCarloWarning, importance
from jaxmc import distributions as dist
from jaxmc._core.jaxpr.logarithm import log_size_of_first
from jaxmc.importance._proposal.flow import Flow
from jaxmc.importance._proposal.mixture import AXES, Blend
from tests.helpers import assert_estimates, assert_mean

KEY, OTHER = jax.random.split(jax.random.key(0))
slow = pytest.mark.slow


def integrate(case, num_samples, key=KEY, f=None):
    f = f or (lambda x: case.f(jnp, x))
    return importance.integrate(key, f, np.zeros(len(case.low)), 1, num_samples=num_samples)


@pytest.mark.parametrize("dimension", [pytest.param(1, marks=slow), 3])
def test_a_bent_flow_draws_from_its_own_density(dimension):
    @jax.jit
    def weigh(key):
        start, bend, draw = jax.random.split(key, 3)
        blend = Blend.initial(dimension, 3, dimension, jnp.float32)
        flow = Flow.around(start, blend.components, jnp.array([0.7, 0.2, 0.1]))
        last = 0.05 * jax.random.normal(bend, flow.networks[2].shape)
        blend = blend._replace(flow=flow._replace(networks=(*flow.networks[:2], last)))
        blend = blend.relying_on(AXES)
        z = blend.draw(draw, 50_000)
        densities = blend.densities(z)
        weights = jnp.exp(-densities.log_ratio)
        return weights, weights * z[-1] ** 2, blend.control(densities)

    for terms in weigh(KEY):
        assert_mean(terms, 1.0, max_stderr=0.02)


@pytest.mark.parametrize(
    ("f", "exact"),
    [
        (lambda x: 3 * jnp.exp(-(x**2)) + jnp.exp(-2 * x**2), np.log(3) - 400),
        (lambda x: jnp.exp(-jnp.stack([x, 3 * x, 6 * x])).prod() / x, -200 - np.log(20)),
        (lambda x: jnp.where(x > 0, -(jnp.exp(-10 * x) ** 2), 1), -400),
        (lambda x: jnp.where(x < 0, jnp.exp(-x), 0), -np.inf),
        (lambda x: jnp.exp(-x / 20) - 1, np.log1p(-1 / np.e)),
    ],
)
def test_the_size_of_a_function_is_followed_past_its_underflow(f, exact):
    found, _ = log_size_of_first(lambda x: (f(x), x), jnp.float32(20))
    np.testing.assert_allclose(found, exact, rtol=1e-5)


def test_a_small_budget_flags_the_peaks_that_it_misses():
    def f(x):
        return sum(jnp.exp(dist.Normal(jnp.full(8, c), 0.025).log_prob(x)) for c in (0.3, 0.7))

    with pytest.warns(MonteCarloWarning, match="more peaks"):
        importance.integrate(KEY, f, np.zeros(8), 1, num_samples=5000)
    case = hard.many_peaks(0)
    with pytest.warns(MonteCarloWarning, match="more peaks"):
        importance.fit_proposal(KEY, lambda x: case.f(jnp, x), dist.Uniform(jnp.zeros(16), 1.0))


def test_a_flow_is_refused_in_many_dimensions():
    with pytest.raises(ValueError, match="at most 40"):
        importance.Adaptive(dist.Normal(jnp.zeros(41), 1.0), family="flow")


def test_a_flow_that_is_asked_for_follows_a_bent_ridge():
    def ridge(x):
        return jnp.exp(-200 * (x[1] - x[0] ** 2) ** 2 + x[1] ** 2 / 2 - x[0] ** 2 / 2)

    p = dist.Normal(jnp.zeros(2), 1.0)
    start = importance.Adaptive(p, family="flow")
    fit = importance.fit_proposal(KEY, lambda x: jnp.log(ridge(x)), p, start, log=True)
    assert fit.proposal._blend.flow.num_used > 0 and fit.num_evaluations <= 30_000
    found = importance.expectation(OTHER, ridge, p, fit.proposal, num_samples=20_000)
    assert_estimates(found, 0.05 / np.sqrt(2), 5e-4)


def test_an_easy_integrand_gets_no_flow():
    found = integrate(hard.HARD["corner_peak"], 50_000)
    assert_estimates(found, hard.HARD["corner_peak"].exact, 1e-12)
    assert found.proposal._blend.flow is None and found.num_evaluations <= 50_000


@slow
@pytest.mark.parametrize("name", ["resonances", "three_peaks", "dozen_peaks"])
def test_hard_integrals(name):
    case = hard.HARD[name]
    found = integrate(case, 1_000_000)
    assert_estimates(found, case.exact, 0.005 * case.exact)
    assert found.num_evaluations <= 1_000_000


@slow
def test_peaks_where_f_underflows_at_most_draws():
    for key in jax.random.split(KEY, 4):
        assert_estimates(integrate(hard.HARD["three_peaks"], 100_000, key), 0.99914662, 0.02)


def sheets(centre, key=KEY):
    def f(x):
        return hard.lorentzian(x[0] * x[1], centre) * hard.lorentzian(x[2] * x[3] * x[4], centre)

    return importance.integrate(key, f, np.zeros(7), 1, num_samples=200_000)


def exact_sheets(centre):
    s = (np.arange(1e6) + 0.5) / 1e6
    density = hard.lorentzian(s, centre) * -np.log(s)
    return density.mean() * np.mean(density * -np.log(s) / 2)


@slow
def test_an_integral_with_a_flow_has_its_gradient(precision):
    assert sheets(0.3).proposal._blend.flow.num_used > 0
    slope = (exact_sheets(0.301) - exact_sheets(0.299)) / 0.002
    assert_estimates(jaxmc.gradient(sheets)(0.3), slope, 1.0)


@slow
def test_a_batch_trains_its_flows_under_jit():
    centres = np.array([0.2, 0.4])
    found = jax.jit(jax.vmap(sheets))(centres, jax.random.split(KEY))
    assert_estimates(found, np.array(list(map(exact_sheets, centres))), 0.02)
    assert (found.proposal._blend.flow.num_used > 0).all()
    assert (found.num_evaluations <= 200_000).all()
    one = jax.tree.map(lambda x: x[0], found.proposal)
    assert np.isfinite(jax.grad(one.log_prob)(jnp.full(7, 0.5))).all()
