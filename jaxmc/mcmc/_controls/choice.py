"""Between each output's plain mean and its controlled one, by draws that the fit never saw."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.autodiff.primitives import score
from jaxmc._core.moments import Moments
from jaxmc.mcmc._verdict.mixing import Mixing

_MIN_GAIN = 1.25  # a smaller one may be the noise of two error bars
_MAX_SHIFT = 5  # standard errors of the plain mean
_MIN_VARIANCE_ESS = 20
# The error is kept this many spacings of floats wide. Rounding is then a small part of it, so an
# error bar from the draws still covers as often as it should.
_ROUNDING = 2


def choose(
    moments: Moments, mixing: Mixing, errors: Array, is_sound: Array, is_differentiable: bool
) -> tuple[Callable[[Array], Array], Array]:
    """What makes one estimate of the plain half of an array and its controlled half; its error."""
    size = len(errors) // 2
    plain, controlled = moments.of(slice(size)), moments.of(slice(size, None))
    error, least = errors[:size], errors[size:]
    # The difference is the mean of the controls, which has to be zero.
    is_sound &= ~jnp.any(
        jnp.abs(plain.mean - controlled.mean) > _MAX_SHIFT * jnp.fmax(error, least)
    )
    is_sound &= (controlled.variance_ess > _MIN_VARIANCE_ESS) & ~mixing.drifting[size:]
    spread = plain.stderr * jnp.sqrt(plain.ess)
    rounding = _ROUNDING * jnp.finfo(error.dtype).eps * (jnp.abs(plain.mean) + spread)
    is_used = is_sound & (jnp.maximum(least, rounding) * _MIN_GAIN**0.5 < error)
    share = jnp.where(is_used, rounding / error, 1)  # of the plain mean

    def blend(x: Array) -> Array:
        plain, controlled = x[:size].T, x[size:].T
        mixed = jnp.where(is_used, controlled + share * (plain - controlled), plain)
        return (mixed if is_differentiable else lax.stop_gradient(mixed) + score(plain)).T

    # What the controls leave is uncorrelated with them.
    blended = jnp.where(is_used, jnp.hypot(rounding, jnp.sqrt(1 - share**2) * least), error)
    return blend, blended
