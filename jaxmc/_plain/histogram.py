"""Counts of draws in bins that are finest around a first guess of each quantile."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.distributions._math.search import in_order

_NATS = 24  # of the distance from the guess, in its errors, that have bins of their own


class Histogram(NamedTuple):
    """One for each of some rows. A bin knows its extremes, so an atom is found exactly."""

    centre: Array  # [rows]
    width: Array
    counts: Array  # [rows, bins, groups]
    least: Array  # [rows, bins], as `_encode` gives them
    most: Array

    @staticmethod
    def around(values: Array, tail: Array, groups: int, num_chunks: int) -> "Histogram":
        """An empty one. Near the quantile of a first chunk, a bin is half of the last error."""
        bins = 2 * _NATS * min(max(8 * math.isqrt(num_chunks), 32), 2048)
        ends = jnp.full((len(values), bins), jnp.inf, values.dtype)
        counts = jnp.zeros((*ends.shape, groups), jnp.int32)
        return Histogram(*_guess(values, tail), counts, _encode(ends), _encode(-ends))

    def add(self, values: Array, count: Array | int) -> "Histogram":
        """Add the first `count` of `values` [rows, n]."""
        (rows, bins, groups), index = self.counts.shape, jnp.arange(values.shape[1])
        centre, width = self.centre, self.width
        t = (values - centre[:, None]) / width[:, None]
        place = bins / 2 * (1 + jnp.sign(t) * jnp.log1p(jnp.abs(t)) / _NATS)
        cell = jnp.clip(place, 0, bins - 1).astype(jnp.int32) + bins * jnp.arange(rows)[:, None]
        cell = jnp.where(index < count, cell, rows * bins)  # past the end, where it is dropped
        counts = self.counts.ravel().at[cell * groups + index % groups].add(1, mode="drop")
        least = self.least.ravel().at[cell].min(_encode(values), mode="drop")
        most = self.most.ravel().at[cell].max(_encode(values), mode="drop")
        ends = (x.reshape(rows, bins) for x in (least, most))
        return Histogram(centre, width, counts.reshape(self.counts.shape), *ends)

    def _locate(self, level: Array) -> tuple[Array, Array]:
        """The bin [rows, 1] of each row's `level`, and the rank within it, counted from 0."""
        sizes = self.counts.sum(-1, dtype=jnp.int32)
        ends = jnp.cumsum(sizes, 1)
        rank = jnp.clip(level[:, None] * ends[:, -1:], 0.5, ends[:, -1:] - 0.5)
        cell = jnp.sum(ends < rank, 1, keepdims=True)
        return cell, rank - jnp.take_along_axis(ends - sizes, cell, 1) - 0.5

    def quantile(self, level: Array) -> Array:
        cell, rank = self._locate(level)
        tables = self.least, self.most, self.counts.sum(-1)
        least, most, size = (jnp.take_along_axis(x, cell, 1) for x in tables)
        least, most = _decode(least), _decode(most)
        share = jnp.clip(rank / jnp.maximum(size - 1, 1), 0, 1)
        return jnp.where(least == most, least, least + share * (most - least))[:, 0]

    def shares_below(self, level: Array) -> Array:
        """Of each group's draws, below the quantile of all: [rows, groups]."""
        cell, rank = self._locate(level)
        sizes = self.counts.sum(-1)
        inside = (rank + 0.5) / jnp.take_along_axis(sizes, cell, 1)
        bins = jnp.arange(sizes.shape[1])
        weights = jnp.where(bins == cell, inside, bins < cell)[..., None]
        return jnp.sum(weights * self.counts, 1) / self.counts.sum(1)


def _encode(x: Array) -> Array:
    """Turn float32 into integers of the same order. A TPU cannot do so for float64.

    Most draws fall into a few bins. A GPU takes the least of integers in one atomic instruction,
    and of floats in a loop that starts again whenever another thread came first.
    """
    return in_order(lax.bitcast_convert_type(x, jnp.int32)) if x.dtype == jnp.float32 else x


def _decode(x: Array) -> Array:
    return lax.bitcast_convert_type(in_order(x), jnp.float32) if x.dtype == jnp.int32 else x


def _guess(values: Array, tail: Array) -> tuple[Array, Array]:
    """The quantiles of these few `values`, and about their errors."""
    size, limits = values.shape[1], jnp.finfo(values.dtype)
    rank = tail[:, None] * size
    ranks = rank + (jnp.sqrt(rank) + 1) * jnp.array([-1, 0, 1])
    ordered = lax.sort(jnp.clip(values, -limits.max / 4, limits.max / 4), is_stable=False)
    low, centre, high = jnp.take_along_axis(ordered, ranks.astype(int).clip(0, size - 1), 1).T
    scale = jnp.maximum(jnp.abs(ordered[:, 0]), jnp.abs(ordered[:, -1]))  # in case of ties
    return centre, jnp.where(high > low, (high - low) / 2, 1e-6 * jnp.where(scale > 0, scale, 1))
