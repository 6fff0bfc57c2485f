"""A density as a function of z, where the reference is a unit normal. Points are columns."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.jaxpr.staging import has_derivative
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import analysis, at_points, phase

_DIFFERENCE = 2e-3  # in z: above the rounding of float32, and below the width of most peaks


class Landscape(NamedTuple):
    log_ratio: Callable[[Array], Array]  # of the density over the unit normal, at one z
    dimension: int
    has_gradient: bool
    block: int  # points in one call of a bare driver's programs

    @property
    def slope_cost(self) -> int:
        """Count the evaluations that `slopes` takes for one point."""
        return 1 if self.has_gradient else 2 * self.dimension + 1

    def raw_ratios(self, z: Array) -> Array:
        """Compute `log_ratio` [n] at `z` [dimension, n]."""
        return control.in_blocks(partial(_ratios, self), z, self.block)

    def ratios(self, z: Array) -> Array:
        """As `raw_ratios`, with -inf in place of NaN and +inf."""
        return cleaned(self.raw_ratios(z))

    def slopes(self, z: Array) -> tuple[Array, Array]:
        """Compute `ratios` and their gradients [dimension, n], by differences if need be."""
        if self.has_gradient:
            ratios, slopes = control.in_blocks(partial(_slopes, self), z, self.block)
        else:
            axes = np.eye(len(z), dtype=z.dtype)
            steps = _DIFFERENCE * np.hstack([0 * axes[:, :1], axes, -axes])
            around = (z[:, None] + steps[:, :, None]).reshape(len(z), -1)
            values = self.raw_ratios(around).reshape(-1, z.shape[1])
            above, below = xp.split(values[1:], 2)
            ratios, slopes = values[0], (above - below) / (2 * _DIFFERENCE)
        return cleaned(ratios), xp.where(xp.isfinite(slopes), slopes, 0)

    def cost(self, count: int) -> int:
        """Count the evaluations that go into `count` points, with the padding of the blocks."""
        return -(-count // self.block) * self.block if on_host() else count

    def cost_of_slopes(self, count: int) -> int:
        return self.cost(count * self.slope_cost)


def cleaned(ratios: Array) -> Array:
    return xp.where(ratios < xp.inf, ratios, -xp.inf)


@phase
def _ratios(land: Landscape, z: Array) -> Array:
    return at_points(land.log_ratio, z)


@phase
def _slopes(land: Landscape, z: Array) -> tuple[Array, Array]:
    return at_points(jax.value_and_grad(land.log_ratio), z)


@analysis
def is_differentiable(log_ratio: Callable[[Array], Array], dimension: int) -> bool:
    return has_derivative(jax.grad(log_ratio), jnp.zeros(dimension))
