"""The terms of a `Followed` function, for a method that adds them to each batch of its draws."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.boundary import bandwidth
from jaxmc._core.gradients.boundary.function import Followed, beside
from jaxmc._core.gradients.boundary.terms import Beside, Kind, Record, Surfaces
from jaxmc._core.gradients.choices import Choices
from jaxmc._core.gradients.order import derivative_only, is_differentiated
from jaxmc._core.gradients.outcome import Outcome, Result, merge, with_outcome
from jaxmc._core.jaxpr.interpreter import Inputs
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.trees import PyTree

_EXAMINED = 256  # draws of each batch, at which the choices are checked


class Surveys(NamedTuple):
    """What `add_terms` carries from one batch to the next."""

    records: list[list[tuple[Record, Outcome]]]  # for each surface of f, and of the density
    outcome: Outcome  # of all but the surfaces
    anchor: Array  # for `with_outcome`

    @property
    def has_surfaces(self) -> bool:
        return any(self.records)


def start_terms(f: Followed | None, density: Followed | None) -> Surveys:
    def empty(surfaces: Surfaces) -> tuple[Record, Outcome]:
        return Record.empty(surfaces.count, bandwidth.BLOCKS), Outcome().as_arrays()

    records = [list(map(empty, fn.surfaces + fn.ramps)) if fn else [] for fn in (f, density)]
    used = Outcome(*(fn.has_slope() if fn else False for fn in (f, density)))
    return Surveys(
        records, used.as_arrays(), xp.asarray(sum(x.anchor() for x in (f, density) if x), float)
    )


def judge_terms(estimate: Result, surveys: Surveys) -> Result:
    """Say how a finished `estimate` was differentiated, and refuse terms that failed a check."""
    outcomes = (x for records in surveys.records for _, x in records)
    return with_outcome(estimate, surveys.outcome, *outcomes, anchor=surveys.anchor)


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
    """Return the new surveys, and `values` [outputs, n] and `log_weights` [n] with their terms.

    The draws `points` [..., n] have `fixed_log_weights` under the target, and are among `total`.
    """
    moves = bool(f and not f.found.is_flat) and is_differentiated(points)
    outcome = merge(surveys.outcome, Outcome(moves, is_differentiated(log_weights)))

    def add(fn: Followed | None, records: list[PyTree], x: Array) -> tuple[list[PyTree], Array]:
        if fn is None:
            return records, x
        new = []
        for surfaces, old in zip(fn.surfaces + fn.ramps, records, strict=True):
            compute = functools.partial(_boundary_terms, surfaces, total)
            held = lax.stop_gradient((fixed_log_weights, x))
            args = old[0], fn.inputs, points, beside(surfaces, f, density), *held
            movers = fn.movers(surfaces), points if surfaces.is_on_point else None
            record, terms = derivative_only(compute, args, (old, x), surfaces.order, movers)
            new.append(lax.stop_gradient(record))
            x += terms
        return new, x

    of_f, values = add(f, surveys.records[0], values)
    of_density, (log_weights,) = add(density, surveys.records[1], log_weights[None])
    if f and (choices := f.choices):
        args = f.inputs, list(map(is_differentiated, f.inputs[1])), points
        movers = f.movers(choices), points if choices.is_on_point else None
        compute, like = functools.partial(_score, choices, total), (log_weights, outcome)
        scores, found = derivative_only(compute, args, like, 1, movers)
        log_weights, outcome = log_weights + scores, merge(outcome, found)
    return Surveys([of_f, of_density], outcome, surveys.anchor), values, log_weights


def _boundary_terms(
    surfaces: Surfaces,
    total: int,
    record: Record,
    inputs: Inputs,
    points: PyTree,
    neighbours: Beside,
    log_weights: Array,
    like: Array,
) -> tuple[tuple[Record, Outcome], Array]:
    survey = record.survey._replace(is_idle=surfaces.idle(inputs, points))
    survey = surfaces.surveyed(survey, inputs, lambda: points, log_weights, neighbours)
    record, terms = record._replace(survey=survey), jnp.zeros_like(like)
    if surfaces.kind is not Kind.RAMP:
        weights = jnp.exp(log_weights - log_weights.max())
        record = record._replace(survey=surfaces.probed(survey, inputs, points, total, weights))
        record, terms = surfaces.terms(total, record, inputs, points, bandwidth.in_blocks, weights)
    return (record, surfaces.outcome(record, total, inputs)), terms


def _score(
    choices: Choices, total: int, inputs: Inputs, is_moved: list[Array], points: PyTree
) -> tuple[Array, Outcome]:
    points = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), points)
    few = jax.tree.map(lambda x: x[:_EXAMINED], points)
    tally = jax.vmap(choices.run, (None, 0, None))(inputs, points, total)[1]
    return score(tally.log_prob.sum(1)), choices.examine(inputs, is_moved, few, total)[2]
