"""Trains a flow on its own weighted draws, which it uses again for several stages.

This is EM: a draw is shared out among the flows once, and each then fits its part by optax
(Müller et al. 2019; Heimel et al. 2023).
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import optax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import phase
from jaxmc._core.runtime.devices import spread
from jaxmc._core.runtime.optimizers import for_loop
from jaxmc._core.trees import PyTree, take
from jaxmc.distributions._math.noise import normal
from jaxmc.importance._draws import kish_ess, spaced_indices
from jaxmc.importance._fitting.objective import heaviest_nan, relative_variance
from jaxmc.importance._fitting.polish import descend
from jaxmc.importance._fitting.stages import Task, evaluate_all
from jaxmc.importance._proposal.flow import CAPACITY, GROUP, Flow
from jaxmc.importance._proposal.mixture import AXES, Blend, inflation, log_inflation

_WINDOW, _AGEING = 6, 0.8  # the stages whose draws are kept, and what one more does to their weight
_BATCH, _DRAWS_A_STEP = 64, 100  # for each flow; and new ones, of all
_DEFENSIVE = 16  # draws for each of the reference
_RATE, _WARMUP = 0.03, 20
_FAR, _LEAST_PACE = 40.0, 0.05  # draws for each effective one, from which the rate is in full


_Schedule = tuple[optax.GradientTransformation | None, int]  # the user's optimiser; all steps


class _Replay(NamedTuple):
    z: Array  # [dimension, stages, n]
    weights: Array  # [flows, stages, n]; those of a stage sum to its effective size
    first_ess: Array  # of the first stage


class Trained(NamedTuple):
    fitted: Blend
    variance: Array  # of one draw, over the squared mean
    rival_variance: Array  # as the flow's draws show it, which may lie where its own do not
    heaviest_nan: Array


def train(key: Array, task: Task, rival: Blend, flow: Flow) -> Trained:
    """Fit `flow` in all stages but the last, which judges it and the `rival`."""
    (number, size, _), objective = task.stages, task.objective
    steps, dtype = max(size // _DRAWS_A_STEP, 8), flow.loc.dtype
    schedule = task.optimizer, number * steps

    def stage(state: tuple[PyTree, ...], index: Array) -> tuple[tuple[PyTree, ...], PyTree]:
        flow, memory, replay, _ = state
        draw_key, pick_key = keys.split(keys.fold_in(key, index))
        z, each, log_ratio = _explore(draw_key, flow, size)
        found = evaluate_all(task.evaluate, spread(z, task.mesh, axis=1))
        values, log_weights = found[0].astype(dtype), found[1].astype(dtype) - log_ratio
        wanted = objective.log_weights(objective.terms(values, log_weights)[0])
        figures = relative_variance(wanted), heaviest_nan(values, log_weights)
        replay = _remember(replay, index, z, wanted, each + xp.log(flow.weights)[:, None])
        offset = keys.uniform(pick_key, (), dtype)
        flow, memory = control.when_any(
            (index < number - 1) & (replay.weights.sum() > 0),
            lambda: _improve(offset, flow, schedule, memory, replay, steps),
            (flow, memory),
        )
        return (flow, memory, replay, (z, wanted, log_ratio)), figures

    stores = (xp.zeros((x, _WINDOW, size), dtype) for x in (flow.loc.shape[1], CAPACITY))
    empty = _Replay(next(stores), next(stores), xp.ones((), dtype))
    none = xp.zeros(size, dtype)
    start = flow, _first_memory(schedule, flow), empty, (empty.z[:, 0], none, none)
    (flow, _, _, last), (variances, nans) = control.scan(stage, start, xp.arange(number))
    z, wanted, log_ratio = last
    of_rival = relative_variance(wanted, log_ratio - rival.densities(z).log_ratio)
    return Trained(rival._replace(flow=flow).relying_on(AXES), variances[-1], of_rival, nans.max())


def _explore(key: Array, flow: Flow, size: int) -> tuple[Array, Array, Array]:
    """Draw as a blend will. Also give each flow's log density, and the log ratio of the whole."""
    (select_key, noise_key), dimension = keys.split(key), flow.loc.shape[1]
    noise, plain = normal(noise_key, (dimension, size), flow.loc.dtype), size // _DEFENSIVE
    selector = keys.uniform(select_key, (size,), noise.dtype)
    z = flow.transform(selector, noise * inflation(dimension) ** 0.5)
    z = z.at[:, :plain].set(noise[:, :plain])
    each, (slope, offset) = flow.each_log_density(z), log_inflation(dimension)
    drawn = flow.mixed(each, slope)[1] + offset + xp.sum(z**2, 0) / 2
    return z, each[0], xp.logaddexp(drawn + math.log1p(-plain / size), math.log(plain / size))


