"""Elementwise operations whose derivatives `jax.custom_jvp` cannot express.

A custom rule cannot see a cotangent, and JAX drops it from the second derivative of a scan.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.gradients.doubts import raise_doubt
from jaxmc._core.jaxpr.primitives import absorbing_product as absorbing_product
from jaxmc._core.jaxpr.primitives import elementwise
from jaxmc._core.jaxpr.primitives import score as score
from jaxmc._core.results.status import Check
from jaxmc._core.trees import PyTree

Condition = Callable[[], bool] | None


def _turn_on(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jnp.ones_like(primals[0]), jnp.zeros_like(primals[0])


_switch = elementwise("switch", lambda x: jnp.zeros(jnp.shape(x), jnp.result_type(x)))
ad.primitive_jvps[_switch] = _turn_on


def is_differentiated(x: Array) -> Array:
    """Zeros, which turn to ones when `x` is differentiated."""
    if on_host():
        return xp.zeros_like(x)
    return _switch.bind(x)


def _sound(tangent: Any, *, check: Check) -> Any:
    if not isinstance(tangent, ad.Zero):
        raise_doubt(check)
    return tangent


_alarm = elementwise("alarm", _sound)
ad.deflinear2(_alarm, lambda cotangent, _, *, check: [_sound(cotangent, check=check)])


def alarm(tangent: Array, check: Check) -> Array:
    """Return `tangent`, and raise a doubt if a derivative turns out to use it."""
    return _alarm.bind(tangent, check=check)


def _count_down(
    primals: Any, tangents: Any, *, order: int, check: Check, only_if: Condition
) -> tuple[list[Array], list[Any]]:
    if order > 1:
        return tripwire(list(primals), order - 1, check, only_if), list(tangents)
    if only_if is None or only_if():
        raise_doubt(check)
    return list(primals), list(tangents)


def _identity(*operands: Any, **_: Any) -> list[Any]:
    return list(operands)


_tripwire = Primitive("jaxmc_tripwire")
_tripwire.multiple_results = True
_tripwire.def_impl(_identity)
_tripwire.def_abstract_eval(_identity)
mlir.register_lowering(_tripwire, lambda _, *operands, **__: list(operands))
ad.primitive_jvps[_tripwire] = _count_down
batching.primitive_batchers[_tripwire] = lambda x, axes, **p: (_tripwire.bind(*x, **p), axes)


def tripwire(tree: PyTree, order: int, check: Check, only_if: Condition = None) -> PyTree:
    """Return `tree`, and raise a doubt at a derivative of this `order` if `only_if()` agrees.

    Derivatives in any of its leaves count together, as those of a mixed derivative must.
    """
    leaves, structure = jax.tree.flatten(tree)
    wired = _tripwire.bind(*leaves, order=order, check=check, only_if=only_if) if leaves else []
    return jax.tree.unflatten(structure, wired)
