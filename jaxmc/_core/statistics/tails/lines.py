"""Lines through draws: aimed at thresholds, along rays from the centre, and along the axes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from jaxmc._core.arrays import xp
from jaxmc._core.statistics.precision import spacing
from jaxmc._core.statistics.tails import aim
from jaxmc._core.statistics.tails.zoom import ZOOM_COST
from jaxmc._core.trees import matmul, shapes_of

AXES = -2  # their row in `Layout.groups`

_MOST_RAYS, _LINES_AN_AIM, _FEWEST_AXES = 8, 2, 4
_MOST_SEARCHING, _STRETCHES = 24, (1, 6, 4, 8, 6)
_MOST_ZOOMS, _LINES_A_ZOOM = 4, 8
POINTS_TO_AIM = 32  # which show how far each threshold is
_DRAWS_A_DIMENSION = 4  # for a covariance; with fewer, the variances serve


class Line(NamedTuple):
    """A unit of t is about one standard deviation. On a ray, t scales the radius."""

    origin: Array  # [..., dim]
    direction: Array
    rate: Array  # [...], of the log radius; 0 unless it is a ray

    def at(self, t: Array) -> Array:
        """Give the points [..., nodes, dim] at `t` [..., nodes]."""
        rate = self.rate[..., None]
        along = xp.where(rate > 0, xp.expm1(rate * t), t)
        return self.origin[..., None, :] + self.direction[..., None, :] * along[..., None]

    def log_jacobian(self, t: Array) -> Array:
        return (xp.sum(self.direction != 0, -1, t.dtype) * self.rate)[..., None] * t


class Layout(NamedTuple):
    """How many lines there are of each kind, in this order."""

    aimed: int
    rays: int
    axes: int

    @staticmethod
    def within(lines: int, dim: int, targets: int) -> "Layout":
        aimed = min(_LINES_AN_AIM * targets, -(-lines // 2))
        rays = min(_MOST_RAYS, (lines - aimed) // 3) * (dim > 1)
        return Layout(aimed, rays, min(lines - aimed - rays, max(dim, _FEWEST_AXES)))

    def coordinates(self, dim: int) -> np.ndarray:
        """Those of the axes: all in turn, or evenly spaced ones."""
        lines = np.arange(self.axes)
        return lines % dim if self.axes >= dim else lines * dim // max(self.axes, 1)

    def groups(self, dim: int, zooms: int) -> np.ndarray:
        """Weights [groups, lines + zooms] that turn what each found into estimates of the whole.

        Tails along different axes are apart, and add up. Others may be one and the same.
        """
        coordinates, total = self.coordinates(dim), sum(self)
        weights = np.zeros((self.aimed + 3, total + zooms))
        weights[: self.aimed, : self.aimed] = np.eye(self.aimed)
        weights[-3, self.aimed : self.aimed + self.rays] = 1 / max(self.rays, 1)
        weights[AXES, total - self.axes : total] = 1 / np.bincount(coordinates)[coordinates]
        weights[-1, total:] = 1
        return weights


class Plan(NamedTuple):
    """The lines of a probe, and then its zooms, each of which lies on one of those lines."""

    lines: Line  # each field on a leading axis
    parents: np.ndarray  # [zooms], their lines
    thresholds: Array  # [zooms], among the margins of `f`
    groups: np.ndarray | None = None  # as from `Layout.groups`

    def with_lines(self, first: Line) -> "Plan":
        """Put more lines first, each in a group of its own."""
        count = len(first.rate)
        lines = jax.tree.map(lambda *x: xp.concatenate(x), first, self.lines)
        groups = None if self.groups is None else block_diag(np.eye(count), self.groups)
        return Plan(lines, self.parents + count, self.thresholds, groups)


def make_lines(origins: Array, draws: Array | None, margins: aim.Margins, most: int) -> Plan:
    """Lay lines through `origins` [n, dim], at about the cost of `most` lines.

    `draws` [m, dim] show the shape of the density, which is that of unit normals if they are None.
    """
    targets, zooms = find_targets(margins, origins[0], most)
    layout = Layout.within(most - ZOOM_COST * zooms, origins.shape[1], len(targets))
    # Each is aimed from another draw than its own, which it would favour.
    plan = _lay(layout, zooms, origins, draws, margins, targets, origins[::-1])
    return plan._replace(groups=layout.groups(origins.shape[1], len(plan.parents)))


def make_twins(origins: Array, _: None, margins: aim.Margins, most: int) -> Plan:
    """Lay each direction through two unit normals, so that one can confirm what the other finds.

    They are aimed from far out too, where a function may follow another of its branches. Each
    target is aimed at from opposite points in turn, which seldom lie on the same branch.
    """
    (count, dim), each = origins.shape, -(-most // 2)
    targets, zooms = find_targets(margins, origins[0], most)
    aimed = min(_MOST_SEARCHING, -(-each // 2)) * bool(targets)
    layout = Layout(aimed, 0, min(each - aimed, dim))
    rows, period = np.arange(count), max(sum(len(target.ranks) for target in targets), 1)
    is_mirrored = rows // period % 2
    rows -= period * is_mirrored
    stretches = np.resize(_STRETCHES, count)[rows] * (1 - 2 * is_mirrored)
    far = origins[::-1][rows] * stretches[:, None].astype(origins.dtype)
    plan, size = _lay(layout, zooms, origins, None, margins, targets, far), sum(layout)
    others = plan.lines._replace(origin=origins[(np.arange(size) + count // 2) % count])
    lines = jax.tree.map(lambda *x: xp.concatenate(x), plan.lines, others)
    parents = np.concatenate([plan.parents, plan.parents + size])
    return Plan(lines, parents, xp.tile(plan.thresholds, 2))


def find_targets(
    margins: aim.Margins, point: Array, lines: int = 0
) -> tuple[list[aim.Target], int]:
    """List what lines can aim at, and count the thresholds that get a zoom."""
    sizes, has_gradients = aim.measure(margins, shapes_of(point))
    targets = aim.targets(sizes) if len(point) > 1 and has_gradients else []
    return targets, min(sizes[0], _MOST_ZOOMS, lines // _LINES_A_ZOOM)


def _lay(
    layout: Layout,
    zooms: int,
    origins: Array,
    draws: Array | None,
    margins: aim.Margins,
    targets: list[aim.Target],
    aimed_from: Array,
) -> Plan:
    (count, dim), wanted = origins.shape, (targets * layout.aimed)[: layout.aimed]
    entries = [(target.vector, rank) for target in wanted for rank in target.ranks]
    points = aimed_from[np.arange(max(len(entries), min(count, POINTS_TO_AIM))) % count]
    slopes, ranked = origins[:0], xp.zeros(0, int)
    if wanted or zooms:
        slopes, ranked = aim.survey(margins, points, entries)
    centre, regress, is_free = _shape(draws, dim)
    axes = xp.one_hot(layout.coordinates(dim), dim, dtype=origins.dtype)
    straight = regress(xp.concatenate([slopes, axes]) * is_free)
    origins = origins[np.arange(sum(layout)) % count]
    rays = origins[layout.aimed : layout.aimed + layout.rays] - centre
    sizes = np.array([len(target.ranks) for target in wanted], int)
    sums = xp.asarray(np.repeat(np.diag(sizes**-0.5), sizes, 1), origins.dtype)
    aimed = matmul(sums, straight[: len(entries)])
    directions = xp.concatenate([aimed, rays, straight[len(entries) :]])
    rates = np.repeat([0, (2 * dim) ** -0.5, 0], layout).astype(origins.dtype)
    lines = Line(origins, directions * is_free, xp.asarray(rates))

    singles = [aim.Target(0, (rank,)) for rank in range(zooms)]
    parents = [wanted.index(x) for x in singles if x in wanted] if dim > 1 else [0] * zooms
    return Plan(lines, np.array(parents, int), ranked[: len(parents)])


def _shape(
    draws: Array | None, dim: int
) -> tuple[Array | float, Callable[[Array], Array], Array | bool]:
    """Return the centre, a map from gradients to directions, and the coordinates that may move.

    A direction is the regression of the draws on the gradient: the likeliest way to go uphill.
    """
    if draws is None:
        return 0.0, normalized, True
    centre = draws[0] + xp.mean(draws - draws[0], 0)
    unit = xp.maximum(xp.abs(draws - centre).max(0), xp.finfo(draws.dtype).tiny)
    scaled = (draws - centre) / unit / len(draws) ** 0.5

    def regress(slopes: Array) -> Array:
        if len(draws) >= _DRAWS_A_DIMENSION * dim:
            return matmul(normalized(matmul(normalized(slopes * unit), scaled.T)), scaled) * unit
        spread = unit * xp.norm(scaled, axis=0)
        return normalized(slopes * spread) * spread

    return centre, regress, is_continuous(draws)


def is_continuous(draws: Array) -> Array:
    """Find the coordinates that may move. Floats that repeat stand for discrete values.

    Far from zero, rounding makes continuous ones repeat too.
    """
    repeats = xp.mean(draws[1:] == draws[:-1], 0, dtype=draws.dtype)
    return (repeats - 0.02) * xp.abs(draws - draws[0]).mean(0) < spacing(draws[0])


def normalized(rows: Array) -> Array:
    """Scale each row to unit length without overflow. A row of zeros stays."""
    rows /= xp.maximum(xp.abs(rows).max(1, keepdims=True), xp.finfo(rows.dtype).tiny)
    return rows / xp.maximum(xp.norm(rows, axis=1, keepdims=True), 1)
