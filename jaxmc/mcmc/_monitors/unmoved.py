"""Coordinates that no chain has ever moved, on which all chains agree for no good reason."""

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.results.status import Check, Status
from jaxmc._core.trees import PyTree, is_float
from jaxmc.constraints._transform import Transform

UNMOVED = Check(
    "has_unmoved_coordinate",
    Status.STUCK_CHAINS,
    "no chain ever moved some coordinate from its start, so its other values, and any mode that "
    "they lead to, went unseen: start the chains at different values of it, with a function of a "
    "key as init; update it together with the coordinates that pin it; or, if it is a constant, "
    "take it out of the position",
)


def nothing_moved(position: PyTree, transform: Transform) -> list[Array | None]:
    """Start the record, with booleans for each leaf that the kernel moves in place."""
    pairs = zip(jax.tree.leaves(position), transform.free, strict=True)
    return [None if is_free else _is_structural(x) for x, is_free in pairs]


def add_moves(has_moved: list[Array | None], now: PyTree, earlier: PyTree) -> list[Array | None]:
    """Mark the coordinates of each chain that differ `now` from an `earlier` position."""
    triples = zip(has_moved, jax.tree.leaves(now), jax.tree.leaves(earlier), strict=True)
    return [None if marks is None else marks | (new != old) for marks, new, old in triples]


def exempt(has_moved: list[Array | None], held: PyTree) -> list[Array | None]:
    """Mark the coordinates that are `held` constant by right."""
    pairs = zip(has_moved, jax.tree.leaves(held), strict=True)
    return [None if marks is None else marks | is_held for marks, is_held in pairs]


def count_unmoved(has_moved: list[Array | None]) -> Array:
    counts = (xp.sum(~marks.any(-1), dtype=xp.int32) for marks in jax.tree.leaves(has_moved))
    return sum(counts, xp.int32(0))


def _is_structural(leaf: Array) -> Array:
    """Mark the upper triangle of a square matrix, where factors and correlations have constants."""
    shape = leaf.shape[-3:-1]
    if not (is_float(leaf) and leaf.ndim > 2 and shape[0] == shape[1]):
        return xp.zeros_like(leaf, bool)
    return xp.zeros_like(leaf, bool) | ~np.tri(shape[0], k=-1, dtype=bool)[..., None]
