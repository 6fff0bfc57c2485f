"""Flows, and the search for the peaks of an integrand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import jaxmc
from benchmarks import hard_integrals as hard
from jaxmc import MonteCarloWarning, importance
from jaxmc import distributions as dist
from jaxmc._core.jaxpr.logarithm import log_size_of_first
from jaxmc._core.jaxpr.terms import log_term_of_first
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


@pytest.mark.parametrize(
    "total", [jnp.sum, sum, lambda y: jnp.ones(5) @ y, lambda y: y[0] + y[1:].reshape(2, 2).sum()]
)
def test_each_term_of_a_sum_is_picked_as_often(total):
    def pick(u):
        return log_term_of_first(lambda x: (3 * total(jnp.exp(x)), x), -200 * jnp.arange(5.0), u)[0]

    picked = np.round((np.log(3) - jax.vmap(pick)((jnp.arange(6000) + 0.5) / 6000)) / 200)
    counts = np.array([np.sum(picked == x) for x in range(5)])  # `sum` adds a zero, as a sixth term
    assert counts.min() > 900 and counts.max() < 1.15 * counts.min()


@pytest.mark.parametrize(
    ("dimension", "seed"),
    [pytest.param(8, 0, marks=pytest.mark.heavy)]
    + [pytest.param(12, x, marks=pytest.mark.slow) for x in range(4)],
)
def test_a_narrow_peak_under_the_tail_of_a_wide_one_is_found(dimension, seed):
    widths = np.array([0.08, 0.06, 0.04, 0.025])
    centres = np.random.default_rng(seed).uniform(0.3, 0.7, (4, dimension))
    exact = np.prod(ndtr((1 - centres.T) / widths) - ndtr(-centres.T / widths), 0).sum()

    def f(x):
        log_volumes = dimension * np.log(widths * np.sqrt(2 * np.pi))
        return jnp.exp(-jnp.sum((x - centres) ** 2, 1) / (2 * widths**2) - log_volumes).sum()

    key, low = jax.random.key(seed), jnp.zeros(dimension)
    assert_estimates(importance.integrate(key, f, low, 1.0, num_samples=200_000), exact, 0.02)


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
