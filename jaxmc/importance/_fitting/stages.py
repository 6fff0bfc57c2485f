"""Fits a `Blend` from a cold start, in one scan over stages.

Each stage draws from the present blend and refits the components to the last few stages, weighted
as one mixture (Cornuet et al. 2012). An event is approached through falling levels of g (Rubinstein
1997), and anything else by tempering. The last stages try the unit normal, the axis map and the
components in turn, and the one with the least error on Sobol points is kept.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.hardware.control import materialize
from jaxmc._core.hardware.devices import spread
from jaxmc._core.progress import tick
from jaxmc._core.trees import ravel, select
from jaxmc._sobol import Sobol
from jaxmc.importance._draws import spaced_indices
from jaxmc.importance._fitting.budget import Stages
from jaxmc.importance._fitting.em import cluster
from jaxmc.importance._fitting.objective import Goal, heaviest_nan, relative_variance, temper
from jaxmc.importance._fitting.refine import polish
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
from jaxmc.importance._proposal.reductions import log_total, total

_WINDOW = 4
_SCRAMBLES = 8
FAMILIES = {"auto": (COMPONENTS, AXES, PLAIN), "mixture": (COMPONENTS,), "axes": (AXES,)}


class Sample(NamedTuple):
    z: Array  # [dimension, n]
    values: Array  # [outputs, n]
    log_target: Array  # [n], like all densities here over that of the unit normal


class Pool(NamedTuple):
    """The draws of the last stages."""

    sample: Sample
    blends: Blend  # stacked
    log_ratios: Array  # [blends, n]
    log_sampling: Array  # [n], the blends' mean

    @property
    def log_weights(self) -> Array:
        return self.sample.log_target - self.log_sampling

    def add(self, stage: Array, blend: Blend, sample: Sample, log_ratio: Array) -> "Pool":
        """Replace the oldest draws by `sample`, from `blend`, which has `log_ratio` at the pool."""
        slot = stage % _WINDOW
        blends = jax.tree.map(lambda old, new: old.at[slot].set(new), self.blends, blend)
        at_new = jax.vmap(lambda blend: blend.log_ratio(sample.z, use_axes=False)[0])(blends)
        log_ratios = _put(self.log_ratios.at[slot].set(log_ratio), at_new, slot)
        filled = jnp.where((jnp.arange(_WINDOW) <= stage)[:, None], log_ratios, -jnp.inf)
        sample = jax.tree.map(lambda old, new: _put(old, new, slot), self.sample, sample)
        return Pool(sample, blends, log_ratios, log_total(filled) - math.log(_WINDOW))


def _put(old: Array, new: Array, slot: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(old, new, slot * new.shape[-1], axis=-1)


class Learned(NamedTuple):
    blend: Blend
    pool: Pool
    history: Array  # [stages], the relative variance of one draw
    heaviest_nan: Array


def _searching(blend: Blend, stage: Array) -> Blend:
    """With no hit so far, most components look further out, to 16 standard deviations in turn."""
    count, dimension, rank = blend.components.basis.shape
    widest = 1.0 + stage % 4
    powers = jnp.maximum(jnp.linspace(widest, -widest / 2, count, dtype=blend.weights.dtype), 0)
    components = Components.spherical(2**powers, dimension, rank, TAIL)
    return blend._replace(components=components, weights=jnp.full_like(blend.weights, 1 / count))


def _block_size(points: int) -> int:
    """The run of a scramble's points whose error a trial measures.

    Runs are Sobol nets too. The spread of eight whole scrambles is too noisy to choose by.
    """
    return max(points // 4, min(points, 16))


def _trial_error(
    goal: Goal, pool: Pool, pool_ratio: Array, values: Array, log_weights: Array, control: Array
) -> tuple[Array, Array]:
    """The log variance of one draw of a trial, and the log of the gain from Sobol points."""
    pooled, _ = goal.terms(pool.sample.values, pool.log_weights)
    log_sizes, points = goal.log_sizes(pooled), len(control) // _SCRAMBLES
    log_terms, signs = goal.terms(values, log_weights)
    terms = signs * jnp.exp(jnp.minimum(log_terms - log_sizes, 20))
    residuals = terms - terms.mean(1, keepdims=True) * control / control.mean()
    second = jnp.sum(terms**2) / len(control)
    noise = points * jnp.finfo(terms.dtype).eps ** 2 * second
    variance = jnp.sum(residuals**2) / len(control) + noise
    block = _block_size(points)
    sums = residuals.reshape(len(terms), -1, block, _SCRAMBLES).sum(2)
    scrambled = jnp.sum(sums**2) / (len(control) - block) + noise

    # A trial that missed a peak looks quiet. The pool knows better.
    squares = jnp.exp(2 * (pooled - log_sizes) + pool.log_sampling - pool_ratio)
    missed = jnp.maximum(jnp.sum(squares) / len(pool_ratio) / second, 1)
    return jnp.log(variance * missed), jnp.log(jnp.minimum(scrambled / variance, 1))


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
    num_clustered = min(size, 2048 if dimension < 16 else 8192)
    # The effective draws that tempering leaves. In many dimensions the way is long, and a cautious
    # pace would not arrive. An event's pace is set by its levels.
    pace = 5 if goal.is_event else min(max(1.1 * dimension, 7), 35)
    kept = max(size / pace, min(size / 5, 4 * dimension))
    polish_shape = min(max(size // 32, 16), 128), min(size, 512)

    def finish(offset: Array, blend: Blend, pool: Pool, log_weights: Array) -> Blend:
        z, log_weights = pool.sample.z, log_weights - jnp.log(jnp.sum(jnp.exp(log_weights)))
        log_sampling = pool.log_sampling - total(z**2) / 2
        blend = polish(offset, blend, z, log_sampling, log_weights, optimizer, polish_shape)
        return blend._replace(axes=fit_axes(z, jnp.exp(log_weights)))

    def refit(uniforms: Array, stage: Array, blend: Blend, pool: Pool, level: Array) -> Blend:
        log_terms, _ = goal.terms(pool.sample.values, pool.log_weights, level)
        log_weights, power, ess = temper(goal.log_weights(log_terms), kept)
        is_last = stage == num_fitting - 1
        components, weights = cluster(
            uniforms[2:],
            materialize(pool.sample.z[:, spaced_indices(uniforms[0], log_weights, num_clustered)]),
            jnp.minimum(ess, num_clustered),
            blend.components,
            pace=(((level > 0) | (power < 0.5)) & ~is_last).astype(dtype),
            num_steps=jnp.where(is_last, 16, 3),
        )
        new = blend._replace(components=components, weights=weights)
        new = lax.cond(is_last, finish, lambda *_: new, uniforms[1], new, pool, log_weights)
        # A fit that broke down is dropped.
        is_sound = jnp.all(jnp.isfinite(ravel(new)))
        choices = [lambda: _searching(blend, stage), lambda: blend, lambda: new]
        return lax.switch((ess > 0) * (1 + is_sound), choices)

    def run_stage(state: tuple[Blend, Pool, Array], inputs: tuple[Array, Sobol, Array]) -> tuple:
        (blend, pool, level), (stage, sobol, uniforms) = state, inputs
        is_trial = stage >= num_fitting
        on_trial = blend.relying_on(candidates[jnp.maximum(stage - num_fitting, 0)])
        masses, shares = select(is_trial, on_trial[-2:], blend.exploring(goal.is_event)[-2:])
        blend = blend._replace(masses=masses, shares=shares)
        selector, noise = sobol_noise(sobol, jnp.arange(size // _SCRAMBLES), dtype)
        z = blend.transform(selector, noise)
        values, log_target = jax.vmap(evaluate, 1, (1, 0))(spread(z, mesh, axis=1))
        sample = Sample(z, values.astype(dtype), log_target.astype(dtype))
        log_ratio, control = materialize(blend.log_ratio(jnp.hstack([pool.sample.z, z])))
        at_pool, at_new = log_ratio[:-size], log_ratio[-size:]
        log_weights = sample.log_target - at_new

        def fit() -> tuple:
            new_pool, new_level = pool.add(stage, blend, sample, at_pool), level
            if goal.is_event:
                ranked = (selector >= blend.shares[WIDE]) & ~jnp.isnan(sample.values[0])
                lowest = lax.top_k(jnp.where(ranked, -sample.values[0], -jnp.inf), size // 10)[0]
                new_level = jnp.clip(-jnp.min(lowest), 0, level)
            new_state = refit(uniforms, stage, blend, new_pool, new_level), new_pool, new_level
            return new_state, (jnp.zeros((), dtype),) * 2

        def trial() -> tuple:
            tried = sample.values, log_weights, control[-size:]
            return state, _trial_error(goal, pool, at_pool, *tried)

        state, errors = lax.cond(is_trial, trial, fit)
        if progress:
            tick("fitting", stage + 1, stages.number, mesh)
        variance = relative_variance(goal.log_weights(goal.terms(sample.values, log_weights)[0]))
        return state, (variance, heaviest_nan(values, log_weights), *errors)

    n = _WINDOW * size
    (outputs,) = jax.eval_shape(evaluate, jnp.zeros(dimension, dtype))[0].shape
    zeros = jnp.zeros(n, dtype)
    empty = Sample(jnp.tile(zeros, (dimension, 1)), jnp.tile(zeros, (outputs, 1)), zeros - jnp.inf)
    blends = jax.tree.map(lambda x: jnp.stack([x] * _WINDOW), start.exploring(goal.is_event))
    pool = Pool(empty, blends, jnp.tile(zeros, (_WINDOW, 1)), zeros)
    level = jnp.array(jnp.inf if goal.is_event else 0, dtype)
    keys = jax.random.split(key, stages.number + 1)
    sobols = jax.vmap(lambda key: Sobol(key, dimension + 1, size // _SCRAMBLES, _SCRAMBLES))(
        keys[1:]
    )
    uniforms = jax.random.uniform(keys[0], (stages.number, 2 + len(start.weights)), dtype)
    inputs = jnp.arange(stages.number), sobols, uniforms
    figures: tuple[Array, ...]
    (blend, pool, _), figures = lax.scan(run_stage, (start, pool, level), inputs)
    variances, nans, log_variances, log_gains = figures

    # The gain from Sobol points grows as a power of their number.
    growth = math.log(stages.final_points) / math.log(_block_size(size // _SCRAMBLES))
    errors = (log_variances + growth * log_gains)[num_fitting:]
    best = jnp.argmin(jnp.where(jnp.isnan(errors), jnp.inf, errors))
    history = jnp.append(variances[:num_fitting], variances[num_fitting + best])
    return Learned(blend.relying_on(candidates[best]), pool, history, jnp.max(nans))
