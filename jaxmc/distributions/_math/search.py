"""Look-ups and searches in sorted tables."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.runtime.control import materialize
from jaxmc._core.statistics.bisection import bisect

# Up to this length, comparing with every entry is faster than gathering a few.
_SHORT_TABLE = 8
# From this many levels on, it pays to build a guide to the table first.
_MANY_LEVELS = 2**15


def lookup(table: Array, index: Array) -> Array:
    """Return entries of `table` [*coordinates, k] at a valid `index` [..., *coordinates]."""
    *coordinates, length = table.shape
    if coordinates:
        index = index + length * np.arange(math.prod(coordinates)).reshape(coordinates)
    return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def count_at_most(table: Array, level: Array) -> Array:
    """Count the entries of a sorted `table` [*coordinates, k] ≤ `level` [..., *coordinates]."""
    length = table.shape[-1]
    count = jnp.zeros(level.shape, jnp.int32)
    if length <= _SHORT_TABLE:
        return sum((table[..., k] <= level for k in range(length)), count)
    table = materialize(table)
    if table.ndim == 1 and level.size >= _MANY_LEVELS and level.dtype.kind == "u":
        return _count_with_guide(table, level)
    # A binary search with no branches, written out so that its steps fuse.
    while length > 1:
        half = length // 2
        count = jnp.where(lookup(table, count + (half - 1)) <= level, count + half, count)
        length -= half
    return materialize(count + (lookup(table, count) <= level))


def _count_with_guide(table: Array, level: Array) -> Array:
    """Search only the entries that share the level's leading bits (Chen and Asau 1974)."""
    bits = min(level.size.bit_length() - 4, 15)

    def bucket(x: Array) -> Array:
        return (x >> (8 * x.dtype.itemsize - bits)).astype(jnp.int32)

    sizes = jnp.zeros(2**bits, jnp.int32).at[bucket(table)].add(1)
    starts = materialize(jnp.cumsum(sizes, dtype=jnp.int32) - sizes)
    steps = 32 - lax.clz(lookup(sizes, bucket(level)).max())

    def narrow(step: Array, count: Array) -> Array:
        further = jnp.minimum(count + (1 << (steps - 1 - step)), len(table))
        return jnp.where(lookup(table, further - 1) <= level, further, count)

    return lax.fori_loop(jnp.int32(0), steps, narrow, lookup(starts, bucket(level)))


def in_order(bits: Array) -> Array:
    """Map the bits of floats, read as signed integers, to integers of the same order, or back."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def first_float(
    holds: Callable[[Array], Array], low: Array, high: Array, steps: int | None = None
) -> Array:
    """Return the least float in (low, high] at which a monotone condition holds, or else `high`.

    It bisects the floats themselves, so it is exact after one step for each bit.
    """
    width = jnp.finfo(low.dtype).bits

    def to_float(rank: Array) -> Array:
        x = lax.bitcast_convert_type(in_order(rank), low.dtype)
        return jnp.where(abs(x) < jnp.finfo(low.dtype).tiny, 0, x)

    left, right = (in_order(lax.bitcast_convert_type(x, f"int{width}")) for x in (low, high))
    return to_float(bisect(lambda rank: ~holds(to_float(rank)), left, right, steps or width)[1])
