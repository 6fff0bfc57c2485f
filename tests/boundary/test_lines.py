"""Crossings that are solved for along lines, and the surfaces that lines would get wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import k0
from scipy.stats import gamma, norm

import jaxmc
from calibration.gradients.report import run_all
from jaxmc import distributions as dist
from jaxmc import gradient
from tests.boundary.test_checks import COUNT_AND_NOISE, SPIKE, SPIKED, near_lattice
from tests.boundary.test_plain import PDF, PLANE, UNIT, cases, run
from tests.helpers import assert_estimates, assert_mean, keys

NEEDLE = dist.Mixture(jnp.array([0.9, 0.1]), [UNIT, dist.Normal(0.3, 1e-4)])
WITH_GAMMA = dist.Product((dist.Gamma(3.0, 4.0), dist.Normal(0.0, 1.0)))
GRID = np.linspace(0, 12, 12001)


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))

# The estimator, where it is differentiated, the exact slope, and a bound on the error.
SOLVED = {
    "a narrow component": (run(lambda a, x: x > a, SPIKED), 0.3, SPIKE, 0.1),
    "a needle": (
        run(lambda a, x: x > a, NEEDLE),
        0.3,
        -0.9 * norm.pdf(0.3) - 1e3 * norm.pdf(0),
        10,
    ),
    "a count plus noise": (
        run(lambda a, x: sum(x) > a, COUNT_AND_NOISE),
        20.0,
        near_lattice(20),
        0.01,
    ),
    "a product": (run(lambda a, x: x.prod() > a, PLANE), 0.02, -k0(0.02) / np.pi, 0.02),
    "a held gamma": (
        run(lambda a, x: sum(x) > a, WITH_GAMMA),
        *(0.5, -1e-3 * gamma.pdf(GRID, 3, scale=0.25) @ norm.pdf(0.5 - GRID), 6e-4),
    ),
    "a sum of 100": (
        run(lambda a, x: x.sum() > 10 * a, dist.Normal(jnp.zeros(100), 1.0)),
        *(0.5, -PDF, 3e-4),
    ),
    "a root behind it": (
        run(lambda a, x: jnp.where(x > a, jnp.sqrt(x + 1), 0)),
        *(0.5, -PDF * 1.5**0.5, 4e-4),
    ),
    "beside a fixed band": (run(lambda a, x: (x > a) + 1.0 * (x * x < 1)), 0.5, -PDF, 5e-4),
    "a backward rule": (run(lambda a, x: doubled(x - a) > 0), 0.5, -PDF, 3e-4),
    "to a tolerance": (run(lambda a, x: x > a, target_stderr=3e-3), 0.5, -PDF, 7e-4),
}


@pytest.mark.heavy
@pytest.mark.parametrize(("estimator", "at", "exact", "max_stderr"), cases(SOLVED, "a product"))
def test_a_crossing_is_solved(estimator, at, exact, max_stderr):
    slope = gradient(estimator)(at)
    assert_estimates(slope, exact, max_stderr)
    assert slope.details["by_exact_crossings"]


def on_a_rare_branch(a, x):
    """The lines run along all but a millionth of the slope of a fiftieth of the surface."""
    return jnp.where(x[2] > 2, x[1] + 1e-6 * x[0], x[0]) > a


NOT_SOLVED = {
    "a parallel face": (run(lambda a, x: x.max() > a, PLANE), -2 * PDF * norm.cdf(0.5), 0.015),
    "an almost parallel one": (run(on_a_rare_branch, dist.Normal(jnp.zeros(3), 1.0)), -PDF, 0.008),
    "two crossings": (
        run(lambda a, x: jnp.abs(x + 1) > 5 * a),
        -5 * norm.pdf([1.5, 3.5]).sum(),
        0.01,
    ),
    "three": (
        run(lambda a, x: x * (x + 3) * (x + 3.1) > a / 5 - 0.11),
        -sum(norm.pdf(x) / abs(3 * x**2 + 12.2 * x + 9.3) for x in np.roots([1, 6.1, 9.3, 0.01]))
        / 5,
        1.5e-3,
    ),
    "two surfaces in one": (run(lambda a, x: (x > a) & (2 * x > 2 * a)), -PDF, 0.005),
}


@pytest.mark.heavy
@pytest.mark.parametrize(("estimator", "exact", "max_stderr"), cases(NOT_SOLVED, "a parallel face"))
def test_a_kernel_takes_what_lines_would_miss(estimator, exact, max_stderr):
    slope = gradient(estimator)(0.5)
    assert_estimates(slope, exact, max_stderr)
    assert not slope.details["by_exact_crossings"]


@pytest.mark.slow
def test_a_root_on_the_last_float_keeps_its_height():
    """With its optimisations on, XLA rounds this search and its margins in different ways."""
    (found,) = run_all([80015], (), "forward", "float32")
    assert found.status == 0 and found.is_within(4) and found.stderr < 0.01


@pytest.mark.slow
def test_each_problem_of_a_batch_takes_its_own_way():
    def slope(key, bend):
        def mean(a):
            return jaxmc.expectation(key, lambda x: x + bend * x * x > a, UNIT, num_samples=20_000)

        return jax.grad(lambda a: (mean(a).value, mean(a).details), has_aux=True)(0.5)

    bends = jnp.tile(jnp.array([0.0, 0.5]), 100)
    slopes, details = jax.jit(jax.vmap(slope))(keys(200), bends)
    assert np.array_equal(details["by_exact_crossings"], bends == 0)
    exact = [-PDF, -norm.pdf([2**0.5 - 1, -(2**0.5) - 1]).sum() / 2**0.5]
    assert_mean(slopes.reshape(100, 2), exact, [1e-4, 1e-3])
