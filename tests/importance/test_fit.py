"""Fitted proposals, and expectations that fit their own."""

import importlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.stats import norm

import jaxmc
from jaxmc import Status, importance
from jaxmc import distributions as dist
from jaxmc.importance._fitting.budget import split, stages_for_fit
from jaxmc.importance._proposal.mixture import AXES, COMPONENTS, PLAIN, Blend
from tests.helpers import assert_estimates, assert_mean

FIT_KEY, KEY = jax.random.key(0), jax.random.key(1)


def beyond_five(x):
    return x > 5


@pytest.fixture(scope="module")
def tail_fit():
    return importance.fit_proposal(FIT_KEY, beyond_five, dist.Normal(0.0, 1.0))


def test_normal_tail_to_half_a_percent_with_its_gradient(tail_fit):
    def tail(loc):
        p, left = dist.Normal(loc, 1.0), 100_000 - int(tail_fit.num_evaluations)
        return importance.expectation(KEY, beyond_five, p, tail_fit.proposal, num_samples=left)

    assert tail_fit.history[-1] < 1 < tail_fit.history[0]
    estimate, gradient = jax.jit(lambda loc: (tail(loc), jaxmc.gradient(tail)(loc)))(0.0)
    assert_estimates(estimate, 2.866516e-7, 0.001 * 2.866516e-7)
    assert_estimates(gradient, 1.486720e-6, 0.001 * 1.486720e-6)


def test_a_fitted_proposal_is_a_distribution_with_bounded_weights(tail_fit):
    q, p = tail_fit.proposal, dist.Normal(0.0, 1.0)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(q))
    grid = jnp.linspace(-20, 20, 40_001)
    density = np.exp(q.log_prob(grid))
    assert density.sum() / 1000 == pytest.approx(1, abs=1e-3)
    assert np.max(np.exp(p.log_prob(grid)) / density) <= 32.01
    assert_mean(q.sample(KEY, 20_000) > 5.2, density[grid > 5.2].sum() / 1000, 0.004)


@pytest.mark.parametrize("rank", [3, 1])
def test_every_part_of_the_blend_draws_from_its_density(rank):
    rng = np.random.default_rng(0)
    blend = Blend.initial(3, 2, rank, jnp.float32)
    components = blend.components._replace(
        loc=jnp.array(rng.normal(size=(2, 3)) / 2),
        scale=jnp.array(rng.uniform(0.8, 1.4, (2, 3))),
        basis=jnp.array(np.linalg.qr(rng.normal(size=(2, 3, rank)))[0]),
        stretch=jnp.array(rng.uniform(0.7, 1.5, (2, rank))),
        tail=jnp.array([0.01, 0.25]),
    )
    axes = blend.axes._replace(knots=jnp.arcsinh(blend.axes.knots / 3) * 3 + 0.2)
    blend = blend._replace(components=components, axes=axes, weights=jnp.array([0.3, 0.7]))

    @jax.jit
    def moments(part, selector, noise):
        chosen = blend.relying_on(part)
        z = chosen.transform(selector, noise)
        densities = chosen.densities(z)
        w, control = jnp.exp(-densities.log_ratio), chosen.control(densities)
        return jnp.column_stack([control, w, w * z[0], w * z[1] ** 2, w * z[0] * z[2]])

    for part in (PLAIN, AXES, COMPONENTS):
        draws = moments(part, rng.uniform(size=100_000), rng.normal(size=(3, 100_000)))
        assert_mean(draws, np.array([1, 1, 0, 1, 0]), 0.01)


def test_budgets_are_kept_and_mostly_spent():
    for budget in np.geomspace(1000, 2e9, 300).astype(int).tolist():
        stages, left = split(budget)
        assert 0.93 * budget <= stages.cost + left <= budget
        assert stages.number >= 8 and left >= 0.45 * budget
        assert 0.9 * budget <= stages_for_fit(budget).cost <= budget


