"""Climbs from many points at once, by BFGS with one evaluation a step."""

from typing import NamedTuple

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime import control
from jaxmc._core.trees import matmul
from jaxmc.importance._search.landscape import Landscape

_FIRST_STEP, _LONGEST_STEP = 0.03, 1.0  # in z
_GAIN = 1e-3  # in the log density; a climber whose next step promises less has arrived
_PATIENCE = 3  # such steps; in a bent valley the first may be merely short
_STRAGGLERS = 0.03  # the share of climbers that is not waited for


class Climbers(NamedTuple):
    z: Array  # [n, dimension]
    height: Array  # the log density of z
    slope: Array
    covariance: Array  # [n, dimension, dimension], the estimate of the inverse Hessian
    stride: Array  # the share of Newton's step to try next
    is_scaled: Array  # whether `covariance` has seen a curvature
    idle: Array  # the steps in a row that promised nothing

    @property
    def has_arrived(self) -> Array:
        return (self.idle >= _PATIENCE) | (self.height == -xp.inf)


def heights(land: Landscape, z: Array) -> tuple[Array, Array]:
    """Compute the log density of `z` [n, dimension], but for a constant, and its gradient."""
    ratios, slopes = land.slopes(z.T)
    return ratios - xp.sum(z**2, 1) / 2, slopes.T - z


def climb(land: Landscape, z: Array, budget: Array) -> tuple[Climbers, Array]:
    """Climb from `z` [n, dimension], within a `budget` of evaluations. Also count them."""
    (count, dimension), each = z.shape, land.cost_of_slopes(len(z))
    height, slope = heights(land, z)
    unit = _FIRST_STEP / xp.maximum(_length(slope), _FIRST_STEP)
    covariance = unit[:, None, None] * xp.eye(dimension, dtype=z.dtype)
    is_dead = height == -xp.inf
    start = Climbers(
        z, height, slope, covariance, xp.ones_like(height), is_dead, xp.zeros(count, xp.int32)
    )

    def goes_on(state: tuple[Array, Climbers]) -> Array:
        is_busy = xp.sum(~state[1].has_arrived) > _STRAGGLERS * xp.sum(~is_dead)
        return is_busy & (state[0] < xp.minimum(60 + 3 * dimension, budget // each))

    steps, end = control.while_loop(
        goes_on, lambda state: (state[0] + 1, _step(land, state[1])), (xp.int32(1), start)
    )
    return end, steps * each


def _length(x: Array) -> Array:
    top = xp.maximum(xp.max(xp.abs(x), 1), 1e-30)  # or the squares of a steep slope overflow
    return top * xp.sqrt(xp.sum((x / top[:, None]) ** 2, 1))


def _times(matrices: Array, vectors: Array) -> Array:
    return matmul(matrices, vectors[:, :, None])[:, :, 0]


def _step(land: Landscape, old: Climbers) -> Climbers:
    newton = _times(old.covariance, old.slope)
    step = newton * (old.stride * xp.minimum(1, _LONGEST_STEP / _length(newton)))[:, None]
    height, slope = heights(land, old.z + step)
    is_higher, change = height > old.height, old.slope - slope
    curvature, implied = xp.sum(step * change, 1), _times(old.covariance, change)
    ratio = curvature / xp.sum(change * implied, 1)
    learns = is_higher & (curvature > 0) & (ratio > 0) & (ratio < xp.inf)

    # BFGS is slow to enlarge a matrix that is too small, so scale it up first (Al-Baali 1998).
    growth = xp.where(old.is_scaled, xp.clip(ratio, 1, 10), ratio)
    growth = xp.where(learns, growth, xp.where(is_higher, 2, 1))
    left = xp.where(learns[:, None], step / curvature[:, None], 0)
    right = step * ((1 + growth / ratio) / 2)[:, None] - growth[:, None] * implied
    right = xp.where(learns[:, None], right, 0)
    update = matmul(xp.stack([left, right], 2), xp.stack([right, left], 1))

    rounding = 4 * xp.finfo(height.dtype).eps * xp.abs(old.height)
    is_flat = xp.sum(step * old.slope, 1) < _GAIN + rounding
    new = Climbers(
        xp.where(is_higher[:, None], old.z + step, old.z),
        xp.where(is_higher, height, old.height),
        xp.where(is_higher[:, None], slope, old.slope),
        growth[:, None, None] * old.covariance + update,
        xp.where(is_higher, xp.minimum(3 * old.stride, 1), old.stride / 4),
        old.is_scaled | learns,
        xp.where(is_flat & (growth < 1.5), old.idle + 1, 0),
    )
    # On a top, rounding would pass for slopes and blow up the covariance.
    return jax.tree.map(lambda x, y: xp.where(old.has_arrived, x.T, y.T).T, old, new)
