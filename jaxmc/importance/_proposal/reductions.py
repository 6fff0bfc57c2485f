"""Reductions over a short axis, such as the components.

Written out term by term they fuse with their neighbours. On a CPU that runs several times faster
than a reduction, and compiles sooner.
"""

import functools
from collections.abc import Callable

from jax import Array, lax

from jaxmc._core.arrays import on_host, xp

_SHORT = 8


def _fold(pair: Callable[..., Array], whole: Callable[..., Array], x: Array, axis: int) -> Array:
    if on_host() or x.shape[axis] > _SHORT:
        return whole(x, axis=axis)
    return functools.reduce(pair, xp.unstack(x, axis=axis))


def total(x: Array, axis: int = 0) -> Array:
    return _fold(lax.add, xp.sum, x, axis)


def largest(x: Array, axis: int = 0) -> Array:
    return _fold(lax.max, xp.max, x, axis)


def log_total(logs: Array) -> Array:
    """Compute the log of the sum of `exp(logs)` over the first axis."""
    top = xp.maximum(largest(xp.stop_gradient(logs)), xp.finfo(logs.dtype).min)
    return top + xp.log(total(xp.exp(logs - top)))


def count_above(x: Array, thresholds: Array) -> Array:
    """Count how many of `thresholds` [m, ...] each element of `x` has reached."""
    if on_host():
        return total(x >= thresholds)
    return functools.reduce(lax.add, [(x >= t).astype(xp.int32) for t in thresholds])
