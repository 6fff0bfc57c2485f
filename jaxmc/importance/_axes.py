"""A monotone map of each axis of standard space: the idea of vegas (Lepage 1978).

It is exact for any integrand that is a product over the axes, and keeps Sobol points aligned.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxmc._core.trees import matmul

_NUM_BINS = 32
_REACH = 4.5  # of the bins, in standard deviations


class AxisMap(NamedTuple):
    """Maps the normal scores `knots` linearly to the edges of equal bins, and on past both ends."""

    start: Array  # [dimension]
    width: Array  # [dimension]
    knots: Array  # [dimension, bins + 1]

    @staticmethod
    def identity(dimension: int, dtype: jnp.dtype) -> "AxisMap":
        knots = jnp.tile(jnp.linspace(-_REACH, _REACH, _NUM_BINS + 1, dtype=dtype), (dimension, 1))
        return AxisMap(knots[:, 0], knots[:, 1] - knots[:, 0], knots)

    def transform(self, noise: Array) -> Array:
        """Draws from unit normal `noise` [dimension, n]."""
        index = jnp.sum(noise[:, None] > self.knots[:, 1:-1, None], axis=1)
        knot, gap = self._bins(index)
        return self.start[:, None] + self.width[:, None] * (index + (noise - knot) / gap)

    def log_density(self, z: Array) -> Array:
        """[n], without the normal's constant."""
        position = (z - self.start[:, None]) / self.width[:, None]
        index = jnp.clip(position, 0, _NUM_BINS - 1).astype(jnp.int32)
        knot, gap = self._bins(index)
        noise = knot + gap * (position - index)
        return jnp.sum(jnp.log(gap / self.width[:, None]) - noise**2 / 2, axis=0)

    def _bins(self, index: Array) -> tuple[Array, Array]:
        knot = jnp.take_along_axis(self.knots, index, axis=1, mode="clip")
        return knot, jnp.take_along_axis(jnp.diff(self.knots), index, axis=1, mode="clip")


def fit_axes(z: Array, weights: Array) -> AxisMap:
    """The map with the marginals of `z` [dimension, n] under `weights` [n], which sum to 1."""
    mean = matmul(z, weights)
    deviation = jnp.maximum(jnp.sqrt(matmul((z - mean[:, None]) ** 2, weights)), 1e-5)
    start, width = mean - _REACH * deviation, 2 * _REACH * deviation / _NUM_BINS
    position = (z - start[:, None]) / width[:, None] + 1
    index = jnp.clip(position, 0, _NUM_BINS + 1).astype(jnp.int32)
    masses = jax.vmap(lambda i: jnp.zeros(_NUM_BINS + 2, z.dtype).at[i].add(weights))(index)

    # A few draws' worth of a wider normal fills the bins that no draw reached.
    edges = jnp.linspace(-_REACH, _REACH, _NUM_BINS + 1, dtype=z.dtype)
    share = jnp.clip(_NUM_BINS * jnp.sum(weights**2), 2e-3, 0.5)
    below = (1 - share) * jnp.cumsum(masses, axis=1)[:, :-1] + share * ndtr(edges / 2)
    above = (1 - share) * jax.lax.cumsum(masses, 1, reverse=True)[:, 1:] + share * ndtr(-edges / 2)
    return AxisMap(start, width, jnp.sign(below - above) * -ndtri(jnp.minimum(below, above)))
