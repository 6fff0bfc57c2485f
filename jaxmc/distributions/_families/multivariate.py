"""Elliptical distributions on vectors."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxmc._core.checks import check_option
from jaxmc._core.runtime.control import when
from jaxmc._core.trees import PyTree, matmul
from jaxmc.distributions._base import (
    Distribution,
    as_parameters,
    is_finite,
    is_positive,
    mask_invalid,
)
from jaxmc.distributions._math.matrix_roots import Factor, any_in_batch, factorize
from jaxmc.distributions._math.noise import Shape, normal, normal_tails
from jaxmc.distributions._math.special import log_gamma_ratio
from jaxmc.distributions._samplers.log_gamma import LogGamma


class _Elliptical(Distribution):
    """loc + root @ z, for a spherical z. The matrix is factored once, in the constructor."""

    loc: Array
    _factor: Factor

    def _set(self, loc: Array, matrix: Array, method: str) -> None:
        check_option("method", method, ("cholesky", "eigh"))
        size = matrix.shape[:1]
        if matrix.ndim != 2 or matrix.shape != size * 2 or loc.shape not in ((), size):
            raise ValueError(
                f"{type(self).__name__} takes a vector [d] and a matrix [d, d], got shapes "
                f"{loc.shape} and {matrix.shape}; use vmap for a batch, and Normal or StudentT "
                "for independent coordinates"
            )
        self.loc = jnp.broadcast_to(loc, size)
        self._factor = factorize(matrix, method)
        self._validate()

    def _matrix(self) -> Array:
        return matmul(self._factor.root, self._factor.root.mT)

    def _requirements(self) -> dict[str, Any]:
        return {
            "the mean or loc must be finite": is_finite(self.loc).all(),
            "the covariance or scale matrix must be finite, symmetric and positive semi-definite, "
            "not indefinite": is_finite(self._factor.root).all(),
        }

    def _from_latent(self, z: Array) -> Array:
        return mask_invalid(self._valid(), self.loc + matmul(z, self._factor.root.T))

    def _log_spherical(self, squared_radius: Array, rank: Array) -> Array:
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        self._check_event_shape(self.loc.shape, x)
        factor = self._factor
        z = matmul(x - self.loc, factor.whitener.T)
        inside = self._log_spherical((z * z).sum(-1), lax.stop_gradient(factor.rank))
        penalty = _off_support(*lax.stop_gradient((x, z, self.loc, factor)))
        return mask_invalid(self._valid(), inside - factor.log_volume + penalty)

    def _zero_offsets(self) -> PyTree:
        return {"loc": jnp.zeros_like(self.loc), "root": jnp.zeros_like(self._factor.root)}

    def _with_offsets(self, free: PyTree) -> Self:
        root, whitener, log_volume, rank = self._factor
        kept = jnp.arange(len(root), dtype=rank.dtype) < rank
        change = free["root"] * (kept & kept[:, None])
        lower = jnp.tril(change, -1) + jnp.diag(jnp.exp(jnp.diag(change)))
        whitener = solve_triangular(lower, whitener, lower=True)
        factor = Factor(matmul(root, lower), whitener, log_volume + jnp.trace(change), rank)
        return self._replace(loc=self.loc + matmul(root, free["loc"]), _factor=factor)


def _off_support(x: Array, z: Array, loc: Array, factor: Factor) -> Array:
    """Return -inf where x is off a singular matrix's subspace by more than rounding, else 0."""

    def measure() -> Array:
        eps = jnp.finfo(loc.dtype).eps
        residual = x - loc - matmul(z, factor.root.T)
        size = abs(x) + abs(loc)
        size = size + matmul(matmul(size, abs(factor.whitener.T)), abs(factor.root.T))
        slack = 10 * eps**0.5 * jnp.linalg.norm(factor.root, axis=1) + 4 * eps * size
        off = (factor.rank < len(loc)) & jnp.any(abs(residual) > slack, -1)
        return jnp.where(off, -jnp.inf, 0).astype(z.dtype)

    singular = any_in_batch(factor.rank < len(loc))
    return when(singular, measure, jnp.zeros(z.shape[:-1], z.dtype))


