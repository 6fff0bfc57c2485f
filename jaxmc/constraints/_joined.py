"""Leaves under like constraints, joined into one array so that their map is compiled once."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.trees import Node
from jaxmc.constraints._sets import CorrCholesky, CovCholesky, HalfLine, Interval, Real, Simplex

# The maps of angles and of ordered entries are fitted to each leaf, and a user's may be anything.
_JOINABLE = Real, HalfLine, Interval, Simplex, CovCholesky, CorrCholesky
_MIN_JOINED = 8  # fewer leaves compile about as fast apart, where no step has to copy them


class Joined(Node):
    """One `constraint` for the leaves at these `indices`, whose members lie along one axis."""

    _static = ("indices", "batch_shapes")

    def __init__(self, indices: Sequence[int], constraints: list[Any], leaves: list[Array]) -> None:
        rank = constraints[indices[0]]._rank
        self.indices = tuple(indices)
        self.batch_shapes = tuple(leaves[i].shape[: leaves[i].ndim - rank] for i in indices)
        self.constraint = self.join_bounds(constraints)

    def join_bounds(self, constraints: list[Any]) -> Any:
        """Make one constraint of this group's entries among `constraints`."""

        def join(*bounds: Any) -> Any:
            if all(x is bounds[0] for x in bounds) and not np.ndim(bounds[0]):
                return bounds[0]
            pairs = zip(bounds, self.batch_shapes, strict=True)
            return xp.concatenate([xp.broadcast_to(x, shape).ravel() for x, shape in pairs])

        return jax.tree.map(join, *(constraints[i] for i in self.indices))

    def join(self, leaves: list[Array]) -> Array:
        """Concatenate this group's `leaves`, constrained or not, into [members, ...]."""
        pairs = zip((leaves[i] for i in self.indices), self.batch_shapes, strict=True)
        return xp.concatenate([x.reshape(math.prod(s), *x.shape[len(s) :]) for x, s in pairs])

    def split(self, joined: Array) -> dict[int, Array]:
        """Undo `join`, and return the leaves by index."""
        ends = np.cumsum([math.prod(shape) for shape in self.batch_shapes])
        parts = zip(self.indices, xp.split(joined, ends[:-1]), self.batch_shapes, strict=True)
        return {i: x.reshape((*shape, *x.shape[1:])) for i, x, shape in parts}


def join_alike(constraints: list[Any], leaves: list[Array], free: Sequence[bool]) -> list[Any]:
    """Replace each large group of like `constraints` by a `Joined` at its first leaf, and None."""
    groups = defaultdict(list)
    for index, (constraint, leaf) in enumerate(zip(constraints, leaves, strict=True)):
        if type(constraint) in _JOINABLE:
            member = leaf.shape[leaf.ndim - constraint._rank :]
            groups[jax.tree.structure(constraint), member, leaf.dtype, free[index]].append(index)
    entries = list(constraints)
    for indices in groups.values():
        if len(indices) >= _MIN_JOINED:
            for index in indices:
                entries[index] = None
            entries[indices[0]] = Joined(indices, constraints, leaves)
    return entries
