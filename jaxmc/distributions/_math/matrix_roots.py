"""Square roots of covariance matrices, singular ones included."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.trees import matmul


class Factor(NamedTuple):
    root: Array  # root @ root.T is the matrix; columns past its rank are zero; NaN if invalid
    whitener: Array  # a left inverse of root
    log_volume: Array  # half the log of the product of the eigenvalues that are not zero
    rank: Array


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Array) -> Array:
    """Reduce `flag` over any `vmap`, so that a `cond` on it stays a branch."""
    return flag


@any_in_batch.def_vmap
def _any_in_batch_rule(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_in_batch(flag.any()), False


def _invert_lower(lower: Array) -> Array:
    return solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)


def _by_cholesky(lower: Array, scale: Array) -> Factor:
    log_volume = jnp.log(jnp.diag(lower) * scale).sum()
    rank = jnp.asarray(len(lower), scale.dtype)
    return Factor(scale[:, None] * lower, _invert_lower(lower) / scale, log_volume, rank)


def _by_eigenvectors(correlation: Array, scale: Array) -> Factor:
    fixed = lax.stop_gradient(correlation)
    values, vectors = jnp.linalg.eigh(fixed)
    values, vectors = values[::-1], vectors[:, ::-1]
    rounding = jnp.finfo(values.dtype).eps * values[0]
    kept = values > 4 * rounding
    # Eigenvectors have no derivative at repeated eigenvalues. So they are held fixed, and the
    # derivatives come from a Cholesky factor in their basis, where the matrix is diagonal.
    rotated = jnp.diag(values) + matmul(vectors.T, matmul(correlation - fixed, vectors))
    padding = jnp.diag(~kept).astype(values.dtype)
    inverse = _invert_lower(jnp.linalg.cholesky(jnp.where(kept & kept[:, None], rotated, padding)))
    root = scale[:, None] * matmul(matmul(vectors, rotated * kept), inverse.T)
    whitener = matmul(inverse, (vectors * kept).T) / scale
    upper = jnp.linalg.qr(jnp.concatenate([root, padding]), mode="r")
    root = jnp.where(values[-1] >= -100 * rounding, root, jnp.nan)
    return Factor(root, whitener, jnp.log(abs(jnp.diag(upper))).sum(), kept.sum(dtype=scale.dtype))


def _near_singular(correlation: Array, scale: Array, factorable: Array) -> Factor:
    """Factor by Cholesky if the matrix is `factorable` and of full rank, else by eigenvectors."""
    spectral = _by_eigenvectors(correlation, scale)
    regular = factorable & (spectral.rank == len(scale))
    safe = jnp.where(regular, correlation, jnp.eye(len(scale), dtype=scale.dtype))
    triangular = _by_cholesky(jnp.linalg.cholesky(safe), scale)
    return jax.tree.map(functools.partial(jnp.where, regular), triangular, spectral)


@functools.partial(jax.jit, static_argnames="method")
def factorize(matrix: Array, method: str) -> Factor:
    """Factor a symmetric positive semi-definite matrix. Its rank does not depend on its units."""
    variance = lax.stop_gradient(jnp.diag(matrix))
    scale = jnp.sqrt(jnp.where(variance == 0, 1, variance))
    scaled = matrix / scale / scale[:, None]
    correlation = (scaled + scaled.T) / 2
    if method == "eigh":
        factor = _by_eigenvectors(correlation, scale)
    else:
        lower = jnp.linalg.cholesky(lax.stop_gradient(correlation))
        pivot = jnp.diag(lower).min()
        factor = lax.cond(
            any_in_batch(~(pivot > jnp.finfo(matrix.dtype).eps ** 0.25)),
            lambda: _near_singular(correlation, scale, pivot > 0),
            lambda: _by_cholesky(lower + score(jnp.linalg.cholesky(correlation)), scale),
        )
    symmetric = jnp.all(abs(scaled - scaled.T) < 1e-2)  # loosely: an inverse is far from exact
    return factor._replace(root=jnp.where(symmetric, factor.root, jnp.nan))
