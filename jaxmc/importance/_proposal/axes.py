"""A monotone map of each axis of standard space: the idea of vegas (Lepage 1978).

It is exact for any integrand that is a product over the axes, and keeps Sobol points aligned.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike
from scipy.special import ndtr

from jaxmc._core.arrays import xp
from jaxmc._core.runtime import control
from jaxmc._core.trees import matmul
from jaxmc.distributions._math.noise import normal_quantile
from jaxmc.importance._proposal.components import least_scale
from jaxmc.importance._proposal.reductions import count_above, total

_NUM_BINS = 32
_REACH = 4.5  # of the bins, in standard deviations
_STIFFNESS = 300


class AxisMap(NamedTuple):
    """Maps the normal scores `knots` linearly to the edges of equal bins, and on past both ends."""

    start: Array  # [dimension]
    width: Array  # [dimension]
    knots: Array  # [dimension, bins + 1]

    @staticmethod
    def identity(dimension: int, dtype: DTypeLike, bins: int = _NUM_BINS) -> "AxisMap":
        knots = xp.tile(xp.linspace(-_REACH, _REACH, bins + 1, dtype=dtype), (dimension, 1))
        return AxisMap(knots[:, 0], knots[:, 1] - knots[:, 0], knots)

    def transform(self, noise: Array) -> Array:
        """Draws from unit normal `noise` [dimension, n]."""
        index = self._find(noise)
        knot, gap = self._bins(index)
        return self.start[:, None] + self.width[:, None] * (index + (noise - knot) / gap)

    def log_density(self, z: Array) -> tuple[Array, Array]:
        """[n], without the normal's constant; and the noise's squared radius."""
        position = (z - self.start[:, None]) / self.width[:, None]
        index = xp.clip(position, 0, self.knots.shape[1] - 2).astype(xp.int32)
        knot, gap = self._bins(index)
        noise = knot + gap * (position - index)
        squares = total(noise**2)
        return total(xp.log(gap / self.width[:, None])) - squares / 2, squares

    def _find(self, noise: Array) -> Array:
        """Find the bin of each score. Among a few, counting is faster than a search."""
        if self.knots.shape[1] <= _NUM_BINS + 1:
            return count_above(noise, self.knots.T[1:-1, :, None])
        search = control.vmap(lambda knots, x: xp.searchsorted(knots, x, side="right"))
        return search(self.knots[:, 1:-1], noise)

    def _bins(self, index: Array) -> tuple[Array, Array]:
        knot = xp.take_along_axis(self.knots, index, axis=1, mode="clip")
        return knot, xp.take_along_axis(xp.diff(self.knots), index, axis=1, mode="clip")


def fit_axes(z: Array, weights: Array, bins: int = _NUM_BINS) -> AxisMap:
    """The map with the marginals of `z` [dimension, n] under `weights` [n], which sum to 1."""
    mean = matmul(z, weights)
    deviation = xp.maximum(xp.sqrt(matmul((z - mean[:, None]) ** 2, weights)), least_scale(mean))
    start, width = mean - _REACH * deviation, 2 * _REACH * deviation / bins
    position = (z - start[:, None]) / width[:, None] + 1
    index = xp.clip(position, 0, bins + 1).astype(xp.int32)
    powers = xp.stack([weights, weights**2], axis=1)
    empty = xp.zeros((bins + 2, 2), z.dtype)
    masses, squares = xp.unstack(control.vmap(lambda i: empty.at[i].add(powers))(index), axis=2)

    # One draw's worth of a wider normal fills the bins that no draw reached.
    edges = np.linspace(-_REACH, _REACH, bins + 1)
    filler = squares.sum(1, keepdims=True) * np.diff(ndtr(edges / 2), prepend=0, append=1)
    masses += filler
    counts = masses**2 / (squares + filler**2)
    masses = masses.at[:, 1:-1].set(_smooth(masses[:, 1:-1], counts[:, 1:-1]))
    masses /= masses.sum(1, keepdims=True)
    is_below = xp.asarray(np.tri(bins + 1, bins + 2).T, z.dtype)
    knots = normal_quantile(matmul(masses, is_below), matmul(masses, 1 - is_below))
    return AxisMap(start, width, knots)


def _smooth(masses: Array, counts: Array) -> Array:
    """Whittaker's smoother on the logs, which leaves a normal as it is and heeds full bins most.

    Every kink in the map is a step in the weights, and Sobol points gain little on steps.
    """
    identity = np.eye(masses.shape[1], dtype=masses.dtype)
    differences = np.diff(identity, n=3, axis=0)
    system = counts[:, None] * identity + _STIFFNESS * (differences.T @ differences)
    return xp.exp(xp.solve(system, (counts * xp.log(masses))[:, :, None])[:, :, 0])
