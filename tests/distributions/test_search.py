import jax
import numpy as np
import pytest

from jaxmc.distributions._math.search import count_at_most


@pytest.mark.parametrize("size", [100, 2**15], ids=["binary", "guided"])
def test_counts_are_those_of_numpy(size, precision):
    dtype, rng = np.dtype(precision.replace("float", "uint")), np.random.default_rng(0)
    top = np.iinfo(dtype).max
    spread = rng.integers(0, top, (2, 300), dtype)
    # Crowded at the low end, with ties, and with entries at both limits.
    tables = np.sort([spread[0], spread[1] >> rng.integers(0, 32, 300, dtype)])
    tables[1, :3], tables[1, -5:] = 0, top
    levels = rng.integers(0, top, (2, size), dtype)
    levels[:, :90] = np.hstack([tables[:, ::10] - 1, tables[:, ::10], tables[:, 9::10]])
    exact = [np.searchsorted(*pair, side="right") for pair in zip(tables, levels, strict=True)]
    np.testing.assert_array_equal(jax.jit(jax.vmap(count_at_most))(tables, levels), exact)
