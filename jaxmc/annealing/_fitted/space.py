"""The density as a function of z, where the reference is a unit normal. Points are columns."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import at_points, phase
from jaxmc._core.trees import PyTree, ravel, unravel
from jaxmc.annealing._path import Path
from jaxmc.distributions._interop.protocol import example_draw, from_standard, log_prob

_DIFFERENCE = 2e-3  # in z: above the rounding of float32, and below the width of most peaks


class Space(NamedTuple):
    """A reference that is no known map of normals gives way to normals that match its draws."""

    path: Path
    matched: tuple[PyTree, Array] | None  # the centre and the scales, in the kernels' space
    dimension: int
    has_gradient: bool
    block: int  # points in one call of a bare driver's programs

    def position(self, z: Array) -> PyTree:
        """Map one z to the space where kernels move."""
        if self.matched is None:
            x = from_standard(self.path.reference, z)
            return self.path.transform.unconstrain(x, wraps=False)
        centre, scales = self.matched
        return unravel(ravel(centre) + scales * z, centre)

    def log_ratio(self, z: Array) -> Array:
        """Compute the log of the density over the unit normal, at one z."""
        path, position = self.path, self.position(z)
        x, log_jacobian = path.transform.constrain(position)
        is_inside = jnp.isfinite(log_jacobian) & jnp.isfinite(ravel(position)).all()
        if self.matched is None:
            x = from_standard(path.reference, z)
        base = log_prob(path.reference, x)
        if self.matched is None:
            log_volume = -base
        else:
            log_normal = -jnp.sum(z**2 + math.log(2 * math.pi)) / 2
            log_volume = log_jacobian + jnp.log(self.matched[1]).sum() - log_normal
        ratio = jnp.where(is_inside & jnp.isfinite(base), path.top(x) + log_volume, -jnp.inf)
        return ratio.astype(z.dtype)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [x.shape for x in jax.tree.leaves(example_draw(self.path.reference))]

    @property
    def slope_cost(self) -> int:
        """Count the evaluations that `slopes` takes for one point."""
        return 1 if self.has_gradient else 2 * self.dimension + 1

    def raw_ratios(self, z: Array) -> Array:
        """Compute `log_ratio` [n] at `z` [dimension, n]."""
        return self._in_blocks(_ratios, z)

    def ratios(self, z: Array) -> Array:
        """As `raw_ratios`, with -inf in place of NaN and +inf."""
        return cleaned(self.raw_ratios(z))

    def slopes(self, z: Array) -> tuple[Array, Array]:
        """Compute `ratios` and their gradients [dimension, n], by differences if need be."""
        if self.has_gradient:
            ratios, slopes = self._in_blocks(_slopes, z)
        else:
            axes = np.eye(len(z), dtype=z.dtype)
            steps = _DIFFERENCE * np.hstack([0 * axes[:, :1], axes, -axes])
            around = (z[:, None] + steps[:, :, None]).reshape(len(z), -1)
            values = self.raw_ratios(around).reshape(-1, z.shape[1])
            above, below = xp.split(values[1:], 2)
            ratios, slopes = values[0], (above - below) / (2 * _DIFFERENCE)
        return cleaned(ratios), xp.where(xp.isfinite(slopes), slopes, 0)

    def _in_blocks(self, program: Callable[["Space", Array], PyTree], z: Array) -> PyTree:
        """Give the host's calls one shape, so that one program serves them all."""
        if not on_host():
            return program(self, z)
        count = z.shape[1]
        padded = z[:, np.arange(-(-count // self.block) * self.block) % count]
        blocks = xp.moveaxis(padded.reshape(len(z), -1, self.block), 1, 0)
        results = control.map_rows(lambda z: program(self, z), blocks)
        return jax.tree.map(
            lambda x: xp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :count], results
        )

    def cost(self, count: int) -> int:
        """Count the evaluations that go into `count` points, with the padding of the blocks."""
        return -(-count // self.block) * self.block if on_host() else count

    def cost_of_slopes(self, count: int) -> int:
        return self.cost(count * self.slope_cost)


def cleaned(ratios: Array) -> Array:
    return xp.where(ratios < xp.inf, ratios, -xp.inf)


@phase
def _ratios(space: Space, z: Array) -> Array:
    return at_points(space.log_ratio, z)


@phase
def _slopes(space: Space, z: Array) -> tuple[Array, Array]:
    return at_points(jax.value_and_grad(space.log_ratio), z)
