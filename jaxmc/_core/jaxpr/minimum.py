"""Takes a function that ends in a minimum apart."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.jaxpr.equations import REARRANGEMENTS, is_continuous
from jaxmc._core.jaxpr.interpreter import bind, evaluate
from jaxmc._core.jaxpr.structure import bodies, operation

_KEEPS = REARRANGEMENTS | {"slice", "concatenate", "copy"}  # one number as it is


class _Least(NamedTuple):
    value: Array  # one number
    parts: Array


def parts_of_minimum(fn: Callable[[Array], Array], x: Array) -> Array:
    """Give a vector whose least entry is the scalar `fn(x)`; at worst that scalar alone."""
    return _parts(evaluate(_rule, jax.make_jaxpr(fn)(x), [x])[0])


def _parts(x: Any) -> Array:
    return x.parts if isinstance(x, _Least) else jnp.ravel(jnp.asarray(x))


def _rule(equation: Any, inputs: list[Any], marks: list[bool]) -> list[Any]:
    name = operation(equation)
    if name == "jit":
        return evaluate(_rule, bodies(equation)[0], inputs)
    outputs = bind(equation, [x.value if isinstance(x, _Least) else x for x in inputs])
    if len(outputs) != 1 or not is_continuous(equation.outvars[0]) or outputs[0].size != 1:
        return outputs
    is_kept = name in _KEEPS and len(inputs) == 1 and isinstance(inputs[0], _Least)
    if is_kept or name in ("min", "reduce_min"):
        return [_Least(outputs[0], jnp.concatenate(list(map(_parts, inputs))))]
    return outputs
