"""Elementwise operations whose derivatives `jax.custom_jvp` cannot express.

A custom rule cannot see a cotangent, and JAX drops it from the second derivative of a scan.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmc._core.arrays import on_host, xp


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
    if on_host():
        return xp.zeros_like(log_density)
    return _score.bind(log_density)


_product = elementwise("product", lambda a, b: jnp.where((a == 0) | (b == 0), 0, a * b))
ad.defbilinear(_product, lambda c, _, b: _product.bind(c, b), lambda c, a, _: _product.bind(a, c))


def absorbing_product(a: Array, b: Array) -> Array:
    """`a * b`, but 0 times NaN or an infinity is 0, in derivatives too."""
    if on_host():
        return xp.where((a == 0) | (b == 0), 0, a * b)
    return _product.bind(*jnp.broadcast_arrays(a, b))


_estimate = elementwise("estimate", lambda x: x)
ad.deflinear2(_estimate, lambda cotangent, _: [_estimate.bind(ad.instantiate_zeros(cotangent))])


def mark_estimate(value: Array) -> Array:
    """Mark the value of an estimate, so that a function which nests its program can tell.

    Like a solver, that program branches and loops on its way to a continuous result.
    """
    return value if on_host() else _estimate.bind(value)
