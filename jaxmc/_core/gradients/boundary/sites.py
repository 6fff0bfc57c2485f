"""Runs a jaxpr with the thresholds of some of its steps or kinks shifted.

Each number that such a site compares has a *margin*, which is zero on the threshold, where the
site gives what it does for a negative one. Given a width for each margin, its *position* is the
shift at which it turns: -margin / width. Each of the `bands` [margins, 2] has that width, and the
distance within which the margin sticks to the threshold, and does not turn; -1 if it never does.

One with many thresholds has several margins, its *pieces*. A `floor` has that of the nearest, and
one for 0, where a support often ends: draws come to it from one side, and never cross. A `sign` has
one for each side, and a search one for each edge nearby, and for the first and the last.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.jaxpr.equations import SIGMOIDS, is_complex, is_search
from jaxmc._core.jaxpr.interpreter import bind, evaluate, inner_marks, rewrite
from jaxmc._core.jaxpr.structure import (
    bodies,
    label,
    operation,
    operations,
    parameters,
    reachable,
    repeats,
    walk,
)

_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
# The nearest threshold of each function that rounds.
_LEVELS = {
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), jnp.round),
    "round": lambda x: jnp.floor(x) + 0.5,
}
_INCLUSIVE = {"lt", "ge", "lt_to", "floor"}  # on the threshold, as they are above it
_EDGES = 16
_NARROWER = 4  # the most by which one edge narrows the band of another
_HAIR = 1e-20  # by which a margin of 0 is taken to be negative
_SHIFTABLE = {*_COMPARISONS, *_LEVELS, *SIGMOIDS, "sign", "max", "min", "abs"}


def shiftable(jaxpr: Any) -> set[int]:
    """Find the ids of the equations that `Sites` can shift, wherever they are called."""
    reached = reachable(jaxpr, _is_entered)
    return {
        id(x) for x in reached if is_search(x) or (operation(x) in _SHIFTABLE and not is_complex(x))
    }


def _is_entered(equation: Any) -> bool:
    """Tell whether the margins inside have a fixed number, and can be differentiated.

    Those of a binary search are no use, since each comparison changes the ones after it.
    """
    is_call = operation(equation) in ("jit", "remat", "scan", "cond", "custom_jvp_call")
    return is_call and not (is_search(equation) or label(equation) == "_searchsorted_scan_impl")


def positions(margins: Array, bands: Array) -> Array:
    """Infinite for a margin that is not to turn: one of no width, or one that sticks."""
    widths, reach = bands[..., 0], bands[..., 1]
    turns = (widths != 0) & (jnp.abs(margins) > reach)
    found = margins * (-1 / jnp.where(widths != 0, widths, 1))
    return jnp.where(turns, found + (margins == 0) * jnp.sign(widths) * _HAIR, jnp.inf)


class Sites:
    """The equations with these ids.

    `with_levels`, each margin is followed by its level: the number that was subtracted to make it.
    """

    def __init__(self, ids: set[int], in_pieces: bool = True, with_levels: bool = False) -> None:
        self.ids, self._in_pieces, self._each = ids, in_pieces, 1 + with_levels

    def count(self, body: Any) -> int:
        """How many margins a run of this jaxpr has."""
        return sum(map(self._count, body.eqns))

    def _count(self, equation: Any) -> int:
        if id(equation) in self.ids:
            return int(equation.outvars[0].aval.size) * _pieces(equation) ** self._in_pieces
        inner = bodies(equation) if _is_entered(equation) else []
        return repeats(equation) * sum(map(self.count, inner))

    def round(self, body: Any) -> bool:
        """Tell whether one of them rounds, and so has thresholds without end."""
        return any(id(x) in self.ids and operation(x) in _LEVELS for x in walk(body))

    def _runs(self, body: Any) -> Iterator[tuple[Any, int]]:
        """Yield the sites in the order of their margins, with how often each runs in a row."""
        for equation in body.eqns:
            if id(equation) in self.ids:
                yield equation, 1
            elif self._count(equation):
                inner = [run for x in bodies(equation) for run in self._runs(x)]
                if len(inner) == 1:
                    yield inner[0][0], inner[0][1] * repeats(equation)
                else:
                    yield from inner * repeats(equation)

    def labels(self, body: Any, of_site: dict[int, int]) -> np.ndarray:
        """Label each margin as `of_site` does the id of its equation."""
        runs = list(self._runs(body))
        return np.repeat([of_site[id(x)] for x, _ in runs], [self._count(x) * n for x, n in runs])

    def tied(self, body: Any, widths: Array) -> Array:
        """Give the edges of each search the least of their `widths`, so that they turn in order.

        One that is far narrower, as at a rare last bin, lies outside the bands of the others.
        """
        if not any(id(x) in self.ids and is_search(x) for x in walk(body)):
            return widths
        leaders, start = [], 0
        for equation, times in self._runs(body):
            shape = times, _pieces(equation), equation.outvars[0].aval.size
            own = start + np.arange(math.prod(shape)).reshape(shape)
            leaders.append(
                np.broadcast_to(own[:, :1] if is_search(equation) else own, shape).ravel()
            )
            start += own.size
        leader, is_used = np.concatenate(leaders), widths != 0
        least = jax.ops.segment_min(jnp.where(is_used, abs(widths), jnp.inf), leader, start)
        shared = jnp.maximum(least, jax.ops.segment_max(abs(widths), leader, start) / _NARROWER)
        signs = jnp.where(jax.ops.segment_sum(widths, leader, start) < 0, -1, 1)
        return signs[leader] * jnp.minimum(shared[leader], abs(widths))

    def run(
        self,
        body: Any,
        args: Sequence[Array],
        marks: Sequence[bool] | None,
        bands: Array,
        shift: Array,
    ) -> tuple[list[Array], Array]:
        """The outputs, and all margins as a vector. Arguments that hold the point are marked."""
        found = [jnp.zeros(0, bands.dtype)]

        def rule(equation: Any, inputs: list[Any], marks: list[bool]) -> list[Array]:
            if operation(equation) == "stop_gradient" and any(marks):
                return inputs  # a draw that moves crosses the threshold all the same
            if not (count := self._count(equation)):
                return bind(equation, inputs)
            start = sum(map(len, found)) // self._each
            own = bands[start : start + count]
            outputs, margins = self._apply(equation, inputs, marks, own, shift)
            found.append(margins)
            return outputs

        return evaluate(rule, body, args, marks), jnp.concatenate(found[1:] or found)

    def _apply(
        self, equation: Any, inputs: list[Any], marks: list[bool], bands: Array, shift: Array
    ) -> tuple[list[Array], Array]:
        if id(equation) in self.ids:
            outputs, *numbers = _shifted(equation, inputs, bands, shift)
            return outputs, jnp.stack(jnp.broadcast_arrays(*numbers[: self._each]), -1).ravel()

        def run(index: int, args: list[Any], bands: Array) -> tuple[list[Array], Array]:
            (*earlier, body), bands = bodies(equation)[: index + 1], bands.reshape(-1, 2)
            start, count = sum(map(self.count, earlier)), self.count(body)
            own, rest = bands[start : start + count], len(bands) - start - count
            outputs, margins = self.run(body, args, inner_marks(equation, marks), own, shift)
            if start or rest:  # the margins of the branches that are not taken
                margins = jnp.pad(
                    margins, (start * self._each, rest * self._each), constant_values=jnp.nan
                )
            return outputs, margins

        return rewrite(equation, inputs, run, bands.ravel(), is_sliced=True)


def _pieces(equation: Any) -> int:
    if is_search(equation):
        return min(equation.invars[0].aval.shape[parameters(equation).get("dimension", 0)], _EDGES)
    return 2 if operation(equation) in ("floor", "ceil", "sign") else 1


def _has_turned(margins: Array, bands: Array, shift: Array) -> Array:
    position = positions(margins, bands.reshape(*margins.shape, 2))
    return (position <= shift) != (position <= 0)


def _shifted(
    equation: Any, inputs: list[Any], bands: Array, shift: Array
) -> tuple[list[Array], Array, Array]:
    """Return the outputs, the margins and their levels, which are NaN but for comparisons."""
    name, (output,) = operation(equation), bind(equation, inputs)
    if is_search(equation):
        return _shifted_search(equation, inputs, output, bands, shift)
    x = jnp.asarray(inputs[0], equation.invars[0].aval.dtype)
    levels = jnp.full((), jnp.nan, bands.dtype)
    if name in SIGMOIDS:  # only their margins are read
        return [output], x.astype(bands.dtype), levels
    if name == "sign":
        margins = jnp.stack([x, -x]).astype(bands.dtype)
        above, below = ((margins > 0) ^ _has_turned(margins, bands, shift)).astype(output.dtype)
        return [above - below], margins, levels
    level = _LEVELS[name](x) if name in _LEVELS else 0 if name == "abs" else inputs[1]
    margins = level - x if name in _INCLUSIVE else x - level
    margins *= -jnp.sign(x) if name == "convert_element_type" else 1  # which rounds toward 0
    margins = jnp.broadcast_to(margins, output.shape).astype(bands.dtype)[None]
    if _pieces(equation) == 2:
        margins = jnp.where(jnp.stack([level != 0, level == 0]), margins, jnp.nan)
    if name in _LEVELS:
        (below,), (above,) = (bind(equation, [level + x]) for x in (-0.25, 0.25))
        other = jnp.where(output == below, above, below)
    elif name in _COMPARISONS:
        other, levels = ~output, jnp.asarray(level, bands.dtype) * (-1 if name in _INCLUSIVE else 1)
    else:
        other = -output if name == "abs" else jnp.where((x > level) == (name == "max"), level, x)
    has_turned = _has_turned(margins, bands, shift).any(0)
    return [jnp.where(has_turned, other, output).astype(output.dtype)], margins, levels


def _shifted_search(
    equation: Any, inputs: list[Any], output: Array, bands: Array, shift: Array
) -> tuple[list[Array], Array, Array]:
    options, pieces = parameters(equation), _pieces(equation)
    edges = jnp.moveaxis(inputs[0], options.get("dimension", 0), -1)
    rows, size, inner = math.prod(edges.shape[:-1]), edges.shape[-1], max(pieces - 2, 1)
    is_right = options.get("side") == "right" or "lt_to" in operations(equation)
    direction, unbatched = (
        -1 if is_right else 1,
        range(options.get("batch_dims", 0), edges.ndim - 1),
    )
    x = jnp.broadcast_to(jnp.expand_dims(inputs[1], unbatched), output.shape)

    def search(edges: Array, x: Array, index: Array, bands: Array) -> tuple[Array, ...]:
        near = edges
        if size > pieces:  # an edge keeps its piece for as long as it is near
            start = jnp.clip(index - inner // 2, 1, size - 1 - inner)
            window = edges[start + (jnp.arange(inner) - start) % inner]
            near = jnp.concatenate([edges[:1], window, edges[-1:]])
        is_past = near <= x if is_right else near < x
        margins = (direction * (x - near)).astype(bands.dtype)
        rises, falls = _has_turned(margins, bands, shift) & jnp.stack([~is_past, is_past])
        top = jnp.searchsorted(edges, jnp.max(near, where=rises, initial=-jnp.inf), "right")
        bottom = jnp.searchsorted(edges, jnp.min(near, where=falls, initial=jnp.inf), "left")
        index = jnp.where(rises.any(), top, jnp.where(falls.any(), bottom, index))
        return index, margins, (direction * near).astype(bands.dtype)

    each = jax.vmap(jax.vmap(search, (None, 0, 0, 1), (0, 1, 1)), (0, 0, 0, 1), (0, 1, 1))
    edges, x, index = (jnp.reshape(y, (rows, -1)) for y in (edges, x, output))
    index, margins, levels = each(edges, x, index, bands.reshape(pieces, rows, -1, 2))
    return [index.reshape(output.shape).astype(output.dtype)], margins, levels
