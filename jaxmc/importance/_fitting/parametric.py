"""Fits the parameters of any proposal with optax.

The variance gives no signal until the proposal overlaps the integrand, so the first stages minimise
the cross-entropy to a tempered goal (Rubinstein 1997). Every stage takes many steps on one set of
evaluations.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.rules import replace_uncounted
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import phase
from jaxmc._core.runtime.devices import spread
from jaxmc._core.runtime.optimizers import for_loop
from jaxmc._core.runtime.progress import tick
from jaxmc._core.trees import PyTree, as_float, cast_like, partition, zeros_like
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.noise import normal
from jaxmc.importance._fitting.objective import heaviest_nan, relative_variance, temper
from jaxmc.importance._fitting.polish import descend
from jaxmc.importance._fitting.stages import Learned, Task
from jaxmc.importance._targets import log_weight_of

_STEPS = 40  # in a stage
_WIDE_SHARE = 0.25


class _State(NamedTuple):
    arrays: list[Array]  # of the proposal
    of_optimizer: PyTree
    misses: Array  # stages in a row without a hit
    values: Array  # [outputs, n], of the last stage
    log_weights: Array


def arrays_of(proposal: Any) -> tuple[list[Array], Callable[[list[Array]], Any]]:
    return partition(proposal, lambda leaf: isinstance(leaf, Array | np.ndarray))


def _optimizer(task: Task, start: Any) -> optax.GradientTransformationExtraArgs:
    """Default to Adam, slowing within each stage. Known sets give parameters natural units."""
    slowing = optax.cosine_decay_schedule(0.2 if protocol.has_known_sets(start) else 0.01, _STEPS)
    adam = optax.adam(lambda step: slowing(step % _STEPS), b1=0.7, b2=0.9)
    return for_loop(task.optimizer, adam, protocol.unconstrain(start)[0])


def _draw(key: Array, proposal: Any, n: int, misses: Array) -> tuple[PyTree, Array]:
    """Draw, and give the log of the draws' density over the proposal's.

    A share of them is spread wider, to find a first hit and to show the loss the proposal's tails.
    """
    dimension = protocol.standard_size(proposal)
    if not dimension:
        return protocol.draw(proposal, key, n), jnp.zeros(n)
    scale = (1 + 2 / math.sqrt(dimension)) * 2.0 ** (misses % 3)
    z = normal(key, (n, dimension), jnp.result_type(float))
    z *= jnp.where(jnp.arange(n) < _WIDE_SHARE * n, scale, 1)[:, None]
    log_wide = jnp.sum(z**2, axis=1) * (1 - scale**-2) / 2 - dimension * jnp.log(scale)
    log_ratio = jnp.logaddexp(math.log(1 - _WIDE_SHARE), math.log(_WIDE_SHARE) + log_wide)
    return jax.vmap(lambda z: protocol.from_standard(proposal, z))(z), log_ratio


def fit_parameters(key: Array, task: Task, start: Any, progress: bool) -> Learned:
    """Fit a proposal like `start`. Here `task.evaluate` takes a point, not its unit normals."""

    def step(state: _State, stage: Array) -> tuple[_State, tuple[Array, Array]]:
        result = _stage(key, task, start, state, stage)
        if progress:
            tick("fitting", stage + 1, task.stages.number, task.mesh)
        return result

    state, (history, nans) = control.scan(step, _first(task, start), xp.arange(task.stages.number))
    return Learned(state.arrays, history, state.values, state.log_weights, nans.max())


def _weigh(key: Array, task: Task, proposal: Any, misses: Array) -> tuple[PyTree, ...]:
    """Return draws, their values and log weights, and the log of their density over `proposal`."""
    drawn = control.materialize(_draw(key, proposal, task.stages.size, misses))
    draws, log_ratio = spread(drawn, task.mesh)
    values, log_targets = jax.vmap(task.evaluate, out_axes=-1)(draws)
    log_weights = jax.vmap(partial(log_weight_of, proposal))(draws, log_targets) - log_ratio
    return draws, values.astype(log_weights.dtype), log_weights, log_ratio


@partial(phase, is_brief=True)
def _first(task: Task, start: Any) -> _State:
    state, misses = _optimizer(task, start).init(protocol.unconstrain(start)[0]), jnp.int32(0)
    shapes = jax.eval_shape(lambda: _weigh(jax.random.key(0), task, start, misses)[1:3])
    return _State(arrays_of(start)[0], state, misses, *zeros_like(shapes))


@phase
def _stage(
    key: Array, task: Task, start: Any, state: _State, stage: Array
) -> tuple[_State, tuple[Array, Array]]:
    """Draw, evaluate and descend. Also return the relative variance and the heaviest NaN."""
    proposal, objective = arrays_of(start)[1](state.arrays), task.objective
    stage_key = jax.random.fold_in(key, stage)
    draws, values, log_weights, log_ratio = _weigh(stage_key, task, proposal, state.misses)
    log_goal = objective.log_weights(objective.terms(values, log_weights)[0])
    tempered, power, _ = temper(log_goal, task.stages.size / 10)
    is_hit = tempered > -jnp.inf
    draws = replace_uncounted(draws, is_hit)

    def log_probs(proposal: Any) -> Array:
        return as_float(jax.vmap(partial(protocol.log_prob, proposal))(draws))

    def loss(free: PyTree, _: Array) -> Array:
        gain = log_probs(rebuild(free)) - log_sampling
        cross_entropy = -jnp.sum(jax.nn.softmax(tempered) * gain)
        log_second_moment = jax.nn.logsumexp(2 * tempered - gain)
        return jnp.where(power == 1, log_second_moment, cross_entropy)

    log_sampling, (free, rebuild) = log_probs(proposal) + log_ratio, protocol.unconstrain(proposal)
    optimizer = _optimizer(task, start)
    moved, of_optimizer = descend(loss, free, jnp.arange(_STEPS), optimizer, state.of_optimizer)
    # With a handful of hits the optimum is a spike, so only part of the way is gone.
    trust = is_hit.sum() / (is_hit.sum() + 8.0)
    moved = jax.tree.map(lambda a, b: (a + trust * (b - a)).astype(a.dtype), free, moved)
    arrays = cast_like(arrays_of(rebuild(moved))[0], state.arrays)
    misses = jnp.where(is_hit.any(), 0, state.misses + 1)
    figures = relative_variance(log_goal, log_ratio), heaviest_nan(values, log_weights)
    return _State(arrays, of_optimizer, misses, values, log_weights), figures
