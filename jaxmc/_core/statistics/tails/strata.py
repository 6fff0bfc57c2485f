"""Lines within each stratum of unit normals, such as a component of a mixture.

A line keeps to the stratum of its origin, so the other lines would miss the tail of a small one.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.statistics.tails import aim
from jaxmc._core.statistics.tails.lines import POINTS_TO_AIM, Line, find_targets, normalized
from jaxmc._core.trees import take

_FEWEST_LINES = 2  # in a stratum: one aimed, and one axis


class Strata(NamedTuple):
    masses: Array  # [strata]
    pins: Array  # [strata, dim], the coordinates that select each one, and NaN for the others
    starts: Array  # [strata], the first coordinate whose meaning depends on that


def join_strata(*parts: Strata | None) -> Strata | None:
    given = list(filter(None, parts))
    return jax.tree.map(lambda *x: xp.concatenate(x), *given) if given else None


class Allowance(NamedTuple):
    """How many lines the strata share, and how many they may take so that each gets a few."""

    lines: int
    most: int
    copies: int = 1  # of each direction, through different origins

    def divide(self, strata: int, dim: int, targets: list[aim.Target]) -> tuple[int, int, int]:
        """Count the strata that get lines, and the aims and the axes of each."""
        strata = min(strata, max(self.most // _FEWEST_LINES, 1))
        each = max(self.lines // max(strata * self.copies, 1), _FEWEST_LINES)
        aimed = min(sum(len(x.ranks) == 1 for x in targets), each // 2)
        return strata, aimed, min(each - aimed, dim - 1)


def lay_within(
    strata: Strata, origins: Array, margins: aim.Margins, allowance: Allowance, depth: float
) -> tuple[Line, Array]:
    """Lay lines through `origins` [n, dim], moved into the strata. Also give the mass of each.

    Strata below the `depth` stay closed. If more must, those are the heaviest, which the other
    lines pass through.
    """
    targets = [x for x in find_targets(margins, origins[0])[0] if len(x.ranks) == 1]
    dim, is_open = origins.shape[1], xp.log(strata.masses) > -depth
    count, aimed, axes = allowance.divide(len(is_open), dim, targets)
    pins = xp.where(is_open[:, None], strata.pins, xp.nan).astype(origins.dtype)
    strata = Strata((strata.masses * is_open).astype(origins.dtype), pins, strata.starts)
    if count < len(is_open):
        strata = take(strata, xp.top_k(xp.where(is_open, -strata.masses, -1), count)[1])

    def pinned(points: Array, size: int) -> Array:
        pins = strata.pins[np.arange(size) % count]
        return xp.where(xp.isnan(pins), points[np.arange(size) % len(points)], pins)

    slopes = origins[:0]
    if entries := [(x.vector, x.ranks[0]) for x in targets[:aimed] for _ in range(count)]:
        points = pinned(origins[::-1], max(len(entries), POINTS_TO_AIM))
        slopes = aim.survey(margins, points, entries)[0]
    coordinates = (strata.starts[None] + np.arange(axes)[:, None]).ravel() % dim
    directions = xp.concatenate([slopes, xp.one_hot(coordinates, dim, dtype=origins.dtype)])
    rows = np.arange(allowance.copies * len(directions))
    masses, pins, _ = take(strata, rows % count)
    directions = normalized(xp.where(xp.isnan(pins), directions[rows % len(directions)], 0))
    return Line(pinned(origins, len(rows)), directions, xp.zeros_like(masses)), masses
