"""Where the lines that probe a chain's tails begin."""

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.statistics.tails.probe import floats_of
from jaxmc._core.trees import PyTree, cast_like, is_float, take, unravel
from jaxmc.mcmc._loop.stream import MOST_RECALLED, Stream


def recent_draws(position: PyTree, stream: Stream) -> tuple[PyTree, Array]:
    """Return whole draws [n, ...], and the floats [m, dim] of as many draws as are known."""
    origins = jax.tree.map(lambda x: xp.moveaxis(x[..., :MOST_RECALLED], -1, 0), position)
    now, draws = floats_of(origins), stream.latest_first(stream.snapshots)
    if draws.shape[1] != now.shape[1]:
        return origins, now
    is_whole = all(map(is_float, jax.tree.leaves(origins)))
    return cast_like(unravel(draws, take(origins, 0)), origins) if is_whole else origins, draws
