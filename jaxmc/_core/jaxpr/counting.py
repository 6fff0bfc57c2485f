"""Counts evaluations of a density inside any code, a user's kernel and its loops included."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from jaxmc._core.arrays import xp
from jaxmc._core.checks import MAX_COUNT
from jaxmc._core.jaxpr.custom_rules import expansion, is_unknown_high
from jaxmc._core.jaxpr.interpreter import bind, evaluate, rewrite
from jaxmc._core.jaxpr.primitives import elementwise
from jaxmc._core.jaxpr.structure import bodies, operation, repeats

T = TypeVar("T")

_mark = elementwise("evaluated", lambda x: x)
ad.defjvp(_mark, lambda tangent, _: tangent)


def evaluated(values: Array) -> Array:
    """`values`, marked as having cost one evaluation each."""
    return _mark.bind(values)


def add_counts(total: Any, more: Any) -> Array:
    """Their sum, which stays at the largest int32 once it gets there."""
    more = min(more, MAX_COUNT) if isinstance(more, int) else more
    return total + xp.minimum(xp.int32(more), MAX_COUNT - xp.int32(total))


class _Meter(NamedTuple):
    total: Array
    is_on: Array | bool

    def add(self, more: int) -> "_Meter":
        return self._replace(total=add_counts(self.total, min(more, MAX_COUNT) * self.is_on))


def counted(fn: Callable[[], T], total: Any = 0, counts: Array | bool = True) -> tuple[T, Array]:
    """`fn()`, and the `total` with the values that it marked as `evaluated`, if it `counts`."""
    closed, shapes = jax.make_jaxpr(lambda: fn(), return_shape=True)()
    outputs, meter = _run(closed, [], _Meter(jnp.int32(total), counts))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs), meter.total


def _fixed_count(equation: Any) -> int | None:
    """Count the evaluations in `equation`, or return None if they depend on values."""
    if equation.primitive is _mark:
        return int(equation.outvars[0].aval.size)
    inner = [_fixed_count(x) for body in bodies(equation) for x in body.eqns]
    known = [x for x in inner if x is not None]
    if len(known) < len(inner) or (any(known) and operation(equation) in ("while", "cond")):
        return None
    return sum(known) * repeats(equation)


def _run(body: Any, args: Sequence[Any], meter: _Meter) -> tuple[list[Any], _Meter]:
    def rule(equation: Any, inputs: list[Any], _: list[bool]) -> list[Array]:
        nonlocal meter
        if (fixed := _fixed_count(equation)) is not None:
            meter = meter.add(fixed) if fixed else meter
            return bind(equation, inputs)
        if is_unknown_high(equation):
            return evaluate(rule, expansion(equation), inputs)

        def run(index: int, args: list[Any], total: Array) -> tuple[list[Any], Array]:
            outputs, inner = _run(bodies(equation)[index], args, meter._replace(total=total))
            return outputs, inner.total

        outputs, total = rewrite(equation, inputs, run, meter.total)
        meter = meter._replace(total=total)
        return outputs

    outputs = evaluate(rule, body, args)
    return outputs, meter
