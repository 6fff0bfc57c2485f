"""From a stream of weighted draws to an `Estimate`, in constant memory."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.complex_parts import jointly
from jaxmc._core.gradients.boundary.function import judge_terms, start_terms
from jaxmc._core.gradients.rules import detached, lazy_score, score
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.results.estimate import Estimate, make_estimate
from jaxmc._core.results.status import Check, Status, flag, run_checks
from jaxmc._core.runtime.control import when
from jaxmc._core.statistics.moments import Moments, Until, accumulate, student_factor
from jaxmc._core.statistics.precision import DENSITY_EVALUATIONS, flag_coarse, flag_density
from jaxmc._core.statistics.stopping import flag_missed, is_met
from jaxmc._core.statistics.tails.unseen import Tails, count_probes, judged
from jaxmc._core.trees import pick, ravel, take
from jaxmc.diagnostics._pareto import tail_shape, tail_size
from jaxmc.distributions._checks.overhang import CUT_OFF, TOLERANCE
from jaxmc.distributions._math.rounding import flag_bias
from jaxmc.importance._draws import MIN_DRAWS, has_heavy_tail
from jaxmc.importance._estimate import causes
from jaxmc.importance._estimate.coverage import FULL, Coverage, log_missed_share
from jaxmc.importance._estimate.samplers import Stream
from jaxmc.importance._estimate.tails import probe_tails, reach_of, with_tails
from jaxmc.importance._estimate.terms import Findings, Integrand, weigh
from jaxmc.importance._fitting.objective import LOG_NEGLIGIBLE, Goal


class _Sums(NamedTuple):
    findings: Findings
    moments: Moments
    taken: Array | int  # draws


class _Mean(NamedTuple):
    """For each output."""

    value: Array
    stderr: Array
    residuals: Array  # of each group


def _accumulate(integrand: Integrand, stream: Stream, tails: Tails | None, log: bool) -> _Sums:
    stream = stream._replace(batch=jax.jit(stream.batch))
    draws, example, *_ = jax.eval_shape(stream.batch, jnp.int32(0))
    zeros = jnp.zeros(len(integrand.outputs.varies), example.dtype)
    peaks = jnp.full((len(zeros) + 1, *example.shape), -jnp.inf, zeros.dtype)

    def at_heaviest() -> Array:  # a large term in the parameters alone cancels against it
        first = stream.batch(jnp.int32(0))
        heaviest = pick(first.draws, jnp.argmax(first.log_weights))
        return integrand.locate(take(heaviest, (..., 0)))[1]

    anchor = zeros[0] if integrand.goal.normalized else lazy_score(at_heaviest)

    def chunk(findings: Findings, index: Array) -> tuple[Findings, Array, Array]:
        findings, values, log_w = weigh(integrand, stream, index, anchor, findings)
        log_w = log_w.reshape(-1, stream.num_groups)
        return findings, values.reshape(len(values), *log_w.shape).swapaxes(0, 1), log_w

    extent = jax.tree.map(lambda x: jnp.full(x.shape, -jnp.inf, zeros.dtype), integrand.open_sides)
    typical = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], stream.num_groups), x.dtype), draws)
    sums = zeros, zeros - jnp.inf, zeros, zeros, zeros, extent, zeros, zeros[0]
    empty = Findings(
        zeros - jnp.inf, peaks, *sums, typical, jnp.int32(0), start_terms(*integrand.followed)
    )

    def is_precise(findings: Findings, moments: Moments, count: Array) -> Array:
        sums = _Sums(findings, moments, count)
        mean, missed, _ = _mean(integrand, stream, sums, log)

        def meets(stderr: Array, is_outweighed: Array | bool = False) -> Array:
            log_unit = findings.log_unit * integrand.goal.normalized
            error = _in_units(mean._replace(stderr=stderr), log_unit, log).stderr
            error = jointly(jnp.hypot, error, integrand.outputs.like)
            is_seen = ~missed.any() & ~jnp.any(is_outweighed)
            return is_met(stream.tolerance, error, moments.of(slice(len(error)))) & is_seen

        def meets_with_tails() -> Array:
            return meets(*with_tails(mean.stderr, tails, integrand.goal, stream, sums))

        return when(meets(mean.stderr), meets_with_tails, jnp.bool(False))

    until = None if stream.tolerance is None else Until(is_precise, stream.is_quasi)
    return _Sums(*accumulate(chunk, empty, stream.num_chunks, stream.num_draws, until))


def _plain_mean(moments: Moments, findings: Findings, covers_target: bool) -> tuple[Array, Array]:
    """The mean of w f, and each group's residual, with the control variates applied."""
    mean, residuals = moments.mean, moments.residuals
    value, spread = mean[:-2], residuals[:-2]
    if covers_target:
        # The mean weight is 1 for all parameters, so its derivative is a baseline for the score.
        baseline = findings.wwf / jnp.maximum(findings.ww, jnp.finfo(value.dtype).tiny)
        value -= baseline * score(mean[-2])
        spread -= baseline[:, None] * score(residuals[-2])
    value /= mean[-1]
    return value, (spread - value[:, None] * residuals[-1]) / mean[-1]


