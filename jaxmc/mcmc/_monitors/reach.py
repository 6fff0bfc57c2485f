"""Signs that gradient chains never entered a neck or a tail, on which they would all agree.

Many chains show it even where other coordinates dilute the E-BFMI, and divergences are rare.
"""

from collections.abc import Callable

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.results.status import Check, Findings, Status
from jaxmc._core.runtime.compile import analysis
from jaxmc._core.trees import PyTree
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._continuous import flatten
from jaxmc.mcmc._kernel import State
from jaxmc.mcmc._mixing import is_nonzero, least_surprise
from jaxmc.mcmc._monitors.monitor import Monitor
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._target import Model

_UNREACHED = Check(
    "has_unreached_region",
    Status.LOW_BFMI,
    "trajectories diverged and the gradient's mean is off, so a neck or a tail may be missed: "
    "leave reparameterize on, with a warm-up of 400 steps or more, or rewrite heavy tails and "
    "hierarchical scales",
)
_SUMS = "gradient", "virial"  # among the counts


def identity_terms(current: State, midway: PyTree) -> dict[str, Array]:
    """g and (x - c) g + 1, whose means are zero for a smooth density (Stein 1972)."""
    offset = flatten(current.position)[0] - flatten(midway)[0]
    return dict(zip(_SUMS, (current.gradient, offset * current.gradient + 1), strict=True))


def _misses_identities(state: ChainState, log_density: Callable[[PyTree], Array]) -> Array:
    """Test those means. Each is the flow through the edge of the region that the chains cover.

    An edge, the cut of an angle or a step of the density breaks the identities too. So does an
    approximate gradient, but only a barrier also makes trajectories diverge.
    """
    if _SUMS[0] not in state.counts or state.transform.mark_wrapped(state.midway) is not None:
        return xp.bool(False)
    one = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), state.current.position
    )
    if _has_jump(log_density, state.transform, one):
        return xp.bool(False)
    gradients, products = (state.counts[name] / state.counted for name in _SUMS)
    origins = flatten(state.midway)[0]
    origins -= origins.mean(-1, keepdims=True)
    means = xp.vstack([gradients, products + origins * gradients])
    is_barred = state.counts["diverged"].any() & ~xp.asarray(state.past.has_moved)
    return is_nonzero(means, least_surprise(len(means))).any() & is_barred


@analysis
def _has_jump(log_density: Callable[[PyTree], Array], transform: Transform, one: PyTree) -> bool:
    return any(find_jumps(log_density, jax.eval_shape(transform.constrain, one)[0]).outputs)


def _audit(_: None, model: Model, state: ChainState) -> tuple[None, Findings, int]:
    return None, {_UNREACHED: _misses_identities(state, model.log_density)}, 0


MONITOR = Monitor(audit=_audit)
