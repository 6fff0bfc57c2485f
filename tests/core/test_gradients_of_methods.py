"""Hidden jumps and functions with a `custom_vjp`, through each method."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy.stats import norm

import jaxmc
from jaxmc import annealing, importance, mcmc, rejection
from jaxmc import distributions as dist
from tests.helpers import assert_estimates

KEY = jax.random.key(0)
WIDE = dist.Normal(1.0, 2.0)


def plain(f, p, **options):
    return jaxmc.expectation(KEY, f, p, num_samples=2**14, **options)


def sign(x):
    return x / jnp.abs(x)


# Each takes f, a log density and the distribution that it belongs to.
METHODS = {
    "plain": lambda f, _, p: plain(f, p),
    "qmc": lambda f, _, p: plain(f, p, qmc=True),
    "fitted": lambda f, _, p: importance.expectation(KEY, f, p, num_samples=2**14),
    "weighted": lambda f, log_p, _: importance.expectation(KEY, f, log_p, WIDE, num_samples=2**14),
    "rejection": lambda f, log_p, _: rejection.expectation(
        KEY, f, log_p, WIDE, 2.0, num_samples=2**13
    ),
    "chains": lambda f, log_p, _: mcmc.expectation(KEY, f, log_p, 1.0),
    "annealing": lambda f, log_p, _: annealing.expectation(KEY, f, log_p, WIDE),
}


def slow_but(*fast):
    return [x if x in fast else pytest.param(x, marks=pytest.mark.slow) for x in METHODS]


def test_a_hidden_jump_gets_the_score_under_jit():
    slope = jax.jit(jaxmc.gradient(lambda m: plain(sign, dist.Normal(m, 1.0))))
    assert_estimates(slope(0.5), 2 * norm.pdf(0.5), 0.01)


def test_a_jump_outside_the_support_leaves_the_gradient_pathwise():
    slope = jaxmc.gradient(lambda m: plain(lambda y: jnp.arctan(1 / y), dist.LogNormal(m, 0.1)))
    exact = norm(0, 0.1).expect(lambda z: -0.5 / np.cosh(z), lb=-1, ub=1)
    assert_estimates(slope(0.0), exact, 1e-4)  # the score's error is 5e-3


def test_a_ratio_keeps_the_pathwise_gradient_of_a_moving_support():
    slope = jaxmc.gradient(lambda a: plain(lambda y: 1 / y, dist.Uniform(1.0, a)))
    assert_estimates(slope(2.0), 0.5 - np.log(2), 0.001)


def test_the_value_holds_no_search():
    def run(m):
        return plain(sign, dist.Normal(m, 1.0)).value

    loops = [jax.jit(fn).lower(0.0).as_text().count("while") for fn in (run, jax.grad(run))]
    smooth = jax.jit(lambda m: plain(jnp.sin, dist.Normal(m, 1.0)).value).lower(0.0)
    assert smooth.as_text().count("while") == loops[0] < loops[1]


@pytest.mark.parametrize(
    "run",
    [
        lambda a: plain(sign, dist.Uniform(-1.0, a)),
        lambda a: plain(sign, dist.Normal(a, 1.0), gradient="pathwise"),
        lambda a: rejection.expectation(
            KEY, sign, lambda x: -x * x, dist.Uniform(-1.0, a), 1.0, num_samples=100
        ),
    ],
)
def test_a_hidden_jump_that_the_estimator_cannot_follow_is_refused(run):
    with pytest.raises(ValueError, match="support|a step in f"):
        jax.eval_shape(jax.grad(lambda a: run(a).value), 1.0)


@pytest.mark.parametrize("method", slow_but("plain", "weighted"))
def test_a_parameter_in_f_that_moves_a_hidden_jump_is_refused(method):
    def value(a):
        return METHODS[method](lambda x: sign(x - a), WIDE.log_prob, WIDE).value

    with pytest.raises(ValueError, match="moves a step"):
        jax.eval_shape(jax.jit(jax.grad(value)), 1.0)


def by_odeint(rate):
    return odeint(lambda y, t: -rate * y, 1.0, jnp.arange(2.0), rtol=1e-5, atol=1e-6)[-1]


def by_diffrax(rate):
    diffrax = importlib.import_module("diffrax")
    term, steps = diffrax.ODETerm(lambda t, y, _: -rate * y), diffrax.PIDController(1e-5, 1e-6)
    solver = diffrax.Tsit5()
    return diffrax.diffeqsolve(term, solver, 0, 1, 0.1, 1.0, stepsize_controller=steps).ys[-1]


@pytest.mark.heavy
@pytest.mark.parametrize("decay", [by_odeint, pytest.param(by_diffrax, marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", slow_but("plain"))
def test_an_ode_solver_is_differentiated_in_f_and_in_the_density(method, decay):
    def run(m):
        def log_density(x):
            return -((x + 4 * jnp.log(decay(m / 4))) ** 2) / 2

        def f(x):
            return jnp.maximum(decay(m * jnp.clip(x, -20, 20) / 4), 0)

        return METHODS[method](f, log_density, dist.Normal(m, 1.0))

    exact = -7 / 16 * np.exp(-7 / 32)  # the mean is exp(-7 m² / 32)
    assert_estimates(jaxmc.gradient(run)(1.0), exact, 0.002 if method == "plain" else 0.02)


@pytest.mark.slow
def test_an_ode_solver_is_differentiated_in_integrals_and_probabilities():
    def area(a):
        return importance.integrate(KEY, lambda x: by_odeint(a * x), 0.0, a, num_samples=2**13)

    def chance(a):
        def margin(x):
            return by_odeint(jnp.clip(x, -20, 20) / 4) - a

        return importance.probability(KEY, margin, dist.Normal(0.0, 1.0), num_samples=2**14)

    assert jaxmc.gradient(area)(1.0).value == pytest.approx(3 / np.e - 1, abs=1e-3)
    assert_estimates(jaxmc.gradient(chance)(0.5), 8 * norm.pdf(4 * np.log(2)), 0.003)


@pytest.mark.slow
def test_a_loop_with_many_parameters_falls_back_on_forward_mode():
    def run(a):
        def f(x):
            return x + jax.lax.while_loop(lambda s: s[0] < 2, lambda s: s + a[:2], jnp.zeros(2))[1]

        return plain(f, dist.Normal(0.0, 1.0))

    assert jaxmc.gradient(run)(jnp.ones(40)).value[1] == pytest.approx(2)


@pytest.mark.slow
def test_a_density_with_a_custom_vjp_gives_pathwise_draws():
    @jax.custom_vjp
    def square(x):
        return x * x

    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))

    def run(m):
        return plain(jnp.square, dist.FromDensity(lambda x: -square(x - m) / 2, -9.0, 9.0))

    assert_estimates(jaxmc.gradient(run)(1.0), 2, 0.03)


def test_a_mixture_has_the_derivatives_of_a_weight_of_zero():
    def log_prob(weights):
        return dist.Mixture(weights, [dist.Normal(m, 1.0) for m in (0.0, 1.0, 2.0)]).log_prob(0.3)

    densities, weights = norm.pdf(0.3, [0, 1, 2]), jnp.array([0, 0.5, 0.5])
    shares = densities / (densities @ weights)
    first, second = jax.jit(lambda w: (jax.grad(log_prob)(w), jax.hessian(log_prob)(w)))(weights)
    np.testing.assert_allclose(first, shares - 1, rtol=1e-5)
    np.testing.assert_allclose(second, 1 - np.outer(shares, shares), rtol=1e-4)
