"""Picks, for each draw, one of the thresholds that it crosses as all of them shift through a band.

The shifts from -1 to 1 are cut in two, and one part is chosen at random, again and again. A part
over which the function does not change is seldom chosen. So the date that decides a barrier is
found among many in a few evaluations, and a weight makes up for those passed over.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.runtime.control import materialize
from jaxmc._core.trees import select

# The odds of a part over which the function ends as it began, as it does across a window.
_UNLIKELY = 1 / 32
# Thresholds this close count as one, such as the same comparison made twice.
_APART = 1e-4
# Each weight is scaled at random within this range. That adds 1% to the variance of independent
# draws, and keeps the error bar of stratified ones above the kernel's bias.
_DITHER = 0.35
_UNROLLED = 4  # so that the compiler computes once what comes before the thresholds


class State(NamedTuple):
    """The function at a shift [n] for each draw."""

    shift: Array
    values: Array  # [outputs, n]
    positions: Array  # [margins, n]


class Crossing(NamedTuple):
    before: State
    after: State
    weight: Array  # [n]

    @property
    def turned(self) -> Array:
        """Which margins turn in between, [margins, n]."""
        return (self.before.positions > self.before.shift) & (
            self.before.positions <= self.after.shift
        )

    @property
    def odds(self) -> Array:
        changes = jnp.any(self.before.values != self.after.values, 0)
        return self.turned.any(0) * jnp.where(changes, 1, _UNLIKELY).astype(self.weight.dtype)


def pick_crossing(state_at: Callable[[Array], State], num_draws: int) -> Crossing:
    """The weight is zero for a draw that crosses nothing."""
    ones = jnp.ones(num_draws)
    start = materialize(state_at(-ones))
    count, seeds = len(start.positions), _seeds(start.positions)
    whole = Crossing(start, state_at(ones), 1 + _DITHER * (_uniform(seeds, 0) - 0.5))
    # One cut more than would part them, since a threshold that turns may bring on a later one.
    depth = math.ceil(math.log2(count)) + min(count - 1, 2)

    def halve(crossing: Crossing, level: Array) -> tuple[Crossing, None]:
        turned, (before, after, weight) = crossing.turned, crossing
        mean = jnp.sum(before.positions, 0, where=turned) / jnp.maximum(turned.sum(0), 1)
        is_early = turned & (before.positions <= mean + _APART)
        last = jnp.max(before.positions, 0, where=is_early, initial=-1)
        middle = state_at(jnp.clip(last + _APART, before.shift, after.shift))
        first, second = Crossing(before, middle, weight), Crossing(middle, after, weight)
        total = first.odds + second.odds
        chance = jnp.where(total > 0, first.odds / total, 1)
        is_first = _uniform(seeds, level + 1) < chance
        chosen = select(is_first, first, second)
        return chosen._replace(weight=weight / jnp.where(is_first, chance, 1 - chance)), None

    levels = jnp.arange(depth, dtype=jnp.uint32)
    found = lax.scan(halve, whole, levels, unroll=depth <= _UNROLLED)[0] if depth else whole
    return found._replace(weight=found.weight * found.turned.any(0))


def _seeds(positions: Array) -> Array:
    """From [margins, n]. Their last bits are as good as random, and need no key."""
    bits = lax.bitcast_convert_type(positions.astype(jnp.float32), jnp.uint32)
    odd = 2 * jnp.arange(len(bits), dtype=jnp.uint32) + 1  # or x - a and b - x would cancel
    return jnp.sum(bits * odd[:, None], 0, jnp.uint32)


def _uniform(seeds: Array, stream: Array | int) -> Array:
    """Numbers in [0, 1), by the finaliser of MurmurHash3."""
    x = seeds + jnp.uint32(stream) * jnp.uint32(0x9E3779B9)
    x = (x ^ x >> 16) * jnp.uint32(0x85EBCA6B)
    x = (x ^ x >> 13) * jnp.uint32(0xC2B2AE35)
    return (x >> 8).astype(jnp.int32).astype(float) * 2.0**-24
