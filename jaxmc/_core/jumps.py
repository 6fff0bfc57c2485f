"""Finds where a function may jump as its argument moves, by reading its jaxpr.

The reading errs on the side of jumps. These count as continuous: `maximum`, `abs` and `sort`; a
`where` whose branches are seen to meet; JAX's special functions and linear algebra; and any
function with a custom derivative.
"""

import functools
import itertools
import operator
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxmc._core.seams import COMPARISONS, Term, branches_meet
from jaxmc._core.trees import PyTree

_POINT = -1
_STEPS = {"floor", "ceil", "round", "sign", "rem", "atan2", "pure_callback"}
_TRUSTED = {"custom_jvp_call", "custom_vjp_call"}
_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat", "remat2"}
# Operations that are not constant over an interval, so that `==` holds on no interval either.
_STRICT = {"unknown", "neg", "add", "sub", "mul", "div", "pow", "abs", "sqrt", "square", "exp"}
_STRICT |= {"log", "slice", "squeeze", "reshape", "broadcast_in_dim", "reduce_sum", "dot_general"}

_JAX = os.path.dirname(jax.__file__) + os.sep
_SMOOTH_FILES = ("special.py", "linalg.py")
_SMOOTH_FUNCTIONS = {"hypot", "sinc"}
_ROUGH_FUNCTIONS = {"gammasgn", "matrix_rank", "lu", "lu_factor", "slogdet"}


class _Trace(NamedTuple):
    """The inputs that a value follows continuously, and those that locate its jumps."""

    follows: frozenset[int] = frozenset()
    jumps: frozenset[int] = frozenset()
    has_plateau: bool = False
    reads_point: bool = False  # in any way, through its integers too


class Jumps(NamedTuple):
    outputs: list[bool]  # for each leaf of the output: whether it may jump
    varies: list[bool]  # for each leaf of the output: whether it depends on the point
    parameters: list[bool]  # for each parameter: whether it moves a jump
    plateaus: list[bool]  # for each leaf of the output: whether it may be flat over a region


def find_jumps(fn: Callable[..., PyTree], point: PyTree, *parameters: jax.Array) -> Jumps:
    """Read `fn(point, *parameters)`. Only shapes matter, and only the point's floats can move."""
    jaxpr = jax.make_jaxpr(lambda *args: fn(*args))(point, *parameters).jaxpr
    sources = [_POINT] * len(jax.tree.leaves(point)) + list(range(len(parameters)))
    reader = _Reader()
    inputs = [_Trace(frozenset({source}), reads_point=source == _POINT) for source in sources]
    outputs = reader.traces_of(jaxpr, inputs)
    moving = _union(outputs).jumps
    return Jumps(
        outputs=[bool(trace.jumps) for trace in outputs],
        varies=[trace.reads_point for trace in outputs],
        parameters=[index in moving for index in range(len(parameters))],
        plateaus=[trace.has_plateau for trace in outputs],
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
        number = float(value) if np.ndim(value) == 0 and _is_number(value) else None
        return self.term(_Trace(), None if number is None else repr(number), constant=number)

    def traces_of(self, jaxpr: Any, inputs: Sequence[_Trace], smooth: bool = False) -> list[_Trace]:
        pairs = zip(jaxpr.invars, inputs, strict=True)
        terms = [self.term(x if _is_continuous(v) else _discrete(x)) for v, x in pairs]
        return [self.traces[term] for term in self.read(jaxpr, terms, smooth)]

    def read(self, jaxpr: Any, inputs: Sequence[Term], smooth: bool) -> list[Term]:
        terms = {variable: self.term(_Trace()) for variable in jaxpr.constvars}
        terms.update(zip(jaxpr.invars, inputs, strict=True))

        def lookup(variables: Sequence[Any]) -> list[Term]:
            return [self.constant(v.val) if isinstance(v, Literal) else terms[v] for v in variables]

        for equation in jaxpr.eqns:
            outputs = self.apply(equation, lookup(equation.invars), smooth or _is_smooth(equation))
            terms.update(zip(equation.outvars, outputs, strict=True))
        return lookup(jaxpr.outvars)

    def apply(self, equation: Any, inputs: list[Term], smooth: bool) -> list[Term]:
        name, params = equation.primitive.name, equation.params
        bodies = [] if name == "sort" else list(jaxprs_in_params(params))
        if name in _CALLS or (name in _TRUSTED and bodies[0].debug_info.func_name == "masked"):
            return self.read(bodies[0], inputs, smooth or _is_interpolation(equation))
        if name == "cond":
            branches = [self.read(body, inputs[1:], smooth) for body in bodies]
            return [self.select(inputs[0], cases) for cases in zip(*branches, strict=True)]
        if name in ("scan", "while"):
            return [self.term(trace) for trace in self.loop(equation, inputs, smooth)]
        if name == "select_n":
            return [self.select(inputs[0], inputs[1:])]
        if _only_recasts(equation):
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
        outputs = []
        for index, variable in enumerate(equation.outvars):
            is_payload = name == "sort" and index >= params["num_keys"]
            if name == "stop_gradient":
                trace = total._replace(follows=total.follows & {_POINT})
            elif _is_continuous(variable) and (smooth or not (name in _STEPS or is_payload)):
                trace = total
            elif smooth or self.is_rarely_equal(name, inputs):
                trace = _discrete(total)
            else:
                trace = _step(self.difference(inputs) if name in COMPARISONS else total)
            key = None if bodies else (name, index, *inputs, *map(_hashable, params.items()))
            outputs.append(self.term(trace, key, operation=name, operands=tuple(inputs)))
        return outputs

    def select(self, condition: Term, cases: Sequence[Term]) -> Term:
        total, jumps = _union(self.traces[case] for case in cases), self.traces[condition].jumps
        reads_point = total.reads_point or self.traces[condition].reads_point
        if jumps and len(cases) == 2 and branches_meet(condition, *cases):
            jumps = self.inherited_jumps(condition)
        trace = _Trace(total.follows, total.jumps | jumps, True, reads_point)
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
    return trace._replace(follows=frozenset(), has_plateau=True)


def _is_continuous(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return dtype is not None and bool(jnp.issubdtype(dtype, jnp.inexact))


def _is_number(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "biuf"


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _only_recasts(equation: Any) -> bool:
    """Whether the output holds the same numbers as the input, in another dtype or shape."""
    if equation.primitive.name == "convert_element_type":
        return _is_continuous(equation.outvars[0]) or not _is_continuous(equation.invars[0])
    return equation.primitive.name == "broadcast_in_dim" and not equation.invars[0].aval.shape


def _is_smooth(equation: Any) -> bool:
    """Whether the user called a JAX function that switches formulas but is continuous."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    inside = itertools.takewhile(
        lambda x: x.file_name.startswith(_JAX) and "trace_to_jaxpr" not in x.function_name, frames
    )
    found = [
        frame.function_name
        for frame in inside
        if frame.file_name.endswith(_SMOOTH_FILES) or frame.function_name in _SMOOTH_FUNCTIONS
    ]
    return bool(found) and found[-1] not in _ROUGH_FUNCTIONS


def _is_interpolation(equation: Any) -> bool:
    """Whether this is `jnp.interp` without `left`, `right` or `period`."""
    return equation.params.get("name") == "_interp" and len(equation.invars) == 3
