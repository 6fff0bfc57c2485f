"""The faults that a run's counted events and its last state reveal."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxmc._core.results.status import Check, Status, flag
from jaxmc._core.statistics.precision import flag_coarse, flag_large, flag_noisy
from jaxmc.constraints._transform import flag_rounded
from jaxmc.mcmc._kernel import Target, all_finite, over_chains, reports
from jaxmc.mcmc._loop.lag import MEMORY
from jaxmc.mcmc._loop.state import ChainState
from jaxmc.mcmc._verdict.conditionals import WRONG_CONDITIONAL
from jaxmc.mcmc._verdict.unmoved import UNMOVED, count_unmoved
from jaxmc.mcmc._verdict.valleys import CUT_OFF

# A divergence is a rejection, and harms only where it bars a region. Rarer than this, that region
# holds too little mass to matter.
_DIVERGENCE_RATE = 1e-3
_STUCK_AFTER = 20
_MIN_BFMI = 0.3
_TYPICAL_ESS = 30_000  # of a run with the defaults

_MEND_GRADIENT = (
    "look for a rate or a probability that underflows to 0, a root or a norm at 0, or a branch of "
    "jnp.where that is NaN where it is not taken. Add 1e-30 to such a quantity, or work with its "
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


def faults(state: ChainState) -> tuple[Array, dict[str, Array]]:
    """The status, and the figures behind it."""

    def counts(event: str) -> list[Array]:
        return list(reports(state.counts, event).values())

    def total(event: str) -> Array:
        return sum((n.sum(dtype=float) for n in counts(event)), jnp.zeros(()))

    finite = all_finite(state.current[:2])
    steps = state.counted.astype(float) * len(finite)
    status = (
        state.status
        | flag(Status.INVALID_DENSITY, ~finite)
        | flag(Status.WRONG_TARGET, total("wrong_target") > 0)
        | flag(Status.NAN_DENSITY, total("nan_density") > 0)
        | flag(Status.DIVERGENCES, total("diverged") > _DIVERGENCE_RATE * steps)
    )
    for accepted in counts("accepted"):
        # By chance a chain stands still only if the others move seldom too.
        usual = accepted.mean(-1, keepdims=True)
        expected = jnp.where(usual > 0, usual, state.counted)
        status |= flag(Status.STUCK_CHAINS, (accepted == 0) & (expected >= _STUCK_AFTER))
    for rounded in counts("rounded"):
        status |= flag_rounded(rounded.sum(-1, float), steps)
    if counts("round_trip"):
        needed = jnp.minimum(len(finite), 1e-3 * steps)
        status |= flag(Status.NO_ROUND_TRIPS, total("round_trip") < needed)
    if state.current.log_density is not None:
        status |= flag_large(state.current.log_density)
    details = {
        "divergences": total("diverged"),
        "nan_proposals": total("nan_density"),
        "restarted_chains": state.restarted,
    }
    if state.restarted_mass is not None:
        details["restarted_mass"] = state.restarted_mass
    if state.lag is not None:
        status |= flag(
            Status.CHAINS_DISAGREE, (state.lag.recoveries > 0) & (state.counted <= MEMORY)
        )
    if state.stalls is not None:
        status |= flag(Status.DIVERGENCES, state.stalls.in_a_tail)
    if state.energy is not None:
        details["bfmi"] = state.energy.bfmi
        status |= flag(Status.LOW_BFMI, details["bfmi"] < _MIN_BFMI)
    for failed, figures in _named_faults(state):
        status, details = status | failed, details | figures
    return status, details


def _named_faults(state: ChainState) -> Iterator[tuple[Array, dict[str, Array]]]:
    """Yield the status and the details of each check that has its own advice."""

    def judged(check: Check, figures: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        status, entry = check(jnp.stack(list(figures.values())) > 0)
        return status, entry | figures

    if state.current.gradient is not None:
        yield _NO_GRADIENT_AT_START(state.status & Status.NONFINITE_GRADIENT.value)
        yield _NO_GRADIENT(~all_finite(state.current.gradient))
    if state.has_moved:
        yield judged(UNMOVED, {"unmoved_coordinates": count_unmoved(state.has_moved)})
    if state.mismatches:
        yield judged(WRONG_CONDITIONAL, state.mismatches)
    if state.cut_off is not None:
        yield judged(CUT_OFF, {"cut_off_chains": state.cut_off})


def precision_faults(state: ChainState, target: Target) -> Array:
    """Whether floats resolve the leaves that the chains move freely, and the density there."""
    transform, position = state.transform, state.current.position
    status = flag_coarse(over_chains(transform.scalars)(position), _TYPICAL_ESS, continuous=True)
    if any(transform.free):
        status |= flag_noisy(target, position, transform.only_free(state.midway))
    return status
