"""Finds where a function may jump as its argument moves, by reading its jaxpr.

The reading errs on the side of jumps. These count as continuous: `maximum`, `abs` and `sort`; a
`where` whose branches are seen to meet; JAX's special functions and linear algebra; and any
function with a custom derivative.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxmc._core.equations import (
    has_kink,
    hashable,
    is_continuous,
    is_interpolation,
    is_number,
    is_smooth,
    only_recasts,
)
from jaxmc._core.seams import COMPARISONS, Term, branches_meet
from jaxmc._core.trees import PyTree

_POINT = -1
_STEPS = {"floor", "ceil", "round", "sign", "rem", "atan2", "pure_callback"}
_TRUSTED = {"custom_jvp_call", "custom_vjp_call"}
_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat", "remat2"}
# Operations that are not constant over an interval, so that `==` holds on no interval either.
_STRICT = {"unknown", "neg", "add", "sub", "mul", "div", "pow", "abs", "sqrt", "square", "exp"}
_STRICT |= {"log", "slice", "squeeze", "reshape", "broadcast_in_dim", "reduce_sum", "dot_general"}


class _Trace(NamedTuple):
    """The inputs that a value follows continuously, and those that locate its jumps."""

    follows: frozenset[int] = frozenset()
    jumps: frozenset[int] = frozenset()
    has_plateau: bool = False
    reads_point: bool = False  # in any way, through its integers too
    kinks: frozenset[int] = frozenset()  # locate the jumps of its derivative


class Jumps(NamedTuple):
    outputs: list[bool]  # for each leaf of the output: whether it may jump
    varies: list[bool]  # for each leaf of the output: whether it depends on the point
    parameters: list[bool]  # for each parameter: whether it moves a jump
    plateaus: list[bool]  # for each leaf of the output: whether it may be flat over a region
    has_kink: bool  # whether the derivative of any output may jump
    kink_parameters: list[bool]  # for each parameter: whether it moves such a kink


def find_jumps(fn: Callable[..., PyTree], point: PyTree, *parameters: jax.Array) -> Jumps:
    """Read `fn(point, *parameters)`. Only shapes matter, and only the point's floats can move."""
    jaxpr = jax.make_jaxpr(lambda *args: fn(*args))(point, *parameters).jaxpr
    sources = [_POINT] * len(jax.tree.leaves(point)) + list(range(len(parameters)))
    reader = _Reader()
    inputs = [_Trace(frozenset({source}), reads_point=source == _POINT) for source in sources]
    outputs = reader.traces_of(jaxpr, inputs)
    total = _union(outputs)
    return Jumps(
        outputs=[bool(trace.jumps) for trace in outputs],
        varies=[trace.reads_point for trace in outputs],
        parameters=[index in total.jumps for index in range(len(parameters))],
        plateaus=[trace.has_plateau for trace in outputs],
        has_kink=bool(total.kinks),
        kink_parameters=[index in total.kinks for index in range(len(parameters))],
    )


