"""Searches for the local maxima of the density, in waves of climbers.

Tempering loses a mode whose mass comes late, because it is narrow. Its slope reaches much farther.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.checks import MAX_COUNT
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.runtime.progress import tick
from jaxmc._core.trees import take
from jaxmc.importance._draws import systematic_indices
from jaxmc.importance._proposal.mixture import Blend
from jaxmc.importance._search.climb import Climbers, climb, heights
from jaxmc.importance._search.landscape import Landscape
from jaxmc.importance._search.mutations import mutate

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

    @staticmethod
    def empty(count: int, dimension: int, dtype: jax.typing.DTypeLike) -> "Peaks":
        nothing = xp.full(count, -xp.inf, dtype)
        roots = xp.tile(xp.eye(dimension, dtype=dtype), (count, 1, 1))
        marks = xp.zeros(count, xp.int32), nothing > 0, nothing > 0
        return Peaks(0 * roots[:, 0], nothing, roots, nothing, *marks)


class Known(NamedTuple):
    """What a fit has found without the gradient."""

    blend: Blend
    log_mass: Array

    def misses(self, z: Array, heights: Array) -> Array:
        """Tell whether the proposal is far below the `heights` of tops [n, dimension]."""
        fitted = self.blend.densities(z.T).log_ratio - xp.sum(z**2, 1) / 2
        # It is flatter than a peak even where it fits, the more so in many dimensions.
        return fitted < heights - self.log_mass - (3 + z.shape[1] / 3)


class Effort(NamedTuple):
    climbers: int  # in a wave
    max_waves: int
    patience: int  # times the waves up to the last new peak
    probes: int  # for each climber that starts near a known peak
    kept: int  # peaks
    shapes: Sequence[tuple[int, ...]]  # of the leaves of a point, whose rows may be swapped
    max_evaluations: int = MAX_COUNT
    progress: bool = False


# From a key, a count and the peaks so far to points [count, dimension], and their evaluations.
Starts = Callable[[Array, int, Peaks], tuple[Array, Array | int]]


class _Search(NamedTuple):
    peaks: Peaks
    waves: Array
    last_news: Array  # the number of waves up to the last that found a new peak
    evaluations: Array


def find_peaks(
    key: Array, land: Landscape, known: Known, starts: Starts, effort: Effort
) -> tuple[Peaks, Array]:
    """Send waves of climbers, until most of them found nothing that the proposal misses.

    Half come from `starts`, and half from near known peaks. Also count the evaluations.
    """
    empty, count = (
        Peaks.empty(effort.kept, land.dimension, known.blend.weights.dtype),
        effort.climbers,
    )
    valleys, max_waves = land.cost(len(_BETWEEN) * effort.kept), effort.max_waves

    def wave(search: _Search) -> _Search:
        far_key, probe_key = keys.split(keys.fold_in(key, search.waves))
        fresh, drawn = starts(far_key, count, search.peaks)
        far, others = xp.split(fresh, 2)
        near, probed = control.cond(
            search.peaks.height[0] > -xp.inf,
            lambda: _probed(probe_key, land, search.peaks, effort),
            lambda: (others, xp.int32(0)),
        )
        spent = add_counts(search.evaluations, drawn + probed + valleys)
        ends, climbed = climb(land, xp.vstack([far, near]), effort.max_evaluations - spent)
        (peaks, has_news), waves = _merge(land, known, search.peaks, ends), search.waves + 1
        if effort.progress:
            tick("searching", waves, max_waves)
        last_news = xp.where(has_news, waves, search.last_news)
        return _Search(peaks, waves, last_news, add_counts(spent, climbed))

    def goes_on(search: _Search) -> Array:
        each = search.evaluations // xp.maximum(search.waves, 1) + count * effort.probes
        has_budget = search.evaluations <= effort.max_evaluations - each
        return has_budget & (
            search.waves < xp.clip(effort.patience * search.last_news, 3, max_waves)
        )

    search = control.while_loop(goes_on, wave, _Search(empty, *[xp.int32(0)] * 3))
    if effort.progress:
        tick("searching", xp.where(search.waves < max_waves, max_waves, 0), max_waves)
    return search.peaks, search.evaluations


def _probed(key: Array, land: Landscape, peaks: Peaks, effort: Effort) -> tuple[Array, Array]:
    """Find starts near known peaks, but on other slopes. Also count the evaluations."""
    pick_key, probe_key = keys.split(key)
    dimension, dtype, count = land.dimension, peaks.z.dtype, effort.climbers // 2
    odds = xp.where(
        peaks.height > -xp.inf, -xp.log(xp.arange(effort.kept, dtype=dtype) + 4), -xp.inf
    )
    hosts = take(peaks, systematic_indices(pick_key, odds - 3 * ~peaks.is_promising, count))
    tops = hosts.z[:, :, None]
    probes = mutate(probe_key, hosts.z, hosts.root, effort.shapes, effort.probes)
    z, inward = (xp.moveaxis(x, 1, 2).reshape(-1, dimension) for x in (probes, tops - probes))
    if land.has_gradient:
        height, slope = heights(land, z)
        is_apart, cost = xp.sum(slope * inward, 1) < 0, land.cost(len(z))
    else:
        both = xp.vstack([z, z + inward / 32]).T
        height, nearer = xp.split(land.ratios(both) - xp.sum(both**2, 0) / 2, 2)
        is_apart, cost = nearer < height, land.cost(2 * len(z))
    is_apart &= xp.any(inward != 0, 1)
    best = xp.argmax(xp.where(is_apart, height, -xp.inf).reshape(count, -1), 1)
    return z[effort.probes * xp.arange(count) + best], xp.int32(cost)


def _merge(land: Landscape, known: Known, old: Peaks, ends: Climbers) -> tuple[Peaks, Array]:
    """Add the `ends` to the `old` peaks. Also tell whether one arrived at a new peak."""
    variances = xp.clip(xp.diagonal(ends.covariance, axis1=1, axis2=2), 1e-30, 1)
    root = xp.sqrt(variances)[:, :, None] * xp.eye(variances.shape[1], dtype=variances.dtype)
    log_mass = ends.height + xp.sum(xp.log(variances), 1) / 2
    marks = xp.ones(len(root), xp.int32), ends.has_arrived, ends.has_arrived
    new = Peaks(ends.z, ends.height, root, log_mass, *marks)
    both = jax.tree.map(lambda *x: xp.concatenate(x), old, new)
    order = xp.argsort(-both.height)
    both, is_old = take(both, order), order < len(old.z)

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
    kept, is_new = take((both, leads & ~was_known), xp.argsort(-both.log_mass)[: len(old.z)])
    is_apart, log_z = _is_behind_valley(land, kept), known.log_mass
    # In a very narrow peak the steps run out before a climber arrives.
    is_promising = is_apart & (kept.is_alone | (kept.log_mass > log_z + _OUTWEIGHS))
    is_news = is_new & is_promising & (kept.log_mass > kept.log_mass[0] - _NEGLIGIBLE)
    is_news &= known.misses(kept.z, kept.height)
    return kept._replace(
        is_alone=is_apart & kept.is_alone, is_promising=is_promising
    ), is_news.any()


def _is_behind_valley(land: Landscape, peaks: Peaks) -> Array:
    """Climbers stall all along a ridge, as in a funnel. Those places are no modes (Ursem 1999)."""
    z, height = peaks.z, peaks.height
    squares = xp.sum((z - z[:, None]) ** 2, 2)
    nearest = xp.argmin(xp.where(height > height[:, None], squares, xp.inf), 1)
    between = z + xp.asarray(_BETWEEN, z.dtype)[:, None, None] * (z[nearest] - z)
    levels = land.ratios(between.reshape(-1, z.shape[1]).T).reshape(len(_BETWEEN), -1)
    lowest = xp.min(levels - xp.sum(between**2, 2) / 2, 0)
    return (lowest < height - _VALLEY) | (height == height.max())
