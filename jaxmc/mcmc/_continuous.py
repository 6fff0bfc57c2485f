"""The base of kernels that see the floats of a position as one vector."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.checks import describe
from jaxmc._core.trees import PyTree, is_float, partition
from jaxmc.mcmc._kernel import Kernel


class ContinuousKernel(Kernel):
    def free_leaves(self, position: PyTree) -> PyTree:
        if any(map(jnp.iscomplexobj, jax.tree.leaves(position))):
            raise TypeError(
                f"{type(self).__name__} moves real numbers, but the position is "
                f"{describe(position)}; sample the real and imaginary parts, and join them with "
                "jax.lax.complex in the density"
            )
        # A start written as 0 means 0.0. Only an integer with an explicit dtype, beside other
        # leaves that can move, is taken at its word.
        free = jax.tree.map(lambda x: is_float(x) or jax.typeof(x).weak_type, position)
        return free if any(jax.tree.leaves(free)) else jax.tree.map(lambda _: True, position)

    def _held(self, position: PyTree, tuning: PyTree) -> PyTree:
        return jax.tree.map(lambda x: not is_float(x), position)


def flatten(position: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """The floats of `position` as [dim, chains], and the function that puts them back."""
    leaves, combine = partition(position, is_float)
    sizes = [math.prod(leaf.shape[:-1]) for leaf in leaves]

    def unflatten(flat: Array) -> PyTree:
        parts = zip(xp.split(flat, np.cumsum(sizes)[:-1]), leaves, strict=True)
        return combine([part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in parts])

    return xp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves]), unflatten


def gradient_of(target: Callable[[PyTree], Array], position: PyTree) -> Array:
    """Differentiate each chain's log density in the floats of its `position`: [dim, chains]."""
    x, unflatten = flatten(position)
    return jax.grad(lambda x: target(unflatten(x)).sum())(x)


def unflatten_like(like: PyTree, x: Array) -> PyTree:
    """Undo `flatten` on `x` [..., dim, chains], for floats with the shapes `like` in one chain."""
    leaves, structure = jax.tree.flatten(like)
    parts = xp.split(x, np.cumsum([math.prod(leaf.shape) for leaf in leaves])[:-1], -2)
    shaped = [
        part.reshape(*x.shape[:-2], *leaf.shape, x.shape[-1]).astype(leaf.dtype)
        for part, leaf in zip(parts, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, shaped)


def per_coordinate(name: str, value: PyTree, position: PyTree) -> Array:
    """A number or a pytree that broadcasts against one chain's position, as [dim, 1]."""

    def expand(part: Array, subtree: PyTree) -> PyTree:
        def column(leaf: Array) -> Array | None:
            if not is_float(leaf):
                return None
            return xp.broadcast_to(part, leaf.shape[:-1])[..., None].astype(leaf.dtype)

        return jax.tree.map(column, subtree)

    try:
        return flatten(jax.tree.map(expand, value, position))[0]
    except (ValueError, TypeError) as error:
        one = jax.tree.map(lambda leaf: leaf[..., 0], position)
        raise ValueError(
            f"{name} is {describe(value)}, which does not fit {describe(one)}"
        ) from error
