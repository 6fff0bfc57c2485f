"""How the branches of a `where` behave where it turns: `where(x > k, x - k, 0)` has two that meet.

The condition is solved for one of its terms, and both branches are computed there in NumPy, with
random numbers for all that is unknown. Branches that agree for every such choice meet.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Iterator, Sequence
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
    "select_n": lambda which, *cases: np.choose(np.int_(which), cases, mode="clip"),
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


def never_turns(name: str, left: Term, right: Term) -> bool:
    """Whether the signs settle a comparison, as they do `exp(x) >= 0`."""
    if name not in COMPARISONS:
        return False
    low, high = (left, right) if name in ("lt", "ge") else (right, left)  # the test is low < high

    def is_above(term: Term, level: Term, strictly: bool) -> bool:
        if level.constant is None or not term.sign:
            return False
        has_room = term.sign is Sign.POSITIVE or not strictly
        return level.constant < 0 or (level.constant == 0 and has_room)

    return is_above(low, high, strictly=False) or is_above(high, low, strictly=True)


def gain(term: Term, depth: int = 3) -> float:
    """Bound the factor by which the last few operations of a term scale what moves."""
    moving = [operand for operand in term.operands if operand.moves]
    if not (depth and moving and term.operation in ("add", "sub", "neg", "mul", "div")):
        return 1.0
    inner = max(gain(operand, depth - 1) for operand in moving)
    fixed = [operand.constant for operand in term.operands if not operand.moves]
    if not (fixed and term.operation in ("mul", "div")):
        return inner
    return inner * abs(fixed[0]) ** (1 if term.operation == "mul" else -1) if fixed[0] else np.inf


def branches_meet(condition: Term, first: Term, second: Term) -> bool:
    """Whether `first` equals `second` wherever `condition` turns. False if that is unclear."""
    comparisons = _comparisons(condition)
    if any(part.operation not in COMPARISONS for part in comparisons):
        return False
    with np.errstate(all="ignore"):
        for turn in (turn for part in comparisons for turn in _turns(part)):
            on, off = turn.at(0), turn.at(0.01)
            a, b = on(first), on(second)
            # Constants are rounded to float32, so the gap is judged against the one nearby.
            nearby = np.nan_to_num(np.abs(off(first) - off(second)), posinf=0)
            agree = (a == b) | (np.abs(a - b) < 1e-4 * nearby + 1e-12 * np.minimum(abs(a), abs(b)))
            solved = turn.is_solved & ~np.isnan(a) & ~np.isnan(b)
            if not np.any(solved) or np.any(solved & ~agree):
                return False
    return True


def is_singular(condition: Term, cases: Sequence[Term]) -> bool:
    """Whether a branch is seen to end or bend just where `condition` turns, as `sqrt(x - k)` does.

    Such a branch cannot be continued smoothly to the other side.
    """

    def is_rough(turn: _Turn, which: int) -> bool:
        steps = np.arange(-2, 3) * 1e-5
        values = [turn.at(x, {condition: np.float64(which)})(cases[which]) for x in steps]
        far_left, left, middle, right, far_right = np.broadcast_arrays(*values)
        near, far = (np.abs(x - 2 * middle) for x in (left + right, far_left + far_right))
        bends = (near > 1e-10 * np.abs(middle) + 1e-14) & (far < 3.5 * near)  # 4 if it is smooth
        ends = np.isfinite(left) != np.isfinite(right)
        return bool(np.mean(turn.is_solved & (bends | ends)) > 0.1)

    comparisons = (part for part in _comparisons(condition) if part.operation in COMPARISONS)
    with np.errstate(all="ignore"):
        turns = (turn for part in comparisons for turn in _turns(part))
        return any(is_rough(turn, which) for turn in turns for which in range(len(cases)))


def _comparisons(condition: Term) -> list[Term]:
    """The parts of a condition that move with the point."""
    if condition.operation not in ("and", "or", "not"):
        return [condition]
    return [x for part in condition.operands if part.moves for x in _comparisons(part)]


@dataclasses.dataclass
class _Turn:
    """A place where a comparison turns, for each of some random choices of the unknown terms."""

    comparison: Term
    unknown: Callable[[Term], np.ndarray]
    pivot: Term
    root: Any  # the pivot's value there

    @property
    def is_solved(self) -> Any:
        left, right = map(self.at(0), self.comparison.operands)
        return np.isclose(left, right, rtol=1e-9)

    def at(self, step: float, forced: dict[Term, Any] | None = None) -> Callable[[Term], Any]:
        """The values of terms, a relative `step` away. With `forced` ones, pieces are computed."""
        given = {self.pivot: self.root + step * (self.root + (self.root == 0))}
        return _evaluator(given | (forced or {}), self.unknown, has_pieces=forced is not None)


def _turns(comparison: Term) -> Iterator[_Turn]:
    moving, level = sorted(comparison.operands, key=lambda term: not term.moves)
    generator = np.random.default_rng(0)

    @functools.cache
    def unknown(term: Term) -> np.ndarray:
        return generator.choice([-1, 1], _NUM_PROBES) * 10 ** generator.uniform(-2, 3, _NUM_PROBES)

    free = _evaluator({}, unknown, has_pieces=False)
    pivot, roots = _solve(moving, [free(level)], free)
    return (_Turn(comparison, unknown, pivot, root) for root in roots)


def _evaluator(
    known: dict[Term, Any], unknown: Callable[[Term], np.ndarray], has_pieces: bool
) -> Callable[[Term], Any]:
    def value(term: Term, depth: int = 0) -> Any:
        if term not in known:
            rule = _ANALYTIC.get(term.operation) or _PIECEWISE.get(term.operation)
            if term.constant is not None:
                known[term] = np.float64(term.constant)
            elif rule and depth < _MAX_DEPTH:
                args = [value(operand, depth + 1) for operand in term.operands]
                sound = has_pieces or term.operation in _ANALYTIC or not any(map(np.ndim, args))
                known[term] = np.float64(rule(*args)) if sound else unknown(term)
            else:
                known[term] = unknown(term)
        return known[term]

    return value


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
