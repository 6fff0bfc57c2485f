"""Reductions over a short axis, such as the components.

Written out term by term they fuse with their neighbours. On a CPU that runs several times faster
than a reduction, and compiles sooner.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

_SHORT = 8


def _fold(pair: Callable[..., Array], whole: Callable[..., Array], x: Array, axis: int) -> Array:
    if x.shape[axis] > _SHORT:
        return whole(x, axis=axis)
    return functools.reduce(pair, jnp.unstack(x, axis=axis))


def total(x: Array, axis: int = 0) -> Array:
    return _fold(lax.add, jnp.sum, x, axis)


def largest(x: Array, axis: int = 0) -> Array:
    return _fold(lax.max, jnp.max, x, axis)


def log_total(logs: Array) -> Array:
    """The log of the sum of `exp(logs)` over the first axis."""
    top = jnp.maximum(largest(lax.stop_gradient(logs)), jnp.finfo(logs.dtype).min)
    return top + jnp.log(total(jnp.exp(logs - top)))


def count_above(x: Array, thresholds: Array) -> Array:
    """How many of `thresholds` [m, ...] each element of `x` has reached."""
    return functools.reduce(lax.add, [(x >= t).astype(jnp.int32) for t in thresholds])
