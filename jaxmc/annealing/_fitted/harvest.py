"""Sweeps under the frozen proposal, until the error is small enough.

Z is a bridge between the fresh draws and the chains. An island is a block of chains with the draws
that they jump to, so the islands share nothing but the proposal.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.random import keys
from jaxmc._core.results.groups import NUM_GROUPS, student_factor
from jaxmc._core.runtime import control
from jaxmc._core.runtime.progress import tick
from jaxmc._core.statistics.bridge import log_terms
from jaxmc.annealing._fitted.learn import Fit
from jaxmc.annealing._fitted.sweep import FRESH, Chains, choose, jump, sweep
from jaxmc.importance._search.landscape import Landscape

# In units of Z. Under the first, the chains count only where the proposal is far too thin. Under
# the second they count as much as the fresh draws, which gives the check from the other side.
_CAPS = 64.0, 1.0
_MIN_SWEEPS = 6
_LOG_NEGLIGIBLE = math.log(1e-7)  # of a typical weight; f is not asked about lighter draws


class Sums(NamedTuple):
    """Over the sweeps so far, in units of the `level` that Z was thought to have."""

    above: Array  # [caps, islands], the two terms of the bridge
    below: Array
    weights: Array  # [chains], of all the points of each
    values: Array  # [outputs, islands], weighted

    @property
    def log_z(self) -> Array:
        """[caps]."""
        return xp.log(self.above.sum(1) / self.below.sum(1))

    @property
    def residuals(self) -> Array:
        """[caps, islands], whose spread is that of `log_z` on one island."""
        return self.above / self.above.mean(1)[:, None] - self.below / self.below.mean(1)[:, None]

    @property
    def mean_residuals(self) -> tuple[Array, Array]:
        """Give the means of `f` [outputs], and the residuals of those [outputs, islands]."""
        totals = self.weights.reshape(NUM_GROUPS, -1).sum(1)
        mean = self.values.sum(1) / totals.sum()
        return mean, (self.values - mean[:, None] * totals) / totals.mean()


class Harvest(NamedTuple):
    chains: Chains
    sums: Sums
    kept: Array  # [dimension, rows, chains]: each chain's points, picked by weight
    sweeps: Array
    met_nan: Array
    level: Array
    evaluations: Array  # since the first pool, but for the search

    @property
    def reliance(self) -> Array:
        """Give the share of Z that rests on the chains."""
        return 1 - self.sums.below[0].mean() / self.sweeps


class Goal(NamedTuple):
    stderr: Array | float
    max_sweeps: int
    rows: int  # of points to keep
    f: Callable[[Array], Array] | None  # from z to [outputs, n]; the goal is then for its mean
    num_outputs: int
    progress: bool


def stderr_of(residuals: Array) -> Array:
    return residuals.std(-1, ddof=1) * student_factor(NUM_GROUPS) / math.sqrt(NUM_GROUPS)


def harvest(key: Array, land: Landscape, fit: Fit, goal: Goal) -> Harvest:
    (dimension, count), dtype = fit.chains.z.shape, fit.chains.z.dtype

    def error(state: Harvest) -> Array:
        residuals = state.sums.mean_residuals[1] if goal.f else state.sums.residuals[:1]
        return stderr_of(residuals).max()

    def advance(state: Harvest) -> Harvest:
        state = _gather(keys.fold_in(key, state.sweeps), land, fit, goal, state)
        if goal.progress:
            needed = xp.clip(state.sweeps * (error(state) / goal.stderr) ** 2, 0, goal.max_sweeps)
            share = 100 * state.sweeps / xp.maximum(needed, _MIN_SWEEPS)
            tick("sampling", xp.where(goes_on(state), xp.clip(share, 1, 99), 100).astype(int), 100)
        return state

    def goes_on(state: Harvest) -> Array:
        is_short = (state.sweeps < _MIN_SWEEPS) | (error(state) > goal.stderr)
        return is_short & (state.sweeps < goal.max_sweeps) & xp.isfinite(state.level)

    terms = xp.zeros((len(_CAPS), NUM_GROUPS), dtype)
    sums = Sums(
        terms, terms, xp.zeros(count, dtype), xp.zeros((goal.num_outputs, NUM_GROUPS), dtype)
    )
    kept = xp.broadcast_to(fit.chains.z[:, None], (dimension, goal.rows, count))
    level = xp.logsumexp(fit.pool.log_weights)
    start = Harvest(fit.chains, sums, kept, xp.int32(0), xp.bool(False), level, fit.evaluations)
    return control.while_loop(goes_on, advance, start)


def _by_island(x: Array) -> Array:
    """Sum [..., rows, chains] to [..., islands]."""
    return x.sum(-2).reshape(*x.shape[:-2], NUM_GROUPS, -1).sum(-1)


def _gather(key: Array, land: Landscape, fit: Fit, goal: Goal, old: Harvest) -> Harvest:
    sweep_key, jump_key, keep_key = keys.split(key, 3)
    swept = sweep(sweep_key, land, fit.blend, fit.power, old.chains, fit.pool.reliance)
    chains, points = jump(jump_key, swept), swept.points
    (dimension, count), dtype = chains.z.shape, chains.z.dtype
    log_ratios = (points.ratio - old.level - points.log_proposal).reshape(-1, count)
    caps = xp.log(xp.asarray(_CAPS, dtype))[:, None, None]
    above, below = log_terms(log_ratios, log_ratios[-1:], caps)
    # A chain stands for the part of the weight that the cap took from the fresh draws there.
    of_chains = above[0, -1:] - caps[0]
    log_weights = xp.vstack([above[0, :-1] - math.log(FRESH), of_chains])
    weights, z = xp.exp(log_weights), points.z.reshape(dimension, -1, count)

    values = old.sums.values
    if goal.f:
        counts = log_weights > _LOG_NEGLIGIBLE
        found = goal.f(xp.where(counts, z, z[:, -1:]).reshape(dimension, -1)).astype(dtype)
        values = _by_island(found.reshape(-1, *weights.shape) * weights)
    size = count / NUM_GROUPS
    means = _by_island(xp.exp(above[:, :-1])) / (FRESH * size), _by_island(xp.exp(below)) / size
    sums = jax.tree.map(xp.add, old.sums, Sums(*means, weights.sum(0), values))

    # Weighted reservoir sampling (Chao 1982), with the picks of one sweep spread evenly.
    uniforms = keys.uniform(keep_key, (goal.rows + 1, count), dtype)
    picks = (uniforms[0] + xp.arange(goal.rows, dtype=dtype)[:, None] / goal.rows) % 1
    picked = z[:, choose(log_weights, picks), xp.arange(count)]
    kept = xp.where(uniforms[1:] * sums.weights < weights.sum(0), picked, old.kept)
    spent = add_counts(old.evaluations, swept.evaluations)
    return Harvest(
        chains, sums, kept, old.sweeps + 1, old.met_nan | swept.met_nan, old.level, spent
    )
