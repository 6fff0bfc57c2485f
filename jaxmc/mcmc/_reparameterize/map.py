"""A triangular map that straightens the funnels of hierarchical models.

Given the others, a coordinate is taken to be normal. Its precision P is a prior's plus the data's,
each log-linear in a few *scales*. Its mean m is linear in a few *hubs*, with coefficients that
follow one term's share r of that precision. Then x = m + z / √P. Scales are not mapped, and each
hub is mapped given the hubs before it. This spans the centred and the non-centred form of a model,
and all between them (Papaspiliopoulos, Roberts and Sköld 2007).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.trees import matmul

MAX_SCALES = 32
MAX_HUBS = 4
_MAX_LOG_PRECISION = 70.0  # keeps a sum of two within float32


# Terms are kept in lists of arrays. Stacked, they take three times as long on a CPU.
Terms = Sequence[Array] | Array


def width_and_basis(log_precisions: Terms) -> tuple[Array, Terms]:
    """1 / √P from the logs of its two terms, and the mean's basis [1, r, √(r (1 - r))]."""
    flat, steep = (
        xp.exp(xp.clip(x, -_MAX_LOG_PRECISION, _MAX_LOG_PRECISION) / 2) for x in log_precisions
    )
    width = xp.rsqrt(flat**2 + steep**2)
    return width, [xp.ones_like(width), (steep * width) ** 2, flat * steep * width**2]


def blend(basis: Terms, parts: Terms) -> Array:
    return functools.reduce(xp.add, map(xp.multiply, basis, parts))


class Map(NamedTuple):
    """Between x and z, both [dim, chains]. Its tables have a row for each coordinate."""

    centre: Array  # [dim, 1]
    scales: Array  # [scales, dim]; each row picks one from x - centre, in units of its spread
    hubs: Array  # [hubs, dim], likewise
    log_precision: Array  # [2, dim, 1 + scales]
    mean: Array  # [3, dim, 1 + hubs]
    is_mapped: Array  # [dim, 1]

    @staticmethod
    def identity(dim: int, dtype: jnp.dtype) -> "Map":
        scales, hubs = min(MAX_SCALES, dim - 1), min(MAX_HUBS, dim - 1)
        shapes = (dim, 1), (scales, dim), (hubs, dim), (2, dim, 1 + scales), (3, dim, 1 + hubs)
        return Map._make([*(xp.zeros(shape, dtype) for shape in shapes), xp.zeros((dim, 1), bool)])

    @property
    def is_used(self) -> Array:
        return self.is_mapped.any()

    def forward(self, z: Array) -> tuple[Array, Array]:
        """x, and log |dx/dz| [chains]."""
        width, basis = self._conditionals(z)
        # The hubs solve a small triangular system for each chain, and the rest follows from them.
        own = matmul(self.hubs, blend(basis, self.mean[..., :1]) + width * z - self.centre)
        at_hubs = [matmul(self.hubs != 0, weight)[:, None] for weight in basis]
        pulls = blend(at_hubs, matmul(self.hubs, self.mean[..., 1:])[..., None])
        hubs: list[Array] = []
        for hub, pull in zip(own, pulls, strict=True):
            hubs.append(hub + sum(a * b for a, b in zip(pull, hubs, strict=False)))
        return self._mean(basis, xp.stack(hubs)) + width * z, xp.log(width).sum(0)

    def inverse(self, x: Array) -> Array:
        width, basis = self._conditionals(x)
        return (x - self._mean(basis, matmul(self.hubs, x - self.centre))) / width

    def linearize(self, z: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """As `forward`, with what turns a log density's gradient in x into its gradient in z."""
        (x, log_jacobian), pullback = jax.vjp(self.forward, z)
        return x, log_jacobian, lambda g: pullback((g, xp.ones_like(log_jacobian)))[0]

    def _conditionals(self, x: Array) -> tuple[Array, Terms]:
        width, basis = width_and_basis(
            _affine(self.log_precision, matmul(self.scales, x - self.centre))
        )
        return xp.where(self.is_mapped, width, 1), basis

    def _mean(self, basis: Terms, hubs: Array) -> Array:
        return blend(basis, _affine(self.mean, hubs))


def _affine(tables: Array, x: Array) -> Terms:
    return [table[:, :1] + matmul(table[:, 1:], x) for table in tables]
