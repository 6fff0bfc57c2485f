"""Fits the parameters of any proposal with optax, in one scan over stages.

The variance gives no signal until the proposal overlaps the integrand, so the first stages minimise
the cross-entropy to a tempered goal (Rubinstein 1997). Every stage takes many steps on one set of
evaluations.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.gradients.rules import replace_uncounted
from jaxmc._core.runtime.control import materialize
from jaxmc._core.runtime.devices import spread
from jaxmc._core.runtime.optimizers import for_loop
from jaxmc._core.runtime.progress import tick
from jaxmc._core.trees import PyTree, as_float, partition, ravel
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.noise import normal
from jaxmc.importance._fitting.budget import Stages
from jaxmc.importance._fitting.objective import Goal, heaviest_nan, relative_variance, temper
from jaxmc.importance._fitting.polish import descend
from jaxmc.importance._targets import log_weight

_STEPS = 40  # in a stage
_WIDE_SHARE = 0.25


class Descended(NamedTuple):
    arrays: list[Array]  # of the proposal
    history: Array
    values: Array  # [outputs, n], of the last stage
    log_weights: Array
    heaviest_nan: Array


def arrays_of(proposal: Any) -> tuple[list[Array], Callable[[list[Array]], Any]]:
    return partition(proposal, lambda leaf: isinstance(leaf, Array))


def _default_optimizer(proposal: Any) -> optax.GradientTransformation:
    """Adam, slowing within each stage. Parameters with known sets move in their natural units."""
    rate = 0.2 if protocol.has_known_sets(proposal) else 0.01
    slowing = optax.cosine_decay_schedule(rate, _STEPS)
    return optax.adam(lambda step: slowing(step % _STEPS), b1=0.7, b2=0.9)


def _draw(key: Array, proposal: Any, n: int, stray: Array) -> tuple[PyTree, Array]:
    """Draws, and the log of their density over the proposal's.

    A share of them is spread wider, to find a first hit and to show the loss the proposal's tails.
    `stray` counts the stages in a row that had no hit.
    """
    dimension = protocol.standard_size(proposal)
    if not dimension:
        return protocol.draw(proposal, key, n), jnp.zeros(n)
    scale = (1 + 2 / math.sqrt(dimension)) * 2.0 ** (stray % 3)
    z = normal(key, (n, dimension), jnp.result_type(float))
    z *= jnp.where(jnp.arange(n) < _WIDE_SHARE * n, scale, 1)[:, None]
    log_wide = jnp.sum(z**2, axis=1) * (1 - scale**-2) / 2 - dimension * jnp.log(scale)
    log_ratio = jnp.logaddexp(math.log(1 - _WIDE_SHARE), math.log(_WIDE_SHARE) + log_wide)
    return jax.vmap(lambda z: protocol.from_standard(proposal, z))(z), log_ratio


def fit_parameters(
    key: Array,
    f: Callable[[PyTree], PyTree],
    log_target: Callable[[PyTree], Array],
    goal: Goal,
    start: Any,
    stages: Stages,
    optimizer: optax.GradientTransformation | None,
    mesh: Mesh | None,
    progress: bool,
) -> Descended:
    optimizer = for_loop(optimizer, _default_optimizer(start), protocol.unconstrain(start)[0])
    arrays, combine = arrays_of(start)

    def log_probs(proposal: Any, draws: PyTree) -> Array:
        return as_float(jax.vmap(lambda x: protocol.log_prob(proposal, x))(draws))

    def evaluate(key: Array, proposal: Any, stray: Array) -> tuple[PyTree, Array, Array, Array]:
        draws, log_ratio = spread(materialize(_draw(key, proposal, stages.size, stray)), mesh)
        log_weights = jax.vmap(lambda x: log_weight(log_target, proposal, x))(draws) - log_ratio
        values = jax.vmap(lambda x: ravel(f(x)), out_axes=1)(draws)
        return draws, values.astype(log_weights.dtype), log_weights, log_ratio

    def run_stage(carry: tuple, inputs: tuple[Array, Array]) -> tuple:
        (arrays, state, stray, _), (stage, key) = carry, inputs
        proposal = combine(arrays)
        draws, values, log_weights, log_ratio = evaluate(key, proposal, stray)
        log_goal = goal.log_weights(goal.terms(values, log_weights)[0])
        tempered, power, _ = temper(log_goal, stages.size / 10)
        is_hit = tempered > -jnp.inf
        draws = replace_uncounted(draws, is_hit)
        log_sampling = log_probs(proposal, draws) + log_ratio
        free, rebuild = protocol.unconstrain(proposal)

        def loss(free: PyTree, _: Array) -> Array:
            gain = log_probs(rebuild(free), draws) - log_sampling
            cross_entropy = -jnp.sum(jax.nn.softmax(tempered) * gain)
            log_second_moment = jax.nn.logsumexp(2 * tempered - gain)
            is_close = (power == 1) & (stage >= stages.number // 2)
            return jnp.where(is_close, log_second_moment, cross_entropy)

        # With a handful of hits the optimum is a spike, so only part of the way is gone.
        moved, state = descend(loss, free, jnp.arange(_STEPS), optimizer, state)
        trust = is_hit.sum() / (is_hit.sum() + 8.0)
        moved = jax.tree.map(lambda a, b: (a + trust * (b - a)).astype(a.dtype), free, moved)
        new = [x.astype(a.dtype) for x, a in zip(arrays_of(rebuild(moved))[0], arrays, strict=True)]
        stray = jnp.where(is_hit.any(), 0, stray + 1)
        variance = relative_variance(log_goal, log_ratio)
        if progress:
            tick("fitting", stage + 1, stages.number, mesh)
        carry = new, state, stray, (values, log_weights)
        return carry, (variance, heaviest_nan(values, log_weights))

    free, _ = protocol.unconstrain(start)
    shapes = jax.eval_shape(lambda: evaluate(jax.random.key(0), start, jnp.int32(0))[1:3])
    carry = arrays, optimizer.init(free), jnp.int32(0), jax.tree.map(jnp.zeros_like, shapes)
    inputs = jnp.arange(stages.number), jax.random.split(key, stages.number)
    figures: tuple[Array, Array]
    (arrays, _, _, (values, log_weights)), figures = lax.scan(run_stage, carry, inputs)
    return Descended(arrays, figures[0], values, log_weights, jnp.max(figures[1]))
