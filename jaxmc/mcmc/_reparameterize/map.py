"""A triangular map that straightens the funnels of hierarchical models.

Given the others, a coordinate is taken to be normal. Its precision P is a prior's plus the data's,
each log-linear in a few *scales*. Its mean m is linear in a few *hubs*, with coefficients that
follow the data's share r of that precision. Then x = m + z / √P. Scales are not mapped, and each
hub is mapped given the hubs before it. This spans the centred and the non-centred form of a model,
and all between them (Papaspiliopoulos, Roberts and Sköld 2007).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.trees import matmul

Local = tuple[Array, Array, Array]  # points, and a log density with its gradient there

MAX_SCALES = 32
MAX_HUBS = 4
_MAX_LOG_PRECISION = 70.0  # keeps a sum of two within float32


def width_and_basis(log_precisions: Array) -> tuple[Array, Array]:
    """1 / √P from the logs of its two terms, and the mean's basis [1, r, √(r (1 - r))]."""
    prior, data = jnp.exp(jnp.clip(log_precisions, -_MAX_LOG_PRECISION, _MAX_LOG_PRECISION) / 2)
    width = 1 / jnp.sqrt(prior**2 + data**2)
    return width, jnp.stack([jnp.ones_like(width), (data * width) ** 2, prior * data * width**2])


class Map(NamedTuple):
    """Between x and z, both [dim, chains]. It reads scales and hubs in units of their spread."""

    centre: Array  # [dim, 1]
    spread: Array
    scales: Array  # indices
    hubs: Array
    log_precision: Array  # [2, dim, 1 + scales]
    mean: Array  # [3, dim, 1 + hubs]
    is_mapped: Array  # [dim, 1]

    @staticmethod
    def identity(dim: int, dtype: jnp.dtype) -> "Map":
        scales, hubs = (
            jnp.arange(min(n, dim - 1), dtype=jnp.int32) for n in (MAX_SCALES, MAX_HUBS)
        )
        ones = jnp.ones((dim, 1), dtype)
        log_precision = jnp.zeros((2, dim, 1 + len(scales)), dtype)
        mean = jnp.zeros((3, dim, 1 + len(hubs)), dtype)
        return Map(0 * ones, ones, scales, hubs, log_precision, mean, ones < 0)

    @property
    def is_used(self) -> Array:
        return self.is_mapped.any()

    def forward(self, z: Array) -> tuple[Array, Array]:
        """x, and log |dx/dz| [chains]."""
        width, basis = self._conditionals(z)
        at_hubs = jnp.sum(basis[:, self.hubs, None] * self.mean[:, self.hubs, :, None], 0)
        hubs = [jnp.ones_like(z[0])]
        for index, hub in enumerate(self.hubs):
            mean = sum(at_hubs[index, k] * x for k, x in enumerate(hubs))
            hubs.append((mean + width[hub] * z[hub] - self.centre[hub]) / self.spread[hub])
        return self._mean(basis, jnp.stack(hubs)) + width * z, jnp.log(width).sum(0)

    def inverse(self, x: Array) -> tuple[Array, Array]:
        """z, and log |dz/dx| [chains]."""
        width, basis = self._conditionals(x)
        return (x - self._mean(basis, self._read(x, self.hubs))) / width, -jnp.log(width).sum(0)

    def pull(self, at_x: Local) -> Local:
        """A density at a point x, as that of z."""
        z = self.inverse(at_x[0])[0]
        return _change(z, self.forward, *at_x[1:])

    def push(self, at_z: Local) -> Local:
        """Undo `pull`."""
        x = self.forward(at_z[0])[0]
        return _change(x, self.inverse, *at_z[1:])

    def _read(self, x: Array, indices: Array) -> Array:
        standard = (x[indices] - self.centre[indices]) / self.spread[indices]
        return jnp.vstack([jnp.ones_like(x[0]), standard])

    def _conditionals(self, x: Array) -> tuple[Array, Array]:
        width, basis = width_and_basis(matmul(self.log_precision, self._read(x, self.scales)))
        return jnp.where(self.is_mapped, width, 1), basis

    def _mean(self, basis: Array, hubs: Array) -> Array:
        return sum(
            weight * part for weight, part in zip(basis, matmul(self.mean, hubs), strict=True)
        )


def _change(
    new: Array, to_old: Callable[[Array], tuple[Array, Array]], log_density: Array, gradient: Array
) -> Local:
    (_, log_jacobian), pullback = jax.vjp(to_old, new)
    return new, log_density + log_jacobian, pullback((gradient, jnp.ones_like(log_jacobian)))[0]
