"""Follows a function into the tails of a density, along lines through some of its draws.

Given a line, the density on it is a conditional one, which a quadrature normalises (line sampling;
Koutsourelakis, Pradlwarter and Schuëller 2004). So no normalising constant is needed, and no weight
degenerates in many dimensions.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.rules import detached
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.runtime.compile import phase
from jaxmc._core.statistics.tails.aim import Margins, targets
from jaxmc._core.statistics.tails.lines import Layout, Line, Plan, is_continuous, make_lines
from jaxmc._core.statistics.tails.march import NODES, march
from jaxmc._core.statistics.tails.ridge import find_ridge
from jaxmc._core.statistics.tails.strata import Allowance, Strata, lay_within
from jaxmc._core.statistics.tails.unseen import Tails
from jaxmc._core.statistics.tails.zoom import zoom
from jaxmc._core.trees import (
    PyTree,
    as_float,
    cast_like,
    is_float,
    partition,
    take,
    to_last_axis,
    unravel,
)

Lay = Callable[[Array, Any, Margins, int], Plan]  # as `make_lines`

LINE_COST = 2 * NODES  # evaluations

_DRAWS_A_LINE = 512
_FEWEST_LINES, _MOST_LINES = 2, 256
_LINES_IF_STOPPING = 32  # at most, in a run that may need far less than its budget
_STRATA_LINES, _STRATA_GROWTH = 64, 4  # many strata may take so many, or times as many as the rest
_FEWEST_DRAWS = 32  # with fewer, the tail would be the whole density
_MOST_NUMBERS = 2**21  # that the lines keep
# Past the log of the number of draws. One run in thirty gets as far by itself.
_CAUTIOUS_DEPTH = 1.5


class Reach(NamedTuple):
    """How many lines a run affords, and how far the log density may fall along them."""

    lines: int
    depth: float

    @staticmethod
    def of(num_draws: int, is_safe: bool, may_stop: bool = False) -> "Reach":
        """Unless the functions are safe, a solver may raise far out, and each call may count."""
        lines = min(num_draws // _DRAWS_A_LINE, _LINES_IF_STOPPING if may_stop else _MOST_LINES)
        if is_safe:
            return Reach(max(lines, _FEWEST_LINES * (num_draws >= _FEWEST_DRAWS)), math.inf)
        return Reach(lines, math.log(num_draws) + _CAUTIOUS_DEPTH)

    @property
    def is_charged(self) -> bool:
        """Whether the probes come out of the budget, and count among the evaluations."""
        return self.depth < math.inf

    @property
    def for_strata(self) -> Allowance:
        most = self.lines if self.is_charged else max(_STRATA_GROWTH * self.lines, _STRATA_LINES)
        return Allowance(self.lines // 2, most)

    def charge(self, dim: int, strata: int, margins: int) -> int:
        """Count the evaluations to set aside for so many dimensions, strata and margins."""
        if not (self.is_charged and self.lines and dim):
            return 0
        aims = targets([margins])
        count, *each = self.for_strata.divide(strata, dim, aims)
        cost = LINE_COST * (sum(Layout.within(self.lines, dim, len(aims))) + count * sum(each))
        return cost + -cost % NUM_GROUPS  # so that the rest needs no padding


def probe(
    fn: Callable[[PyTree], Array],
    num_outputs: int,
    log_density: Callable[[PyTree], Array],
    origins: PyTree,
    draws: Array | None,
    margins: Sequence[Margins],
    reach: Reach,
    lay: Lay = make_lines,
    at_one: Callable[[PyTree], Array] | None = None,
    strata: Strata | None = None,
) -> Tails | None:
    """Evaluate `fn` along lines through `origins`, whose leaves are [n, ...].

    `fn` and `log_density` take many points [..., m], and give [num_outputs, m] and [m]. Only floats
    move. `draws` [m, floats] show their shape, and None stands for unit normals. `margins` are what
    the lines aim at. Given the log density `at_one` point, a line also follows its ridge. Unit
    normals may have `strata`. The result is None if there is nothing to probe.
    """
    dim = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(origins) if is_float(x))
    if not (dim and reach.lines):
        return None
    room = max(_MOST_NUMBERS // max(dim, LINE_COST * num_outputs), 1)
    most = min(reach.lines, room)

    def levels_at(lines: _Lines, t: Array) -> Array:
        return log_density(lines.points(t)).reshape(t.shape) + lines.floats.log_jacobian(t)

    def follow() -> Tails:
        flat, aims = floats_of(origins), Partial(_all_margins, list(margins), take(origins, 0))
        plan = lay(flat, draws, aims, most)
        homes = np.arange(len(plan.lines.rate)) % len(flat)
        if at_one and draws is not None and dim > 1 and not reach.is_charged:
            ridge = _ridge(at_one, take(origins, 0), draws)
            plan = plan.with_lines(Line(flat[:1], ridge[None], xp.zeros(1, flat.dtype)))
        shares, depth = None, reach.depth
        if strata is not None:
            shared, largest = (min(x, room) for x in reach.for_strata[:2])
            allowance = Allowance(shared, largest, copies=1 + (plan.groups is None))
            first, masses = lay_within(strata, flat, aims, allowance, reach.depth)
            shares = xp.concatenate([masses, xp.ones_like(plan.lines.rate)])
            plan, depth = plan.with_lines(first), depth + xp.nan_to_num(xp.log(shares))[:, None]
        homes = np.pad(homes, (len(plan.lines.rate) - len(homes), 0))
        own, lines = np.arange(len(homes)), _Lines(plan.lines, take(origins, homes))
        sides = xp.tile(xp.asarray([-1, 1], flat.dtype), (len(own), 1))
        t, levels = march(partial(levels_at, lines), sides, depth)
        if len(plan.parents):
            zoomed = take(lines, plan.parents)
            near = _zoom(margins[0], zoomed, plan.thresholds)
            found = levels_at(zoomed, near.reshape(len(near), -1)).reshape(near.shape)
            found = xp.where(xp.isfinite(found), found, -xp.inf).astype(t.dtype)
            t, levels = xp.concatenate([t, near]), xp.concatenate([levels, found])
        parents = np.concatenate([own, plan.parents])
        points = take(lines, parents).points(t.reshape(len(t), -1))
        values = fn(points).reshape(-1, *t.shape)
        tails = Tails.along(t, levels, values, parents, plan.groups, shares)
        return tails._replace(points=points) if draws is None else tails

    return detached(follow)


def unit_normal(z: Array) -> Array:
    """Compute the log density at `z` [dim, m], up to a constant."""
    return -xp.sum(z**2, 0) / 2


def floats_of(points: PyTree) -> Array:
    """Join the float leaves [n, ...] of `points` as [n, floats]."""
    count = len(jax.tree.leaves(points)[0])
    floats = [
        as_float(x).reshape(count, math.prod(x.shape[1:])) for x in partition(points, is_float)[0]
    ]
    return xp.concatenate([xp.zeros((count, 0)), *floats], 1)


class _Lines(NamedTuple):
    floats: Line
    homes: PyTree  # leaves [lines, ...], which give whatever does not move

    def points(self, t: Array) -> PyTree:
        """Give the points [..., lines * nodes] at `t` [lines, nodes]."""
        x = self.floats.at(t).reshape(t.size, -1)
        homes = jax.tree.map(
            lambda x: x if is_float(x) else xp.repeat(x, t.shape[1], 0), self.homes
        )
        floats, combine = partition(homes, is_float)
        like = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in floats]
        return to_last_axis(combine(cast_like(unravel(x, like), like)))


def _moved(point: PyTree, x: Array) -> PyTree:
    """Put the vector `x` in the place of the floats of `point`."""
    floats, combine = partition(point, is_float)
    return combine(cast_like(unravel(x, floats), floats))


def _all_margins(margins: list[Margins], home: PyTree, x: Array) -> list[Array]:
    return [vector for read in margins for vector in read(_moved(home, x))]


def _at_vector(fn: Callable[[PyTree], Array], home: PyTree, x: Array) -> Array:
    return fn(_moved(home, x))


def _ridge(log_density: Callable[[PyTree], Array], home: PyTree, draws: Array) -> Array:
    return find_ridge(Partial(_at_vector, log_density, home), draws) * is_continuous(draws)


@partial(phase, is_brief=True)
def _zoom(margins: Margins, lines: _Lines, thresholds: Array) -> Array:
    def along(line: Line, home: PyTree, threshold: Array) -> Array:
        return zoom(
            lambda t: margins(_moved(home, line.at(t[None])[0]))[0][threshold], 0 * line.rate
        )

    return jax.vmap(along)(*lines, thresholds)
