"""Goes on from a simple fit to a flow, if the fit is poor or climbers find peaks that it misses."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.jaxpr.logarithm import log_size_of_first
from jaxmc._core.jaxpr.terms import log_term_of_first
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import analysis
from jaxmc._core.trees import PyTree, matmul, select, take
from jaxmc.importance._fitting.budget import FEW_DIMENSIONS, Reserve
from jaxmc.importance._fitting.objective import Objective
from jaxmc.importance._fitting.stages import Learned, Task
from jaxmc.importance._fitting.training import train
from jaxmc.importance._proposal.components import Components
from jaxmc.importance._proposal.flow import CAPACITY, GROUP, Flow
from jaxmc.importance._proposal.mixture import Blend
from jaxmc.importance._search.ellipses import (
    CALLS,
    as_components,
    cost_of_ellipses,
    fit_ellipses,
    unseen_share,
)
from jaxmc.importance._search.landscape import Landscape, is_differentiable
from jaxmc.importance._search.peaks import Effort, Known, Peaks, Starts, find_peaks
from jaxmc.importance._search.starts import starts_on_terms, unexplained_starts

_POOR = 8.0  # a relative variance of one draw
_AMPLE = 200_000  # evaluations, from which a flow beats even a fair fit
_PEAKED = 20.0  # that of the reference, above which its draws may have passed over a peak
_NEGLIGIBLE = 8.0  # below the log of the mass that the fit found
_LEAST_SHARE = 1e-3  # of an ellipse that gets a flow
_MAX_WAVES, _PATIENCE, _PROBES = 32, 8, 8
_CLIMBER_COST = 300  # in slopes, over the waves of a usual search
_TRY_SHARE, _MOST_TRIES = 8, 32768  # an eighth of the budget chooses the starts of a wave
_LEAST_CLIMBERS, _MOST_CLIMBERS = 4, 512

Evaluate = Callable[[Array], tuple[Array, Array]]  # the outputs of f, and a log weight


class Reshaped(NamedTuple):
    fitted: Blend
    variance: Array  # of one of its draws, over the squared mean
    ess: Array  # of the last stage of a flow; 0 if none was trained
    heaviest_nan: Array
    was_trained: Array
    unseen: Array  # the share of the mass in peaks that are probably still missed
    evaluations: Array


def reshape(key: Array, task: Task, simple: Learned, reserve: Reserve, is_safe: bool) -> Reshaped:
    """Only an `f` that `is_safe` is differentiated: the slopes of a black box cost calls."""
    search_key, start_key, train_key = keys.split(key, 3)
    blend, variance = simple.fitted, simple.history[-1]
    known, zero = Known(blend, _log_mass(task.objective, simple)), xp.zeros_like(variance)
    land, effort = _plan_search(task, simple, reserve.search, is_safe)
    can_search, has_hits = effort.climbers >= _LEAST_CLIMBERS, xp.isfinite(known.log_mass)

    def search(_: PyTree) -> tuple[Peaks, Array]:
        return find_peaks(search_key, land, known, _plan_starts(task, land, effort), effort)

    peaks, climbed = Peaks.empty(effort.kept, land.dimension, zero.dtype), xp.int32(0)
    if can_search:
        is_peaked = has_hits & (simple.history[0] > _PEAKED)
        peaks, climbed = control.only_if(is_peaked, search, (peaks, climbed))
    matters = peaks.is_promising & (peaks.log_mass > known.log_mass - _NEGLIGIBLE)
    has_missed = xp.any(matters & known.misses(peaks.z, peaks.height))

    def go_on(_: Reshaped) -> Reshaped:
        parts, weights, unseen, measured = _full_rank(blend.components), blend.weights, zero, 0
        if can_search:
            added, masses, unseen, measured = _on_peaks(land, known, peaks, reserve.flow // 4)
            parts = jax.tree.map(lambda *x: xp.concatenate(x), parts, added)
            weights = xp.concatenate([weights * xp.maximum(1 - masses.sum(), 0.01), masses])
        start = Flow.around(start_key, parts, xp.where(weights > _LEAST_SHARE, weights, 0))
        stages = task.stages._replace(number=(reserve.flow - measured) // task.stages.size)
        trained = train(train_key, task._replace(stages=stages), blend, start)
        own, rival = trained.variance, xp.fmax(trained.rival_variance, variance)
        is_better = (own < rival) | (task.family == "flow")
        best, least = select(is_better, (trained.fitted, own), (blend.with_room_for_flow(), rival))
        ess, spent = stages.size / (1 + least), climbed + (measured + stages.cost)
        return Reshaped(best, least, ess, trained.heaviest_nan, xp.bool(True), unseen, spent)

    kept = Reshaped(blend, variance, zero, zero - xp.inf, xp.bool(False), zero, climbed)
    if not reserve.flow:
        return kept._replace(unseen=zero + has_missed)
    kept = kept if on_host() else kept._replace(fitted=blend.with_room_for_flow())
    # In many dimensions, ellipses on several peaks are too thin in tails that no trial sees.
    is_ample = land.dimension > FEW_DIMENSIONS and reserve.flow >= _AMPLE
    is_poor = (variance > _POOR) | (is_ample & (matters.sum() > 1))
    is_needed = has_missed | (has_hits & is_poor) | (task.family == "flow")
    return control.only_if(is_needed, go_on, kept)


def _on_peaks(
    land: Landscape, known: Known, peaks: Peaks, budget: int
) -> tuple[Components, Array, Array, int]:
    """Give ellipses, their shares of the mass, the share of unseen peaks, and the evaluations."""
    each = cost_of_ellipses(land._replace(block=1), 1)
    capacity = min(max(budget // each, 1), CAPACITY - GROUP)
    ellipses = fit_ellipses(land, take(peaks, slice(capacity)), capacity)[0]
    log_total = xp.logaddexp(known.log_mass, xp.logsumexp(ellipses.log_mass))
    masses = xp.nan_to_num(xp.exp(ellipses.log_mass - log_total))
    at_most = capacity * each + CALLS * land.block
    return as_components(ellipses), masses, unseen_share(known, ellipses, masses, capacity), at_most


def _full_rank(components: Components) -> Components:
    _, dimension, rank = components.basis.shape
    if rank == dimension:
        return components
    stretched = matmul(components.basis * (components.stretch[:, None] - 1), components.basis.mT)
    roots = components.scale[:, :, None] * (xp.eye(dimension, dtype=stretched.dtype) + stretched)
    return Components.from_roots(components.loc, roots)


def _log_ratio(
    evaluate: Evaluate,
    objective: Objective,
    log_sizes: Array,
    z: Array,
) -> Array:
    """Give the integrand, with each output in its own unit; or a log density alone."""
    if not objective.normalized:
        return evaluate(z)[1].astype(z.dtype)
    values, log_target = evaluate(z) if objective.is_log else log_size_of_first(evaluate, z)
    return (jax.nn.logsumexp(values - log_sizes) + log_target).astype(z.dtype)


def _log_mass(objective: Objective, simple: Learned) -> Array:
    """Estimate the log of the mean of `exp(_log_ratio)`."""
    log_terms, _ = objective.terms(simple.values, simple.log_weights)
    relative = log_terms - objective.log_sizes(log_terms)
    found = relative if objective.normalized else simple.log_weights
    return xp.logsumexp(found) - math.log(len(simple.log_weights))


def _plan_search(
    task: Task, simple: Learned, budget: int, is_safe: bool
) -> tuple[Landscape, Effort]:
    objective, dimension = task.objective, simple.fitted.components.loc.shape[1]
    log_sizes = objective.log_sizes(objective.terms(simple.values, simple.log_weights)[0])
    log_ratio = Partial(_log_ratio, task.evaluate, objective, log_sizes[:, 0])
    land = Landscape(log_ratio, dimension, is_safe and is_differentiable(log_ratio, dimension), 1)
    wanted = budget / (_CLIMBER_COST * land.slope_cost**0.7)
    climbers = min(2 ** math.floor(math.log2(max(wanted, 1))), _MOST_CLIMBERS)
    kept = min(2 * climbers, CAPACITY)
    effort = Effort(climbers, _MAX_WAVES, _PATIENCE, _PROBES, kept, [(dimension,)], budget)
    return land._replace(block=climbers), effort


def _plan_starts(task: Task, land: Landscape, effort: Effort) -> Starts:
    tries = max(effort.max_evaluations // (_TRY_SHARE * land.slope_cost), effort.climbers)
    starts = partial(unexplained_starts, land, min(tries, _MOST_TRIES))
    is_plain = land.has_gradient and task.objective.normalized and not task.objective.is_log
    if not (is_plain and _is_sum(task.evaluate, land.dimension)):
        return starts
    return partial(starts_on_terms, Partial(_log_term, task.evaluate), land.dimension, starts)


@analysis
def _is_sum(evaluate: Evaluate, dimension: int) -> bool:
    counts = []
    jax.eval_shape(
        lambda z: counts.append(log_term_of_first(evaluate, z, z[0])[2]), jnp.zeros(dimension)
    )
    return counts[0] > 1


def _log_term(evaluate: Evaluate, z: Array, pick: Array) -> Array:
    logs, log_target, _ = log_term_of_first(evaluate, z, pick)
    return (jax.nn.logsumexp(logs) + log_target).astype(z.dtype)
