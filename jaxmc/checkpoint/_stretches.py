"""What is stored of each stretch of a run, so that the whole can be judged as an unbroken one."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._monitors.verdict import MONITORS


class Tallies(NamedTuple):
    """The fields of a `ChainState` that each stretch begins anew."""

    counts: dict[str, Array]
    counted: Array
    monitors: dict[str, Any]


def as_part(chains: Chains, count: int) -> Chains:
    """Keep the first `count` draws of a stretch, and of its state what the next one resets."""
    draws, info = jax.tree.map(lambda x: x[:, :count], (chains.draws, chains.info))
    state = chains.state
    records = {name: x for name, x in state.monitors.items() if MONITORS[name].merge}
    tallies: Any = Tallies(state.counts, state.counted, records)
    return replace(chains, draws=draws, info=info, state=tallies)
