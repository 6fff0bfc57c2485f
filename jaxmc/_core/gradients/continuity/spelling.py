"""Spells out operations by comparisons, `floor` and `maximum`, whose thresholds can be shifted."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.jaxpr.interpreter import bind, descend, replaced
from jaxmc._core.jaxpr.staging import Staged
from jaxmc._core.jaxpr.structure import label, operation, walk
from jaxmc._core.trees import PyTree

Spelling = Callable[[Any, list[Any]], list[Array]]


def spell_out(staged: Staged, ids: set[int]) -> Callable[..., PyTree] | None:
    """Rewrite the operations that hold equations with these `ids`. None if none has a spelling."""
    outer = walk(staged.jaxpr, lambda x: label(x) not in _SPELLINGS)
    chosen = {
        id(x) for x in outer if label(x) in _SPELLINGS and not ids.isdisjoint(map(id, walk(x)))
    }
    if not chosen:
        return None
    return replaced(staged, chosen, lambda x, inputs: _SPELLINGS[label(x)](x, inputs))


def _tournament(play: Callable[[list[Array], list[Array]], list[Array]], *rows: Array) -> Any:
    """Halve the leading axis of all `rows`, pair by pair, until one is left."""
    while (size := len(rows[0])) > 1:
        even = size - size % 2
        winners = play([x[0:even:2] for x in rows], [x[1:even:2] for x in rows])
        rows = tuple(jnp.concatenate([x, y[even:]]) for x, y in zip(winners, rows, strict=True))
    return [x[0] for x in rows]


def _leading(equation: Any, x: Array) -> Array:
    """Join the axes that a reduction removes, and put them first."""
    axes = equation.params["axes"]
    return jnp.moveaxis(x, axes, range(len(axes))).reshape(-1, *equation.outvars[0].aval.shape)


def _index_of_extreme(equation: Any, inputs: list[Any]) -> list[Array]:
    x = _leading(equation, inputs[0])
    beats = jnp.greater if operation(equation) == "argmax" else jnp.less

    def play(first: list[Array], second: list[Array]) -> list[Array]:
        wins = beats(second[0], first[0])
        return [jnp.where(wins, b, a) for a, b in zip(first, second, strict=True)]

    indices = jax.lax.broadcasted_iota(equation.params["index_dtype"], x.shape, 0)
    return _tournament(play, x, indices)[1:]


def _extreme(equation: Any, inputs: list[Any]) -> list[Array]:
    pick = jnp.maximum if operation(equation) == "reduce_max" else jnp.minimum
    return _tournament(lambda a, b: [pick(a[0], b[0])], _leading(equation, inputs[0]))


def _rem(equation: Any, inputs: list[Any]) -> list[Array]:
    x, y = inputs
    return [x - y * (x / y).astype(int).astype(equation.outvars[0].aval.dtype)]


def _division(equation: Any, inputs: list[Any]) -> list[Array]:
    """Take the operands from the `rem` inside, where a `vmap` has already aligned their axes."""
    operands: list[Array] = []

    def rule(inner: Any, inputs: list[Any], marks: list[bool]) -> list[Array]:
        if operation(inner) != "rem":
            return descend(rule, inner, inputs, marks)
        operands.extend(inputs)
        return bind(inner, inputs)

    rule(equation, inputs, [True] * len(inputs))
    x, y = operands
    whole = jnp.floor(x / y)
    rest = x - y * whole
    return {"remainder": [rest], "floor_divide": [whole], "divmod": [whole, rest]}[label(equation)]


def _heaviside(equation: Any, inputs: list[Any]) -> list[Array]:
    if jnp.ndim(inputs[1]):  # whose axes a `vmap` may not have aligned
        return bind(equation, inputs)
    sign = jnp.sign(inputs[0]).astype(equation.outvars[0].aval.dtype)
    return [(sign + sign**2) / 2 + (1 - sign**2) * jnp.asarray(inputs[1], sign.dtype)]


_SPELLINGS: dict[str, Spelling] = {
    **dict.fromkeys(("argmax", "argmin"), _index_of_extreme),
    **dict.fromkeys(("reduce_max", "reduce_min"), _extreme),
    **dict.fromkeys(("remainder", "floor_divide", "divmod"), _division),
    "rem": _rem,
    "heaviside": _heaviside,
    "signbit": lambda _, inputs: [inputs[0] < 0],
}