def _scramble_error(
    sums: _Sums, residuals: Array, value: Array, stream: Stream, jumps: bool
) -> Array:
    """The standard error from the spread of independent scrambles."""
    moments, count, outputs = sums.moments, stream.num_groups, len(value)
    unit = jnp.maximum(jnp.max(jnp.abs(residuals), axis=1), jnp.finfo(value.dtype).tiny)
    error = unit * jnp.std(residuals / unit[:, None], axis=1, ddof=1) / math.sqrt(count)
    error *= student_factor(count)
    if jumps:
        # All scrambles may put equally many points past a jump. The error is still about one point.
        squares, fourths = moments.sums.wd2.sum(-1), moments.sums.wd4.sum(-1)
        typical = moments.unit * jnp.sqrt(fourths / jnp.where(squares > 0, squares, 1))
        step = jnp.where(moments.is_constant, jnp.abs(moments.mean), typical)[:outputs]
        error = jnp.maximum(error, step / sums.taken)
    return jnp.hypot(error, stream.rounding * value)


def _mean(
    integrand: Integrand, stream: Stream, sums: _Sums, log: bool
) -> tuple[_Mean, Array, Array]:
    """The mean in the unit of the terms, which outputs met no hit, and which are not finite."""
    (findings, moments, count), fixed = sums, lax.stop_gradient(sums.moments)
    if integrand.goal.normalized:
        value, residuals = _plain_mean(moments, findings, integrand.covers_target)
        is_blank = findings.hits == 0
    else:
        value, residuals = moments.mean, moments.residuals
        is_blank = moments.is_constant
    missed = jointly(jnp.logical_and, is_blank, integrand.outputs.like) & integrand.outputs.varies
    stderr = fixed.stderr[: len(value)]
    if stream.is_quasi:
        held = sums._replace(moments=fixed), *lax.stop_gradient((residuals, value))
        # The grid of z moves a step by a part of its gap, and beats against the grid of the points.
        size = abs(held[-1]) if integrand.goal.normalized else stderr * jnp.sqrt(fixed.ess)
        grid = size * stream.coarseness * (0.4 if integrand.outputs.jumps else 0.15)
        stderr = jnp.hypot(_scramble_error(*held, stream, integrand.outputs.jumps), grid)
    unresolved, lost = findings.unresolved / count, findings.lost / count
    broken = ~jnp.isfinite(value) | (lost > math.exp(LOG_NEGLIGIBLE) * (jnp.abs(value) + stderr))
    unseen = jnp.inf if log else _empty_bin_error(integrand, sums)
    stderr = jnp.where(missed, unseen, jnp.hypot(stderr, unresolved + lost))
    return _Mean(value, stderr, residuals), missed & (stderr == jnp.inf), broken


