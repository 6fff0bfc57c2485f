"""Standard spaces: how unit normals z become points.

Each is a pytree, whose maps take one point. `place` gives the draw that an estimate keeps, the log
of the target over the unit normal, and whether floats cannot resolve the point. The draw is z
itself where derivatives may move the point. `gap` is the least change in z that the points resolve.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.statistics.precision import spacing
from jaxmc._core.trees import PyTree, ravel
from jaxmc.distributions import Uniform
from jaxmc.distributions._interop import protocol
from jaxmc.importance._box import Box
from jaxmc.importance._targets import Function, log_density, reference_for


class TargetSpace(NamedTuple):
    """The space of a target that is a known map of normals."""

    target: Any

    @property
    def dimension(self) -> int:
        return protocol.standard_size(self.target) or 0

    def place(self, z: Array) -> tuple[Array, Array, Array]:
        return z, 0 * z[0], jnp.bool(False)  # under vmap, JAX leaves a plain 0 off the user's mesh

    def point_at(self, z: Array) -> PyTree:
        return protocol.from_standard(self.target, z)

    def point_of(self, draw: Array) -> PyTree:
        return self.point_at(draw)

    def gap(self, z: Array) -> Array:
        """Most maps go through the normal cdf, which is coarse about 1/2, and some near 1 too."""
        if protocol.is_gaussian(self.target) or isinstance(self.target, Uniform):
            return spacing(z)
        if not protocol.has_users_inverse(self.target):
            return spacing(xp.maximum(abs(z), 1))
        # Take one float of the cdf at the median of z, not out in its far tail.
        return spacing(xp.maximum(abs(z), 2 * xp.exp(xp.clip(xp.median(z, 0), 0, 6) ** 2 / 2)))


class ReferenceSpace(NamedTuple):
    """The space of `reference`, for a target that is something else."""

    reference: Any
    target: Any

    @property
    def dimension(self) -> int:
        return protocol.standard_size(self.reference) or 0

    def place(self, z: Array) -> tuple[PyTree, Array, Array]:
        x = self.point_at(z)
        log_ratio = log_density(self.target)(x) - protocol.log_prob(self.reference, x)
        return x, log_ratio, jnp.bool(False)

    def point_of(self, draw: PyTree) -> PyTree:
        return draw

    def point_at(self, z: Array) -> PyTree:
        return protocol.from_standard(self.reference, z)

    def gap(self, z: Array) -> Array:
        return TargetSpace(self.reference).gap(z)


Space = TargetSpace | ReferenceSpace | Box


def space_of(key: Array, p: Any) -> tuple[Space, Any]:
    """Choose a space for the distribution `p`. Also return what is a unit normal there."""
    reference = reference_for(key, p)
    return TargetSpace(p) if reference is p else ReferenceSpace(reference, p), reference


def evaluate(space: Space, f: Function, z: Array) -> tuple[Array, Array]:
    """Compute the values of `f` [outputs], and the log of the target over the unit normal."""
    draw, log_target, _ = space.place(z)
    return ravel(f(space.point_of(draw))), log_target


def log_target_at(space: Space, z: Array) -> Array:
    return space.place(z)[1]


def margin_at(space: Space, g: Function, z: Array) -> Array:
    return evaluate(space, g, z)[0][0]
