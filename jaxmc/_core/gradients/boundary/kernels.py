"""Kernels on [-1, 1], which estimate a density at zero from the draws around it."""

import jax.numpy as jnp
from jax import Array


def smooth(u: Array) -> Array:
    """Of fourth order: its second moment is zero (Gasser, Müller and Mammitzsch 1985)."""
    return 105 / 64 * (1 - u**2) ** 2 * (1 - 3 * u**2)


def smooth_step(u: Array) -> Array:
    """Integrate `smooth` up to `u`."""
    return 0.5 + 105 / 64 * u * (1 + u**2 * (-5 / 3 + u**2 * (7 / 5 - 3 / 7 * u**2)))


def one_sided(u: Array) -> Array:
    """Exact for a parabola on each side alone, and of mass 1 there (the same paper)."""
    return 9 - 36 * jnp.abs(u) + 30 * u**2
