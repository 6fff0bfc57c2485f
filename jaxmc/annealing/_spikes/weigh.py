"""Joins draws on the spikes to the particles."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.random import keys
from jaxmc._core.results.status import Check, Status
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import at_points
from jaxmc._core.statistics.bridge import log_terms
from jaxmc._core.trees import PyTree, select
from jaxmc.annealing._population import Population
from jaxmc.importance._draws import spaced_indices

TYPICAL = 32  # particles that show the usual levels
_NEGLIGIBLE = 7.0  # below log Z
_CAP = 1e4  # of a weight, in units of Z. What lies above it is left to the particles.
_LEAST_ESS = 100  # of the draws of a spike that holds much of Z

_POOR_FIT = Check(
    "has_unfitted_spike",
    Status.HEAVY_TAILS,
    "the density has a spike that tempering passed over, and that a law with independent axes "
    "fits poorly: for up to 40 floats use method='auto' with no kernel, and else a reference that "
    "is a mixture with a component on the spike",
)

Level = Callable[[Array], Array]


class Laws(Protocol):
    """One for each climber. Points are [dimension, islands, particles on each]."""

    def draw(self, key: Array, chosen: Array) -> Array: ...

    def log_density(self, x: Array, log_shares: Array) -> Array: ...


class Candidates(NamedTuple):
    laws: Laws
    levels: Array  # [climbers], the usual log density on each
    log_masses: Array  # bounds from below
    typical_levels: Array  # of the particles
    evaluations: int


def pick_typical(x: Array, log_weights: Array) -> Array:
    return x[:, spaced_indices(xp.asarray(0.5, log_weights.dtype), log_weights.ravel(), TYPICAL)]


def weigh_in(
    key: Array,
    level: Level,
    found: Candidates,
    old: Population,
    x: Array,
    unflatten: Callable[[Array], PyTree],
) -> Population:
    """Add the spikes that stand above the particles, whose positions are `x` [dimension, n]."""
    log_z = old.log_scale + xp.logsumexp(old.log_weights) - math.log(old.log_weights.size)
    is_missed = found.levels > xp.sort(found.typical_levels)[-2]
    is_missed &= found.log_masses > log_z - _NEGLIGIBLE

    def join(state: tuple[PyTree, Array, Array]) -> tuple[PyTree, Array, Array]:
        cap = xp.logaddexp(log_z, xp.max(found.log_masses, where=is_missed, initial=-xp.inf))
        shift = (cap - old.log_scale).astype(old.log_weights.dtype)
        args = found.laws, is_missed, x, old.log_weights - shift, cap
        y, new, is_news, is_poor = _bridge(keys.fold_in(key, 0), level, *args)
        return select(is_news, (unflatten(y), new + shift, is_poor), state)

    unchanged = old.position, old.log_weights, xp.bool(False)
    position, log_weights, is_poor = control.only_if(is_missed.any(), join, unchanged)
    (status, details), shift = _POOR_FIT(is_poor), xp.max(log_weights)
    shift = xp.where(xp.isfinite(shift), shift, 0)
    spent = found.evaluations + xp.int32(2 * log_weights.size) * is_missed.any()
    return old._replace(
        position=position,
        log_weights=log_weights - shift,
        log_scale=old.log_scale + shift,
        evaluations=add_counts(old.evaluations, spent),
        status=old.status | status,
        details=old.details | details,
    )


def _bridge(
    key: Array,
    level: Level,
    laws: Laws,
    is_used: Array,
    x: Array,
    log_weights: Array,
    log_unit: Array,
) -> tuple[Array, Array, Array, Array]:
    """Let draws of the `laws` count where they are dense enough, and elsewhere the particles.

    Resample each island from both. Also tell whether the draws found mass that the particles lack,
    and whether the laws are too thin there.
    """
    noise_key, pick_key = keys.split(key)
    (islands, size), x = log_weights.shape, x.reshape(-1, *log_weights.shape)
    offsets = keys.uniform(pick_key, (2, islands), log_weights.dtype)
    log_shares = xp.where(is_used, -xp.log(is_used.sum(dtype=log_weights.dtype)), -xp.inf)
    chosen = control.vmap(lambda offset: spaced_indices(offset, log_shares, size))(offsets[0])
    fresh = laws.draw(noise_key, chosen)
    both = xp.concatenate([x, fresh], 2)  # each island stays on its device
    log_proposal = laws.log_density(both, log_shares)
    levels = at_points(level, both.reshape(len(x), -1)).reshape(islands, -1)
    log_ratios = xp.where(xp.isfinite(levels), levels - log_unit - log_proposal, -xp.inf)
    log_cap = xp.log(xp.asarray(_CAP, log_weights.dtype))
    at_particles, at_fresh = xp.split(log_ratios, 2, 1)
    drawn, uncovered = log_terms(at_fresh, 2 * log_cap - at_particles, log_cap)
    kept = log_weights + uncovered
    before, left, found = (xp.exp(y).sum() for y in (log_weights, kept, drawn))
    is_news = found > 2 * (before - left) + math.exp(-_NEGLIGIBLE) * before
    is_poor = found * (left + found) < _LEAST_ESS * xp.exp(2 * drawn).sum()

    joint = xp.hstack([kept, drawn]).astype(log_weights.dtype)
    picks = control.vmap(partial(spaced_indices, n=size))(offsets[1], joint)
    even = xp.logsumexp(joint, axis=1, keepdims=True) - math.log(size)
    moved = xp.take_along_axis(both, picks[None], 2).reshape(len(x), -1)
    return moved, xp.broadcast_to(even, log_weights.shape), is_news, is_poor
