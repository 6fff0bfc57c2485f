"""A triangular map that straightens the funnels of hierarchical models.

Given the others, a coordinate is taken to be normal. Its precision P is a prior's plus the data's,
each log-linear in a few *scales*. Its mean m is linear in a few *hubs*, with coefficients that
follow one term's share r of that precision. Then x = m + z / √P. Scales are not mapped, and each
hub is mapped given the hubs before it. This spans the centred and the non-centred form of a model,
and all between them (Papaspiliopoulos, Roberts and Sköld 2007).
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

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


def slopes_of_mean(basis: Terms, means: Terms) -> Array:
    """Differentiate `blend(basis, means)` in the steep term's log. In the flat one's, negate it."""
    _, share, root = basis
    return root * (root * means[1] + (0.5 - share) * means[2])


class Mapped(NamedTuple):
    """A point in both spaces, with its conditionals."""

    x: Array
    z: Array
    width: Array
    basis: Terms
    means: Terms  # the coefficients of the basis

    @property
    def log_jacobian(self) -> Array:
        """Compute log |dx/dz|, [chains]."""
        return xp.log(self.width).sum(0)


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

    def forward(self, z: Array) -> Mapped:
        width, basis = self._conditionals(z)
        # The hubs solve a small triangular system for each chain, and the rest follows from them.
        own = matmul(self.hubs, blend(basis, self.mean[..., :1]) + width * z - self.centre)
        means = _affine(self.mean, _substitute(own, self._pulls(basis)))
        return Mapped(blend(basis, means) + width * z, z, width, basis, means)

    def inverse(self, x: Array) -> Mapped:
        width, basis = self._conditionals(x)
        means = _affine(self.mean, matmul(self.hubs, x - self.centre))
        return Mapped(x, (x - blend(basis, means)) / width, width, basis, means)

    def pull_back(self, point: Mapped, gradient: Array) -> Array:
        """Turn a log density's gradient in x into that of the density of z."""
        _, z, width, basis, means = point
        # A hub drags its dependants along, so it gains their gradients.
        own: Any = sum(
            matmul(table[:, 1:].T, b * gradient) for table, b in zip(self.mean, basis, strict=True)
        )
        gains = _substitute(own[::-1], self._pulls(basis).swapaxes(0, 1)[::-1, ::-1])[::-1]
        gradient += matmul(self.hubs.T, gains)
        # A scale changes the widths, the Jacobian and the means.
        of_width = self.is_mapped * (gradient * width * z + 1) / -2
        of_steep = of_width * basis[1] + gradient * slopes_of_mean(basis, means)
        flat, steep = self.log_precision[..., 1:]
        of_scales = matmul(flat.T, of_width - of_steep) + matmul(steep.T, of_steep)
        return gradient * width + matmul(self.scales.T, of_scales)

    def straighten(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        point = self.inverse(x)
        return point.z, self.pull_back(point, gradient)

    def _pulls(self, basis: Terms) -> Array:
        """Compute the slope of each hub's mean in each hub, [hubs, hubs, chains]."""
        at_hubs = [matmul(self.hubs != 0, weight)[:, None] for weight in basis]
        return blend(at_hubs, matmul(self.hubs, self.mean[..., 1:])[..., None])

    def _conditionals(self, x: Array) -> tuple[Array, Terms]:
        width, basis = width_and_basis(
            _affine(self.log_precision, matmul(self.scales, x - self.centre))
        )
        return xp.where(self.is_mapped, width, 1), basis


def _substitute(own: Array, pulls: Array) -> Array:
    """Solve y = own + pulls y, where only the strict lower triangle of `pulls` counts."""
    solved: list[Array] = []
    for y, row in zip(own, pulls, strict=True):
        solved.append(y + sum(a * b for a, b in zip(row, solved, strict=False)))
    return xp.stack(solved)


def _affine(tables: Array, x: Array) -> Terms:
    return [table[:, :1] + matmul(table[:, 1:], x) for table in tables]
