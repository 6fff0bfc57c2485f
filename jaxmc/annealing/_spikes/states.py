"""Finds spikes among discrete states, by cooling the pilot far below the target.

That takes it to the tops of the slab, from where it falls into a spike. Back at the target it stays
there, and its states give each site a law.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import at_points
from jaxmc._core.trees import PyTree, cast_like, is_float, take, unravel
from jaxmc.annealing._path import Path
from jaxmc.annealing._population import Population
from jaxmc.annealing._spikes.weigh import Candidates, pick_typical, weigh_in
from jaxmc.mcmc._target import density_at

_COOLING, _SETTLING, _VISITS = 12, 4, 16  # stages
POWERS = np.r_[1e-6, 1.3 ** np.arange(1, _COOLING + 1), np.ones(_SETTLING + _VISITS)]
CLIMBERS = 32
_MAX_SITES, _MOST_LENGTHENING = 4096, 64
_FAR, _TRIALS = 16, 16  # draws of the reference in each law; draws that measure its mass
_REDRAWN = 0.5  # sites of a draw that take their values from those, on average


class _Sites(NamedTuple):
    """Each site takes its value from a random one of the climber's visits, or of far draws."""

    values: Array  # [visits and far draws, sites, climbers]
    odds: Array

    def draw(self, key: Array, chosen: Array) -> Array:
        sites = xp.arange(self.values.shape[1])[:, None, None]
        uniforms = keys.uniform(key, (len(sites), *chosen.shape), self.odds.dtype)
        rows = xp.searchsorted(xp.cumsum(self.odds)[:-1], uniforms, side="right")
        return self.values[rows, sites, chosen]

    def log_density(self, x: Array, log_shares: Array) -> Array:
        def add(total: Array, one: tuple[Array, Array]) -> tuple[Array, None]:
            def joined() -> Array:
                return xp.logaddexp(total, one[1] + self.matching(one[0][..., None, None], x))

            return control.when(one[1] > -xp.inf, joined, total), None

        none = xp.full(x.shape[1:], -xp.inf, self.odds.dtype)
        return control.scan(add, none, (xp.moveaxis(self.values, -1, 0), log_shares))[0]

    def matching(self, values: Array, x: Array) -> Array:
        """Compute the log chance of `x` [sites, ...], given `values` [rows, sites, ...]."""

        def add(chances: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            return chances + row[1] * (x == row[0]), None

        none = xp.zeros(x.shape, self.odds.dtype)
        return xp.log(control.scan(add, none, (values, self.odds))[0]).sum(0)


def can_cool(position: PyTree) -> bool:
    leaves = jax.tree.leaves(take(position, (..., 0)))
    return not any(map(is_float, leaves)) and sum(x.size for x in leaves) <= _MAX_SITES


def lengthening(before: PyTree, after: PyTree) -> Array:
    """Tell how many times longer a hot stage would have to be, to change a third of the sites."""
    share = xp.mean(_flatten(before) != _flatten(after))
    return xp.clip(xp.round(1 / (3 * share + 1e-9)), 1, _MOST_LENGTHENING).astype(xp.int32)


def add_states(key: Array, path: Path, old: Population, visits: PyTree, far: PyTree) -> Population:
    """Weigh in the spikes where the climbers' `visits` [stages, ..., climbers] ended."""
    (trial_key, draw_key), dtype = keys.split(key), old.log_weights.dtype
    like, x = take(old.position, (..., 0)), _flatten(old.position)
    level, sites = Partial(_level, path, like), len(x)
    visited = control.vmap(_flatten)(take(visits, slice(-_VISITS, None)))
    others = xp.broadcast_to(_flatten(far).T[:_FAR, :, None], (_FAR, sites, CLIMBERS))
    redrawn = min(_REDRAWN / sites, 0.1)
    odds = np.repeat([(1 - redrawn) / _VISITS, redrawn / _FAR], [_VISITS, _FAR])
    laws = _Sites(xp.concatenate([visited, others]), xp.asarray(odds, dtype))

    trials = laws.draw(trial_key, xp.tile(xp.arange(CLIMBERS), (_TRIALS, 1)))
    points = xp.hstack([trials.reshape(sites, -1), visited[-1], pick_typical(x, old.log_weights)])
    levels = at_points(level, points).reshape(-1, CLIMBERS).astype(dtype)
    log_weights = levels[:_TRIALS] - laws.matching(laws.values[:, :, None], trials)
    log_masses = xp.logsumexp(log_weights, axis=0) - math.log(_TRIALS)
    found = Candidates(laws, levels[-2], log_masses, levels[-1], levels.size)
    return weigh_in(draw_key, level, found, old, x, lambda y: _unflatten(like, y))


def _flatten(position: PyTree) -> Array:
    rows = (x.reshape(-1, x.shape[-1]) for x in jax.tree.leaves(position))
    return xp.concatenate([x.astype(xp.result_type(int)) for x in rows])


def _unflatten(like: PyTree, x: Array) -> PyTree:
    last = jax.tree.map(lambda y: xp.moveaxis(y, 0, -1), unravel(x.T, like))
    return jax.tree.map(lambda y, kind: y.astype(kind.dtype), last, like)


def _level(path: Path, like: PyTree, x: Array) -> Array:
    return density_at(path.top, path.transform, cast_like(unravel(x, like), like))
