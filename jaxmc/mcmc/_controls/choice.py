"""Between each output's plain mean and its controlled one, by draws that the fit never saw."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.autodiff.primitives import score
from jaxmc._core.moments import Moments
from jaxmc.mcmc._controls.polynomials import Controls
from jaxmc.mcmc._verdict.mixing import Mixing

_MIN_GAIN = 1.25  # a smaller one may be the noise of two error bars
_MAX_SHIFT = 5  # standard errors
_MIN_VARIANCE_ESS = 20  # twice what the verdict asks of a plain mean


def choose(
    controls: Controls, moments: Moments, mixing: Mixing, errors: Array, is_sound: Array
) -> tuple[Array, Array]:
    """Which outputs use their controls, and their errors. Of all outputs the plain half is first."""
    size = len(errors) // 2
    error, least = errors[:size], jnp.hypot(errors[size:], controls.rounding.astype(errors.dtype))
    # The difference is the mean of the controls, which has to be zero.
    shift = jnp.abs(moments.mean[:size] - moments.mean[size:])
    is_sound &= controls.is_valid & ~jnp.any(shift > _MAX_SHIFT * jnp.fmax(error, least))
    is_sound &= ((moments.variance_ess > _MIN_VARIANCE_ESS) & ~mixing.drifting)[size:]
    is_used = is_sound & (least * _MIN_GAIN**0.5 < error)
    return is_used, jnp.where(is_used, least, error)


def chosen(is_used: Array, both: Array, is_differentiable: bool) -> Array:
    """One half of `both` [2 outputs, ...] or the other, for each output."""
    plain, controlled = jnp.split(both.T, 2, -1)
    if not is_differentiable:
        controlled = lax.stop_gradient(controlled) + score(plain)
    return jnp.where(is_used, controlled, plain).T
