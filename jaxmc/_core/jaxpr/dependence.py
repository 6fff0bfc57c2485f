"""What in a jaxpr depends on some of its arguments, as `vmap` sees it."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Literal

from jaxmc._core.jaxpr.structure import CALLS, bodies, opened, operation, split_loop


class Dependence(NamedTuple):
    outputs: list[bool]
    branches: bool  # whether they decide the course of a `cond` or a `while`


_Follow = Callable[..., Dependence]


def dependence(body: Any, marks: Sequence[bool]) -> Dependence:
    """Follow the marked arguments. Under `jacfwd` those are tangents, and reach no value."""

    @functools.cache  # or each level of loops would double the work
    def follow(body: Any, *marks: bool) -> Dependence:
        jaxpr, branches = opened(body), False
        marked = set(itertools.compress(jaxpr.invars, marks))

        def read(variables: list[Any]) -> list[bool]:
            return [not isinstance(v, Literal) and v in marked for v in variables]

        for equation in jaxpr.eqns:
            if any(inputs := read(equation.invars)):
                found = _through(follow, equation, inputs)
                marked.update(itertools.compress(equation.outvars, found.outputs))
                branches |= found.branches
        return Dependence(read(jaxpr.outvars), branches)

    return follow(body, *marks)


def _through(follow: _Follow, equation: Any, inputs: list[bool]) -> Dependence:
    name, everything = operation(equation), [True] * len(equation.outvars)
    if name in CALLS:
        return follow(bodies(equation)[0], *inputs)
    if name == "cond" and not inputs[0]:
        outputs, branches = zip(*(follow(x, *inputs[1:]) for x in bodies(equation)), strict=True)
        return Dependence(list(map(any, zip(*outputs, strict=True))), any(branches))
    if name not in ("scan", "while"):
        return Dependence(everything, name == "cond")
    (*test, body), loop = bodies(equation), split_loop(equation, inputs)
    carry, before = loop.carry, None
    while carry != before:
        found = follow(body, *loop.constants, *carry, *loop.rows)
        carry, before = list(map(operator.or_, carry, found.outputs)), carry
    if test and follow(test[0], *loop.test_constants, *carry).outputs[0]:
        return Dependence(everything, True)
    return Dependence(carry + found.outputs[len(carry) :], found.branches)
