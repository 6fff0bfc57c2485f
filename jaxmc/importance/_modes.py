"""Sorts weighted draws into modes, by the valleys between them (Ursem 1999)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import coo_array
from scipy.spatial.distance import cdist

from jaxmc._core.results.groups import NUM_GROUPS, student_factor
from jaxmc._core.runtime.compile import at_points, compiled
from jaxmc._core.trees import PyTree, ravel, take, unravel

MOST_DRAWS = 4096  # each is compared with all others
_NEIGHBOURS, _MOST_TOPS = 4, 64
_MOST_MERGES = MOST_DRAWS.bit_length()
_BETWEEN = np.array([0.25, 0.5, 0.75])


class Modes(NamedTuple):
    """The modes of weighted draws, the heaviest first.

    Attributes:
        position: The highest draw of each, with leaves [modes, ...].
        share: Their shares of the mass [modes], which sum to 1.
        stderr: The standard errors of those.
    """

    position: PyTree
    share: Array
    stderr: Array


def find_modes(log_density: Callable[[PyTree], Array], draws: PyTree, weights: np.ndarray) -> Modes:
    """Merge the draws over the passes between neighbours (Chazal et al. 2013)."""
    like, count = take(draws, 0), len(weights)
    x, groups = np.asarray(jax.vmap(ravel)(draws)), np.arange(count) * NUM_GROUPS // count
    levels = np.asarray(_levels(log_density, like, x))
    order = np.argsort(-levels)
    order = order[weights[order] > 0]
    x, levels, weights, groups = (y[order] for y in (x, levels, weights, groups))
    scaled = (x - x[0]) / np.where(x.std(0) > 0, x.std(0), 1)

    def passes(members: np.ndarray, tries: int) -> tuple[np.ndarray, ...]:
        """Pair each of the `members` with near and higher ones. Give the lowest levels between."""
        own = np.arange(len(members))
        distances = np.where(own < own[:, None], cdist(*[scaled[members]] * 2), np.inf)
        near = np.minimum(np.argsort(distances, 1)[:, :tries], own[:, None])
        start, ends = x[members, None], x[members[near]]
        between = start + _BETWEEN[:, None, None, None].astype(x.dtype) * (ends - start)
        found = _levels(log_density, like, between.reshape(-1, x.shape[1]))
        lowest = np.minimum(np.reshape(found, between.shape[:3]).min(0), levels[members, None])
        return np.repeat(members, near.shape[1]), members[near].ravel(), lowest.ravel()

    def merged(tops: np.ndarray, *pairs: np.ndarray) -> np.ndarray:
        """Join each mode to a higher one over its best pass, until all that are left are deep."""
        for _ in range(_MOST_MERGES):
            higher, lower = np.sort(tops[np.stack(pairs[:2])], 0)
            # The level of a draw varies by about √dim, and so does that along a bent ridge.
            is_open = (higher < lower) & (pairs[2] > levels[lower] - math.sqrt(x.shape[1]))
            links, best_last = np.arange(len(x)), np.argsort(pairs[2][is_open])
            links[lower[is_open][best_last]] = higher[is_open][best_last]
            for _ in range(_MOST_MERGES):  # each halves the way to the top
                links = links[links]
            tops = links[tops]
        return tops

    tops = merged(np.arange(len(x)), *passes(np.arange(len(x)), _NEIGHBOURS))
    # The few draws at the top of a mode may have only those of other modes as their neighbours.
    highest, labels = np.unique(
        merged(tops, *passes(np.unique(tops), _MOST_TOPS)), return_inverse=True
    )

    masses = coo_array((weights, (labels, groups)), shape=(labels.max() + 1, NUM_GROUPS)).toarray()
    shares = masses.sum(1) / masses.sum()
    residuals = (masses - shares[:, None] * masses.sum(0)) / masses.sum(0).mean()
    stderr = residuals.std(1, ddof=1) * student_factor(NUM_GROUPS) / math.sqrt(NUM_GROUPS)
    ranks, highest = np.argsort(-shares), order[highest]
    return Modes(
        take(draws, highest[ranks]), jnp.asarray(shares[ranks]), jnp.asarray(stderr[ranks])
    )


@compiled
def _levels(log_density: Callable[[PyTree], Array], like: PyTree, x: Array) -> Array:
    return at_points(lambda row: log_density(unravel(row, like)), x.T)
