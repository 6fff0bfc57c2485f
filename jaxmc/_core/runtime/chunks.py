"""Every size that was chosen for the hardware, and a map in pieces of such a size."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.runtime.memory import available, peak_bytes
from jaxmc._core.trees import PyTree

# Numbers that one pass of a loop handles. A CPU wants them in its cache; an accelerator wants
# enough of them to hide the cost of launching a kernel.
_CHUNK_ELEMENTS = {"cpu": 2**16}
_ACCELERATOR_CHUNK_ELEMENTS = 2**22
_MOST_PROBLEMS = 128  # at once on a CPU, whose lanes they fill
_SHARING = 8  # so many problems with one key hide the cost of its random numbers


def chunk_size(elements_each: int) -> int:
    """How many items, of so many numbers each, to process at a time.

    This sets shapes, so it has to go by the default backend: a program is lowered only afterwards.
    """
    elements = _CHUNK_ELEMENTS.get(jax.default_backend(), _ACCELERATOR_CHUNK_ELEMENTS)
    return max(1, elements // max(1, elements_each))


def largest_on_host() -> int:
    """How many numbers an array of NumPy's statistics may hold. With more, compiling repays."""
    return 2**22 if jax.default_backend() == "cpu" else 2**19


def largest_piece() -> int:
    """How many numbers an array inside the density of all chains may hold."""
    return 2**24 if jax.default_backend() == "cpu" else 2**28


def problems_at_once(largest: int, branches: bool, shares_key: bool) -> int:
    """How many problems of a batch to vectorise, if the `largest` array of one has so many numbers.

    A CPU runs those alone that take their own `branches`. An accelerator takes all that fit.
    """
    if jax.default_backend() != "cpu":
        return int(max(1, min(available(None) / 2 / peak_bytes(largest), 2**31)))
    if branches:
        return 1
    least = min(chunk_size(largest // _SHARING), _SHARING) if shares_key else 1
    return min(max(chunk_size(largest), least), _MOST_PROBLEMS)


def map_in_pieces(fn: Callable[[PyTree], PyTree], rows: PyTree, most: int) -> PyTree:
    """Run `lax.map` with a batch size, but with one body: copies fill up the last piece."""
    count = len(jax.tree.leaves(rows)[0])
    size = next((x for x in range(most, most // 2, -1) if count % x == 0), most)
    if size == 1:
        return lax.map(fn, rows)
    pieces = -(-count // size)

    def split(x: Array) -> Array:
        if spare := pieces * size - count:
            x = jnp.concatenate([x, jnp.broadcast_to(x[-1], (spare, *x.shape[1:]))])
        return x.reshape(pieces, size, *x.shape[1:])

    results = lax.map(jax.vmap(fn), jax.tree.map(split, rows))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], results)
