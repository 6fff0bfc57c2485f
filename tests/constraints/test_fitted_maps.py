"""A constraint adds no rounding of its own, and cuts no mass off an angle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import special

import jaxmc
from jaxmc import MonteCarloWarning, annealing, constraints, mcmc
from jaxmc import distributions as dist
from jaxmc.constraints._transform import Transform
from tests.helpers import assert_estimates, keys

KEY = jax.random.key(0)
TURN = 2 * np.pi
slow = pytest.mark.slow

WIDE = {
    "interval": constraints.interval(-3e5, 3e5),
    "lopsided": constraints.interval(-1e6, 7e9),
    "vast": constraints.interval(-1e20, 1e15),
    "greater_than": constraints.greater_than(-1e6),
    "less_than": constraints.less_than(1e8),
}


def fitted(constraint, point, log_density=None):
    return Transform(constraint, point, [True]).fitted(log_density, point)


@pytest.mark.parametrize("name", WIDE)
def test_wide_bounds_keep_the_precision_of_floats(name):
    x = jnp.outer(jnp.array([-1, 1]), jnp.geomspace(1e-6, 1e5, 50))
    transform = fitted(WIDE[name], x)
    back = jax.jit(lambda x: transform.constrain(transform.unconstrain(x))[0])(x)
    np.testing.assert_allclose(back, x, rtol=5e-6)


def narrow(x):
    return -(((x - 1.2) / 0.03) ** 2) / 2


def moments(x):
    return x, (x - 1.2) ** 2


@pytest.mark.parametrize(
    "name", [x if x == "interval" else pytest.param(x, marks=slow) for x in WIDE]
)
def test_a_narrow_density_within_wide_bounds(name):
    estimate = mcmc.expectation(KEY, moments, narrow, 1.0, constraints=WIDE[name])
    assert_estimates(estimate, (1.2, 9e-4), np.array([5e-4, 2e-5]))


@slow
def test_a_wide_prior_in_annealing():
    prior = dist.Uniform(-3e5, 3e5)
    log_z = annealing.log_normalizer(KEY, narrow, prior, constraints=WIDE["interval"])
    assert_estimates(log_z, np.log(0.03 * TURN**0.5), 0.1)


@slow
def test_an_ordered_entry_beside_a_far_one():
    def density(x):
        return narrow(x[1]) - (((x[::2] - np.array([-1e6, 1e6])) / 1e4) ** 2).sum() / 2

    start = jnp.array([-1e6, 1.0, 1e6])
    estimate = mcmc.expectation(
        KEY, lambda x: moments(x[1]), density, start, constraints=constraints.ordered
    )
    assert_estimates(estimate, (1.2, 9e-4), np.array([5e-4, 2e-5]))


@slow
@pytest.mark.parametrize(
    "bounds", [constraints.greater_than, lambda low: constraints.interval(low, 9.0)]
)
def test_the_derivative_in_a_bound_beside_zero(bounds):
    def mean(low):
        return mcmc.expectation(
            KEY, lambda x: x, lambda x: -x * x / 2, 1.0, constraints=bounds(low)
        )

    assert_estimates(jaxmc.gradient(mean)(-1e-6), 2 / np.pi, 0.02)


def beta(low, high, a, b, x):
    share = (x - low) / (high - low)
    return (a - 1) * jnp.log(share) + (b - 1) * jnp.log1p(-share)


@jax.jit
def mean_shares(low, high, a, b):
    def run(key):
        density, bounds = Partial(beta, low, high, a, b), constraints.interval(low, high)
        return mcmc.expectation(
            key, lambda x: (x - low) / (high - low), density, (low + high) / 2, constraints=bounds
        )

    return jax.lax.map(run, keys(8))


@pytest.mark.parametrize(
    ("low", "high", "a", "b"), [(0.0, 28.7, 0.6, 8.0), (0.0, 1e6, 0.3, 1.0), (-3.0, 1.0, 2.0, 0.6)]
)
@pytest.mark.slow
def test_a_pole_that_the_users_arithmetic_rounds_to_infinity(low, high, a, b):
    found = mean_shares(low, high, a, b)
    assert not found.status.any()
    assert np.all(np.abs(found.value - a / (a + b)) < 4 * found.stderr)


@pytest.mark.heavy
def test_mass_that_such_rounding_hides_is_flagged():
    assert not mean_shares(-1000.0, 1.0, 2.0, 0.25).ok.any()


def angle_density(low, high, width, concentration, t):
    """A von Mises density about 0.1, times a normal one, between two bounds."""
    level = concentration * (jnp.cos(t - 0.1) - 1) - (t / width) ** 2 / 2
    return jnp.where((t >= low) & (t <= high), level, -jnp.inf).sum()


@jax.jit
def mean_sine(start, *parameters):
    density, kernel = Partial(angle_density, *parameters), mcmc.RandomWalk()
    options = {"constraints": constraints.circular, "kernel": kernel, "num_draws": 2000}
    return mcmc.expectation(KEY, jnp.sin, density, start, **options)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("start", "low", "high"), [(1.0, 0.0, TURN), (4.0, -np.inf, np.inf), (1.0, -np.pi, np.pi)]
)
def test_an_angle_on_either_usual_turn(start, low, high):
    exact = np.sin(0.1) * special.i1e(4) / special.i0e(4)
    assert_estimates(mean_sine(start, low, high, np.inf, 4.0), exact, 0.02)


@pytest.mark.parametrize(
    "parameters",
    [
        (-0.5, TURN - 0.5, np.inf, 4.0),
        (0.0, 360.0, np.inf, 4.0),
        (-np.inf, np.inf, 5.0, 100.0),
        (-np.inf, np.inf, 1.5, 0.0),
    ],
)
def test_mass_on_another_turn_is_flagged(parameters):
    with pytest.raises(jaxmc.MonteCarloError, match="angle is not periodic"):
        mean_sine(0.5, *parameters).check()


def test_a_density_that_dies_within_the_turn_passes():
    assert_estimates(mean_sine(0.5, -np.inf, np.inf, 0.6, 0.0), 0.0, 0.02)


@slow
def test_stored_angles_are_flagged_too():
    with pytest.warns(MonteCarloWarning, match="circular angle"):
        mcmc.sample(KEY, lambda t: -((t - 3) ** 2), 3.0, constraints=constraints.circular)


@slow
def test_annealing_an_angle_from_zero_to_a_turn():
    prior = dist.Uniform(0.0, TURN)

    def log_z(low, high, width):
        density = Partial(angle_density, low, high, width, 20.0)
        return annealing.log_normalizer(KEY, density, prior, constraints=constraints.circular)

    for limits in (0.0, TURN), (-np.inf, np.inf):
        assert_estimates(log_z(*limits, np.inf), np.log(TURN * special.i0e(20)), 0.05)
    with pytest.warns(MonteCarloWarning, match="circular angle"):
        log_z(-np.inf, np.inf, 3.0)
