"""Counts evaluations of a density inside any code, a user's kernel and its loops included."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params
from jax.interpreters import ad

from jaxmc._core.autodiff.continuity.equations import scan_layout
from jaxmc._core.autodiff.primitives import elementwise
from jaxmc._core.checks import MAX_COUNT
from jaxmc._core.interpreter import bind, evaluate

T = TypeVar("T")

_mark = elementwise("evaluated", lambda x: x)
ad.defjvp(_mark, lambda tangent, _: tangent)


def evaluated(values: Array) -> Array:
    """`values`, marked as having cost one evaluation each."""
    return _mark.bind(values)


def add_counts(total: Any, more: Any) -> Array:
    """Their sum, which stays at the largest int32 once it gets there."""
    more = min(more, MAX_COUNT) if isinstance(more, int) else more
    return total + jnp.minimum(jnp.int32(more), MAX_COUNT - jnp.int32(total))


def counted(fn: Callable[[], T]) -> tuple[T, Array]:
    """`fn()`, and how many values it marked as `evaluated`."""
    closed, shapes = jax.make_jaxpr(lambda: fn(), return_shape=True)()
    outputs, count = _run(closed, [], jnp.int32(0))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs), count


def _fixed_count(equation: Any) -> int | None:
    """The evaluations in `equation`, or None if they depend on values."""
    if equation.primitive is _mark:
        return int(equation.outvars[0].aval.size)
    inner = [_fixed_count(x) for body in jaxprs_in_params(equation.params) for x in body.eqns]
    known = [x for x in inner if x is not None]
    if len(known) < len(inner) or (any(known) and equation.primitive.name in ("while", "cond")):
        return None
    return sum(known) * (equation.params["length"] if equation.primitive.name == "scan" else 1)


def _run(body: Any, args: Sequence[Any], count: Array) -> tuple[list[Any], Array]:
    def rule(equation: Any, inputs: list[Any], _: list[bool]) -> list[Array]:
        nonlocal count
        if (fixed := _fixed_count(equation)) is None:
            run = _CONTROL.get(equation.primitive.name, _call)
            outputs, count = run(equation.params, inputs, count)
            return outputs
        count = add_counts(count, fixed) if fixed else count
        return bind(equation, inputs, equation.params)

    outputs = evaluate(rule, body, args, [])
    return outputs, count


def _call(params: dict[str, Any], inputs: list[Any], count: Array) -> tuple[list[Any], Array]:
    return _run(params.get("jaxpr") or params["call_jaxpr"], inputs, count)


def _cond(params: dict[str, Any], inputs: list[Any], count: Array) -> tuple[list[Any], Array]:
    branches = [lambda body=body: _run(body, inputs[1:], count) for body in params["branches"]]
    return lax.switch(inputs[0], branches)


def _while(params: dict[str, Any], inputs: list[Any], count: Array) -> tuple[list[Any], Array]:
    middle, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def test(carry: list[Any], count: Array) -> tuple[list[Any], Array, Array]:
        (goes_on,), count = _run(params["cond_jaxpr"], [*inputs[:middle], *carry], count)
        return carry, count, goes_on

    def step(state: tuple[list[Any], Array, Array]) -> tuple[list[Any], Array, Array]:
        carry, count, goes_on = state
        new, count = _run(params["body_jaxpr"], [*inputs[middle:first], *carry], count)
        if goes_on.ndim:  # under vmap, the lanes that are done stand still
            masks = (jnp.expand_dims(goes_on, range(goes_on.ndim, jnp.ndim(x))) for x in carry)
            new = list(map(jnp.where, masks, new, carry))
        return test(new, count)

    return lax.while_loop(lambda state: state[2].any(), step, test(inputs[first:], count))[:2]


def _scan(params: dict[str, Any], inputs: list[Any], count: Array) -> tuple[list[Any], Array]:
    first, size = scan_layout(params)

    def step(state: tuple[list[Any], Array], row: list[Any]) -> Any:
        outputs, count = _run(params["jaxpr"], [*inputs[:first], *state[0], *row], state[1])
        return (outputs[:size], count), outputs[size:]

    start, rows = (inputs[first : first + size], count), inputs[first + size :]
    (carry, count), stacked = lax.scan(step, start, rows, params["length"], params["reverse"])
    return [*carry, *stacked], count


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
