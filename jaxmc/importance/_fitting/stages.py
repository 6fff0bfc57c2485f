"""Fits a `Blend` from a cold start.

Each stage draws from the present blend and refits the components to the last few stages. An event
is approached through falling levels of g (Rubinstein 1997), and anything else by tempering. The
last stages try the unit normal, the axis map and the components in turn.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.arrays import xp
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import phase, statistics
from jaxmc._core.runtime.devices import spread
from jaxmc._core.runtime.progress import tick
from jaxmc._core.trees import ravel, take
from jaxmc._sobol import Sobol
from jaxmc.importance._draws import spaced_indices
from jaxmc.importance._fitting.budget import MAX_HOST_WORK, Stages, draw_cost
from jaxmc.importance._fitting.em import cluster
from jaxmc.importance._fitting.objective import Objective, heaviest_nan, relative_variance, temper
from jaxmc.importance._fitting.polish import polish
from jaxmc.importance._fitting.pool import Pool, Sample
from jaxmc.importance._fitting.trials import SCRAMBLES, best_trial, trial_error
from jaxmc.importance._proposal.axes import fit_axes
from jaxmc.importance._proposal.components import Components
from jaxmc.importance._proposal.mixture import AXES, COMPONENTS, PLAIN, Blend, sobol_noise
from jaxmc.importance._proposal.reductions import total

FAMILIES = {
    "auto": (COMPONENTS, AXES, PLAIN),
    "mixture": (COMPONENTS,),
    "axes": (AXES,),
    "flow": (COMPONENTS,),  # which it starts from
}
_EVALUATIONS_A_DRAW = 10  # of a blend, by the pool and by EM


class Learned(NamedTuple):
    fitted: Any  # a `Blend`, or the arrays of a distribution
    history: Array  # [stages], the relative variance of one draw
    values: Array  # [outputs, n], of the last few stages
    log_weights: Array  # [n]
    heaviest_nan: Array


class Task(NamedTuple):
    """What stays the same from stage to stage."""

    evaluate: Callable[[Array], tuple[Array, Array]]  # z to the values and the log target
    num_outputs: int
    objective: Objective
    stages: Stages
    mesh: Mesh | None
    family: str = "auto"
    optimizer: optax.GradientTransformation | None = None

    @property
    def num_fitting(self) -> int:
        """Count the stages before the trials."""
        return self.stages.number - len(FAMILIES[self.family])


class _State(NamedTuple):
    blend: Blend
    pool: Pool


class _Figures(NamedTuple):
    variance: Array
    heaviest_nan: Array
    trial: tuple[Array, Array]  # see `trial_error`
    masses: Array  # of the blend that was drawn from
    shares: Array


def learn(key: Array, task: Task, start: Blend, progress: bool = False) -> Learned:
    stages, is_event, dtype = task.stages, task.objective.is_event, start.weights.dtype
    count, dimension, _ = start.components.basis.shape
    uniforms = keys.uniform(keys.fold_in(key, 0), (stages.number, 2 + count), dtype)
    work = _EVALUATIONS_A_DRAW * stages.cost * (draw_cost(count, dimension) + task.num_outputs)
    run_stage = statistics(_stage, is_long=work > MAX_HOST_WORK)

    def step(state: _State, inputs: tuple[Array, Array]) -> tuple[_State, _Figures]:
        result = run_stage(key, task, state, *inputs)
        if progress:
            tick("fitting", inputs[0] + 1, stages.number, task.mesh)
        return result

    pool = Pool.empty(start.exploring(is_event), task.num_outputs, stages.size)
    inputs = xp.arange(stages.number), uniforms
    (blend, pool), figures = control.scan(step, _State(start, pool), inputs)

    log_variances, log_gains = take(figures.trial, slice(task.num_fitting, None))
    best = task.num_fitting + best_trial(log_variances, log_gains, stages)
    blend = blend._replace(masses=figures.masses[best], shares=figures.shares[best])
    history = xp.append(figures.variance[: task.num_fitting], figures.variance[best])
    return Learned(blend, history, pool.sample.values, pool.log_weights, figures.heaviest_nan.max())


def _stage(
    key: Array, task: Task, state: _State, stage: Array, uniforms: Array
) -> tuple[_State, _Figures]:
    """Draw and evaluate. Then refit the blend, or measure the error of one family."""
    (blend, pool), objective, size = state, task.objective, task.stages.size
    is_trial, dtype = stage >= task.num_fitting, uniforms.dtype
    family = xp.array(FAMILIES[task.family])[xp.maximum(stage - task.num_fitting, 0)]
    blend = control.cond(
        is_trial, lambda: blend.relying_on(family), lambda: blend.exploring(objective.is_event)
    )
    shape = len(pool.sample.z) + 1, size // SCRAMBLES, SCRAMBLES
    sobol = Sobol(keys.fold_in(key, stage + 1), *shape)
    selector, noise = sobol_noise(sobol, xp.arange(size // SCRAMBLES), dtype)
    z = blend.transform(selector, noise)
    values, log_target = evaluate_all(task.evaluate, spread(z, task.mesh, axis=1))
    sample = Sample(z, values.astype(dtype), log_target.astype(dtype))
    densities = blend.densities(xp.hstack([pool.sample.z, z]))
    at_pool, own = xp.split(control.materialize(densities.log_ratio), [len(pool.log_sampling)])
    log_weights = sample.log_target - own

    def fit() -> tuple[_State, tuple[Array, Array]]:
        level = _level(sample.values[0]) if objective.is_event else 0.0
        new = pool.add(stage, blend, sample, at_pool, own)
        refitted = _refit(task, blend, new, level, stage, uniforms)
        return _State(refitted, new), (xp.zeros((), dtype),) * 2

    def trial() -> tuple[_State, tuple[Array, Array]]:
        controls = blend.control(take(densities, (..., slice(-size, None))))
        return state, trial_error(objective, pool, at_pool, sample.values, log_weights, controls)

    new_state, errors = control.cond(is_trial, trial, fit)
    log_terms, _ = objective.terms(sample.values, log_weights)
    variance, nan = (
        relative_variance(objective.log_weights(log_terms)),
        heaviest_nan(values, log_weights),
    )
    return new_state, _Figures(variance, nan, errors, blend.masses, blend.shares)


@phase
def evaluate_all(evaluate: Callable[[Array], tuple[Array, Array]], z: Array) -> tuple[Array, Array]:
    return jax.vmap(evaluate, -1, -1)(z)


def _level(margins: Array) -> Array:
    """Find the level of g that a tenth of the draws reach (Au and Beck 2001), but at least 0."""
    candidates = xp.where(xp.isnan(margins), -xp.inf, -margins)
    return xp.maximum(-xp.min(xp.top_k(candidates, len(margins) // 10)[0]), 0)


def _refit(
    task: Task, blend: Blend, pool: Pool, level: Array | float, stage: Array, uniforms: Array
) -> Blend:
    """Fit the blend to the pool, as far toward the objective as stages of this size bear."""
    objective, size, is_last = task.objective, task.stages.size, stage == task.num_fitting - 1
    z = pool.sample.z
    # Tempering leaves one effective draw in `pace`. In many dimensions the way is long, and a
    # cautious pace would not arrive. An event's pace is set by its levels.
    pace = 5 if objective.is_event else min(max(1.1 * len(z), 7), 35)
    log_terms, _ = objective.terms(pool.sample.values, pool.log_weights, level)
    log_weights, power, ess = temper(objective.log_weights(log_terms), size / pace)
    num_clustered = min(size, 2048 if len(z) < 16 else 8192)

    def finish(blend: Blend) -> Blend:
        normalized = log_weights - xp.log(xp.sum(xp.exp(log_weights)))
        log_sampling = pool.log_sampling - total(z**2) / 2
        shape = min(max(size // 32, 16), 128), min(size, 512)
        blend = polish(uniforms[1], blend, z, log_sampling, normalized, task.optimizer, shape)
        return blend._replace(axes=fit_axes(z, xp.exp(normalized)))

    def fit() -> Blend:
        components, weights = cluster(
            uniforms[2:],
            control.materialize(z[:, spaced_indices(uniforms[0], log_weights, num_clustered)]),
            xp.minimum(ess, num_clustered),
            blend.components,
            pace=((power < 0.5) | (level > 0)).astype(z.dtype),
            num_steps=xp.where(is_last, 16, 3),
        )
        new = blend._replace(components=components, weights=weights)
        sound = control.cond(is_last, lambda: finish(new), lambda: new)
        # A fit that broke down is dropped.
        return control.cond(xp.isfinite(ravel(sound)).all(), lambda: sound, lambda: blend)

    return control.cond(ess > 0, fit, lambda: _searching(blend, stage))


def _searching(blend: Blend, stage: Array) -> Blend:
    """Widen most components while there is no hit, to 16 standard deviations in turn."""
    count, dimension, rank = blend.components.basis.shape
    widest = 1.0 + stage % 4
    powers = xp.maximum(xp.linspace(widest, -widest / 2, count, dtype=blend.weights.dtype), 0)
    components = Components.spherical(2**powers, dimension, rank)
    return blend._replace(components=components, weights=xp.full_like(blend.weights, 1 / count))
