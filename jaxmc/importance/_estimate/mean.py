"""From the sums over all chunks to a mean and its error."""

import math
from typing import NamedTuple

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.complex_parts import jointly
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.results.groups import student_factor
from jaxmc._core.statistics.moments import Moments
from jaxmc._core.statistics.precision import coarseness
from jaxmc._core.trees import PyTree
from jaxmc.importance._estimate import causes
from jaxmc.importance._estimate.integrand import Integrand
from jaxmc.importance._estimate.samplers import Sampler, SobolSampler
from jaxmc.importance._estimate.terms import Findings
from jaxmc.importance._fitting.objective import LOG_NEGLIGIBLE


class Totals(NamedTuple):
    findings: Findings
    moments: Moments
    taken: Array | int  # draws


class Mean(NamedTuple):
    """For each output."""

    value: Array
    stderr: Array
    residuals: Array  # of each group
    missed: Array  # whether it met no hit
    broken: Array  # whether it is not finite


def _plain_mean(moments: Moments, findings: Findings, covers_target: bool) -> tuple[Array, Array]:
    """Compute the mean of w f, and each group's residual, with the control variates applied."""
    mean, residuals = moments.mean, moments.residuals
    value, spread = mean[:-2], residuals[:-2]
    if covers_target:
        # The mean weight is 1 for all parameters, so its derivative is a baseline for the score.
        baseline = findings.wwf / xp.maximum(findings.ww, xp.finfo(value.dtype).tiny)
        value -= baseline * score(mean[-2])
        spread -= baseline[:, None] * score(residuals[-2])
    value /= mean[-1]
    return value, (spread - value[:, None] * residuals[-1]) / mean[-1]


def _scramble_error(
    totals: Totals, residuals: Array, value: Array, sampler: SobolSampler, jumps: bool
) -> Array:
    """Take the standard error from the spread of independent scrambles."""
    moments, count, outputs = totals.moments, sampler.num_groups, len(value)
    unit = xp.maximum(xp.max(xp.abs(residuals), axis=1), xp.finfo(value.dtype).tiny)
    error = unit * xp.std(residuals / unit[:, None], axis=1, ddof=1) / math.sqrt(count)
    error *= student_factor(count)
    if jumps:
        # All scrambles may put equally many points past a jump. The error is still about one point.
        squares, fourths = moments.sums.wd2.sum(-1), moments.sums.wd4.sum(-1)
        typical = moments.unit * xp.sqrt(fourths / xp.where(squares > 0, squares, 1))
        step = xp.where(moments.is_constant, xp.abs(moments.mean), typical)[:outputs]
        error = xp.maximum(error, step / totals.taken)
    return xp.hypot(error, sampler.rounding * value)


def mean_of(
    integrand: Integrand, sampler: Sampler, totals: Totals, log: bool, points: PyTree = None
) -> Mean:
    """Compute the mean in the unit of the terms. Typical `points` show how coarse floats are."""
    (findings, moments, count), fixed = totals, xp.stop_gradient(totals.moments)
    if integrand.objective.normalized:
        value, residuals = _plain_mean(moments, findings, integrand.covers_target)
        is_blank = findings.hits == 0
    else:
        value, residuals = moments.mean, moments.residuals
        is_blank = moments.is_constant
    missed = jointly(xp.logical_and, is_blank, integrand.outputs.like) & integrand.outputs.varies
    stderr = fixed.stderr[: len(value)]
    if isinstance(sampler, SobolSampler):
        held, jumps = xp.stop_gradient(value), integrand.outputs.jumps
        # The grid of z moves a step by a part of its gap, and beats against the grid of the points.
        # That grid moves it too, though its coarsest coordinate may have no step.
        gap = sampler.coarseness * (0.4 if jumps else 0.15)
        if jumps:
            gap = xp.maximum(gap, 0.15 * xp.minimum(coarseness(points), 1))
        size = xp.hypot(held * integrand.objective.normalized, stderr * xp.sqrt(fixed.ess))
        grid = size * gap
        stderr = _scramble_error(
            totals._replace(moments=fixed), xp.stop_gradient(residuals), held, sampler, jumps
        )
        stderr = xp.hypot(stderr, grid)
    unresolved, lost = findings.unresolved / count, findings.lost / count
    broken = ~xp.isfinite(value) | (lost > math.exp(LOG_NEGLIGIBLE) * (xp.abs(value) + stderr))
    unseen = xp.inf if log else _empty_bin_error(integrand, totals)
    stderr = xp.where(missed, unseen, xp.hypot(stderr, unresolved + lost))
    return Mean(value, stderr, residuals, missed & (stderr == xp.inf), broken)


def _empty_bin_error(integrand: Integrand, totals: Totals) -> Array:
    """Find what one more draw could add to an empty bin of a histogram; inf for other outputs."""
    findings, moments, count = xp.stop_gradient(totals)
    log_peaks = findings.peaks[:-1].max(1)
    largest = causes.largest_in_histogram(integrand.outputs.like, findings.hits, log_peaks, count)
    if integrand.objective.normalized:
        error = xp.exp(largest - findings.log_unit) / count
    else:
        error = xp.exp(largest - moments.log_total_weight)
    return xp.where((findings.hits == 0) & (error > 0), error, xp.inf)


def in_units(mean: Mean, log_unit: Array, log: bool) -> tuple[Array, ...]:
    """Give the value, the error and the residuals as the user sees them."""
    value, stderr, residuals = mean[:3]
    if log:
        return xp.log(value) + log_unit, stderr / value, residuals / value[:, None]
    half = xp.exp(log_unit / 2)  # the whole unit may be out of range when the value is not
    return tuple((x.T * half * half).T for x in mean[:3])
