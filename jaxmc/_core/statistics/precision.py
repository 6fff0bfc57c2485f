"""Whether floats are fine enough for a problem. Points have the draws on their last axis."""

import math
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.rules import detached
from jaxmc._core.results.status import Status, flag
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import at_points
from jaxmc._core.trees import PyTree, is_float

_MIN_POINTS = 4  # fewer may lie close by chance
_RANGE = 4  # standard deviations that a few dozen draws span
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
NUM_PROBES = len(_FOURTH_DIFFERENCE)
DENSITY_EVALUATIONS = NUM_PROBES + 1  # for each point of `flag_density`
# Of the way to another typical point. A smooth density's fourth difference is then about 1e-10.
_PROBE_STEP = 0.003
# With noise of 0.35 in the log density, not even the shortest step is accepted 80% of the time.
_NOISE = 0.25


def spacing(x: Array) -> Array:
    """The gap between floats at `x`, to within a factor of √2."""
    return xp.abs(x) * (0.7 * float(xp.finfo(x.dtype).eps))


def coarseness(points: PyTree, continuous: bool = False) -> Array:
    """Find the widest spacing of floats among the coordinates, in their standard deviations.

    Unless the points are known to be `continuous`, one may rest on a round number such as 1.
    """
    widest = xp.float32(0)
    leaves = [x.reshape(-1, x.shape[-1]) for x in jax.tree.leaves(points) if is_float(x)]
    for dtype in dict.fromkeys(x.dtype for x in leaves):  # joined, so that few kernels compile
        x = xp.stop_gradient(xp.concatenate([x for x in leaves if x.dtype == dtype]))
        low, high = x.min(-1), x.max(-1)
        gaps = (_RANGE * spacing(high) / (high - low)).astype(widest.dtype)
        is_atom = (low == high) & (high == xp.reduce_precision(high, 8, 7)) & (not continuous)
        counts = (gaps > 0) & ~is_atom & (x.shape[-1] >= _MIN_POINTS)
        widest = xp.maximum(widest, xp.max(gaps, initial=0, where=counts))
    return widest


def flag_coarse(
    points: PyTree, count: Array | int = 10**5, *, jumps: bool = False, continuous: bool = False
) -> Array:
    """`LOW_PRECISION` if rounding the points can bias a mean of `count` by a part of its error.

    A spacing of h standard deviations adds h² / 12 to a variance, and moves a step by h / 2.
    """
    allowed = xp.asarray(2 * count**-0.5 if jumps else 2 * count**-0.25, xp.float32)
    return flag(Status.LOW_PRECISION, coarseness(points, continuous) > allowed)


def flag_noisy(log_density: Callable[[PyTree], Array], points: PyTree, others: PyTree) -> Array:
    """`LOW_PRECISION` if rounding makes the density rough at most `points`, toward the `others`.

    It evaluates `log_density`, a function of all points, `NUM_PROBES` times. A leaf whose other
    is None stays in place.
    """

    def along(offset: Array, x: Array, other: Array | None) -> Array:
        if other is None or not is_float(x):
            return x
        step = xp.maximum(_PROBE_STEP * xp.abs(other - x), 1.5 * spacing(x))
        return x + offset.astype(x.dtype) * xp.where(other < x, -step, step)

    def level(offset: Array) -> Array:
        return log_density(jax.tree.map(lambda *x: along(offset, *x), points, others))

    levels = control.map_rows(level, xp.arange(NUM_PROBES))
    weights = (_FOURTH_DIFFERENCE / np.linalg.norm(_FOURTH_DIFFERENCE)).astype(levels.dtype)
    noise = xp.abs(xp.sum(weights[:, None] * (levels - levels[:1]), axis=0))
    is_rough = (noise > 0.67 * _NOISE) & xp.isfinite(noise)  # the median of a normal's size
    return flag(Status.LOW_PRECISION, 2 * is_rough.sum() > len(is_rough))


def flag_large(log_densities: Array) -> Array:
    """`COARSE_DENSITY` if all are so large that the gap between floats hides their differences."""
    level = xp.abs(log_densities).min()
    is_coarse = xp.isfinite(level) & (level * xp.finfo(level.dtype).eps > _NOISE)
    return flag(Status.COARSE_DENSITY, is_coarse)


def pick_typical(points: PyTree, log_weights: Array, count: int) -> PyTree:
    """`count` distinct `points` [..., n], each chosen by weight from a share of them."""
    # The largest of log weight plus Gumbel noise is a draw by weight. Any even sequence will do.
    rows = len(log_weights) // count
    uniforms = (np.arange(1, rows + 1) * (math.sqrt(5) - 1) / 2) % 1
    gumbel = xp.asarray(-np.log(-np.log(uniforms)), log_weights.dtype)
    gumbel = xp.optimization_barrier(gumbel)  # or XLA spends seconds on folding equal weights
    best = xp.argmax(log_weights[: rows * count].reshape(rows, count) + gumbel[:, None], 0)
    chosen = xp.arange(rows)[:, None] == best

    def gather(x: Array) -> Array:  # as a masked sum, which moves little across devices
        shaped = x[..., : rows * count].reshape(*x.shape[:-1], rows, count)
        return shaped.sum(-2, x.dtype, where=chosen)

    return jax.tree.map(gather, points)


def flag_density(log_density: Callable[[PyTree], Array], points: PyTree) -> Array:
    """Whether rounding blurs a user's `log_density` at these typical `points` [..., n]."""

    def judge() -> Array:
        at_all = partial(at_points, log_density)
        large = flag_large(at_all(points))
        noisy = flag_noisy(at_all, points, jax.tree.map(lambda x: xp.roll(x, 1, -1), points))
        return xp.where(large, large, noisy)

    return detached(judge)
