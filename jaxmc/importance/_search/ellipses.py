"""Gives each peak a normal density, and a second one for the slab that it may stand on."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.runtime import control
from jaxmc._core.trees import PyTree, matmul, take
from jaxmc.importance._proposal.components import Components
from jaxmc.importance._search.climb import heights
from jaxmc.importance._search.landscape import Landscape
from jaxmc.importance._search.peaks import Known, Peaks

_STEPS = 4
CALLS = 2 * _STEPS  # of the density, for the peaks and for their slabs
_FEW_HITS = 2
_MANY_HITS = 1000  # for a place on a ridge, which says nothing of modes that were missed
_NEGLIGIBLE = 12.0  # below the largest log mass
_BEYOND = 5.0  # times the radius of a spike's mass, where its slab outweighs it
_MOST_GROWTH = 30.0  # of a width in one step


class Ellipses(NamedTuple):
    loc: Array  # [ellipses, dimension]
    root: Array  # [ellipses, dimension, dimension]
    log_mass: Array
    hits: Array  # of their peaks


def leading(tree: PyTree, count: Array) -> PyTree:
    """Drop the empty places after `count`, where shapes are free to follow values."""
    return take(tree, slice(max(int(count), 1))) if on_host() else tree


def fit_ellipses(land: Landscape, peaks: Peaks, capacity: int) -> tuple[Ellipses, int]:
    """Give the heaviest distinct ellipses, at most `capacity`. Also count the evaluations."""
    peaks = leading(peaks, xp.sum(peaks.height > -xp.inf))
    hits = xp.where(peaks.is_alone, peaks.hits, _MANY_HITS)
    own = _settle(land, Ellipses(peaks.z, peaks.root / _MOST_GROWTH, peaks.log_mass, hits))
    slabs = _settle(land, own._replace(root=_BEYOND * own.root))
    both = jax.tree.map(lambda *x: xp.concatenate(x), own, slabs)
    is_real = xp.tile(peaks.height > -xp.inf, 2)
    both = both._replace(log_mass=xp.where(is_real, both.log_mass, -xp.inf))
    both = _heaviest_first(both)
    both = take(_heaviest_first(_without_copies(both)), slice(capacity))
    return leading(both, xp.sum(both.log_mass > -xp.inf)), cost_of_ellipses(land, len(peaks.z))


def cost_of_ellipses(land: Landscape, count: int) -> int:
    return CALLS * land.cost_of_slopes(2 * land.dimension * count)


def unseen_share(known: Known, ellipses: Ellipses, shares: Array, capacity: int) -> Array:
    """Estimate the mass of the peaks that were not found, from the `shares` of those that were.

    It is about that of those which were only just found (Good 1953): by few climbers, and not by
    the tempering.
    """
    loc, root, _, hits = ellipses
    heights = known.log_mass + xp.log(shares) - xp.slogdet(root)[1]
    shares = xp.where(known.misses(loc, heights), shares, 0)
    # If the last place holds a mode of its own, there are probably more than fit.
    overflow = capacity * shares[-1] * (hits[-1] < _MANY_HITS) if len(shares) == capacity else 0
    return xp.sum(shares, where=hits <= _FEW_HITS) + overflow


def _heaviest_first(ellipses: Ellipses) -> Ellipses:
    return take(ellipses, xp.argsort(-ellipses.log_mass))


def _settle(land: Landscape, start: Ellipses) -> Ellipses:
    """Match each normal to the gradients at the ends of a frame, on the shell that holds its mass.

    This is a Newton step of Gaussian variational inference, exact at once for a normal. Unlike the
    Hessian at the top, it sees a kink, a flat top or a slab as the draws will.
    """
    count, dimension = start.loc.shape
    radius, index = math.sqrt(dimension), np.arange(dimension)
    # Hartley's frame moves all axes a little. One axis alone would go far into its own tail.
    angles = 2 * np.pi * np.outer(index, index) / dimension
    frame = ((np.cos(angles) + np.sin(angles)) / radius).astype(start.root.dtype)

    def step(_: Array, state: tuple[Ellipses, Ellipses]) -> tuple[Ellipses, Ellipses]:
        old = state[1]._replace(root=matmul(state[1].root, frame))
        axes = radius * xp.concatenate([old.root.mT, -old.root.mT], 1)
        levels, slopes = heights(land, (old.loc[:, None] + axes).reshape(-1, dimension))
        levels, slopes = levels.reshape(count, -1), slopes.reshape(axes.shape)
        slopes = matmul(slopes, old.root)
        secants = (slopes[:, dimension:] - slopes[:, :dimension]) / (2 * radius)
        is_sound = xp.isfinite(levels).all(1) & xp.isfinite(secants).all((1, 2))
        secants = xp.where(
            is_sound[:, None, None], secants, 4 * xp.eye(dimension, dtype=axes.dtype)
        )
        curvatures, basis = xp.eigh((secants + secants.mT) / 2)
        widths = xp.minimum(xp.abs(curvatures) ** -0.5, _MOST_GROWTH)
        pull = matmul(xp.where(is_sound[:, None], slopes.mean(1), 0)[:, None], basis)[:, 0]
        root = matmul(old.root, basis * widths[:, None])
        shift = matmul(root, xp.clip(pull * widths, -2, 2)[:, :, None])[:, :, 0]
        # The mean level bounds the mass from below, so a poor fit claims little.
        log_mass = levels.mean(1) + dimension / 2 + xp.slogdet(old.root)[1]
        judged = old._replace(log_mass=xp.where(log_mass < xp.inf, log_mass, -xp.inf))
        # On a skewed peak the steps may swing, so the best one is kept.
        is_better = judged.log_mass >= state[0].log_mass
        best = jax.tree.map(lambda x, y: xp.where(is_better, x.T, y.T).T, judged, state[0])
        return best, old._replace(loc=old.loc + shift, root=root)

    none = start._replace(log_mass=xp.full_like(start.log_mass, -xp.inf))
    return control.fori_loop(0, _STEPS, step, (none, start))[0]


def _without_copies(ellipses: Ellipses) -> Ellipses:
    """Empty the negligible places, and those that repeat an earlier one in centre and volume."""
    loc, root, log_mass, hits = ellipses
    widths, volumes = xp.sqrt(xp.sum(root**2, 2)), xp.slogdet(root)[1]
    distances = xp.sum(((loc - loc[:, None]) / widths[:, None]) ** 2, 2)
    is_same = (distances < 0.25) & (xp.abs(volumes - volumes[:, None]) < 0.5)
    is_first = xp.argmax(is_same, 0) == xp.arange(len(loc))
    is_kept = is_first & (log_mass > log_mass[0] - _NEGLIGIBLE)
    hits = xp.max(xp.where(is_same, hits, 0), 1)
    return Ellipses(loc, root, xp.where(is_kept, log_mass, -xp.inf), hits)


def as_components(ellipses: Ellipses) -> Components:
    is_real = ellipses.log_mass > -xp.inf
    identity = xp.eye(ellipses.loc.shape[1], dtype=ellipses.loc.dtype)
    root = xp.where(is_real[:, None, None], ellipses.root, identity)
    return Components.from_roots(xp.where(is_real[:, None], ellipses.loc, 0), root)
