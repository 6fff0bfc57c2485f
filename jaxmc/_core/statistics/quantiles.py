"""What the quantiles of independent draws and of chains share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.results.status import Status, flag
from jaxmc._core.trees import PyTree, is_traced, ravel

_MIN_BEYOND = 10  # draws past a quantile, as the verdict asks of the hits of an event


class Levels(NamedTuple):
    """Each is a share of the lower tail of sign × value, since floats near 1 are coarse."""

    tail: Array
    sign: Array

    def spread_over(self, like: PyTree) -> tuple[PyTree, "Levels", np.ndarray]:
        """The shapes of a result, and for each of its numbers the level and the output."""
        shapes = jax.tree.map(lambda x: np.zeros(self.tail.shape + x.shape, bool), like)
        sizes = [x.size for x in jax.tree.leaves(like)]
        outputs = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        rows = np.concatenate([np.repeat(np.arange(self.tail.size), size) for size in sizes])
        columns = np.concatenate([np.tile(x, self.tail.size) for x in outputs])
        return shapes, Levels(*(ravel(x)[rows] for x in self)), columns


def check_level(level: Any) -> Levels:
    if is_traced(level):
        level = jnp.asarray(level, float)
        return Levels(jnp.where(level > 0.5, 1 - level, level), jnp.where(level > 0.5, -1.0, 1.0))
    level = np.asarray(jax.device_get(level), float)
    if not (level.size and np.all((level > 0) & (level < 1))):
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.99, got {level}")
    fields: Any = np.minimum(level, 1 - level), np.where(level > 0.5, -1.0, 1.0)
    return Levels(*fields)


class Bracket(NamedTuple):
    value: Array
    stderr: Array
    slope: Array  # of the quantile in its level
    is_atom: Array
    status: Array


def bracket(at: Callable[[Array], Array], tail: Array, ess: Array | int) -> Bracket:
    """The error from the quantiles `at` two errors of the level to each side (Woodruff 1952)."""
    reach = 1.96 * jnp.sqrt(tail * (1 - tail) / ess)
    low, value, high = (at(tail + side * reach) for side in (-1, 0, 1))
    is_atom = (low == value) | (high == value)
    stderr = (high - low) / 1.96 / jnp.where(is_atom, 1, 2)
    stderr = jnp.maximum(stderr, jnp.finfo(value.dtype).eps / 2 * jnp.abs(value))  # floats tie too
    status = flag(Status.INVALID_PARAMETER, ~(tail > 0))
    status |= flag(Status.TOO_FEW_DRAWS, tail * ess < _MIN_BEYOND)
    status |= flag(Status.NONFINITE_VALUE, ~jnp.isfinite(value))
    return Bracket(value, stderr, (high - low) / (2 * reach), is_atom, status)
