"""Running weighted moments, accurate in float32: the accumulator behind every estimate.

Draws fall into groups (chains, scrambles, or arbitrary lanes), which are summed apart. The sums
are of deviations from a fixed centre, in units of the largest one seen, with Kahan's compensation.
So neither a large mean, nor an extreme scale, nor 1e9 draws costs accuracy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.complex_parts import jointly
from jaxmc._core.gradients.continuity.description import Description
from jaxmc._core.jaxpr.staging import with_raw_keys
from jaxmc._core.results.status import Check, Status, flag
from jaxmc._core.runtime.control import bounded_while, scan, when
from jaxmc._core.trees import PyTree

# The mean excess of a unit Gumbel variable over its lower quartile.
_FRECHET_EXCESS = 1.37

POWER_TAIL = Check(
    "power_tail",
    Status.HEAVY_TAILS,
    "the largest values follow a power law (heavy tails), so the variance may be infinite and the "
    "error bar too short: sample the tail by importance.expectation, or estimate a quantile",
)
CONSTANT_OUTPUT = Check(
    "constant_output",
    Status.NO_HITS,
    "an output had one value at every draw (no hits; its stderr is 0), so a rare event may have "
    "been missed: use importance.probability, or a proposal that reaches the event; if it is "
    "constant by design, leave it out",
)


class Sums(NamedTuple):
    """Sums over each group of products of the weight w and the deviation d."""

    w: Array  # [groups]
    ww: Array
    wd: Array  # [outputs, groups]
    wwd: Array
    wd2: Array  # (w d)²
    wd4: Array


class Moments(NamedTuple):
    center: Array  # [outputs]
    unit: Array  # [outputs], of the weighted deviations; 0 while all values are equal
    log_unit: Array  # of the weights
    sums: Sums
    lost: Sums  # to rounding
    peaks: Array  # [outputs, groups], the largest weighted deviations

    @staticmethod
    def empty(num_outputs: int, num_groups: int, dtype: jnp.dtype) -> "Moments":
        group, both = xp.zeros(num_groups, dtype), xp.zeros((num_outputs, num_groups), dtype)
        sums = Sums(group, group, both, both, both, both)
        return Moments(both[:, 0], both[:, 0], xp.array(-xp.inf, dtype), sums, sums, both)

    def add(self, values: Array, log_weights: Array, kept: Array | bool = True) -> "Moments":
        """Add `values` [rows, outputs, groups] with `log_weights` [rows, groups].

        A value of weight zero is ignored, even if it is NaN. So is one that is not `kept`, which is
        cheaper than a weight of zero when all the others are equal.
        """
        dtype = self.center.dtype
        values, log_weights = values.astype(dtype), log_weights.astype(dtype)
        counted = ((log_weights != -xp.inf) & kept)[:, None]
        # In this order, as XLA would reduce constant weights while it compiles, at 3 µs each.
        log_unit = xp.max(xp.maximum(self.log_unit, xp.stop_gradient(log_weights)))
        shift = xp.where(log_unit == -xp.inf, 0, log_unit)
        w, shrink_w = xp.exp(log_weights - shift) * kept, xp.exp(self.log_unit - shift)

        fixed_values, fixed_w = xp.stop_gradient((values, w))
        is_first = self.log_unit == -xp.inf
        center = when(is_first, lambda: _center(fixed_values, fixed_w), self.center)
        d = xp.where(counted, values - center[:, None], 0)
        wd = w[:, None] * d
        peaks = xp.maximum(self.peaks * shrink_w, xp.abs(xp.stop_gradient(wd)).max(0))
        unit = peaks.max(-1)

        # The first moments keep their natural unit, and they alone carry derivatives.
        scaled = xp.stop_gradient(wd) / _nonzero(unit)[:, None]
        new = Sums(w, fixed_w**2, wd, fixed_w[:, None] * scaled, scaled**2, scaled**4)
        new = jax.tree.map(_sum_rows, new)
        shrink = (shrink_w * self.unit / _nonzero(unit))[:, None]
        factors = Sums(shrink_w, shrink_w**2, shrink_w, shrink_w * shrink, shrink**2, shrink**4)
        old, lost = (jax.tree.map(xp.multiply, x, factors) for x in (self.sums, self.lost))
        new = jax.tree.map(xp.add, new, lost)
        sums = jax.tree.map(xp.add, old, new)
        lost = xp.stop_gradient(jax.tree.map(lambda s, o, n: n - (s - o), sums, old, new))
        return Moments(center, unit, log_unit, sums, lost, peaks)

    def of(self, outputs: slice) -> "Moments":
        """Those of some of the outputs."""
        sums, lost = (Sums(x.w, x.ww, *(y[outputs] for y in x[2:])) for x in (self.sums, self.lost))
        center, unit, peaks = self.center[outputs], self.unit[outputs], self.peaks[outputs]
        return Moments(center, unit, self.log_unit, sums, lost, peaks)

    @property
    def offset(self) -> Array:
        """The weighted mean less the centre, [outputs]."""
        return self.sums.wd.sum(-1) / self.sums.w.sum()

    @property
    def mean(self) -> Array:
        """The self-normalised weighted mean, [outputs]."""
        return self.center + self.offset

    @property
    def log_total_weight(self) -> Array:
        return self.log_unit + xp.log(self.sums.w.sum())

    @property
    def ess(self) -> Array:
        """Kish's effective sample size of the weights."""
        return self.sums.w.sum() / self.sums.ww.sum() * self.sums.w.sum()

    @property
    def residuals(self) -> Array:
        """Each group's estimate less the mean, linearised: [outputs, groups]. Differentiable."""
        return (self.sums.wd - self.offset[:, None] * self.sums.w) / self.sums.w.mean()

    @property
    def replicates(self) -> Array:
        return self.mean[:, None] + self.residuals

    @property
    def stderr(self) -> Array:
        """The standard error of `mean` for independent draws, by the delta method."""
        w, ww, _, wwd, wd2, _ = (x.sum(-1) for x in self.sums)
        offset = self.offset / _nonzero(self.unit)
        squares = xp.maximum(wd2 - 2 * offset * wwd + offset**2 * ww, 0)
        return self.unit / w * xp.sqrt(squares / (1 - 1 / self.ess))

    @property
    def group_stderr(self) -> Array:
        """The standard error of `mean` if only the groups are independent of each other."""
        scaled = self.residuals / _nonzero(self.unit)[:, None]
        return self.unit * xp.std(scaled, axis=-1, ddof=1) / scaled.shape[-1] ** 0.5

    @property
    def is_constant(self) -> Array:
        """Whether all the values of an output were equal, [outputs]."""
        return self.unit == 0

    @property
    def variance_ess(self) -> Array:
        """How many draws the variance of each output effectively rests on; inf if it is 0."""
        count = self.sums.wd2.sum(-1) / self.sums.wd4.sum(-1) * self.sums.wd2.sum(-1)
        return xp.where(self.is_constant, xp.inf, count)

    @property
    def step(self) -> Array:
        """The height of the step in a two-valued output with this variance and kurtosis."""
        squares = self.sums.wd2.sum(-1)
        return self.unit * xp.sqrt(squares / self.variance_ess + 3 * squares / self.ess)

    @property
    def has_power_tail(self) -> Array:
        """Whether the groups' largest values point to an infinite variance, [outputs].

        They follow a Fréchet law whose shape is 0.5 or more in that case. This sharpens `status`
        for independent draws, once there are enough for light tails to show as light.
        """
        quartile = self.peaks.shape[-1] // 4
        logs = xp.log(xp.sort(self.peaks, axis=-1)[:, max(0, quartile - 1) :])
        shape = xp.mean(logs[:, 1:] - logs[:, :1], axis=-1) / _FRECHET_EXCESS
        # A far larger shape comes from groups without a hit on a rare event, not from a tail.
        return (self.ess > 15_000) & (self.variance_ess < 40) & (shape > 0.45) & (shape < 1.5)

    @property
    def status(self) -> Array:
        """The faults that the sums alone reveal."""
        bad_weights = ~xp.isfinite(self.log_total_weight)
        # With fewer than ten draws behind it, a variance is itself uncertain by over a third. A
        # small sample of light tails has about ess / 3 of them, and is not blamed for that.
        dominated = self.variance_ess < xp.minimum(10, self.ess / 15)
        return (
            flag(Status.INVALID_WEIGHTS, bad_weights)
            | flag(Status.NONFINITE_VALUE, ~bad_weights & ~xp.isfinite(self.mean))
            | flag(Status.TOO_FEW_DRAWS, self.ess < 9.5)
            | flag(Status.HEAVY_TAILS, dominated)
        )


