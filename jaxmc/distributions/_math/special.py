"""Special functions in forms that keep their precision, and their derivatives, in float32."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.primitives import score
from jaxmc.distributions._math.noise import normal_cdf, normal_log_pdf, polynomial

_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]


def seamless(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Declare `fn` continuous, though it switches between formulas.

    The gradient rules take a comparison for a jump, unless it is inside a custom derivative.
    """
    hidden = jax.custom_jvp(fn)
    hidden.defjvp(functools.partial(jax.jvp, fn))
    return functools.wraps(fn)(lambda *args: hidden(*args))


def divide(x: Array, scale: Array) -> Array:
    """Divide by `scale`. JAX's own derivative squares it, which fails in float32 beyond 1e±19."""
    unit = lax.stop_gradient(scale)
    return x / unit / (1 + score(scale / unit))


@seamless
def log_ratio(x: Array, y: Array) -> Array:
    """Return log(x / y), precise when they are close, and finite when the ratio would underflow."""
    apart = jnp.log(x) - jnp.log(y)
    close = abs(apart) < 20
    return jnp.where(close, jnp.log(divide(jnp.where(close, x, y), y)), apart)


def at_zero(a: Array, if_one: Array) -> Array:
    """Return the limit of a log density that goes as (a - 1) log x."""
    return jnp.where(a == 1, if_one, jnp.where(a < 1, jnp.inf, -jnp.inf))


def stirling_error(a: Array) -> Array:
    """Return log Γ(a) less Stirling's formula, so large terms cancel on paper (Loader 2000)."""
    is_large = a > (3 if a.dtype == jnp.float32 else 10)
    small, large = jnp.where(is_large, 1, a), jnp.where(is_large, a, 10)
    direct = lax.lgamma(small) - (small - 0.5) * jnp.log(small) + small - math.log(2 * math.pi) / 2
    return jnp.where(is_large, polynomial(_STIRLING, 1 / large**2) / large, direct)


def log_gamma_ratio(a: Array, b: Any) -> Array:
    """Return log(Γ(a + b) / (Γ(a) a^b)), which tends to 0 for large a."""
    return (a + b - 0.5) * jnp.log1p(b / a) - b + stirling_error(a + b) - stirling_error(a)


@seamless
def log1p_square(z: Array) -> Array:
    """Return log(1 + z²) without overflow."""
    far = abs(z) > 1e9
    size = jnp.where(far, abs(z), 1)
    return jnp.where(far, 2 * jnp.log(size), jnp.log1p(jnp.where(far, 0, z) ** 2))


@functools.cache
def _laplace_fraction(depth: int) -> tuple[list[Any], list[Any]]:
    """Return 1 / (1 + w / (1 + 2w / (1 + 3w / ...))), as the ratio of two polynomials in w."""
    top = bottom = np.polynomial.Polynomial([1.0])
    for k in range(depth, 0, -1):
        top, bottom = bottom, bottom + np.polynomial.Polynomial([0.0, k]) * top
    return top.coef.tolist(), bottom.coef.tolist()


def mills_ratio(z: Array) -> Array:
    """Return P(Z > z) / pdf(z) of the unit normal, for z ≥ 0."""
    switch, depth = (3.0, 14) if z.dtype == jnp.float32 else (6.0, 24)
    is_far = z > switch
    near, far = jnp.where(is_far, 0, z), jnp.where(is_far, z, switch)
    inverse = 1 / far
    top, bottom = (polynomial(c, inverse * inverse) for c in _laplace_fraction(depth))
    return jnp.where(
        is_far, inverse * top / bottom, normal_cdf(-near) * jnp.exp(-normal_log_pdf(near))
    )


@seamless
def normal_log_cdf(z: Array) -> Array:
    size = jnp.where(z < 0, -z, z)
    log_tail = normal_log_pdf(size) + jnp.log(mills_ratio(size))
    return jnp.where(z < 0, log_tail, jnp.log1p(-jnp.exp(log_tail)))


def rounded_into(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Undo rounding errors that took x out of [low, high]. Its derivatives are kept."""
    return lax.stop_gradient(jnp.clip(x, low, high)) + score(x)


@seamless
def up_to_one(share: Array, rest: Array) -> Array:
    """Keep a quotient at most 1, and make it 1 where no `rest` is left. Its derivatives are kept.

    On a GPU, and by a constant on any device, division is approximate: a / a need not be 1.
    """
    return rounded_into(share, jnp.where(rest == 0, jnp.ones_like(share), -jnp.inf), 1)


def strictly_inside(x: Array, low: Any, high: Any) -> Array:
    """Move draws that were rounded to an end of the support, where a density may be 0 or inf."""
    low, high = (lax.stop_gradient(jnp.asarray(end, x.dtype)) for end in (low, high))
    tiny = jnp.finfo(x.dtype).tiny  # the neighbours of zero are flushed to zero
    above = jnp.maximum(xp.nextafter(low, high), low + tiny)
    below = jnp.minimum(xp.nextafter(high, low), high - tiny)
    return rounded_into(x, above, below)