class MultivariateNormal(_Elliptical):
    """Normal with `mean` [d] and covariance `cov` [d, d].

    `method` is "cholesky", which turns to eigenvectors if `cov` is singular, or "eigh". A singular
    normal has its density on the subspace that it spans, and -inf off it.

    >>> x = MultivariateNormal(jnp.zeros(2), jnp.ones((2, 2))).sample(jax.random.key(0))
    >>> bool(jnp.isclose(x[0], x[1]))
    True
    """

    _is_gaussian = True

    def __init__(self, mean: ArrayLike, cov: ArrayLike, *, method: str = "cholesky") -> None:
        loc, matrix = as_parameters(mean, cov)
        self._set(loc, matrix, method)

    @property
    def mean(self) -> Array:
        return self.loc

    @property
    def cov(self) -> Array:
        return self._matrix()

    def _log_spherical(self, squared_radius: Array, rank: Array) -> Array:
        return -0.5 * (squared_radius + rank * math.log(2 * math.pi))

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._from_latent(normal(key, shape + self.loc.shape, self.loc.dtype))

    def _standard_size(self) -> int:
        return len(self.loc)

    def _from_standard(self, z: Array) -> Array:
        return self._from_latent(z.astype(self.loc.dtype))

    def _to_standard(self, x: Array) -> Array:
        return mask_invalid(self._valid(), matmul(x - self.loc, self._factor.whitener.T))


class MultivariateStudentT(_Elliptical):
    """loc + y / sqrt(χ²/df), where y is normal with covariance `scale_matrix` [d, d].

    `df` is a scalar, and `method` is as for `MultivariateNormal`.

    >>> p = MultivariateStudentT(4.0, jnp.zeros(2), jnp.eye(2))
    >>> p.sample(jax.random.key(0), (3,)).shape
    (3, 2)
    """

    _has_slow_quantile = True

    def __init__(
        self, df: ArrayLike, loc: ArrayLike, scale_matrix: ArrayLike, *, method: str = "cholesky"
    ) -> None:
        self.df, centre, matrix = as_parameters(df, loc, scale_matrix)
        if self.df.ndim:
            raise ValueError(f"df must be a scalar, got shape {self.df.shape}")
        self._set(centre, matrix, method)

    @property
    def scale_matrix(self) -> Array:
        return self._matrix()

    def _requirements(self) -> dict[str, Any]:
        return super()._requirements() | {"df must be positive and finite": is_positive(self.df)}

    def _log_spherical(self, squared_radius: Array, rank: Array) -> Array:
        constant = log_gamma_ratio(self.df / 2, rank / 2) - rank / 2 * math.log(2 * math.pi)
        return constant - (self.df + rank) / 2 * jnp.log1p(squared_radius / self.df)

    def _sample(self, key: Array, shape: Shape) -> Array:
        normal_key, gamma_key = jax.random.split(key)
        z = normal(normal_key, shape + self.loc.shape, self.loc.dtype)
        return self._from_latent(
            z * jnp.exp(-LogGamma(self.df / 2).draw(gamma_key, (*shape, 1)) / 2)
        )

    def _standard_size(self) -> int:
        return len(self.loc) + 1

    def _from_standard(self, z: Array) -> Array:
        z = z.astype(self.loc.dtype)
        log_precision = LogGamma(self.df / 2).quantile(*normal_tails(-z[-1]))
        return self._from_latent(z[:-1] * jnp.exp(-log_precision / 2))

    def _zero_offsets(self) -> PyTree:
        return super()._zero_offsets() | {"df": jnp.zeros_like(self.df)}

    def _with_offsets(self, free: PyTree) -> Self:
        return super()._with_offsets(free)._replace(df=self.df * jnp.exp(free["df"]))