def has_no_hits(found: Description, moments: Moments, probed: Array | None) -> Array:
    """Find the outputs of a function that had one value at every draw, but may have others.

    They are the first ones of `moments`, and of the values that were `probed` in the tails.
    """
    like = found.like
    sizes = [leaf.size for leaf in jax.tree.leaves(like)]
    varies, plateaus = np.repeat(found.varies, sizes), np.repeat(found.plateaus, sizes)
    may_differ = varies & (plateaus | (moments.center[: len(varies)] == 0))
    is_constant = jointly(xp.logical_and, moments.is_constant[: len(varies)], like)
    if probed is not None and not found.has_kink:
        # A smooth curve may be pinned, as a path is at its start. Its other entries vary.
        rows = probed.reshape(len(probed), -1)[: len(varies)]
        is_still = jointly(xp.logical_and, (rows == rows[:, :1]).all(1), like)
        leaves = xp.split(is_constant, np.cumsum(sizes)[:-1])
        is_curve = xp.concatenate([xp.full(len(x), ~x.all()) for x in leaves])
        may_differ &= ~(is_still & is_curve & ~np.repeat(found.jumps, sizes))
    return is_constant & may_differ


def _sum_rows(x: Array) -> Array:
    # On a CPU, XLA sums a product some forty times slower if an axis has length 1.
    single = tuple(axis for axis in range(1, x.ndim) if x.shape[axis] == 1)
    return x.squeeze(single).sum(0).reshape(x.shape[1:])


