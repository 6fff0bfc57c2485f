"""What the weighted draws miss: in a given proposal's tails, or where a fit found nothing."""

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.statistics.moments import Moments
from jaxmc._core.statistics.tails.probe import Reach
from jaxmc._core.statistics.tails.unseen import (
    Tails,
    count_probes,
    is_outweighed,
    unseen_error,
    widen,
)
from jaxmc.importance._estimate.integrand import Integrand
from jaxmc.importance._estimate.samplers import Sampler, SobolSampler
from jaxmc.importance._estimate.terms import Findings
from jaxmc.importance._fitting.objective import Objective

_ROUGHNESS = 2  # the coarse steps of a line find what a fit has missed within about this factor


def probe_tails(integrand: Integrand, sampler: Sampler) -> tuple[Tails | None, int]:
    """Also count the evaluations that are charged for it."""
    outputs, (num_draws, tolerance, _) = integrand.outputs, sampler.budget
    spent = num_draws * (1 + isinstance(sampler, SobolSampler))  # a fit costs about as much again
    reach = Reach.of(spent, outputs.is_safe, may_stop=tolerance is not None)
    tails = sampler.probe(integrand.f, outputs.count, [integrand.margins], reach)
    return tails, reach.is_charged * count_probes(tails)


def with_tails(
    stderr: Array,
    tails: Tails | None,
    objective: Objective,
    sampler: Sampler,
    sums: tuple[Findings, Moments, Array | int],
) -> tuple[Array, Array]:
    """Add to `stderr` what the draws missed, and tell for which outputs that outweighs the rest."""
    if tails is None:
        return stderr, xp.zeros(len(stderr), bool)
    findings, moments, count = xp.stop_gradient(sums)
    own = moments.of(slice(len(stderr)))

    def terms(probed: Array) -> Array:
        values, log_weights = probed[: len(stderr)], probed[-1]
        if objective.normalized:
            log_weights = log_weights - findings.log_unit[:, None, None, None]
        else:
            values -= own.mean[:, None, None, None]
            log_weights += xp.log(count) - own.log_total_weight
        signs, logs = (1, values) if objective.is_log else (xp.sign(values), xp.log(xp.abs(values)))
        return xp.where(log_weights == -xp.inf, 0, signs * xp.exp(logs + log_weights))

    if not isinstance(sampler, SobolSampler):
        unseen = unseen_error(tails, own, count, terms)
        return widen(stderr, unseen), is_outweighed(unseen, own.stderr)
    # A fitted proposal is thinnest where its fit saw nothing, so terms there lie beyond all drawn.
    density = xp.exp(tails.values[-2])
    centre, widest = (
        x[:, None, None, None] * density
        for x in (objective.normalized * own.center, own.unit * count / own.sums.w.sum())
    )
    excess = xp.abs(terms(tails.values) - centre) - widest
    missed = tails.confirmed(excess).astype(stderr.dtype)
    return widen(stderr, missed * _ROUGHNESS), is_outweighed(missed / _ROUGHNESS, own.stderr)
