"""Fits a `Blend` from a cold start, in one scan over stages.

Each stage draws from the present blend and refits the components to the last few stages. An event
is approached through falling levels of g (Rubinstein 1997), and anything else by tempering. The
last stages try the unit normal, the axis map and the components in turn.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.runtime.control import materialize
from jaxmc._core.runtime.devices import spread
from jaxmc._core.runtime.progress import tick
from jaxmc._core.trees import ravel, select
from jaxmc._sobol import Sobol
from jaxmc.importance._draws import spaced_indices
from jaxmc.importance._fitting.budget import Stages
from jaxmc.importance._fitting.em import cluster
from jaxmc.importance._fitting.objective import Goal, heaviest_nan, relative_variance, temper
from jaxmc.importance._fitting.polish import polish
from jaxmc.importance._fitting.pool import Pool, Sample
from jaxmc.importance._fitting.trials import SCRAMBLES, best_trial, trial_error
from jaxmc.importance._proposal.axes import fit_axes
from jaxmc.importance._proposal.components import Components
from jaxmc.importance._proposal.mixture import (
    AXES,
    COMPONENTS,
    PLAIN,
    TAIL,
    WIDE,
    Blend,
    sobol_noise,
)
from jaxmc.importance._proposal.reductions import total

FAMILIES = {"auto": (COMPONENTS, AXES, PLAIN), "mixture": (COMPONENTS,), "axes": (AXES,)}


class Learned(NamedTuple):
    blend: Blend
    pool: Pool
    history: Array  # [stages], the relative variance of one draw
    heaviest_nan: Array


class _Progress(NamedTuple):
    blend: Blend
    pool: Pool
    level: Array  # of g, which stands in for 0 until the event is reached


def learn(
    key: Array,
    evaluate: Callable[[Array], tuple[Array, Array]],
    goal: Goal,
    start: Blend,
    stages: Stages,
    family: str = "auto",
    optimizer: optax.GradientTransformation | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Learned:
    """`evaluate` maps z [dimension] to the function's values [outputs] and the log target."""
    size, dtype, dimension = stages.size, start.weights.dtype, start.components.loc.shape[1]
    candidates = jnp.array(FAMILIES[family])
    num_fitting = stages.number - len(candidates)

    def run_stage(state: _Progress, inputs: tuple[Array, Sobol, Array]) -> tuple:
        (blend, pool, level), (stage, sobol, uniforms) = state, inputs
        is_trial = stage >= num_fitting
        on_trial = blend.relying_on(candidates[jnp.maximum(stage - num_fitting, 0)])
        masses, shares = select(is_trial, on_trial[-2:], blend.exploring(goal.is_event)[-2:])
        blend = blend._replace(masses=masses, shares=shares)
        selector, noise = sobol_noise(sobol, jnp.arange(size // SCRAMBLES), dtype)
        z = blend.transform(selector, noise)
        values, log_target = jax.vmap(evaluate, 1, (1, 0))(spread(z, mesh, axis=1))
        sample = Sample(z, values.astype(dtype), log_target.astype(dtype))
        log_ratio, control = materialize(blend.log_ratio(jnp.hstack([pool.sample.z, z])))
        at_pool, log_weights = log_ratio[:-size], sample.log_target - log_ratio[-size:]

        def fit() -> tuple:
            ranked = selector >= blend.shares[WIDE]
            lower = _next_level(level, sample.values[0], ranked) if goal.is_event else level
            new = _Progress(blend, pool.add(stage, blend, sample, at_pool), lower)
            fitted = _refit(uniforms, goal, new, stage, stage == num_fitting - 1, size, optimizer)
            return new._replace(blend=fitted), (jnp.zeros((), dtype),) * 2

        def trial() -> tuple:
            tried = sample.values, log_weights, control[-size:]
            return state, trial_error(goal, pool, at_pool, *tried)

        state, errors = lax.cond(is_trial, trial, fit)
        if progress:
            tick("fitting", stage + 1, stages.number, mesh)
        variance = relative_variance(goal.log_weights(goal.terms(sample.values, log_weights)[0]))
        return state, (variance, heaviest_nan(values, log_weights), errors)

    (outputs,) = jax.eval_shape(evaluate, jnp.zeros(dimension, dtype))[0].shape
    pool = Pool.empty(start.exploring(goal.is_event), outputs, size)
    first = _Progress(start, pool, jnp.array(jnp.inf if goal.is_event else 0, dtype))
    figures: tuple[Array, Array, tuple[Array, Array]]
    (blend, pool, _), figures = lax.scan(run_stage, first, _inputs(key, start, stages))
    variances, nans, (log_variances, log_gains) = figures
    best = best_trial(log_variances[num_fitting:], log_gains[num_fitting:], stages)
    history = jnp.append(variances[:num_fitting], variances[num_fitting + best])
    return Learned(blend.relying_on(candidates[best]), pool, history, jnp.max(nans))


def _inputs(key: Array, blend: Blend, stages: Stages) -> tuple[Array, Sobol, Array]:
    """Each stage's number, its Sobol points, and the uniforms of its fit."""
    keys = jax.random.split(key, stages.number + 1)
    shape = blend.components.loc.shape[1] + 1, stages.size // SCRAMBLES, SCRAMBLES
    sobols = jax.vmap(lambda key: Sobol(key, *shape))(keys[1:])
    uniforms = jax.random.uniform(
        keys[0], (stages.number, 2 + len(blend.weights)), blend.weights.dtype
    )
    return jnp.arange(stages.number), sobols, uniforms


def _next_level(level: Array, margins: Array, ranked: Array) -> Array:
    """The level that a tenth of the draws reach, as in subset simulation (Au and Beck 2001)."""
    candidates = jnp.where(ranked & ~jnp.isnan(margins), -margins, -jnp.inf)
    return jnp.clip(-jnp.min(lax.top_k(candidates, len(margins) // 10)[0]), 0, level)


def _refit(
    uniforms: Array,
    goal: Goal,
    state: _Progress,
    stage: Array,
    is_last: Array,
    size: int,
    optimizer: optax.GradientTransformation | None,
) -> Blend:
    """The blend, fitted to the pool as far toward the goal as stages of this `size` bear."""
    (blend, pool, level), z = state, state.pool.sample.z
    # The effective draws that tempering leaves. In many dimensions the way is long, and a cautious
    # pace would not arrive. An event's pace is set by its levels.
    pace = 5 if goal.is_event else min(max(1.1 * len(z), 7), 35)
    log_terms, _ = goal.terms(pool.sample.values, pool.log_weights, level)
    kept = max(size / pace, min(size / 5, 4 * len(z)))
    log_weights, power, ess = temper(goal.log_weights(log_terms), kept)
    num_clustered = min(size, 2048 if len(z) < 16 else 8192)
    components, weights = cluster(
        uniforms[2:],
        materialize(z[:, spaced_indices(uniforms[0], log_weights, num_clustered)]),
        jnp.minimum(ess, num_clustered),
        blend.components,
        pace=(((level > 0) | (power < 0.5)) & ~is_last).astype(z.dtype),
        num_steps=jnp.where(is_last, 16, 3),
    )

    def finish(blend: Blend) -> Blend:
        normalized = log_weights - jnp.log(jnp.sum(jnp.exp(log_weights)))
        log_sampling = pool.log_sampling - total(z**2) / 2
        shape = min(max(size // 32, 16), 128), min(size, 512)
        blend = polish(uniforms[1], blend, z, log_sampling, normalized, optimizer, shape)
        return blend._replace(axes=fit_axes(z, jnp.exp(normalized)))

    new = blend._replace(components=components, weights=weights)
    new = lax.cond(is_last, finish, lambda new: new, new)
    is_sound = jnp.all(jnp.isfinite(ravel(new)))  # a fit that broke down is dropped
    choices = [lambda: _searching(blend, stage), lambda: blend, lambda: new]
    return lax.switch((ess > 0) * (1 + is_sound), choices)


def _searching(blend: Blend, stage: Array) -> Blend:
    """With no hit so far, most components look further out, to 16 standard deviations in turn."""
    count, dimension, rank = blend.components.basis.shape
    widest = 1.0 + stage % 4
    powers = jnp.maximum(jnp.linspace(widest, -widest / 2, count, dtype=blend.weights.dtype), 0)
    components = Components.spherical(2**powers, dimension, rank, TAIL)
    return blend._replace(components=components, weights=jnp.full_like(blend.weights, 1 / count))
