"""Finds design points, the likeliest points of an event's regions, from several starts.

Each step goes to the point of the tangent plane that is nearest to the origin (Hasofer and Lind
1974; Rackwitz and Fiessler 1978).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.staging import has_derivative
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import analysis, at_points, phase
from jaxmc._core.trees import matmul

Margin = Callable[[Array], Array]

_MOST_STARTS, _STEPS = 8, 4
_DIFFERENCE = 0.05  # in z; wide, since a solver's result is noisy
_FARTHEST = 40.0
_BEYOND = 0.3, 1.5  # a plane, where g is tried. It has to be negative at one of them.
_NEAR = 0.6  # of the way to a plane; a start from there would find it again


class Planes(NamedTuple):
    """Tangents to g = 0, with the event behind them. An empty place is infinitely far."""

    normals: Array  # [planes, dimension], of length 1
    distances: Array  # from the origin

    def depths(self, z: Array) -> Array:
        """Tell how far `z` [dimension, n] has come toward a plane, as a share of the way."""
        return xp.max(matmul(self.normals, z) / self.distances[:, None], 0, initial=0)

    def margins(self, z: Array) -> Array:
        return xp.min(self.distances[:, None] - matmul(self.normals, z), 0, initial=xp.inf)

    @property
    def centres(self) -> Array:
        return self.normals * xp.nan_to_num(self.distances + _BEYOND[0] / 2, posinf=0)[:, None]


class Search(NamedTuple):
    has_gradient: bool
    starts: int
    cost: int  # evaluations in all; one with its gradient counts once

    @staticmethod
    def within(budget: int, g: Margin, dimension: int) -> "Search":
        has_gradient = _has_gradient(g, dimension)
        each = (_STEPS if has_gradient else dimension) + len(_BEYOND)
        starts = min(budget // each, _MOST_STARTS)
        return Search(has_gradient, starts, starts * each)


def find_planes(search: Search, g: Margin, z: Array, values: Array) -> Planes:
    """Start in turn from the point of `z` with the lowest value that no plane accounts for."""
    dimension, dtype = len(z), z.dtype

    def slope(x: Array, value: Array) -> tuple[Array, Array]:
        if search.has_gradient:
            return _value_and_slope(g, x)
        moved = x[:, None] + _DIFFERENCE * np.eye(dimension, dtype=dtype)
        return value, (at_points(g, moved) - value) / _DIFFERENCE

    def step(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, value = state
        value, gradient = slope(x, value)
        gradient /= (unit := xp.abs(gradient).max())
        nearest = gradient * (xp.sum(gradient * x) - value / unit) / xp.sum(gradient**2)
        # Whole steps swing to and fro along a surface that bends away.
        moved = xp.where(index > 0, (x + nearest) / 2, nearest).astype(dtype)
        return xp.where(xp.norm(moved) < _FARTHEST, moved, x), state[1]

    def start(state: tuple[Planes, Array], index: Array) -> tuple[tuple[Planes, Array], None]:
        planes, is_tried = state
        ranks = xp.argsort(xp.argsort(xp.where(xp.isfinite(values), values, xp.inf)))
        chosen = xp.argmin(ranks + len(ranks) * (2 * is_tried + (planes.depths(z) > _NEAR)))
        first: tuple[Array, ...] = z[:, chosen], values[chosen]
        x = control.fori_loop(0, _STEPS if search.has_gradient else 1, step, first)[0]
        normal, tried = x / xp.norm(x), xp.norm(x) + xp.asarray(_BEYOND, dtype)
        near, far = at_points(g, normal[:, None] * tried).astype(dtype)
        distance = tried[0] + xp.where(
            near < 0, -_BEYOND[0], (tried[1] - tried[0]) * near / (near - far)
        )
        is_new = planes.depths(normal[:, None] * distance)[0] < 0.95
        distance = xp.where(((near < 0) | (far < 0)) & is_new, distance, xp.inf)
        planes = Planes(
            planes.normals.at[index].set(xp.nan_to_num(normal)),
            planes.distances.at[index].set(distance),
        )
        return (planes, is_tried.at[chosen].set(True)), None

    none = Planes(
        xp.zeros((search.starts, dimension), dtype), xp.full(search.starts, xp.inf, dtype)
    )
    if not search.starts:
        return none
    return control.scan(start, (none, xp.zeros(len(values), bool)), xp.arange(search.starts))[0][0]


@analysis
def _has_gradient(g: Margin, dimension: int) -> bool:
    return has_derivative(jax.grad(g), xp.zeros(dimension))


@phase
def _value_and_slope(g: Margin, z: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(g)(z)
