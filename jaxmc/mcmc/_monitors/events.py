"""The faults that the counts of a kernel's events reveal."""

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.results.status import Check, Findings, Status
from jaxmc.constraints._transform import ROUNDED_TO_BOUND, is_often_rounded
from jaxmc.mcmc._kernel import count_chains, reports
from jaxmc.mcmc._monitors.monitor import Monitor
from jaxmc.mcmc._state import ChainState

EVENTS = "accepted", "diverged", "nan_density", "round_trip", "wrong_target"
# A divergence is a rejection, and harms only where it bars a region. Rarer than this, that region
# holds too little mass to matter.
_DIVERGENCE_RATE = 1e-3
_STUCK_AFTER = 20

_DIVERGED = Check("diverged", Status.DIVERGENCES)
_BARRED = Check("diverged_too_often_for_its_ess", Status.DIVERGENCES)
_STUCK = Check("has_stuck_chain", Status.STUCK_CHAINS)
_NO_ROUND_TRIPS = Check("lacks_round_trips", Status.NO_ROUND_TRIPS)
NAN_PROPOSAL = Check("met_nan_density", Status.NAN_DENSITY)
WRONG_KERNEL = Check("has_wrong_kernel", Status.WRONG_TARGET)


def beside_ess(divergences: Array, lowest_ess: Array) -> Findings:
    """Slow chains would have stayed long in a barred region, so each divergence bars more mass.

    That is about divergences / ESS, which shifts a mean by up to four times as many deviations.
    """
    return {_BARRED: 4 * divergences > 2 * xp.sqrt(lowest_ess)}


def _judge(_: None, state: ChainState) -> Findings:
    def total(event: str) -> Array:
        return sum((n.sum(dtype=float) for n in reports(counts, event).values()), xp.zeros(()))

    counts, chains = state.counts, count_chains(state.midway)
    steps = state.counted.astype(float) * chains
    found: Findings = {
        "divergences": total("diverged"),
        "nan_proposals": total("nan_density"),
        "restarted_chains": state.restarted,
        "restarted_mass": state.restarted_mass,
    }
    found[NAN_PROPOSAL] = found["nan_proposals"] > 0
    if reports(counts, "diverged"):
        found[_DIVERGED] = found["divergences"] > _DIVERGENCE_RATE * steps
    if accepted := reports(counts, "accepted"):
        found[_STUCK] = xp.stack([_is_stuck(x, state.counted) for x in accepted.values()])
    if reports(counts, "wrong_target"):
        found[WRONG_KERNEL] = total("wrong_target") > 0
    if reports(counts, "round_trip"):
        found[_NO_ROUND_TRIPS] = total("round_trip") < xp.minimum(chains, 1e-3 * steps)
    if "rounded" in counts:
        found[ROUNDED_TO_BOUND] = is_often_rounded(counts["rounded"].sum(-1, float), steps)
    return found


def _is_stuck(accepted: Array, steps: Array) -> Array:
    """By chance a chain stands still only if the others move seldom too."""
    usual = accepted.mean(-1, keepdims=True)
    return xp.any((accepted == 0) & (xp.where(usual > 0, usual, steps) >= _STUCK_AFTER))


MONITOR = Monitor(_judge)
