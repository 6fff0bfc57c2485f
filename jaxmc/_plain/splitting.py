"""Integrates across a step of f: each line in the first direction is split where it crosses.

Half of the points go to either side, and are weighted by its exact mass. That mass is smooth in the
other coordinates, so this is preintegration (Griewank et al. 2018) with one draw for the rest of
the line (Achtsis, Cools and Nuyens 2013). A wrong crossing costs accuracy, and adds no bias.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxmc._core.runtime.control import materialize
from jaxmc._core.trees import matmul
from jaxmc.distributions._math.noise import normal, normal_quantile

COST = 4  # evaluations for each point: Newton's steps, and then f
_REACH = 5  # standard deviations, beyond which float32 loses the mass on one side
# Points with three times the spread pass a threshold at five standard deviations once in twenty.
MOST_FAR_POINTS, _FAR = 256, 3
_BEND = 1  # standard deviations by which the step may leave its plane out there


def find_crossing(
    margin: Callable[[Array], Array], start: Array, steps: int = COST - 1
) -> tuple[Array, Array]:
    """Where `margin` is zero on each line, and the share of a side that this may misplace."""

    def newton(t: Array, _: None) -> tuple[Array, Array]:
        value, slope = jax.jvp(margin, (t,), (jnp.ones_like(t),))
        move = (value / slope).astype(t.dtype)
        new = jnp.clip(t - jnp.where(jnp.isnan(move), 0, move), -_REACH, _REACH)
        return new, jnp.abs(new - t)

    crossing, moves = lax.scan(newton, start, length=steps)
    next_move = moves[-1] * jnp.fmin(moves[-1] / moves[-2], 1)
    return crossing, next_move * (jnp.abs(crossing) + 1)


def has_one_region(
    key: Array,
    margin: Callable[[Array], Array],
    direction: Array,
    crossing: Array | float,
    count: int,
) -> Array:
    """Tell whether `count` points far out lie on the sides that a flat step would predict.

    A split leaves few points on the likelier side, and a tiny error bar. So a second region of the
    event would go unseen there, and bias the mean by many times that bar.
    """
    z = _FAR * materialize(normal(key, (count, len(direction)), direction.dtype))
    distances = matmul(z, direction) - crossing
    sides = jnp.where(jnp.abs(distances) > _BEND, jnp.sign(distances) * jax.vmap(margin)(z), 0)
    return ~(jnp.any(sides > 0) & jnp.any(sides < 0))


def split(z: Array, crossing: Array) -> tuple[Array, Array]:
    """Unit normals that are past `crossing` where `z` is past 0, and their log weights."""
    side = jnp.where(z > 0, 1, -1).astype(z.dtype)
    mass, beyond = ndtr(-side * crossing), 2 * ndtr(-jnp.abs(z))
    tail = materialize(mass * beyond)
    return -side * normal_quantile(tail, 1 - tail), jnp.log(2 * mass)
