"""Rotates a long leaf to a basis in which its entries are about independent, given the rest.

A random walk, a Gaussian process or a lattice field has neighbours that pull on one another. In the
eigenvectors of that pull each amplitude has its own precision, which a diagonal metric or a `Map`
can follow. For a field this is Fourier acceleration (Batrouni et al. 1985).
"""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime.control import map_rows, when
from jaxmc._core.trees import Node, PyTree, is_float, matmul
from jaxmc.mcmc._reparameterize.waves import KINDS, in_waves

# Shorter axes tend to hold unlike things. Longer ones have more eigenvectors than the draws can
# tell, and get standing waves, those of any series whose law does not change along it.
_SHORTEST, _LONGEST_LEARNED = 16, 256
_MOST_LEAVES = 4
_LEAST_GAIN = 0.05  # in the mean log of the precisions; a walk gains 0.7, and a plane field 0.2


class Rotation(Node):
    """Acts on the rows of [dim, draws] from `start` on, which hold a leaf of this `shape`.

    `bases` has for each axis an orthogonal matrix, or None if it is too short or too long. For
    those that are too long, `waves` has the kind of standing waves.
    """

    _static = ("start", "shape")

    def __init__(
        self,
        start: int,
        shape: tuple[int, ...],
        bases: Sequence[Array | None],
        is_used: Array,
        waves: Array | None,
    ) -> None:
        self.start, self.shape, self.bases = start, shape, tuple(bases)
        self.is_used, self.waves = is_used, waves

    def used_if(self, is_used: Array) -> "Rotation":
        return Rotation(self.start, self.shape, self.bases, is_used, self.waves)

    def leaf_of(self, x: Array) -> Array:
        return x[self.start : self.start + math.prod(self.shape)].reshape(*self.shape, -1)

    def turn(self, leaf: Array, back: bool = False) -> Array:
        for axis, (size, basis) in enumerate(zip(self.shape, self.bases, strict=True)):
            rows = self.along(axis, leaf)
            if basis is not None:
                leaf = matmul(basis if back else basis.T, rows).reshape(leaf.shape)
            elif size > _LONGEST_LEARNED:
                assert self.waves is not None
                leaf = in_waves(rows, self.waves[axis], back).reshape(leaf.shape)
        return leaf

    def along(self, axis: int, leaf: Array) -> Array:
        return leaf.reshape(math.prod(self.shape[:axis]), self.shape[axis], -1)

    def apply(self, x: Array, back: bool) -> Array:
        def turned() -> Array:
            rows = self.turn(self.leaf_of(x), back).reshape(-1, x.shape[-1]).astype(x.dtype)
            return xp.concatenate([x[: self.start], rows, x[self.start + len(rows) :]])

        return when(self.is_used, turned, x)


Rotations = tuple[Rotation, ...]


def rotate(rotations: Rotations | None, x: Array, back: bool = False) -> Array:
    """Take points or gradients [dim, draws] to the amplitudes of the bases, or `back` from them."""
    for rotation in rotations or ():
        x = rotation.apply(x, back)
    return x


def any_used(rotations: Rotations | None) -> Array:
    return xp.stack([xp.bool(False), *(x.is_used for x in rotations or ())]).any()


def idle_rotations(position: PyTree, dtype: np.dtype) -> Rotations:
    """Make room to rotate the largest leaves [..., chains] that have a long axis."""
    shapes = [x.shape[:-1] for x in jax.tree.leaves(position) if is_float(x)]
    starts = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    long = [i for i, shape in enumerate(shapes) if max(shape, default=0) >= _SHORTEST]

    def idle(i: int) -> Rotation:
        learned = range(_SHORTEST, _LONGEST_LEARNED + 1)
        bases = [xp.eye(size, dtype=dtype) if size in learned else None for size in shapes[i]]
        waves = xp.zeros(len(bases), "int32") if max(shapes[i]) > _LONGEST_LEARNED else None
        return Rotation(starts[i], shapes[i], bases, xp.bool(False), waves)

    return tuple(map(idle, sorted(long, key=lambda i: -math.prod(shapes[i]))[:_MOST_LEAVES]))


def fit_rotation(like: Rotation, gradients: Array, training: Array, held_out: Array) -> Rotation:
    """Find the eigenvectors of the mean curvature, which is the covariance of the `gradients`.

    They are used if they leave that of the held-out draws nearer to diagonal. By Hadamard's
    inequality the product of its diagonal then falls. Both weights are [draws], of 0 or 1.
    """
    leaf = like.leaf_of(gradients)
    leaf -= xp.sum(training * leaf, -1, keepdims=True) / training.sum()
    leaf /= xp.abs(leaf).max()  # so that no square overflows

    def eigenvectors(axis: int) -> Array:
        rows = xp.moveaxis(training * leaf, axis, 0).reshape(like.shape[axis], -1)
        return xp.eigh(matmul(rows, rows.T))[1].astype(leaf.dtype)

    def log_size(leaf: Array, weights: Array = held_out) -> Array:
        return xp.log(xp.sum(weights * leaf**2, -1)).mean()

    def best_waves(axis: int) -> Array:
        def size_in(kind: Array) -> Array:
            amplitudes = in_waves(like.along(axis, leaf), kind, False)
            return log_size(amplitudes.reshape(leaf.shape), training)

        is_long = like.shape[axis] > _LONGEST_LEARNED
        return xp.argmin(map_rows(size_in, xp.arange(KINDS))) if is_long else xp.int32(0)

    bases = [None if x is None else eigenvectors(axis) for axis, x in enumerate(like.bases)]
    waves = None
    if like.waves is not None:
        waves = xp.stack(list(map(best_waves, range(len(bases))))).astype("int32")
    new = Rotation(like.start, like.shape, bases, like.is_used, waves)
    return new.used_if(log_size(new.turn(leaf)) < log_size(leaf) - _LEAST_GAIN)
