"""Why an estimate from weighted draws failed, where the status bit alone would mislead."""

import math
from typing import NamedTuple

import jax
from jax import Array

from jaxmc._core.arrays import xp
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
FEW_HITS = Check(
    "few_hits",
    Status.TOO_FEW_DRAWS,
    "an output is not zero at under ten draws, too few draws to estimate the error: ask for more, "
    "or use a proposal that reaches it, from importance.fit_proposal",
)
FIT_NOT_CONVERGED = Check(
    "fit_not_converged",
    Status.NOT_CONVERGED,
    "the budget ran out before the fit reached the mass, which may be missed: raise num_samples, "
    "or start nearer to it, with narrower limits or another proposal",
)
UNEXPLORED = Check(
    "may_miss_region",
    Status.NOT_CONVERGED,
    "the evaluations of g are too few to show where it is negative, so a region of the event may "
    "be missed: raise num_samples, or give g a gradient and all of its parts one unit",
)
UNSEEN_PEAKS = Check(
    "may_miss_peaks",
    Status.NOT_CONVERGED,
    "the integrand has more peaks than the budget could find and fit, so some are probably missed: "
    "raise num_samples, or split the range",
)
MASS_AT_LIMIT = Check(
    "mass_at_limit",
    Status.UNRESOLVED_INTEGRAL,
    "part of the integral is beyond the reach of floats, at a limit or far out: check that it "
    "converges, move a singular limit to 0, and give all infinite axes about the same unit",
)
G_SATURATES = Check(
    "g_saturates",
    Status.LOW_PRECISION,
    "rounding in g decides part of the event, as g is infinite there or enters it by a stair: "
    "write tails with log or survival functions, and measure each variable from near its values",
)

_MIN_BINS = 3


class Faults(NamedTuple):
    """A status with its details. `|` adds another status, or what a `Check` returns."""

    status: Array | int
    details: dict[str, Array]

    def __or__(self, other: Array | tuple[Array | int, dict[str, Array]]) -> "Faults":
        status, details = other if isinstance(other, tuple) else (other, {})
        return Faults(self.status | status, self.details | details)

    def without(self, bit: Status) -> "Faults":
        return self._replace(status=self.status & ~bit.value)


def hardly_overlaps(ess: Array, count: Array | int) -> Array:
    """Tell whether `count` draws are worth so few that more of the same would be a poor remedy."""
    return (ess < 9.5) & (ess < count / 50)


def is_flushed(log_largest: Array) -> Array:
    """Tell from the largest log |f| whether values that matter beside it fall below all floats."""
    limits = xp.finfo(log_largest.dtype)
    return (log_largest > -xp.inf) & (log_largest < math.log(limits.tiny) - math.log(limits.eps))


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
        largest = xp.where(is_exclusive & (bins >= _MIN_BINS), largest, -xp.inf)
        found.append(xp.repeat(largest, bins))
    return xp.concatenate(found)
