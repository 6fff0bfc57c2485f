"""Carries weighted particles along the path.

A small pilot population chooses each temperature and tunes the kernel. The particles that count
follow it and adapt nothing, so their estimate of Z is unbiased. They live on islands that never
exchange particles, so the spread between islands is an honest error bar.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.counting import add_counts, counted
from jaxmc._core.random import keys
from jaxmc._core.results.status import (
    is_invalid,
    run_checks,
)
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import phase, statistics
from jaxmc._core.runtime.devices import spread
from jaxmc._core.trees import PyTree, select, strongly_typed, take
from jaxmc.annealing._moves import TUNING_STEPS, move
from jaxmc.annealing._path import Path, next_power, walls_of
from jaxmc.annealing._plan import Plan, Schedule, rises_to_one
from jaxmc.annealing._population import (
    BROKEN_WEIGHTS,
    FEW_ISLANDS,
    INVALID_SCHEDULE,
    OUT_OF_STAGES,
    Population,
    checked_path,
    do_islands_disagree,
    judge,
    reference_faults,
    without_walls,
)
from jaxmc.annealing._spikes.search import add_spikes, can_search
from jaxmc.annealing._spikes.states import CLIMBERS, COLDEST, POWERS, lengthening
from jaxmc.annealing._support import fill_islands, fill_pilot, find_wall, is_sparse
from jaxmc.importance._draws import kish_ess, systematic_indices
from jaxmc.mcmc._kernel import BLOCK, Clock, Kernel
from jaxmc.mcmc._loop.steps import refit
from jaxmc.mcmc._monitors.events import NAN_PROPOSAL, WRONG_KERNEL
from jaxmc.mcmc._target import watch_start

_PILOT_SIZE = 128
_RESAMPLE_BELOW = 0.7  # of an island's size, in effective particles
_STAGE_VARIANCE = 0.15  # of the weights that one stage of SMC adds
_LINGERING = 2  # further stages at the target, over which a drift shows
_RETUNE_AFTER = 0.7  # in the logit of the power: no width has then changed by more than √2


class Pilot(NamedTuple):
    position: PyTree
    log_ratio: Array  # of the target over the reference
    tuning: PyTree
    tuned_at: Array  # the power of the last warm-up
    evaluations: Array


class Stage(NamedTuple):
    power: Array
    status: Array
    survivors: Array  # the indices of the resampled pilot
    num_warmup: Array  # of the pilot's steps
    pilot_key: Array
    key: Array


def anneal(
    key: Array, log_density: Callable[[PyTree], Array], reference: Any, constraints: Any, plan: Plan
) -> tuple[Path, Population]:
    """Carry particles to the target. Their mean weight estimates its normalising constant.

    They have no derivatives, but the map from their space to the user's has.
    """
    pilot_key, start_key, run_key = keys.split(keys.fast_key(key), 3)
    path, plain, scouts, particles = _start(
        pilot_key, start_key, log_density, reference, constraints, plan
    )

    def advance(carry: tuple[Pilot, Population, Array]) -> tuple[Pilot, Population, Array]:
        pilot, population, lingered = carry
        so_far = population.stage, population.power, pilot.tuned_at, pilot.log_ratio
        stage = _next_stage(run_key, plan.schedule, *so_far)
        pilot = _lead(path, plan, stage, pilot, plan.num_steps)
        lingered += ~(population.power < 1)
        return pilot, _follow(path, plan, stage, population, pilot.tuning), lingered

    def is_unfinished(carry: tuple[Pilot, Population, Array]) -> Array:
        return (carry[2] < _LINGERING) & ~is_invalid(carry[1].status)

    def find_support(wall: Array, carry: tuple[Pilot, Population]) -> tuple[Pilot, Population]:
        (pilot, old), fill_keys = carry, keys.split(keys.fold_in(start_key, 0))
        rounds, position, log_ratio = fill_pilot(fill_keys[0], path, wall, *pilot[:2])
        spent = add_counts(pilot.evaluations, rounds * (_PILOT_SIZE + old.log_weights.size))
        new = fill_islands(fill_keys[1], path, wall, *old[:2], rounds)
        pilot = pilot._replace(position=position, log_ratio=log_ratio, evaluations=spent)
        return pilot, old._replace(position=new[0], log_weights=new[1])

    def run() -> Population:
        wall = find_wall(scouts.log_ratio)
        is_hidden = is_sparse(scouts.log_ratio, wall)
        start = control.only_if(is_hidden, partial(find_support, wall), (scouts, particles))
        pilot, population, lingered = control.while_loop(
            is_unfinished, advance, (*start, xp.int32(0))
        )
        population = population._replace(stage=population.stage - lingered)
        population = judge(path, plan, population, pilot.evaluations)
        if can_search(path, far := start[1].position):
            cool = partial(_cool, keys.fold_in(start_key, 3), path, plan, pilot)
            population = add_spikes(keys.fold_in(start_key, 1), path, plan, population, far, cool)
        else:
            disagree = do_islands_disagree(population.log_weights)
            population = population.flagged(*FEW_ISLANDS(disagree))
        if plain is None:
            return population
        return without_walls(keys.fold_in(start_key, 2), path, plain, population)

    return plain or path, detached(run)


@partial(phase, is_brief=True)
def _start(
    pilot_key: Array,
    key: Array,
    log_density: Callable[[PyTree], Array],
    reference: Any,
    constraints: Any,
    plan: Plan,
) -> tuple[Path, Path | None, Pilot, Population]:
    """Draw from the reference. If the first path maps its walls away, the second one does not."""
    path, plain = checked_path(log_density, reference, constraints, plan), None
    kernel, shape = plan.kernel, plan.shape
    # A trajectory that meets a wall is rejected, so the modes beside one would die out.
    if constraints is None and kernel._has_trajectories and (walls := walls_of(reference)):
        path, plain = checked_path(log_density, reference, walls, replace(plan, centres=True)), path

    def begin() -> tuple[Array | float, Pilot, Population]:
        position, log_weights = spread(path.start(key, math.prod(shape)), plan.mesh, -1)
        floored, scouts = path.with_floor(position), path.start(pilot_key, _PILOT_SIZE)[0]
        log_ratio = floored.log_ratio(scouts)
        zero, none = jnp.zeros((), log_ratio.dtype), jnp.int32(0)
        near_start = floored.at(zero + 1e-20)
        watch_start(kernel, scouts)
        tuning = strongly_typed(kernel.init(near_start, kernel.evaluate(near_start, scouts)))
        status = reference_faults(reference)
        status |= INVALID_SCHEDULE(~rises_to_one(plan.schedule.powers))[0]
        log_weights = log_weights.reshape(shape).astype(zero.dtype)
        population = Population(position, log_weights, zero, zero, none, none, status, {})
        population = population._replace(unmoved=log_weights)
        return floored.floor, Pilot(scouts, log_ratio, tuning, zero, none), population

    (floor, pilot, population), evaluations = detached(lambda: counted(begin))
    path, plain = path._replace(floor=floor), plain and plain._replace(floor=floor)
    return path, plain, pilot, population._replace(evaluations=evaluations)


def _cool(
    key: Array, path: Path, plan: Plan, pilot: Pilot, lift: Callable[[PyTree], PyTree] | None
) -> tuple[PyTree, Array]:
    """Take the pilot below the target and back. Give some of its states, and the evaluations."""

    def advance(state: tuple[Pilot, Array], index: Array) -> tuple[tuple[Pilot, Array], PyTree]:
        (old, steps), none, stage_key = state, xp.int32(0), keys.fold_in(key, index)
        everyone, power = xp.arange(_PILOT_SIZE, dtype=xp.int32), powers[index]
        new = _lead(path, plan, Stage(power, none, everyone, none, stage_key, key), old, steps)
        if lift is not None:
            new = new._replace(position=control.only_if(index == COLDEST, lift, new.position))
        # The first stage is hot, and only shows how many steps the kernel needs for a sweep.
        measured = (
            old._replace(evaluations=new.evaluations),
            steps * lengthening(old.position, new.position),
        )
        return select(index == 0, measured, (new, steps)), take(
            new.position, (..., slice(CLIMBERS))
        )

    powers = xp.asarray(POWERS, pilot.tuned_at.dtype)
    start = pilot._replace(evaluations=xp.int32(0)), xp.int32(plan.num_steps)
    (pilot, _), visits = control.scan(advance, start, xp.arange(len(POWERS)))
    return visits, pilot.evaluations


@partial(phase, is_brief=True)  # the host would take longer over this than a stage's moves
def _next_stage(
    key: Array, schedule: Schedule, index: Array, old: Array, tuned_at: Array, log_ratio: Array
) -> Stage:
    """Choose the power that follows `old`, from the pilot's `log_ratio`."""
    pilot_key, key = jax.random.split(jax.random.fold_in(key, index))
    pick_key, move_key = jax.random.split(pilot_key)
    if (powers := schedule.powers) is not None:
        power, status = powers[index + (powers[0] == 0)].astype(old.dtype), jnp.int32(0)
    else:
        # With no resampling the variances of all stages add up, and this sum grows only as a log.
        variance = _STAGE_VARIANCE if schedule.resamples else _STAGE_VARIANCE / (index + 2)
        power = next_power(old, jnp.zeros_like(log_ratio), log_ratio, 1 / (1 + variance))
        is_cut_short = (index + 1 >= schedule.max_stages) & (power < 1)
        power, status = jnp.where(is_cut_short, 1, power), OUT_OF_STAGES(is_cut_short)[0]
    survivors = systematic_indices(pick_key, (power - old) * log_ratio, _PILOT_SIZE)
    retunes = xp.logit(power) - xp.logit(tuned_at) > _RETUNE_AFTER
    return Stage(power, status, survivors, jnp.int32(TUNING_STEPS) * retunes, move_key, key)


