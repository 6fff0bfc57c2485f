"""A user's function, with the terms that its steps and kinks add to the derivatives of its mean."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr
from jax.tree_util import Partial

from jaxmc._core.gradients.boundary import checks
from jaxmc._core.gradients.boundary.sites import Sites, shiftable
from jaxmc._core.gradients.boundary.survey import Survey
from jaxmc._core.gradients.boundary.terms import Cells, Inputs, Kind, Margins, Surfaces
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.continuity.findings import POINT, Jumps, Site
from jaxmc._core.gradients.continuity.search import NoiseTrial, Trial
from jaxmc._core.gradients.order import derivative_only
from jaxmc._core.gradients.rules import guarded
from jaxmc._core.jaxpr.interpreter import bind, descend, evaluate
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.jaxpr.structure import walk
from jaxmc._core.runtime.compile import is_value_only
from jaxmc._core.trees import PyTree


class Followed:
    """`fn` of a point shaped like `point`, for an estimator that calls `add_terms` on its draws.

    It is called as `guard_jumps` is, and warns only of what those terms leave out.

    Attributes:
        plain: `fn` itself.
        found: Its analysis, of what the point's floats cross as they move.
        rest: The same, less the steps and kinks that are followed.
        surfaces: The steps and kinks that are followed.
        ramps: The steep sigmoids, which are only surveyed.
        kink_movers: The parameters that move a kink which is not followed.
    """

    def __init__(
        self,
        name: str,
        fn: Callable[[PyTree], PyTree],
        point: PyTree,
        kind: Kind = Kind.VALUES,
        *,
        overflows: bool = False,
        follows: bool = True,
    ) -> None:
        converted, parameters = jax.closure_convert(lambda x: fn(x), point)
        self.plain, self.kind = fn, kind
        found = find_jumps(converted, point, *parameters)
        self.inputs = found.staged.constants, list(parameters)
        able = shiftable(found.staged.jaxpr) if follows else set()
        able -= {site.equation for site in found.steps | found.kinks if site.is_singular}
        steps = _among(found.steps, able)
        # A comparison that is followed as a step is followed as a kink too.
        kinks = _among(found.kinks, able - _ids(steps) if kind is not Kind.EVENT else set())
        self.surfaces = _surfaces(found, steps, kind, 1) + _surfaces(found, kinks, kind, 2)

        self.ramps = _surfaces(found, _among(found.ramps, able), Kind.RAMP, 1)

        missed = found.kinks - _among(found.kinks, _ids(steps | kinks))
        count = sum(surfaces.count for surfaces in self.surfaces if surfaces.order == 1)
        if count and not _has_second_derivative(kind, count, steps):
            missed |= steps
        rest = found._replace(steps=found.steps - steps, kinks=missed)
        has_trial = bool(found.trial) or any(site.is_singular for site in rest.on_point().steps)
        if (has_trial or found.noise_trial) and (steps or not found.trial):
            held, jaxpr = _without(steps, found, point, parameters)
            rest = rest._replace(
                trial=Trial(held, jaxpr, point, *parameters) if has_trial else None,
                noise_trial=found.noise_trial and NoiseTrial(held, jaxpr, point, *parameters),
            )
        is_density = kind is Kind.LOG_DENSITY
        if is_value_only():
            self._fn, self.surfaces, self.ramps = fn, [], []
        else:
            self._fn = guarded(name, converted, point, parameters, rest, is_density, overflows)
        self.found, self.rest = found.on_point(), rest.on_point()
        self.kink_movers = list(itertools.compress(parameters, rest.move(rest.kinks)))

    def __call__(self, x: PyTree) -> Any:
        return self._fn(x)

    def cells(self, of: Surfaces) -> Cells:
        """Labels the pieces between its surfaces, so that the bands `of` others can stay in one."""
        others = [x for x in self.surfaces if x is not of and x.is_on_point]
        return Partial(functools.partial(_cells, others), self.inputs) if others else None

    def steps_beside(self, of: Surfaces) -> Margins:
        """Give the margins of its steps, if those `of` a density could lie on one of them."""
        own = [x for x in self.surfaces if x.order == 1 and x.is_on_point]
        is_due = own and of.kind is Kind.LOG_DENSITY and of.order == 1 and of is not own[0]
        return Partial(own[0].all_margins, self.inputs) if is_due else None

    @property
    def is_in_cells(self) -> bool:
        """Whether those show all of its steps. Else a density's steps must not be followed."""
        return self.kind is Kind.VALUES and not self.rest.steps

    def movers(self, surfaces: Surfaces) -> list[Array]:
        return list(itertools.compress(self.inputs[1], surfaces.movers))


class _Record(NamedTuple):
    """What the draws so far have shown of some surfaces."""

    survey: Survey
    misfits: Array  # [NUM_MISFITS, blocks]
    failures: checks.Failures


Surveys = list[list[_Record]]


def start_terms(f: Followed | None, density: Followed | None) -> Surveys:
    """What `add_terms` carries from one batch to the next."""

    def empty(surfaces: Surfaces) -> _Record:
        misfits = jnp.zeros((checks.NUM_MISFITS, checks.BLOCKS))
        return _Record(Survey.empty(surfaces.count), misfits, checks.Failures(*jnp.zeros(3)))

    return [list(map(empty, fn.surfaces + fn.ramps)) if fn else [] for fn in (f, density)]


