"""Runs a jaxpr with the thresholds of some of its steps or kinks shifted.

Each number that such a site compares has a *margin*, which is zero on the threshold. Given a width
for each margin, its *position* is the shift at which it turns: -margin / width.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxprs_in_params

from jaxmc._core.jaxpr.equations import CALLS, SIGMOIDS, is_complex, scan_layout, walk
from jaxmc._core.jaxpr.interpreter import bind, evaluate

_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
# The nearest threshold of each function that rounds.
_LEVELS = {
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), jnp.round),
    "round": lambda x: jnp.floor(x) + 0.5,
    "sign": jnp.zeros_like,
}
_SHIFTABLE = {*_COMPARISONS, *_LEVELS, *SIGMOIDS, "max", "min", "abs"}


def shiftable(jaxpr: Any) -> set[int]:
    """The ids of the equations that `Sites` can shift, wherever they are called."""
    ids = {id(x) for x in walk(jaxpr) if x.primitive.name in _SHIFTABLE and not is_complex(x)}
    return ids - set(map(id, _hidden(jaxpr)))


def _hidden(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        for body in jaxprs_in_params(equation.params):
            yield from _hidden(body) if _bodies(equation) else walk(body)


def _bodies(equation: Any) -> Sequence[Any]:
    """The jaxprs that an equation holds, if it is known how to run them."""
    name, params = equation.primitive.name, equation.params
    if name in (CALLS | {"scan", "custom_jvp_call"}) - {"shard_map"}:
        return [params.get("jaxpr") or params["call_jaxpr"]]
    return params["branches"] if name == "cond" else []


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
        repeats = equation.params["length"] if equation.primitive.name == "scan" else 1
        return int(repeats * sum(map(self.count, _bodies(equation))))

    def run(
        self, body: Any, args: Sequence[Array], marks: Sequence[bool], widths: Array, shift: Array
    ) -> tuple[list[Array], Array]:
        """The outputs, and all margins as a vector. Arguments that hold the point are marked."""
        found = [jnp.zeros(0, widths.dtype)]

        def rule(equation: Any, inputs: list[Any], marks: list[bool]) -> list[Array]:
            if equation.primitive.name == "stop_gradient" and any(marks):
                return inputs  # a draw that moves crosses the threshold all the same
            if not (count := self._count(equation)):
                return bind(equation, inputs, equation.params)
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
        if equation.primitive.name == "scan":
            return self._scan(equation.params, inputs, widths, shift)
        if equation.primitive.name == "cond":
            return self._cond(equation.params["branches"], inputs, widths, shift)
        return self.run(_bodies(equation)[0], inputs, marks, widths, shift)

    def _scan(
        self, params: dict[str, Any], inputs: list[Any], widths: Array, shift: Array
    ) -> tuple[list[Array], Array]:
        start, count = scan_layout(params)

        def step(carry: list[Array], x: tuple[list[Array], Array]) -> tuple[list[Array], Any]:
            args = [*inputs[:start], *carry, *x[0]]
            outputs, margins = self.run(params["jaxpr"], args, [True] * len(args), x[1], shift)
            return outputs[:count], (outputs[count:], margins)

        xs = inputs[start + count :], widths.reshape(params["length"], -1)
        carry, (ys, margins) = lax.scan(
            step, inputs[start : start + count], xs, reverse=params["reverse"]
        )
        return [*carry, *ys], margins.ravel()

    def _cond(
        self, branches: Sequence[ClosedJaxpr], inputs: list[Any], widths: Array, shift: Array
    ) -> tuple[list[Array], Array]:
        def branch(index: int) -> tuple[list[Array], Array]:
            start = sum(map(self.count, branches[:index]))
            own = slice(start, start + self.count(branches[index]))
            args = inputs[1:]
            outputs, margins = self.run(
                branches[index], args, [True] * len(args), widths[own], shift
            )
            return outputs, jnp.full_like(widths, jnp.nan).at[own].set(margins)

        return lax.switch(inputs[0], [lambda i=i: branch(i) for i in range(len(branches))])


def _shifted(
    equation: Any, inputs: list[Any], widths: Array, shift: Array
) -> tuple[list[Array], Array]:
    name, (output,) = equation.primitive.name, bind(equation, inputs, equation.params)
    x = jnp.asarray(inputs[0], equation.invars[0].aval.dtype)
    if name in SIGMOIDS:  # only their margins are read
        return [output], x.astype(widths.dtype).ravel()
    level = _LEVELS[name](x) if name in _LEVELS else 0 if name == "abs" else inputs[1]
    margins = jnp.broadcast_to(x - level, output.shape).astype(widths.dtype)
    if name in _LEVELS:
        (other,) = bind(equation, [level - jnp.sign(x - level) / 4], equation.params)
    elif name in _COMPARISONS:
        other = ~output
    else:
        other = -output if name == "abs" else jnp.where((x > level) == (name == "max"), level, x)
    position = positions(margins, widths.reshape(output.shape))
    has_turned = (position <= shift) != (position <= 0)
    return [jnp.where(has_turned, other, output).astype(output.dtype)], margins.ravel()
