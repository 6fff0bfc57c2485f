"""The weighted terms in the tails of a proposal, where its draws are too few to show them."""

import jax.numpy as jnp
from jax import Array

from jaxmc._core.moments import Moments
from jaxmc._core.tails.aim import margins_of
from jaxmc._core.tails.probe import Reach
from jaxmc._core.tails.unseen import Tails
from jaxmc._core.trees import ravel
from jaxmc.importance._estimate.streams import Stream
from jaxmc.importance._estimate.terms import Findings, Integrand
from jaxmc.importance._fitting.objective import Goal


def reach_of(integrand: Integrand, stream: Stream) -> Reach:
    functions = [fn for fn in integrand.followed if fn]
    return Reach.of(stream.num_draws, *functions, may_stop=stream.tolerance is not None)


def probe_tails(integrand: Integrand, stream: Stream) -> Tails | None:
    """Evaluate `f` along lines. The last of the values is the log weight."""
    margins = [margins_of(integrand.followed[0])]
    return stream.probe(lambda x: ravel(integrand.f(x)), margins, reach_of(integrand, stream))


def weighted_terms(
    goal: Goal, findings: Findings, moments: Moments, count: Array | int, probed: Array
) -> Array:
    """Make what is averaged from the values of `probe_tails`, in the unit of the run's terms."""
    values, log_weights = probed[:-1], probed[-1]
    if goal.normalized:
        log_weights = log_weights - findings.log_unit[:, None, None, None]
    else:
        values -= moments.mean[:, None, None, None]
        log_weights += jnp.log(count) - moments.log_total_weight
    signs, logs = (1, values) if goal.is_log else (jnp.sign(values), jnp.log(jnp.abs(values)))
    return jnp.where(log_weights == -jnp.inf, 0, signs * jnp.exp(logs + log_weights))