def judge_terms(result: checks.Result, surveys: Surveys) -> checks.Result:
    """Flag a finished `result` whose derivative rests on doubtful boundary terms."""
    return checks.add_failures(result, [x.failures for records in surveys for x in records])


def add_terms(
    f: Followed | None,
    density: Followed | None,
    surveys: Surveys,
    values: Array,
    log_weights: Array,
    points: PyTree,
    fixed_log_weights: Array,
    total: int,
) -> tuple[Surveys, Array, Array]:
    """The new surveys, and `values` [outputs, n] and `log_weights` [n] with their boundary terms.

    The draws `points` [..., n] have `fixed_log_weights` under the target, and are among `total`.
    """

    def add(fn: Followed | None, records: list[_Record], x: Array) -> tuple[list[_Record], Array]:
        if fn is None:
            return records, x
        new = []
        for surfaces, record in zip(fn.surfaces + fn.ramps, records, strict=True):
            compute = functools.partial(_record_and_terms, surfaces, total)
            args = (
                record,
                fn.inputs,
                points,
                lax.stop_gradient(fixed_log_weights),
                (f or fn).cells(surfaces),
                (f or fn).steps_beside(surfaces),
                lax.stop_gradient(x),
            )
            movers = fn.movers(surfaces), points if surfaces.is_on_point else None
            record, terms = derivative_only(compute, args, (record, x), surfaces.order, movers)
            new.append(lax.stop_gradient(record))
            x += terms
        return new, x

    of_f, values = add(f, surveys[0], values)
    of_density, (log_weights,) = add(density, surveys[1], log_weights[None])
    return [of_f, of_density], values, log_weights


def _record_and_terms(
    surfaces: Surfaces,
    total: int,
    record: _Record,
    inputs: Inputs,
    points: PyTree,
    log_weights: Array,
    cells: Cells,
    steps_of_f: Margins,
    like: Array,
) -> tuple[_Record, Array]:
    survey = surfaces.surveyed(record.survey, inputs, lambda: points, log_weights, cells)
    terms, misfits = jnp.zeros_like(like), record.misfits
    blocks = math.gcd(len(log_weights), checks.BLOCKS)  # a chain's draws lie side by side
    if surfaces.kind is not Kind.RAMP:
        weights = jnp.exp(log_weights - log_weights.max())
        terms, each = surfaces.terms(total, survey, inputs, points, weights)
        sums = each.reshape(len(each), blocks, -1).sum(-1)
        misfits = misfits.at[:, :blocks].add(sums.astype(misfits.dtype))
    failures = surfaces.failures(survey, total, inputs, misfits[:, :blocks])
    if steps_of_f:
        is_shared = surfaces.share_one(steps_of_f, inputs, points, log_weights > -jnp.inf)
        failures = failures._replace(shared_surface=record.failures.shared_surface + is_shared)
    return _Record(survey, misfits, failures), terms


def _cells(surfaces: list[Surfaces], inputs: Inputs, points: PyTree) -> Array:
    sides = jnp.concatenate([x.all_margins(inputs, points) > 0 for x in surfaces])
    labels = np.random.default_rng(0).integers(2**32, size=(len(sides), 1), dtype=np.uint32)
    return jnp.sum(sides * labels, 0, jnp.uint32)


def _ids(sites: frozenset[Site]) -> set[int]:
    return {site.equation for site in sites}


def _among(sites: frozenset[Site], ids: set[int]) -> frozenset[Site]:
    return frozenset(site for site in sites if site.equation in ids)


def _surfaces(found: Jumps, sites: frozenset[Site], kind: Kind, order: int) -> list[Surfaces]:
    """Keep those on the noise alone apart, since draws that move do not cross them."""
    on_point = _among(sites, {site.equation for site in sites if POINT in site.inputs})
    both = [
        Surfaces(found.staged.jaxpr, Sites(_ids(x)), kind, order, found.move(x), x is on_point)
        for x in (on_point, sites - on_point)
        if x
    ]
    return [surfaces for surfaces in both if surfaces.count]


def _has_second_derivative(kind: Kind, count: int, steps: frozenset[Site]) -> bool:
    """It has a further term on a corner, and needs draws on both sides."""
    return kind is Kind.VALUES and count == 1 and not any(site.is_bent for site in steps)


def _without(
    steps: frozenset[Site], found: Jumps, point: PyTree, parameters: list[Array]
) -> tuple[Partial, Any]:
    """Hold the outputs of `steps` at 1, for a search for other jumps. Also return the jaxpr."""
    ids = _ids(steps)

    def rule(equation: Any, inputs: list[Any], marks: list[bool]) -> list[Array]:
        if id(equation) in ids:
            return [jnp.ones(v.aval.shape, v.aval.dtype) for v in equation.outvars]
        if ids.isdisjoint(map(id, walk(equation))):
            return bind(equation, inputs)
        return descend(rule, equation, inputs, marks, drops_rules=True)

    def held(*args: PyTree) -> list[Array]:
        closed = ClosedJaxpr(found.staged.jaxpr, found.staged.constants)
        return evaluate(rule, closed, jax.tree.leaves(args))

    staged = stage(held, point, *parameters) if steps else found.staged
    return staged.fn, staged.jaxpr
