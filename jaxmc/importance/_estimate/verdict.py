"""Whether an average of weighted draws can be trusted."""

import math
from functools import partial
from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.rules import detached
from jaxmc._core.results.status import Check, Status, flag, run_checks
from jaxmc._core.runtime.compile import phase
from jaxmc._core.runtime.control import when
from jaxmc._core.statistics.precision import DENSITY_EVALUATIONS, flag_coarse, flag_density
from jaxmc._core.trees import PyTree, ravel
from jaxmc.diagnostics._pareto import tail_shape, tail_size
from jaxmc.distributions._checks.overhang import CUT_OFF, TOLERANCE, Overhang
from jaxmc.distributions._math.rounding import flag_bias
from jaxmc.importance._draws import MIN_DRAWS, has_heavy_tail
from jaxmc.importance._estimate import causes
from jaxmc.importance._estimate.causes import Faults
from jaxmc.importance._estimate.coverage import Coverage, log_missed_share
from jaxmc.importance._estimate.integrand import Integrand
from jaxmc.importance._estimate.mean import Mean, Totals
from jaxmc.importance._estimate.samplers import Sampler, SobolSampler
from jaxmc.importance._fitting.objective import Objective
from jaxmc.importance._targets import Function, LogDensity


class Judgement(NamedTuple):
    faults: Faults
    ess: Array
    is_apart: Array  # whether the proposal hardly overlaps the target, which explains the rest
    num_evaluations: Array | int  # of f, by the checks


def judge(
    integrand: Integrand,
    sampler: Sampler,
    totals: Totals,
    mean: Mean,
    points: PyTree,
    coverage: Coverage,
) -> Judgement:
    totals, mean = xp.stop_gradient((totals, mean))
    (findings, moments, count), objective = totals, integrand.objective
    heavy, figures = _has_heavy_tail(integrand, sampler, totals)
    if objective.normalized:
        kish = count / (1 + (count - 1) * (moments.stderr / moments.mean) ** 2)
        ess, few = (
            xp.fmax(kish[-2], xp.nanmin(kish[:-2])),
            (findings.hits > 0) & (findings.hits < 10),
        )
    else:
        ess, few = moments.ess, moments.ess < 9.5
    # With a few effective draws, a constant f or equal typical points are only its effects.
    is_apart = causes.hardly_overlaps(ess, count) & (not objective.normalized)
    is_plain_f = objective == Objective()  # a factor of the terms, with no log
    bad_weights = ~xp.isfinite(xp.max(findings.peaks[-1]))
    is_cut, tried = _is_cut_off(integrand, sampler, totals, mean, points, coverage)
    imprecise, probes = _precision(
        integrand, sampler, findings.typical, points, xp.fmax(ess, 1), is_apart
    )
    named = run_checks(
        (CUT_OFF, is_cut),
        (causes.POOR_OVERLAP, is_apart),
        (_no_hits_check(integrand), mean.missed & objective.normalized),
        (causes.FEW_HITS, few & objective.normalized),
        (causes.F_UNDERFLOWS, causes.is_flushed(findings.log_largest) & is_plain_f),
        (causes.F_OVERFLOWS, mean.broken & (findings.log_largest == xp.inf) & is_plain_f),
        (
            causes.MASS_AT_LIMIT,
            findings.unresolved / count > 0.01 * (abs(mean.value) + mean.stderr),
        ),
    )
    status = (
        coverage.status
        | flag(Status.INVALID_WEIGHTS, bad_weights)
        | flag(Status.NONFINITE_VALUE, ~bad_weights & mean.broken)
        | flag(Status.TOO_FEW_DRAWS, few | (sampler.budget.num_draws < MIN_DRAWS))
        | flag(Status.HEAVY_TAILS, heavy & ~few)
        | flag(Status.NO_HITS, mean.missed & ~is_apart)
        | flag_bias(findings.rounding / count, mean.stderr)
        | imprecise
    )
    return Judgement(
        Faults(status, figures) | named, ess, is_apart, findings.probes + tried + probes
    )


