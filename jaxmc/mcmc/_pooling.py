"""Whether an estimate that goes on is still of the same `f` and the same density.

A kernel that caches the density sees a change of it when `prepare` renews that cache.
"""

import dataclasses

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.runtime.compile import at_points
from jaxmc._core.trees import as_pytree, to_last_axis
from jaxmc.mcmc._kernel import count_chains
from jaxmc.mcmc._loop.prepare import POOLED_DENSITIES, has_density_changed
from jaxmc.mcmc._loop.stream import Stream
from jaxmc.mcmc._observable import Observable
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._tails import recent_draws
from jaxmc.mcmc._target import Model

_LEAST_CHANGE = 1e-4  # of an output, as a share of its largest deviation so far


def flag_changes(
    model: Model, observable: Observable, state: ChainState, stream: Stream
) -> ChainState:
    """Evaluate the functions again at draws whose values the `stream` has kept."""
    has_changed = _has_f_changed(observable, state, stream)
    if stream.levels is not None:
        state, levels = last_levels(model, state)
        has_changed |= levels is not None and has_density_changed(stream.levels, levels)
    return dataclasses.replace(state, status=state.status | POOLED_DENSITIES(has_changed)[0])


def last_levels(model: Model, state: ChainState) -> tuple[ChainState, Array | None]:
    """Compute the chains' log densities if the kernel caches none, and count them in `state`."""
    if state.current.log_density is not None:
        return state, None
    position = state.current.position
    state = state.having_spent(add_counts(state.spent, count_chains(position)))
    return state, model.levels(position)


def _has_f_changed(observable: Observable, state: ChainState, stream: Stream) -> Array | bool:
    if stream.outputs is None:  # a stored run may lack them
        return False
    points = to_last_axis(recent_draws(state.current.position, stream)[0])
    now = at_points(as_pytree(observable.values), points)
    before = stream.latest_first(stream.outputs)[: now.shape[1]].T
    rounding = 64 * xp.finfo(now.dtype).eps * xp.abs(before)
    slack = rounding + _LEAST_CHANGE * stream.moments.unit[: len(now), None]
    differs = (xp.abs(now - before) > slack).any(0)
    # Another program rounds in another way, which may take one draw across a step of `f`.
    return differs.sum() >= min(2, len(differs))
