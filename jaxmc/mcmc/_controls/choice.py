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
_DROWNING = 8  # so the bar holds even if the controlled one is three times too short


def choose(
    controls: Controls, moments: Moments, mixing: Mixing, errors: Array, is_sound: Array
) -> tuple[Array, Array]:
    """The plain mean's share in each estimate, and its error. Plain halves of arrays are first."""
    size = len(errors) // 2
    error, least = errors[:size], jnp.hypot(errors[size:], controls.rounding.astype(errors.dtype))
    # The difference is the mean of the controls, which has to be zero.
    shift = jnp.abs(moments.mean[:size] - moments.mean[size:])
    is_sound &= controls.is_valid & ~jnp.any(shift > _MAX_SHIFT * jnp.fmax(error, least))
    # A bar that rests on few draws is doubtful. Enough of the plain mean's noise drowns it out.
    is_light = moments.variance_ess[size:] > _MIN_VARIANCE_ESS
    added = jnp.where(is_light, 0, _DROWNING * least)
    least = jnp.hypot(least, added)
    is_used = is_sound & ~mixing.drifting[size:] & (least * _MIN_GAIN**0.5 < error)
    return jnp.where(is_used, added / error, 1), jnp.where(is_used, least, error)


def blend(share: Array, both: Array, is_differentiable: Array | bool) -> Array:
    """The plain half of `both` [2 outputs, ...] with its `share`, and the controlled one."""
    plain, controlled = jnp.split(both.T, 2, -1)
    held = lax.stop_gradient(controlled) + score(plain)
    controlled = jnp.where(is_differentiable, controlled, held)
    return jnp.where(share < 1, controlled + share * (plain - controlled), plain).T
