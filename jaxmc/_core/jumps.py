"""Finds where a function may jump as its argument moves, by reading its jaxpr.

The reading errs on the side of jumps: `where(x > 0, x, 0)` counts as one, though it is continuous.
`maximum`, `abs` and any function with a custom derivative count as continuous.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxmc._core.trees import PyTree

_POINT = -1
_STEPS = {"floor", "ceil", "round", "sign", "rem", "atan2"}
_TRUSTED = {"custom_jvp_call", "custom_vjp_call"}
_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat", "remat2"}


class _Trace(NamedTuple):
    """The inputs that a value follows continuously, and those that locate its jumps."""

    follows: frozenset[int] = frozenset()
    jumps: frozenset[int] = frozenset()


class Jumps(NamedTuple):
    outputs: list[bool]  # for each leaf of the output: whether it may jump
    varies: list[bool]  # for each leaf of the output: whether it depends on the point's floats
    parameters: list[bool]  # for each parameter: whether it moves a jump


def _union(traces: Iterable[_Trace]) -> _Trace:
    total = _Trace()
    for trace in traces:
        total = _Trace(total.follows | trace.follows, total.jumps | trace.jumps)
    return total


def _is_continuous(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return dtype is not None and bool(jnp.issubdtype(dtype, jnp.inexact))


def _tests_finiteness(equation: Any) -> bool:
    """Whether this is `isfinite`, `isnan` or `isinf`, which guard stable formulas."""
    if equation.primitive.name not in ("eq", "ne"):
        return bool(equation.primitive.name == "is_finite")
    left, right = equation.invars
    return left is right or (isinstance(right, Literal) and bool(np.all(np.isinf(right.val))))


def _apply(equation: Any, inputs: list[_Trace]) -> list[_Trace]:
    name, total = equation.primitive.name, _union(inputs)
    bodies = [] if name in _TRUSTED else list(jaxprs_in_params(equation.params))
    if name in _CALLS:
        return _propagate(bodies[0], inputs)
    if name == "stop_gradient":
        return [_Trace(total.follows & {_POINT}, total.jumps)]
    if bodies and name != "sort":  # in loops and branches any input may reach any output
        inner = [x for body in bodies for x in _propagate(body, [total] * len(body.invars))]
        return [_union([total, *inner])] * len(equation.outvars)
    if _tests_finiteness(equation):
        return [_Trace()]
    stepped = _Trace(jumps=total.jumps | total.follows if _POINT in total.follows else total.jumps)
    return [
        total if _is_continuous(v) and name not in _STEPS else stepped for v in equation.outvars
    ]


def _propagate(jaxpr: Any, inputs: list[_Trace]) -> list[_Trace]:
    traces: dict[Any, _Trace] = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> _Trace:
        trace = _Trace() if isinstance(variable, Literal) else traces.get(variable, _Trace())
        return trace if _is_continuous(variable) else _Trace(jumps=trace.jumps)

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(variable) for variable in equation.invars])
        traces.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def find_jumps(fn: Callable[..., PyTree], point: PyTree, *parameters: jax.Array) -> Jumps:
    """Read `fn(point, *parameters)`. Only shapes matter, and only the point's floats can move."""
    jaxpr = jax.make_jaxpr(lambda *args: fn(*args))(point, *parameters).jaxpr
    sources = [_POINT] * len(jax.tree.leaves(point)) + list(range(len(parameters)))
    outputs = _propagate(jaxpr, [_Trace(frozenset({source})) for source in sources])
    moving = _union(outputs).jumps
    return Jumps(
        outputs=[bool(trace.jumps) for trace in outputs],
        varies=[_POINT in trace.follows | trace.jumps for trace in outputs],
        parameters=[index in moving for index in range(len(parameters))],
    )
