"""Tunes a proposal for acceptance, which is to make its bound small."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxmc._core.checks import check_count
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.rules import detached
from jaxmc._core.random.keys import fast_key
from jaxmc._core.results.status import Verdict, nan_if_invalid, report
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.optimizers import check_optimizer, for_loop, take_step
from jaxmc._core.trees import PyTree, is_float, partition, select, take
from jaxmc.distributions._checks.fitting import fittable, judge_fitted, refuse_if_spoiled
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._interop.foreign import confined_density
from jaxmc.rejection._bound import NUM_CLIMBERS, climb, search
from jaxmc.rejection._envelope import (
    NEGLIGIBLE,
    LogDensity,
    check_problem,
    level,
    point_of,
    stretched,
)

_DRAWS_IN_STEP = 8 * NUM_CLIMBERS
_SEARCH_STEPS = 200


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Verdict):
    """The result of `fit_proposal`. It is a pytree, and carries no gradient.

    Attributes:
        proposal: The tuned proposal, or the given one if that was better.
        log_bound: log M for it, as from `find_log_bound`.
        acceptance_rate: A rough forecast.
        history: The largest log ratio seen at each step, [num_steps].
        status: An int32 of `Status` bits; 0 if all is well.
        details: The figures behind the verdict, by name.
    """

    proposal: Any
    log_bound: Array
    acceptance_rate: Array
    history: Array
    status: Array
    details: dict[str, Array]


def fit_proposal(
    key: Array,
    log_density: LogDensity,
    proposal: Any,
    *,
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 500,
) -> Fit:
    """Tune the parameters of `proposal` for the highest acceptance rate, and find its bound.

    It is a game: some points climb the ratio of the densities, and the optimiser lowers the ratio
    at the highest of them. Parameters that set the proposal's support stay as they are.

    Args:
        key: A PRNG key.
        log_density: The target's log density at one point, normalised or not.
        proposal: A distribution that is a pytree. Its draws should reach the target's support.
        optimizer: Any optax optimiser; by default Adam with a decay.
        num_steps: Steps of the optimiser.

    >>> from jaxmc.distributions import Cauchy
    >>> fit = fit_proposal(jax.random.key(0), lambda x: -((x - 5) ** 2) / 2, Cauchy(0.0, 3.0))
    >>> print(f"{fit.proposal.loc:.1f} {fit.proposal.scale:.1f}")
    5.0 1.0
    """
    check_problem(key, log_density, proposal)
    num_steps = check_count("num_steps", num_steps)
    options = check_optimizer(optimizer), num_steps
    fit = _fit_proposal(key, confined_density(log_density), proposal, *options)
    return report(refuse_if_spoiled(fit))


@compiled
def _fit_proposal(
    key: Array, log_density: LogDensity, proposal: Any, optimizer: Any, num_steps: int
) -> Fit:
    fittable(proposal)
    free, rebuild = protocol.unconstrain(proposal)
    default = optax.adam(optax.exponential_decay(0.2, num_steps, 0.002), b1=0.7, b2=0.9)
    optimizer = for_loop(optimizer, default, free)

    def run() -> tuple[PyTree, PyTree, Array]:
        descent_key, search_key = jax.random.split(fast_key(key))
        tuned, history = _descend(descent_key, log_density, proposal, optimizer, num_steps)
        both = jax.tree.map(lambda *x: jnp.stack(x), tuned, free)
        bounds = lax.map(
            lambda x: search(x[0], log_density, rebuild(x[1]), _SEARCH_STEPS),
            (jax.random.split(search_key), both),
        )
        best = jnp.argmin(jnp.nan_to_num(bounds.log_bound, nan=jnp.inf))
        return take(both, best), take(bounds, best), history

    best, bound, history = detached(run)
    leaves, combine = partition(rebuild(best), lambda x: isinstance(x, Array) and is_float(x))
    fitted = combine(lax.stop_gradient(leaves))
    status, details = judge_fitted(proposal, fitted)
    status, details = status | bound.status, details | bound.details
    log_bound = nan_if_invalid(status, bound.log_bound)
    return Fit(fitted, log_bound, bound.acceptance_rate, history, status, details)


def _descend(
    key: Array, log_density: LogDensity, proposal: Any, optimizer: Any, num_steps: int
) -> tuple[PyTree, Array]:
    point = point_of(log_density, proposal)
    start, rebuild = protocol.unconstrain(proposal)
    is_frozen = _sets_support(proposal, point)
    # The target is widened a little: the best proposal for the target itself often has tails that
    # only just suffice, and a small error in it would leave no bound at all.
    power = 1 - 0.04 / sum(leaf.size for leaf in jax.tree.leaves(point))

    def height(free: PyTree, peak: Array, x: PyTree) -> Array:
        p, q = level(log_density, x), protocol.log_prob(rebuild(free), x)
        counts = (p > peak - NEGLIGIBLE / (1 - power)) & jnp.isfinite(p - q)
        return jnp.where(counts, power * (p - peak) + peak - q, -jnp.inf)

    def tame(grad: PyTree) -> PyTree:
        grad = jax.tree.map(lambda g, frozen: 0 * g if frozen else g, grad, is_frozen)
        # A far point has a huge gradient, which would drown the many steps after it.
        size = jnp.max(jnp.array([jnp.abs(g).max() for g in jax.tree.leaves(grad)]))
        return jax.tree.map(lambda g: g / jnp.maximum(size / 3, 1), grad)

    def step(state: PyTree, key: Array) -> tuple[PyTree, Array]:
        free, inner, climbers, peak = state
        draw_key, climb_key = jax.random.split(key)
        draws = protocol.draw(rebuild(free), draw_key, _DRAWS_IN_STEP)
        peak = jnp.fmax(
            peak, jnp.nanmax(jax.vmap(lambda x: level(log_density, x))(draws)).astype(peak.dtype)
        )

        def choose(old: PyTree, new: PyTree) -> PyTree:
            rivals = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), old, new)
            return take(rivals, jax.vmap(lambda x: height(free, peak, x))(rivals).argmax())

        rivals = stretched(draws) if protocol.is_trusted(proposal) else draws
        rivals = jax.tree.map(lambda x: x.reshape(NUM_CLIMBERS, -1, *x.shape[1:]), rivals)
        starts = jax.vmap(choose)(climbers, rivals)
        climbers, heights = climb(climb_key, lambda x: height(free, peak, x), starts, draws, 3)

        def loss(free: PyTree) -> Array:
            return height(free, peak, take(climbers, heights.argmax()))

        moved, new_inner, is_finite = take_step(optimizer, loss, free, inner, tame)
        moved = jax.tree.map(lambda a, b, frozen: a if frozen else b, free, moved, is_frozen)
        is_sound = is_finite & jnp.isfinite(protocol.log_prob(rebuild(moved), take(draws, 0)))
        free, inner = select(is_sound, (moved, new_inner), (free, inner))
        return (free, inner, climbers, peak), heights.max()

    start_key, loop_key = jax.random.split(key)
    climbers = protocol.draw(proposal, start_key, NUM_CLIMBERS)
    state = start, optimizer.init(start), climbers, jnp.array(-jnp.inf, float)
    (free, *_), history = lax.scan(step, state, jax.random.split(loop_key, num_steps))
    return free, history


def _sets_support(proposal: Any, point: PyTree) -> PyTree:
    """For each free parameter, whether it moves the support. A smaller one would cut the target."""
    free, rebuild = protocol.unconstrain(proposal)
    leaves, structure = jax.tree.flatten(free)
    if not protocol.has_free_leaves(proposal):
        return jax.tree.unflatten(structure, [False] * len(leaves))

    def log_prob(x: PyTree, *leaves: Array) -> Array:
        return protocol.log_prob(rebuild(jax.tree.unflatten(structure, leaves)), x)

    return jax.tree.unflatten(structure, find_jumps(log_prob, point, *leaves).parameters)
