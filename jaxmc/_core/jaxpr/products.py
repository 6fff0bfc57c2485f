"""Writes small matrix products as sums of multiples, for loops on a CPU.

There XLA hands a product to a library, whose call costs more than a small one's arithmetic. And it
compiles a small loop into one kernel only if the loop holds no such call.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.jaxpr.interpreter import bind, descend, evaluate
from jaxmc._core.jaxpr.structure import operation, walk

T = TypeVar("T")

_FEW_TERMS = 2**12  # XLA hands a sum of so many to that library too


def with_small_products_inline(fn: Callable[..., T]) -> Callable[..., T]:
    """Rewrite `fn`, inside its control flow too."""

    def rewritten(*args: Any) -> T:
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        results = evaluate(_rule, closed, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def _rule(equation: Any, inputs: list[Any], marks: list[bool]) -> list[Array]:
    if _is_small_product(equation):
        return [_product(inputs[0], inputs[1], equation.params["dimension_numbers"])]
    if any(map(_is_small_product, walk(equation))):
        return descend(_rule, equation, inputs, marks)
    return bind(equation, inputs)


def _is_small_product(equation: Any) -> bool:
    if operation(equation) != "dot_general":
        return False
    a, b, result = (v.aval for v in (*equation.invars, *equation.outvars))
    (summed, _), _ = equation.params["dimension_numbers"]
    # Narrower floats are summed in wider ones.
    is_plain = a.dtype == b.dtype == result.dtype and a.dtype in (jnp.float32, jnp.float64)
    return is_plain and result.size * math.prod(a.shape[i] for i in summed) < _FEW_TERMS


def _product(a: Array, b: Array, dimensions: Any) -> Array:
    """Give both the axes [summed, batch, a's own, b's own], and sum over the first."""
    (summed_a, summed_b), (batch_a, batch_b) = dimensions
    shared = len(summed_a) + len(batch_a)
    a = jnp.moveaxis(a, (*summed_a, *batch_a), range(shared))
    b = jnp.moveaxis(b, (*summed_b, *batch_b), range(shared))
    a, b = (
        jnp.expand_dims(a, range(a.ndim, a.ndim + b.ndim - shared)),
        jnp.expand_dims(b, range(shared, a.ndim)),
    )
    return jnp.sum(a * b, tuple(range(len(summed_a))))