class _Reader:
    """Gives each variable of a jaxpr a term, and each term a trace."""

    def __init__(self) -> None:
        self.traces: dict[Term, _Trace] = {}
        self.terms: dict[Any, Term] = {}

    def term(self, trace: _Trace, key: Any = None, **fields: Any) -> Term:
        """A new term, or the one that was made earlier for `key`."""
        if key not in self.terms or key is None:
            self.terms[key] = Term(moves=_POINT in trace.follows | trace.jumps, **fields)
            self.traces[self.terms[key]] = trace
        return self.terms[key]

    def constant(self, value: Any) -> Term:
        number = float(value) if np.ndim(value) == 0 and is_number(value) else None
        return self.term(_Trace(), None if number is None else repr(number), constant=number)

    def traces_of(self, jaxpr: Any, inputs: Sequence[_Trace], smooth: bool = False) -> list[_Trace]:
        pairs = zip(jaxpr.invars, inputs, strict=True)
        terms = [self.term(x if is_continuous(v) else _discrete(x)) for v, x in pairs]
        return [self.traces[term] for term in self.read(jaxpr, terms, smooth)]

    def read(self, jaxpr: Any, inputs: Sequence[Term], smooth: bool) -> list[Term]:
        terms = {variable: self.term(_Trace()) for variable in jaxpr.constvars}
        terms.update(zip(jaxpr.invars, inputs, strict=True))

        def lookup(variables: Sequence[Any]) -> list[Term]:
            return [self.constant(v.val) if isinstance(v, Literal) else terms[v] for v in variables]

        for equation in jaxpr.eqns:
            outputs = self.apply(equation, lookup(equation.invars), smooth or is_smooth(equation))
            terms.update(zip(equation.outvars, outputs, strict=True))
        return lookup(jaxpr.outvars)

    def apply(self, equation: Any, inputs: list[Term], smooth: bool) -> list[Term]:
        name, params = equation.primitive.name, equation.params
        bodies = [] if name == "sort" else list(jaxprs_in_params(params))
        if name in _CALLS or (name in _TRUSTED and bodies[0].debug_info.func_name == "masked"):
            return self.read(bodies[0], inputs, smooth or is_interpolation(equation))
        if name == "cond":
            branches = [self.read(body, inputs[1:], smooth) for body in bodies]
            return [self.select(inputs[0], cases) for cases in zip(*branches, strict=True)]
        if name in ("scan", "while"):
            return [self.term(trace) for trace in self.loop(equation, inputs, smooth)]
        if name == "select_n":
            return [self.select(inputs[0], inputs[1:])]
        if only_recasts(equation):
            return inputs
        if name == "mul" and any(term.constant == 0 for term in inputs):
            return [self.constant(0.0)]
        if name == "mul" and any(term.operation in COMPARISONS for term in inputs):
            mask, other = sorted(inputs, key=lambda term: term.operation not in COMPARISONS)
            return [self.select(mask, [self.constant(0.0), other])]
        if name == "integer_pow":
            name, params, inputs = "pow", {}, [*inputs, self.constant(params["y"])]

        total = _union(self.traces[term] for term in inputs)
        if bodies and name not in _TRUSTED:  # any input may reach any output
            inner = [x for b in bodies for x in self.traces_of(b, [total] * len(b.invars), True)]
            total = _union([total, *inner])
        total = total._replace(has_plateau=total.has_plateau or name not in _STRICT)
        if has_kink(equation) and not smooth:
            total = total._replace(kinks=total.kinks | _step(total).jumps)
        outputs = []
        for index, variable in enumerate(equation.outvars):
            is_payload = name == "sort" and index >= params["num_keys"]
            if name == "stop_gradient":
                trace = total._replace(follows=total.follows & {_POINT}, kinks=frozenset())
            elif is_continuous(variable) and (smooth or not (name in _STEPS or is_payload)):
                trace = total
            elif smooth or self.is_rarely_equal(name, inputs):
                trace = _discrete(total)
            else:
                trace = _step(self.difference(inputs) if name in COMPARISONS else total)
            key = None if bodies else (name, index, *inputs, *map(hashable, params.items()))
            outputs.append(self.term(trace, key, operation=name, operands=tuple(inputs)))
        return outputs

    def select(self, condition: Term, cases: Sequence[Term]) -> Term:
        total, jumps = _union(self.traces[case] for case in cases), self.traces[condition].jumps
        reads_point = total.reads_point or self.traces[condition].reads_point
        if jumps and len(cases) == 2 and branches_meet(condition, *cases):
            total = total._replace(kinks=total.kinks | jumps)
            jumps = self.inherited_jumps(condition)
        trace = _Trace(total.follows, total.jumps | jumps, True, reads_point, total.kinks)
        return self.term(trace, operation="select_n", operands=(condition, *cases))

    def inherited_jumps(self, condition: Term) -> frozenset[int]:
        """The jumps of the numbers that a condition compares."""
        if condition.operation in ("and", "or", "not"):
            return frozenset().union(*map(self.inherited_jumps, condition.operands))
        return _union(self.traces[term] for term in condition.operands).jumps

    def difference(self, sides: list[Term]) -> _Trace:
        """What decides a comparison. A factor such as the scale in `x / scale > 0` does not."""
        total = _union(self.traces[side] for side in sides)
        term, other = sorted(sides, key=lambda side: not side.moves)
        while other.constant == 0 and term.operation in ("mul", "div", "neg"):
            moving = [operand for operand in term.operands if operand.moves]
            if len(moving) != 1:
                break
            term = moving[0]
        return total._replace(follows=self.traces[term].follows) if other.constant == 0 else total

    def is_rarely_equal(self, name: str, inputs: list[Term]) -> bool:
        """Whether this is a guard such as `isfinite(x)` or `x == 0`, which no interval meets."""
        if name not in ("eq", "ne"):
            return name == "is_finite"
        if inputs[0] is inputs[1] or any(term.constant in (np.inf, -np.inf) for term in inputs):
            return True
        return not any(term.moves and self.traces[term].has_plateau for term in inputs)

    def loop(self, equation: Any, inputs: list[Term], smooth: bool) -> list[_Trace]:
        """Feed the carry back until it settles."""
        params, traces = equation.params, [self.traces[term] for term in inputs]
        is_scan = equation.primitive.name == "scan"
        if is_scan and "ft_in" in params:
            start, count = map(len, params["ft_in"].unpack()[:2])
        elif is_scan:
            start, count = params["num_consts"], params["num_carry"]
        else:
            start, count = params["body_nconsts"], len(equation.outvars)
            tested, traces = traces[: params["cond_nconsts"]], traces[params["cond_nconsts"] :]
        body, carry = (
            params["jaxpr" if is_scan else "body_jaxpr"].jaxpr,
            slice(start, start + count),
        )
        while True:
            outputs = self.traces_of(body, traces, smooth)
            merged = [_union(pair) for pair in zip(traces[carry], outputs, strict=False)]
            if merged == traces[carry]:
                break
            traces[carry] = merged
        if is_scan:
            return merged + outputs[count:]
        stop = self.traces_of(params["cond_jaxpr"].jaxpr, tested + merged, smooth)
        return [_union([trace, *stop]) for trace in merged]


def _union(traces: Iterable[_Trace]) -> _Trace:
    def join(a: _Trace, b: _Trace) -> _Trace:
        return _Trace(*map(operator.or_, a, b))

    return functools.reduce(join, traces, _Trace())


def _step(trace: _Trace) -> _Trace:
    """The trace of a step function of a value."""
    moved = trace.follows if _POINT in trace.follows else frozenset()
    return _discrete(trace)._replace(jumps=trace.jumps | moved)


def _discrete(trace: _Trace) -> _Trace:
    return trace._replace(follows=frozenset(), has_plateau=True, kinks=frozenset())
