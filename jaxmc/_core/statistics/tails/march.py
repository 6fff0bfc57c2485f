"""Nodes for a quadrature along a line, from a draw out to where the density is negligible."""

from collections.abc import Callable

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime import control
from jaxmc._core.trees import to_last_axis

NODES = 24  # on each side; under a normal density they reach some eight standard deviations

_FIRST_STEP, _GROWTH = 0.5, 1.6
# A step aims to lower the log density by 1, and by 1 more for each so much that it has fallen.
_COARSENING = 12
_STEEPEST = 3  # times that aim; a step that falls further is taken again, shorter


def march(
    log_density: Callable[[Array], Array], side: Array, depth: Array | float
) -> tuple[Array, Array]:
    """Step from 0 toward the sign of `side`. Return nodes and log densities, [..., NODES].

    The steps grow along a heavy tail and shrink before a wall. A step that is refused repeats its
    node, and so do those that would go more than `depth` below the highest density.
    """

    def advance(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        t, level, top, step = state
        is_first = level == -xp.inf
        fallen = xp.where(is_first, 0, top - level)
        aim = 1 + fallen / _COARSENING
        trial = xp.where(is_first | (fallen + aim > depth), t, t + step)
        new = log_density(trial).astype(t.dtype)
        fall = xp.where(xp.isfinite(new), level - new, xp.inf)
        is_taken = (fall < _STEEPEST * aim) & (fallen + fall < depth)
        ratio = aim / xp.maximum(fall, aim / _GROWTH)
        shrink = xp.where(fall < xp.inf, xp.clip(xp.sqrt(ratio), 1 / 16, 1 / 2), 1 / 4)
        step *= xp.where(is_first, 1, xp.where(is_taken, xp.maximum(ratio, 1 / 2), shrink))
        t, level = xp.where(is_taken, trial, t), xp.where(is_taken, new, level)
        return (t, level, xp.maximum(top, level), step), (t, level)

    zero = xp.zeros_like(side)
    start: tuple[Array, ...] = zero, zero - xp.inf, zero - xp.inf, _FIRST_STEP * side
    return to_last_axis(control.scan(advance, start, length=NODES)[1])
