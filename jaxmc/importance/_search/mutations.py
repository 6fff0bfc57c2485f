"""Where to look for another peak, given some: the ways in which modes of models are related."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.random import keys
from jaxmc._core.trees import matmul
from jaxmc.distributions._math.noise import normal

_REDRAWN, _MIRRORED = 2.5, 1.5  # coordinates of a point, on average
_KINDS = 8  # of which all but four redraw


def mutate(
    key: Array, tops: Array, roots: Array, shapes: Sequence[tuple[int, ...]], each: int
) -> Array:
    """Give points [n, dimension, `each`] for `tops` [n, dimension], whose widths are `roots`."""
    noise_key, uniform_key, cross_key = keys.split(key, 3)
    (count, dimension), dtype, own = tops.shape, tops.dtype, tops[:, :, None]
    noise = normal(noise_key, (count, dimension, each), dtype)
    uniforms = keys.uniform(uniform_key, noise.shape, dtype)
    pick, start, end = keys.uniform(cross_key, (3, count, 1, each), dtype)
    places = (xp.arange(dimension, dtype=dtype)[:, None] + 0.5) / dimension
    swaps = xp.asarray(_list_swaps(dimension, shapes))
    mates, order = (x[(len(x) * pick[:, 0]).astype(xp.int32)].mT for x in (tops, swaps))
    within = own + matmul(roots, noise) * start
    found = [
        within,  # a spike on a slab
        xp.where((places < start) ^ (places < end), mates, own),  # the signals of two peaks at once
        xp.take_along_axis(own + (within - own) / 4, order, 1),  # other labels
        xp.where(uniforms < _MIRRORED / dimension, -within, within),  # a sign, or an angle's cut
    ]
    redrawn = xp.where(uniforms < min(_REDRAWN / dimension, 0.6), noise, own)
    kinds = xp.arange(count)[:, None, None] % _KINDS
    return xp.select([kinds == i for i in range(len(found))], found, redrawn)


def _list_swaps(dimension: int, shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
    """Give permutations [swaps, dimension], for a point with leaves of these `shapes`.

    One swaps two neighbouring runs of coordinates, or two neighbouring rows of all leaves that have
    so many rows.
    """
    index, found = np.arange(dimension), []
    for length in range(1, dimension // 2 + 1):
        for start in range(dimension - 2 * length + 1):
            both = np.roll(index[start : start + 2 * length], length)
            found.append(np.concatenate([index[:start], both, index[start + 2 * length :]]))
    sizes = [int(np.prod(x)) for x in shapes]
    if sum(sizes) == dimension:
        leaves = [
            x.reshape(y)
            for x, y in zip(np.split(index, np.cumsum(sizes)[:-1]), shapes, strict=True)
        ]
        for rows in {x[0] for x in shapes if x}:
            for row in range(rows - 1):
                order = np.r_[:row, row + 1, row, row + 2 : rows]
                found.append(
                    np.hstack([(x[order] if x.shape[:1] == (rows,) else x).ravel() for x in leaves])
                )
    return np.array(found or [index], np.int32)
