"""The schedule of a warm-up. Everything is due at a multiple of `BLOCK` steps.

0         0.2     0.38    0.5     0.65    0.8       1      share of the warm-up
|-- each chain has its own step size --|-- one shared step size --|
|-- the metric is refitted, ever more seldom --------|
          |-- stranded chains are moved |
                  |-- a map may be learned --|
"""

import functools
from collections.abc import Callable, Iterable
from typing import TypeVar

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime import control
from jaxmc.mcmc._kernel import BLOCK, NUM_WARMUP, Clock

T = TypeVar("T")

SEARCH_END, SHAPE_END = 0.5, 0.8
# By then a chain has reached its mode, with a gradient and without one, and a scout its well.
_ARRIVED, _ARRIVED_BLIND, _SCOUTS_ARRIVED = 0.2, 0.38, 0.42
# Between these the chains have settled, and can still tune anew.
_MAP_START, _MAP_END = 0.38, 0.65

_REFITS_PER_DOUBLING = 3
_MIN_WARMUP_TO_RESCUE = 100
_HORIZON = 64  # blocks; no stretch of the warm-up is longer


def is_refit_due(clock: Clock) -> Array:
    """Refit before blocks that are spaced geometrically, and end at `SHAPE_END`."""

    def period(step: Array) -> Array:  # the offset keeps powers of two clear of rounding
        return xp.ceil(_REFITS_PER_DOUBLING * xp.log2(step / (SHAPE_END * clock.num_warmup)) - 1e-4)

    now, soon = period(clock.step), period(clock.step + BLOCK)
    return (clock.step % BLOCK == 0) & (clock.step > 0) & (now <= 0) & (soon > now)


def refit_if_due(clock: Clock, refit: Callable[[], T], current: T) -> T:
    return current if clock.is_frozen else control.cond(is_refit_due(clock), refit, lambda: current)


def may_learn_map(clock: Clock) -> Array:
    return (clock.fraction > _MAP_START) & (clock.fraction < _MAP_END)


def is_rescue_due(clock: Clock, has_gradient: bool) -> Array:
    """Look for stranded chains after each block, or in a long warm-up about as many times."""
    gap = BLOCK * xp.maximum(clock.num_warmup // NUM_WARMUP, 1)
    has_arrived = clock.fraction > (_ARRIVED if has_gradient else _ARRIVED_BLIND)
    is_timely = has_arrived & (clock.fraction < SEARCH_END)
    return (clock.step % gap == 0) & is_timely & (clock.num_warmup >= _MIN_WARMUP_TO_RESCUE)


def may_judge_scouts(clock: Clock) -> Array:
    """Leave them until the last looks for stranded chains, since they start so far out."""
    return clock.fraction > _SCOUTS_ARRIVED


def may_stop_early(clock: Clock) -> Array:
    return (clock.step % BLOCK == 0) & (clock.step < clock.num_warmup // 2)


def next_due(clock: Clock, rules: Iterable[Callable[[Clock], Array]]) -> Array:
    """Find the next step at which one of the `rules` holds."""
    steps = (clock.step // BLOCK + xp.arange(1, _HORIZON + 1, dtype="int32")) * BLOCK
    is_due = functools.reduce(xp.logical_or, (rule(clock._replace(step=steps)) for rule in rules))
    return xp.min(xp.where(is_due, steps, steps[-1]))
