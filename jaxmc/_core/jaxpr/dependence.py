"""What in a jaxpr depends on some of its arguments."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend.core import Literal

from jaxmc._core.jaxpr.structure import CALLS, bodies, opened, operation, split_loop


class Dependence(NamedTuple):
    outputs: list[bool]
    branches: bool  # whether they decide the course of a `cond` or a `while`


def dependence(body: Any, marks: Sequence[bool]) -> Dependence:
    """Follow the marked arguments. In doubt, as in a loop's carry, a value depends on them."""
    jaxpr, branches = opened(body), False
    marked = set(itertools.compress(jaxpr.invars, marks))

    def read(variables: list[Any]) -> list[bool]:
        return [not isinstance(v, Literal) and v in marked for v in variables]

    for equation in jaxpr.eqns:
        if any(inputs := read(equation.invars)):
            found = _through(equation, inputs)
            marked.update(itertools.compress(equation.outvars, found.outputs))
            branches |= found.branches
    return Dependence(read(jaxpr.outvars), branches)


def _through(equation: Any, inputs: list[bool]) -> Dependence:
    name, everything = operation(equation), [True] * len(equation.outvars)
    if name in CALLS:
        return dependence(bodies(equation)[0], inputs)
    if name == "while" or (name == "cond" and inputs[0]):
        return Dependence(everything, True)
    if name == "cond":
        inputs = inputs[1:]
    elif name == "scan":
        loop = split_loop(equation, inputs)
        inputs = [*loop.constants, *[True] * len(loop.carry), *loop.rows]
    else:
        return Dependence(everything, False)
    return Dependence(everything, any(dependence(x, inputs).branches for x in bodies(equation)))
