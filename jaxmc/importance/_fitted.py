"""Fits a proposal with part of a budget, and lays out fresh draws for the rest."""

from functools import partial
from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.rules import detached
from jaxmc._core.random import keys
from jaxmc._core.results.status import Status, flag
from jaxmc._core.runtime.compile import statistics
from jaxmc.importance._draws import kish_ess
from jaxmc.importance._eager import Memo, remembered
from jaxmc.importance._estimate.causes import FIT_NOT_CONVERGED, UNEXPLORED, UNSEEN_PEAKS, Faults
from jaxmc.importance._estimate.samplers import Budget, SobolSampler
from jaxmc.importance._fitting.budget import (
    may_reshape,
    mixture_size,
    split,
    split_for_flow,
    split_for_tolerance,
    split_frugally,
)
from jaxmc.importance._fitting.frugal import learn_frugally
from jaxmc.importance._fitting.objective import LOG_NEGLIGIBLE, Objective
from jaxmc.importance._fitting.reshape import Reshaped, reshape
from jaxmc.importance._fitting.stages import Learned, Task, learn
from jaxmc.importance._proposal.mixture import Blend
from jaxmc.importance._spaces import Space, evaluate, log_target_at, margin_at
from jaxmc.importance._targets import Function, Outputs

_MIN_FIT_ESS = 10
_MOST_UNSEEN = 0.01


class Fitted(NamedTuple):
    sampler: SobolSampler
    learned: Learned
    spent: Array | int
    faults: Faults


def fit_sampler(
    memo: Memo,
    key: Array,
    space: Space,
    f: Function,
    outputs: Outputs,
    objective: Objective,
    budget: Budget,
) -> Fitted:
    fit_key, draw_key = keys.split(key)
    stages, left = (split if budget.tolerance is None else split_for_tolerance)(budget.num_draws)
    sizes = mixture_size(space.dimension, stages.size)
    start = Blend.initial(space.dimension, *sizes, xp.result_type(float))
    task = Task(Partial(evaluate, space, f), outputs.count, objective, stages, budget.mesh)
    learned = remembered(memo, "fit", lambda: detached(lambda: learn(fit_key, task, start)))
    spent: Array | int
    spent, is_halved = stages.cost, None
    if may_reshape(budget.num_draws, space.dimension) and not objective.is_event:
        reserve, left = split_for_flow(stages, left)
        go_on = partial(reshape, keys.fold_in(key, 2), task, learned, reserve, outputs.is_safe)
        new = remembered(memo, "flow", lambda: detached(go_on))
        learned, faults = with_flow(objective, learned, new)
        spent = spent + new.evaluations
        is_halved = new.was_trained if reserve.halves and new.fitted.flow else None
    else:
        faults = judge_fit(objective, learned)
    budget = budget._replace(num_draws=left)
    sampler = SobolSampler.of(draw_key, space, learned.fitted, budget, outputs.footprint, is_halved)
    return Fitted(sampler, learned, spent, faults.without(Status.NO_HITS))  # it may yet hit


def with_flow(objective: Objective, simple: Learned, new: Reshaped) -> tuple[Learned, Faults]:
    learned = simple._replace(
        fitted=new.fitted,
        history=xp.append(simple.history, new.variance),
        heaviest_nan=xp.maximum(simple.heaviest_nan, new.heaviest_nan),
    )
    faults = judge_fit(objective, learned, new.ess)
    return learned, faults | UNSEEN_PEAKS(new.unseen > _MOST_UNSEEN)


def fit_frugally(
    memo: Memo, key: Array, space: Space, g: Function, outputs: Outputs, budget: Budget
) -> Fitted:
    """As `fit_sampler`, for an event. What is `learned` holds the true values of `g`."""
    fit_key, draw_key = keys.split(key)
    allowed, left = split_frugally(budget.num_draws)
    at_normals = Partial(margin_at, space, g), Partial(log_target_at, space)
    fit = partial(learn_frugally, fit_key, *at_normals, space.dimension, allowed)
    learned, design, trust, is_unexplored, spent = remembered(memo, "fit", lambda: detached(fit))
    budget = budget._replace(num_draws=left)
    sampler = SobolSampler.of(draw_key, space, learned.fitted, budget, outputs.footprint)
    faults = judge_fit(Objective(is_event=True), learned).without(Status.NO_HITS)
    faults = faults | UNEXPLORED(is_unexplored) | (0, {"surrogate_trust": trust})
    learned = learned._replace(values=design.values[None], log_weights=design.log_weights)
    return Fitted(sampler, learned, spent, faults)


@statistics
def judge_fit(objective: Objective, learned: Learned, flow_ess: Array | float = 0.0) -> Faults:
    """Judge a fit by its last draws, and by the heaviest one where f was NaN."""
    log_terms, _ = objective.terms(learned.values, learned.log_weights)
    ess = kish_ess(objective.log_weights(log_terms))
    typical = xp.min(objective.log_sizes(log_terms))
    if objective.normalized:
        typical = xp.minimum(typical, 0)
    return (
        Faults(*FIT_NOT_CONVERGED((ess > 0) & (xp.maximum(ess, flow_ess) < _MIN_FIT_ESS)))
        | flag(Status.INVALID_WEIGHTS, ~xp.isfinite(xp.max(learned.log_weights)))
        | flag(Status.NONFINITE_VALUE, learned.heaviest_nan > typical + LOG_NEGLIGIBLE)
        | flag(Status.NO_HITS, xp.all(log_terms[: len(learned.values)] == -xp.inf))
    )
