"""The stretches of a run as one, with the verdict of an unbroken run."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._core.results.status import Status
from jaxmc._core.runtime.compile import driver
from jaxmc._core.trees import PyTree
from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._monitors.reach import UNREACHED, misses_identities
from jaxmc.mcmc._sample import join
from jaxmc.mcmc._state import ChainState


class Tallies(NamedTuple):
    """The fields of a `ChainState` that each stretch begins anew."""

    counts: dict[str, Array]
    counted: Array
    stalls: Any
    energy: Any


def as_part(chains: Chains, count: int) -> Chains:
    """Keep the first `count` draws of a stretch, and of its state what the next one resets."""
    draws, info = jax.tree.map(lambda x: x[:, :count], (chains.draws, chains.info))
    tallies: Any = Tallies(*(getattr(chains.state, name) for name in Tallies._fields))
    return replace(chains, draws=draws, info=info, state=tallies)


def join_parts(
    parts: list[Any], state: ChainState, log_density: Callable[[PyTree], Array]
) -> Chains:
    """Join the parts of a run that has come to `state`."""
    *earlier, last = parts
    if not earlier:
        return replace(last, state=state)
    earlier = [replace(x, state=_with_tallies(state, x.state)) for x in earlier]
    # This fault rests on the tallies, so it is judged on those of the whole run.
    last = replace(last, state=state, status=last.status & ~Status.LOW_BFMI.value)
    whole = join([*earlier, last])
    status, entry = _check_identities(whole.state, log_density)
    return replace(whole, status=whole.status | status, details=whole.details | entry)


@driver
def _check_identities(state: ChainState, log_density: Any) -> tuple[Array, dict[str, Array]]:
    return UNREACHED(misses_identities(state, log_density))


def _with_tallies(state: ChainState, tallies: Tallies) -> ChainState:
    """Put in a stretch's tallies. One that `state` has and the stretch did not keep is empty."""
    counts, stalls, energy = jax.tree.map(np.zeros_like, (state.counts, state.stalls, state.energy))
    if state.stalls is not None:
        stalls = tallies.stalls or stalls._replace(unit=state.stalls.unit)
    counts = {name: tallies.counts.get(name, zero) for name, zero in counts.items()}
    energy = energy and (tallies.energy or energy)
    return replace(state, counts=counts, counted=tallies.counted, stalls=stalls, energy=energy)
