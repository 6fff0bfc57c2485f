"""Signs that gradient chains never entered a neck or a tail, on which they would all agree."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.results.status import Status, flag
from jaxmc._core.trees import PyTree, take
from jaxmc.mcmc._continuous import flatten
from jaxmc.mcmc._kernel import State
from jaxmc.mcmc._loop.state import ChainState
from jaxmc.mcmc._verdict.mixing import is_nonzero

_SUMS = "gradient", "virial"  # among the counts
_SURPRISE = 9  # more than that of the tests of mixing, since these sums are skewed
_SLIGHT = 0.02  # about the share of the mass that is then missed


def identity_terms(current: State, midway: PyTree) -> dict[str, Array]:
    """g and (x - c) g + 1, whose means are zero for a smooth density (Stein 1972)."""
    offset = flatten(current.position)[0] - flatten(midway)[0]
    return dict(zip(_SUMS, (current.gradient, offset * current.gradient + 1), strict=True))


def identity_faults(state: ChainState, log_density: Callable[[PyTree], Array]) -> Array:
    """Each mean is the flow through the edge of the region that the chains do cover.

    An edge or a step of the density itself breaks the identities too. So does an approximate
    gradient, but only a barrier also makes trajectories diverge.
    """
    if _SUMS[0] not in state.counts:
        return jnp.int32(0)
    point = state.transform.constrain(take(state.current.position, (..., 0)))[0]
    if any(find_jumps(log_density, point).outputs):
        return jnp.int32(0)
    gradients, products = (state.counts[name] / state.counted for name in _SUMS)
    origins = flatten(state.midway)[0]
    origins -= origins.mean(-1, keepdims=True)
    spread = jnp.abs(origins).mean(-1, keepdims=True)
    means = jnp.vstack([gradients * spread, products + origins * gradients])
    is_off = is_nonzero(means, _SURPRISE + math.log(len(means))) & (abs(means.mean(-1)) > _SLIGHT)
    is_barred = state.counts["diverged"].any() & ~jnp.asarray(state.past.has_moved)
    return flag(Status.LOW_BFMI, is_off & is_barred)
