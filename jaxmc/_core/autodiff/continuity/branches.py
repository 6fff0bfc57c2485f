"""Whether the two branches of a `where` meet, as in `where(x > k, x - k, 0)`.

The condition is solved for one of its terms, and both branches are computed there in NumPy, with
random numbers for all that is unknown. Branches that agree for every such choice meet.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

COMPARISONS = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_ANALYTIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "square", "exp", "expm1", "log")},
    **{name: getattr(np, name) for name in ("log1p", "sin", "cos", "tanh")},
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide},
    **{"neg": np.negative, "pow": np.power, "erf": special.erf, "erfc": special.erfc},
}
# Random numbers can miss a piece of these, so they are computed only from known arguments.
_PIECEWISE: dict[str, Callable[..., Any]] = {
    **COMPARISONS,
    **{"max": np.maximum, "min": np.minimum, "and": np.logical_and, "or": np.logical_or},
    "select_n": lambda which, *cases: cases[int(which)],
}
_NUM_PROBES = 64
_MAX_DEPTH = 30
# A constant this small only guards a division: to any sample, x / (abs(x) + 1e-9) jumps.
_GUARD = 1e-6
# What is positive, or not negative, if all its operands are.
_KEEP_SIGN = {"mul", "div", "sqrt", "rsqrt", "min", "reduce_sum", "reduce_prod", "reduce_max"}
_KEEP_SIGN |= {"cumsum", "slice", "squeeze", "reshape", "transpose", "broadcast_in_dim", "tanh"}
_KEEP_SIGN |= {"concatenate", "stop_gradient", "log1p"}


class Sign(enum.IntEnum):
    UNKNOWN = 0
    NOT_NEGATIVE = 1
    POSITIVE = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """An elementwise expression. Equal ones must be one object; other operations are unknowns."""

    operation: str = "unknown"
    operands: tuple["Term", ...] = ()
    constant: float | None = None
    moves: bool = False  # with the point
    sign: Sign = Sign.UNKNOWN


def sign_of(term: Term) -> Sign:
    """What the operation and the signs of the operands show of the sign of a real term."""
    name, operands = term.operation, term.operands
    signs = [operand.sign for operand in operands]
    if term.constant is not None:
        return Sign((term.constant >= 0) + (term.constant > _GUARD))
    if name in ("exp", "exp2", "logistic", "cosh"):
        return Sign.POSITIVE
    is_even = name == "pow" and operands[1].constant is not None and operands[1].constant % 2 == 0
    if is_even or name in ("abs", "square", "sqrt") or (name == "mul" and len(set(operands)) == 1):
        return max(signs[0], Sign.NOT_NEGATIVE)
    if name == "max" or (name == "add" and all(signs)):
        return max(signs)
    if name == "select_n":
        return min(signs[1:])
    if name == "pow":
        return signs[0]
    return min(signs) if name in _KEEP_SIGN else Sign.UNKNOWN


def branches_meet(condition: Term, first: Term, second: Term) -> bool:
    """Whether `first` equals `second` wherever `condition` turns. False if that is unclear."""
    if condition.operation in ("and", "or", "not"):
        return all(branches_meet(part, first, second) for part in condition.operands if part.moves)
    if condition.operation not in COMPARISONS:
        return False
    moving, level = sorted(condition.operands, key=lambda term: not term.moves)
    generator = np.random.default_rng(0)

    @functools.cache
    def unknown(term: Term) -> np.ndarray:
        return generator.choice([-1, 1], _NUM_PROBES) * 10 ** generator.uniform(-2, 3, _NUM_PROBES)

    def evaluator(given: dict[Term, Any]) -> Callable[[Term], Any]:
        known = dict(given)

        def value(term: Term, depth: int = 0) -> Any:
            if term not in known:
                rule = _ANALYTIC.get(term.operation) or _PIECEWISE.get(term.operation)
                if term.constant is not None:
                    known[term] = np.float64(term.constant)
                elif rule and depth < _MAX_DEPTH:
                    args = [value(operand, depth + 1) for operand in term.operands]
                    sound = term.operation in _ANALYTIC or not any(map(np.ndim, args))
                    known[term] = np.float64(rule(*args)) if sound else unknown(term)
                else:
                    known[term] = unknown(term)
            return known[term]

        return value

    with np.errstate(all="ignore"):
        free = evaluator({})
        pivot, roots = _solve(moving, [free(level)], free)
        for root in roots:
            on, off = evaluator({pivot: root}), evaluator({pivot: root * 1.01 + 0.01 * (root == 0)})
            a, b = on(first), on(second)
            # Constants are rounded to float32, so the gap is judged against the one nearby.
            nearby = np.nan_to_num(np.abs(off(first) - off(second)), posinf=0)
            agree = (a == b) | (np.abs(a - b) < 1e-4 * nearby + 1e-12 * np.minimum(abs(a), abs(b)))
            solved = np.isclose(on(moving), on(level), rtol=1e-9) & ~np.isnan(a) & ~np.isnan(b)
            if not np.any(solved) or np.any(solved & ~agree):
                return False
    return True


def _solve(term: Term, targets: list[Any], value: Callable[[Term], Any]) -> tuple[Term, list[Any]]:
    """The innermost term that can be isolated in `term == target`, and its values there."""
    moving = [operand for operand in term.operands if operand.moves]
    if len(moving) != 1 or len(targets) > 4 or term.operation not in _ANALYTIC:
        return term, targets
    inner, is_left = moving[0], moving[0] is term.operands[0]
    other = value(term.operands[is_left]) if len(term.operands) == 2 else None
    inverses: dict[str, Callable[[Any], list[Any]]] = {
        "abs": lambda y: [y, -y],
        "neg": lambda y: [-y],
        "add": lambda y: [y - other],
        "sub": lambda y: [other + y if is_left else other - y],
        "mul": lambda y: [y / other],
        "div": lambda y: [y * other if is_left else other / y],
    }
    if term.operation not in inverses:
        return term, targets
    return _solve(inner, [x for y in targets for x in inverses[term.operation](y)], value)
