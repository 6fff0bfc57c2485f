"""Adds to a population of floats the spikes that tempering passed over.

A spike gains its mass only at the last powers, when no particle is near it any more. Climbers find
it by its slope, and a normal with independent axes draws from it, in any number of dimensions.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.staging import has_derivative
from jaxmc._core.random import keys
from jaxmc._core.results.status import Check, Status
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import analysis, at_points, phase
from jaxmc._core.runtime.devices import replicated
from jaxmc._core.statistics.bridge import log_terms
from jaxmc._core.trees import PyTree, is_float, ravel, select, take, unravel
from jaxmc.annealing._path import Path
from jaxmc.distributions._math.noise import normal
from jaxmc.importance._draws import spaced_indices
from jaxmc.mcmc._continuous import flatten
from jaxmc.mcmc._target import density_at

_TYPICAL, _MOST_FAR = 32, 256  # climbers from the particles, and from the reference
_STEPS, _PROBES, _FITS, _PAIRS = 48, 16, 5, 4
_REDRAWN = 2.5  # coordinates of a probe, on average
_NEGLIGIBLE = 7.0  # below log Z
_CAP = 1e4  # of a weight, in units of Z. What lies above it is left to the particles.
_LEAST_ESS = 100  # of the draws of a spike that holds much of Z
_MOST_GROWTH = 30.0  # of a width in one fit

POOR_FIT = Check(
    "has_unfitted_spike",
    Status.HEAVY_TAILS,
    "the density has a spike that tempering passed over, and that a normal with independent axes "
    "fits poorly: for up to 40 floats use method='auto' with no kernel, and else a reference that "
    "is a mixture with a component on the spike",
)

Level = Callable[[Array], Array]


class Spiked(NamedTuple):
    position: PyTree
    log_weights: Array  # [islands, particles on each]
    is_poor: Array
    evaluations: Array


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


def can_climb(path: Path, position: PyTree) -> bool:
    is_free = all(map(is_float, jax.tree.leaves(position))) and all(path.transform.free)
    return is_free and _has_gradient(path, take(position, (..., 0)))


def add_spikes(
    key: Array,
    path: Path,
    position: PyTree,
    log_weights: Array,
    log_scale: Array,
    far: PyTree,
    mesh: Mesh | None,
) -> Spiked:
    """Climb from the particles and from `far` draws, and weigh in the peaks that were missed."""
    probe_key, fit_key, draw_key = keys.split(key, 3)
    like, (x, unflatten) = take(position, (..., 0)), flatten(position)
    level = Partial(_level, path, like)
    typical = x[:, spaced_indices(xp.asarray(0.5, x.dtype), log_weights.ravel(), _TYPICAL)]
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
    log_z = log_scale + xp.logsumexp(log_weights) - math.log(log_weights.size)
    is_missed = normals.level > xp.sort(first[:_TYPICAL])[-2]
    is_missed &= normals.log_mass > log_z - _NEGLIGIBLE
    spent = xp.int32(starts.shape[1] * (2 * _STEPS + _PROBES + 2 * _FITS * _PAIRS))

    def weigh_in(old: Spiked) -> Spiked:
        cap = xp.logaddexp(log_z, xp.max(normals.log_mass, where=is_missed, initial=-xp.inf))
        shift = (cap - log_scale).astype(log_weights.dtype)
        args = normals, is_missed, x, log_weights - shift, cap
        y, new, is_news, is_poor = _bridge(keys.fold_in(draw_key, 0), level, *args)
        old = old._replace(evaluations=spent + 2 * log_weights.size)
        return select(is_news, Spiked(unflatten(y), new + shift, is_poor, old.evaluations), old)

    unchanged = Spiked(position, log_weights, xp.bool(False), spent)
    return control.only_if(is_missed.any(), weigh_in, unchanged)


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


def _bridge(
    key: Array,
    level: Level,
    normals: _Normals,
    is_used: Array,
    x: Array,
    log_weights: Array,
    log_unit: Array,
) -> tuple[Array, Array, Array, Array]:
    """Let draws of the `normals` count where they are dense enough, and elsewhere the particles.

    Resample each island from both. Also tell whether the draws found mass that the particles lack,
    and whether the normals are too thin there.
    """
    noise_key, pick_key = keys.split(key)
    (islands, size), x = log_weights.shape, x.reshape(-1, *log_weights.shape)
    offsets = keys.uniform(pick_key, (2, islands), x.dtype)
    log_shares = xp.where(is_used, -xp.log(is_used.sum(dtype=x.dtype)), -xp.inf)
    chosen = control.vmap(lambda offset: spaced_indices(offset, log_shares, size))(offsets[0])
    fresh = normals.loc[:, chosen] + normals.scale[:, chosen] * normal(noise_key, x.shape, x.dtype)
    both = xp.concatenate([x, fresh], 2)  # each island stays on its device

    def add(total: Array, one: tuple[Array, ...]) -> tuple[Array, None]:
        squares = xp.sum(((both - one[0][:, None, None]) / one[1][:, None, None]) ** 2, 0)
        return xp.logaddexp(total, one[2] - squares / 2), None

    parts = normals.loc.T, normals.scale.T, log_shares - normals.log_volume
    log_proposal = control.scan(add, xp.full_like(both[0], -xp.inf), parts)[0]
    levels = at_points(level, both.reshape(len(x), -1)).reshape(islands, -1)
    log_ratios = xp.where(xp.isfinite(levels), levels - log_unit - log_proposal, -xp.inf)
    log_cap = xp.log(xp.asarray(_CAP, x.dtype))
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
