"""A fence for the compiler."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxmc._core.trees import PyTree


def materialize(tree: PyTree) -> PyTree:
    """`tree`, computed once and stored.

    On a CPU, XLA takes random bits for cheap: it makes them again in every kernel that reads them,
    and inside reductions it does so without vector instructions. It fuses across a bare barrier in
    JAX 0.10, but never across a conditional.
    """
    if jax.default_backend() != "cpu":
        return tree
    always = lax.optimization_barrier(True)
    return lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), tree)
