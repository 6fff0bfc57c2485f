"""Whether chains stand still more often where a coordinate has its tail.

By reversibility they then hardly get further out either, and all agree on a tail that is too short.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp

# Shares of the usual acceptance. Beyond a heavy tail more is missed, so less of a stall counts.
_STALLED, _STALLED_IF_HEAVY = 0.5, 0.75
_HEAVY = 30  # a kurtosis
# Standard deviations past no stall, and past those shares: a few excursions may hold the weight.
_CERTAIN, _CLEAR = 6, 2
_POWERS = np.array([[2], [4], [8], [4]])


class Stalls(NamedTuple):
    """Sums over steps and chains. A step's weight is the fourth power of its deviation."""

    centre: Array  # [dim]
    unit: Array  # [dim], the largest deviation, in which no power overflows
    sums: Array  # [4, dim], of the `_POWERS`; the last is over the steps that stood still
    stands: Array
    steps: Array

    @staticmethod
    def none(dim: int, dtype: jnp.dtype) -> "Stalls":
        return Stalls._make(xp.zeros(x, dtype) for x in (dim, dim, (4, dim), (), ()))

    def add(self, draws: Array, count: Array | int) -> "Stalls":
        """With the steps between the first `count` `draws` [draws, dim, chains]."""
        counts = (xp.arange(1, len(draws)) < count)[:, None, None]
        stands = counts & (draws[1:] == draws[:-1]).all(1, keepdims=True)
        centre = xp.where(self.steps > 0, self.centre, draws[0].mean(-1))
        deviations = xp.where(counts, xp.abs(draws[1:] - centre[:, None]), 0)
        unit = deviations.max((0, 2), initial=xp.finfo(draws.dtype).tiny)
        squares = (deviations / unit[:, None]) ** 2
        sums = [x.sum((0, 2)) for x in (squares, squares**2, squares**4, stands * squares**2)]
        steps = counts.sum(dtype=draws.dtype) * draws.shape[-1]
        return self.merge(
            Stalls(centre, unit, xp.stack(sums), stands.sum(dtype=steps.dtype), steps)
        )

    def merge(self, later: "Stalls") -> "Stalls":
        unit = xp.maximum(self.unit, later.unit)
        old, new = (x.sums * (x.unit / unit) ** _POWERS.astype(unit.dtype) for x in (self, later))
        return Stalls(
            later.centre, unit, old + new, self.stands + later.stands, self.steps + later.steps
        )

    @property
    def in_a_tail(self) -> Array:
        """For each coordinate."""
        squares, total, squared_weights, stood = self.sums
        usual = self.stands / self.steps
        surplus, noise = stood - usual * total, xp.sqrt(usual * (1 - usual) * squared_weights)
        limit = xp.where(total * self.steps > _HEAVY * squares**2, _STALLED_IF_HEAVY, _STALLED)
        tolerated = (1 - limit) * (1 - usual) * total
        return surplus > xp.maximum(_CERTAIN * noise, tolerated + _CLEAR * noise)
