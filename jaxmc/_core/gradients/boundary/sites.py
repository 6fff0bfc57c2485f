"""Runs a jaxpr with the thresholds of some of its steps or kinks shifted.

Each number that such a site compares has a *margin*, which is zero on the threshold. Given a width
for each margin, its *position* is the shift at which it turns: -margin / width.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc._core.jaxpr.equations import SIGMOIDS, is_complex
from jaxmc._core.jaxpr.interpreter import bind, evaluate, inner_marks, rewrite
from jaxmc._core.jaxpr.structure import bodies, operation, repeats, walk

_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
# The nearest threshold of each function that rounds.
_LEVELS = {
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), jnp.round),
    "round": lambda x: jnp.floor(x) + 0.5,
    "sign": jnp.zeros_like,
}
_SHIFTABLE = {*_COMPARISONS, *_LEVELS, *SIGMOIDS, "max", "min", "abs"}


def shiftable(jaxpr: Any) -> set[int]:
    """Find the ids of the equations that `Sites` can shift, wherever they are called."""
    reached = list(walk(jaxpr, _is_entered))
    ids = {id(x) for x in reached if operation(x) in _SHIFTABLE and not is_complex(x)}
    return ids - {id(y) for x in reached if not _is_entered(x) for b in bodies(x) for y in walk(b)}


def _is_entered(equation: Any) -> bool:
    """Tell whether the margins inside have a fixed number, and can be differentiated."""
    return operation(equation) in ("jit", "remat", "scan", "cond", "custom_jvp_call")


def positions(margins: Array, widths: Array) -> Array:
    """Infinite for a margin that is not to turn: one of no width, or one that sticks at zero."""
    turns = (widths != 0) & (margins != 0)
    return jnp.where(turns, margins * (-1 / jnp.where(widths != 0, widths, 1)), jnp.inf)


class Sites:
    """The equations with these ids."""

    def __init__(self, ids: set[int]) -> None:
        self.ids = ids

    def count(self, body: Any) -> int:
        """How many margins a run of this jaxpr has."""
        return sum(map(self._count, body.eqns))

    def _count(self, equation: Any) -> int:
        if id(equation) in self.ids:
            return int(equation.outvars[0].aval.size)
        inner = bodies(equation) if _is_entered(equation) else []
        return repeats(equation) * sum(map(self.count, inner))

    def run(
        self,
        body: Any,
        args: Sequence[Array],
        marks: Sequence[bool] | None,
        widths: Array,
        shift: Array,
    ) -> tuple[list[Array], Array]:
        """The outputs, and all margins as a vector. Arguments that hold the point are marked."""
        found = [jnp.zeros(0, widths.dtype)]

        def rule(equation: Any, inputs: list[Any], marks: list[bool]) -> list[Array]:
            if operation(equation) == "stop_gradient" and any(marks):
                return inputs  # a draw that moves crosses the threshold all the same
            if not (count := self._count(equation)):
                return bind(equation, inputs)
            start = sum(map(len, found))
            own = widths[start : start + count]
            outputs, margins = self._apply(equation, inputs, marks, own, shift)
            found.append(margins)
            return outputs

        return evaluate(rule, body, args, marks), jnp.concatenate(found[1:] or found)

    def _apply(
        self, equation: Any, inputs: list[Any], marks: list[bool], widths: Array, shift: Array
    ) -> tuple[list[Array], Array]:
        if id(equation) in self.ids:
            return _shifted(equation, inputs, widths, shift)

        def run(index: int, args: list[Any], widths: Array) -> tuple[list[Array], Array]:
            *earlier, body = bodies(equation)[: index + 1]
            start, count = sum(map(self.count, earlier)), self.count(body)
            own, rest = widths[start : start + count], len(widths) - start - count
            outputs, margins = self.run(body, args, inner_marks(equation, marks), own, shift)
            if start or rest:  # the margins of the branches that are not taken
                margins = jnp.pad(margins, (start, rest), constant_values=jnp.nan)
            return outputs, margins

        return rewrite(equation, inputs, run, widths, is_sliced=True)


def _shifted(
    equation: Any, inputs: list[Any], widths: Array, shift: Array
) -> tuple[list[Array], Array]:
    name, (output,) = operation(equation), bind(equation, inputs)
    x = jnp.asarray(inputs[0], equation.invars[0].aval.dtype)
    if name in SIGMOIDS:  # only their margins are read
        return [output], x.astype(widths.dtype).ravel()
    level = _LEVELS[name](x) if name in _LEVELS else 0 if name == "abs" else inputs[1]
    margins = jnp.broadcast_to(x - level, output.shape).astype(widths.dtype)
    if name in _LEVELS:
        (other,) = bind(equation, [level - jnp.sign(x - level) / 4])
    elif name in _COMPARISONS:
        other = ~output
    else:
        other = -output if name == "abs" else jnp.where((x > level) == (name == "max"), level, x)
    position = positions(margins, widths.reshape(output.shape))
    has_turned = (position <= shift) != (position <= 0)
    return [jnp.where(has_turned, other, output).astype(output.dtype)], margins.ravel()
