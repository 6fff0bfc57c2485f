"""Rejection sampling of whole arrays, in which each entry may have its own parameters."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.trees import PyTree
from jaxmc.distributions._math.noise import Shape
from jaxmc.distributions._math.search import lookup

# From a key, the parameters and a shape to one proposal for each draw, +inf where it is rejected
Trial = Callable[[Array, PyTree, Shape], Array]

# Over 65% of trials are accepted, so no group ever needs this many rounds.
_MAX_ROUNDS = 100
# Draws that share a word of flags, and the least number of draws for which that pays.
_GROUP = 32
_MANY = 2048


def accepted_draws(trial: Trial, key: Array, parameters: PyTree, shape: Shape) -> Array:
    """Repeat `trial` until each entry is accepted. The `parameters` broadcast to `shape`."""
    return (_retry_all if math.prod(shape) < _MANY else _retry_by_group)(
        trial, key, parameters, shape
    )


def _repeat(
    pending: Callable[[Any], Array], step: Callable[..., Any], key: Array, state: Any
) -> Any:
    def unfinished(carry: tuple[Any, int]) -> Array:
        return pending(carry[0]).any() & (carry[1] < _MAX_ROUNDS)

    def advance(carry: tuple[Any, int]) -> tuple[Any, int]:
        return step(jax.random.fold_in(key, carry[1]), carry[0]), carry[1] + 1

    return lax.while_loop(unfinished, advance, (state, 0))[0]


def _retry_all(trial: Trial, key: Array, parameters: PyTree, shape: Shape) -> Array:
    def retry(key: Array, y: Array) -> Array:
        return jnp.where(y == jnp.inf, trial(key, parameters, shape), y)

    dtype = jnp.result_type(*jax.tree.leaves(parameters))
    return _repeat(lambda y: y == jnp.inf, retry, key, jnp.full(shape, jnp.inf, dtype))


def _retry_by_group(trial: Trial, key: Array, parameters: PyTree, shape: Shape) -> Array:
    """Try all entries once, and then in each round one rejected entry of each group."""
    first_key, retry_key = jax.random.split(key)
    size = math.prod(shape)
    groups = -(-size // _GROUP)

    def each(fn: Callable[[Array], Array], tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: fn(x) if x.ndim else x, tree)

    padding = 0, _GROUP * groups - size
    flat = each(lambda x: jnp.pad(jnp.broadcast_to(x, shape).ravel(), padding, "edge"), parameters)
    y = trial(first_key, flat, (_GROUP * groups,))
    rejected = (y == jnp.inf).reshape(_GROUP, groups).astype(jnp.uint32)
    flags = jnp.sum(rejected << jnp.arange(_GROUP, dtype=jnp.uint32)[:, None], 0, dtype=jnp.uint32)

    def retry(key: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        y, flags = state
        lowest = flags & -flags
        row = lax.population_count(lowest - 1).astype(int)  # past the end if no flag is set
        index = row * groups + jnp.arange(groups)
        new = trial(key, each(lambda x: lookup(x, jnp.minimum(index, size - 1)), flat), (groups,))
        y = y.at[index].set(new, mode="drop", unique_indices=True)
        return y, jnp.where(new == jnp.inf, flags, flags ^ lowest)

    y, _ = _repeat(lambda state: state[1] != 0, retry, retry_key, (y, flags))
    return y[:size].reshape(shape)
