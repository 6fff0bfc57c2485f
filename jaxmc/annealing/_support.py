"""Starts SMC and AIS on a support that few draws of the reference meet."""

from functools import partial

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import phase
from jaxmc._core.trees import PyTree, select
from jaxmc.annealing._path import STAND_IN, Path

_LEAST_SHARE = 1 / 8  # of the pilot that has to lie on the support
_MAX_ROUNDS = 256


def find_wall(log_ratio: Array) -> Array:
    """Find the level at or below which a point is off the support: -inf, or a flat stand-in."""
    least = xp.min(log_ratio)
    wall = least * (1 - 8 * xp.finfo(least.dtype).eps)
    return xp.where((least < STAND_IN) & is_sparse(log_ratio, wall), wall, -xp.inf)


def is_sparse(log_ratio: Array, wall: Array) -> Array:
    return xp.mean(log_ratio <= wall) > 1 - _LEAST_SHARE


def fill_pilot(
    key: Array, path: Path, wall: Array, position: PyTree, log_ratio: Array
) -> tuple[Array, PyTree, Array]:
    """Redraw the points of density zero until enough are not. First give the count of rounds."""

    def redraw(state: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
        new = _draw(keys.fold_in(key, state[0]), path, len(state[2]))
        position, log_ratio = select(state[2] <= wall, new, state[1:])
        return state[0] + 1, position, log_ratio

    def goes_on(state: tuple[Array, PyTree, Array]) -> Array:
        return is_sparse(state[2], wall) & (state[0] < _MAX_ROUNDS)

    rounds, position, log_ratio = control.while_loop(
        goes_on, redraw, (xp.int32(0), position, log_ratio)
    )
    return rounds, position, xp.where(log_ratio <= wall, -xp.inf, log_ratio)


def fill_islands(
    key: Array, path: Path, wall: Array, position: PyTree, log_weights: Array, rounds: Array
) -> tuple[PyTree, Array]:
    """Draw each particle `rounds` times. Its weight is the share of those that met the support.

    The pilot fixed the rounds, so Z stays unbiased.
    """

    def redraw(index: Array, state: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        new, log_ratio = _draw(keys.fold_in(key, index), path, log_weights.size)
        is_hit = ~(log_ratio <= wall)  # a NaN is kept, and reported
        return select(is_hit, new, state[0]), state[1] + is_hit

    none = xp.zeros(log_weights.size, log_weights.dtype)
    position, hits = control.fori_loop(0, rounds, redraw, (position, none))
    return position, xp.log(hits / rounds.astype(hits.dtype)).reshape(log_weights.shape)


@partial(phase, is_brief=True)
def _draw(key: Array, path: Path, count: int) -> tuple[PyTree, Array]:
    position, log_weights = path.start(key, count)
    return position, xp.where(log_weights == -xp.inf, -xp.inf, path.log_ratio(position))
