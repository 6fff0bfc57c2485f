"""Uniform and normal noise that is as fine in the upper tail as in the lower.

A probability is carried as a pair `(u, v)` with u + v = 1, since floats near 1 are coarse: the
smaller of the two has full relative precision.
"""

import functools
import math
from typing import Any

import jax
import numpy as np
import scipy.special
from jax import Array

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.random import keys

Shape = tuple[int, ...]


def random_words(key: Array, shape: Shape, dtype: Any) -> Array:
    """Return random unsigned integers as wide as the float `dtype`."""
    return keys.bits(key, shape, f"uint{xp.finfo(dtype).bits}")


def random_word_pairs(key: Array, shape: Shape, dtype: Any) -> tuple[Array, Array]:
    """Return two arrays of words from a `fast_key`. A new key is two words for the cost of one."""
    if dtype == np.float32:
        words = jax.random.key_data(jax.random.split(key, shape))
        return words[..., 0], words[..., 1]
    first, second = jax.random.split(key)
    return random_words(first, shape, dtype), random_words(second, shape, dtype)


def to_uniform(words: Array) -> tuple[Array, Array]:
    """Return the pair `(u, v)` from all the bits of `words`. Neither is ever 0."""
    width = 8 * words.dtype.itemsize

    def convert(words: Array) -> Array:
        # The sum comes last, or XLA would fold 2**-width into a caller's scale, and underflow.
        return words.astype(f"float{width}") * 2.0**-width + 2.0 ** -(width + 1)

    return convert(words), convert(~words)


def uniform(key: Array, shape: Shape, dtype: Any) -> tuple[Array, Array]:
    return to_uniform(random_words(key, shape, dtype))


def normal(key: Array, shape: Shape, dtype: Any) -> Array:
    """Return unit normals. In float32 they reach 6.3, where `jax.random.normal` stops at 5.4."""
    return normal_quantile(*uniform(key, shape, dtype))


def log_first(u: Array, v: Array) -> Array:
    """Return log(u), from whichever of the pair is the more precise."""
    small = u < v
    return xp.where(small, xp.log(xp.where(small, u, 1)), xp.log1p(-xp.where(small, 0, v)))


def normal_cdf(z: Array) -> Array:
    return 0.5 * xp.erfc(-z * math.sqrt(0.5))


def normal_tails(z: Array) -> tuple[Array, Array]:
    """Return the pair `(u, v)` of a normal `z`, which is held where its tail would underflow."""
    limit = 12.9 if z.dtype == np.float32 else 37.5
    z = xp.clip(z, -limit, limit)
    return normal_cdf(z), normal_cdf(-z)


def normal_log_pdf(z: Array) -> Array:
    return -0.5 * z * z - 0.5 * math.log(2 * math.pi)


def polynomial(coefficients: Any, x: Array) -> Array:
    """Apply Horner's rule, lowest order first, unrolled so that it fuses with its neighbours."""
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1])


@functools.cache
def _quantile_fit(low: float, high: float, power: int, degree: int) -> list[Any]:
    """Return z / (u - v) as a polynomial in w^(1/power) - (low + high)/2, where w = -log(4uv)."""

    def ratio(s: np.ndarray) -> np.ndarray:
        w = (s + (low + high) / 2) ** power
        gap = np.sqrt(-np.expm1(-w))
        return -scipy.special.ndtri(np.exp(-w) / (2 + 2 * gap)) / gap

    domain = [(low - high) / 2, (high - low) / 2]
    fit = np.polynomial.Chebyshev.interpolate(ratio, degree, domain)
    return fit.convert(kind=np.polynomial.Polynomial).coef.tolist()


def normal_quantile(u: Array, v: Array) -> Array:
    """Invert the normal cdf. float32 has the form of Giles (2011), fitted down to 1e-38."""
    return (_quantile if on_host() else _differentiable_quantile)(u, v)


def _quantile(u: Array, v: Array) -> Array:
    if u.dtype != np.float32:
        return xp.where(u < v, 1, -1) * xp.ndtri(xp.minimum(u, v))
    w = -xp.log(4 * u * v)
    centre = polynomial(_quantile_fit(0.0, 6.25, 1, 10), w - 3.125)
    tail = polynomial(_quantile_fit(2.5, 9.5, 2, 14), xp.sqrt(xp.maximum(w, 1)) - 6.0)
    return (u - v) * xp.where(w < 6.25, centre, xp.where(w == xp.inf, w, tail))


_differentiable_quantile = jax.custom_jvp(_quantile)


@_differentiable_quantile.defjvp
def _normal_quantile_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    z = normal_quantile(*primals)
    return z, xp.where(z < 0, tangents[0], -tangents[1]) * xp.exp(-normal_log_pdf(z))