def test_a_student_proposal_finds_a_badly_scaled_tail():
    p, start = dist.Normal(1e4, 0.1), dist.StudentT(5.0, 1e4, 0.1)
    fit = importance.fit_proposal(FIT_KEY, lambda x: x > 1e4 + 0.5, p, start)
    assert isinstance(fit.proposal, dist.StudentT)
    assert 0.5 < fit.proposal.loc - 1e4 < 0.54
    assert fit.history[-1] < 2


def test_an_unnormalised_target_leads_to_the_least_variance():
    # For f = x under a unit normal, the best centred normal has scale √2; the weights alone ask 1.
    fit = importance.fit_proposal(
        FIT_KEY,
        lambda x: x + 100,
        lambda x: 1e3 - x**2 / 2,
        dist.Normal(3.0, 0.5),
        optimizer=optax.chain(optax.clip(1.0), optax.sgd(0.1)),
    )
    assert fit.proposal.loc == pytest.approx(0, abs=0.15)
    assert fit.proposal.scale == pytest.approx(math.sqrt(2), abs=0.1)


@pytest.mark.slow
def test_a_fit_that_never_hits_is_flagged():
    p = dist.Normal(0.0, 1.0)
    fit = jax.jit(lambda: importance.fit_proposal(FIT_KEY, lambda x: x > 1e6, p, p))()
    assert fit.status == Status.NO_HITS


@pytest.mark.slow
def test_a_mixture_covers_two_tails():
    p, unit = dist.Normal(jnp.zeros(2), 1.0), jnp.eye(2)
    parts = [dist.MultivariateNormal(unit[0], unit), dist.MultivariateStudentT(5.0, -unit[0], unit)]

    def f(x):
        return jnp.abs(x[0]) > 3.5

    fit = importance.fit_proposal(FIT_KEY, f, p, dist.Mixture([0.5, 0.5], parts))
    estimate = importance.expectation(KEY, f, p, fit.proposal, num_samples=50_000)
    assert_estimates(estimate, 2 * norm.sf(3.5), 0.01 * 2 * norm.sf(3.5))


@pytest.mark.slow
def test_adaptive_finds_a_distant_unnormalised_target():
    def target(x):
        return -jnp.sum((x - 40) ** 2) / 0.02 + 500

    start = importance.Adaptive(dist.Normal(jnp.zeros(3), 10.0), num_components=2)
    fit = importance.fit_proposal(FIT_KEY, lambda x: x, target, start)
    estimate = importance.expectation(KEY, lambda x: x, target, fit.proposal, num_samples=20_000)
    assert_estimates(estimate, np.full(3, 40), 1e-3)
    weighted = importance.sample(KEY, target, fit.proposal, num_samples=20_000)
    assert_mean(np.exp(weighted.log_weights - 500), (0.02 * math.pi) ** 1.5, 2e-4)


@pytest.mark.slow
def test_one_call_under_vmap_with_gradients():
    def moments(loc):
        def f(x):
            return jnp.stack([1e4 + (x > 1), 1.0 * (x > 4), jnp.exp(3 * x)])

        return importance.expectation(KEY, f, dist.Normal(loc, 1.0), num_samples=50_000)

    locs = np.array([0.0, 0.5])
    estimate, gradient = jax.jit(jax.vmap(lambda x: (moments(x), jaxmc.gradient(moments)(x))))(locs)
    growth = np.exp(3 * locs + 4.5)
    exact = np.column_stack([1e4 + norm.sf(1 - locs), norm.sf(4 - locs), growth])
    slopes = np.column_stack([norm.pdf(1 - locs), norm.pdf(4 - locs), 3 * growth])
    assert_estimates(estimate, exact, 0.005 * exact.ravel())
    assert_estimates(gradient, slopes, 0.05 * slopes.ravel())


@pytest.mark.slow
def test_a_foreign_target_needs_no_proposal():
    gamma = importlib.import_module("numpyro.distributions").Gamma(2.0, 1.0)
    estimate = importance.expectation(KEY, lambda x: x > 15, gamma, num_samples=50_000)
    assert_estimates(estimate, 16 * math.exp(-15), 0.16 * math.exp(-15))
