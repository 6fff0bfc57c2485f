"""The user's `f` and density, as functions of the position that a kernel moves."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.compile import phase
from jaxmc._core.trees import PyTree, is_float, partition, ravel, shapes_of, take
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._continuous import gradient_of
from jaxmc.mcmc._kernel import count_chains, over_chains
from jaxmc.mcmc._target import density_at

_HALF_TURN = 3.1416  # past π, in any precision


class Observable(NamedTuple):
    """Its methods take the position of one chain."""

    f: Callable[[PyTree], PyTree]
    log_density: Callable[[PyTree], Array]
    transform: Transform

    def point(self, z: PyTree) -> PyTree:
        return self.transform.point(z)

    def values(self, z: PyTree) -> Array:
        return ravel(self.f(self.point(z)))

    def own_density(self, z: PyTree) -> Array:
        """Compute the user's log density, without the Jacobian."""
        return self.log_density(self.point(z))

    def density(self, z: PyTree) -> Array:
        return density_at(self.log_density, self.transform, z)

    def proper_density(self, z: PyTree) -> Array:
        """As `density`, but with wrapped angles on one turn, so that its integral is finite."""
        if (is_angle := self.transform.mark_wrapped(take(z, (..., None)))) is None:
            return self.density(z)
        is_beyond = is_angle[:, 0] & (jnp.abs(ravel(partition(z, is_float)[0])) > _HALF_TURN)
        return jnp.where(is_beyond.any(), -jnp.inf, self.density(z))

    def gradients(self, position: PyTree) -> Array:
        """Compute the density's gradient [dim, chains], for all chains at once."""
        return gradient_of(over_chains(self.density), position)

    def values_and_gradient(self, z: PyTree) -> tuple[Array, Array]:
        return self.values(z), self.gradients(take(z, (..., None)))[:, 0]


@phase
def values_at(observable: Observable, positions: PyTree) -> Array:
    """Evaluate f at `positions` [rows, ..., chains], row by row if they would take much memory."""
    rows, one = len(jax.tree.leaves(positions)[0]), shapes_of(take(positions, (0, ..., 0)))
    each = over_chains(observable.values)
    if rows * count_chains(positions) <= chunk_size(footprint(observable.values, one)):
        return jax.vmap(each)(positions)
    return lax.map(each, positions)


@phase
def gradients_at(observable: Observable, positions: PyTree) -> Array:
    """Compute the density's gradients [rows, dim, chains] at `positions` [rows, ..., chains]."""
    return jax.vmap(observable.gradients)(positions)
