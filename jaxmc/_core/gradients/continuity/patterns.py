"""Recognises some common forms of terms."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxmc._core.gradients.continuity.branches import Term
from jaxmc._core.gradients.continuity.traces import Trace
from jaxmc._core.jaxpr.equations import REARRANGEMENTS


def reaches_zero(term: Term, traces: Mapping[Term, Trace]) -> bool:
    """Tell whether a term is clipped or reflected, as one is that would else turn negative."""
    if term.operation in ("mul", "div", "add") and len(set(term.operands)) > 1:
        parts = [x for x in term.operands if x.moves]
        is_single = term.operation != "add" or len(parts) == 1
        return is_single and any(reaches_zero(x, traces) for x in parts)
    is_carried = term.operation == "unknown" and bool(traces[term].kinks)
    return is_carried or term.operation in ("max", "abs", "clamp", "select_n")


def is_maximum(term: Term, depth: int = 3) -> bool:
    """Tell whether this is the shift that keeps a softmax from overflowing."""
    is_kept = depth > 0 and term.operation in {*REARRANGEMENTS, "max", "select_n"}
    inner = (is_maximum(x, depth - 1) for x in term.operands if is_kept)
    return term.operation == "reduce_max" or any(inner)


def is_root(name: str, inputs: list[Term]) -> bool:
    if name == "pow":  # an exponent that is not known may be under 1
        return inputs[1].constant is None or 0 < inputs[1].constant < 1
    return name in ("sqrt", "cbrt")


def only_poisons(cases: Sequence[Term]) -> bool:
    """Whether these are a constant and NaN, as in a distribution's check of its parameters."""
    constants = [term.constant for term in cases if term.constant is not None]
    return len(constants) == 2 and bool(np.isnan(constants).any())


def factor(term: Term) -> Term:
    """The part of a term that gives it its zeros. The scale in `x / scale` does not."""
    while term.operation in ("mul", "div", "neg"):
        moving = [operand for operand in term.operands if operand.moves]
        if len(moving) != 1:
            break
        term = moving[0]
    return term
