"""A complex f, under every method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from calibration.summaries import LOC, WAVE, normal_density, wave
from jaxmc import annealing, checkpoint, importance, mcmc, rejection
from jaxmc import distributions as dist
from tests.helpers import assert_estimates

KEY = jax.random.key(0)
WIDE = dist.Normal(LOC, 3.0)
SOME = {"num_samples": 2**15}


def integral(f, scale):
    def weighted(x):
        return jax.tree.map(lambda y: y * jax.scipy.stats.norm.pdf(x, LOC, scale), f(x))

    return importance.integrate(KEY, weighted, -np.inf, np.inf, **SOME)


METHODS = {
    "plain": lambda f, s: jaxmc.expectation(KEY, f, dist.Normal(LOC, s), **SOME),
    "qmc": lambda f, s: jaxmc.expectation(KEY, f, dist.Normal(LOC, s), qmc=True, **SOME),
    "weights": lambda f, s: importance.expectation(KEY, f, normal_density(s), WIDE, **SOME),
    "integral": integral,
    "rejection": lambda f, s: rejection.expectation(KEY, f, normal_density(s), WIDE, 2.1, **SOME),
    "chains": lambda f, s: mcmc.expectation(KEY, f, normal_density(s), LOC),
    "annealing": lambda f, s: annealing.expectation(KEY, f, normal_density(s), WIDE),
}


def outputs(x):
    return {"real": x, "waves": jnp.stack([wave(x), 2 * wave(x)]), "zero phase": x + 0j}


def assert_close(estimate, exact, max_stderr):
    estimate.check()
    for name, answer in exact.items():
        value, stderr = estimate.value[name], estimate.stderr[name]
        assert jnp.iscomplexobj(value) == (name != "real") and not jnp.iscomplexobj(stderr)
        assert np.all(np.abs(value - answer) <= 4 * stderr + 1e-6) and np.all(stderr < max_stderr)


@pytest.mark.parametrize(
    "name", ["plain", *(pytest.param(x, marks=pytest.mark.slow) for x in list(METHODS)[1:])]
)
def test_values_and_gradients(name):
    waves = WAVE * np.array([1, 2])
    found = METHODS[name](outputs, 2.0)
    assert_close(found, {"real": LOC, "waves": waves, "zero phase": LOC}, 0.05)
    assert_estimates(found.map(lambda x: jnp.angle(x["waves"][0])), LOC / 4, max_stderr=0.02)
    slope = jaxmc.gradient(METHODS[name], 1)(outputs, 2.0)
    assert_close(slope, {"real": 0, "waves": -waves / 8, "zero phase": 0}, 0.08)


@pytest.mark.slow
def test_a_tolerance_is_on_the_distance():
    found = jaxmc.expectation(KEY, wave, WIDE, num_samples=10**7, target_stderr=2e-3)
    assert found.ok and 1e-3 < found.stderr <= 2e-3


@pytest.mark.slow
def test_a_checkpointed_run(tmp_path):
    found = checkpoint.expectation(KEY, wave, normal_density(2.0), LOC, directory=tmp_path)
    assert abs(found.value - WAVE) < 4 * found.stderr < 0.01


def test_a_complex_log_is_refused():
    with pytest.raises(TypeError, match="log=True needs a real f"):
        importance.integrate(KEY, wave, 0.0, 1.0, log=True, **SOME)
