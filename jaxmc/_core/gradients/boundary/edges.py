"""Finds where the noise behind a margin ends, so that no draw's kernel reaches across that edge.

A coin compares uniform noise with a chance. Where the chance is tiny, the noise ends just past the
threshold, and a kernel of both sides would find half of its density.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Where a density is flat down to zero, as that of uniform or exponential noise is: the variance of
# its logs, and the most by which the nearest of n draws passes 1/n of a typical one.
_FLAT_LOGS, _FLAT_GAP = (0.7, 2.4), 40
_HAIR = 1e-20  # by which a level on an edge is taken to lie inside


class Bulk(NamedTuple):
    """The distances of many draws to a place."""

    typical: Array  # their geometric mean
    log_variance: Array
    nearest: Array

    def is_flat(self, count: Array) -> Array:
        """Tell whether so many draws come right up to it, and do not thin out."""
        is_even = (self.log_variance > _FLAT_LOGS[0]) & (self.log_variance < _FLAT_LOGS[1])
        return is_even & (self.nearest * count < _FLAT_GAP * self.typical)


class Edges(NamedTuple):
    """Each margin is noise less a level. Of the two numbers compared, the wider is the noise."""

    is_swapped: Array  # whether `Sites.run` gives the noise, negated, in the place of the level
    ends: Array  # [2, margins], the lower and the upper; NaN for none

    @staticmethod
    def none(count: int) -> "Edges":
        return Edges(jnp.zeros(count, bool), jnp.full((2, count), jnp.nan))

    @staticmethod
    def find(margins: Array, levels: Array) -> "Edges":
        """From [margins, n]. An edge lies at a whole number, as those of standard noise do."""
        counts = jnp.isfinite(margins) & jnp.isfinite(levels)

        def least(x: Array) -> Array:
            return jnp.min(x, -1, where=counts, initial=jnp.inf)

        first, second = (least(jnp.stack([x, -x])) for x in (levels + margins, -levels))
        is_swapped = second.sum(0) < first.sum(0)
        noise = jnp.where(is_swapped[:, None], -levels, levels + margins)
        lowest = jnp.where(is_swapped, second, first)
        ends = jnp.round(lowest)
        # Rounding may put a few draws on the edge.
        logs = jnp.log(jnp.maximum(jnp.stack([noise, -noise]) - ends[..., None], 1e-7))
        bulk = Bulk(jnp.exp(logs.mean(-1, where=counts)), logs.var(-1, where=counts), lowest - ends)
        is_edge = (lowest >= ends) & bulk.is_flat(counts.sum(-1))
        return Edges(is_swapped, jnp.where(is_edge, ends * jnp.array([[1], [-1]]), jnp.nan))

    def margins_at(self, margins: Array, levels: Array) -> Array:
        """Give the values that the `margins` [margins, n] would have at their nearer edge."""
        levels = jnp.where(self.is_swapped[:, None], -levels - margins, levels)
        low, high = jnp.nan_to_num(self.ends[..., None] - levels, nan=jnp.inf)
        return jnp.where(jnp.abs(low) < jnp.abs(high), low - _HAIR, high + _HAIR)
