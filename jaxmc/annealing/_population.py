"""Carries weighted particles along the path.

A small pilot population chooses each temperature and tunes the kernel. The particles that count
follow it and adapt nothing, so their estimate of Z is unbiased. They live on islands that never
exchange particles, so the spread between islands is an honest error bar.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit, logsumexp
from jax.sharding import Mesh

from jaxmc._core.results.status import Check, Status, flag, is_invalid
from jaxmc._core.runtime.devices import spread
from jaxmc._core.statistics.moments import NUM_GROUPS
from jaxmc._core.statistics.precision import flag_coarse, flag_noisy
from jaxmc._core.trees import PyTree, pick, strongly_typed
from jaxmc.annealing._moves import TUNING_STEPS, move
from jaxmc.annealing._path import Path, next_power
from jaxmc.constraints._transform import flag_rounded
from jaxmc.distributions._checks import agreement
from jaxmc.distributions._interop.protocol import example_draw, faults
from jaxmc.importance._draws import kish_ess, systematic_indices
from jaxmc.mcmc._initialize.start import check_population
from jaxmc.mcmc._kernel import Clock, Kernel, over_chains

_PILOT_SIZE = 128
_RESAMPLE_BELOW = 0.7  # of an island's size, in effective particles
_STAGE_VARIANCE = 0.15  # of the weights that one stage of SMC adds
_RETUNE_AFTER = 0.7  # in the logit of the power: no width has then changed by more than √2

_OUT_OF_STAGES = Check(
    "out_of_stages",
    Status.NOT_CONVERGED,
    "the stages ran out, and the last one leapt to the target: raise max_stages, or use a "
    "reference that is closer to the target",
)
_LEFT_REFERENCE = Check(
    "left_reference",
    Status.NARROW_REFERENCE,
    "the density has mass outside the support of the reference, which never draws there: use a "
    "reference that covers it; or, if it is to end there, add the log prior to log_density or "
    "declare constraints",
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    kernel: Kernel
    schedule: Array | None
    num_particles: int = dataclasses.field(metadata={"static": True})
    num_steps: int = dataclasses.field(metadata={"static": True})
    max_stages: int = dataclasses.field(metadata={"static": True})
    resamples: bool = dataclasses.field(metadata={"static": True})
    mesh: Mesh | None = dataclasses.field(metadata={"static": True})
    centres: bool = dataclasses.field(metadata={"static": True})  # as in `Transform.fitted`

    @property
    def num_islands(self) -> int:
        return math.lcm(NUM_GROUPS, 1 if self.mesh is None else self.mesh.size)


class Pilot(NamedTuple):
    position: PyTree
    tuning: PyTree
    tuned_at: Array  # the power of the last warm-up


class Population(NamedTuple):
    position: PyTree  # leaves [..., particles], island after island
    log_weights: Array  # [islands, particles on each], less `log_scale`
    log_scale: Array
    power: Array
    stage: Array
    status: Array
    details: dict[str, Array]  # of the checks at the end


def anneal(key: Array, path: Path, plan: Plan) -> Population:
    """The particles at the target. Their mean weight estimates its normalising constant."""
    check_population(plan.num_particles, example_draw(path.reference), "particles", plan.mesh)
    pilot_key, start_key, run_key = jax.random.split(key, 3)
    shape = plan.num_islands, -(-plan.num_particles // plan.num_islands)
    position, log_weights = path.start(start_key, math.prod(shape))
    position, log_weights = spread((position, log_weights), plan.mesh, -1)
    path = path.with_floor(position)
    zero = jnp.zeros((), jax.eval_shape(path.log_ratio, position).dtype)
    status = faults(path.reference) | flag(Status.INVALID_PARAMETER, ~rises_to_one(plan.schedule))
    status |= agreement.faults(path.reference).any
    log_weights = log_weights.reshape(shape).astype(zero.dtype)
    population = Population(position, log_weights, zero, zero, jnp.int32(0), status, {})

    scouts, near_start = path.start(pilot_key, _PILOT_SIZE)[0], path.at(zero + 1e-20)
    tuning = plan.kernel.init(near_start, plan.kernel.evaluate(near_start, scouts))
    pilot = Pilot(scouts, strongly_typed(tuning), zero)

    def stage(carry: tuple[Pilot, Population]) -> tuple[Pilot, Population]:
        pilot, population = carry
        pilot_key, key = jax.random.split(jax.random.fold_in(run_key, population.stage))
        log_ratio = path.log_ratio(pilot.position)
        power, status = _choose_power(plan, population, log_ratio)
        log_weights = (power - population.power) * log_ratio
        pilot = _lead(pilot_key, path, plan, pilot, log_weights, power)
        population = population._replace(status=population.status | status)
        return pilot, _follow(key, path, plan, population, pilot.tuning, power)

    def unfinished(carry: tuple[Pilot, Population]) -> Array:
        return (carry[1].power < 1) & ~is_invalid(carry[1].status)

    population = lax.while_loop(unfinished, stage, (pilot, population))[1]
    status, details = _final_faults(path, population)
    return population._replace(status=population.status | status, details=details)


def _final_faults(path: Path, population: Population) -> tuple[Array, dict[str, Array]]:
    log_weights, islands = population.log_weights.ravel(), len(population.log_weights)
    escaped = (log_weights > -jnp.inf) & (path.ends(population.position)[0] == -jnp.inf)
    rounded = jnp.sum(path.is_rounded(population.position) * jax.nn.softmax(log_weights), -1)
    ess = kish_ess(log_weights)
    alive = jnp.any(population.log_weights > -jnp.inf, axis=1)
    left, of_reference = _LEFT_REFERENCE(escaped)
    cut, of_angles = path.transform.check_angles(path.log_density, population.position, log_weights)
    status = (
        left
        | cut
        | flag(Status.INVALID_WEIGHTS, alive.sum() < 2)  # one lucky draw gives no error bar
        | flag(Status.ISLANDS_DISAGREE, effective_islands(population.log_weights) < islands / 2)
        | flag_rounded(rounded * ess, ess)
        | _precision_faults(path, population.position, ess)
    )
    of_stages = _OUT_OF_STAGES(population.status & Status.NOT_CONVERGED.value)[1]
    return status, of_reference | of_angles | of_stages


def _precision_faults(path: Path, position: PyTree, ess: Array) -> Array:
    transform = path.transform
    status = flag_coarse(over_chains(transform.scalars)(position), ess, continuous=True)
    if any(transform.free):
        first = pick(position, jnp.int32(0))
        status |= flag_noisy(path.at(jnp.ones_like(ess)), position, transform.only_free(first))
    return status


def effective_islands(log_weights: Array) -> Array:
    return kish_ess(logsumexp(log_weights, axis=1))


def rises_to_one(schedule: Array | None) -> Array:
    if schedule is None:
        return jnp.asarray(True)
    return jnp.all(jnp.diff(schedule) > 0) & (schedule[0] >= 0) & (schedule[-1] == 1)


def _choose_power(plan: Plan, population: Population, log_ratio: Array) -> tuple[Array, Array]:
    power, stage = population.power, population.stage
    if plan.schedule is not None:
        return plan.schedule[stage + (plan.schedule[0] == 0)].astype(power.dtype), jnp.int32(0)
    # With no resampling the variances of all stages add up, and this sum grows only as a log.
    variance = _STAGE_VARIANCE if plan.resamples else _STAGE_VARIANCE / (stage + 2)
    power = next_power(power, log_ratio, variance)
    cut_short = (stage + 1 >= plan.max_stages) & (power < 1)
    return jnp.where(cut_short, 1, power), flag(Status.NOT_CONVERGED, cut_short)


def _lead(
    key: Array, path: Path, plan: Plan, pilot: Pilot, log_weights: Array, power: Array
) -> Pilot:
    """The pilot at `power`, with the kernel tuned there."""
    pick_key, move_key = jax.random.split(key)
    chosen = systematic_indices(pick_key, log_weights, _PILOT_SIZE)
    position = jax.tree.map(lambda leaf: leaf[..., chosen], pilot.position)
    retunes = logit(power) - logit(pilot.tuned_at) > _RETUNE_AFTER
    clock = Clock(jnp.int32(0), jnp.where(retunes, TUNING_STEPS, 0).astype(jnp.int32))
    count = jnp.maximum(clock.num_warmup, plan.num_steps)
    position, tuning, _, _ = move(
        move_key, plan.kernel, path.at(power), position, pilot.tuning, clock, count
    )
    return Pilot(position, tuning, jnp.where(retunes, power, pilot.tuned_at))


def _follow(
    key: Array, path: Path, plan: Plan, old: Population, tuning: PyTree, power: Array
) -> Population:
    """Reweight the particles to `power`, resample them, and move them there."""
    pick_key, move_key = jax.random.split(key)
    position, step = old.position, power - old.power
    log_ratio = path.log_ratio(position).reshape(old.log_weights.shape)
    log_ratio = jnp.where(old.log_weights == -jnp.inf, -jnp.inf, log_ratio)
    top = jnp.max(log_ratio)  # taken out first, so that a large density costs no precision
    broken = ~jnp.isfinite(top) | jnp.isnan(log_ratio).any()
    log_weights = old.log_weights + step * (log_ratio - top)
    if plan.resamples:
        position, log_weights = _resample(pick_key, position, log_weights, power < 1)

    clock = Clock(1 + old.stage * plan.num_steps, 0)
    position, _, events, _ = move(
        move_key, plan.kernel, path.at(power), position, tuning, clock, plan.num_steps
    )
    status = (
        flag(Status.INVALID_WEIGHTS, broken)
        | flag(Status.NAN_DENSITY, events.nan_density & (log_weights.ravel() > -jnp.inf))
        | flag(Status.WRONG_TARGET, events.wrong_target)
    )
    shift = jnp.max(log_weights)
    return Population(
        spread(position, plan.mesh, -1),
        spread(log_weights - shift, plan.mesh),
        old.log_scale + (step * top + shift),
        power,
        old.stage + 1,
        old.status | status,
        old.details,
    )


def _resample(
    key: Array, position: PyTree, log_weights: Array, allowed: Array
) -> tuple[PyTree, Array]:
    """Resample within each island whose weights have grown uneven. It keeps its total weight."""
    islands, size = log_weights.shape
    due = (allowed & (kish_ess(log_weights) < _RESAMPLE_BELOW * size))[:, None]
    keys = jax.random.split(key, islands)
    chosen = jax.vmap(lambda key, w: systematic_indices(key, w, size))(keys, log_weights)
    chosen = jnp.where(due, chosen, jnp.arange(size))

    def gather(leaf: Array) -> Array:
        grouped = leaf.reshape(-1, islands, size)
        return jnp.take_along_axis(grouped, chosen[None], -1, mode="clip").reshape(leaf.shape)

    even = logsumexp(log_weights, axis=1, keepdims=True) - math.log(size)
    return jax.tree.map(gather, position), jnp.where(due, even, log_weights)