def _nonzero(unit: Array) -> Array:
    return xp.where(unit > 0, unit, 1)


def _center(values: Array, w: Array) -> Array:
    """The weighted mean, taken about the heaviest draw so that it is exact for a constant."""
    # A reduction, since an index would gather the draws of all devices.
    heaviest = xp.where((w == w.max())[:, None], values, -xp.inf).max(axis=(0, 2))
    deviations = xp.where(w[:, None] > 0, values - heaviest[:, None], 0)
    return heaviest + xp.sum(w[:, None] * deviations, axis=(0, 2)) / _nonzero(w.sum())


class Until(NamedTuple):
    """When to stop early.

    Sobol points are even only at each doubling. The spread of their few scrambles is often short by
    chance, so they stop when two doublings in a row were precise.
    """

    is_precise: Callable[[PyTree, Moments, Array], Array]  # of the carry, the sums and the count
    is_quasi: bool = False


class _Run(NamedTuple):
    state: tuple[PyTree, Moments]
    chunks: Array
    streak: Array  # of precise looks


def _with_shapes(chunk: Callable[..., PyTree], carry: PyTree) -> tuple[Callable[..., PyTree], Any]:
    """Return `chunk`, and its values or their shapes. Neither is traced or computed twice."""
    if on_host():
        first = chunk(carry, xp.int32(0))
        return (lambda carry, index: chunk(carry, index) if index else first), first[1]
    traced = jax.jit(chunk)
    return traced, jax.eval_shape(traced, carry, xp.int32(0))[1]


def accumulate(
    chunk: Callable[[PyTree, Array], tuple[PyTree, Array, Array]],
    carry: PyTree,
    num_chunks: int,
    count: Array | int | None = None,
    until: Until | None = None,
) -> tuple[PyTree, Moments, Any]:
    """Fold `chunk(carry, index) -> (carry, values, log_weights)` into `Moments`.

    Memory is that of one chunk. The backward pass recomputes chunks instead of storing them.
    With a `count`, only that many values are kept, row by row; the rest pad the last chunk.
    The last result is how many were taken, which `until` may make fewer.
    """
    traced, values = _with_shapes(chunk, carry)

    def step(state: tuple[PyTree, Moments], index: Array) -> tuple[tuple[PyTree, Moments], None]:
        carry, values, log_weights = traced(state[0], index)
        rows, groups = log_weights.shape
        kept: Array | bool = True
        if count is not None and (not isinstance(count, int) or count < num_chunks * rows * groups):
            lengths = count // groups + (xp.arange(groups) < count % groups)
            kept = xp.arange(rows)[:, None] < lengths - index * rows
        return (carry, state[1].add(values, log_weights, kept)), None

    state = carry, Moments.empty(values.shape[1], values.shape[2], values.dtype)
    if num_chunks == 1:
        hidden = state[1]._replace(log_unit=xp.optimization_barrier(state[1].log_unit))
        return *step((carry, hidden), xp.int32(0))[0], count  # as in a loop, it is no constant
    if count is None or (until is None and isinstance(count, int)):
        indices = xp.arange(num_chunks, dtype=xp.int32)
        return *scan(step, state, indices, remat=True)[0], count

    each = values.shape[0] * values.shape[2]
    needed = -(-count // each)

    def taken(chunks: Array) -> Array:
        return xp.where(chunks < needed, chunks * each, count)

    def look(run: _Run) -> _Run:
        state, chunks = step(run.state, run.chunks)[0], run.chunks + 1
        if until is None:
            return _Run(state, chunks, run.streak)
        carry, moments = xp.stop_gradient(state)
        is_precise = until.is_precise(carry, moments, taken(chunks))
        is_due = (chunks & (chunks - 1) == 0) | (not until.is_quasi)
        return _Run(state, chunks, xp.where(is_due, is_precise * (run.streak + 1), run.streak))

    def goes_on(run: _Run) -> Array:
        return (run.chunks < needed) & (run.streak <= bool(until and until.is_quasi))

    run = _Run(state, xp.int32(0), xp.int32(0))
    run = bounded_while(goes_on, with_raw_keys(look, run), run, num_chunks)
    return *run.state, taken(run.chunks)
