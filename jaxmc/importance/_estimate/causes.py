"""Why an estimate from weighted draws failed, where the status bit alone would mislead."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.results.status import Check, Status
from jaxmc._core.trees import PyTree

POOR_OVERLAP = Check(
    "poor_overlap",
    Status.TOO_FEW_DRAWS,
    "a few draws carry nearly all the weight, as the proposal hardly overlaps the target: move or "
    "widen it, or fit it with importance.fit_proposal(key, f, target, importance.Adaptive(guess))",
)
_OR_UNDERFLOW = ". If f underflows, return its logarithm and pass log=True"
EVENT_NOT_REACHED = Check(
    "event_not_reached",
    Status.NO_HITS,
    "no draw had g < 0 (no hits): check that the event is possible, and let g fall steadily toward "
    "it, with no flat part",
)
ZERO_INTEGRAND = Check(
    "zero_integrand",
    Status.NO_HITS,
    "an output of f was zero at every draw (no hits): if its mass lies in a small part of the "
    "range, narrow the limits to that part" + _OR_UNDERFLOW,
)
ZERO_TERMS = Check(
    "zero_terms",
    Status.NO_HITS,
    "an output of f times the target was zero at every draw (no hits): use a proposal that "
    "overlaps it, from importance.fit_proposal, or for a rare event importance.probability"
    + _OR_UNDERFLOW,
)
ZERO_IN_LOGS = Check(
    "zero_in_logs",
    Status.NO_HITS,
    "the logarithm of every term was -inf (no hits): compute it without a step through exp, and "
    "narrow the limits to the mass, or use a proposal that overlaps it",
)
F_UNDERFLOWS = Check(
    "f_underflows",
    Status.OUT_OF_RANGE,
    "f is so small that floats round part of it to zero: return its logarithm and pass log=True",
)
F_OVERFLOWS = Check(
    "f_overflows",
    Status.NONFINITE_VALUE,
    "f is infinite at a draw: if it overflows, return its logarithm and pass log=True; if it has "
    "a pole, check that the integral converges",
)

_MIN_BINS = 3


def hardly_overlaps(ess: Array, count: Array | int) -> Array:
    """Tell whether `count` draws are worth so few that more of the same would be a poor remedy."""
    return (ess < 9.5) & (ess < count / 50)


def is_flushed(log_largest: Array) -> Array:
    """Tell from the largest log |f| whether values that matter beside it fall below all floats."""
    limits = jnp.finfo(log_largest.dtype)
    return (log_largest > -jnp.inf) & (log_largest < math.log(limits.tiny) - math.log(limits.eps))


def largest_in_histogram(like: PyTree, hits: Array, log_peaks: Array, count: Array | int) -> Array:
    """Give each output the largest of `log_peaks` in its histogram, or -inf if it is in none.

    A histogram is a row of an output in which each of `count` draws hits one entry at most. Its
    bins share a scale, so an empty one has missed a term like the others' largest, at most.
    """
    found, start = [], 0
    for leaf in jax.tree.leaves(like):
        part, start = slice(start, start + leaf.size), start + leaf.size
        bins = leaf.shape[-1] if leaf.ndim and leaf.size else 1
        # Hits are summed in floats, which lose a little.
        is_exclusive = hits[part].reshape(-1, bins).sum(1) <= 1.001 * count
        largest = log_peaks[part].reshape(-1, bins).max(1)
        largest = jnp.where(is_exclusive & (bins >= _MIN_BINS), largest, -jnp.inf)
        found.append(jnp.repeat(largest, bins))
    return jnp.concatenate(found)
