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
from jaxmc._core.autodiff.continuity.findings import Jumps, Site
from jaxmc._core.autodiff.continuity.search import Trial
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
        found: Its analysis.
        rest: The same, less the steps and kinks that are followed.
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
        self.found = found = find_jumps(converted, point, *parameters)
        self.inputs = found.staged.constants, list(parameters)
        able = shiftable(found.staged.jaxpr) if follows else set()
        able -= {site.equation for site in found.steps | found.kinks if site.is_singular}
        steps = _among(found.steps, able)
        # A comparison that is followed as a step is followed as a kink too.
        kinks = _among(found.kinks, able - _ids(steps) if kind is not Kind.EVENT else set())
        self.surfaces = [
            Surfaces(found.staged.jaxpr, Sites(_ids(sites)), kind, order, found.move(sites))
            for order, sites in ((1, steps), (2, kinks))
            if sites
        ]
        self.surfaces = [surfaces for surfaces in self.surfaces if surfaces.count]

        missed = found.kinks - _among(found.kinks, _ids(steps | kinks))
        if any(x.order == 1 and not _has_second_derivative(x, steps) for x in self.surfaces):
            missed |= steps
        self.rest = found._replace(steps=found.steps - steps, kinks=missed)
        if (found.trial and steps) or any(site.is_singular for site in self.rest.steps):
            self.rest = self.rest._replace(trial=_trial_without(steps, found, point, parameters))
        is_density = kind is Kind.LOG_DENSITY
        self._fn = guarded(name, converted, point, parameters, self.rest, is_density, overflows)

    def __call__(self, x: PyTree) -> Any:
        return self._fn(x)

    def cells(self, of: Surfaces) -> Cells:
        """Labels the pieces between its surfaces, so that the bands `of` others can stay in one."""
        others = [surfaces for surfaces in self.surfaces if surfaces is not of]
        return Partial(functools.partial(_cells, others), self.inputs) if others else None

    @property
    def is_in_cells(self) -> bool:
        """Whether those show all of its steps. Else a density's steps must not be followed."""
        return self.kind is Kind.VALUES and not self.rest.steps

    @property
    def kink_movers(self) -> list[Array]:
        """The parameters that move a kink which is not followed."""
        return list(itertools.compress(self.inputs[1], self.rest.move(self.rest.kinks)))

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
            movers = fn.movers(surfaces), points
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


def _has_second_derivative(surfaces: Surfaces, steps: frozenset[Site]) -> bool:
    """It has a further term on a corner, and needs draws on both sides."""
    has_corner = surfaces.count > 1 or any(site.is_bent for site in steps)
    return surfaces.kind is Kind.VALUES and not has_corner


def _trial_without(
    steps: frozenset[Site], found: Jumps, point: PyTree, parameters: list[Array]
) -> Trial:
    """The search for jumps other than `steps`, whose outputs are held at 1."""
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
    return Trial(staged.fn, staged.jaxpr, point, *parameters)
