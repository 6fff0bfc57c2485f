"""How wide a band around each threshold to average over, from the margins seen so far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.gradients.boundary.copies import find_links, originals, share_widths
from jaxmc._core.gradients.boundary.edges import Bulk, Edges
from jaxmc._core.random.keys import hashed
from jaxmc._core.runtime.control import materialize, when

_ENOUGH = 64  # draws on a side, which fix its scale to a seventh
_LEAST_CELL = 8  # draws, below which a cell's own scale is mostly noise
_SPARSE = 4  # draws past a threshold, below which its scale comes from all that have so few
# A band is _BAND * draws^_POWER of the scale, and at most _WIDEST. At the power -1/9 the bias of a
# fourth-order kernel would keep pace with its error; at this one it falls behind.
_BAND, _POWER, _WIDEST = 4.5, -1 / 7, 2.4
RARE = 16  # draws past a threshold, below which they give no kernel on that side
_LONG_SHOT = 0.125  # the odds of a coin, below which few draws show it with others
_ONE_SIDED_COST = 6  # the variance of that kernel over the smooth one's, at equal widths


class Bands(NamedTuple):
    """For each margin."""

    widths: Array  # 0 if no draw comes near. The signs make parallel thresholds shift together.
    side: Array  # the sign of the margins that alone are used; 0 for both
    is_at_edge: Array  # whether that is since the threshold lies at the edge of their support
    is_shared: Array  # whether both f and the density step there
    reach: Array  # within which the margin sticks to the threshold; -1 if it does not
    grain: Array  # the spacing of the floats that it takes there, if that shows; else 0


class Neighbours(NamedTuple):
    """What the other surfaces of an estimate show at some draws."""

    cells: Array | None  # [n]: labels of the pieces on which another factor of the terms is smooth
    steps: Array | None  # [count, n]: the margins of the density's steps, or for those of f's


class Survey(NamedTuple):
    """Sums over draws, for each margin. Those with a leading 2 are for each side of zero."""

    seen: Array  # a scalar
    counts: Array
    logs: Array  # of the distances to the threshold
    squares: Array  # of those logs
    least_logs: Array  # as `logs`, by the weights or in the nearest cell if that gives less
    closeness: Array  # 1 over the least distance
    repeats: Array  # the further draws at just that distance
    ties: Array
    trend: Array  # the covariance with a fixed blend of all margins
    matches: Array  # the batches in which a step among the `Neighbours` parts the draws alike
    links: Array  # from `find_links`, in the first batch
    edges: Edges  # likewise
    is_idle: Array  # whether nothing that the derivative is taken in moves it
    # Of rare thresholds, from `rare.probe`: whether one is moved where it lies, and its step.
    is_pushed: Array
    heights: Array
    nudge: Array  # a scalar: the size of one that parts the thresholds which coincide by chance
    unseen: Array  # a scalar: the sum of the steps that are due where coins fall together

    @staticmethod
    def empty(count: int) -> "Survey":
        sides, each = jnp.zeros((2, count)), jnp.zeros(count)
        first, zero = (jnp.zeros(count, jnp.int32), Edges.none(count)), jnp.zeros(())
        probed = each > 0, each, zero, zero
        return Survey._make([zero, *[sides] * 6, *[each] * 3, *first, each > 0, *probed])

    @property
    def bulk(self) -> Bulk:
        counts = jnp.maximum(self.counts.sum(0), 1)
        mean_log = self.logs.sum(0) / counts
        variance = jnp.maximum(self.squares.sum(0) / counts - mean_log**2, 0)
        return Bulk(jnp.exp(mean_log), variance, 1 / self.closeness.max(0))

    @property
    def is_rare(self) -> Array:
        return (self.counts.min(0) + self.ties < RARE) & (self.counts.max(0) >= _ENOUGH)

    @property
    def is_flat(self) -> Array:
        """Whether the draws come up to a rare threshold and do not thin out, as for a rare coin."""
        return self.is_rare & self.bulk.is_flat(self.counts.max(0))

    @property
    def is_long_shot(self) -> Array:
        """Whether it is a coin, with noise that has an edge, and falls on one side but seldom."""
        is_uneven = self.counts.min(0) < _LONG_SHOT * self.counts.max(0)
        return is_uneven & jnp.isfinite(self.edges.ends).any(0)

    @property
    def is_short(self) -> Array:
        """Whether more draws could still change a width by much."""
        past = jnp.where(self.is_idle, _ENOUGH, self.counts.min(0))
        pooled = jnp.sum(past, where=past < _ENOUGH)
        return (past.min() < _ENOUGH) & ((pooled < 4 * _ENOUGH) | (self.seen < 2 * _ENOUGH))

    def add(
        self, margins: Array, levels: Array, log_weights: Array | None, beside: Neighbours
    ) -> "Survey":
        """Add `margins` and `levels` [count, n] of draws with `log_weights` [n], or equal ones."""
        has_weight = jnp.ones(margins.shape[1], bool)
        has_weight &= True if log_weights is None else log_weights > -jnp.inf
        counted = jnp.isfinite(margins) & has_weight & ~self.is_idle[:, None]
        ties, margins = counted & (margins == 0), jnp.where(counted, margins, 0)
        logs = materialize(jnp.log(jnp.where(margins == 0, 1, jnp.abs(margins))))

        def sums(side: Array) -> Array:
            count, total = side.sum(-1, logs.dtype), logs.sum(-1, where=side)
            least = total
            if log_weights is not None:
                shares = jax.nn.softmax(jnp.where(side, log_weights, -jnp.inf), where=side)
                least = jnp.minimum(least, count * jnp.sum(shares * logs, -1, where=side))
            if (cells := beside.cells) is not None:
                inside = side & (
                    cells == cells[jnp.argmin(jnp.where(side, logs, jnp.inf), -1), None]
                )
                within = count * logs.mean(-1, where=inside)
                least = jnp.where(inside.sum(-1) < _LEAST_CELL, least, jnp.minimum(least, within))
            nearest = jnp.min(jnp.abs(margins), -1, where=side, initial=jnp.inf)
            repeats = jnp.maximum(jnp.sum(side & (jnp.abs(margins) == nearest[:, None]), -1) - 1, 0)
            return jnp.stack(
                [count, total, jnp.sum(logs**2, -1, where=side), least, 1 / nearest, repeats]
            )

        by_side = jnp.stack([sums(margins < 0), sums(margins > 0)], 1)
        matches = 0 if beside.steps is None else _part_alike(margins, beside.steps, has_weight)

        def first() -> tuple[Array, Edges]:
            links = find_links(margins) if len(margins) > 1 else self.links
            return links, Edges.find(margins, jnp.where(counted, levels, jnp.nan))

        new = has_weight.sum(), *by_side, ties.sum(-1), _trend(margins), matches
        total = Survey._make([*jax.tree.map(jnp.add, self[: len(new)], new), *self[len(new) :]])
        links, edges = when(self.seen == 0, first, (self.links, self.edges))
        closeness = jnp.maximum(self.closeness, by_side[4])
        return total._replace(closeness=closeness, links=links, edges=edges)

    def bands(self, total: Array | float, is_density: bool) -> Bands:
        """For an estimate from `total` draws. Past a density's threshold there may be no draws."""
        counts = jnp.maximum(self.counts, 1)
        logs, squares = self.least_logs / counts, self.squares - self.logs**2 / counts
        # A clipped value that is compared with 1e-6 sticks to the threshold, as it would to 0.
        is_piled = (self.counts >= _LEAST_CELL).all(0) & (2 * self.repeats > counts)
        is_piled &= logs < logs[::-1] - 7
        is_seen = (self.counts > 0) & ~is_piled
        # On each side, the typical distance is the scale on which the margin's density changes:
        # in a tail, and before the end of a support. Draws that keep their distance narrow it,
        # unless those on the other side do not: far out in a skewed tail, the bulk always does.
        spread = jnp.max((squares + 2) / (counts + 2), 0, where=is_seen, initial=0)
        scales = jnp.where(is_seen, jnp.exp(logs) * jnp.clip(spread, 0, 1), jnp.inf)
        widths = jnp.min(scales * self._share(counts, total), 0)

        is_crossed, has_ties = is_seen.all(0), self.ties > 0
        is_one_sided = ((has_ties & is_seen[1] & ~is_seen[0]) | is_piled.any(0)) & (not is_density)
        # Coarse floats make a fine lattice, with no more ties than its spacing holds.
        gap = jnp.sum(1 / self.closeness, 0) / (1 + has_ties)
        sticks = ~is_crossed | (self.ties > 8 + 4 * self.seen * gap / scales.min(0))
        is_grainy = ~sticks & (has_ties | (self.repeats.sum(0) > 1)) & (8 * gap < scales.min(0))
        reach = jnp.where(sticks, jnp.max(2 * jnp.exp(logs), 0, where=is_piled, initial=0), -1)
        # Draws on a coarse lattice leave a gap around the threshold, as do those that stay away.
        is_near = is_grainy | jnp.any(is_seen & (3 * scales * self.closeness > jnp.sqrt(counts)), 0)
        is_used = is_near & (is_crossed | is_one_sided | is_density)
        widths = jnp.where(is_used, widths, 0) * jnp.where(is_one_sided | is_density, 1.6, 1)
        if len(widths) > 1 and not is_density:
            is_sparse, pooled = self._sparse_widths(logs, is_near, total)
            widths = jnp.where(is_sparse & ~is_one_sided & ~(sticks & has_ties), pooled, widths)
        # All of them shift at once, so they share one band. Else f would change past recognition.
        is_at_edge = self.is_flat & self.is_pushed & ~is_one_sided
        if len(widths) > 1:  # one that has a copy with draws on both sides only looks so
            family = originals(self.links)[0]
            is_common = ~self.is_rare & is_crossed
            is_at_edge &= (
                is_at_edge[family] & ~jnp.zeros_like(is_common).at[family].max(is_common)[family]
            )
        inward = self.bulk.typical * self._share(counts.max(0), total) / is_at_edge.sum().clip(1)
        is_at_edge &= inward > _ONE_SIDED_COST * widths
        widths = jnp.where(is_at_edge, inward, widths) * jnp.where(self.trend < 0, -1, 1)
        side = jnp.where(is_at_edge, self.counts[1] > self.counts[0], is_seen[1]) * 2 - 1
        side = jnp.where(is_at_edge | is_one_sided, side, 0)
        if len(widths) > 1:
            widths = share_widths(self.links, widths, is_near)
        grain = jnp.where(is_grainy, gap, 0)
        return Bands(widths, side, is_at_edge, self.matches > 0, reach, grain)

    def _share(self, counts: Array, total: Array | float) -> Array:
        return jnp.minimum(_BAND * (counts / self.seen * (1.0 * total)) ** _POWER, _WIDEST)

    def _sparse_widths(
        self, logs: Array, is_near: Array, total: Array | float
    ) -> tuple[Array, Array]:
        """Pool the thresholds that few draws pass. Many of them may add up to a large term.

        What they share is the ratio of the distances past a threshold to those before it.
        """
        past, is_below = self.counts.min(0), self.counts[0] > self.counts[1]
        before, beyond = jnp.where(is_below, logs, logs[::-1])
        is_sparse = (past < _SPARSE) & (self.counts.max(0) >= _SPARSE)
        # A lattice has draws past the threshold, but none that are near it.
        weights = jnp.where(is_sparse & (is_near | (beyond < before - 1)), past, 0)
        count = jnp.maximum(weights.sum(), 1)
        ratio = jnp.minimum(jnp.sum(weights * (beyond - before)) / count, 0)
        widths = jnp.exp(before + ratio) * self._share(count, total)
        widths = jnp.where(is_near, widths, jnp.minimum(widths, 1 / self.closeness.max(0)))
        return is_sparse & (count >= 2 * _SPARSE), widths


