"""The mass of a density that lies past the edges of a proposal's support.

Typical draws take random steps. A step out of the support counts with the chance that Metropolis
would accept it, and the mean of those chances measures the mass outside over the mass inside.
Points have the draws on their last axis.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.results.status import Check, Status
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.statistics.precision import pick_typical
from jaxmc._core.trees import (
    PyTree,
    as_float,
    cast_like,
    is_float,
    partition,
    select,
    take,
    to_last_axis,
    unravel,
)
from jaxmc.distributions._checks.agreement import is_numeric, probe_key
from jaxmc.distributions._checks.supports import covers
from jaxmc.distributions._interop import protocol

Function = Callable[[PyTree], Array]

CUT_OFF = Check(
    "cut_off",
    Status.NARROW_REFERENCE,
    "the target has mass outside the support of the proposal, which never draws there: use a "
    "proposal that covers it; or, if the target is to end there, return -inf from its log density "
    "beyond",
)
TOLERANCE = 0.25  # of a standard error, as for other biases

_KEPT = 32  # steps out, for f to be tried at
_LEAST_STEPS, _MOST_STEPS, _STEPS_PER_AXIS = 128, 4096, 32
_SHORTEST, _LONGEST = 1 / 4, 16  # in standard deviations
_SHORTFALL = 2  # the chances add up to about a third of the mass, and at most to all of it
# Steps are kept by this power of their chance, since f may be large or zero where that is small.
_EVENNESS = 0.25


class Overhang(NamedTuple):
    """A few steps out of the support that stand for all."""

    origins: PyTree
    points: PyTree
    shares: Array  # of the mass inside; 0 for padding
    mass: Array  # what they sum to, from all the steps

    def bias(self, f: Function, mean: Array) -> Array:
        """Estimate what this mass would add to the `mean` [outputs] of `f`."""
        deviations = jnp.nan_to_num(jax.vmap(f, -1)(self.points) - mean)
        return jnp.abs(jnp.sum(self.shares[:, None] * deviations, 0)) / (1 + self.mass)


def may_overhang(proposal: Any, target: Any = None) -> bool:
    """Tell whether there is anything to look for. Integers may be indices, so they take no step."""
    point = protocol.example_draw(proposal)
    has_floats = is_numeric(point) and any(is_float(x) and x.size for x in jax.tree.leaves(point))
    return has_floats and not covers(proposal, target)


def count_steps(num_draws: int, point: PyTree) -> int:
    """Count the evaluations of the density in `find_overhang`, beside those at its origins."""
    size = sum(x.size for x in jax.tree.leaves(point))
    count = np.clip(_STEPS_PER_AXIS * size, num_draws / 16, num_draws / 4)
    return 2 ** math.floor(math.log2(np.clip(count, _LEAST_STEPS, _MOST_STEPS)))


def find_overhang(log_density: Function, proposal: Any, typical: PyTree, draws: int) -> Overhang:
    """Step from the `typical` ones of so many `draws`, and keep some of the steps that leave."""
    count = count_steps(draws, take(typical, (..., 0)))
    return detached(lambda: _find(log_density, proposal, typical, count))


def _find(log_density: Function, proposal: Any, typical: PyTree, count: int) -> Overhang:
    levels = as_float(jax.vmap(log_density, -1)(typical))
    is_live = jnp.isfinite(levels)
    # Where weights are uneven, some of these draws lie far too low, and would leave too easily.
    levels = jnp.maximum(levels, jnp.mean(levels, where=is_live))
    step = _stepper(proposal, typical)

    def chance(plan: _Plan) -> Array:
        point, weight = step(plan)
        level = as_float(log_density(point))
        leaves = (protocol.log_prob(proposal, point) == -jnp.inf) & is_live[plan.origin]
        accepted = jnp.exp(jnp.minimum(level - levels[plan.origin], 0))
        return jnp.where(leaves & (level < jnp.inf), weight * accepted, 0) * (_SHORTFALL / count)

    point = take(typical, (..., 0))
    batch = min(count, 2 ** math.floor(math.log2(chunk_size(footprint(log_density, point)))))
    plans = _plan(count, len(levels), levels.dtype)
    chances = lax.map(chance, plans, batch_size=batch)

    priorities = chances**_EVENNESS
    kept = pick_typical(jnp.arange(count), jnp.log(priorities), _KEPT)
    shares = chances[kept] ** (1 - _EVENNESS) * priorities.reshape(-1, _KEPT).sum(0)
    origins = take(typical, (..., plans.origin[kept]))
    # The user's f need not be defined where the density is zero.
    points = select(shares > 0, jax.vmap(step, out_axes=-1)(take(plans, kept))[0], origins)
    return Overhang(origins, points, shares, chances.sum())


class _Plan(NamedTuple):
    """Of one step. Three in four move one coordinate, and the others all."""

    origin: Array
    length: Array  # with a sign
    axis: Array  # counts on past the last coordinate; -1 for all
    pair: Array  # two draws, whose difference is the direction if all coordinates move


def _plan(count: int, num_origins: int, dtype: Any) -> _Plan:
    index = np.arange(count)
    u = (index[:, None] * np.sqrt([2, 3, 5, 7]) + 0.3) % 1  # more even than random numbers
    lengths = np.sign(u[:, 0] - 0.5) * _SHORTEST * (_LONGEST / _SHORTEST) ** abs(2 * u[:, 0] - 1)
    origins, pairs = (u[:, 1] * num_origins).astype(np.int32), (u[:, 2:] * _KEPT).astype(np.int32)
    axes = np.where(index % 4 == 3, -1, index - index // 4).astype(np.int32)
    plans = _Plan(*map(jnp.asarray, (origins, lengths.astype(dtype), axes, pairs)))
    return lax.optimization_barrier(plans)  # or XLA spends its time on folding them


def _stepper(proposal: Any, typical: PyTree) -> Callable[[_Plan], tuple[PyTree, Array]]:
    """Build the map from the plan of a step to its end and its weight.

    The difference of two draws follows correlations, and keeps to a plane such as a simplex.
    """
    proposed = to_last_axis(protocol.draw(proposal, probe_key(6), _KEPT))
    starts, wide = _rows(typical), _rows(proposed)
    size, others = len(starts), starts if starts.shape[1] > 3 else wide
    scales, fallback = (jnp.abs(x - jnp.roll(x, 1, 1)).mean(1) for x in (others, wide))
    scales, is_free = jnp.where(scales > 0, scales, fallback), _is_free(proposal, proposed)

    def step(plan: _Plan) -> tuple[PyTree, Array]:
        is_joint, axis = plan.axis < 0, plan.axis % size
        first, second = others[:, plan.pair % others.shape[1]].T
        along = jnp.where(jnp.arange(size) == axis, scales, 0)
        move = plan.length * jnp.where(is_joint, (first - second) / math.sqrt(size), along)
        floats, combine = partition(take(typical, (..., plan.origin)), is_float)
        moved = cast_like(unravel(starts[:, plan.origin] + move, floats), floats)
        # Each face has its own mass, and only one sign of a step leads through it.
        return combine(moved), 2 * jnp.where(is_joint, 1, is_free[axis] * size).astype(move.dtype)

    return step


def _is_free(proposal: Any, draws: PyTree) -> Array:
    """Tell for each float whether it may move alone: its leaf may mix entries of several draws."""
    floats, combine = partition(draws, is_float)

    def mixes(index: int, x: Array) -> Array:
        rows = x.reshape(-1, _KEPT)
        is_even = (np.arange(len(rows)) % 2 == 0)[:, None]
        mixed = jnp.where(is_even, jnp.roll(rows, 1, 1), rows).reshape(x.shape)
        points = combine([*floats[:index], mixed, *floats[index + 1 :]])
        logs = jax.vmap(partial(protocol.log_prob, proposal), -1)(points)
        return jnp.full(len(rows), jnp.all(logs > -jnp.inf))

    return jnp.concatenate([mixes(index, x) for index, x in enumerate(floats)])


def _rows(points: PyTree) -> Array:
    floats = partition(points, is_float)[0]
    return jnp.concatenate([as_float(x).reshape(-1, x.shape[-1]) for x in floats])
