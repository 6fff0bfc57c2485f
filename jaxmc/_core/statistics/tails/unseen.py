"""What the tails add to an error bar, and when they make it doubtful.

Of n draws, only a few fall where under 8 / n of the mass is left, so their spread cannot show the
variance there. A region of probability P and height h that they miss shifts the mean by h P, and
adds h √(P / n) to the standard error. For n P < 1 the second is the larger, so the bar covers.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.results.status import Check, Status, is_invalid
from jaxmc._core.statistics.moments import Moments
from jaxmc._core.statistics.tails.lines import AXES
from jaxmc._core.trees import matmul

E = TypeVar("E", bound=Estimate)

_TAIL_DRAWS, _WIDEST_TAIL = 8, 1 / 32  # at each end of a line
# A region counts in full while one run in so many meets it, and beyond by ten times its bias.
_RUNS = 100
_MAX_SHARE = 1.5  # of the draws' own standard deviation
_EVEN_SHARE = 0.7  # with all of it, errors that a tail skews would be covered 99.5% of the time
_MAX_LAST_MASS = 0.1  # with more in its last step, a line has not reached the end of the density
_STAY = 16  # a chain may enter a tail so much less often than its ESS suggests, and stay longer
_LONE_SHARE = 1 / 8  # some eight lines enter a region, and their mean would be unbiased
_VALLEY = 2  # the rise of the log density that marks a second mode

_UNSEEN_TAIL = Check(
    "unseen_tail",
    Status.HEAVY_TAILS,
    "most of the variance lies in a tail or a rare region that few draws reach, or none, so the "
    "error bar is a rough one: take many more draws, or estimate that part on its own, by "
    "importance.probability or by importance.expectation with a proposal that covers it",
)
_UNSEEN_MODE = Check(
    "unseen_mode",
    Status.CHAINS_DISAGREE,
    "the density rises again toward a mode that no draw reached: start some chains there, or use "
    "mcmc.ParallelTempering, or annealing from a reference that covers it",
)


class Tails(NamedTuple):
    """A function along lines. Arrays end in [lines, 2 sides, nodes], or the steps between those."""

    values: Array  # [outputs, ...]
    masses: Array  # of each step; those of a line sum to 1, or to the mass of its stratum
    weights: Array  # of each node, by the trapezoid rule
    levels: Array  # the log density at each node
    is_whole: Array  # [lines], whether the density ends within reach
    edge: Array  # the highest density at which a line ends, as at a wall
    groups: Array | None  # as from `Layout.groups`; twins have none
    is_apart: Array  # [lines], whether it starts in a stratum or at a threshold, and not at a draw
    points: Array | None = None  # [dim, all nodes], if they are unit normals

    @staticmethod
    def along(
        t: Array,
        log_density: Array,
        values: Array,
        parents: np.ndarray,
        groups: np.ndarray | None,
        shares: Array | None,
    ) -> "Tails":
        """Normalise the density at the nodes `t` of each line by that on its line in `parents`.

        Each of those holds all of the mass, or its entry in `shares`.
        """
        level = log_density - log_density.max((1, 2), keepdims=True)[parents]
        masses = xp.exp(_midpoints(level)) * xp.abs(xp.diff(t))
        total = masses.sum((1, 2), keepdims=True)[parents]
        density, masses = (xp.where(total > 0, x / total, 0) for x in (xp.exp(level), masses))
        is_whole = (total[:, 0, 0] > 0) & (masses[parents, :, -1].max(1) < _MAX_LAST_MASS)
        edge = xp.max(density[parents, :, -1], initial=0, where=is_whole[:, None])
        weights = density * xp.abs(xp.asarray(xp.gradient(t, axis=-1)))
        sums = None if groups is None else xp.asarray(groups, t.dtype)
        is_apart = xp.asarray(parents != np.arange(len(parents)))
        if shares is not None:
            masses, weights = (x * shares[parents, None, None] for x in (masses, weights))
            is_apart |= shares[parents] < 1
        return Tails(values, masses, weights, level, is_whole, edge, sums, is_apart)

    def spread(self, terms: Array, count: Array | int, overlap: Array | None = None) -> Array:
        """Compute the root of the variance within the tails, for a mean of `count` such `terms`.

        `terms` are made from `values`, and `count` may differ for each of them. The sum over the
        axes is divided by their `overlap`, but not to less than one of them has.
        """
        assert self.groups is not None
        unit, variances = _variances(self._parts(terms, count))
        found = matmul(variances, self.groups.T.astype(variances.dtype))
        if overlap is not None:
            one = xp.max(variances, -1, initial=0, where=self.groups[AXES] > 0)
            shared = xp.fmax(found[:, AXES] / overlap, one).astype(found.dtype)
            found = found.at[:, AXES].set(xp.minimum(found[:, AXES], shared))
        return unit * xp.sqrt(found.max(-1))

    def overlap(self, terms: Array, count: Array) -> Array:
        """Sum the variances along the axes, as far as `count` such `terms` of variance 1 reach.

        That is about 1 for independent axes. Where many cross one stiff direction, each sees it.
        """
        assert self.groups is not None
        terms = _midpoints(terms)
        masses = xp.clip(self._beyond - _TAIL_DRAWS / count.reshape(-1, 1, 1, 1), 0, self.masses)
        masses, terms = (xp.where(xp.isfinite(terms) & (masses > 0), x, 0) for x in (masses, terms))
        mean = xp.sum(masses * terms, (2, 3), keepdims=True) / masses.sum((2, 3), keepdims=True)
        return xp.nansum(xp.sum(masses * (terms - mean) ** 2, (2, 3)) * self.groups[AXES], -1)

    @property
    def _beyond(self) -> Array:
        """The mass of each step and of all further out."""
        return xp.cumsum(self.masses[..., ::-1], 2)[..., ::-1]

    def sketch(self, terms: Array, count: Array | int, noise: Array) -> Array:
        """Sum the parts of that `spread` with each column of unit `noise` [all steps, columns].

        The sums vary by about that much. They are linear in the `terms`, so their derivatives vary
        by the spread of the terms' derivatives.
        """
        assert self.groups is not None
        parts = self._parts(terms, count)
        found = matmul(_variances(xp.stop_gradient(parts))[1], self.groups.T)
        # A derivative may have a tail that the terms lack, which only the axes can find. So they
        # always count, and the best lines add what they found beyond that.
        beyond = xp.nan_to_num(1 - found[:, AXES] / found.max(-1))[:, None]
        shares = self.groups[AXES] + beyond * xp.take(self.groups, xp.argmax(found, -1), 0)
        return matmul((parts * xp.sqrt(shares)[..., None, None]).reshape(len(parts), -1), noise)

    def _parts(self, terms: Array, count: Array | int) -> Array:
        """Compute the weighted deviation of each step within a tail, and 0 for the others."""
        count = xp.asarray(count, self.masses.dtype).reshape(-1, 1, 1, 1)
        beyond, share = self._beyond, xp.minimum(_TAIL_DRAWS / count, _WIDEST_TAIL)
        terms = _midpoints(terms)
        counts = xp.isfinite(terms) & self.is_whole[:, None, None]
        tail = xp.where(counts, xp.clip(share - (beyond - self.masses), 0, self.masses), 0)
        # About the innermost value, so that a constant has no variance.
        inner = xp.sum(xp.where(_is_first(tail > 0), terms, 0), -1, keepdims=True)
        # A small stratum or a sliver by a wall may be all tail, and is set against a typical draw.
        typical = xp.take(terms[..., :1, :1], xp.argmin(self.is_apart)[None], 1)
        is_rare = self.is_apart[:, None, None] & (beyond[..., 1:2] < share)
        inner = xp.where(is_rare & xp.isfinite(typical), typical, inner)
        terms = xp.where(tail > 0, terms - inner, 0)
        mean = xp.sum(tail / share * terms, -1, keepdims=True)
        return (terms - mean) * xp.sqrt(tail * xp.minimum(_RUNS * count * beyond, 1))

    def lost_mode(self, deviations: Array, largest: Array) -> Array:
        """Compute the bias from modes whose `deviations` exceed the `largest` [outputs] drawn."""
        assert self.groups is not None
        excess = xp.abs(deviations) - largest[:, None, None, None]
        fallen = xp.cummax(self.levels, 2) - self.levels
        is_past_valley = xp.cummax(xp.cummax(fallen, 2) - fallen, 2) > _VALLEY
        is_lost = is_past_valley & (excess > 0) & xp.isfinite(excess)
        # A node on a cliff weighs far more than the steps beside it.
        found = xp.sum(xp.fmin(self.weights, 1) * excess, (2, 3), where=is_lost)
        return matmul(found, self.groups.T.astype(found.dtype)).max(-1)

    def confirmed(self, excess: Array) -> Array:
        """Compute the mean of the positive part of `excess`, as far as two lines find it.

        One line alone may be far off, if its origin is, and counts for less.
        """
        found = xp.sum(self.weights * excess, (2, 3), where=xp.isfinite(excess) & (excess > 0))
        first, second = xp.top_k(found, 2)[0].T
        return xp.maximum(second, _LONE_SHARE * first)


def _variances(parts: Array) -> tuple[Array, Array]:
    """Return a unit for each output, and in it the sum of squares along each line."""
    unit = xp.maximum(xp.abs(parts).max((1, 2, 3)), xp.finfo(parts.dtype).tiny)
    return unit, xp.sum((parts / unit[:, None, None, None]) ** 2, (2, 3))


def _midpoints(x: Array) -> Array:
    return x[..., 1:] / 2 + x[..., :-1] / 2


def _is_first(marks: Array) -> Array:
    return xp.arange(marks.shape[-1]) == xp.argmax(marks, -1, keepdims=True)


def count_probes(tails: Tails | None) -> int:
    """Count the evaluations of the function, which are as many as those of the density."""
    return math.prod(tails.values.shape[1:]) if tails else 0


def unseen_error(
    tails: Tails | None,
    moments: Moments,
    count: Array | int,
    terms: Callable[[Array], Array] | None = None,
) -> Array:
    """Compute the standard error that the tails alone would give a mean of `count` draws.

    `terms` makes what is averaged from the values, if that is not the values themselves.
    """
    if tails is None:
        return xp.zeros_like(moments.center)
    spread = tails.spread(terms(tails.values) if terms else tails.values, count)
    return xp.stop_gradient(spread / count**0.5).astype(moments.center.dtype)


def widen(error: Array, unseen: Array | float, is_even: bool = False) -> Array:
    """Add the error of the tails. For even points, such as Sobol's, it is the least error."""
    return xp.maximum(error, _EVEN_SHARE * unseen) if is_even else xp.hypot(error, unseen)