def _has_heavy_tail(
    integrand: Integrand, sampler: Sampler, totals: Totals
) -> tuple[Array, dict[str, Array]]:
    """Tell for each output, and give the Pareto k of the terms and of the weights."""
    least = sampler.budget.num_draws if sampler.budget.tolerance is None else sampler.size
    size = min(tail_size(least), tail_size(sampler.size) * 4, math.ceil(sampler.size / 5))
    shapes = tail_shape(totals.findings.peaks, size)
    k = shapes[:-1] if integrand.objective.normalized else xp.fmax(shapes[:-1], shapes[-1])
    variance_ess = totals.moments.variance_ess[: len(k)]
    heavy = has_heavy_tail(k, size, variance_ess) | (variance_ess < 1.5)
    if isinstance(sampler, SobolSampler):  # bounded weights do harm only while their tail is sparse
        heavy &= variance_ess < 10
    return heavy, {"pareto_k": xp.max(k), "weights_pareto_k": shapes[-1]}


def _precision(
    integrand: Integrand,
    sampler: Sampler,
    draws: PyTree,
    points: PyTree,
    count: Array,
    is_apart: Array,
) -> tuple[Array, int]:
    """Flag floats that are too coarse for `count` effective draws, and count evaluations of f."""
    jumps, is_integral = integrand.outputs.jumps, integrand.open_sides is not None
    status = flag_coarse(points, count, jumps=jumps, continuous=is_integral)
    if isinstance(sampler, SobolSampler):  # its draws are z, which a wide range makes coarser
        status |= flag_coarse(draws, count, jumps=jumps)
    densities, probes = [x for x in [integrand.log_density] if x is not None], 0
    if integrand.objective.is_log:
        densities.append(Partial(_largest, integrand.log_f))
        probes = DENSITY_EVALUATIONS * sampler.num_groups
    status = xp.where(is_apart, 0, status)
    for found in (flag_density(density, points) for density in densities):
        # Far from the target a density is large by right. But noise may be why few draws count.
        status |= xp.where(is_apart, found & Status.LOW_PRECISION.value, found)
    return status, probes


def _largest(log_f: LogDensity, x: PyTree) -> Array:
    return log_f(x).max()


def _is_cut_off(
    integrand: Integrand,
    sampler: Sampler,
    totals: Totals,
    mean: Mean,
    points: PyTree,
    coverage: Coverage,
) -> tuple[Array, Array | int]:
    """Tell whether mass that is never drawn biases the mean, and count the evaluations of f."""
    (findings, moments, count), normalized = totals, integrand.objective.normalized
    stderr = xp.maximum(mean.stderr, xp.finfo(mean.stderr.dtype).eps * abs(mean.value))
    if normalized:
        log_error = xp.log(stderr) + findings.log_unit
    else:
        log_error = moments.log_total_weight - xp.log(count) - xp.log(moments.ess) / 2
    if coverage.overhang is None:
        return coverage.is_narrow(log_error), coverage.num_evaluations
    found = coverage.overhang(points, sampler.budget.num_draws)

    def is_biased() -> Array:
        if normalized:
            log_means = xp.log(abs(mean.value) + stderr) + findings.log_unit
            log_missed = log_missed_share(found, integrand.log_f, log_means)
            return Coverage(log_missed=log_missed).is_narrow(log_error)
        bias = _bias(found, integrand.f, mean.value)
        return xp.any((bias > TOLERANCE * stderr) & integrand.outputs.varies)

    is_any = found.mass > 0
    is_cut = coverage.is_narrow(log_error) | detached(lambda: when(is_any, is_biased, is_any))
    return is_cut, coverage.num_evaluations + is_any * len(found.shares) * (1 + normalized)


@partial(phase, is_brief=True)
def _bias(found: Overhang, f: Function, mean: Array) -> Array:
    return found.bias(lambda x: ravel(f(x)), mean)


def _no_hits_check(integrand: Integrand) -> Check:
    if integrand.objective.is_event:
        return causes.EVENT_NOT_REACHED
    if integrand.objective.is_log:
        return causes.ZERO_IN_LOGS
    return causes.ZERO_TERMS if integrand.open_sides is None else causes.ZERO_INTEGRAND
