"""Elliptical densities in standard space. Points are columns here: z is [dimension, n]."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.trees import matmul
from jaxmc.importance._proposal.reductions import total

TAIL = 0.08  # of a component before it is polished, times the root of the dimension
MIN_EIGENVALUE = 1e-6  # of a correlation matrix


def least_scale(loc: Array) -> Array:
    """Give the width below which a fit at `loc` would rest on a few floats."""
    return 1e-5 * xp.clip(xp.abs(loc), 1e-6, 1)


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
    def spherical(scale: Array, dimension: int, rank: int) -> "Components":
        """Centred spheres of the given scales [components]."""
        ones = xp.ones((len(scale), dimension), scale.dtype)
        basis = ones[:, :, None] * xp.eye(dimension, rank, dtype=scale.dtype)
        tails = ones[:, 0] * TAIL / math.sqrt(dimension)
        return Components(0 * ones, scale[:, None] * ones, basis, ones[:, :rank], tails)

    @staticmethod
    def from_roots(loc: Array, roots: Array) -> "Components":
        """Components of full rank, from roots [components, dimension, dimension] of covariances."""
        scale = xp.maximum(xp.sqrt(total(roots**2, 2)), least_scale(loc))
        rows = roots / scale[:, :, None]
        eigenvalues, basis = xp.eigh(matmul(rows, rows.mT))
        stretch = xp.sqrt(xp.maximum(eigenvalues, MIN_EIGENVALUE))
        tails = xp.full_like(loc[:, 0], TAIL / math.sqrt(loc.shape[1]))
        return Components(loc, scale, basis, stretch, tails)

    @property
    def roots(self) -> Array:
        """Undo `from_roots`, up to a rotation."""
        return self.scale[:, :, None] * self.basis * self.stretch[:, None]

    @property
    def log_volume(self) -> Array:
        return total(xp.log(self.scale), 1) + total(xp.log(self.stretch), 1)

    def whiten(self, z: Array) -> tuple[Array, Array | float]:
        """y along the basis [components, rank, n], and the squared length of the rest of it."""
        count, dimension, rank = self.basis.shape
        rows = self.basis.mT / (self.stretch[:, :, None] * self.scale[:, None])
        along = matmul(_stacked(rows), z).reshape(count, rank, -1)
        along -= total(rows * self.loc[:, None], 2)[:, :, None]
        if rank == dimension:
            return along, 0.0
        whole = total(((z - self.loc[:, :, None]) / self.scale[:, :, None]) ** 2, 1)
        return along, xp.maximum(whole - total((along * self.stretch[:, :, None]) ** 2, 1), 0)

    def log_density(self, z: Array) -> tuple[Array, Array]:
        """[components, n], without the normal's constant; and the noise's squared radius."""
        along, rest = self.whiten(z)
        radial, squares = radial_log_density(total(along**2, 1) + rest, self.tail[:, None], len(z))
        return radial - self.log_volume[:, None], squares

    def transform(self, chosen: Array, noise: Array) -> Array:
        """Draws from unit normal `noise`, of the components marked in `chosen` [components, n]."""
        count, dimension, rank = self.basis.shape
        tails = xp.stack([self.tail, _radial_unit(self.tail, dimension)], axis=1)
        picked = matmul(xp.hstack([self._mirror(), self.loc, self.scale, tails]).T, chosen)
        mirror, loc, scale, (tail, unit) = xp.split(picked, dimension * np.arange(1, 4))
        y = (noise - 2 * mirror * total(mirror * noise)) * _radial_gain(noise, tail, unit)
        directions = _stacked(self.basis.mT)
        along = matmul(directions, y).reshape(count, rank, -1)
        along *= (self.stretch - 1)[:, :, None] * chosen[:, None]
        return loc + scale * (y + matmul(directions.T, along.reshape(count * rank, -1)))

    def _mirror(self) -> Array:
        """Reflections that turn the first coordinate of the noise away from the origin.

        They leave each density as it is. The edge of a rare event faces the origin, and Sobol
        points resolve an edge far better if it lies across one of their axes.
        """
        outward = self.scale * self.loc
        along = (self.stretch - 1) * total(self.basis * outward[:, :, None], 1)
        outward += total(self.basis * along[:, None], 2)
        length = xp.copysign(xp.sqrt(total(outward**2, 1)), outward[:, 0])
        normal = outward + length[:, None] * (np.arange(outward.shape[1]) == 0)
        size = xp.sqrt(total(normal**2, 1))[:, None]
        return xp.where(size > 1e-12, normal / size, 0)


def _radial_unit(tail: Array, dimension: int) -> Array:
    """Chosen so that the typical squared radius, the dimension, stays where it is."""
    return xp.expm1(tail * dimension) / dimension


def _radial_gain(noise: Array, tail: Array, unit: Array) -> Array:
    squares = total(noise**2) + 1e-20
    return xp.sqrt(xp.expm1(tail * squares) / (unit * squares))


def stretch_radius(noise: Array, tail: Array) -> Array:
    """Unit normal `noise` [dimension, n], given heavy tails."""
    return noise * _radial_gain(noise, tail, _radial_unit(tail, len(noise)))


def radial_log_density(squares: Array, tail: Array, dimension: int) -> tuple[Array, Array]:
    """The log density of `stretch_radius` at these squared radii, and what they were before it."""
    unit, squares = _radial_unit(tail, dimension), xp.maximum(squares, 1e-12)
    before = xp.log1p(unit * squares) / tail
    spread = (dimension / 2 - 1) * xp.log(before / squares) if dimension != 2 else 0
    return spread + xp.log(unit / tail) - (0.5 + tail) * before, before


def radial_slopes(
    squares: Array, before: Array, tail: Array, dimension: int, cotangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Pull `cotangents` of both results of `radial_log_density` back to `squares` and `tail`."""
    unit, squares, power = (
        _radial_unit(tail, dimension),
        xp.maximum(squares, 1e-12),
        dimension / 2 - 1,
    )
    of_density, growth = cotangents[0], dimension + 1 / unit  # of the log of the unit
    of_before = cotangents[1] + of_density * (power / before - (0.5 + tail))
    through_unit = of_before * (unit / tail) / (1 + unit * squares)
    of_tail = growth * squares * through_unit - of_before * before / tail
    of_tail += of_density * (growth - 1 / tail - before)
    return through_unit - power * of_density / squares, of_tail.sum(-1)


def _stacked(rows: Array) -> Array:
    """[components × rank, dimension]. Fused into a product, this fails XLA's compiler for GPUs."""
    return xp.optimization_barrier(rows.reshape(-1, rows.shape[-1]))
