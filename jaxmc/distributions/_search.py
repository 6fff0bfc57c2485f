"""Look-ups and searches in sorted tables."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

# Up to this length, comparing with every entry is faster than gathering a few.
_SHORT_TABLE = 8


def lookup(table: Array, index: Array) -> Array:
    """Entries of `table` [*coordinates, k] at a valid `index` [..., *coordinates]."""
    *coordinates, length = table.shape
    if coordinates:
        index = index + length * np.arange(math.prod(coordinates)).reshape(coordinates)
    return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def count_at_most(table: Array, level: Array) -> Array:
    """How many entries of a sorted `table` [*coordinates, k] are ≤ `level` [..., *coordinates]."""
    length = table.shape[-1]
    count = jnp.zeros(level.shape, jnp.int32)
    if length <= _SHORT_TABLE:
        return sum((table[..., k] <= level for k in range(length)), count)
    # A binary search with no branches, written out so that it compiles to one kernel.
    while length > 1:
        half = length // 2
        count = jnp.where(lookup(table, count + (half - 1)) <= level, count + half, count)
        length -= half
    return count + (lookup(table, count) <= level)
