"""Elementwise operations whose derivatives `jax.custom_jvp` cannot express.

A custom rule cannot see a cotangent, and JAX drops it from the second derivative of a scan.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmc._core.status import warn

Condition = Callable[[], bool] | None


def elementwise(name: str, compute: Callable[..., Array]) -> Primitive:
    """A primitive whose operands and result all have one shape and dtype."""
    primitive = Primitive(f"jaxmc_{name}")

    def batch(args: list[Array], axes: list[Any], **params: Any) -> tuple[Array, int]:
        pairs = list(zip(args, axes, strict=True))
        size = next(x.shape[axis] for x, axis in pairs if axis is not None)
        return primitive.bind(*(batching.bdim_at_front(*x, size) for x in pairs), **params), 0

    primitive.def_impl(compute)
    primitive.def_abstract_eval(lambda first, *_, **__: first.update(weak_type=False))
    mlir.register_lowering(primitive, mlir.lower_fun(compute, multiple_results=False))
    batching.primitive_batchers[primitive] = batch
    return primitive


_score = elementwise("score", lambda x: jnp.zeros(jnp.shape(x), jnp.result_type(x)))
ad.defjvp(_score, lambda tangent, _: tangent)


def score(log_density: Array) -> Array:
    """Zeros with the derivatives of `log_density`, which is not computed unless they are needed."""
    return _score.bind(log_density)


def _turn_on(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jnp.ones_like(primals[0]), jnp.zeros_like(primals[0])


_switch = elementwise("switch", lambda x: jnp.zeros(jnp.shape(x), jnp.result_type(x)))
ad.primitive_jvps[_switch] = _turn_on


def is_differentiated(x: Array) -> Array:
    """Zeros, which turn to ones when `x` is differentiated."""
    return _switch.bind(x)


_product = elementwise("product", lambda a, b: jnp.where((a == 0) | (b == 0), 0, a * b))
ad.defbilinear(_product, lambda c, _, b: _product.bind(c, b), lambda c, a, _: _product.bind(a, c))


def absorbing_product(a: Array, b: Array) -> Array:
    """`a * b`, but 0 times NaN or an infinity is 0, in derivatives too."""
    return _product.bind(*jnp.broadcast_arrays(a, b))


def _sound(tangent: Any, *, message: str) -> Any:
    if not isinstance(tangent, ad.Zero):
        warn(message)
    return tangent


_alarm = elementwise("alarm", _sound)
ad.deflinear2(_alarm, lambda cotangent, _, *, message: [_sound(cotangent, message=message)])


def alarm(tangent: Array, message: str) -> Array:
    """`tangent`, with a warning if a derivative turns out to use it."""
    return _alarm.bind(tangent, message=message)


def _count_down(
    primals: Any, tangents: Any, *, order: int, message: str, only_if: Condition
) -> tuple[Array, Array]:
    if order > 1:
        return tripwire(primals[0], order - 1, message, only_if), tangents[0]
    if only_if is None or only_if():
        warn(message)
    return primals[0], tangents[0]


_tripwire = elementwise("tripwire", lambda x, **_: x)
_tripwire.def_abstract_eval(lambda x, **_: x)
ad.primitive_jvps[_tripwire] = _count_down


def tripwire(x: Array, order: int, message: str, only_if: Condition = None) -> Array:
    """`x`, with a warning if a derivative of this `order` is taken in it, and then `only_if()`."""
    return _tripwire.bind(x, order=order, message=message, only_if=only_if)