def _empty_bin_error(integrand: Integrand, sums: _Sums) -> Array:
    """What one more draw could add to an empty bin of a histogram; inf for any other output."""
    findings, moments, count = lax.stop_gradient(sums)
    log_peaks = findings.peaks[:-1].max(1)
    largest = causes.largest_in_histogram(integrand.outputs.like, findings.hits, log_peaks, count)
    if integrand.goal.normalized:
        error = jnp.exp(largest - findings.log_unit) / count
    else:
        error = jnp.exp(largest - moments.log_total_weight)
    return jnp.where((findings.hits == 0) & (error > 0), error, jnp.inf)


def _in_units(mean: _Mean, log_unit: Array, log: bool) -> _Mean:
    value, stderr, residuals = mean
    if log:
        return _Mean(jnp.log(value) + log_unit, stderr / value, residuals / value[:, None])
    half = jnp.exp(log_unit / 2)  # the whole unit may be out of range when the value is not
    return _Mean._make((x.T * half * half).T for x in mean)


def _precision(
    integrand: Integrand, stream: Stream, findings: Findings, count: Array
) -> tuple[Array, int]:
    """Whether floats are too coarse for `count` effective draws, and the evaluations of f made."""
    points = integrand.points(findings.typical)
    is_integral = integrand.open_sides is not None
    status = flag_coarse(points, count, jumps=integrand.outputs.jumps, continuous=is_integral)
    if (
        stream.is_quasi
    ):  # what was kept is mostly z, which a wide range makes the coarser of the two
        status |= flag_coarse(findings.typical, count, jumps=integrand.outputs.jumps)
    if integrand.log_density is not None:
        status |= flag_density(integrand.log_density, points)
    if not integrand.goal.is_log:
        return status, 0
    status |= flag_density(lambda x: integrand.log_f(x).max(), points)
    return status, DENSITY_EVALUATIONS * jax.tree.leaves(points)[0].shape[-1]


def _is_cut_off(
    integrand: Integrand, stream: Stream, sums: _Sums, mean: _Mean, coverage: Coverage
) -> tuple[Array, Array | int]:
    """Whether mass that the proposal never draws biases the mean, and the evaluations of f made."""
    (findings, moments, count), (value, stderr, _) = lax.stop_gradient((sums, mean))
    stderr = jnp.maximum(stderr, jnp.finfo(stderr.dtype).eps * abs(value))
    if integrand.goal.normalized:
        log_error = jnp.log(stderr) + findings.log_unit
    else:
        log_error = moments.log_total_weight - jnp.log(count) - jnp.log(moments.ess) / 2
    if coverage.overhang is None:
        return coverage.is_narrow(log_error), coverage.num_evaluations
    found = coverage.overhang(integrand.points(findings.typical), stream.num_draws)

    def is_biased() -> Array:
        if integrand.goal.normalized:
            log_means = jnp.log(abs(value) + stderr) + findings.log_unit
            log_missed = log_missed_share(found, integrand.log_f, log_means)
            return Coverage(log_missed=log_missed).is_narrow(log_error)
        bias = found.bias(lambda x: ravel(integrand.f(x)), value)
        return jnp.any((bias > TOLERANCE * stderr) & integrand.outputs.varies)

    is_any = found.mass > 0
    is_cut = coverage.is_narrow(log_error) | detached(lambda: when(is_any, is_biased, is_any))
    tried = len(found.shares) * (1 + integrand.goal.normalized)
    return is_cut, coverage.num_evaluations + is_any * tried


def _no_hits_check(integrand: Integrand) -> Check:
    if integrand.goal.is_event:
        return causes.EVENT_NOT_REACHED
    if integrand.goal.is_log:
        return causes.ZERO_IN_LOGS
    return causes.ZERO_TERMS if integrand.open_sides is None else causes.ZERO_INTEGRAND


