"""Finds where a function may jump as its argument moves, by reading its jaxpr.

An output is *continuous* if every operation on its way is known to be, as `maximum`, `abs` and a
`where` whose branches are seen to meet are. It *jumps* at any other comparison, and at `floor` and
its kin. All else is *doubtful*, and left to the numerical `search`: a possible pole, a
NaN that is replaced, a step behind a custom derivative, and any operation that is not known here.

A key in the point is a draw too. Floats made from its bits follow the *noise*, which no derivative
moves. So a step on the noise counts only if a parameter or the point's floats move it.
"""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxmc._core.gradients.continuity.branches import (
    COMPARISONS,
    Sign,
    Term,
    branches_meet,
    gain,
    is_singular,
    never_turns,
    sign_of,
)
from jaxmc._core.gradients.continuity.findings import NOISE, POINT, Jumps, Site, inputs_of
from jaxmc._core.gradients.continuity.patterns import (
    factor,
    is_maximum,
    is_root,
    only_poisons,
    reaches_zero,
)
from jaxmc._core.gradients.continuity.search import NoiseTrial, Trial
from jaxmc._core.gradients.continuity.traces import (
    DRAWS,
    NONE,
    Trace,
    as_discrete,
    as_doubtful,
    as_draw,
    as_held,
    as_step,
    as_trusted,
    bits_of,
    locators,
    may_stick,
    noise_if,
    sites_of,
    union,
)
from jaxmc._core.gradients.masking import MASKED
from jaxmc._core.jaxpr import equations
from jaxmc._core.jaxpr.choices import CHOICE, is_sampler, is_scored
from jaxmc._core.jaxpr.custom_rules import is_unknown_high
from jaxmc._core.jaxpr.equations import hashable, is_continuous, is_number
from jaxmc._core.jaxpr.rolling import rolled
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.jaxpr.structure import (
    CALLS,
    CUSTOM_CALLS,
    bodies,
    label,
    opened,
    operation,
    operations,
    split_loop,
)
from jaxmc._core.trees import PyTree

# Operations that are not constant over an interval, so that `==` holds on no interval either.
_STRICT = {"unknown", "neg", "add", "sub", "mul", "div", "pow", "abs", "sqrt", "square", "exp"}
_STRICT |= {"log", "slice", "squeeze", "reshape", "broadcast_in_dim", "reduce_sum", "dot_general"}
_PATCHES = {"exp", "log", "log1p", "erf", "erfc", "lgamma", "sin", "cos"}
_ROUGH = {*COMPARISONS, *equations.KINKS, "floor", "argmax", CHOICE}
_STEEP = 100  # the gain of a sigmoid's argument, from which the draws may miss its slope


def find_jumps(fn: Callable[..., PyTree], point: PyTree, *parameters: jax.Array) -> Jumps:
    """Read `fn(point, *parameters)`. Only shapes matter, and only the point's floats can move."""
    staged, reader = stage(fn, point, *parameters), _Reader()
    if looped := rolled(staged, lambda x: operation(x) in _ROUGH):
        staged = stage(looped, point, *parameters)
    indices = range(len(parameters))
    leaves = staged.jaxpr.invars[: len(jax.tree.leaves(point))]
    inputs = [
        Trace(frozenset({POINT}), reads_point=True, bits=noise_if(equations.holds_bits(v)))
        for v in leaves
    ]
    outputs = reader.traces_of(staged.jaxpr, inputs + [Trace(frozenset({i})) for i in indices])
    total = union(outputs)
    searched: tuple[Any, ...] = staged.fn, staged.jaxpr, point, *parameters
    return Jumps(
        outputs=[POINT in inputs_of(trace.jumps) for trace in outputs],
        varies=[trace.reads_point for trace in outputs],
        plateaus=[trace.has_plateau for trace in outputs],
        is_flat=POINT not in total.follows,
        has_edge=POINT in total.edges,
        steps=reader.complete(total.jumps, total),
        kinks=reader.complete(total.kinks, total),
        trial=Trial(*searched) if POINT in total.doubts else None,
        doubtful_parameters=[index in total.doubts for index in indices],
        staged=staged,
        noise_trial=NoiseTrial(*searched) if NOISE in total.doubts else None,
        ramps=reader.complete(frozenset(reader.ramps), total),
        cusps=frozenset(reader.cusps),
        suspects=frozenset(reader.suspects),
        sloped=tuple(index in total.follows for index in indices),
    )


