"""Integrals from a cold start. One compiled program serves all the cases of a size."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from benchmarks.integrals import INTEGRALS, Integral, gauss, squares
from jaxmc import Status, importance
from tests.helpers import assert_estimates, assert_mean, keys

KEY = jax.random.key(0)
CUBE = [0] * 4, [1] * 4
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
WIDTHS = np.array([0.002, 0.01, 0.05, 0.08])

SOUND = {name: case for name, case in INTEGRALS.items() if len(case.low) == 4} | {
    "singular faces": Integral(lambda xp, x: (x**-0.5).prod(), *CUBE, 16.0),
    "log of a product": Integral(lambda xp, x: -xp.log(x.prod()), *CUBE, 4.0),
    "tilted sliver": Integral(
        lambda xp, x: xp.exp(-squares(ROTATION @ (x - 0.5) / WIDTHS, 0) / 2),
        *(*CUBE, (2 * math.pi) ** 2 * WIDTHS.prod()),
    ),
    "two signs": Integral(lambda xp, x: gauss(xp, x + 0.15) - gauss(xp, x - 0.15) / 2, *CUBE, 0.5),
    "corner": Integral(lambda xp, x: 1.0 * (x.sum() < 0.5), *CUBE, 0.5**4 / 24),
    "infinite": Integral(
        lambda xp, x: xp.exp(x[3] - (x[0] - 3) ** 2 - x[1] / 10) * x[1] ** 2 / (1 + x[2] ** 2),
        *([-np.inf, 0, -np.inf, -np.inf], [np.inf] * 3 + [0], 2000 * math.pi**1.5),
    ),
    # Far out this is inf * 0, and at the other end x³ / 0.
    "gamma and Planck": Integral(
        lambda xp, x: x[0] ** 5 * xp.exp(-x[0]) * x[1] ** 3 / (xp.exp(x[1]) - 1),
        *([0] * 4, [np.inf, np.inf, 1, 1], 8 * math.pi**4),
    ),
    "tiny": Integral(lambda xp, x: 1e-25 * gauss(xp, x), *CUBE, 1e-25),
    "smooth": Integral(lambda xp, x: xp.exp(x.sum() / 2), *CUBE, (2 * math.expm1(0.5)) ** 4),
}
# In place of the answer stands the status.
BROKEN = {
    "needle": Integral(lambda xp, x: 1.0 * (squares(x, 0.5) < 1e-8), *CUBE, Status.NO_HITS),
    "NaN": Integral(lambda xp, x: xp.sqrt(x[0] - 0.01), *CUBE, Status.NONFINITE_VALUE),
    "overflow": Integral(lambda xp, x: xp.exp(1 / x[0]), *CUBE, Status.NONFINITE_VALUE),
    "NaN in a live tail": Integral(
        lambda xp, x: xp.exp(x[0]) / (1 + xp.exp(x[0])) / (1 + x[0] ** 2),
        *([0] * 4, [np.inf, 1, 1, 1], Status.NONFINITE_VALUE),
    ),
    "pole": Integral(lambda xp, x: x[0] ** -1.5, *CUBE, Status.NONFINITE_VALUE),
    "divergent": Integral(
        lambda xp, x: 1 / x[0], [1, 0, 0, 0], [np.inf, 1, 1, 1], Status.UNRESOLVED_INTEGRAL
    ),
    "NaN limit": Integral(gauss, [0] * 4, [np.nan] * 4, Status.INVALID_PARAMETER),
}
CASES = SOUND | BROKEN


@jax.jit
def integrate_case(key, index, low, high):
    branches = [functools.partial(case.f, jnp) for case in CASES.values()]
    f = functools.partial(jax.lax.switch, index, branches)
    return importance.integrate(key, f, low, high, num_samples=100_000)


def solve(name, key=KEY):
    limits = (np.array(x, np.float32) for x in CASES[name][1:3])
    return integrate_case(key, list(CASES).index(name), *limits)


@pytest.mark.parametrize("name", SOUND)
def test_known_integrals(name):
    estimate = solve(name)
    assert_estimates(estimate, SOUND[name].exact, 3e-3 * SOUND[name].exact)
    assert 95_000 <= estimate.num_evaluations <= 100_000


@pytest.mark.slow
@pytest.mark.parametrize("name", ["singular faces", "log of a product", "gamma and Planck"])
def test_floats_giving_out_near_a_limit_are_no_fault(name):
    estimates = [solve(name, key) for key in keys(30)]
    assert all(estimate.ok for estimate in estimates)
    assert_mean([estimate.value / SOUND[name].exact for estimate in estimates], 1.0, 1e-4)


@pytest.mark.slow
def test_a_derivative_that_underflows_beside_a_limit_is_no_fault():
    def integral(a, key):  # 1 / (900 a), but for exp(-30)
        def f(x):
            return jnp.exp(-30 * jnp.sqrt(a * x**2)).prod()

        return importance.integrate(key, f, jnp.zeros(2), 1.0, num_samples=100_000).value

    slope = jax.jit(jax.grad(integral))
    assert_mean([900 * slope(1.0, key) for key in keys(30)], -1.0, 1e-4)


@pytest.mark.slow
def test_a_derivative_that_overflows_in_a_dead_tail_is_no_fault():
    def planck(a):
        return importance.integrate(
            KEY, lambda x: x**3 / jnp.expm1(a * x), 0, jnp.inf, num_samples=50_000
        )

    assert_estimates(jaxmc.gradient(planck)(1.0), -4 * math.pi**4 / 15, 0.01)


@pytest.mark.slow
def test_a_smooth_integrand_does_as_well_as_plain_sobol_points():
    p, case = jaxmc.distributions.Uniform(jnp.zeros(4), 1.0), SOUND["smooth"]
    f = functools.partial(case.f, jnp)
    plain = jaxmc.expectation(KEY, f, p, num_samples=2**16, qmc=True)
    # Errors are compared, since a step among the other cases puts a floor under this error bar.
    # Sixteen scrambles in place of eight cost a factor of two.
    errors = np.array([float(solve("smooth", key).value) - case.exact for key in keys(6)])
    assert np.sqrt(np.mean(errors**2)) < 2 * 2 * plain.stderr, errors


@pytest.mark.parametrize("name", BROKEN)
def test_failures_are_flagged(name):
    estimate = solve(name)
    assert estimate.status & BROKEN[name].exact
    assert estimate.stderr != 0


def test_limits_that_move_a_step_without_a_term_are_refused():
    def rank(x):
        return jnp.argsort(jnp.array([x, 0.5]))[0]

    def area(high):
        return importance.integrate(KEY, rank, 0.0, high, num_samples=1000).value

    with pytest.raises(ValueError, match="in the limits"):
        jax.eval_shape(jax.grad(area), 1.0)


@pytest.mark.slow
def test_outputs_at_their_own_scales_with_gradients(precision):
    def moments(parameters):
        rate, high = parameters

        def f(x):
            return {"broad": 1e6 * jnp.exp(-rate * x), "narrow": jnp.exp(-1e4 * (x - 0.7) ** 2)}

        return importance.integrate(KEY, f, 0.0, high, num_samples=50_000)

    estimate, gradient = jax.jit(lambda x: (moments(x), jaxmc.gradient(moments)(x)))((1.0, 2.0))
    exact = {"broad": -1e6 * math.expm1(-2), "narrow": math.sqrt(math.pi) / 100}
    assert_estimates(estimate, exact, 1e-3 * np.array(list(exact.values())))
    slopes = 1e6 * (3 * math.exp(-2) - 1), 1e6 * math.exp(-2), 0, 0
    assert_estimates(gradient, slopes, np.array([1e3, 1e3, 1e-3, 1e-3]))


@pytest.mark.slow
def test_log_space_in_many_dimensions():
    def log_f(x):
        return -2000 - jnp.sum((x - 1) ** 2) / 0.5

    estimate = importance.integrate(KEY, log_f, -jnp.full(30, 4), 4, num_samples=400_000, log=True)
    assert_estimates(estimate, 15 * math.log(math.pi / 2) - 2000, 0.01)
