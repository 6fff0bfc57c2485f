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

from jaxmc._core.random.keys import hashed
from jaxmc._core.runtime.control import materialize
from jaxmc._core.trees import select, take

# The least odds of a part over which the function ends as it began. It may hide steps that cancel.
_LEAST_ODDS = 1 / 32
_PAST = 1e-4  # of a threshold, where a cut is safe from its rounding
_DEEPEST = 32  # cuts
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
    def ends(self) -> tuple[Array, Array]:
        """The first and the last position that turns."""
        x, turned = self.before.positions, self.turned
        return jnp.min(x, 0, where=turned, initial=1), jnp.max(x, 0, where=turned, initial=-1)

    def cut(self, first: Array, last: Array) -> Array:
        """A shift that halves those which turn. It is just past one, which may bring on another."""
        x, turned = self.before.positions, self.turned
        is_early = x <= jnp.where((first + last) / 2 < last, (first + last) / 2, first)
        early = jnp.max(x, 0, where=turned & is_early, initial=-1)
        late = jnp.min(x, 0, where=turned & ~is_early, initial=2)
        middle = jnp.minimum(early + _PAST, (early + late) / 2)
        return jnp.where(middle < late, middle, early)

    @property
    def changes(self) -> Array:
        return jnp.any(self.before.values != self.after.values, 0)


_Search = tuple[Crossing, tuple[Array, Array], Array]  # with its ends, and the cuts so far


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
    depth = math.ceil(math.log2(count)) + min(count - 1, 2)

    def mass(part: Crossing) -> Array:
        """Weigh the thresholds about as the kernel in use does."""
        each = _OUTSIDE + jnp.maximum(1 - 3 * (part.before.positions / core) ** 2, 0)
        return jnp.sum(each, 0, where=part.turned)

    def halve(carry: _Search) -> _Search:
        crossing, ends, level = carry
        before, after, weight, was_hidden = crossing
        middle = state_at(jnp.clip(crossing.cut(*ends), before.shift, after.shift))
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
        part = select(is_first, *parts)._replace(weight=weight, was_hidden=was_hidden)
        return part, part.ends, level + 1

    def goes_on(carry: _Search) -> Array:
        crossing, (first, last), level = carry
        is_loose = (first == last) & (crossing.after.shift > last + 2 * _PAST)
        return jnp.any((first < last) | is_loose) & (level < _DEEPEST)

    search = whole, whole.ends, jnp.uint32(0)
    if depth <= _UNROLLED:
        found = lax.fori_loop(0, depth, lambda _, x: halve(x), search, unroll=True)[0]
    else:
        found = lax.while_loop(goes_on, halve, search)[0]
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
    x = hashed(seeds + jnp.uint32(stream) * jnp.uint32(0x9E3779B9))
    return (x >> 8).astype(jnp.int32).astype(float) * 2.0**-24
