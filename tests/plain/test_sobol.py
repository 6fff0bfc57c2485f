import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc._sobol import Sobol, _generators, _reverse_bits
from tests.helpers import assert_mean

KEY = jax.random.key(0)


def points(dimension, count, scrambles, kind="uniform"):
    def make(key):
        return getattr(Sobol(key, dimension, count, scrambles), kind)(jnp.arange(count))

    return np.asarray(jax.jit(make)(KEY))


def test_generators_span_scipys_sequence():
    generators = _reverse_bits(_generators(1111, 7))
    chosen = (np.arange(128, dtype=np.uint32)[:, None] >> np.arange(7, dtype=np.uint32)) & 1
    ours = np.bitwise_xor.reduce(chosen[:, :, None] * generators, axis=1) / 2**32
    np.testing.assert_array_equal(ours, stats.qmc.Sobol(1111, scramble=False).random(128))


def test_scrambles_keep_one_point_in_every_stratum(precision):
    u = points(1000, 256, 2)
    assert u.dtype == precision and u.min() > 0 and u.max() < 1
    assert np.all(np.sort((u * 256).astype(int), axis=0) == np.arange(256)[:, None, None])
    squares = (u[:, 0, 0] * 16).astype(int) * 16 + (u[:, 0, 1] * 16).astype(int)
    assert len(set(squares)) == 256


def test_errors_are_those_of_a_nested_scramble():
    errors = (points(3, 256, 4000).mean(0, dtype=float) - 0.5) * np.sqrt(12 * 256**3)
    assert_mean(errors, 0, 0.02)
    assert_mean(errors**2, 1, 0.03)
    assert_mean(errors**4, 3, 0.2)  # a linear scramble has a far larger kurtosis


def test_any_block_of_indices_gives_the_same_points():
    block = jax.jit(lambda i: Sobol(KEY, 3, 256, 4000).uniform(i + jnp.arange(7)))(100)
    np.testing.assert_array_equal(block, points(3, 256, 4000)[100:107])


def test_normal_points_match_the_uniform_ones_and_are_finite_at_the_ends(monkeypatch):
    z = points(2, 1024, 2, "normal")
    np.testing.assert_allclose(stats.norm.cdf(z), points(2, 1024, 2), atol=3e-7)
    monkeypatch.setattr(Sobol, "_bits", lambda *_: jnp.array([[[0, 2**32 - 1]]], jnp.uint32))
    end = stats.norm.isf(2.0**-33)
    np.testing.assert_allclose(points(1, 2, 1, "normal").ravel(), [-end, end], rtol=1e-5)


def test_too_many_dimensions_are_refused():
    with pytest.raises(ValueError, match="21201"):
        Sobol(KEY, 30_000, 8, 1)
