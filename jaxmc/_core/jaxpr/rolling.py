"""Rolls a loop that Python unrolled back into a `scan`.

The terms of a step run a function several times over, and the compiler's time grows faster than
the length of a program. A loop shows as a stretch of equations that repeats, but for literals and
the starts of slices, and in which each operand comes from the same distance back or from outside.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Literal

from jaxmc._core.jaxpr.equations import hashable, is_solver
from jaxmc._core.jaxpr.interpreter import bind, rewrite
from jaxmc._core.jaxpr.staging import Staged
from jaxmc._core.jaxpr.structure import (
    CONTROL_FLOW,
    bodies,
    constants,
    label,
    opened,
    operation,
    walk,
)
from jaxmc._core.trees import PyTree

_LEAST_TURNS, _LONGEST_BODY, _MOST_LAG = 16, 256, 2

Wanted = Callable[[Any], bool]


class _Link(NamedTuple):
    """An operand that is an output of the body, so many turns before."""

    lag: int
    equation: int
    output: int


class _Loop(NamedTuple):
    start: int
    turns: list[Sequence[Any]]  # the equations of each
    links: dict[tuple[int, int], _Link]  # by the equation and the operand


def rolled(staged: Staged, is_wanted: Wanted) -> Callable[..., PyTree] | None:
    """Roll the loops that hold a wanted equation. None if there is none."""
    loops: dict[int, list[_Loop]] = {}

    def has_loop(body: Any) -> bool:
        jaxpr = opened(body)
        if id(jaxpr) not in loops:
            loops[id(jaxpr)] = _find_loops(jaxpr.eqns, is_wanted)
        return bool(loops[id(jaxpr)]) | any(list(map(holds_loop, jaxpr.eqns)))

    def holds_loop(equation: Any) -> bool:
        is_entered = operation(equation) in CONTROL_FLOW and not label(equation).startswith("jaxmc")
        return is_entered and any(list(map(has_loop, bodies(equation)))) and not is_solver(equation)

    def apply(equation: Any, inputs: list[Any]) -> list[Array]:
        def inner(index: int, args: list[Any], _: None) -> tuple[list[Array], None]:
            return run(bodies(equation)[index], args), None

        with source_info_util.user_context(equation.source_info.traceback):
            if holds_loop(equation):
                return rewrite(equation, inputs, inner, None)[0]
            return bind(equation, inputs)

    def run(body: Any, args: Sequence[Array]) -> list[Array]:
        jaxpr, index = opened(body), 0
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*constants(body), *args], strict=True)
        )
        starts = {x.start: x for x in loops[id(jaxpr)]} if id(jaxpr) in loops else {}

        def read(v: Any) -> Any:
            return v.val if isinstance(v, Literal) else values[v]

        while index < len(jaxpr.eqns):
            if loop := starts.get(index):
                index += len(loop.turns) * len(loop.turns[0])
                later = [*jaxpr.outvars, *(v for x in jaxpr.eqns[index:] for v in x.invars)]
                values |= _scan(loop, read, apply, set(map(id, later)))
            else:
                equation, index = jaxpr.eqns[index], index + 1
                outputs = apply(equation, list(map(read, equation.invars)))
                values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def function(*args: PyTree) -> PyTree:
        closed = ClosedJaxpr(staged.jaxpr, staged.constants)
        loops[id(opened(closed))] = loops[id(opened(staged.jaxpr))]
        return staged.structure.unflatten(run(closed, jax.tree.leaves(args)))

    return function if has_loop(staged.jaxpr) else None


def _is_window(equation: Any) -> bool:
    return operation(equation) == "slice" and set(equation.params["strides"] or [1]) == {1}


def _form(equation: Any) -> Any:
    """Give what an equation must share with its like in another turn."""
    options = () if _is_window(equation) else tuple(map(hashable, equation.params.items()))
    variables = [*equation.invars, *equation.outvars]
    if equation.effects or not all(isinstance(v.aval, jax.core.ShapedArray) for v in variables):
        return object()
    types = tuple((v.aval.shape, v.aval.dtype) for v in variables)
    return equation.primitive, options, types


def _find_loops(equations: Sequence[Any], is_wanted: Wanted) -> list[_Loop]:
    """Take the stretches that repeat, the longest first, as long as they do not overlap."""
    if len(equations) < 2 * _LEAST_TURNS:
        return []
    numbers: dict[Any, int] = {}
    forms = np.array([numbers.setdefault(_form(x), len(numbers)) for x in equations])
    stretches = []
    for period in range(1, min(_LONGEST_BODY, len(forms) // _LEAST_TURNS) + 1):
        repeats = np.concatenate([[False], forms[period:] == forms[:-period], [False]])
        for start, end in np.flatnonzero(np.diff(repeats)).reshape(-1, 2).tolist():
            if (count := (end - start) // period + 1) >= _LEAST_TURNS:
                stretches.append((start - end - period, period, start, count))
    loops, is_free = [], np.ones(len(forms), bool)
    for _, period, start, count in sorted(stretches):
        turns = [equations[i : i + period] for i in range(start, start + count * period, period)]
        is_open = is_free[start : start + period * count].all()
        if not (is_open and any(is_wanted(y) for x in turns[0] for y in walk(x))):
            continue
        if (links := _links(turns)) is not None:
            loops.append(_Loop(start, turns, links))
            is_free[start : start + period * count] = False
    return loops


def _links(turns: list[Sequence[Any]]) -> dict[tuple[int, int], _Link] | None:
    """Find the operands that the stretch makes itself. None if its turns differ in that."""
    made = {
        id(v): (turn, i, j)
        for turn, equations in enumerate(turns)
        for i, equation in enumerate(equations)
        for j, v in enumerate(equation.outvars)
    }
    links = {}
    for i, equation in enumerate(turns[0]):
        for j in range(len(equation.invars)):
            sources = [made.get(id(equations[i].invars[j])) for equations in turns]
            if not any(sources):
                continue
            if sources[-1] is None or (lag := len(turns) - 1 - sources[-1][0]) > _MOST_LAG:
                return None
            links[i, j] = link = _Link(lag, *sources[-1][1:])
            if sources != [None] * lag + [(t, *link[1:]) for t in range(len(turns) - lag)]:
                return None
    return links


def _scan(
    loop: _Loop,
    read: Callable[[Any], Any],
    apply: Callable[[Any, list[Any]], list[Array]],
    needed: set[int],
) -> dict[Any, Array]:
    """Run the loop, and return those of its variables whose ids are `needed`."""
    body, links = loop.turns[0], loop.links

    def column(i: int, j: int) -> list[Any]:
        return [equations[i].invars[j] for equations in loop.turns]

    def stacked(variables: list[Any]) -> Array:
        if all(isinstance(v, Literal) for v in variables):
            return jnp.asarray(np.array([v.val for v in variables], variables[0].aval.dtype))
        return jnp.stack([jnp.asarray(read(v), v.aval.dtype) for v in variables])

    def varies(variables: list[Any]) -> bool:
        return len({repr(v.val) if isinstance(v, Literal) else id(v) for v in variables}) > 1

    operands = [(i, j) for i, x in enumerate(body) for j in range(len(x.invars))]
    rows = {x: stacked(column(*x)) for x in operands if x not in links and varies(column(*x))}
    windows = (i for i, x in enumerate(body) if _is_window(x))
    starts = {
        i: np.array([x[i].params["start_indices"] for x in loop.turns], np.int32) for i in windows
    }
    queues = {x: [stacked([v])[0] for v in column(*x)[: link.lag]] for x, link in links.items()}
    kept = {
        (turn, i, j): v
        for turn, equations in enumerate(loop.turns)
        for i, equation in enumerate(equations)
        for j, v in enumerate(equation.outvars)
        if id(v) in needed
    }

    def turn(queues: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        results: list[list[Array]] = []

        def operand(i: int, j: int) -> Any:
            if link := links.get((i, j)):
                return queues[i, j][0] if link.lag else results[link.equation][link.output]
            return row[0][i, j] if (i, j) in rows else read(body[i].invars[j])

        for i, equation in enumerate(body):
            inputs = [operand(i, j) for j in range(len(equation.invars))]
            if i in starts:
                shape = equation.outvars[0].aval.shape
                results.append(
                    [lax.dynamic_slice(inputs[0], row[1][i], shape, allow_negative_indices=False)]
                )
            else:
                results.append(apply(equation, inputs))
        new = {x: [*queues[x], results[y.equation][y.output]][1:] for x, y in links.items()}
        return new, {(i, j): results[i][j] for _, i, j in kept}

    outputs = lax.scan(turn, queues, (rows, starts), len(loop.turns))[1]
    return {v: outputs[i, j][turn] for (turn, i, j), v in kept.items()}
