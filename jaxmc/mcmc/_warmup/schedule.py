"""The schedule of a warm-up, and the recent draws that it learns from."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.trees import PyTree, cast_like, take
from jaxmc.mcmc._kernel import BLOCK, Clock, count_chains

T = TypeVar("T")

# Shares of the warm-up. Until the first, each chain finds its own way with its own step size.
# After the second, the shape of the proposal is fixed and only the shared step size moves.
SEARCH_END = 0.5
SHAPE_END = 0.8

CROWD = 1024  # draws that suffice for a fit, and so the chains that do with one draw each
_REFITS_PER_DOUBLING = 3


class Window(NamedTuple):
    """Snapshots that are spread over the latter half of the steps so far."""

    values: PyTree  # leaves [slots, dim, chains]
    steps: Array  # [slots], when each was taken
    heights: Array | None = None  # [slots, chains], their log densities

    @staticmethod
    def empty(like: PyTree, height: Array | None = None) -> "Window":
        chains = count_chains(like)
        slots = 1 if chains >= CROWD else min(max(CROWD // chains, 4), 256)
        values, heights = jax.tree.map(
            lambda x: jnp.zeros((slots, *x.shape), x.dtype), (like, height if slots > 1 else None)
        )
        return Window(values, jnp.full(slots, -1, jnp.int32), heights)

    def record(self, values: PyTree, clock: Clock, height: Array | None = None) -> "Window":
        slots, height = len(self.steps), None if self.heights is None else height
        if slots == 1:  # the latest draw, whose step needs no record
            return self._replace(values=cast_like(take(values, None), self.values))
        # The slots go round once for each doubling of the step. The write is unconditional, since
        # a buffer that passes through a `cond` is copied.
        slot = (slots * jnp.log2(clock.step + 1.0)).astype(jnp.int32) % slots

        def write(buffer: Array, value: Array) -> Array:
            return lax.dynamic_update_index_in_dim(buffer, value.astype(buffer.dtype), slot, 0)

        return jax.tree.map(write, self, Window(values, jnp.asarray(clock.step), height))

    def weights(self, clock: Clock) -> Array:
        """1 for the draws that count before this step, and 0 for others: [slots, 1, chains]."""
        like = jax.tree.leaves(self.values)[0]
        recent = (2 * (self.steps + 1) >= clock.step) & (self.steps < clock.step)
        recent |= len(self.steps) == 1
        return jnp.broadcast_to(recent[:, None, None], like[:, :1].shape).astype(like.dtype)


def is_refit_due(clock: Clock) -> Array:
    """Shapes are fitted before blocks that are spaced geometrically, and end at `SHAPE_END`."""
    steps = clock.step + np.array([0, BLOCK], np.int32)
    now, soon = jnp.ceil(_REFITS_PER_DOUBLING * jnp.log2(steps / (SHAPE_END * clock.num_warmup)))
    return (clock.step % BLOCK == 0) & (clock.step > 0) & (now <= 0) & (soon > now)


def refit_if_due(clock: Clock, refit: Callable[[], T], current: T) -> T:
    return current if clock.is_frozen else lax.cond(is_refit_due(clock), refit, lambda: current)


def centered(x: Array, weights: Array) -> Array:
    """`x` [slots, dim, chains] less its weighted mean, and 0 where the weight is."""
    x = jnp.where(weights > 0, x, 0)
    mean = jnp.sum(weights * x, axis=(0, 2), keepdims=True) / weights.sum()
    return jnp.sqrt(weights / weights.sum()) * (x - mean)


def cross(a: Array, b: Array) -> Array:
    """Σ a bᵀ over slots and chains: the covariance of `centered` arrays."""
    return jnp.einsum("sic,sjc->ij", a, b, precision=lax.Precision.HIGHEST)


class StepSize(NamedTuple):
    """A step size that is steered toward an acceptance rate (Robbins and Monro 1951)."""

    log_shared: Array
    log_own: Array  # [chains], each chain's offset from it while it searches

    @staticmethod
    def start(size: float, like: Array) -> "StepSize":
        return StepSize(jnp.log(jnp.asarray(size, like.dtype)), jnp.zeros_like(like))

    @property
    def shared(self) -> Array:
        return jnp.exp(self.log_shared)

    def factors(self, clock: Clock) -> Array | float:
        """Each chain's multiple of the shared size, which is 1 once the search is over."""
        return 1.0 if clock.is_frozen else jnp.exp(self.log_own)

    def update(self, surplus: Array, clock: Clock, penalty: Array | float = 0.0) -> "StepSize":
        """Grow by the `surplus` [chains] of acceptance over its target, less a shared `penalty`."""
        searching = clock.fraction < SEARCH_END
        phase_start = jnp.where(clock.fraction < SHAPE_END, SEARCH_END, SHAPE_END)
        settling = 2 / (8 + (clock.fraction - phase_start) * clock.num_warmup)
        gain = jnp.where(searching, 3 * lax.rsqrt(1 + clock.step / 4), settling)
        gain, mean = gain.astype(surplus.dtype), surplus.mean()
        own = jnp.where(searching, self.log_own + gain * (surplus - mean), 0)
        shared = self.log_shared + gain * (mean - jnp.where(searching, 0, penalty))
        return StepSize(jnp.clip(shared, -40, 40), jnp.clip(own, -20, 20))
