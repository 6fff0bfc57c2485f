"""What is known of one value in a jaxpr: what it follows, and where it steps or bends."""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxmc._core.gradients.continuity.findings import NOISE, POINT, Site
from jaxmc._core.jaxpr import equations
from jaxmc._core.jaxpr.equations import is_continuous
from jaxmc._core.jaxpr.structure import operation

DRAWS = frozenset({POINT, NOISE})
NONE: frozenset[Any] = frozenset()


class Trace(NamedTuple):
    """The inputs that a value follows continuously, and the sites of its jumps."""

    follows: frozenset[int] = NONE
    jumps: frozenset[Site] = NONE
    has_plateau: bool = False
    reads_point: bool = False  # in any way, through its integers too
    kinks: frozenset[Site] = NONE  # the jumps of its derivative
    doubts: frozenset[int] = NONE  # the inputs that locate jumps which only its values can show
    edges: frozenset[int] = NONE  # those that locate where it turns NaN
    bits: frozenset[int] = NONE  # those that a key, or an integer of random bits, follows


def union(traces: Iterable[Trace]) -> Trace:
    def join(a: Trace, b: Trace) -> Trace:
        return Trace(*map(operator.or_, a, b))

    return functools.reduce(join, traces, Trace())


def locators(trace: Trace) -> frozenset[int]:
    """The inputs that locate where a value crosses a level, if draws can be moved across."""
    is_noise_moved = NOISE in trace.follows and len(trace.follows) > 1
    return trace.follows if POINT in trace.follows or is_noise_moved else NONE


def may_stick(trace: Trace) -> bool:
    """Tell whether a value may rest on one level, over a region that a derivative can move."""
    if NOISE in trace.follows and POINT not in trace.follows:  # every sampler has a plateau
        return bool(trace.kinks)
    return trace.has_plateau


def noise_if(condition: bool) -> frozenset[int]:
    return frozenset({NOISE}) if condition else NONE


def as_draw(trace: Trace) -> Trace:
    """Take random bits for the continuous draw that they stand for."""
    return trace._replace(follows=trace.follows | trace.bits) if NOISE in trace.bits else trace


def bits_of(equation: Any, variable: Any, total: Trace) -> frozenset[int]:
    """Find the inputs that an output follows as random bits. A remainder is on a lattice."""
    name = operation(equation)
    if is_continuous(variable) or variable.aval.dtype == bool or name == "rem":
        return NONE
    if name == "convert_element_type" and equations.holds_bits(variable):
        return total.follows - {POINT}
    return total.bits | noise_if(name.startswith(("random_", "threefry")) and total.reads_point)


def sites_of(trace: Trace, equation: Any, is_single: bool = True) -> frozenset[Site]:
    """The site of an equation that steps or bends at a level of this value, if it can cross it."""
    site = Site(id(equation), locators(trace), bool(trace.kinks), is_single=is_single)
    return frozenset({site}) if site.inputs else NONE


def as_step(trace: Trace, equation: Any, is_single: bool = True) -> Trace:
    """The trace of a step function of a value."""
    return as_discrete(trace)._replace(jumps=trace.jumps | sites_of(trace, equation, is_single))


def as_held(trace: Trace, cancels: bool) -> Trace:
    """Give the trace of a `stop_gradient`.

    Beside a slope it makes a straight-through estimator, or a score that is written by hand. Those
    stand in for the terms of the steps, unless it `cancels` out of the result.
    """
    crossed = NONE if cancels or not trace.follows else trace.follows & {POINT} | {NOISE}
    jumps = frozenset(x._replace(is_held=True) if x.inputs & crossed else x for x in trace.jumps)
    return trace._replace(follows=trace.follows & DRAWS, jumps=jumps, kinks=NONE)


def as_discrete(trace: Trace) -> Trace:
    """No integer is NaN, so where a value turns NaN, one that is computed from it may jump."""
    doubts = trace.doubts | trace.edges
    return trace._replace(follows=NONE, has_plateau=True, kinks=NONE, doubts=doubts, edges=NONE)


def as_doubtful(trace: Trace) -> Trace:
    """Give the trace of an unknown function of a value."""
    return trace._replace(has_plateau=True, doubts=trace.doubts | locators(trace))


def as_trusted(trace: Trace, given: Trace) -> Trace:
    """The trace of a part of a smooth function, which adds nothing rough to what it was `given`."""
    return trace._replace(
        jumps=trace.jumps & given.jumps,
        kinks=trace.kinks & given.kinks,
        doubts=trace.doubts & given.doubts,
    )
