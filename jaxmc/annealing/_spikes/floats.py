"""Finds spikes among floats by their slopes, and fits normals with independent axes to them."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.staging import has_derivative
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import analysis, at_points, phase
from jaxmc._core.trees import select, take
from jaxmc.annealing._spikes.points import Level, Points
from jaxmc.distributions._math.noise import normal
from jaxmc.importance._search.landscape import cleaned

_STEPS, _PROBES, _FITS, _PAIRS = 48, 16, 5, 4
_REDRAWN = 2.5  # coordinates of a probe, on average
_MOST_GROWTH = 30.0  # of a width in one fit
_DIFFERENCE = 0.05  # of the length over which a slope is wanted

# The levels [n] and the slopes at points [dimension, n], given such lengths.
Slopes = Callable[[Array, Array], tuple[Array, Array]]


class _Tops(NamedTuple):
    x: Array  # [dimension, n]
    lengths: Array  # of the last steps
    level: Array


class Normals(NamedTuple):
    loc: Array  # [dimension, n]
    scale: Array
    level: Array  # [n], the mean log density at their draws

    @property
    def log_volume(self) -> Array:
        return xp.sum(xp.log(self.scale) + math.log(2 * math.pi) / 2, 0)

    @property
    def log_mass(self) -> Array:
        """Bound the density's mass there from below."""
        return self.level + self.log_volume + len(self.loc) / 2

    def draw(self, key: Array, chosen: Array) -> Array:
        loc = self.loc[:, chosen]
        return loc + self.scale[:, chosen] * normal(key, loc.shape, loc.dtype)

    def log_density(self, climber: Array, x: Array) -> Array:
        squares = ((x - self.loc[:, climber]) / self.scale[:, climber]) ** 2
        return -squares.sum(0) / 2 - self.log_volume[climber]


def find_normals(
    key: Array, level: Level, starts: Points, far: Array, widths: Array, by_gradient: bool
) -> tuple[Normals, Array, int]:
    """Climb from `starts` and from `far` draws. Also give the starts' levels, and the evaluations.

    Discrete sites are held, and the far climbers take them from the starts in turn.
    """
    probe_key, fit_key = keys.split(key)
    origins = xp.hstack([starts.floats, far])
    dimension, count = origins.shape
    num_starts = count - far.shape[1]
    held = take(starts.sites, (..., xp.arange(count) % num_starts))
    slopes = Partial(_by_gradient if by_gradient else _by_differences, level, held)

    def wave(best: _Tops, index: Array) -> tuple[_Tops, Array]:
        x = control.cond(
            index > 0, lambda: _probed(probe_key, slopes, best, far, widths), lambda: origins
        )
        tops, first = _climb(slopes, x, widths)
        return select(tops.level >= best.level, tops, best), first

    none = _Tops(origins, 0 * origins + widths, 0 * origins[0] - xp.inf)
    tops, (first, _) = control.scan(wave, none, xp.arange(2))
    spent = count * (2 * _STEPS + _PROBES + 2 * _FITS * _PAIRS)
    normals = _fit(fit_key, slopes, tops.x, tops.lengths)
    return normals, first[:num_starts], spent * (1 if by_gradient else dimension + 1)


def _of_floats(level: Level, point: Points) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda x: level(point._replace(floats=x)))(point.floats)


@analysis
def has_gradient(level: Level, point: Points) -> bool:
    return has_derivative(partial(_of_floats, level), point)


@partial(phase, is_brief=True)
def _by_gradient(level: Level, held: Array | None, x: Array, _: Array) -> tuple[Array, Array]:
    return _cleaned(x, *at_points(partial(_of_floats, level), Points(x, held)))


@partial(phase, is_brief=True)
def _by_differences(
    level: Level, held: Array | None, x: Array, lengths: Array
) -> tuple[Array, Array]:
    moved = x + _DIFFERENCE * lengths

    def along(axis: Array) -> Array:
        is_moved = xp.arange(len(x))[:, None] == axis
        return at_points(level, Points(xp.where(is_moved, moved, x), held))

    levels = control.map_rows(along, xp.arange(-1, len(x)))
    return _cleaned(x, levels[0], (levels[1:] - levels[0]) / (moved - x))


def _cleaned(x: Array, levels: Array, slopes: Array) -> tuple[Array, Array]:
    levels, slopes = levels.astype(x.dtype), slopes.astype(x.dtype)
    return cleaned(levels), xp.where(xp.isfinite(slopes), slopes, 0)


def _climb(slopes_at: Slopes, x: Array, widths: Array) -> tuple[_Tops, Array]:
    """Step by the signs of the slopes (Rprop). Also give the levels at the starts."""

    def step(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        x, signs, lengths = state
        levels, slopes = slopes_at(x + signs * lengths, lengths)
        is_inside, new = levels > -xp.inf, xp.sign(slopes)
        growth = xp.where(is_inside & (new * signs >= 0), 1.3, 0.5)
        moved = xp.where(is_inside, x + signs * lengths, x), xp.where(is_inside, new, signs)
        return (*moved, lengths * xp.where(signs == 0, 1, growth).astype(x.dtype)), levels

    start: tuple[Array, ...] = x, 0 * x, 0 * x + widths / 4
    (tops, _, lengths), levels = control.scan(step, start, length=_STEPS)
    lengths = xp.maximum(lengths, 1e-5 * (widths + xp.abs(tops)))
    return _Tops(tops, lengths, levels.max(0)), levels[0]


def _probed(key: Array, slopes_at: Slopes, tops: _Tops, far: Array, widths: Array) -> Array:
    """Give some coordinates of the tops those of `far` draws. Keep what lies on another slope."""
    dimension, count = tops.x.shape

    def probe(index: Array) -> tuple[Array, Array]:
        uniforms, picks = keys.uniform(keys.fold_in(key, index), (2, *tops.x.shape), far.dtype)
        others = xp.take_along_axis(far, (picks * far.shape[1]).astype(xp.int32), 1)
        x = xp.where(uniforms < min(_REDRAWN / dimension, 0.6), others, tops.x)
        levels, slopes = slopes_at(x, 0 * x + widths)
        return x, xp.where(xp.sum(slopes * (tops.x - x), 0) < 0, levels, -xp.inf)

    x, levels = control.map_rows(probe, xp.arange(_PROBES))
    return x[xp.argmax(levels, 0), :, xp.arange(count)].T


def _fit(key: Array, slopes_at: Slopes, loc: Array, scale: Array) -> Normals:
    """Widen normals until they match the slopes at opposite corners of their own shells."""

    def fit(state: tuple[Array, Normals], key: Array) -> tuple[tuple[Array, Normals], None]:
        scale, corners = state[0], xp.sign(normal(key, (_PAIRS, *loc.shape), loc.dtype))
        corners = xp.concatenate([corners, -corners])
        levels, slopes = control.map_rows(lambda y: slopes_at(loc + scale * y, scale), corners)
        growth = xp.abs(scale * xp.mean(corners * slopes, 0)) ** -0.5
        growth = xp.where(xp.isfinite(levels).all(0), xp.minimum(growth, _MOST_GROWTH), 0.5)
        return (scale * growth, Normals(loc, scale, levels.mean(0))), None

    start = scale, Normals(loc, scale, 0 * scale[0])
    return control.scan(lambda x, i: fit(x, keys.fold_in(key, i)), start, xp.arange(_FITS))[0][1]
