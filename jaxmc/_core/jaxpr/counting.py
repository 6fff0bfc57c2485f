"""Counts evaluations of a density inside any code, a user's kernel and its loops included."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params
from jax.interpreters import ad

from jaxmc._core.arrays import xp
from jaxmc._core.checks import MAX_COUNT
from jaxmc._core.jaxpr.equations import scan_layout
from jaxmc._core.jaxpr.interpreter import bind, evaluate
from jaxmc._core.jaxpr.primitives import elementwise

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
    """The evaluations in `equation`, or None if they depend on values."""
    if equation.primitive is _mark:
        return int(equation.outvars[0].aval.size)
    inner = [_fixed_count(x) for body in jaxprs_in_params(equation.params) for x in body.eqns]
    known = [x for x in inner if x is not None]
    if len(known) < len(inner) or (any(known) and equation.primitive.name in ("while", "cond")):
        return None
    return sum(known) * (equation.params["length"] if equation.primitive.name == "scan" else 1)


def _run(body: Any, args: Sequence[Any], meter: _Meter) -> tuple[list[Any], _Meter]:
    def rule(equation: Any, inputs: list[Any], _: list[bool]) -> list[Array]:
        nonlocal meter
        if (fixed := _fixed_count(equation)) is None:
            run = _CONTROL.get(equation.primitive.name, _call)
            outputs, meter = run(equation.params, inputs, meter)
            return outputs
        meter = meter.add(fixed) if fixed else meter
        return bind(equation, inputs, equation.params)

    outputs = evaluate(rule, body, args, [])
    return outputs, meter


def _call(params: dict[str, Any], inputs: list[Any], meter: _Meter) -> tuple[list[Any], _Meter]:
    return _run(params.get("jaxpr") or params["call_jaxpr"], inputs, meter)


def _cond(params: dict[str, Any], inputs: list[Any], meter: _Meter) -> tuple[list[Any], _Meter]:
    branches = [lambda body=body: _run(body, inputs[1:], meter) for body in params["branches"]]
    return lax.switch(inputs[0], branches)


def _while(params: dict[str, Any], inputs: list[Any], meter: _Meter) -> tuple[list[Any], _Meter]:
    middle, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def test(carry: list[Any], meter: _Meter) -> tuple[list[Any], _Meter, Array]:
        (goes_on,), meter = _run(params["cond_jaxpr"], [*inputs[:middle], *carry], meter)
        return carry, meter, goes_on

    def step(state: tuple[list[Any], _Meter, Array]) -> tuple[list[Any], _Meter, Array]:
        carry, meter, goes_on = state
        new, meter = _run(params["body_jaxpr"], [*inputs[middle:first], *carry], meter)
        if goes_on.ndim:  # under vmap, the lanes that are done stand still
            masks = (jnp.expand_dims(goes_on, range(goes_on.ndim, jnp.ndim(x))) for x in carry)
            new = list(map(jnp.where, masks, new, carry))
        return test(new, meter)

    return lax.while_loop(lambda state: state[2].any(), step, test(inputs[first:], meter))[:2]


def _scan(params: dict[str, Any], inputs: list[Any], meter: _Meter) -> tuple[list[Any], _Meter]:
    first, size = scan_layout(params)

    def step(state: tuple[list[Any], _Meter], row: list[Any]) -> Any:
        outputs, meter = _run(params["jaxpr"], [*inputs[:first], *state[0], *row], state[1])
        return (outputs[:size], meter), outputs[size:]

    start, rows = (inputs[first : first + size], meter), inputs[first + size :]
    (carry, meter), stacked = lax.scan(step, start, rows, params["length"], params["reverse"])
    return [*carry, *stacked], meter


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