def _lead(path: Path, plan: Plan, stage: Stage, pilot: Pilot, least: Array | int) -> Pilot:
    """Take the pilot to the `stage`, and tune the kernel there, for at `least` so many steps."""
    count = xp.maximum(stage.num_warmup, least)

    def block(carry: tuple[Array, Pilot]) -> tuple[Array, Pilot]:
        clock, pilot = Clock(carry[0], stage.num_warmup), carry[1]
        pilot = pilot._replace(tuning=statistics(refit)(plan.kernel, pilot.tuning, clock))
        steps = xp.minimum(count - clock.step, BLOCK)
        return clock.step + steps, _scout(path, plan.kernel, stage, pilot, clock, steps)

    pilot = pilot._replace(
        position=take(pilot.position, (..., stage.survivors)),
        tuned_at=xp.where(stage.num_warmup > 0, stage.power, pilot.tuned_at),
    )
    return control.while_loop(lambda carry: carry[0] < count, block, (xp.int32(0), pilot))[1]


@phase
def _scout(
    path: Path, kernel: Kernel, stage: Stage, pilot: Pilot, clock: Clock, steps: Array
) -> Pilot:
    def run() -> Pilot:
        start = path.at(stage.power), pilot.position, pilot.tuning, clock
        position, tuning, _, _ = move(stage.pilot_key, kernel, *start, steps, refits=False)
        return pilot._replace(position=position, log_ratio=path.log_ratio(position), tuning=tuning)

    moved, evaluations = counted(run, pilot.evaluations)
    return moved._replace(evaluations=evaluations)


