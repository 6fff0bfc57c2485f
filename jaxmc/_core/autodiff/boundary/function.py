"""A user's function, with the terms that its steps and kinks add to the derivatives of its mean."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr
from jax.tree_util import Partial

from jaxmc._core.autodiff.boundary.sites import Sites, shiftable
from jaxmc._core.autodiff.boundary.survey import Survey
from jaxmc._core.autodiff.boundary.terms import Cells, Inputs, Kind, Surfaces
from jaxmc._core.autodiff.continuity.analysis import find_jumps
from jaxmc._core.autodiff.continuity.findings import POINT, Jumps, Site
from jaxmc._core.autodiff.continuity.search import NoiseTrial, Trial
from jaxmc._core.autodiff.dormant import dormant
from jaxmc._core.autodiff.rules import guarded
from jaxmc._core.autodiff.staging import stage
from jaxmc._core.interpreter import descend, evaluate
from jaxmc._core.trees import PyTree


class Followed:
    """`fn` of a point shaped like `point`, for an estimator that calls `add_terms` on its draws.

    It is called as `guard_jumps` is, and warns only of what those terms leave out.

    Attributes:
        plain: `fn` itself.
        found: Its analysis, of what the point's floats cross as they move.
        rest: The same, less the steps and kinks that are followed.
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

        missed = found.kinks - _among(found.kinks, _ids(steps | kinks))
        count = sum(surfaces.count for surfaces in self.surfaces if surfaces.order == 1)
        if count and not _has_second_derivative(kind, count, steps):
            missed |= steps
        rest = found._replace(steps=found.steps - steps, kinks=missed)
        has_trial = bool(found.trial) or any(site.is_singular for site in rest.on_point().steps)
        if (has_trial or found.noise_trial) and (steps or not found.trial):
            searched = *_without(steps, found, point, parameters), point, *parameters
            rest = rest._replace(
                trial=Trial(*searched) if has_trial else None,
                noise_trial=found.noise_trial and NoiseTrial(*searched),
            )
        is_density = kind is Kind.LOG_DENSITY
        self._fn = guarded(name, converted, point, parameters, rest, is_density, overflows)
        self.found, self.rest = found.on_point(), rest.on_point()
        self.kink_movers = list(itertools.compress(parameters, rest.move(rest.kinks)))

    def __call__(self, x: PyTree) -> Any:
        return self._fn(x)

    def cells(self, of: Surfaces) -> Cells:
        """Labels the pieces between its surfaces, so that the bands `of` others can stay in one."""
        others = [x for x in self.surfaces if x is not of and x.is_on_point]
        return Partial(functools.partial(_cells, others), self.inputs) if others else None

    @property
    def is_in_cells(self) -> bool:
        """Whether those show all of its steps. Else a density's steps must not be followed."""
        return self.kind is Kind.VALUES and not self.rest.steps

    def movers(self, surfaces: Surfaces) -> list[Array]:
        return list(itertools.compress(self.inputs[1], surfaces.movers))


Surveys = list[list[Survey]]


def start_terms(f: Followed | None, density: Followed | None) -> Surveys:
    """What `add_terms` carries from one batch to the next."""
    return [[Survey.empty(x.count) for x in fn.surfaces] if fn else [] for fn in (f, density)]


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

    def add(fn: Followed | None, surveys: list[Survey], x: Array) -> tuple[list[Survey], Array]:
        if fn is None:
            return surveys, x
        new = []
        for surfaces, survey in zip(fn.surfaces, surveys, strict=True):
            compute = functools.partial(_survey_and_terms, surfaces, total)
            args = (
                survey,
                fn.inputs,
                points,
                lax.stop_gradient(fixed_log_weights),
                (f or fn).cells(surfaces),
            )
            movers = fn.movers(surfaces), points if surfaces.is_on_point else None
            survey, terms = dormant(compute, args, (survey, x), surfaces.order, movers)
            new.append(lax.stop_gradient(survey))
            x += terms
        return new, x

    of_f, values = add(f, surveys[0], values)
    of_density, (log_weights,) = add(density, surveys[1], log_weights[None])
    return [of_f, of_density], values, log_weights


def _survey_and_terms(
    surfaces: Surfaces,
    total: int,
    survey: Survey,
    inputs: Inputs,
    points: PyTree,
    log_weights: Array,
    cells: Cells,
) -> tuple[Survey, Array]:
    survey = surfaces.surveyed(survey, inputs, lambda: points, log_weights, cells)
    return survey, surfaces.terms(total, survey, inputs, points)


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
        return descend(rule, equation, inputs, marks)

    def held(*args: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(args)
        closed = ClosedJaxpr(found.staged.jaxpr, found.staged.constants)
        return evaluate(rule, closed, leaves, [True] * len(leaves))

    staged = stage(held, point, *parameters) if steps else found.staged
    return staged.fn, staged.jaxpr