def _grouped(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(-1, GROUP, *x.shape[1:]), tree)


def _remember(old: _Replay, index: Array, z: Array, log_weights: Array, odds: Array) -> _Replay:
    """Add draws, each shared among the flows by its log `odds` [flows, n]."""
    # Truncated, so that no one draw steers a step (Ionides 2008).
    weights = xp.minimum(xp.nan_to_num(xp.softmax(log_weights)), 0.5 / len(log_weights) ** 0.5)
    ess = kish_ess(xp.log(weights))
    weights *= ess / weights.sum()
    shared, slot = xp.nan_to_num(xp.softmax(odds, 0) * weights), index % _WINDOW
    aged = (_AGEING * old.weights).at[:, slot].set(shared)
    return _Replay(old.z.at[:, slot].set(z), aged, xp.where(index == 0, ess, old.first_ess))


def _optimizer(
    schedule: _Schedule, flow: Flow, pace: Array | float
) -> optax.GradientTransformationExtraArgs:
    rates = optax.warmup_cosine_decay_schedule(0, _RATE, _WARMUP, _WARMUP + schedule[1])
    default = optax.chain(
        optax.clip_by_global_norm(1), optax.adam(rates, b2=0.99), optax.scale(pace)
    )
    return for_loop(schedule[0], default, take(flow.networks, slice(GROUP)))


@partial(phase, is_brief=True)
def _first_memory(schedule: _Schedule, flow: Flow) -> PyTree:
    return jax.vmap(_optimizer(schedule, flow, 1.0).init)(_grouped(flow.networks))


@phase
def _improve(
    offset: Array,
    flow: Flow,
    schedule: _Schedule,
    memory: PyTree,
    replay: _Replay,
    steps: int,
) -> tuple[Flow, PyTree]:
    """Raise the weighted likelihood of each flow in use."""
    z, weights = (x.reshape(len(x), -1) for x in replay[:2])
    # A far start needs long steps, whose noise would spoil a near one.
    pace = xp.clip((replay.z.shape[2] / replay.first_ess / _FAR) ** 2, _LEAST_PACE, 1)

    def group(inputs: tuple[Array, Flow, PyTree, Array]) -> tuple[PyTree, PyTree]:
        first, own, memory, weights = inputs

        def loss(networks: PyTree, batch: Array) -> Array:
            return -own._replace(networks=networks).own_log_density(batch)[0].mean(1).sum()

        def fit() -> tuple[PyTree, PyTree]:
            chosen = jax.vmap(lambda w: spaced_indices(offset, xp.log(w), steps * _BATCH))(weights)
            batches = z[:, chosen.reshape(GROUP, _BATCH, steps)].transpose(3, 1, 0, 2)
            return descend(loss, own.networks, batches, _optimizer(schedule, flow, pace), memory)

        return control.when_any(first < flow.num_used, fit, (own.networks, memory))

    rows = xp.arange(0, CAPACITY, GROUP), _grouped(flow.each), memory
    networks, memory = jax.lax.map(group, (*rows, _grouped(weights)))
    networks = jax.tree.map(lambda x: x.reshape(CAPACITY, *x.shape[2:]), networks)
    masses = weights.sum(1) + flow.weights * CAPACITY  # the old weights count as a few draws
    return flow._replace(networks=networks, weights=masses / masses.sum()), memory
