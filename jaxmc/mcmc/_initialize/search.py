"""The loop that finds each chain a valid start, and then takes it down any cliff.

One loop serves both ends, so that the model is compiled once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.trees import (
    PyTree,
    select,
)
from jaxmc.mcmc._initialize.climb import FIRST_LENGTH, is_steep, next_lengths, uphill
from jaxmc.mcmc._initialize.units import rounded_units
from jaxmc.mcmc._kernel import Kernel, State, Target, all_finite

MAX_ATTEMPTS = 32  # a dispersal that is halved each time has then shrunk to rounding
_MAX_STEPS = 200  # with the climb, whose steps then have had the time to grow or shrink by 1e30


class Candidates(NamedTuple):
    """The positions to try in turn."""

    at: Callable[[Array], PyTree]  # of the attempt's number
    surround_first: bool  # whether the first is the user's point, and only sets the level
    floor: Array  # the log density that a start has to exceed


def examine(kernel: Kernel, target: Target, position: PyTree, floor: Array) -> tuple[State, Array]:
    """The state at `position`, and its log density [chains], or NaN where that rules it out."""
    state = kernel.evaluate(target, position)
    level = target(position) if state.log_density is None else state.log_density
    is_valid = all_finite((position, level)) & (level > floor)
    return state, jnp.where(is_valid, level, jnp.nan)


class _Search(NamedTuple):
    step: Array
    state: State
    home: Array  # [chains], the log density at the user's point
    found: Array
    lengths: Array | None  # [dim, chains], of the steps that climb


def search(
    kernel: Kernel, target: Target, candidates: Candidates, units: Array | None, climbs: bool
) -> tuple[State, Array, Array | None]:
    """The starts, which of them are valid, and the `units` as they are at the foot of a climb."""

    def examined(position: PyTree) -> tuple[State, Array]:
        return examine(kernel, target, position, candidates.floor)

    shapes = jax.eval_shape(lambda: examined(candidates.at(jnp.int32(0))))
    state, home = jax.tree.map(jnp.zeros_like, shapes)
    # A typical draw lies dim / 2 below the mode. Going far beyond that only wastes warm-up.
    allowed_drop = 10 + 4 * sum(leaf[..., 0].size for leaf in jax.tree.leaves(state.position))

    def attempt(old: _Search) -> _Search:
        index, state, home, found, lengths = old
        trial = candidates.at(index)
        if lengths is not None:
            trial = select(found, uphill(state, lengths), trial)
        new, level = examined(trial)
        replaces, valid = ~found & (index < MAX_ATTEMPTS), all_finite((new, level))
        if lengths is not None:
            improved = found & valid & (level > state.log_density)
            lengths = jnp.where(found, next_lengths(state, new, lengths, improved), lengths)
            replaces |= improved
        if candidates.surround_first:
            home = jnp.where(index == 0, level, home)
            valid &= (index > 0) & (level > home - allowed_drop)
        return _Search(
            index + 1, select(replaces, new, state), home, found | valid & replaces, lengths
        )

    def goes_on(now: _Search) -> Array:
        busy = ~now.found & (now.step < MAX_ATTEMPTS)
        if now.lengths is not None:
            busy |= now.found & is_steep(now.state, now.lengths).any(0) & (now.step < _MAX_STEPS)
        return busy.any()

    lengths = None
    if climbs and state.gradient is not None:
        lengths = jnp.full_like(state.gradient, FIRST_LENGTH) * (1 if units is None else units)
    first = _Search(jnp.int32(0), state, home, jnp.zeros(home.shape, bool), lengths)
    end = lax.while_loop(goes_on, attempt, first)
    if end.lengths is not None:
        units = rounded_units(jnp.exp(jnp.log(end.lengths).mean(1, keepdims=True)) / FIRST_LENGTH)
    return end.state, end.found, units
