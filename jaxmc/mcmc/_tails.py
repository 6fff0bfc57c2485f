"""Where the lines that probe a chain's tails begin."""

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.statistics.tails.probe import floats_of
from jaxmc._core.trees import PyTree, cast_like, is_float, take, unravel
from jaxmc.mcmc._loop.stream import Stream

_MOST_CHAINS = 128


def recent_draws(position: PyTree, stream: Stream) -> tuple[PyTree, Array]:
    """Return whole draws [n, ...], and the floats [m, dim] of as many draws as are known."""
    origins = jax.tree.map(lambda x: xp.moveaxis(x[..., :_MOST_CHAINS], -1, 0), position)
    now, snapshots = floats_of(origins), stream.snapshots[..., :_MOST_CHAINS]
    if snapshots.shape[1] != now.shape[1]:
        return origins, now
    latest = snapshots[(stream.used - 1 - np.arange(len(snapshots))) % stream.used]
    draws = latest.swapaxes(1, 2).reshape(latest.shape[0] * latest.shape[2], now.shape[1])
    is_whole = all(map(is_float, jax.tree.leaves(origins)))
    return cast_like(unravel(draws, take(origins, 0)), origins) if is_whole else origins, draws
