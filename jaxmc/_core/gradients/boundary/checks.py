"""What only the draws can tell: whether a boundary term may be trusted."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array, lax
from scipy import special

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.boundary import kernels
from jaxmc._core.gradients.boundary.survey import Survey
from jaxmc._core.gradients.doubts import doubt
from jaxmc._core.results.status import Verdict
from jaxmc._core.runtime.control import materialize

Result = TypeVar("Result", bound=Verdict)

_FEW_CROSS = doubt(
    "few_draws_at_threshold",
    "the gradient may miss a boundary term: a parameter moves a threshold that is rare, or a "
    "sigmoid that is steep, and few or no draws come near it. Take more draws, use "
    "importance.probability for a rare event, or write the sigmoid as a comparison",
)
_ROUGH_BAND = doubt(
    "rough_near_threshold",
    "the gradient is biased: it smooths over the draws near a threshold, and there their density "
    "has a peak, an atom or a near-lattice. Move the parameter into the distribution, or average "
    "the narrow noise out by its cdf, as in norm.sf(t, count, scale) for count + noise > t",
)
_SHARED_SURFACE = doubt(
    "steps_on_one_surface",
    "the gradient may miss a boundary term: f and the density step on the same surface. Move the "
    "density's step into f: estimate the means of f * w and w, where w is the factor that steps, "
    "and take their ratio with Estimate.map",
)
_CHECKS = _FEW_CROSS, _ROUGH_BAND, _SHARED_SURFACE

_FEW = 10  # draws
_NARROWER = np.array(
    [3.0, 12.0]
)  # kernels that have to agree with the one in use, by these factors
_LEAST_IN_BAND = 50  # draws, below which a narrower kernel's error is too skewed to judge by
# Stratified draws leave a narrow kernel few hits to vary by, and it may miss the rare large ones.
# So its variance is taken to be at least this multiple of the summed squared weights.
_LEAST_VARIANCE = np.array([0.02, 1.0])
_FALSE_ALARMS = 2e-5  # for each such kernel and side
NUM_MISFITS = len(_NARROWER) + 2
BLOCKS = 32  # of draws, which stand for independent groups where there are none


class Failures(NamedTuple):
    """For each check, a float that is positive if it failed. Zero until a derivative is taken."""

    few_cross: Array | float = 0.0
    rough_band: Array | float = 0.0
    shared_surface: Array | float = 0.0


def add_failures(result: Result, failures: list[Failures]) -> Result:
    """Put `failures` into the status of a finished result.

    Its value does not depend on them then, so they cost nothing where the status is not read.
    """
    status, details = result.status, dict(result.details)
    for index, check in enumerate(_CHECKS):
        count = sum((x[index] for x in failures), 0.0)
        found, entry = check((xp.stop_gradient(count) > 0) | details.get(check.name, False))
        status, details = status | found, details | entry
    return dataclasses.replace(result, status=status, details=details)  # type: ignore[type-var]


def few_cross(survey: Survey) -> Array:
    """Tell whether thresholds lie in a tail, so far out that hardly any draw is past one."""
    past, counts = survey.counts.min(0), xp.maximum(survey.counts.sum(0), 1)
    mean_log = survey.logs.sum(0) / counts
    typical, nearest = xp.exp(mean_log), 1 / survey.closeness
    spread = typical * xp.sqrt(xp.maximum(survey.squares.sum(0) / counts - mean_log**2, 0))
    # Draws that thin out toward a threshold, and get two thirds of the way, are likely to pass it.
    # Those that end within 2.5 of their spread have met the end of their support.
    is_in_reach = typical - nearest > xp.maximum(2.5 * spread, 2 * nearest)
    are_few = xp.sum(past + survey.ties) < xp.minimum(_FEW, survey.seen / 100)
    return are_few & xp.any((past > 0) | is_in_reach)


def few_on_ramps(survey: Survey, total: Array | float) -> Array:
    """Tell whether under ten of `total` draws fall where the margins of sigmoids are within 2."""
    typical = xp.exp(survey.logs / xp.maximum(survey.counts, 1))
    shares = 2 * xp.min(survey.counts / typical, 0) / survey.seen
    is_steep = (shares > 0) & (typical.min(0) > _FEW)
    return is_steep.any() & (shares.sum() * total < _FEW)


def misfits(kernel: Callable[[Array], Array], depths: Array, weights: Array) -> Array:
    """Compare narrower kernels with `kernel`, at draws with `depths` [n] in its band.

    Returns [NUM_MISFITS, n], to be summed by groups for `is_rough`.
    """
    depths, weights = xp.stop_gradient((depths, weights))
    counts = (xp.abs(depths) < 1) & xp.isfinite(weights)
    depths, weights = materialize((xp.where(counts, depths, 0), xp.where(counts, weights, 0)))
    narrower = [
        xp.where(xp.abs(r * depths) < 1, r * kernel(r * depths), 0) for r in _NARROWER.tolist()
    ]
    return xp.stack([weights * (x - kernel(depths)) for x in narrower] + [abs(weights), weights**2])


def is_rough(sums: Array) -> Array:
    """Tell whether the kernels disagree (Lepski 1991), from `misfits` of independent groups."""
    gaps, (size, squares), groups = sums[:-2], sums[-2:].sum(1), sums.shape[1]
    if groups < 2:
        return xp.bool(False)
    limit = float(special.stdtrit(groups - 1, 1 - _FALSE_ALARMS))
    is_judged = size**2 > _LEAST_IN_BAND * xp.asarray(_NARROWER, sums.dtype) * squares
    least = xp.asarray(_LEAST_VARIANCE, sums.dtype) * squares
    variance = xp.maximum(groups * gaps.var(1, ddof=1), least)
    return xp.any(is_judged & (gaps.sum(1) ** 2 > limit**2 * variance))


def is_rough_at(depths: Array, log_weights: Array) -> Array:
    """Tell the same of independent draws [n], under the smooth kernel."""
    each = misfits(kernels.smooth, depths, xp.exp(log_weights - log_weights.max()))
    return is_rough(each.reshape(NUM_MISFITS, -1, math.gcd(len(depths), BLOCKS)).sum(1))


def share_surface(first: Array, second: Array, counted: Array) -> Array:
    """Tell whether a margin of each, [count, n], parts the `counted` draws in the same way."""
    labels = lax.iota(xp.uint32, len(counted)) * xp.uint32(0x9E3779B9)
    labels = (labels ^ labels >> 15) * xp.uint32(0x85EBCA6B)

    def hashes(sides: list[Array]) -> Array:
        return xp.stack([xp.sum(labels * (x & counted), 1, xp.uint32) for x in sides])

    sides = [second > 0, second <= 0]
    is_crossed = xp.minimum(*(xp.sum(x & counted, 1) for x in sides)) >= _FEW
    return xp.any(is_crossed & xp.isin(hashes(sides), hashes([first > 0])))
