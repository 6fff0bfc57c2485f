"""The loop that finds each chain a valid start, and then takes it down any cliff.

One loop serves both ends, so that the model is compiled once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.runtime import control
from jaxmc._core.trees import PyTree, select
from jaxmc.mcmc._initialize.climb import FIRST_LENGTH, is_steep, next_lengths, uphill
from jaxmc.mcmc._initialize.units import rounded_units
from jaxmc.mcmc._kernel import State, all_finite
from jaxmc.mcmc._target import Evaluation, Model, blank_evaluation, evaluate

MAX_ATTEMPTS = 32  # a dispersal that is halved each time has then shrunk to rounding
_MAX_STEPS = 200  # with the climb, whose steps then have had the time to grow or shrink by 1e30


class Candidates(NamedTuple):
    """The positions to try in turn."""

    at: Callable[[Array], PyTree]  # of the attempt's number
    origin: PyTree
    surround_first: bool  # whether the first is the user's point, and only sets the level
    floor: Array  # the log density that a start has to exceed
    scouts: np.ndarray  # [chains], whose first try may lie any way below that level


def examine(model: Model, position: PyTree, floor: Array) -> Evaluation:
    """Evaluate `position`, with a level of NaN for each chain that its density rules out."""
    found = evaluate(model, position)
    is_valid = all_finite((position, found.level)) & (found.level > floor)
    return found._replace(level=xp.where(is_valid, found.level, xp.nan))


class Found(NamedTuple):
    state: State
    is_valid: Array  # [chains]
    units: Array | None  # as they are at the foot of a climb
    cost: Array


class _Search(NamedTuple):
    step: Array
    state: State
    home: Array  # [chains], the log density at the user's point
    found: Array
    lengths: Array | None  # [dim, chains], of the steps that climb
    cost: Array


def search(model: Model, candidates: Candidates, units: Array | None, climbs: bool) -> Found:
    state, home, _ = blank_evaluation(model, candidates.origin)
    # A typical draw lies dim / 2 below the mode. Going far beyond that only wastes warm-up.
    allowed_drop = 10 + 4 * sum(leaf[..., 0].size for leaf in jax.tree.leaves(state.position))

    def attempt(old: _Search) -> _Search:
        index, state, home, found, lengths, spent = old
        trial = candidates.at(index)
        if lengths is not None:
            trial = select(found, uphill(state, lengths), trial)
        new, level, cost = examine(model, trial, candidates.floor)
        replaces, valid = ~found & (index < MAX_ATTEMPTS), all_finite((new, level))
        if lengths is not None:
            improved = found & valid & (level > state.log_density)
            lengths = xp.where(found, next_lengths(state, new, lengths, improved), lengths)
            replaces |= improved
        if candidates.surround_first:
            home = xp.where(index == 0, level, home)
            valid &= (index > 0) & (
                (level > home - allowed_drop) | (index == 1) & candidates.scouts
            )
        state, found = select(replaces, new, state), found | valid & replaces
        return _Search(index + 1, state, home, found, lengths, add_counts(spent, cost))

    def goes_on(now: _Search) -> Array:
        busy = ~now.found & (now.step < MAX_ATTEMPTS)
        if now.lengths is not None:
            busy |= now.found & is_steep(now.state, now.lengths).any(0) & (now.step < _MAX_STEPS)
        return busy.any()

    lengths = None
    if climbs and state.gradient is not None:
        lengths = xp.full_like(state.gradient, FIRST_LENGTH) * (1 if units is None else units)
    zero, nowhere = xp.int32(0), xp.zeros(home.shape, bool)
    end = control.while_loop(goes_on, attempt, _Search(zero, state, home, nowhere, lengths, zero))
    if end.lengths is not None:
        units = rounded_units(xp.exp(xp.log(end.lengths).mean(1, keepdims=True)) / FIRST_LENGTH)
    return Found(end.state, end.found, units, end.cost)
