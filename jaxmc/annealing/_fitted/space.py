"""The map to the target's points from z, where the reference is a unit normal."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.trees import PyTree, ravel, unravel
from jaxmc.annealing._path import Path
from jaxmc.distributions._interop.protocol import example_draw, from_standard, log_prob


class Space(NamedTuple):
    """A reference that is no known map of normals gives way to normals that match its draws."""

    path: Path
    matched: tuple[PyTree, Array] | None  # the centre and the scales, in the kernels' space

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
