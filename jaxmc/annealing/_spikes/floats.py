"""Finds spikes among floats by their slopes, and fits normals with independent axes to them."""

import math
from functools import partial
from typing import NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.staging import has_derivative
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import analysis, at_points, phase
from jaxmc._core.runtime.devices import replicated
from jaxmc._core.trees import PyTree, is_float, ravel, select, take, unravel
from jaxmc.annealing._path import Path
from jaxmc.annealing._population import Population
from jaxmc.annealing._spikes.weigh import TYPICAL, Candidates, Level, pick_typical, weigh_in
from jaxmc.distributions._math.noise import normal
from jaxmc.mcmc._continuous import flatten
from jaxmc.mcmc._target import density_at

_MOST_FAR = 256  # climbers from the reference
_STEPS, _PROBES, _FITS, _PAIRS = 48, 16, 5, 4
_REDRAWN = 2.5  # coordinates of a probe, on average
_MOST_GROWTH = 30.0  # of a width in one fit


class _Tops(NamedTuple):
    x: Array  # [dimension, n]
    lengths: Array  # of the last steps
    level: Array


class _Normals(NamedTuple):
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

    def log_density(self, x: Array, log_shares: Array) -> Array:
        def add(total: Array, one: tuple[Array, ...]) -> tuple[Array, None]:
            squares = xp.sum(((x - one[0][:, None, None]) / one[1][:, None, None]) ** 2, 0)
            return xp.logaddexp(total, one[2] - squares / 2), None

        parts = self.loc.T, self.scale.T, log_shares.astype(x.dtype) - self.log_volume
        return control.scan(add, xp.full_like(x[0], -xp.inf), parts)[0]


def can_climb(path: Path, position: PyTree) -> bool:
    is_free = all(map(is_float, jax.tree.leaves(position))) and all(path.transform.free)
    return is_free and _has_gradient(path, take(position, (..., 0)))


def add_spikes(
    key: Array, path: Path, old: Population, far: PyTree, mesh: Mesh | None
) -> Population:
    """Climb from the particles and from `far` draws, and weigh in the peaks that were missed."""
    probe_key, fit_key, draw_key = keys.split(key, 3)
    like, (x, unflatten) = take(old.position, (..., 0)), flatten(old.position)
    level, typical = Partial(_level, path, like), pick_typical(x, old.log_weights)
    far = flatten(far)[0][:, : min(x.shape[1] // _PROBES, _MOST_FAR)]
    typical, far = replicated(typical, mesh), replicated(far, mesh)
    starts, widths = xp.hstack([typical, far]), typical.std(1, keepdims=True)

    def wave(best: _Tops, index: Array) -> tuple[_Tops, Array]:
        origins = control.cond(
            index > 0, lambda: _probed(probe_key, level, best, far), lambda: starts
        )
        tops, first = _climb(level, origins, widths)
        return select(tops.level >= best.level, tops, best), first

    none = _Tops(starts, 0 * starts + widths, 0 * starts[0] - xp.inf)
    (tops, lengths, _), (first, _) = control.scan(wave, none, xp.arange(2))
    normals = _fit(fit_key, level, tops, lengths)
    spent = starts.shape[1] * (2 * _STEPS + _PROBES + 2 * _FITS * _PAIRS)
    found = Candidates(normals, normals.level, normals.log_mass, first[:TYPICAL], spent)
    return weigh_in(draw_key, level, found, old, x, unflatten)


def _level(path: Path, like: PyTree, x: Array) -> Array:
    return density_at(path.top, path.transform, unravel(x, like)).astype(x.dtype)


@analysis
def _has_gradient(path: Path, like: PyTree) -> bool:
    return has_derivative(jax.grad(partial(_level, path, like)), ravel(like))


@partial(phase, is_brief=True)
def _slopes(level: Level, x: Array) -> tuple[Array, Array]:
    levels, slopes = at_points(jax.value_and_grad(level), x)
    return xp.where(levels < xp.inf, levels, -xp.inf), xp.where(xp.isfinite(slopes), slopes, 0)


def _climb(level: Level, x: Array, widths: Array) -> tuple[_Tops, Array]:
    """Step by the signs of the slopes (Rprop). Also give the levels at the starts."""

    def step(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        x, signs, lengths = state
        levels, slopes = _slopes(level, x + signs * lengths)
        is_inside, new = levels > -xp.inf, xp.sign(slopes)
        growth = xp.where(is_inside & (new * signs >= 0), 1.3, 0.5)
        moved = xp.where(is_inside, x + signs * lengths, x), xp.where(is_inside, new, signs)
        return (*moved, lengths * xp.where(signs == 0, 1, growth).astype(x.dtype)), levels

    start: tuple[Array, ...] = x, 0 * x, 0 * x + widths / 4
    (tops, _, lengths), levels = control.scan(step, start, length=_STEPS)
    lengths = xp.maximum(lengths, 1e-5 * (widths + xp.abs(tops)))
    return _Tops(tops, lengths, levels.max(0)), levels[0]


def _probed(key: Array, level: Level, tops: _Tops, far: Array) -> Array:
    """Give some coordinates of the tops those of `far` draws. Keep what lies on another slope."""
    dimension, count = tops.x.shape

    def probe(index: Array) -> tuple[Array, Array]:
        uniforms, picks = keys.uniform(keys.fold_in(key, index), (2, *tops.x.shape), far.dtype)
        others = xp.take_along_axis(far, (picks * far.shape[1]).astype(xp.int32), 1)
        x = xp.where(uniforms < min(_REDRAWN / dimension, 0.6), others, tops.x)
        levels, slopes = _slopes(level, x)
        return x, xp.where(xp.sum(slopes * (tops.x - x), 0) < 0, levels, -xp.inf)

    x, levels = control.map_rows(probe, xp.arange(_PROBES))
    return x[xp.argmax(levels, 0), :, xp.arange(count)].T


def _fit(key: Array, level: Level, loc: Array, scale: Array) -> _Normals:
    """Widen normals until they match the slopes at opposite corners of their own shells."""

    def fit(state: tuple[Array, _Normals], key: Array) -> tuple[tuple[Array, _Normals], None]:
        scale, corners = state[0], xp.sign(normal(key, (_PAIRS, *loc.shape), loc.dtype))
        corners = xp.concatenate([corners, -corners])
        levels, slopes = control.map_rows(lambda y: _slopes(level, loc + scale * y), corners)
        growth = xp.abs(scale * xp.mean(corners * slopes, 0)) ** -0.5
        growth = xp.where(xp.isfinite(levels).all(0), xp.minimum(growth, _MOST_GROWTH), 0.5)
        return (scale * growth, _Normals(loc, scale, levels.mean(0))), None

    start = scale, _Normals(loc, scale, 0 * scale[0])
    return control.scan(lambda x, i: fit(x, keys.fold_in(key, i)), start, xp.arange(_FITS))[0][1]
