"""Evaluations that only a derivative needs, and that are not made without one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad

from jaxmc._core.primitives import elementwise, score


def _probe_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jnp.ones_like(primals[0]), jnp.zeros_like(primals[0])


# Zeros, which turn to ones when their operand is differentiated.
_probe = elementwise("probe", lambda x: jnp.zeros(jnp.shape(x), jnp.result_type(x)))
ad.primitive_jvps[_probe] = _probe_jvp


def lazy_score(fn: Callable[..., Array], *fixed: Any) -> Array:
    """`score(fn(*fixed))`, for arguments with no derivatives.

    The compiler drops a plain score unless `fn` has side effects. This skips those too.
    """
    converted, parameters = jax.closure_convert(lambda *x: fn(*x), *fixed)
    traced = jax.make_jaxpr(converted)(*fixed, *parameters)
    if not traced.effects:
        return score(converted(*fixed, *parameters))
    zeros = jnp.zeros(traced.out_avals[0].shape, traced.out_avals[0].dtype)
    is_wanted = sum((_probe.bind(jnp.sum(x)) for x in parameters), 0.0) > 0
    return lax.cond(is_wanted, lambda: score(converted(*fixed, *parameters)), lambda: zeros)
