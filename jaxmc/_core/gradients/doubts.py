"""Terms that a derivative may miss: a warning while it is traced, and a status in `gradient`."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from jaxmc._core.errors import count_gradient_warnings, warn
from jaxmc._core.jaxpr.primitives import absorbing_product, elementwise
from jaxmc._core.results.status import Check, Status

_collected: contextvars.ContextVar[tuple[list[Check], ...]] = contextvars.ContextVar(
    "doubts", default=()
)
_warning_epoch = jax.make_user_context(0)


def doubt(name: str, advice: str) -> Check:
    """Define a reason why a derivative may miss a term."""
    return Check(name, Status.UNRESOLVED_INTEGRAL, advice, may_be_rounding=False)


def raise_doubt(check: Check) -> None:
    """Warn of a doubt, and tell every `collect_doubts` that is open."""
    for found in _collected.get():
        if check not in found:
            found.append(check)
    warn(check.advice)


@contextlib.contextmanager
def collect_doubts() -> Iterator[list[Check]]:
    """Gather the doubts about all derivatives that are taken inside.

    JAX caches the derivative of a jitted function, which would raise its doubts only once. So its
    caches are keyed on the number of doubts so far: what they then hold has raised none.
    """
    found: list[Check] = []
    token = _collected.set((*_collected.get(), found))
    try:
        with _warning_epoch(count_gradient_warnings()):
            yield found
    finally:
        _collected.reset(token)


def _pass_tangent(tangent: Any, *, check: Check) -> Any:
    if not isinstance(tangent, ad.Zero):
        raise_doubt(check)
    return tangent


# A tangent that nothing uses is neither lowered nor transposed.
_used = elementwise("used", _pass_tangent)
ad.deflinear2(_used, lambda cotangent, _, *, check: [_pass_tangent(cotangent, check=check)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def doubt_if_used(check: Check, x: Array, parameter: Array) -> Array:
    """Return `x`, and raise a doubt if its derivative in a scalar `parameter`, a zero, is used."""
    return x


@doubt_if_used.defjvp
def _(check: Check, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    x, zero = primals[0], absorbing_product(tangents[1], jnp.zeros_like(tangents[1]))
    return x, jnp.broadcast_to(_used.bind(zero, check=check).astype(x.dtype), x.shape)
