"""Boundary terms in the methods that weigh, accept or walk."""

import functools

import jax
import jax.numpy as jnp
import pytest
from scipy.stats import norm

from calibration import boundary as known
from jaxmc import annealing, constraints, gradient, importance, mcmc, rejection
from jaxmc import distributions as dist
from tests.boundary.test_plain import cases
from tests.helpers import assert_estimates

KEY, N, PDF = jax.random.key(0), 100_000, norm.pdf(0.5)
UNIT, WIDE, CUT = known.UNIT, known.WIDE, known.CUT_MEAN[2]


def identity(x):
    return x


def weighted(f, target, proposal=None):
    return importance.expectation(KEY, f, target, proposal, num_samples=N)


def accepted(f, log_density, proposal=WIDE, log_bound=1.33):
    return rejection.expectation(KEY, f, log_density, proposal, log_bound, num_samples=N)


def walked(f, log_density, **options):
    return mcmc.expectation(
        KEY, f, log_density, 1.0, kernel=mcmc.RandomWalk(), num_draws=4000, **options
    )


def annealed(f, log_density):
    return annealing.expectation(
        KEY, f, log_density, WIDE, kernel=mcmc.RandomWalk(), num_particles=2**15
    )


def above(a):
    return lambda x: x > a


def raised(a):
    """A density that is twice as high past `a`."""
    return lambda x: known.half_square(x) + jnp.where(x > a, 0, -jnp.log(2))


MASS = 1 + norm.sf(0.5)
# The estimator, the exact derivative at 0.5, and a bound on the error.
SLOPES = {
    "weighted step": (lambda a: weighted(above(a), UNIT, WIDE), -PDF, 0.008),
    "self-normalised": (lambda a: weighted(above(a), known.half_square, WIDE), -PDF, 0.008),
    "weighted support": (
        lambda a: weighted(identity, dist.Uniform(0.0, a), dist.Uniform(0.0, 1.0)),
        0.5,
        0.04,
    ),
    "a step near the edge": (
        lambda a: weighted(above(0.6), known.cut_off(a), WIDE),
        norm.sf(0.6) * PDF / norm.sf(0.5) ** 2,
        0.17,
    ),
    "fitted": (lambda a: weighted(above(8 * a), UNIT), -8 * norm.pdf(4), 3e-5),
    "fitted support": (lambda a: weighted(above(0.2), dist.Uniform(0.0, a)), 0.8, 0.02),
    "limits": (
        lambda a: importance.integrate(KEY, lambda x: x * (x > 0.2), 0.0, a, num_samples=N),
        0.5,
        0.005,
    ),
    "integrand": (
        lambda a: importance.integrate(
            KEY, lambda x: jnp.exp(-x * x / 2) * (x > a), -jnp.inf, jnp.inf, num_samples=N
        ),
        -jnp.exp(-1 / 8),
        0.02,
    ),
    "a step in g": (
        lambda a: importance.probability(
            KEY,
            lambda x: jnp.where(x[0] > a, 1, 2) - x[1],
            dist.Normal(jnp.zeros(2), 1.0),
            num_samples=N,
        ),
        -PDF * (norm.sf(1) - norm.sf(2)),
        0.003,
    ),
    "accepted step": (lambda a: accepted(above(a), known.half_square), -PDF, 0.008),
    "accepted support": (lambda a: accepted(identity, known.cut_off(a)), CUT, 0.03),
    "proposal's bound": (
        lambda a: accepted(above(2), known.half_square, dist.Uniform(a, 6.0), 1.7),
        norm.sf(2) * PDF / norm.sf(0.5) ** 2,
        0.005,
    ),
    "walked step": (lambda a: walked(above(a), known.half_square), -PDF, 0.012),
    "walked support": (lambda a: walked(identity, known.cut_off(a)), CUT, 0.04),
    "a step in the density": (
        lambda a: walked(identity, raised(a)),
        PDF * (PDF / MASS - 0.5) / MASS,
        0.005,
    ),
    "declared bound": (
        lambda a: walked(above(2), lambda x: -x, constraints=constraints.greater_than(a)),
        jnp.exp(-1.5),
        0.012,
    ),
    "annealed step": (lambda a: annealed(above(a), known.half_square), -PDF, 0.02),
    "annealed support": (lambda a: annealed(identity, known.cut_off(a)), CUT, 0.06),
}


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("estimator", "exact", "max_stderr"),
    cases(SLOPES, "a step near the edge", "walked support"),
)
def test_a_step_or_an_edge_that_moves(estimator, exact, max_stderr):
    assert_estimates(gradient(estimator, mode="reverse")(0.5), exact, max_stderr)


@pytest.mark.slow
@pytest.mark.parametrize("method", [walked, accepted, functools.partial(weighted, proposal=WIDE)])
def test_a_kink_in_f(method):
    def call(a):
        return method(lambda x: jnp.maximum(x - a, 0), known.half_square)

    assert_estimates(gradient(gradient(call))(0.5), PDF, 0.012)


@pytest.mark.slow
def test_a_kink_in_the_density():
    def second_moment(a):  # of a Laplace distribution: 2 + a²
        return weighted(jnp.square, lambda x: -jnp.abs(x - a), dist.StudentT(3.0, 0.0, 1.5))

    assert_estimates(gradient(gradient(second_moment))(0.5), 2, 0.15)
