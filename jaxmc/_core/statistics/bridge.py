"""Bridge sampling: Z from draws of a proposal and draws of the target (Meng and Wong 1996).

Each side bounds the other's weights, so the error is finite even where the proposal's tails are
too light. A log ratio is that of the unnormalised target over the proposal.
"""

import math

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.statistics.bisection import bisect

_HALVINGS = 16


def log_terms(fresh: Array, chains: Array, log_cap: Array) -> tuple[Array, Array]:
    """Give the logs of two terms, the ratio of whose means is Z for any cap on the weights.

    They are for the log ratios at `fresh` draws of the proposal, and at `chains` on the target.
    """
    return log_cap - _softplus(log_cap - fresh), -_softplus(chains - log_cap)


def _softplus(x: Array) -> Array:
    return xp.maximum(x, 0) + xp.log(1 + xp.exp(-xp.abs(x)))


def solve(fresh: Array, chains: Array, log_odds: Array | float) -> Array:
    """Find the log Z that gives itself back, under a cap of exp(`log_odds`) times Z.

    The best odds are the number of fresh draws over the effective number of the others.
    """
    level = xp.max(chains)
    fresh, chains = fresh - level, chains - level

    def estimate(log_z: Array) -> Array:
        above, below = log_terms(fresh, chains, log_z + log_odds)
        return xp.logsumexp(above) - xp.logsumexp(below) + math.log(chains.size / fresh.size)

    # The estimates from each side alone bracket the answer, but for their noise.
    ends = xp.stack([xp.logsumexp(fresh) - math.log(fresh.size), -xp.logsumexp(-chains)])
    ends = xp.clip(ends, -200, 200)
    bracket = ends.min() - 2, ends.max() + math.log(chains.size) + 2
    return level + estimate(bisect(lambda x: estimate(x) > x, *bracket, _HALVINGS)[0])


def bridge(fresh: Array, chains: Array) -> Array:
    """Weigh both kinds of draws as one sample: the log weights [fresh + chains] sum to Z."""
    log_odds = math.log(fresh.size / chains.size)
    log_z = solve(fresh, chains, log_odds)
    log_cap = xp.where(xp.isfinite(log_z), log_z, xp.max(chains) - 200) + log_odds
    both = xp.concatenate([fresh, chains])
    return log_terms(both, chains, log_cap)[0] - math.log(fresh.size)
