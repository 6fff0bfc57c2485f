"""Implicit reparameterisation: derivatives of draws that invert a cdf numerically."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.custom_rules import has_backward_rule
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.trees import as_float

Function = Callable[[Array], Array]


def elementwise(fn: Function, x: Array) -> Array:
    """Apply a user's function of one scalar to every entry of x."""
    return as_float(jax.vmap(fn)(x.ravel())).astype(x.dtype).reshape(x.shape)


def value_and_derivative(fn: Function, x: Array) -> tuple[Array, Array]:
    """Differentiate an elementwise function, in forward mode unless it has a `custom_vjp`."""
    staged, jaxpr, *_ = stage(fn, x)
    if has_backward_rule(jaxpr):
        value, pull = jax.vjp(staged, x)
        return value, pull(jnp.ones_like(value))[0]
    return jax.jvp(staged, (x,), (jnp.ones_like(x),))


def derivative(fn: Function, x: Array) -> Array:
    return value_and_derivative(fn, x)[1]


def previous_float(x: Array) -> Array:
    x = lax.stop_gradient(x)
    return jnp.minimum(xp.nextafter(x, -jnp.inf), x - jnp.finfo(x.dtype).tiny)


def jump_at(cdf: Function, x: Array) -> Array:
    """Return the mass of the atom at x, or 0 if the cdf's slope explains its rise there."""
    before = previous_float(x)
    jump = cdf(x) - cdf(before)
    slope = jnp.fmax(derivative(cdf, x), derivative(cdf, before))
    rounding = jnp.where(slope > 0, 4 * slope * (x - before) + 64 * jnp.finfo(x.dtype).eps, 0)
    return jnp.where(jump > rounding, jump, 0)


def implicit_by_series(x: Array, lag: Array, slope: Array, bend: Array) -> Array:
    """Give the fixed `x` the derivatives that hold a cdf constant there (Figurnov et al. 2018).

    `lag` is (level - cdf) / density at x, where the difference is passed through `score`. `slope`
    and `bend` are the first two derivatives of the log density. Reverting the cdf's series makes
    three orders of derivative exact. Nothing is computed for the value.
    """
    tilt, bend = slope * lag, jnp.nan_to_num(lax.stop_gradient(bend))
    return x + score(lag * (1 - tilt / 2 + (2 * tilt * tilt - bend * lag * lag) / 6))


def implicit_by_density(log_density: Function, x: Array, shortfall: Array) -> Array:
    """Call `implicit_by_series`, where `shortfall` is the level less the cdf at x."""
    height, slope = value_and_derivative(log_density, x)
    bend = detached(lambda: derivative(lambda x: derivative(log_density, x), x))
    return implicit_by_series(x, score(shortfall) * jnp.exp(-height), slope, bend)


def implicit_by_cdf(cdf: Function, x: Array, level: Array, movable: Array) -> Array:
    """Give the fixed `x` the derivatives that keep `cdf(x)` at `level`. Atoms stay in place."""
    slope, jump = detached(lambda: (derivative(cdf, x), jump_at(cdf, x)))
    movable &= (jump == 0) & (slope > jnp.finfo(x.dtype).tiny) & (slope < jnp.inf)
    safe = jnp.where(jnp.isfinite(x), x, 0)

    def log_density(x: Array) -> Array:
        return jnp.log(jnp.where(movable, derivative(cdf, x), 1))

    return x + score(
        implicit_by_density(log_density, safe, jnp.where(movable, level - cdf(safe), 0))
    )
