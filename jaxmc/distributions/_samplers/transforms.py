"""The classical maps from uniforms to normals, and from bits to uniforms."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.distributions._base import as_parameters


def box_muller(u1: ArrayLike, u2: ArrayLike) -> tuple[Array, Array]:
    """Two independent unit normals from two uniforms on [0, 1) (Box and Muller 1958).

    `u1` sets the radius, sqrt(-2 log(1 - u1)), and `u2` the angle. Shapes broadcast.

    >>> x, y = box_muller(1 - math.exp(-2), 0.0)
    >>> print(f"{x:.3f} {y:.3f}")
    2.000 0.000
    """
    radial, angular = as_parameters(u1, u2)
    radius, angle = jnp.sqrt(-2 * jnp.log1p(-radial)), 2 * math.pi * angular
    return radius * jnp.cos(angle), radius * jnp.sin(angle)


def box_muller_polar(u1: ArrayLike, u2: ArrayLike) -> tuple[Array, Array, Array]:
    """Two unit normals from two uniforms on [0, 1), and whether to keep them.

    The uniforms place a point in the square [-1, 1]², which is kept if it lies in the unit disc,
    with probability π/4 (Marsaglia and Bray 1964). Pairs that are not kept are NaN.

    >>> box_muller_polar(jnp.array([0.6, 0.99]), 0.9)[2].tolist()
    [True, False]
    """
    x, y = (2 * u - 1 for u in as_parameters(u1, u2))
    squared_radius = x * x + y * y
    accepted = (squared_radius > 0) & (squared_radius < 1)
    safe = jnp.where(accepted, squared_radius, 0.5)
    stretch = jnp.sqrt(-2 * jnp.log(safe) / safe)
    x, y = (jnp.where(accepted, stretch * side, jnp.nan) for side in (x, y))
    return x, y, accepted


def uniform_from_bits(bits: ArrayLike) -> Array:
    """The uniform Σ bᵢ / 2ⁱ on [0, 1), from fair bits [..., n] with the most significant first.

    >>> float(uniform_from_bits([1, 0, 1]))
    0.625
    """
    (digits,) = as_parameters(bits)
    if digits.ndim == 0:
        raise ValueError("bits must have the bits of each uniform on its last axis, got a scalar")
    places = (0.5 ** np.arange(1, digits.shape[-1] + 1)).astype(digits.dtype)
    return jnp.minimum((digits * places).sum(-1), 1 - jnp.finfo(digits.dtype).epsneg)
