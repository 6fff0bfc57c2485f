"""Terms that the draws are likely to lack, from runs in which rare outcomes were forced."""

import jax.numpy as jnp
from jax import Array

MOST_ERRORS = 4.0  # by which such terms may shift a derivative
_FEW = 5.0  # draws, of which a run has none once in 150


def split_terms(counts: Array, sizes: Array) -> tuple[Array, Array]:
    """Give the sum of the largest terms, which few draws have, and the norm of all others.

    Each forced run has a term of one of the `sizes` [n], and stands for `counts` [n] of the draws.
    """
    is_sound = jnp.isfinite(counts) & jnp.isfinite(sizes)
    counts, sizes = jnp.where(is_sound, counts, 0), jnp.where(is_sound, sizes, 0)
    order = jnp.argsort(-sizes)
    unit = jnp.maximum(sizes.max(), jnp.finfo(sizes.dtype).tiny)
    counts, sizes = counts[order], sizes[order] / unit
    is_top = (jnp.cumsum(counts) < _FEW) & (counts < 1)
    top, rest = jnp.sum(counts * sizes, where=is_top), jnp.sum(counts * sizes**2, where=~is_top)
    return unit * top, unit * jnp.sqrt(rest)