def estimate(
    integrand: Integrand,
    stream: Stream,
    *,
    log: bool = False,
    spent: int = 0,
    status: Array | int = 0,
    coverage: Coverage = FULL,
) -> Estimate:
    """Average over `stream`. `spent` evaluations and the faults in `status` came before."""
    tails = probe_tails(integrand, stream)
    spent += reach_of(integrand, stream).is_charged * count_probes(tails)
    findings, moments, count = sums = _accumulate(integrand, stream, tails, log)
    outputs, lanes = len(integrand.outputs.varies), findings.peaks.shape[1]
    least = stream.num_draws if stream.tolerance is None else lanes
    size = min(tail_size(least), tail_size(lanes) * 4, math.ceil(lanes / 5))
    shapes = jax.vmap(lambda peaks: tail_shape(peaks, size))(findings.peaks)
    k, weights_k, fixed = shapes[:-1], shapes[-1], lax.stop_gradient(moments)
    mean, missed, broken = _mean(integrand, stream, sums, log)
    value, stderr, unresolved = mean.value, mean.stderr, findings.unresolved / count
    if integrand.goal.normalized:
        kish = count / (1 + (count - 1) * (fixed.stderr / fixed.mean) ** 2)
        ess = jnp.fmax(kish[-2], jnp.nanmin(kish[:-2]))
        few = (findings.hits > 0) & (findings.hits < 10)
    else:
        k, ess = jnp.fmax(k, weights_k), fixed.ess
        few = ess < 9.5

    variance_ess = fixed.variance_ess[:outputs]
    heavy = has_heavy_tail(k, size, variance_ess) | (variance_ess < 1.5)
    if stream.is_quasi:  # defended weights are bounded, so their tail harms only while it is sparse
        heavy &= variance_ess < 10
    bad_weights = ~jnp.isfinite(jnp.max(findings.peaks[-1]))
    is_cut, tried = _is_cut_off(integrand, stream, sums, mean, coverage)
    # With a few effective draws, a constant f or equal typical points are only its effects.
    is_apart = causes.hardly_overlaps(ess, count) & (not integrand.goal.normalized)
    is_plain_f = integrand.goal == Goal()  # a factor of the terms, with no log
    found, details = run_checks(
        (CUT_OFF, is_cut),
        (causes.POOR_OVERLAP, is_apart),
        (_no_hits_check(integrand), missed & integrand.goal.normalized),
        (causes.F_UNDERFLOWS, causes.is_flushed(findings.log_largest) & is_plain_f),
        (causes.F_OVERFLOWS, broken & (findings.log_largest == jnp.inf) & is_plain_f),
    )
    status |= (
        found
        | coverage.status
        | flag(Status.INVALID_WEIGHTS, bad_weights)
        | flag(Status.NONFINITE_VALUE, ~bad_weights & broken)
        | flag(Status.TOO_FEW_DRAWS, few | (stream.num_draws < MIN_DRAWS))
        | flag(Status.HEAVY_TAILS, heavy & ~few)
        | flag(Status.NO_HITS, missed & ~is_apart)
        | flag(Status.UNRESOLVED_INTEGRAL, unresolved > 0.01 * (jnp.abs(value) + stderr))
        | flag_bias(findings.rounding / count, stderr)
    )

    imprecise, probes = _precision(integrand, stream, findings, jnp.fmax(ess, 1))
    shift = findings.log_unit * integrand.goal.normalized
    status |= jnp.where(is_apart, 0, imprecise)
    planned = add_counts(add_counts(count, spent), probes)
    stderr, has_unseen_tail = with_tails(stderr, tails, integrand.goal, stream, sums)
    value, stderr, residuals = _in_units(mean._replace(stderr=stderr), shift, log)
    if not log:
        limits = jnp.finfo(value.dtype)
        tiny = (shift < 0) & (jnp.maximum(jnp.abs(value), stderr) < limits.tiny / limits.eps**0.5)
        status |= flag(Status.OUT_OF_RANGE, tiny | jnp.isinf(value))
    result = make_estimate(
        integrand.outputs.like,
        value,
        stderr,
        value[:, None] + residuals,
        ess=ess,
        num_evaluations=add_counts(planned, findings.probes + tried),
        status=jnp.asarray(status),
        details={"pareto_k": jnp.max(k), "weights_pareto_k": weights_k} | details,
    )
    result = judge_terms(judged(result, 0, has_unseen_tail & ~is_apart), findings.surveys)
    return flag_missed(result, stream.tolerance)
