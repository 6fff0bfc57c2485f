import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import special

import jaxmc
from jaxmc import Status, annealing, constraints, mcmc
from jaxmc import distributions as dist
from tests.helpers import assert_estimates, assert_mean, compilations, keys
from tests.mcmc.test_tempering import two_modes

KEY = jax.random.key(0)
WALK = mcmc.RandomWalk(1.0)  # it compiles in a fraction of the default kernel's time
UNIT = dist.Normal(0.0, 1.0)
LOG_ROOT = np.log(2 * np.pi) / 2


@pytest.mark.slow
def test_distant_modes_get_their_weights_and_log_z():
    reference = dist.Normal(jnp.zeros(10), 10.0)
    runs = [annealing.sample(key, two_modes, reference) for key in keys(8)]
    log_z = [special.logsumexp(run.log_weights) - np.log(4096) for run in runs]
    shares = [special.softmax(run.log_weights) @ (run.draws.sum(-1) > 0) for run in runs]
    assert_mean(log_z, 10 * LOG_ROOT, 0.04)
    assert_mean(shares, 0.8, 0.015)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["smc", "ais"])
def test_z_is_unbiased_with_few_particles(method):
    def z(key):
        options = {"kernel": WALK, "num_particles": 100, "method": method}
        weighted = annealing.sample(key, lambda x: -2 * (x - 3) ** 2, UNIT, **options)
        chex.assert_shape(weighted.draws, (100,))
        return jnp.exp(weighted.log_weights).mean()

    assert_mean(jax.jit(jax.vmap(z))(keys(1000)), np.sqrt(np.pi / 2), 0.03)


@pytest.mark.slow
def test_log_z_has_its_first_two_derivatives_and_ignores_the_reference(precision):
    def log_z(scale, width):
        def log_density(x):
            return 1e4 - (x / scale) ** 2 / 2

        return annealing.log_normalizer(KEY, log_density, dist.Normal(1.0, width), kernel=WALK)

    slope = jaxmc.gradient(log_z)
    value, first, second, in_width = jax.jit(
        lambda *x: (log_z(*x), slope(*x), jaxmc.gradient(slope)(*x), jaxmc.gradient(log_z, 1)(*x))
    )(0.5, 3.0)
    assert_estimates(value, 1e4 + LOG_ROOT + np.log(0.5), 0.03)
    assert_estimates(first, 2.0, 0.08)
    assert_estimates(second, -4.0, 0.6)
    assert in_width.value == 0


@pytest.mark.slow
def test_an_expectation_and_its_gradient_in_a_constraint():
    def mean(low):
        return annealing.expectation(
            KEY,
            lambda x: {"mean": x},
            UNIT.log_prob,
            dist.Normal(0.0, 3.0),
            constraints=constraints.interval(low, 6.0),
            kernel=WALK,
            num_particles=16384,
        )

    value, slope = jax.jit(lambda low: (mean(low), jaxmc.gradient(mean)(low)))(1.0)
    assert_estimates(value, 1.525135, 0.01)
    assert_estimates(slope, 0.800902, 0.02)


@pytest.mark.slow
def test_a_given_schedule_anneals_a_mixed_position():
    def log_density(p):
        return jnp.log(1.0 + p["k"]) - (p["x"] - p["k"]) ** 2 / 2

    reference = dist.Product({"k": dist.Categorical(jnp.ones(3) / 3), "x": dist.Normal(0.0, 3.0)})
    kernel = mcmc.Gibbs({"k": mcmc.Enumerate(3), "x": lambda p: dist.Normal(p["k"], 1.0)})
    options = {"kernel": kernel, "method": "ais", "schedule": np.linspace(0, 1, 11)}
    log_z = annealing.log_normalizer(KEY, log_density, reference, **options)
    assert_estimates(log_z, np.log(6) + LOG_ROOT, 0.02)
    assert log_z.details["num_stages"] == 10


class OpaqueNormal:
    def sample(self, key, shape=()):
        return 3 * jax.random.normal(key, shape)

    def log_prob(self, x):
        return -((x / 3) ** 2) / 2 - np.log(3) - LOG_ROOT


def test_a_bare_call_compiles_only_its_phases_and_only_once():
    def run(mean):
        def log_density(x):
            return -jnp.sum((x - mean) ** 2) / 2

        return annealing.expectation(KEY, lambda x: x * x, log_density, OpaqueNormal(), kernel=WALK)

    with compilations() as first:
        assert_estimates(run(np.ones(1)), 2, 0.08)
    with compilations() as second:
        assert_estimates(run(np.zeros(1)), 1, 0.05)
    assert len(first) <= 10 and not second


def gaussian(mean, scale, low, outside, x):
    return jnp.where(x > low, -(((x - mean) / scale) ** 2) / 2, outside)


@jax.jit
def log_z_from_box(mean=0.0, scale=1.0, low=-10.0, outside=-np.inf, high=10.0):
    density = Partial(gaussian, mean, scale, low, outside)
    reference = dist.Uniform(-10.0, high)
    return annealing.log_normalizer(KEY, density, reference, kernel=WALK, max_stages=8)


@pytest.mark.heavy
def test_a_target_may_vanish_on_part_of_the_reference():
    assert_estimates(log_z_from_box(low=0.0), LOG_ROOT - np.log(2), 0.05)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("changes", "status", "is_nan"),
    [
        ({"high": 0.5}, Status.NARROW_REFERENCE, False),
        ({"scale": 1e-4}, Status.NOT_CONVERGED | Status.ISLANDS_DISAGREE, False),
        ({"low": 0.0, "outside": np.nan}, Status.INVALID_WEIGHTS, True),
        ({"low": 0.0, "outside": np.inf}, Status.INVALID_WEIGHTS, True),
        ({"low": 20.0}, Status.INVALID_WEIGHTS, True),
        ({"high": -20.0}, Status.INVALID_PARAMETER, True),
    ],
)
def test_faults_are_flagged(changes, status, is_nan):
    defaults = {"scale": 1.0, "low": -10.0, "outside": -np.inf, "high": 10.0}
    log_z = log_z_from_box(**defaults | changes)
    assert log_z.status & status == status
    assert np.isnan(log_z.value) == is_nan


@pytest.mark.slow
def test_no_key_is_used_twice():
    with jax.debug_key_reuse(True):
        assert annealing.expectation(KEY, jnp.sin, UNIT.log_prob, UNIT, kernel=mcmc.Slice()).ok


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((UNIT, UNIT.log_prob), {}, TypeError, "order of the arguments"),
        ((lambda x: jnp.ones(2) * x, UNIT), {}, ValueError, "scalar"),
        ((UNIT.log_prob, UNIT), {"method": "tempering"}, ValueError, "'smc', 'ais'"),
        ((UNIT.log_prob, UNIT), {"schedule": 100}, ValueError, "linspace"),
        ((UNIT.log_prob, UNIT), {"schedule": [0.0, 0.5]}, ValueError, "rise from 0 to 1"),
        ((UNIT.log_prob, UNIT), {"num_particles": 8}, ValueError, "num_particles"),
        ((UNIT.log_prob, UNIT), {"kernel": mcmc.ParallelTempering(WALK)}, ValueError, "outermost"),
    ],
)
def test_misuse_names_its_cause(arguments, options, error, message):
    with pytest.raises(error, match=message):
        annealing.log_normalizer(KEY, *arguments, **options)
