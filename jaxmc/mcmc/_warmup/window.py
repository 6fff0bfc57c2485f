"""The recent draws that a warm-up learns from."""

from typing import NamedTuple

import jax
from jax import Array, lax

from jaxmc._core.arrays import xp
from jaxmc._core.trees import PyTree, cast_like, take
from jaxmc.mcmc._kernel import Clock, count_chains

ENOUGH_DRAWS = 1024  # for a fit; so many chains need one draw each


class Window(NamedTuple):
    """Snapshots that are spread over the latter half of the steps so far."""

    values: PyTree  # leaves [slots, dim, chains]
    steps: Array  # [slots], when each was taken
    heights: Array | None = None  # [slots, chains], their log densities

    @staticmethod
    def empty(like: PyTree, height: Array | None = None) -> "Window":
        chains = count_chains(like)
        slots = 1 if chains >= ENOUGH_DRAWS else min(max(ENOUGH_DRAWS // chains, 4), 256)
        values, heights = jax.tree.map(
            lambda x: xp.zeros((slots, *x.shape), x.dtype), (like, height if slots > 1 else None)
        )
        return Window(values, xp.full(slots, -1, xp.int32), heights)

    def record(self, values: PyTree, clock: Clock, height: Array | None = None) -> "Window":
        slots, height = len(self.steps), None if self.heights is None else height
        if slots == 1:  # the latest draw, whose step needs no record
            return self._replace(values=cast_like(take(values, None), self.values))
        # The slots go round once for each doubling of the step. The write is unconditional, since
        # a buffer that passes through a `cond` is copied.
        slot = (slots * xp.log2(clock.step + 1.0)).astype(xp.int32) % slots

        def write(buffer: Array, value: Array) -> Array:
            return lax.dynamic_update_index_in_dim(buffer, value.astype(buffer.dtype), slot, 0)

        return jax.tree.map(write, self, Window(values, xp.asarray(clock.step), height))

    def weights(self, clock: Clock) -> Array:
        """1 for the draws that count before this step, and 0 for others: [slots, 1, chains]."""
        like = jax.tree.leaves(self.values)[0]
        recent = (2 * (self.steps + 1) >= clock.step) & (self.steps < clock.step)
        recent |= len(self.steps) == 1
        return xp.broadcast_to(recent[:, None, None], like[:, :1].shape).astype(like.dtype)


def centered(x: Array, weights: Array) -> Array:
    """`x` [slots, dim, chains] less its weighted mean, and 0 where the weight is."""
    x = xp.where(weights > 0, x, 0)
    mean = xp.sum(weights * x, axis=(0, 2), keepdims=True) / weights.sum()
    return xp.sqrt(weights / weights.sum()) * (x - mean)


def cross(a: Array, b: Array) -> Array:
    """Σ a bᵀ over slots and chains: the covariance of `centered` arrays."""
    return xp.tensordot(a, b, ((0, 2), (0, 2)), precision=lax.Precision.HIGHEST)


def as_columns(x: Array) -> Array:
    """[slots, dim, chains] as [dim, draws]. Each chain's draws stay together, and on its device."""
    return x.transpose(1, 2, 0).reshape(x.shape[1], -1)


def as_slots(x: Array, slots: int) -> Array:
    """Undo `as_columns`."""
    return x.reshape(len(x), -1, slots).transpose(2, 0, 1)
