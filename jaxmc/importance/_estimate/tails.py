"""What the weighted draws miss: in a given proposal's tails, or where a fit found nothing."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.statistics.moments import Moments
from jaxmc._core.statistics.tails.aim import margins_of
from jaxmc._core.statistics.tails.probe import Reach
from jaxmc._core.statistics.tails.unseen import Tails, is_outweighed, unseen_error, widen
from jaxmc._core.trees import ravel
from jaxmc.importance._estimate.samplers import Stream
from jaxmc.importance._estimate.terms import Findings, Integrand
from jaxmc.importance._fitting.objective import Goal

_ROUGHNESS = 2  # the coarse steps of a line find what a fit has missed within about this factor


def reach_of(integrand: Integrand, stream: Stream) -> Reach:
    is_safe = all(fn.found.is_safe for fn in integrand.followed if fn)
    spent = stream.num_draws * (1 + stream.is_quasi)  # a fit costs about as much again
    return Reach.of(spent, is_safe, may_stop=stream.tolerance is not None)


def probe_tails(integrand: Integrand, stream: Stream) -> Tails | None:
    margins = [margins_of(integrand.followed[0].plain, integrand.followed[0].kind)]
    return stream.probe(lambda x: ravel(integrand.f(x)), margins, reach_of(integrand, stream))


def with_tails(
    stderr: Array,
    tails: Tails | None,
    goal: Goal,
    stream: Stream,
    sums: tuple[Findings, Moments, Array | int],
) -> tuple[Array, Array]:
    """Add to `stderr` what the draws missed, and tell for which outputs that outweighs the rest."""
    if tails is None:
        return stderr, jnp.zeros(len(stderr), bool)
    findings, moments, count = lax.stop_gradient(sums)
    own = moments.of(slice(len(stderr)))

    def terms(probed: Array) -> Array:
        values, log_weights = probed[: len(stderr)], probed[-1]
        if goal.normalized:
            log_weights = log_weights - findings.log_unit[:, None, None, None]
        else:
            values -= own.mean[:, None, None, None]
            log_weights += jnp.log(count) - own.log_total_weight
        signs, logs = (1, values) if goal.is_log else (jnp.sign(values), jnp.log(jnp.abs(values)))
        return jnp.where(log_weights == -jnp.inf, 0, signs * jnp.exp(logs + log_weights))

    if not stream.is_quasi:
        unseen = unseen_error(tails, own, count, terms)
        return widen(stderr, unseen), is_outweighed(unseen, own.stderr)
    # A fitted proposal is thinnest where its fit saw nothing, and there the terms exceed all drawn.
    largest = own.unit * count / own.sums.w.sum() + goal.normalized * jnp.abs(own.center)
    excess = jnp.abs(terms(tails.values)) - largest[:, None, None, None] * jnp.exp(tails.values[-2])
    missed = tails.confirmed(excess).astype(stderr.dtype)
    return widen(stderr, missed * _ROUGHNESS), is_outweighed(missed / _ROUGHNESS, own.stderr)
