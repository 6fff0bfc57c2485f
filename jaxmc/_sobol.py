"""Scrambled Sobol points.

The direction numbers are SciPy's (Joe and Kuo 2008). The scramble is nested (Owen 1995) and done by
hashing (Burley 2020): unlike a linear scramble, it leaves errors that are close to normal, so a few
independent scrambles give a sound error bar.
"""

import functools
from typing import TypeVar

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.arrays import xp
from jaxmc._core.random import keys
from jaxmc._core.runtime.control import materialize
from jaxmc._core.trees import Node
from jaxmc.distributions._math.noise import normal_quantile

Bits = TypeVar("Bits", Array, np.ndarray)

MAX_DIMENSION = 21201
_SCIPY_BITS = 30


class Sobol(Node):
    """Independent scrambles of the first `num_points` points of the Sobol sequence.

    Each point alone is uniform. The first 2**k points of a scramble are the most even, and so is
    any later block of 2**k that starts at a multiple of 2**k.
    """

    def __init__(self, key: Array, dimension: int, num_points: int, num_scrambles: int) -> None:
        if dimension > MAX_DIMENSION:
            raise ValueError(
                f"Sobol points have at most {MAX_DIMENSION} dimensions, but one draw needs "
                f"{dimension}; use qmc=False"
            )
        num_bits = max(1, (num_points - 1).bit_length())
        self._generators = xp.asarray(_generators(dimension, num_bits))
        self._seeds = keys.bits(key, (4, dimension, num_scrambles, 1), np.uint32)

    def _bits(self, indices: Array) -> Array:
        """The points `indices` [n] as uint32 fractions, [dimension, scrambles, n]."""
        places = xp.arange(len(self._generators), dtype=xp.uint32)
        chosen = (indices.astype(xp.uint32) >> places[:, None]) & 1
        x = xp.xor_reduce(self._generators[:, :, None] * chosen[:, None], axis=0)
        # The digits are stored in reverse, so that sums and products change each one by a function
        # of the digits before it alone: a nested scramble.
        a, b, c, d = self._seeds
        x = (x[:, None] + a) * (b | 1)
        x = (x ^ x * np.uint32(0x6C50B47C)) + c
        x = (x ^ x * np.uint32(0xB82F1E52)) * (d | 1)
        x = x ^ x * np.uint32(0xC7AFE638)
        return _reverse_bits(x)

    def uniform(self, indices: Array, dtype: DTypeLike = float) -> Array:
        """Points strictly inside the unit cube, [n, scrambles, dimension]."""
        dtype = xp.result_type(dtype)
        digits = min(32, xp.finfo(dtype).nmant)
        cells = self._bits(indices) >> (32 - digits)
        return materialize((cells.astype(dtype) + 0.5) * 2.0**-digits).T

    def normal(self, indices: Array, dtype: DTypeLike = float) -> Array:
        """Standard normal points, [n, scrambles, dimension]. Both tails reach 6.3 in float32."""
        bits, dtype = self._bits(indices), xp.result_type(dtype)
        below, above = ((x.astype(dtype) + 0.5) * 2.0**-32 for x in (bits, ~bits))
        return materialize(normal_quantile(below, above)).T


@functools.lru_cache(maxsize=32)
def _generators(dimension: int, num_bits: int) -> np.ndarray:
    """Compute points 1, 2, 4, ... with their bits reversed, [num_bits, dimension].

    Any other point is the XOR of those that the bits of its index select.
    """
    from scipy.stats import qmc  # slow to import

    sequence = qmc.Sobol(max(1, dimension), scramble=False, bits=_SCIPY_BITS)
    points = [
        sequence.fast_forward(2**bit - sequence.num_generated).random(1)[0, :dimension]
        for bit in range(num_bits)
    ]
    return _reverse_bits((np.array(points) * 2.0**32).astype(np.uint32))


def _reverse_bits(x: Bits) -> Bits:
    for shift in (1, 2, 4, 8, 16):
        mask = np.uint32(0xFFFFFFFF // (2**shift + 1))
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return x
