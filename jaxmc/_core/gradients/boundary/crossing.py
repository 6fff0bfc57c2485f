"""Picks, for each draw, one of the thresholds that it crosses as all of them shift through a band.

The shifts from -1 to 1 are cut in two, and one part is chosen at random, again and again. A part
over which the function does not change is seldom chosen. So the date that decides a barrier is
found among many in a few evaluations, and a weight makes up for those passed over.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.runtime.control import materialize
from jaxmc._core.trees import select, take

# The least odds of a part over which the function ends as it began. It may hide steps that cancel.
_LEAST_ODDS = 1 / 32
# Thresholds this close count as one, such as the same comparison made twice.
_APART = 1e-4
_DEEPEST = 16  # cuts, after which all that are left are that close
_OUTSIDE = 0.12  # the odds of a threshold where that kernel is small, or only wider ones see it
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
    was_hidden: Array  # [n], in a part that did not change

    @property
    def turned(self) -> Array:
        """Which margins turn in between, [margins, n]."""
        return (self.before.positions > self.before.shift) & (
            self.before.positions <= self.after.shift
        )

    @property
    def position(self) -> Array:
        """The mean of those that turn, [n]."""
        turned = self.turned
        return jnp.sum(self.before.positions, 0, where=turned) / jnp.maximum(turned.sum(0), 1)

    @property
    def changes(self) -> Array:
        return jnp.any(self.before.values != self.after.values, 0)


def pick_crossing(
    state_at: Callable[[Array], State], num_draws: int, core: Array, steps: Array
) -> Crossing:
    """Favour those within the `core` of the band. A draw that crosses nothing has no weight.

    `steps` counts those that earlier draws found: the hidden ones, and all.
    """
    odds_unchanged = jnp.clip(2 * jnp.sqrt((steps[0] + 1) / (steps[1] + 64)), _LEAST_ODDS, 1)
    ones = jnp.ones(num_draws)
    ends = materialize(jax.vmap(state_at)(jnp.stack([-ones, ones])))  # which share their noise
    start, end = take(ends, 0), take(ends, 1)
    count, seeds = len(start.positions), _seeds(start.positions)
    whole = Crossing(start, end, 1 + _DITHER * (_uniform(seeds, 0) - 0.5), ones == 0)
    # One cut more than would part them, since a threshold that turns may bring on a later one.
    depth = min(math.ceil(math.log2(count)) + min(count - 1, 2), _DEEPEST)

    def mass(part: Crossing) -> Array:
        """Weigh the thresholds about as the kernel in use does."""
        each = _OUTSIDE + jnp.maximum(1 - 3 * (part.before.positions / core) ** 2, 0)
        return jnp.sum(each, 0, where=part.turned)

    def halve(crossing: Crossing, level: Array) -> tuple[Crossing, None]:
        turned, (before, after, weight, was_hidden) = crossing.turned, crossing
        is_early = turned & (before.positions <= crossing.position + _APART)
        last = jnp.max(before.positions, 0, where=is_early, initial=-1)
        middle = state_at(jnp.clip(last + _APART, before.shift, after.shift))
        parts = crossing._replace(after=middle), crossing._replace(before=middle)
        masses, changes = (
            jnp.stack(x) for x in (list(map(mass, parts)), [x.changes for x in parts])
        )
        uneven = (masses > 0) * jnp.where(changes, 1, odds_unchanged)
        odds = jnp.where(changes[0] == changes[1], masses, uneven)
        chance = jnp.where(odds.sum(0) > 0, odds[0] / odds.sum(0), 1)
        is_first = _uniform(seeds, level + 1) < chance
        weight /= jnp.where(is_first, chance, 1 - chance)
        was_hidden |= ~jnp.where(is_first, changes[0], changes[1])
        return select(is_first, *parts)._replace(weight=weight, was_hidden=was_hidden), None

    levels = jnp.arange(depth, dtype=jnp.uint32)
    found = lax.scan(halve, whole, levels, unroll=depth <= _UNROLLED)[0] if depth else whole
    return found._replace(weight=found.weight * found.turned.any(0))


def _seeds(positions: Array) -> Array:
    """From [margins, n]. Their last bits are as good as random, and need no key.

    On a lattice they are not, so the index of the draw counts too.
    """
    bits = lax.bitcast_convert_type(positions.astype(jnp.float32), jnp.uint32)
    odd = 2 * jnp.arange(len(bits), dtype=jnp.uint32) + 1  # or x - a and b - x would cancel
    index = lax.iota(jnp.uint32, bits.shape[1]) * jnp.uint32(0x2545F491)
    return jnp.sum(bits * odd[:, None], 0, jnp.uint32) + index


def _uniform(seeds: Array, stream: Array | int) -> Array:
    """Numbers in [0, 1), by the finaliser of MurmurHash3."""
    x = seeds + jnp.uint32(stream) * jnp.uint32(0x9E3779B9)
    x = (x ^ x >> 16) * jnp.uint32(0x85EBCA6B)
    x = (x ^ x >> 13) * jnp.uint32(0xC2B2AE35)
    return (x >> 8).astype(jnp.int32).astype(float) * 2.0**-24
