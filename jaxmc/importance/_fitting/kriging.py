"""A Gaussian process through the few values of a costly g. Points are columns of z."""

import itertools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime import control
from jaxmc._core.trees import matmul, take

# The variance of a quadratic in each axis, and the variance and the length of a rough part. They
# are relative to that of a linear part, and to the root of the dimension.
_KERNELS = np.array(list(itertools.product([0.003, 0.3], [1e-3, 0.05, 3], [1.0, 3, 8])))
_WARPS = np.array([1e3, 1, 0.1])  # in typical values; past these, g is read on a log scale
_JITTER = 3e-5  # of the prior variance; float32 needs it


class Kriging(NamedTuple):
    """It models a monotone function of g with the same sign."""

    z: Array  # [dimension, n]
    kernel: Array
    warped: Array  # [n], the values as it reads them
    whitener: Array  # [n, n], the inverse of the Cholesky factor; 0 for unused points
    whitened: Array  # [n]
    scale: Array

    def predict(self, z: Array) -> tuple[Array, Array]:
        """Give the mean and the standard deviation [m] at `z` [dimension, m]."""
        projected = matmul(self.whitener, _covariance(self.kernel, self.z, z))
        variance = _variance(self.kernel, z) * (1 + _JITTER) - xp.sum(projected**2, 0)
        return matmul(self.whitened, projected), self.scale * xp.sqrt(xp.maximum(variance, 1e-10))

    @property
    def held_out(self) -> Array:
        """Predict each of its own values from all the others."""
        precisions = xp.maximum(xp.sum(self.whitener**2, 0), 1e-20)
        return self.warped - matmul(self.whitened, self.whitener) / precisions


def fit_kriging(z: Array, values: Array) -> Kriging:
    """Choose the kernel and the warp by their marginal likelihood. NaN values are left out."""
    is_used, is_finite = ~xp.isnan(values), xp.isfinite(values)
    count, pairs = is_used.sum(dtype=z.dtype), is_used & is_used[:, None]
    sizes = xp.sort(xp.where(is_finite & (values != 0), xp.abs(values), xp.inf))
    typical = sizes[xp.sum(sizes < xp.inf) // 2]
    scaled = xp.where(is_finite, values / xp.where(typical < xp.inf, typical, 1), 0)
    scaled = xp.where(is_finite | ~is_used, scaled, xp.sign(values) * (xp.abs(scaled).max() + 1))
    warps, scaled = xp.asarray(_WARPS, z.dtype), xp.clip(scaled, -1e12, 1e12)[:, None]
    warped = warps * xp.arcsinh(scaled / warps)
    log_slopes = -xp.sum(xp.log1p((scaled / warps) ** 2), 0) / 2
    identity = xp.eye(len(values), dtype=z.dtype)

    def factor(kernel: Array) -> Array:
        covariance = _covariance(kernel, z, z) + identity * (_JITTER * _variance(kernel, z))
        return xp.cholesky(xp.where(pairs, covariance, identity))

    def likelihoods(kernel: Array) -> Array:
        root = factor(kernel)
        squares = xp.sum(xp.solve_triangular(root, warped, lower=True) ** 2, 0)
        return log_slopes - count / 2 * xp.log(squares) - xp.sum(xp.log(xp.diagonal(root)))

    kernels = xp.asarray(_KERNELS, z.dtype)
    found = control.map_rows(likelihoods, kernels)
    row, column = divmod(xp.argmax(xp.where(xp.isnan(found), -xp.inf, found)), len(warps))
    kernel = take(kernels, row)
    whitener = xp.solve_triangular(factor(kernel), identity, lower=True) * is_used
    whitened = matmul(whitener, warped[:, column])
    return Kriging(
        z, kernel, warped[:, column], whitener, whitened, xp.sqrt(xp.sum(whitened**2) / count)
    )


def _covariance(kernel: Array, a: Array, b: Array) -> Array:
    """Add Matérn's kernel of order 3/2, which allows for kinks, to the polynomial ones."""
    (quadratic, rough, length), dimension = kernel, len(a)
    products = matmul(a.T, b) / dimension
    squares = xp.mean(a**2, 0)[:, None] + xp.mean(b**2, 0) - 2 * products
    distances = xp.sqrt(3 * xp.maximum(squares, 0)) / length
    trend = 4 + products + quadratic * matmul(a.T**2 - 1, b**2 - 1) / dimension
    return trend + rough * (1 + distances) * xp.exp(-distances)


def _variance(kernel: Array, z: Array) -> Array:
    return 4 + xp.mean(z**2 + kernel[0] * (z**2 - 1) ** 2, 0) + kernel[1]
