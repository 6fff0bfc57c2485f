"""Complex numbers, as the two real ones that every estimator works with."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.trees import PyTree, as_pytree


class Parts(NamedTuple):
    real: Array
    imag: Array


def _is_parts(node: Any) -> bool:
    return isinstance(node, Parts)


def has_parts(tree: PyTree) -> bool:
    return any(map(_is_parts, jax.tree.leaves(tree, _is_parts)))


def split(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: Parts(x.real, x.imag) if jnp.iscomplexobj(x) else x, tree)


def join(tree: PyTree, by: Callable[[Array, Array], Array] = xp.complex) -> PyTree:
    return jax.tree.map(lambda x: by(*x) if _is_parts(x) else x, tree, is_leaf=_is_parts)


def in_parts(f: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    return Partial(_in_parts, as_pytree(f))


def _in_parts(f: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
    return split(f(x))


def jointly(by: Callable[[Array, Array], Array], x: Array, like: PyTree) -> Array:
    """`x` [outputs], where both parts of each complex output in `like` are joined `by`."""
    if not has_parts(like):
        return x
    partners, start = np.arange(len(x)), 0
    for node in jax.tree.leaves(like, _is_parts):
        end = start + sum(leaf.size for leaf in jax.tree.leaves(node))
        if _is_parts(node):
            partners[start:end] = np.roll(partners[start:end], node.real.size)
        start = end
    return xp.where(partners == np.arange(len(x)), x, by(x, x[partners]))
