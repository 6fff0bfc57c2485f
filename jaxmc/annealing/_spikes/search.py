"""Gives each climber a law: first for its discrete sites, then for its floats given those."""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import at_points
from jaxmc._core.runtime.devices import replicated
from jaxmc._core.trees import PyTree, take
from jaxmc.annealing._path import Path
from jaxmc.annealing._plan import Plan
from jaxmc.annealing._population import Population
from jaxmc.annealing._spikes.floats import Normals, find_normals, has_gradient
from jaxmc.annealing._spikes.points import (
    Level,
    Points,
    has_free_floats,
    in_one_row,
    level_at,
    to_points,
    to_position,
)
from jaxmc.annealing._spikes.states import CLIMBERS, Sites, fit_sites, high_visits
from jaxmc.annealing._spikes.weigh import Candidates, weigh_in
from jaxmc.distributions._interop.protocol import is_foreign
from jaxmc.importance._draws import spaced_indices
from jaxmc.importance._search.landscape import cleaned

_PARTICLES_A_CLIMBER, _MOST_FAR = 16, 256  # of the climbers from the reference
_THRIFT = 8  # times fewer climb if a slope takes an evaluation for each axis
_TRIALS = 16  # draws that measure the mass of a law with sites

# Cools the pilot, applies the function to its coldest position, and warms it up again. It gives the
# visits [stages, ..., climbers] and the number of evaluations.
Cooling = Callable[[Callable[[PyTree], PyTree] | None], tuple[PyTree, Array]]


class _Laws(NamedTuple):
    """Climber i has normal i, and the law of sites i modulo their number."""

    normals: Normals | None
    sites: Sites | None

    def draw(self, key: Array, chosen: Array) -> Points:
        return Points(
            self.normals and self.normals.draw(key, chosen),
            self.sites and self.sites.draw(keys.fold_in(key, 0), chosen % CLIMBERS),
        )

    def log_density(self, index: Array, x: Points) -> Array:
        parts = zip(self, (index, index % CLIMBERS), x, strict=True)
        return reduce(xp.add, (law.log_density(i, y) for law, i, y in parts if law))


def can_search(path: Path, like: PyTree) -> bool:
    """Floats that only the user's code draws and moves may lie on a sphere or a grid."""
    return has_free_floats(path, like) or not is_foreign(path.reference)


def add_spikes(
    key: Array, path: Path, plan: Plan, old: Population, far: PyTree, cool: Cooling
) -> Population:
    """Climb from the particles and from `far` draws, and weigh in the peaks that were missed."""
    climb_key, trial_key, draw_key = keys.split(key, 3)
    like, x, far = take(old.position, (..., 0)), to_points(old.position), to_points(far)
    level, dtype = Partial(level_at, path, like), old.log_weights.dtype
    picks = _pick_typical(old.log_weights)
    typical = jax.tree.map(lambda y: replicated(y[:, picks], plan.mesh), x)
    starts, normals, sites, spent = typical, None, None, xp.int32(0)

    def climb(index: int, starts: Points) -> tuple[Normals, Array, int]:
        is_cheap = not plan.is_frugal and has_gradient(level, take(starts, (..., 0)))
        thrift = 1 if is_cheap else _THRIFT
        count = min(old.log_weights.size // _PARTICLES_A_CLIMBER, _MOST_FAR) // thrift
        others = replicated(far.floats[:, : max(count, 2)], plan.mesh)
        if starts.sites is None:
            starts = take(starts, (..., slice(None, None, thrift)))
        widths, key = typical.floats.std(1, keepdims=True), keys.fold_in(climb_key, index)
        return find_normals(key, level, starts, others, widths, is_cheap)

    def lift(position: PyTree) -> PyTree:
        """Move the floats to the highest top for their sites, as a spike may need both."""
        cold = to_points(position)
        tops = climb(0, take(cold, (..., slice(CLIMBERS))))[0]
        is_kin = xp.arange(len(tops.level))[:, None] % CLIMBERS == xp.arange(CLIMBERS)
        best = tops.loc[:, xp.argmax(xp.where(is_kin, tops.level[:, None], -xp.inf), 0)]
        return to_position(like, cold._replace(floats=xp.hstack([best, cold.floats[:, CLIMBERS:]])))

    if x.sites is not None:
        usual = at_points(level, typical).astype(dtype)
        visits, spent = cool(None if x.floats is None else lift)
        visited = high_visits(level, control.vmap(to_points)(visits), usual.max())
        spent = add_counts(spent, (len(visited.sites) + 1) * CLIMBERS)
        sites, starts = fit_sites(visited.sites, far.sites, dtype), take(visited, -1)
    if x.floats is not None:
        normals, at_starts, cost = climb(1, starts)
        usual = usual if sites else at_starts
        spent = add_counts(spent, cost * (2 if sites else 1))

    laws = _Laws(normals, sites)
    levels = normals.level if normals else at_points(level, starts).astype(dtype)
    if normals and not sites:
        log_masses = normals.log_mass
    else:
        log_masses = _try(trial_key, level, laws, len(levels)).astype(dtype)
        spent = add_counts(spent, (_TRIALS + 1) * len(levels))
    found = Candidates(laws, levels, log_masses, usual, spent)
    return weigh_in(draw_key, level, found, old, x)


def _pick_typical(log_weights: Array) -> Array:
    """Pick particles of the lighter islands. The others may have met a spike by luck."""
    totals = xp.logsumexp(log_weights, axis=1, keepdims=True)
    is_alive = totals > -xp.inf
    is_light = xp.sum((totals > totals.T) & is_alive.T, 1, keepdims=True) < len(totals) / 4
    shares = xp.where(is_light & is_alive, log_weights - totals, -xp.inf)
    return spaced_indices(xp.asarray(0.5, shares.dtype), shares.ravel(), CLIMBERS)


def _try(key: Array, level: Level, laws: _Laws, count: int) -> Array:
    """Estimate the density's log mass on each of the `laws`, from a few of its draws."""
    each = xp.arange(count)
    trials = laws.draw(key, xp.tile(each, (_TRIALS, 1)))
    levels = at_points(level, in_one_row(trials))
    log_weights = levels.reshape(-1, count) - laws.log_density(each[None], trials)
    return xp.logsumexp(cleaned(log_weights), axis=0) - math.log(_TRIALS)
