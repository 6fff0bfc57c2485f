"""Counts evaluations of a density inside any code, a user's kernel and its loops included."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal, jaxprs_in_params
from jax.interpreters import ad

from jaxmc._core.checks import MAX_COUNT
from jaxmc._core.primitives import elementwise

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


def is_evaluated(fn: Callable[[Any], Any], points: Any) -> bool:
    """Whether `fn` runs where only derivatives need it, as it does if it has effects."""
    return bool(jax.make_jaxpr(lambda x: fn(x))(points).effects)


def _fixed_count(equation: Any) -> int | None:
    """The evaluations in `equation`, or None if they depend on values."""
    if equation.primitive is _mark:
        return int(equation.outvars[0].aval.size)
    inner = [_fixed_count(x) for body in jaxprs_in_params(equation.params) for x in body.eqns]
    known = [x for x in inner if x is not None]
    if len(known) < len(inner) or (any(known) and equation.primitive.name in ("while", "cond")):
        return None
    return sum(known) * (equation.params["length"] if equation.primitive.name == "scan" else 1)


def _run(closed: Any, args: Sequence[Any], count: Array) -> tuple[list[Any], Array]:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def lookup(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        primitive, inputs = equation.primitive, lookup(equation.invars)
        if (fixed := _fixed_count(equation)) is None:
            outputs, count = _CONTROL.get(primitive.name, _call)(equation.params, inputs, count)
        else:
            with equation.ctx.manager:
                outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
            outputs = outputs if primitive.multiple_results else [outputs]
            count = add_counts(count, fixed) if fixed else count
        values.update(zip(equation.outvars, outputs, strict=True))
    return lookup(jaxpr.outvars), count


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


def scan_layout(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "ft_in" in params:
        constants, carried = params["ft_in"].unpack()[:2]
        return len(constants), len(carried)
    return params["num_consts"], params["num_carry"]


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