class _Reader:
    """Gives each variable of a jaxpr a term, and each term a trace."""

    def __init__(self) -> None:
        self.traces: dict[Term, Trace] = {}
        self.terms: dict[Any, Term] = {}
        self.equations: dict[Any, list[int]] = collections.defaultdict(list)  # ids, by their key
        self.ramps: set[Site] = set()
        self.cusps: set[Site] = set()
        self.suspects: set[int] = set()

    def complete(self, sites: frozenset[Site], total: Trace) -> frozenset[Site]:
        """`sites`, with those of the equations that repeat theirs and so got no term of their own.

        A comparison is singular, or held, if any of its uses in `total` is.
        """
        singular = {site.origin for site in total.jumps | total.kinks if site.is_singular}
        held = {site.origin for site in total.jumps if site.is_held}
        twins = collections.defaultdict(set)
        for first, *others in self.equations.values():
            twins[first].update(others)
        return frozenset(
            site._replace(
                origin=equation, is_singular=site.origin in singular, is_held=site.origin in held
            )
            for site in sites
            for equation in {site.origin, *twins[site.origin]}
        )

    def term(self, trace: Trace, key: Any = None, **fields: Any) -> Term:
        """A new term, or the one that was made earlier for `key`."""
        if key not in self.terms or key is None:
            term = Term(moves=bool(DRAWS & trace.follows or trace.jumps), **fields)
            self.terms[key] = dataclasses.replace(term, sign=sign_of(term))
            self.traces[self.terms[key]] = trace
        return self.terms[key]

    def retraced(self, term: Term, trace: Trace) -> Term:
        if trace == self.traces[term]:
            return term
        return self.term(trace, (term, trace), operation=term.operation, operands=term.operands)

    def constant(self, value: Any) -> Term:
        number = float(value) if np.ndim(value) == 0 and is_number(value) else None
        return self.term(Trace(), None if number is None else repr(number), constant=number)

    def total(self, terms: Iterable[Term]) -> Trace:
        return union(self.traces[term] for term in terms)

    def doubts(self, terms: Iterable[Term]) -> frozenset[int]:
        return NONE.union(*(self.traces[term].doubts for term in terms))

    def traces_of(self, jaxpr: Any, inputs: Sequence[Trace]) -> list[Trace]:
        pairs = zip(jaxpr.invars, inputs, strict=True)
        terms = [self.term(x if is_continuous(v) else as_discrete(x)) for v, x in pairs]
        return [self.traces[term] for term in self.read(jaxpr, terms)]

    def read(self, jaxpr: Any, inputs: Sequence[Term]) -> list[Term]:
        terms = {variable: self.term(Trace()) for variable in jaxpr.constvars}
        terms.update(zip(jaxpr.invars, inputs, strict=True))

        def lookup(variables: Sequence[Any]) -> list[Term]:
            return [self.constant(v.val) if isinstance(v, Literal) else terms[v] for v in variables]

        special = equations.special_equations(jaxpr.eqns)
        for index, equation in enumerate(jaxpr.eqns):
            for reference in filter(equations.is_reference, equation.invars):
                # What is written to it reaches later reads through no output.
                terms[reference] = self.term(as_doubtful(self.total(lookup(equation.invars))))
            operands = lookup(equation.invars)
            outputs = self.apply(equation, operands)
            if index in special:
                given = self.total(operands)
                outputs = [self.retraced(x, as_trusted(self.traces[x], given)) for x in outputs]
            if self.doubts(outputs) - self.doubts(operands):
                self.suspects.add(id(equation))
            terms.update(zip(equation.outvars, outputs, strict=True))
        return lookup(jaxpr.outvars)

    def apply(self, equation: Any, inputs: list[Term]) -> list[Term]:
        name = operation(equation)
        if name == "select_n":
            return [self.select(inputs[0], inputs[1:])]
        makes_draw = equations.makes_float(equation) and self.total(inputs).bits
        if name == "jaxmc_deferred" or (equations.only_recasts(equation) and not makes_draw):
            return inputs
        if name == "mul" and any(term.constant == 0 for term in inputs):
            return [self.constant(0.0)]
        if name == "mul" and any(term.operation in COMPARISONS for term in inputs):
            mask, other = sorted(inputs, key=lambda term: term.operation not in COMPARISONS)
            return [self.select(mask, [self.constant(0.0), other])]
        inner = [] if is_unknown_high(equation) else list(map(opened, bodies(equation)))
        if inner and not (equations.never_jumps(equation) or equations.is_search(equation)):
            return self.call(equation, inner, inputs)
        return self.primitive(equation, inputs)

    def primitive(self, equation: Any, inputs: list[Term]) -> list[Term]:
        name, params = operation(equation), equation.params
        if name == "integer_pow":
            name, params, inputs = "pow", {}, [*inputs, self.constant(params["y"])]
        total = as_draw(self.total(inputs))
        total = total._replace(has_plateau=total.has_plateau or name not in _STRICT)
        if name in equations.SIGMOIDS and gain(inputs[0]) >= _STEEP:
            self.ramps |= sites_of(total, equation)
        if is_root(name, inputs) and reaches_zero(inputs[0], self.traces):
            self.cusps |= sites_of(total, equation)
        outputs = []
        for index, variable in enumerate(equation.outvars):
            if name == "stop_gradient":
                trace = as_held(total, is_maximum(inputs[0]))
            elif self.is_rarely_equal(name, inputs) or (
                len(inputs) == 2 and never_turns(name, *inputs)
            ):
                trace = as_discrete(total)
            elif name == "sort" and index >= params["num_keys"]:  # only the keys make steps
                order = as_step(self.total(inputs[: params["num_keys"]]), equation)
                trace = union([order._replace(bits=NONE), self.traces[inputs[index]]])
            elif total.bits - DRAWS and NOISE in total.bits:  # a threshold among random integers
                trace = as_step(total, equation, is_single=False)
            elif equations.is_step(equation, index):
                trace = as_step(self.difference(inputs) if name in COMPARISONS else total, equation)
                if equations.has_slope(equation, variable):
                    trace = trace._replace(follows=total.follows)
            else:
                trace = self.singularities(equation, name, inputs, total)
                trace = trace if is_continuous(variable) else as_discrete(trace)
            if name != "sort":
                trace = trace._replace(bits=bits_of(equation, variable, total))
            key = name, index, *inputs, *map(hashable, params.items())
            self.equations[key].append(id(equation))
            is_real = not equations.is_complex(equation)  # signs and seams are of real numbers
            fields = {"operation": name, "operands": tuple(inputs)} if is_real else {}
            outputs.append(self.term(trace, key, **fields))
        return outputs

    def singularities(self, equation: Any, name: str, inputs: list[Term], total: Trace) -> Trace:
        """`total`, with the kinks, poles and edges of an operation that is no step."""
        if not total.follows:
            return total
        first, last = inputs[0], inputs[-1]
        kinks, doubts, edges = total.kinks, NONE, NONE
        exponent = np.nan if last.constant is None else last.constant
        is_power = name == "pow" and exponent >= 0
        if name in equations.KINKS and not (name == "abs" and first.sign):
            kinks |= sites_of(total, equation)
        elif is_power and exponent.is_integer():
            pass
        elif name == "div":
            doubts = self.zeros(last)
        elif equations.is_complex(equation):
            doubts = NONE if equations.never_jumps(equation) else locators(total)
        elif is_power or name == "sqrt":
            edges = NONE if first.sign else self.zeros(first)
        elif name in ("pow", "rsqrt"):
            doubts = self.zeros(first)
        elif name == "log" and first.sign:  # a pole with values on both sides, not an edge
            doubts = self.zeros(first)
            kinks = self.total(first.operands).kinks if first.operation == "abs" else kinks
        elif name in equations.PARTIAL:
            edges = self.zeros(first) if name == "log" else locators(total)
        elif not equations.never_jumps(equation):
            doubts = locators(total)
        return total._replace(kinks=kinks, doubts=total.doubts | doubts, edges=total.edges | edges)

    def call(self, equation: Any, jaxprs: list[Any], inputs: list[Term]) -> list[Term]:
        """The outputs of an operation that holds jaxprs."""
        name, given = operation(equation), as_draw(self.total(inputs))
        if is_sampler(equation):
            return self.sampler(equation, given, self.traces[inputs[-1]])
        opaque = as_doubtful(given)
        if equations.is_interpolation(equation):  # a knot that is given twice makes a step
            return [
                self.term(opaque._replace(kinks=given.kinks | sites_of(given, equation, False)))
            ]
        if equations.is_solver(equation):
            return self.alike(equation, opaque)
        if name in CALLS or label(equation) == MASKED:
            return self.read(jaxprs[0], inputs)
        if name in CUSTOM_CALLS:
            return self.custom(jaxprs[0], inputs)
        if name == "cond":
            branches = [self.read(body, inputs[1:]) for body in jaxprs]
            return [self.select(inputs[0], cases) for cases in zip(*branches, strict=True)]
        if name in ("scan", "while"):
            return [self.term(trace) for trace in self.loop(equation, inputs)]
        if name == "custom_linear_solve":  # the matrix decides the result, and the method does not
            jaxprs = jaxprs[:1]
        inner = (x for body in jaxprs for x in self.traces_of(body, [given] * len(body.invars)))
        return self.alike(equation, union([opaque, *inner]))

    def alike(self, equation: Any, trace: Trace) -> list[Term]:
        """Outputs that any input may reach."""
        step = as_step(trace, equation, is_single=False)
        return [self.term(trace if is_continuous(v) else step) for v in equation.outvars]

    def sampler(self, equation: Any, given: Trace, choices: Trace) -> list[Term]:
        """Give the draws of a distribution, which step only as the parameters of `choices` move."""
        draws = given.follows & {NOISE}
        has_score = is_scored(equation) and bool(draws)
        step = as_step(choices._replace(follows=choices.follows | draws), equation, has_score)
        trace = union([given, step])._replace(bits=NONE)
        return [
            self.term(trace if is_continuous(v) else as_discrete(trace)._replace(bits=bits))
            for v in equation.outvars
            for bits in [given.bits if equations.holds_bits(v) else NONE]
        ]

    def custom(self, body: Any, inputs: list[Term]) -> list[Term]:
        """A custom derivative often spans patched formulas, but may also hide a step."""
        given = self.total(inputs)
        # Beside an exponential a maximum guards against overflow, as in softplus. In relu it bends.
        is_patched = bool(operations(body) & _PATCHES)
        outputs = []
        for term in self.read(body, inputs):
            trace = self.traces[term]
            own = inputs_of(trace.jumps - given.jumps)
            trace = trace._replace(
                follows=trace.follows | own,
                jumps=trace.jumps & given.jumps,
                kinks=trace.kinks & given.kinks if is_patched else trace.kinks,
                doubts=trace.doubts | own,
            )
            outputs.append(self.retraced(term, trace))
        return outputs

    def select(self, condition: Term, cases: Sequence[Term]) -> Term:
        total, test = self.total(cases), self.traces[condition]
        if test.jumps and len(cases) == 2:
            inherited = self.inherited_jumps(condition)
            if is_singular(condition, cases):
                own = {site._replace(is_singular=True) for site in test.jumps - inherited}
                test = test._replace(jumps=inherited | own)
            if only_poisons(cases):
                total = total._replace(edges=inputs_of(test.jumps - inherited))
                test = test._replace(jumps=inherited)
            elif branches_meet(condition, *cases):
                test = test._replace(kinks=test.jumps - inherited, jumps=inherited)
        trace = union([total, test._replace(follows=NONE, has_plateau=True, edges=NONE)])
        trace = trace._replace(bits=total.bits)
        return self.term(trace, operation="select_n", operands=(condition, *cases))

    def inherited_jumps(self, condition: Term) -> frozenset[Site]:
        """The jumps of the numbers that a condition compares."""
        if condition.operation in ("and", "or", "not"):
            return frozenset().union(*map(self.inherited_jumps, condition.operands))
        return self.total(condition.operands).jumps

    def difference(self, sides: list[Term]) -> Trace:
        """What decides a comparison."""
        total = self.total(sides)
        term, other = sorted(sides, key=lambda side: not side.moves)
        follows = self.traces[factor(term)].follows
        return total._replace(follows=follows) if other.constant == 0 else total

    def zeros(self, term: Term) -> frozenset[int]:
        """The inputs that locate where a term is zero."""
        term = factor(term)
        return NONE if term.sign is Sign.POSITIVE else locators(self.traces[term])

    def is_rarely_equal(self, name: str, inputs: list[Term]) -> bool:
        """Whether this is a guard such as `isfinite(x)` or `x == 0`, which no interval meets."""
        is_infinite = any(term.constant in (np.inf, -np.inf) for term in inputs)
        if name not in ("eq", "ne"):
            return name == "is_finite" or (name in COMPARISONS and is_infinite)
        if inputs[0] is inputs[1] or is_infinite:
            return True
        return not any(may_stick(self.traces[term]) for term in inputs if term.moves)

    def loop(self, equation: Any, inputs: list[Term]) -> list[Trace]:
        """Feed the carry back until it settles."""
        loop = split_loop(equation, [self.traces[term] for term in inputs])
        (*tests, body), carry = map(opened, bodies(equation)), loop.carry
        while True:
            outputs = self.traces_of(body, loop.constants + carry + loop.rows)
            merged = [union(pair) for pair in zip(carry, outputs, strict=False)]
            if merged == carry:
                break
            carry = merged
        stop = [x for test in tests for x in self.traces_of(test, loop.test_constants + carry)]
        return [union([trace, *stop]) for trace in carry] + outputs[len(carry) :]
