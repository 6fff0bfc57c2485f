"""The faults that a run's counted events and its last state reveal."""

from collections.abc import Iterator
from typing import Any

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.results.status import Check, Status, flag, run_checks
from jaxmc._core.statistics.precision import flag_large
from jaxmc.constraints._transform import flag_rounded
from jaxmc.mcmc._kernel import all_finite, reports
from jaxmc.mcmc._monitors.conditionals import WRONG_CONDITIONAL
from jaxmc.mcmc._monitors.lag import MEMORY
from jaxmc.mcmc._monitors.unmoved import UNMOVED, count_unmoved
from jaxmc.mcmc._monitors.valleys import CUT_OFF
from jaxmc.mcmc._state import ChainState

# A divergence is a rejection, and harms only where it bars a region. Rarer than this, that region
# holds too little mass to matter.
_DIVERGENCE_RATE = 1e-3
_STUCK_AFTER = 20
_MIN_BFMI = 0.3
_MEND_TRAJECTORIES = (
    "pass kernel=mcmc.HMC(target_acceptance=0.99), declare constraints, or reparameterise"
)

_MEND_GRADIENT = (
    "look for a rate or a probability that underflows to 0, a root or a norm at 0, or a branch of "
    "xp.where that is NaN where it is not taken. Add 1e-30 to such a quantity, or work with its "
    "logarithm; or pass kernel=mcmc.DifferentialEvolution(), which needs no gradient"
)
_NO_GRADIENT_AT_START = Check(
    "has_nan_gradient_at_start",
    Status.INVALID_START,
    f"the log density is finite at the start, but its gradient is not: {_MEND_GRADIENT}",
)
_NO_GRADIENT = Check(
    "has_nan_gradient",
    Status.NAN_DENSITY,
    "the log density is finite at the draws, but its gradient is NaN at some, where the chains "
    f"move blindly: {_MEND_GRADIENT}",
)
_DIVERGED = Check(
    "diverged",
    Status.DIVERGENCES,
    f"trajectories diverged, so part of the target may be missed: {_MEND_TRAJECTORIES}",
)
_STALLS_IN_TAIL = Check(
    "stalls_in_tail",
    Status.DIVERGENCES,
    f"trajectories failed in a tail, so the chains may not reach its end: {_MEND_TRAJECTORIES}",
)
_LOW_BFMI = Check(
    "low_bfmi",
    Status.LOW_BFMI,
    "the energy mixes slowly (low E-BFMI), so a neck or a tail may be missed: leave reparameterize "
    "on, with a warm-up of 400 steps or more, or rewrite heavy tails and hierarchical scales",
)
_LAGS = Check(
    "lags_behind_density",
    Status.CHAINS_DISAGREE,
    "the density jumped, and the chains have not caught up: resume for some hundred steps, and "
    "drop them",
)
_STUCK = Check(
    "has_stuck_chain",
    Status.STUCK_CHAINS,
    "a chain is stuck and never moved: use a smaller step or another start",
)


def faults(state: ChainState) -> tuple[Array, dict[str, Array]]:
    """Return the status, and the checks and the figures behind it."""
    figures: dict[str, Any] = {
        "divergences": _total(state, "diverged"),
        "nan_proposals": _total(state, "nan_density"),
        "restarted_chains": state.restarted,
        "restarted_mass": state.restarted_mass,
        "bfmi": state.energy and state.energy.bfmi,
        "unmoved_coordinates": count_unmoved(state.has_moved) if state.has_moved else None,
        "cut_off_chains": state.cut_off,
    } | (state.mismatches or {})
    figures = {name: x for name, x in figures.items() if x is not None}
    finite = all_finite(state.current[:2])
    steps = state.counted.astype(float) * len(finite)
    status, details = run_checks(*_checks(state, figures, steps))
    status |= (
        state.status
        | flag(Status.INVALID_DENSITY, ~finite)
        | flag(Status.WRONG_TARGET, _total(state, "wrong_target") > 0)
        | flag(Status.NAN_DENSITY, figures["nan_proposals"] > 0)
    )
    if "rounded" in state.counts:
        status |= flag_rounded(state.counts["rounded"].sum(-1, float), steps)
    if reports(state.counts, "round_trip"):
        needed = xp.minimum(len(finite), 1e-3 * steps)
        status |= flag(Status.NO_ROUND_TRIPS, _total(state, "round_trip") < needed)
    if state.current.log_density is not None:
        status |= flag_large(state.current.log_density)
    return status, details | figures


def _total(state: ChainState, event: str) -> Array:
    return sum((n.sum(dtype=float) for n in reports(state.counts, event).values()), xp.zeros(()))


def _checks(
    state: ChainState, figures: dict[str, Any], steps: Array
) -> Iterator[tuple[Check, Array]]:
    """Yield each check that applies to this run, with the condition on which it fails."""
    if reports(state.counts, "diverged"):
        yield _DIVERGED, figures["divergences"] > _DIVERGENCE_RATE * steps
    if accepted := reports(state.counts, "accepted"):
        yield _STUCK, xp.stack([_is_stuck(x, state.counted) for x in accepted.values()])
    if state.lag is not None:
        yield _LAGS, (state.lag.recoveries > 0) & (state.counted <= MEMORY)
    if state.stalls is not None:
        yield _STALLS_IN_TAIL, state.stalls.in_a_tail
    if state.energy is not None:
        yield _LOW_BFMI, figures["bfmi"] < _MIN_BFMI
    if state.current.gradient is not None:
        yield _NO_GRADIENT_AT_START, state.status & Status.NONFINITE_GRADIENT.value
        yield _NO_GRADIENT, ~all_finite(state.current.gradient)
    if state.has_moved:
        yield UNMOVED, figures["unmoved_coordinates"] > 0
    if state.mismatches:
        yield WRONG_CONDITIONAL, xp.stack(list(state.mismatches.values())) > 0
    if state.cut_off is not None:
        yield CUT_OFF, state.cut_off > 0


def _is_stuck(accepted: Array, steps: Array) -> Array:
    """By chance a chain stands still only if the others move seldom too."""
    usual = accepted.mean(-1, keepdims=True)
    return xp.any((accepted == 0) & (xp.where(usual > 0, usual, steps) >= _STUCK_AFTER))
