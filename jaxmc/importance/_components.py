"""Elliptical densities in standard space. Points are columns here: z is [dimension, n]."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._core.trees import matmul


class Components(NamedTuple):
    """Each is the law of loc + scale * (y + basis @ ((stretch - 1) * (basis.T @ y))).

    y is a unit normal whose squared radius s is stretched to a multiple of expm1(tail * s). That
    gives Student's tails, with 1 / tail degrees of freedom, and in two dimensions Student's law
    itself (Bailey 1994), with no further random number. A tail near 0 is Gaussian.
    """

    loc: Array  # [components, dimension]
    scale: Array  # [components, dimension]
    basis: Array  # [components, dimension, rank], orthonormal
    stretch: Array  # [components, rank]
    tail: Array  # [components]

    @staticmethod
    def spherical(scale: Array, dimension: int, rank: int, tail: float) -> "Components":
        """Centred spheres of the given scales [components]."""
        ones = jnp.ones((len(scale), dimension), scale.dtype)
        basis = ones[:, :, None] * jnp.eye(dimension, rank, dtype=scale.dtype)
        tails = ones[:, 0] * tail / math.sqrt(dimension)
        return Components(0 * ones, scale[:, None] * ones, basis, ones[:, :rank], tails)

    def log_density(self, z: Array) -> Array:
        """[components, n], without the normal's constant."""
        y = (z - self.loc[:, :, None]) / self.scale[:, :, None]
        along = matmul(self.basis.mT, y)
        squares = jnp.sum((along / self.stretch[:, :, None]) ** 2, axis=1)
        if along.shape != y.shape:
            squares += jnp.maximum(jnp.sum(y**2, axis=1) - jnp.sum(along**2, axis=1), 0)
        log_volume = jnp.log(self.scale).sum(1) + jnp.log(self.stretch).sum(1)
        return radial_log_density(squares, self.tail[:, None], len(z)) - log_volume[:, None]

    def transform(self, chosen: Array, noise: Array) -> Array:
        """Draws from unit normal `noise`, of the components marked in `chosen` [components, n]."""
        count, dimension, rank = self.basis.shape

        def pick(rows: Array) -> Array:
            return matmul(rows.T, chosen)

        mirror = pick(self._mirror())
        y = noise - 2 * mirror * jnp.sum(mirror * noise, axis=0)
        y = stretch_radius(y, jnp.maximum(pick(self.tail), jnp.min(self.tail)))
        directions = self.basis.mT.reshape(count * rank, dimension)
        gains = (self.stretch - 1)[:, :, None] * chosen[:, None]
        y += matmul(directions.T, matmul(directions, y) * gains.reshape(count * rank, -1))
        return pick(self.loc) + pick(self.scale) * y

    def color(self, y: Array) -> Array:
        """The linear part of each component but for `scale`, on y [components, dimension, n]."""
        return y + matmul(self.basis, (self.stretch - 1)[:, :, None] * matmul(self.basis.mT, y))

    def _mirror(self) -> Array:
        """Reflections that turn the first coordinate of the noise away from the origin.

        They leave each density as it is. The edge of a rare event faces the origin, and Sobol
        points resolve an edge far better if it lies across one of their axes.
        """
        outward = self.color((self.scale * self.loc)[:, :, None])[:, :, 0]
        length = jnp.linalg.norm(outward, axis=1)
        normal = outward.at[:, 0].add(jnp.copysign(length, outward[:, 0]))
        size = jnp.linalg.norm(normal, axis=1, keepdims=True)
        return jnp.where(size > 1e-12, normal / size, 0)


def _radial_unit(tail: Array, dimension: int) -> Array:
    """Chosen so that the typical squared radius, the dimension, stays where it is."""
    return jnp.expm1(tail * dimension) / dimension


def stretch_radius(noise: Array, tail: Array) -> Array:
    """Unit normal `noise` [dimension, n], given heavy tails."""
    squares = jnp.maximum(jnp.sum(noise**2, axis=0), 1e-20)
    return noise * jnp.sqrt(jnp.expm1(tail * squares) / (_radial_unit(tail, len(noise)) * squares))


def radial_log_density(squares: Array, tail: Array, dimension: int) -> Array:
    """The log density of `stretch_radius` at these squared radii, without the normal's constant."""
    unit, squares = _radial_unit(tail, dimension), jnp.maximum(squares, 1e-12)
    before = jnp.log1p(unit * squares) / tail
    spread = (dimension / 2 - 1) * jnp.log(before / squares) if dimension != 2 else 0
    return spread + jnp.log(unit / tail) - (0.5 + tail) * before