def _trend(margins: Array) -> Array:
    """Its signs are opposite for two margins of which one falls as the other rises."""
    few = margins[:, :: max(1, margins.shape[1] // 256)]
    centered = few - few.mean(-1, keepdims=True)
    size = jnp.abs(centered).mean(-1, keepdims=True)
    standard = centered / jnp.where(size > 0, size, 1)
    blend = jnp.sum(jnp.linspace(1, 2, len(few))[:, None] * standard, 0)
    trend = jnp.sum(standard * blend, -1)
    # Random signs would make the steps of unrelated margins cancel, and the weights heavy-tailed.
    chance = min(4 / few.shape[1] ** 0.5, 0.7) * jnp.linalg.norm(standard, axis=-1)
    return jnp.where(jnp.abs(trend) > chance * jnp.linalg.norm(blend), trend, 0)


def _part_alike(margins: Array, others: Array, counted: Array) -> Array:
    """Tell, for each of `margins`, whether one of `others` parts the `counted` draws as it does."""
    labels = hashed(lax.iota(jnp.uint32, len(counted)))

    def hashes(sides: list[Array]) -> Array:
        return jnp.stack([jnp.sum(labels * (x & counted), 1, jnp.uint32) for x in sides])

    sides = [margins > 0, margins <= 0]
    is_crossed = jnp.minimum(*(jnp.sum(x & counted, 1) for x in sides)) >= _LEAST_CELL
    return is_crossed & jnp.isin(hashes(sides), hashes([others > 0])).any(0)
