"""Central differences of a function on the host, which are NaN where it jumps or is noisy.

A jump adds a term to the derivative of a mean that no slope at a draw holds. So the first stencil
is wide, for some of the draws to meet it. Where a polynomial does not fit that stencil, a search
tells a jump from a kink or a short scale, and for those the stencil shrinks until one fits.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

# From the indices of points and new values of one of their inputs, to results [points, outputs]
Line = Callable[[np.ndarray, np.ndarray], np.ndarray]

_REACH = 1 / 16  # of the first stencil on each side, as a share of the input
_LEAST_REACH = 1e-10  # below which float64 rounds the stencil itself
_LEAST_CHANGE = 0.01  # of a result over the first stencil; else a small input is not its own scale
_NOISE = 1e-5  # of the change over a stencil
_ROUNDINGS = 16
_LEVELS = 24  # each a quarter as wide as the last

# Uneven nodes cannot fall in step with a wave or a staircase.
_NODES = legendre.leggauss(7)[0]
_COEFFICIENTS = np.linalg.inv(legendre.legvander(_NODES, 6))
_SLOPE = legendre.legval(0, legendre.legder(_COEFFICIENTS))
_GRID = np.linspace(0, 1, 17)


@np.errstate(all="ignore")
def slopes_along(line: Line, x: np.ndarray, centre: np.ndarray, dtype: Any) -> np.ndarray:
    """Differentiate in an input `x` [points], at which the results are `centre` [points, outputs].

    The results are going to be rounded to `dtype`, so less than that is no jump.
    """
    is_finite, floats = np.isfinite(centre), np.finfo(dtype)

    def change(rows: np.ndarray, moved: np.ndarray) -> np.ndarray:
        return np.where(is_finite[rows], line(rows, moved) - centre[rows], 0)

    def stencil(rows: np.ndarray) -> np.ndarray:
        sides = [change(rows, x[rows] + node * reach[rows]) for node in np.delete(_NODES, 3)]
        return np.insert(sides, 3, 0, axis=0)

    size = np.where(is_finite, abs(centre), 0) + floats.tiny
    rows, reach = np.arange(len(x)), _REACH * np.where(x == 0, 1, abs(x))
    changes = stencil(rows)
    has_jump = np.isinf(changes).any(0)  # a wall of a log density
    wider = np.minimum(_REACH, reach * _LEAST_CHANGE / (abs(changes).max(0) / size).min(1))
    if (small := np.flatnonzero(wider > 2 * reach)).size:
        reach[small] = wider[small]
        changes[:, small] = stencil(small)

    slopes = np.full_like(centre, np.nan)
    is_open, is_searched = ~has_jump, np.zeros(len(x), bool)
    for _ in range(_LEVELS):
        noise = _NOISE * abs(changes).max(0) + _ROUNDINGS * floats.eps * size[rows] + floats.tiny
        is_inside = np.isfinite(changes).all(0)  # the function's domain
        fits = is_inside & (abs(np.tensordot(_COEFFICIENTS[-2:], changes, 1)).sum(0) <= noise)
        found = np.tensordot(_SLOPE, changes, 1) / reach[rows, None]
        slopes[rows] = np.where(is_open[rows] & fits, found, slopes[rows])
        is_open[rows] &= ~fits

        is_due = ~is_searched[rows] & is_open[rows].any(1) & (is_inside | ~is_open[rows]).all(1)
        due, half = rows[is_due], _NODES[-1] * reach[rows[is_due]]
        allowed = np.where(is_open[due], noise[is_due], np.inf)
        is_open[due] &= ~_jumps(change, due, x[due] - half, 2 * half, allowed)[:, None]
        is_searched[due] = True

        reach /= 4
        if not (rows := np.flatnonzero(is_open.any(1) & (reach > _LEAST_REACH * abs(x)))).size:
            break
        changes = stencil(rows)
    return np.where(np.isnan(centre), np.nan, slopes)


def _jumps(
    line: Line, rows: np.ndarray, start: np.ndarray, width: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Narrow each interval to its roughest quarter, and tell which stay rougher than `noise`."""
    start, is_rough = start.copy(), np.ones(len(rows), bool)
    for _ in range(_LEVELS):
        if not (left := np.flatnonzero(is_rough)).size:
            break
        values = np.stack([line(rows[left], start[left] + t * width[left]) for t in _GRID])
        ratios = abs(np.diff(values, 4, axis=0)) / noise[left]
        roughness = np.where(np.isinf(noise[left]), 0, ratios).max(2)
        is_rough[left] = ~(roughness.max(0) <= 1)
        start[left] += _GRID[roughness.argmax(0)] * width[left]
        width = width / 4
    return is_rough
