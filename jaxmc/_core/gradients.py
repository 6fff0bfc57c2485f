"""The gradient rules.

A sampler runs `detached`. Its draws are then weighted by `exp(score(log p))`, which is 1 in value
and has the derivatives of p (Foerster et al. 2018, DiCE). Self-normalised, that gives
E[df] + Cov(f, d log p), with no need for the normalising constant.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxmc._core.jumps import find_jumps
from jaxmc._core.status import warn
from jaxmc._core.trees import PyTree

T = TypeVar("T")


def detached(fn: Callable[[], T]) -> T:
    """`fn()` with all that it closes over held constant, so nothing of it reaches the tape."""
    converted, parameters = jax.closure_convert(lambda: fn())
    return converted(*lax.stop_gradient(parameters))


@jax.custom_jvp
def score(log_density: Array) -> Array:
    """Zeros with the derivatives of `log_density`, which is not computed unless they are needed."""
    return jnp.zeros_like(log_density)


@score.defjvp
def _score_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return score(*primals), tangents[0]


def replace_uncounted(draws: PyTree, counted: Array) -> PyTree:
    """Replace the draws [n, ...] that are not `counted` [n] by one that is.

    A function may be NaN at a draw of weight zero, and masking its output would still leave a NaN
    in the backward pass.
    """
    safe = jnp.argmax(counted)

    def replace(leaf: Array) -> Array:
        return jnp.where(jnp.expand_dims(counted, range(1, leaf.ndim)), leaf, leaf[safe])

    return jax.tree.map(replace, draws)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _warn_if_differentiated(message: str, parameter: Array) -> Array:
    return parameter


def _warn_jvp(message: str, primals: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
    if not isinstance(tangents[0], SymbolicZero):
        warn(message)
    return primals[0], tangents[0]


_warn_if_differentiated.defjvp(_warn_jvp, symbolic_zeros=True)

_MOVING_JUMP = {
    "function": "the gradient may miss a boundary term: a parameter moves a threshold (a "
    "comparison, floor or argmax) in {name}. Move the parameter into the distribution, use "
    "importance.probability, or write a continuous function with maximum or abs",
    "density": "the gradient may miss a boundary term: a parameter moves the support of {name}, or "
    "a step in it. Use the pathwise estimator with a continuous f, or declare the bound as a "
    "constraint",
}


def guard_jumps(
    name: str, fn: Callable[[PyTree], T], point: PyTree, *, is_density: bool = False
) -> Callable[[PyTree], T]:
    """`fn`, made to warn when it is differentiated in a parameter that moves one of its jumps.

    Neither the pathwise nor the score estimator sees the mass that such a jump sweeps over.
    `point` gives the shapes of the argument.
    """
    converted, parameters = jax.closure_convert(lambda x: fn(x), point)
    moving = find_jumps(converted, point, *parameters).parameters if parameters else []
    if not any(moving):
        return fn
    message = _MOVING_JUMP["density" if is_density else "function"].format(name=name)
    guarded = [
        _warn_if_differentiated(message, parameter) if moves else parameter
        for parameter, moves in zip(parameters, moving, strict=True)
    ]
    return lambda x: converted(x, *guarded)
