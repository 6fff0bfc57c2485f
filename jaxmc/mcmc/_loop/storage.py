"""Where draws are put: step by step into a few rows, and those into arrays [chain, draw, ...]."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.runtime.devices import spread
from jaxmc._core.trees import PyTree, take
from jaxmc.mcmc._kernel import Info

_FEWEST_NUMBERS, _MOST_NUMBERS, _MOST_ROWS = 2**16, 2**19, 4096  # in a turn of a bare call


class Rows(NamedTuple):
    """Leaves [rows, ..., chains]. The info is joined in few tables, as each write is a launch."""

    positions: PyTree
    tables: dict[str, Array]

    @staticmethod
    def filled(count: int, position: PyTree, info: Info) -> "Rows":
        one = Rows(position, _join(info))
        return jax.tree.map(lambda x: xp.broadcast_to(x, (count, *x.shape)), one)

    def write(self, row: Array, position: PyTree, info: Info) -> "Rows":
        def put(rows: Array, x: Array) -> Array:
            return lax.dynamic_update_index_in_dim(rows, x, row, 0, allow_negative_indices=False)

        return jax.tree.map(put, self, Rows(position, _join(info)))

    def read(self, count: int, like: Info) -> tuple[PyTree, Info]:
        """The first `count` positions, and their info."""
        positions, tables = take(self, slice(count))
        info = {}
        for name, x in sorted(like.items()):
            size, table = math.prod(x.shape[:-1]), tables[_kind(x)]
            info[name] = _unpack(table[:, :size].reshape(count, *x.shape), x.dtype)
            tables[_kind(x)] = table[:, size:]
        return positions, info


def _pack(x: Array) -> Array:
    """Booleans and 32-bit numbers as words, which can share a table."""
    if x.dtype == bool:
        return x.astype(xp.uint32)
    return xp.bitcast_convert_type(x, xp.uint32) if x.dtype.itemsize == 4 else x


def _unpack(x: Array, dtype: np.dtype) -> Array:
    return xp.bitcast_convert_type(x, dtype) if dtype.itemsize == 4 else x.astype(dtype)


def _kind(x: Array) -> str:
    return "uint32" if x.dtype == bool or x.dtype.itemsize == 4 else x.dtype.name


def _join(info: Info) -> dict[str, Array]:
    parts: dict[str, list[Array]] = {}
    for _, x in sorted(info.items()):
        parts.setdefault(_kind(x), []).append(_pack(x).reshape(-1, x.shape[-1]))
    return {kind: xp.concatenate(arrays) for kind, arrays in parts.items()}


def rows_at_a_time(least: int, size: int, total: int) -> int:
    """Choose a multiple of `least` rows of this `size`. A bare call pays for each turn."""
    if not on_host():
        return least
    # The warm-up carries the rows too, so a run that has many numbers takes several turns.
    numbers = min(max(total * size // 4, _FEWEST_NUMBERS), _MOST_NUMBERS)
    return least * max(min(numbers // size // least, _MOST_ROWS // least, -(-total // least)), 1)


def _join_parts(parts: Sequence[Array], total: int) -> Array:
    last = parts[-1][: total - sum(map(len, parts[:-1]))]
    return xp.concatenate([xp.moveaxis(x, -1, 0) for x in (*parts[:-1], last)], 1)


def stack_draws(
    draw: Callable[[PyTree, Array], tuple[PyTree, PyTree]],
    carry: PyTree,
    shapes: PyTree,
    total: int,
    room: int,
    mesh: Mesh | None,
) -> tuple[PyTree, PyTree]:
    """Gather `total` records with these `shapes` [..., chains], as [chains, total, ...].

    `draw(carry, count) -> (carry, records)` gives `room` of them, of which `count` are new.
    """
    if on_host():  # where nothing is written in place
        parts = []
        for done in range(0, total, room):
            carry, records = draw(carry, xp.int32(min(room, total - done)))
            parts.append(records)
        return carry, jax.tree.map(lambda *x: _join_parts(x, total), *parts)
    # The first turn takes the remainder, and the second writes over its surplus.
    turns = -(-total // room)
    surplus = turns * room - total

    def turn(index: Array, state: PyTree) -> PyTree:
        carry, records = draw(state[0], xp.where(index == 0, room - surplus, room).astype(xp.int32))
        offset = xp.maximum(index * room - surplus, 0)

        def put(table: Array, x: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(table, xp.moveaxis(x, -1, 0), offset, 1)

        return carry, spread(jax.tree.map(put, state[1], records), mesh)

    tables = jax.tree.map(lambda x: xp.zeros((x.shape[-1], total, *x.shape[:-1]), x.dtype), shapes)
    return lax.fori_loop(0, turns, turn, (carry, tables))
