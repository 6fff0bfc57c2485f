"""Follows a function's size past its underflow, through its sums and products of exponentials."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.jaxpr.equations import REARRANGEMENTS, is_complex, is_continuous
from jaxmc._core.jaxpr.interpreter import bind, evaluate
from jaxmc._core.jaxpr.structure import bodies, operation

_TINY = 1e-30  # below it, the slope of a logarithm would overflow
_LOG_OF_ZERO = -1e9  # finite, so that it has a slope

_MOVES = REARRANGEMENTS | {"slice", "concatenate", "stack", "copy", "split", "unstack"}
_RULES: dict[str, Callable[..., Array]] = {
    "mul": lambda _, a, b: a + b,
    "div": lambda _, a, b: a - b,
    "add": lambda _, a, b: jnp.logaddexp(a, b),
    "sub": lambda _, a, b: jnp.logaddexp(a, b),
    "neg": lambda _, a: a,
    "abs": lambda _, a: a,
    "square": lambda _, a: 2 * a,
    "integer_pow": lambda params, a: params["y"] * a,
    "reduce_sum": lambda params, a: jax.nn.logsumexp(a, params["axes"]),
    "reduce_prod": lambda params, a: jnp.sum(a, params["axes"]),
}


class Followed(NamedTuple):
    value: Array
    log_bound: Array  # of its size, which it equals if no terms cancel


def log_size_of_first(fn: Callable[[Array], tuple[Array, Array]], x: Array) -> tuple[Array, Array]:
    """Compute `fn(x)`, with the log of its first output's size in the place of that output.

    Where the output underflows, this is a bound that still slopes toward the mass.
    """
    found, second = evaluate(follow, jax.make_jaxpr(fn)(x), [x])
    value, bound = value_of(found), jnp.minimum(log_bound(found), math.log(_TINY))
    is_tiny = jnp.abs(value) < _TINY
    plain = jnp.log(jnp.where(is_tiny, 1, jnp.abs(value)))
    bound = jnp.where(bound < _LOG_OF_ZERO / 10, -jnp.inf, bound)
    return jnp.where(is_tiny, bound, plain), value_of(second)


def _is_inner_product(equation: Any) -> bool:
    return [x.aval.ndim for x in (*equation.invars, *equation.outvars)] == [1, 1, 0]


def value_of(x: Any) -> Array:
    return x.value if isinstance(x, Followed) else x


def log_bound(x: Any) -> Array:
    if isinstance(x, Followed):
        return x.log_bound
    return jnp.where(x == 0, _LOG_OF_ZERO, jnp.log(jnp.where(x == 0, 1, jnp.abs(x))))


def follow(equation: Any, inputs: list[Any], marks: list[bool]) -> list[Any]:
    """Evaluate an `equation`, and bound its output if that is made of exponentials."""
    name, values = operation(equation), list(map(value_of, inputs))
    if name == "jit":
        return evaluate(follow, bodies(equation)[0], inputs)
    outputs = bind(equation, values)
    if not (outputs and is_continuous(equation.outvars[0])) or is_complex(equation):
        return outputs
    if name == "exp":
        return [Followed(outputs[0], jnp.maximum(values[0], _LOG_OF_ZERO))]
    if not any(isinstance(x, Followed) for x in inputs):
        return outputs
    if name in _RULES:
        return [Followed(outputs[0], _RULES[name](equation.params, *map(log_bound, inputs)))]
    if name in _MOVES or name == "select_n":
        kept = int(name == "select_n")
        logs = [jnp.asarray(log_bound(x), jnp.result_type(value_of(x))) for x in inputs[kept:]]
        return list(map(Followed, outputs, bind(equation, values[:kept] + logs)))
    if name == "dot_general" and _is_inner_product(equation):
        return [Followed(outputs[0], jax.nn.logsumexp(log_bound(inputs[0]) + log_bound(inputs[1])))]
    return outputs
