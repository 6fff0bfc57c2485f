import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import Status
from jaxmc._core.statistics.moments import accumulate


def fold(values, log_weights):
    """Moments of values [chunks, rows, outputs, groups]."""
    values, log_weights = jnp.asarray(values), jnp.asarray(log_weights)
    return accumulate(lambda _, i: (None, values[i], log_weights[i]), None, len(values))[1]


@pytest.mark.parametrize(("mean", "scale"), [(0, 1), (1e4, 1), (0, 1e-25), (0, 1e25)])
@pytest.mark.parametrize("shift", [0, 1e4, -1e4])
def test_weighted_moments_match_float64(mean, scale, shift):
    rng = np.random.default_rng(0)
    values = np.float32(mean + scale * rng.normal(size=(50, 8, 1, 4)))
    log_weights = np.float32(shift + rng.normal(size=(50, 8, 4)))
    moments = fold(values, log_weights)

    x, w = values.ravel().astype(float), np.exp(log_weights.ravel().astype(float) - shift)
    exact, ess = np.average(x, weights=w), w.sum() ** 2 / np.sum(w**2)
    stderr = np.sqrt(np.sum((w * (x - exact)) ** 2) / (1 - 1 / ess)) / w.sum()
    assert abs(moments.mean[0] - exact) < 0.02 * stderr
    np.testing.assert_allclose(moments.stderr, stderr, rtol=1e-4)
    np.testing.assert_allclose(moments.ess, ess, rtol=1e-4)


def test_many_small_additions_lose_nothing():
    def chunk(_, index):
        return None, jnp.full((1, 1, 1), 0.1 * (index > 0)), jnp.zeros((1, 1))

    moments = jax.jit(lambda: accumulate(chunk, None, 10**6)[1])()
    np.testing.assert_allclose(moments.mean, 0.1 * (1 - 1e-6), rtol=3e-7)


def test_nan_of_weight_zero_is_ignored_and_nan_weight_is_not():
    values = np.array([np.nan, *range(20)]).reshape(21, 1, 1, 1)
    log_weights = np.array([-np.inf] + [0.0] * 20).reshape(21, 1, 1)
    moments = fold(values, log_weights)
    assert (moments.mean[0], moments.status) == (9.5, 0)
    log_weights[3] = np.nan
    assert fold(values, log_weights).status & Status.INVALID_WEIGHTS


def test_constant_is_exact():
    moments = fold(np.full((3, 8, 1, 4), 0.1), np.random.default_rng(0).normal(size=(3, 8, 4)))
    assert (moments.mean[0], moments.stderr[0], moments.status) == (np.float32(0.1), 0, 0)
