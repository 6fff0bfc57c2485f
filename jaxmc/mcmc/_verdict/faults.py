"""The faults that a run's counted events and its last state reveal."""

import jax.numpy as jnp
from jax import Array

from jaxmc._core.resolution import flag_coarse, flag_large, flag_noisy
from jaxmc._core.status import Status, flag
from jaxmc.constraints._transform import flag_rounded
from jaxmc.mcmc._kernel import Target, all_finite, over_chains, reports
from jaxmc.mcmc._loop.lag import MEMORY
from jaxmc.mcmc._loop.state import ChainState

# A divergence is a rejection, and harms only where it bars a region. Rarer than this, that region
# holds too little mass to matter.
_DIVERGENCE_RATE = 1e-3
_STUCK_AFTER = 20
_MIN_BFMI = 0.3
_TYPICAL_ESS = 30_000  # of a run with the defaults


def faults(state: ChainState) -> tuple[Array, dict[str, Array]]:
    """The status, and the figures behind it."""

    def counts(event: str) -> list[Array]:
        return list(reports(state.counts, event).values())

    def total(event: str) -> Array:
        return sum((n.sum(dtype=float) for n in counts(event)), jnp.zeros(()))

    finite = all_finite(state.current)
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
    return status, details


def precision_faults(state: ChainState, target: Target) -> Array:
    """Whether floats resolve the leaves that the chains move freely, and the density there."""
    transform, position = state.transform, state.current.position
    status = flag_coarse(over_chains(transform.scalars)(position), _TYPICAL_ESS, continuous=True)
    if any(transform.free):
        status |= flag_noisy(target, position, transform.only_free(state.midway))
    return status