def is_outweighed(unseen: Array | float, seen: Array) -> Array:
    """Compare standard deviations. An output that never varied is left to `NO_HITS`."""
    return (unseen > _MAX_SHARE * seen) & (seen > 0)


def judged(
    estimate: E,
    doubts: Array | int,
    has_unseen_tail: Array | bool,
    has_unseen_mode: Array | None = None,
) -> E:
    """Add what rests on the probes last, so that `jit` drops them if only the value is used."""
    status, details = _UNSEEN_TAIL(has_unseen_tail)
    if has_unseen_mode is not None:
        more, named = _UNSEEN_MODE(has_unseen_mode)
        status, details = status | more, details | named
    status = xp.where(is_invalid(estimate.status), 0, status | doubts)
    return dataclasses.replace(
        estimate, status=estimate.status | status, details=estimate.details | details
    )


class Widened(NamedTuple):
    """For each output."""

    errors: Array
    has_unseen_tail: Array
    has_unseen_mode: Array


def widen_for_chains(errors: Array, tails: Tails | None, moments: Moments, ess: Array) -> Widened:
    """Add to the `errors` of correlated draws, with this `ess`, what they may have missed."""
    if tails is None:
        return Widened(errors, *xp.zeros((2, len(errors)), bool))
    count, seen = xp.fmin(ess, moments.ess), moments.stderr * xp.sqrt(moments.ess)
    deviations = tails.values - moments.center[:, None, None, None]
    overlap = tails.overlap(deviations / seen[:, None, None, None], count)
    spread = tails.spread(deviations, count / _STAY, overlap)
    # The more of the variance a tail holds, the less the ESS of the draws says of it.
    stay = xp.fmax(_STAY * (spread / xp.hypot(spread, seen)) ** 2, 1)
    mode = tails.lost_mode(deviations, moments.unit)
    unseen = xp.hypot(spread * xp.sqrt(stay / count), mode).astype(errors.dtype)
    return Widened(xp.hypot(errors, unseen), is_outweighed(spread, seen), mode > errors)
