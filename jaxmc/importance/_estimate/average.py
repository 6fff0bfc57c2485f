"""From chunks of weighted draws to an `Estimate`, in constant memory."""

import dataclasses

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.boundary.stream import judge_terms
from jaxmc._core.gradients.order import lazy_score
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.results.estimate import Estimate, make_estimate
from jaxmc._core.results.status import Status, flag
from jaxmc._core.runtime.chunks import largest_on_host
from jaxmc._core.runtime.compile import statistics
from jaxmc._core.statistics.moments import Moments, Until, accumulate
from jaxmc._core.statistics.stopping import flag_missed, may_stop
from jaxmc._core.statistics.tails.unseen import Tails, judged
from jaxmc._core.trees import PyTree, pick, take
from jaxmc.importance._estimate.causes import Faults
from jaxmc.importance._estimate.coverage import FULL, Coverage
from jaxmc.importance._estimate.integrand import Integrand
from jaxmc.importance._estimate.mean import Totals, in_units, mean_of
from jaxmc.importance._estimate.samplers import Sampler, SobolSampler
from jaxmc.importance._estimate.tails import probe_tails, with_tails
from jaxmc.importance._estimate.terms import Findings, weigh
from jaxmc.importance._estimate.verdict import judge
from jaxmc.importance._fitting.budget import MAX_HOST_WORK

_COST_OF_OUTPUT, _COST_OF_CHUNK = 8, 200_000  # in the unit of `draw_cost`


def estimate(
    memo: dict[str, PyTree],
    integrand: Integrand,
    sampler: Sampler,
    log: bool,
    spent: Array | int,
    faults: Faults,
    coverage: Coverage = FULL,
) -> Estimate:
    """Average over the draws of `sampler`. `spent` evaluations and the `faults` came before."""
    if "estimate" in memo:
        return _with_derivatives(memo["estimate"], integrand, sampler, log)
    rows, num_draws = integrand.outputs.count + 2, sampler.budget.num_draws
    cost = sampler.cost if isinstance(sampler, SobolSampler) else 0
    work = num_draws * (cost + _COST_OF_OUTPUT * rows + _COST_OF_CHUNK / sampler.size)
    chunk = sampler.size * max(rows, integrand.outputs.point_size)  # larger than any argument
    run = statistics(_estimate, is_long=work > MAX_HOST_WORK or chunk > largest_on_host())
    return memo.setdefault("estimate", run(integrand, sampler, log, spent, faults, coverage))


def _with_derivatives(
    bare: Estimate, integrand: Integrand, sampler: Sampler, log: bool
) -> Estimate:
    """Sum the draws of a `bare` estimate again, and keep its error bar and its verdict."""
    totals = _accumulate(integrand, sampler, None, log)
    shift = totals.findings.log_unit * integrand.objective.normalized
    value, _, residuals = in_units(mean_of(integrand, sampler, totals, log), shift, log)
    like, replicates = integrand.outputs.like, value[:, None] + residuals
    new = make_estimate(
        like, value, value, replicates, ess=0, num_evaluations=0, status=bare.status
    )
    result = dataclasses.replace(bare, value=new.value, _replicates=new._replicates)
    return judge_terms(result, totals.findings.surveys)


def _estimate(
    integrand: Integrand,
    sampler: Sampler,
    log: bool,
    spent: Array | int,
    faults: Faults,
    coverage: Coverage,
) -> Estimate:
    tails, probes = probe_tails(integrand, sampler)
    totals = _accumulate(integrand, sampler, tails, log)
    points = detached(lambda: sampler.points(totals.findings.typical))
    mean = mean_of(integrand, sampler, totals, log, points)
    found = judge(integrand, sampler, totals, mean, points, coverage)

    stderr, has_unseen_tail = with_tails(mean.stderr, tails, integrand.objective, sampler, totals)
    shift = totals.findings.log_unit * integrand.objective.normalized
    value, stderr, residuals = in_units(mean._replace(stderr=stderr), shift, log)
    faults |= found.faults
    if not log:
        limits = xp.finfo(value.dtype)
        tiny = (shift < 0) & (xp.maximum(xp.abs(value), stderr) < limits.tiny / limits.eps**0.5)
        faults |= flag(Status.OUT_OF_RANGE, tiny | xp.isinf(value))
    result = make_estimate(
        integrand.outputs.like,
        value,
        stderr,
        value[:, None] + residuals,
        ess=found.ess,
        num_evaluations=add_counts(add_counts(totals.taken, spent + probes), found.num_evaluations),
        status=xp.asarray(faults.status),
        details=faults.details,
    )
    result = judged(result, 0, has_unseen_tail & ~found.is_apart)
    return flag_missed(judge_terms(result, totals.findings.surveys), sampler.budget.tolerance)


def _accumulate(integrand: Integrand, sampler: Sampler, tails: Tails | None, log: bool) -> Totals:
    (num_draws, tolerance, _), anchor = sampler.budget, _anchor(integrand, sampler)

    def chunk(findings: Findings, index: Array) -> tuple[Findings, Array, Array]:
        findings, values, log_w = weigh(integrand, sampler, anchor, findings, index)
        log_w = log_w.reshape(-1, sampler.num_groups)
        return findings, values.reshape(len(values), *log_w.shape).swapaxes(0, 1), log_w

    def is_precise(findings: Findings, moments: Moments, count: Array) -> Array:
        totals = Totals(findings, moments, count)
        mean = mean_of(integrand, sampler, totals, log)
        log_unit = findings.log_unit * integrand.objective.normalized

        def error(stderr: Array) -> Array:
            return in_units(mean._replace(stderr=stderr), log_unit, log)[1]

        def widened() -> tuple[Array, Array]:
            stderr, is_rough = with_tails(mean.stderr, tails, integrand.objective, sampler, totals)
            return error(stderr), is_rough

        like, own = integrand.outputs.like, moments.of(slice(len(mean.stderr)))
        return may_stop(tolerance, like, own, error(mean.stderr), mean.missed, widened)

    until = None if tolerance is None else Until(is_precise, isinstance(sampler, SobolSampler))
    empty, num_chunks = Findings.empty(integrand, sampler), -(-num_draws // sampler.size)
    is_halved = sampler.is_halved if isinstance(sampler, SobolSampler) else None
    count = num_draws if is_halved is None else xp.int32(num_draws) >> is_halved
    return Totals(*accumulate(chunk, empty, num_chunks, count, until))


def _anchor(integrand: Integrand, sampler: Sampler) -> Array | float:
    """Take the score at a heavy draw. A large term in the parameters alone cancels against it."""
    if integrand.objective.normalized or not (derivatives := integrand.derivatives):
        return 0.0

    def at_heaviest() -> Array:
        first = detached(lambda: sampler.place(sampler.propose(xp.int32(0))))
        heaviest = pick(first.draws, xp.argmax(first.log_weights))
        return derivatives.locate(take(heaviest, (..., 0)))[1]

    return lazy_score(at_heaviest)
