"""Stein control variates: their gain, and the densities for which they must stand back."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from calibration import controls as known
from jaxmc import MonteCarloError, constraints, mcmc
from tests.helpers import assert_estimates

KEY = jax.random.key(0)
PLAIN = {"reparameterize": False}


def normal(x):
    return known.normal(1.0, x)


def mean(log_density, f=lambda x: x[0], dim=2, **options):
    return mcmc.expectation(KEY, f, log_density, np.full(dim, 0.5), **PLAIN | options)


def test_polynomials_of_a_normal_are_all_but_exact_and_other_outputs_gain():
    estimate = mean(normal, known.features)
    assert_estimates(estimate, known.OF_NORMAL[0], max_stderr=[2e-6, 5e-6, 2e-3, 2e-3])
    assert estimate.ess > 32_000
    assert estimate.details["gain"] > 1000


@pytest.mark.slow
def test_none_gives_the_mean_of_the_draws_for_the_same_steps_and_verdict():
    controlled, plain = (mean(normal, control_variates=x) for x in ("auto", None))
    chains = mcmc.sample(KEY, normal, np.full(2, 0.5), **PLAIN)
    np.testing.assert_allclose(plain.value, chains.draws[..., 0].mean(), rtol=1e-5)
    assert plain.details["gain"] == 1
    # In the tails the controls need a gradient too, on 14 lines and the ridge, of 48 points each.
    assert controlled.num_evaluations - plain.num_evaluations == 15 * 48
    np.testing.assert_allclose(controlled.details["rhat"], plain.details["rhat"], rtol=1e-5)


def test_an_unknown_choice_is_refused():
    with pytest.raises(ValueError, match="control_variates must be one of 'auto', None"):
        mean(normal, control_variates=True)


@jax.custom_jvp
def approximate(x):
    return normal(x)


approximate.defjvps(lambda tangent, _, x: -1.01 * (x - 1) @ tangent)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_density", "square"),
    [
        (lambda x: known.cut_off(-3.5)(1.0, x), stats.truncnorm(-4.5, np.inf, 1).moment(2)),
        (lambda x: known.stepped(1.0, x), 2 + 2 * known.TILT * known.NORMAL.pdf(0)),
        (approximate, 2),
        (lambda x: 1.01 * normal(x) - 0.01 * jax.lax.stop_gradient(normal(x)), 2),
        (lambda x: normal(x) + jnp.nan_to_num(0 * jnp.sqrt(x[0] + 2.5), nan=-jnp.inf), 2),
    ],
    ids=["unseen edge", "small step", "custom rule", "stop_gradient", "replaced NaN"],
)
def test_they_are_off_where_the_identity_fails_slightly(log_density, square):
    estimate = mean(log_density, lambda x: x[0] ** 2)
    assert estimate.details["gain"] == 1
    assert_estimates(estimate, square, max_stderr=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_density", "options", "exact"),
    [
        (lambda x: known.cut_off(-50.0)(1.0, x), {}, 1),
        (lambda x: jax.scipy.stats.gamma.logpdf(x, 3).sum(), known.POSITIVE, 3),
        (lambda x: jnp.log(x).sum(), {"constraints": constraints.interval(0.0, 1.0)}, 2 / 3),
        (lambda x: jnp.sum(2 * x - 4 * jax.nn.softplus(x)), {}, 0),
        (normal, {"kernel": mcmc.NUTS(), "thin": 2, "num_draws": 301}, 1),
        (normal, {"dim": 60}, 1),
        (normal, {"dim": 300, "num_draws": 200}, 1),
    ],
    ids=["far edge", "scipy gamma", "interval", "softplus", "NUTS", "60", "300"],
)
def test_they_stay_on_where_it_holds(log_density, options, exact):
    estimate = mean(log_density, **options)
    assert estimate.details["gain"] > 10
    assert_estimates(estimate, exact, max_stderr=3e-3)


@pytest.mark.slow
def test_they_work_in_the_coordinates_of_a_learned_map():
    def funnel(x):
        return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2

    assert_estimates(mean(funnel, dim=4, reparameterize=True), 0, max_stderr=2e-3)


@pytest.mark.slow
def test_derivatives_gain_too():
    def estimate(rate):
        return mean(lambda x: known.gamma(rate, x), **known.POSITIVE)

    assert_estimates(jaxmc.gradient(estimate)(1.0), -3, max_stderr=1e-4)
    assert_estimates(jaxmc.gradient(jaxmc.gradient(estimate))(1.0), 6, max_stderr=0.03)
    np.testing.assert_allclose(jax.grad(lambda x: estimate(x).value)(1.0), -3, atol=4e-4)


@pytest.mark.slow
def test_a_kink_that_moves_leaves_the_plain_derivative():
    def estimate(loc):
        return mean(lambda x: -jnp.abs(x - loc).sum())

    assert_estimates(jaxmc.gradient(estimate)(1.0), 1, max_stderr=0.02)


@pytest.mark.slow
def test_a_resumed_estimate_keeps_its_controls_and_a_goal_is_met_in_one_round():
    def f(x):
        return jnp.exp(x[0] / 4)

    first = mean(normal, f, target_stderr=1e-4)
    assert first.state.counted == 1000
    more = mcmc.resume(first.state, normal, f=f, num_draws=3000)
    np.testing.assert_array_equal(*(x.state.stream.controls.slopes for x in (first, more)))
    assert_estimates(more, np.exp(1 / 4 + 1 / 32), max_stderr=0.6 * first.stderr)


@pytest.mark.slow
def test_stored_draws_gain_as_much_and_another_density_is_refused():
    def gamma(x):
        return known.gamma(1.0, x)

    chains = mcmc.sample(KEY, gamma, np.ones(2), num_draws=999, **known.POSITIVE, **PLAIN)
    estimate = chains.expectation(known.of_gamma, gamma)
    assert_estimates(estimate, known.OF_GAMMA[0], max_stderr=[1e-5, 4e-4, 2e-3])
    with pytest.raises(MonteCarloError, match="WRONG_TARGET"):
        chains.expectation(known.of_gamma, lambda x: known.gamma(1.001, x))
    part = mcmc.sample(KEY, normal, np.ones(2), store=lambda x: x[0], kernel=mcmc.RandomWalk())
    with pytest.raises(ValueError, match="store="):
        part.expectation(lambda x: x, normal)


@pytest.mark.slow
@pytest.mark.parametrize("num_chains", [32, 1024])
def test_with_no_warm_up_to_fit_to_the_gradient_is_still_right(num_chains):
    def estimate(loc):
        start = mcmc.PerChain(1 + jax.random.normal(KEY, (num_chains, 2)))
        options = {"num_warmup": 0, "num_draws": 2**17 // num_chains}
        return mcmc.expectation(
            KEY, known.features, lambda x: known.normal(loc, x), start, **options
        )

    assert_estimates(jaxmc.gradient(estimate)(1.0), known.OF_NORMAL[1], max_stderr=0.05)


@pytest.mark.slow
def test_derivatives_that_jax_lacks_are_done_without():
    def estimate(loc):
        def log_density(x):
            return known.normal(loc, x) + 0 * jax.scipy.special.gammainc(jnp.exp(x[1]), loc)

        return mean(log_density)

    assert_estimates(jaxmc.gradient(estimate)(1.0), 1, max_stderr=0.02)
    wide = mean(normal, lambda x: jax.scipy.special.betainc(x[0] ** 2 + 1, 1.0, 0.5), 130)
    assert_estimates(wide, stats.norm(1).expect(lambda x: 0.5 ** (x**2 + 1)), max_stderr=2e-3)
