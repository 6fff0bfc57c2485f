"""A state as a column of floats and a column of discrete sites, and the density there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.trees import PyTree, cast_like, is_float, partition, unravel
from jaxmc.annealing._path import Path
from jaxmc.distributions._interop.protocol import log_prob
from jaxmc.mcmc._target import density_at


class Points(NamedTuple):
    """Each part is [its coordinates, ...], or None if the state has none of that kind."""

    floats: PyTree
    sites: PyTree


Level = Callable[[Points], Array]


def _is_site(leaf: Any) -> bool:
    return not is_float(leaf)


def to_points(position: PyTree) -> Points:
    """Flatten a `position` whose leaves are [..., n]."""

    def columns(leaves: list[Array]) -> Array | None:
        return xp.concatenate([x.reshape(-1, x.shape[-1]) for x in leaves]) if leaves else None

    return Points(*(columns(partition(position, kind)[0]) for kind in (is_float, _is_site)))


def _to_state(like: PyTree, point: Points) -> PyTree:
    state = like
    for part, kind in zip(point, (is_float, _is_site), strict=True):
        if part is not None:
            leaves, combine = partition(state, kind)
            state = combine(cast_like(unravel(part, leaves), leaves))
    return state


def to_position(like: PyTree, points: Points) -> PyTree:
    """Undo `to_points`, given one state that they are `like`."""
    rows = _to_state(like, jax.tree.map(xp.transpose, points))
    return jax.tree.map(lambda leaf: xp.moveaxis(leaf, 0, -1), rows)


def in_one_row(points: Points) -> Points:
    return jax.tree.map(lambda x: x.reshape(len(x), -1), points)


def has_free_floats(path: Path, like: PyTree) -> bool:
    """Tell whether the kernel moves every float over all real numbers."""
    leaves = zip(jax.tree.leaves(like), path.transform.free, strict=True)
    return all(is_free for x, is_free in leaves if is_float(x))


def level_at(path: Path, like: PyTree, point: Points) -> Array:
    state = _to_state(like, point)
    level = density_at(path.top, path.transform, state)
    if has_free_floats(path, like):
        return level
    # A user's kernel may keep to a support that the density does not spell out.
    return xp.where(log_prob(path.reference, path.transform.point(state)) > -xp.inf, level, -xp.inf)
