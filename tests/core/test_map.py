"""Functions of an estimate, and how an estimate prints and converts."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from calibration import summaries as known
from jaxmc import checkpoint
from jaxmc import distributions as dist
from tests.helpers import assert_estimates, keys

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def moments():
    return jaxmc.expectation(KEY, known.powers, dist.Normal(30.0, 2.0), num_samples=10_000)


def test_a_variance_has_the_error_that_the_correlation_leaves(moments):
    found = moments.map(known.variance)
    assert_estimates(found, 4.0, max_stderr=0.08)  # each moment alone has an error of 1.2
    assert found.stderr > 0.04  # in theory 0.057


def test_the_identity_keeps_the_error_and_maps_compose(moments):
    same = moments.map(lambda m: {"m": jnp.stack(m)})
    np.testing.assert_allclose(same.stderr["m"], moments.stderr, rtol=1e-3)
    twice = same.map(lambda x: known.variance(x["m"])).map(jnp.sqrt)
    once = moments.map(lambda m: known.variance(m) ** 0.5)
    np.testing.assert_allclose([twice.value, twice.stderr], [once.value, once.stderr], rtol=0.01)


def test_faults_of_the_function_are_reported(moments):
    with pytest.raises(jaxmc.MonteCarloError, match="NONFINITE_VALUE"):
        moments.map(lambda m: jnp.log(-m[0]))
    with pytest.warns(jaxmc.MonteCarloWarning, match="TOO_FEW_DRAWS"):
        moments.map(lambda m: 1 / (m[0] - 30))
    with pytest.raises(TypeError, match="fn must be a function"):
        moments.map(2.0)


def test_it_converts_and_formats(moments):
    mean = moments.map(lambda m: m[0])
    assert float(mean) == float(mean.value)
    assert f"{mean:.1f}" == "30.0 ± 0.0"
    assert f"{mean}" == repr(mean)
    assert f"{moments:.0e}" == "(3e+01 ± 2e-02, 9e+02 ± 1e+00)"
    with pytest.raises(TypeError, match="one number"):
        float(moments)


@pytest.mark.slow
def test_the_rounding_of_large_moments_is_in_the_error():
    run = jax.vmap(
        lambda key: jaxmc.expectation(key, known.powers, dist.Normal(3e3, 1.0), num_samples=10**5)
    )
    found = run(keys(50)).map(known.variance)  # of a batch
    assert np.all(np.abs(found.value - 1) < 3 * found.stderr)
    assert np.all(found.stderr < 3)


@pytest.mark.slow
@pytest.mark.parametrize("run", [known.plain, known.weighted, known.chains])
def test_gradients_pass_through(run):
    slope = jaxmc.gradient(known.mapped(run(known.powers)), 1)(KEY, 2.0)
    assert_estimates(slope, 4.0, max_stderr=0.2)


@pytest.mark.slow
def test_an_estimate_that_a_release_stored_can_be_mapped():
    old = checkpoint.load(Path(__file__).parents[1] / "ecosystem" / "format_1")["estimate"]
    assert_estimates(old.map(jnp.sqrt), 2.0, max_stderr=old.stderr / 3)