@phase
def _follow(path: Path, plan: Plan, stage: Stage, old: Population, tuning: PyTree) -> Population:
    """Reweight the particles to the `stage`, resample them, and move them there."""
    (pick_key, move_key), power = jax.random.split(stage.key), stage.power
    position, step = old.position, power - old.power
    log_ratio, evaluations = counted(lambda: path.log_ratio(old.position), old.evaluations)
    log_ratio = jnp.where(old.log_weights == -jnp.inf, -jnp.inf, log_ratio.reshape(plan.shape))
    top = jnp.max(log_ratio)  # taken out first, so that a large density costs no precision
    broken = ~jnp.isfinite(top) | jnp.isnan(log_ratio).any()
    log_weights = old.log_weights + jnp.where(old.power < 1, step * (log_ratio - top), 0)
    if plan.schedule.resamples:
        position, log_weights = _resample(pick_key, position, log_weights, power < 1)

    clock = Clock(1 + old.stage * plan.num_steps, 0)
    moves = move_key, plan.kernel, path.at(power), position, tuning, clock, plan.num_steps
    (position, _, events, _), evaluations = counted(lambda: move(*moves), evaluations)
    status, _ = run_checks(
        (BROKEN_WEIGHTS, broken),
        (NAN_PROPOSAL, events.nan_density & (log_weights.ravel() > -jnp.inf)),
        (WRONG_KERNEL, events.wrong_target),
    )
    shift = jnp.max(log_weights)
    return Population(
        spread(position, plan.mesh, -1),
        spread(log_weights - shift, plan.mesh),
        old.log_scale + (step * top + shift),
        power,
        old.stage + 1,
        evaluations,
        old.status | stage.status | status,
        old.details,
        unmoved=select(old.power < 1, log_ratio, old.unmoved),
    )


def _resample(
    key: Array, position: PyTree, log_weights: Array, allowed: Array
) -> tuple[PyTree, Array]:
    """Resample within each island whose weights have grown uneven. It keeps its total weight."""
    islands, size = log_weights.shape
    due = (allowed & (kish_ess(log_weights) < _RESAMPLE_BELOW * size))[:, None]
    each = jax.random.split(key, islands)
    chosen = jax.vmap(lambda key, w: systematic_indices(key, w, size))(each, log_weights)
    chosen = jnp.where(due, chosen, jnp.arange(size))

    def gather(leaf: Array) -> Array:
        grouped = leaf.reshape(-1, islands, size)
        return jnp.take_along_axis(grouped, chosen[None], -1, mode="clip").reshape(leaf.shape)

    even = xp.logsumexp(log_weights, axis=1, keepdims=True) - math.log(size)
    return jax.tree.map(gather, position), jnp.where(due, even, log_weights)
