"""Derivatives of draws that are found by inverting a cdf numerically."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.gradients.rules import detached, score
from jaxmc._core.jaxpr.custom_rules import has_backward_rule
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.trees import as_float

Function = Callable[[Array], Array]


def elementwise(fn: Function, x: Array) -> Array:
    """A user's function of one scalar, at every entry of x."""
    return as_float(jax.vmap(fn)(x.ravel())).astype(x.dtype).reshape(x.shape)


def value_and_derivative(fn: Function, x: Array) -> tuple[Array, Array]:
    """Of an elementwise function: in forward mode, unless a `custom_vjp` rules that out."""
    staged, jaxpr, *_ = stage(fn, x)
    if has_backward_rule(jaxpr):
        value, pull = jax.vjp(staged, x)
        return value, pull(jnp.ones_like(value))[0]
    return jax.jvp(staged, (x,), (jnp.ones_like(x),))


def derivative(fn: Function, x: Array) -> Array:
    return value_and_derivative(fn, x)[1]


def previous_float(x: Array) -> Array:
    x = lax.stop_gradient(x)
    return jnp.minimum(jnp.nextafter(x, -jnp.inf), x - jnp.finfo(x.dtype).tiny)


def jump_at(cdf: Function, x: Array) -> Array:
    """The mass of the atom at x, or 0 if the cdf rises there no faster than its slope explains."""
    before = previous_float(x)
    jump = cdf(x) - cdf(before)
    slope = jnp.fmax(derivative(cdf, x), derivative(cdf, before))
    rounding = jnp.where(slope > 0, 4 * slope * (x - before) + 64 * jnp.finfo(x.dtype).eps, 0)
    return jnp.where(jump > rounding, jump, 0)


def follow_level(x: Array, lag: Array, slope: Array, bend: Array) -> Array:
    """The fixed `x`, with the derivatives that hold a cdf constant there (Figurnov et al. 2018).

    `lag` is (level - cdf) / density at x, where the difference is passed through `score`. `slope`
    and `bend` are the first two derivatives of the log density. Reverting the cdf's series makes
    three orders of derivative exact. Nothing is computed for the value.
    """
    tilt, bend = slope * lag, jnp.nan_to_num(lax.stop_gradient(bend))
    return x + score(lag * (1 - tilt / 2 + (2 * tilt * tilt - bend * lag * lag) / 6))


def follow_density(log_density: Function, x: Array, shortfall: Array) -> Array:
    """`follow_level`, where `shortfall` is the level less the cdf at x."""
    height, slope = value_and_derivative(log_density, x)
    bend = detached(lambda: derivative(lambda x: derivative(log_density, x), x))
    return follow_level(x, score(shortfall) * jnp.exp(-height), slope, bend)


def follow_cdf(cdf: Function, x: Array, level: Array, movable: Array) -> Array:
    """The fixed `x`, with the derivatives that keep `cdf(x)` at `level`. Atoms stay in place."""
    slope, jump = detached(lambda: (derivative(cdf, x), jump_at(cdf, x)))
    movable &= (jump == 0) & (slope > jnp.finfo(x.dtype).tiny) & (slope < jnp.inf)
    safe = jnp.where(jnp.isfinite(x), x, 0)

    def log_density(x: Array) -> Array:
        return jnp.log(jnp.where(movable, derivative(cdf, x), 1))

    return x + score(follow_density(log_density, safe, jnp.where(movable, level - cdf(safe), 0)))
