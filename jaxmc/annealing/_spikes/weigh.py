"""Joins draws on the spikes to the particles."""

import math
from functools import partial
from typing import NamedTuple, Protocol

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.random import keys
from jaxmc._core.results.status import Check, Status, run_checks
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import at_points
from jaxmc._core.statistics.bridge import log_terms
from jaxmc._core.trees import PyTree, select, take
from jaxmc.annealing._population import FEW_ISLANDS, Population, do_islands_disagree
from jaxmc.annealing._spikes.points import Level, Points, in_one_row, to_position
from jaxmc.importance._draws import spaced_indices

_NEGLIGIBLE = 7.0  # below log Z
_CAP = 1e4  # of a weight, in units of Z. What lies above it is left to the particles.
_LOST = 0.5  # times the share that the particles have in a spike: what the rest may then lack
_LEAST_ESS = 100  # of the draws of a spike that holds much of Z

_POOR_FIT = Check(
    "has_unfitted_spike",
    Status.HEAVY_TAILS,
    "the density has a spike that tempering passed over, and that a law with independent axes "
    "fits poorly: for up to 40 floats use method='auto' with no kernel, and else a reference that "
    "is a mixture with a component on the spike",
)


class Laws(Protocol):
    """One for each climber. The points are [dimension, m, n], and the indices [m or 1, n or 1]."""

    def draw(self, key: Array, chosen: Array) -> Points: ...

    def log_density(self, index: Array, x: Points) -> Array: ...


class Candidates(NamedTuple):
    laws: Laws
    levels: Array  # [climbers], the usual log density on each
    log_masses: Array  # bounds from below
    typical_levels: Array  # of the particles
    evaluations: Array


class _Joined(NamedTuple):
    position: PyTree
    log_weights: Array
    doubt: Array  # of log Z
    is_poor: Array  # the laws are too thin for the spikes
    do_islands_disagree: Array  # on more than the spikes


def weigh_in(key: Array, level: Level, found: Candidates, old: Population, x: Points) -> Population:
    """Add the spikes that stand above the particles, whose positions are `x`."""
    log_z = old.log_scale + xp.logsumexp(old.log_weights) - math.log(old.log_weights.size)
    is_missed = found.levels >= xp.sort(found.typical_levels)[-len(found.typical_levels) // 4]
    is_missed &= found.log_masses > log_z - _NEGLIGIBLE

    def join(state: _Joined) -> _Joined:
        cap = xp.logaddexp(log_z, xp.max(found.log_masses, where=is_missed, initial=-xp.inf))
        shift = (cap - old.log_scale).astype(old.log_weights.dtype)
        args = found.laws, is_missed, x, old.log_weights - shift, cap
        is_news, new = _bridge(keys.fold_in(key, 0), level, *args)
        position = to_position(take(old.position, (..., 0)), new.position)
        new = new._replace(position=position, log_weights=new.log_weights + shift)
        return select(is_news, new, state)

    none, disagree = xp.zeros((), old.log_weights.dtype), do_islands_disagree(old.log_weights)
    unchanged = _Joined(old.position, old.log_weights, none, xp.bool(False), disagree)
    new = control.only_if(is_missed.any(), join, unchanged)
    shift = xp.max(new.log_weights)
    shift = xp.where(xp.isfinite(shift), shift, 0)
    spent = add_counts(found.evaluations, xp.int32(2 * old.log_weights.size) * is_missed.any())
    return old._replace(
        position=new.position,
        log_weights=new.log_weights - shift,
        log_scale=old.log_scale + shift,
        evaluations=add_counts(old.evaluations, spent),
        doubt=new.doubt,
    ).flagged(*run_checks((_POOR_FIT, new.is_poor), (FEW_ISLANDS, new.do_islands_disagree)))


def _bridge(
    key: Array,
    level: Level,
    laws: Laws,
    is_used: Array,
    x: Points,
    log_weights: Array,
    log_unit: Array,
) -> tuple[Array, _Joined]:
    """Let draws of the `laws` count where they are dense enough, and elsewhere the particles.

    Resample each island from both. Also tell whether the draws know more than the particles.
    """
    noise_key, pick_key = keys.split(key)
    islands, size = log_weights.shape
    offsets = keys.uniform(pick_key, (2, islands), log_weights.dtype)
    log_shares = xp.where(is_used, -xp.log(is_used.sum(dtype=log_weights.dtype)), -xp.inf)
    chosen = control.vmap(lambda offset: spaced_indices(offset, log_shares, size))(offsets[0])
    fresh = laws.draw(noise_key, chosen)
    # Each island stays on its device.
    both = jax.tree.map(lambda a, b: xp.concatenate([a.reshape(b.shape), b], 2), x, fresh)

    def add_law(total: Array, index: Array) -> tuple[Array, None]:
        def joined() -> Array:
            log_density = laws.log_density(index.reshape(1, 1), both).astype(total.dtype)
            return xp.logaddexp(total, log_shares[index] + log_density)

        return control.when(is_used[index], joined, total), None

    none = xp.full((islands, 2 * size), -xp.inf, log_weights.dtype)
    log_proposal = control.scan(add_law, none, xp.arange(len(is_used)))[0]
    levels = at_points(level, in_one_row(both)).reshape(islands, -1)
    log_ratios = xp.where(xp.isfinite(levels), levels - log_unit - log_proposal, -xp.inf)
    log_cap = xp.log(xp.asarray(_CAP, log_weights.dtype))
    at_particles, at_fresh = xp.split(log_ratios, 2, 1)
    drawn, uncovered = log_terms(at_fresh, 2 * log_cap - at_particles, log_cap)
    kept = log_weights + uncovered
    joint = xp.hstack([kept, drawn]).astype(log_weights.dtype)

    before, left, found = (xp.exp(y).sum(1) for y in (log_weights, kept, drawn))
    total = xp.sum(left + found)
    is_poor = found.sum() * total < _LEAST_ESS * xp.exp(2 * drawn).sum()
    # A particle that fell into a spike took its weight from the rest, and none came back.
    fallen = xp.median(xp.where(before > 0, 1 - left / before, 0))
    doubt = (_LOST * fallen * left.sum() / total).astype(joint.dtype)
    is_news = found.sum() > 2 * xp.sum(before - left) + math.exp(-_NEGLIGIBLE) * before.sum()
    is_news |= ~is_poor & (2 * xp.hypot(_error(left + found), doubt) < _error(before))
    disagree = do_islands_disagree(log_weights) & do_islands_disagree(kept)

    picks = control.vmap(partial(spaced_indices, n=size))(offsets[1], joint)
    even = xp.logsumexp(joint, axis=1, keepdims=True) - math.log(size)
    moved = in_one_row(jax.tree.map(lambda y: xp.take_along_axis(y, picks[None], 2), both))
    even = xp.broadcast_to(even, log_weights.shape)
    return is_news, _Joined(moved, even, doubt, is_poor, disagree)


def _error(totals: Array) -> Array:
    return totals.std() / totals.mean() / math.sqrt(len(totals))
