"""Finds spikes among discrete states, by cooling the pilot far below the target.

That takes it to the tops of the slab, from where it falls into a spike. Its states there, once it
is back at the target, give each site a law.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import at_points
from jaxmc._core.trees import PyTree, select, take
from jaxmc.annealing._spikes.points import Level, Points, to_points

_COOLING, _SETTLING, _VISITS = 12, 4, 16  # stages
POWERS = np.r_[1e-6, 1.3 ** np.arange(1, _COOLING + 1), np.ones(_SETTLING + _VISITS)]
COLDEST, CLIMBERS = _COOLING, 32
_MOST_LENGTHENING = 64
_FAR = 16  # draws of the reference in each law
_REDRAWN = 0.5  # sites of a draw that take their values from those, on average


class Sites(NamedTuple):
    """Each site takes its value from a random one of the climber's visits, or of far draws."""

    values: Array  # [visits and far draws, sites, climbers]
    odds: Array

    def draw(self, key: Array, chosen: Array) -> Array:
        sites = xp.arange(self.values.shape[1])[:, None, None]
        uniforms = keys.uniform(key, (len(sites), *chosen.shape), self.odds.dtype)
        rows = xp.searchsorted(xp.cumsum(self.odds)[:-1], uniforms, side="right")
        return self.values[rows, sites, chosen]

    def log_density(self, climber: Array, x: Array) -> Array:
        def add(chances: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            return chances + row[1] * (x == row[0]), None

        rows = self.values[..., climber], self.odds
        return xp.log(control.scan(add, xp.zeros(x.shape, self.odds.dtype), rows)[0]).sum(0)


def lengthening(before: PyTree, after: PyTree) -> Array:
    """Tell how many times longer a hot stage would have to be, to change a third of the sites."""
    share = xp.mean(to_points(before).sites != to_points(after).sites)
    return xp.clip(xp.round(1 / (3 * share + 1e-9)), 1, _MOST_LENGTHENING).astype(xp.int32)


def high_visits(level: Level, visits: Points, usual: Array) -> Points:
    """Give the last `visits`, with the coldest state for any that sank to the `usual` level."""
    last = take(visits, slice(-_VISITS, None))
    is_high = control.map_rows(lambda x: at_points(level, x), last) > usual
    return select(is_high[:, None], last, take(visits, COLDEST))


def fit_sites(visits: Array, far: Array, dtype: Any) -> Sites:
    """Make laws of the `visits` [stages, sites, climbers], and of `far` draws [sites, n]."""
    others = xp.broadcast_to(far.T[:_FAR, :, None], (_FAR, *visits.shape[1:]))
    redrawn = min(_REDRAWN / len(far), 0.1)
    odds = np.repeat([(1 - redrawn) / _VISITS, redrawn / _FAR], [_VISITS, _FAR])
    return Sites(xp.concatenate([visits, others]), xp.asarray(odds, dtype))
