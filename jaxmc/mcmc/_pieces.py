"""Evaluates a heavy density for some of the chains at a time, so that its memory stays bounded."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.jaxpr.footprint import footprint, largest_array
from jaxmc._core.runtime.chunks import largest_piece
from jaxmc._core.trees import PyTree, shapes_of, take
from jaxmc.mcmc._kernel import count_chains, over_chains


def in_pieces(density: Callable[[PyTree], Array], position: PyTree) -> Array:
    """Compute the scalar `density` of each chain in `position`, whose leaves are [..., chains]."""
    at_once, chains = jax.jit(over_chains(density)), count_chains(position)
    # The states of all chains are held in any case.
    room = max(largest_piece(), 4 * sum(x.size for x in jax.tree.leaves(position)))
    if largest_array(at_once.trace(position).jaxpr) <= room:
        return at_once(position)
    most = max(room // footprint(density, shapes_of(take(position, (..., 0)))), 1)
    size = next(x for x in range(min(most, chains), 0, -1) if chains % x == 0)

    def split(x: Array) -> Array:  # each piece takes chains from every device
        return jnp.moveaxis(x.reshape(*x.shape[:-1], size, -1), -1, 0)

    # A gradient computes each piece again, or it would keep the arrays of all.
    return lax.map(jax.checkpoint(at_once), jax.tree.map(split, position)).T.reshape(chains)
