"""Stacks what each step gives into arrays [chain, draw, ...]."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.hardware.devices import spread
from jaxmc._core.trees import PyTree

# A draw of this many bytes goes straight to its place, which saves a copy of them all. Smaller ones
# would each cost a cache line, so they are stacked as they come and turned at the end.
_WIDE = 32


def stack_draws(
    step: Callable[[PyTree], tuple[PyTree, PyTree]],
    carry: PyTree,
    shapes: PyTree,
    count: int,
    mesh: Mesh | None,
) -> tuple[PyTree, PyTree]:
    """Scan `step(carry) -> (carry, record)`, whose records have these `shapes` [..., chains]."""
    leaves, structure = jax.tree.flatten(shapes)
    tables = {
        i: jnp.zeros((x.shape[-1], count, *x.shape[:-1]), x.dtype)
        for i, x in enumerate(leaves)
        if math.prod(x.shape[:-1]) * x.dtype.itemsize >= _WIDE
    }

    def advance(state: PyTree, index: Array) -> PyTree:
        carry, record = step(state[0])
        rows = dict(enumerate(jax.tree.leaves(record)))
        tables = {
            i: lax.dynamic_update_index_in_dim(table, jnp.moveaxis(rows.pop(i), -1, 0), index, 1)
            for i, table in state[1].items()
        }
        return (carry, spread(tables, mesh)), rows

    (carry, tables), rows = lax.scan(advance, (carry, tables), jnp.arange(count))
    tables |= {i: jnp.moveaxis(x, -1, 0) for i, x in rows.items()}
    return carry, jax.tree.unflatten(structure, [tables[i] for i in range(len(leaves))])
