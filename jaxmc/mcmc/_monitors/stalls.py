"""Whether chains stand still more often where a coordinate has its tail.

By reversibility they then hardly get further out either, and all agree on a tail that is too short.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.results.status import Check, Status
from jaxmc._core.runtime.compile import result_shapes, statistics
from jaxmc._core.trees import PyTree, take
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._kernel import Info
from jaxmc.mcmc._mixing import watched
from jaxmc.mcmc._monitors.monitor import Monitor, Turn
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._target import Model, constrained_rows

# Flag if acceptance in the tail is under these shares of the overall rate. The second would flag
# most runs on a mild banana; the first misses some on the ridge of a Michaelis-Menten model.
_STALLED, _STALLED_IF_HEAVY = 0.5, 0.75
_HEAVY = 30  # a kurtosis
# Standard deviations past no stall, and past those shares: a few rejections, or a few slow
# excursions, may hold the weight.
_CERTAIN, _CLEAR = 6, 2
_POWERS = np.array([[2], [4], [8], [4]])
_STALLS_IN_TAIL = Check(
    "stalls_in_tail",
    Status.DIVERGENCES,
    "trajectories failed in a tail, so the chains may not reach its end: pass "
    "kernel=mcmc.HMC(target_acceptance=0.99), declare constraints, or reparameterise",
)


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
        unit = deviations.max(0, initial=xp.finfo(draws.dtype).tiny).max(-1)
        squares = (deviations / unit[:, None]) ** 2
        weights = squares**2
        sums = [x.sum(0).sum(-1) for x in (squares, weights, weights**2, stands * weights)]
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


def _init(model: Model, state: ChainState, info: Info) -> Stalls | None:
    if "diverged" not in info:
        return None
    like = result_shapes(_watched, state.transform, take(state.midway, None))
    return Stalls.none(like.shape[1], like.dtype)


def _watched(transform: Transform, positions: PyTree) -> Array:
    return watched(constrained_rows(transform, positions), 1)


def _add_turn(stalls: Stalls, turn: Turn) -> Stalls:
    return statistics(Stalls.add)(stalls, statistics(watched)(turn.points(), 1), turn.filled)


MONITOR = Monitor(
    lambda stalls, _: {_STALLS_IN_TAIL: stalls.in_a_tail},
    _init,
    add_turn=_add_turn,
    merge=Stalls.merge,
)
