"""The stretches of a run as one, with the verdict of an unbroken run."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jax import Array

from jaxmc._core.results.status import Status
from jaxmc._core.runtime.compile import driver
from jaxmc._core.trees import PyTree
from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._loop.state import ChainState
from jaxmc.mcmc._sample import join
from jaxmc.mcmc._verdict.reach import UNREACHED, misses_identities

# The fields of a state that each stretch begins anew. Older checkpoints hold the first two.
_TALLIES = "counts", "counted", "stalls", "energy"


def as_part(chains: Chains, count: int) -> Chains:
    """Keep the first `count` draws of a stretch, and of its state what the next one resets."""
    draws, info = jax.tree.map(lambda x: x[:, :count], (chains.draws, chains.info))
    tallies: Any = {name: getattr(chains.state, name) for name in _TALLIES}
    return replace(chains, draws=draws, info=info, state=tallies)


def join_parts(
    parts: list[Any], state: ChainState, log_density: Callable[[PyTree], Array]
) -> Chains:
    """Join the parts of a run that has come to `state`."""
    *earlier, last = parts
    if not earlier:
        return replace(last, state=state)
    blank = dict.fromkeys(_TALLIES)
    earlier = [replace(x, state=replace(state, **blank | x.state)) for x in earlier]
    # This fault rests on the tallies, so it is judged on those of the whole run.
    last = replace(last, state=state, status=last.status & ~Status.LOW_BFMI.value)
    whole = join([*earlier, last])
    status, entry = _check_identities(whole.state, log_density)
    return replace(whole, status=whole.status | status, details=whole.details | entry)


@driver
def _check_identities(state: ChainState, log_density: Any) -> tuple[Array, dict[str, Array]]:
    return UNREACHED(misses_identities(state, log_density))
