"""Searches for the local maxima of the density, in waves of climbers.

Tempering loses a mode whose mass comes late, because it is narrow. Its slope reaches much farther.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.runtime.progress import tick
from jaxmc._core.trees import take
from jaxmc.annealing._fitted.climb import Climbers, climb, heights
from jaxmc.annealing._fitted.learn import Fit
from jaxmc.annealing._fitted.mutations import mutate
from jaxmc.annealing._fitted.space import Space
from jaxmc.distributions._math.noise import normal
from jaxmc.importance._draws import systematic_indices

_KEPT = 128
_PROBES = 64  # for each climber that starts near a known peak
_BETWEEN = 0.03, 0.2, 0.5, 0.8  # of the way to a higher peak, where a valley is looked for
_VALLEY = 0.3  # its least depth
_NEGLIGIBLE = 15.0  # below the largest log mass; such a peak is no news
_OUTWEIGHS = 3.0  # in the log of a mass


class Peaks(NamedTuple):
    """The heaviest first. An empty place has a height of -inf."""

    z: Array  # [peaks, dimension]
    height: Array
    root: Array  # [peaks, dimension, dimension], of a rough covariance
    log_mass: Array  # from that covariance
    hits: Array  # of the climbers that ended there
    is_alone: Array  # whether it is a top, with a valley on the way to the nearest higher one
    is_promising: Array  # likewise, or on a slope whose mass outweighs all that tempering found


class _Search(NamedTuple):
    peaks: Peaks
    waves: Array
    last_news: Array  # the number of waves up to the last that found a new peak
    evaluations: Array


def find_peaks(
    key: Array, space: Space, fit: Fit, trail: Array, count: int, max_waves: int, progress: bool
) -> tuple[Peaks, Array]:
    """Send waves of `count` climbers, until two thirds of them found nothing that `fit` misses.

    They start from the reference, near known peaks, and from a `trail` [dimension, n] of draws at
    all temperatures. Also count the evaluations.
    """
    dimension, dtype = space.dimension, trail.dtype
    nothing = xp.full(_KEPT, -xp.inf, dtype)
    roots = xp.tile(xp.eye(dimension, dtype=dtype), (_KEPT, 1, 1))
    marks = xp.zeros(_KEPT, xp.int32), nothing > 0, nothing > 0
    empty = Peaks(0 * roots[:, 0], nothing, roots, nothing, *marks)
    valleys = space.cost(len(_BETWEEN) * _KEPT)

    def wave(search: _Search) -> _Search:
        far_key, trail_key, probe_key = keys.split(keys.fold_in(key, search.waves), 3)
        far, others = xp.split(normal(far_key, (count, dimension), dtype), 2)
        places = keys.uniform(trail_key, (count // 8,), dtype) * trail.shape[1]
        far = far.at[: len(places)].set(trail[:, places.astype(xp.int32)].T)
        near, cost = control.cond(
            search.peaks.height[0] > -xp.inf,
            lambda: _probed(probe_key, space, search.peaks, len(others)),
            lambda: (others, xp.int32(0)),
        )
        ends, spent = climb(space, xp.vstack([far, near]))
        (peaks, has_news), waves = _merge(space, fit, search.peaks, ends), search.waves + 1
        if progress:
            tick("searching", waves, max_waves)
        last_news = xp.where(has_news, waves, search.last_news)
        return _Search(
            peaks, waves, last_news, add_counts(search.evaluations, spent + cost + valleys)
        )

    def goes_on(search: _Search) -> Array:
        return search.waves < xp.clip(3 * search.last_news, 3, max_waves)

    search = control.while_loop(goes_on, wave, _Search(empty, *[xp.int32(0)] * 3))
    if progress:
        tick("searching", xp.where(search.waves < max_waves, max_waves, 0), max_waves)
    return search.peaks, search.evaluations


def _probed(key: Array, space: Space, peaks: Peaks, count: int) -> tuple[Array, Array]:
    """Find `count` starts near known peaks, but on other slopes. Also count the evaluations."""
    pick_key, probe_key = keys.split(key)
    dimension, dtype = space.dimension, peaks.z.dtype
    odds = xp.where(peaks.height > -xp.inf, -xp.log(xp.arange(_KEPT, dtype=dtype) + 4), -xp.inf)
    hosts = take(peaks, systematic_indices(pick_key, odds - 3 * ~peaks.is_promising, count))
    tops = hosts.z[:, :, None]
    probes = mutate(probe_key, hosts.z, hosts.root, space.shapes, _PROBES)
    z, inward = (xp.moveaxis(x, 1, 2).reshape(-1, dimension) for x in (probes, tops - probes))
    if space.has_gradient:
        height, slope = heights(space, z)
        is_apart, cost = xp.sum(slope * inward, 1) < 0, space.cost(len(z))
    else:
        both = xp.vstack([z, z + inward / 32]).T
        height, nearer = xp.split(space.ratios(both) - xp.sum(both**2, 0) / 2, 2)
        is_apart, cost = nearer < height, space.cost(2 * len(z))
    is_apart &= xp.any(inward != 0, 1)
    best = xp.argmax(xp.where(is_apart, height, -xp.inf).reshape(count, -1), 1)
    return z[_PROBES * xp.arange(count) + best], xp.int32(cost)


def _merge(space: Space, fit: Fit, known: Peaks, ends: Climbers) -> tuple[Peaks, Array]:
    """Add the `ends` to the `known` peaks. Also tell whether one arrived at a new peak."""
    variances = xp.clip(xp.diagonal(ends.covariance, axis1=1, axis2=2), 1e-30, 1)
    root = xp.sqrt(variances)[:, :, None] * xp.eye(variances.shape[1], dtype=variances.dtype)
    log_mass = ends.height + xp.sum(xp.log(variances), 1) / 2
    marks = xp.ones(len(root), xp.int32), ends.has_arrived, ends.has_arrived
    new = Peaks(ends.z, ends.height, root, log_mass, *marks)
    both = jax.tree.map(lambda *x: xp.concatenate(x), known, new)
    order = xp.argsort(-both.height)
    both, is_old = take(both, order), order < _KEPT

    def add(distances: Array, axis: tuple[Array, Array]) -> tuple[Array, None]:
        return distances + ((axis[0] - axis[0][:, None]) / axis[1][:, None]) ** 2, None

    # Each joins the highest end within whose width it lies, which may be itself.
    widths, places = xp.diagonal(both.root, axis1=1, axis2=2), np.arange(len(order))
    distances = xp.zeros((len(order),) * 2, widths.dtype)
    distances = control.scan(add, distances, (both.z.T, widths.T))[0]
    is_real = both.height > -xp.inf
    leaders = xp.argmax((distances < 1) & (distances.T < 4), 0)
    leads = (leaders == places) & is_real
    hits = xp.zeros_like(both.hits).at[leaders].add(both.hits * is_real)
    was_known = xp.zeros_like(hits).at[leaders].add((is_old & is_real).astype(hits.dtype)) > 0
    both = both._replace(
        height=xp.where(leads, both.height, -xp.inf),
        log_mass=xp.where(leads, both.log_mass, -xp.inf),
        hits=xp.where(leads, hits, 0),
    )
    kept, is_new = take((both, leads & ~was_known), xp.argsort(-both.log_mass)[:_KEPT])
    is_apart, log_z = _is_behind_valley(space, kept), xp.logsumexp(fit.pool.log_weights)
    # In a very narrow peak the steps run out before a climber arrives.
    is_promising = is_apart & (kept.is_alone | (kept.log_mass > log_z + _OUTWEIGHS))
    is_news = is_new & is_promising & (kept.log_mass > kept.log_mass[0] - _NEGLIGIBLE)
    is_news &= fit.misses(kept.z, kept.height - log_z)
    return kept._replace(
        is_alone=is_apart & kept.is_alone, is_promising=is_promising
    ), is_news.any()


def _is_behind_valley(space: Space, peaks: Peaks) -> Array:
    """Climbers stall all along a ridge, as in a funnel. Those places are no modes (Ursem 1999)."""
    z, height = peaks.z, peaks.height
    squares = xp.sum((z - z[:, None]) ** 2, 2)
    nearest = xp.argmin(xp.where(height > height[:, None], squares, xp.inf), 1)
    between = z + xp.asarray(_BETWEEN, z.dtype)[:, None, None] * (z[nearest] - z)
    levels = space.ratios(between.reshape(-1, z.shape[1]).T).reshape(len(_BETWEEN), -1)
    lowest = xp.min(levels - xp.sum(between**2, 2) / 2, 0)
    return (lowest < height - _VALLEY) | (height == height.max())
