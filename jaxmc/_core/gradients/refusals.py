"""Derivatives that the jaxpr shows to miss a term. They are refused while they are traced."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from jaxmc._core.jaxpr.primitives import absorbing_product, elementwise


class RefusedDerivativeError(ValueError):
    """A derivative cannot be made right."""


def _pass_tangent(tangent: Any, *, reason: str) -> Any:
    if not isinstance(tangent, ad.Zero):
        raise RefusedDerivativeError(reason)
    return tangent


# A tangent that nothing uses is neither lowered nor transposed.
_used = elementwise("used", _pass_tangent)
ad.deflinear2(_used, lambda cotangent, _, *, reason: [_pass_tangent(cotangent, reason=reason)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refuse_if_used(reason: str, x: Array, parameter: Array) -> Array:
    """Return `x`, and refuse any use of its derivative in a scalar `parameter`, which is zero."""
    return x


@refuse_if_used.defjvp
def _(reason: str, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    x, zero = primals[0], absorbing_product(tangents[1], jnp.zeros_like(tangents[1]))
    return x, jnp.broadcast_to(_used.bind(zero, reason=reason).astype(x.dtype), x.shape)
