"""Finds margins that repeat an earlier one in some draws, and makes them turn together.

A simulator that holds its state once it is done compares the same number in every later turn. If
only the first of those comparisons turned, the next one would undo the step. Thresholds that
all but coincide, as the ends of a narrow window do, must likewise turn in their order.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

_MOST_DRAWS, _MOST_NUMBERS = 64, 2**18  # that are sorted
_NEAR = 0.01  # of a typical margin. For thresholds that close, noise in the widths would swap them.


def find_links(margins: Array) -> Array:
    """Tell how far back each of the `margins` [count, n] has a copy: 0 if none, < 0 if negated.

    A link needs two draws with different values, so that neither chance nor an atom makes one.
    """
    count = len(margins)
    few = margins[:, : min(max(_MOST_NUMBERS // count, 2), _MOST_DRAWS)].T
    sizes, order = lax.sort_key_val(abs(few), lax.broadcasted_iota(jnp.int32, few.shape, 1))
    repeats = (jnp.diff(sizes, prepend=0) == 0) & (sizes > 0)
    gaps = jnp.where(repeats, jnp.diff(order, prepend=0), count)
    gap = jnp.full(count, count, jnp.int32).at[order].min(gaps)
    earlier = few[:, jnp.maximum(jnp.arange(count) - gap, 0)]

    def is_linked(is_equal: Array) -> Array:
        lowest = jnp.min(few, 0, where=is_equal, initial=jnp.inf)
        return jnp.any(is_equal & (few > lowest), 0) & (gap < count)

    signs = jnp.where(is_linked(few == earlier), 1, jnp.where(is_linked(few == -earlier), -1, 0))
    return jnp.where(signs == 0, _near_links(few), signs * gap)


def _near_links(few: Array) -> Array:
    """Link margins that nearly agree in each of a `few` draws [n, count]."""
    sizes, order = lax.sort_key_val(abs(few).mean(0), lax.iota(jnp.int32, few.shape[1]))
    one, other = few[:, order[:-1]], few[:, order[1:]]
    is_same, is_negated = (abs(one - x).max(0) < _NEAR * sizes[1:] for x in (other, -other))
    links = abs(jnp.diff(order)) * jnp.where(is_same, 1, -1)
    later = jnp.where(is_same | is_negated, jnp.maximum(order[:-1], order[1:]), len(order))
    return jnp.zeros_like(order).at[later].set(links, mode="drop")


def are_parted(links: Array, margins: Array, nudged: Array) -> Array:
    """Tell whether a nudge parts some copies. Turned as one, each would get the height of all."""
    earlier = jnp.arange(len(links)) - abs(links)
    was_tied, is_tied = (abs(x) == abs(x[earlier]) for x in (margins, nudged))
    was_tied &= (links != 0)[:, None] & jnp.isfinite(nudged + nudged[earlier])
    # In a few draws the nudge turns an earlier threshold, which parts true copies too.
    return jnp.any(4 * jnp.sum(was_tied & ~is_tied, 1) > was_tied.sum(1))


def originals(links: Array) -> tuple[Array, Array]:
    """Find the first margin of each one's family, and whether it is that one negated."""

    def jump(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        parent, is_negated = state
        return parent[parent], is_negated ^ is_negated[parent]

    count = len(links)
    start = jnp.arange(count, dtype=links.dtype) - abs(links), links < 0
    return lax.fori_loop(0, math.ceil(math.log2(count)), jump, start)


def share_widths(links: Array, widths: Array, is_near: Array) -> Array:
    """Give each family of copies the least of its `widths`, with signs that shift them as one."""
    (root, is_negated), count = originals(links), len(links)
    least = jax.ops.segment_min(jnp.where(widths != 0, abs(widths), jnp.inf), root, count)[root]
    signed = jnp.where((widths[root] < 0) ^ is_negated, -least, least)
    return jnp.where((is_near | (widths != 0)) & (least < jnp.inf), signed, 0)
