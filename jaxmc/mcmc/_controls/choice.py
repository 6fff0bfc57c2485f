"""Between each output's plain mean and its controlled one, by draws that the fit never saw."""

from typing import NamedTuple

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
# The score raises the degree of what the controls leave, so that a derivative's remainder is about
# twice as large against its plain noise, and very skewed. As much plain noise again divides the
# squared skewness, which is what lowers coverage, by 8.
_DERIVATIVE_SHARE = 2


class Choice(NamedTuple):
    """For each output."""

    share: Array  # of the plain mean in the estimate
    derivative_share: Array
    stderr: Array


def choose(
    controls: Controls, moments: Moments, mixing: Mixing, errors: Array, is_sound: Array
) -> Choice:
    """The first half of each array is that of the plain means."""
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
    share, stderr = jnp.where(is_used, added / error, 1), jnp.where(is_used, least, error)
    return Choice(share, jnp.where(is_used, _DERIVATIVE_SHARE * least / error, 1), stderr)


def blend(choice: Choice, both: Array, is_differentiable: Array | bool) -> Array:
    """The chosen mix of the plain half of `both` [2 outputs, ...] and the controlled one."""
    plain, controlled = jnp.split(both.T, 2, -1)

    def mix(share: Array) -> Array:
        return jnp.where(share < 1, controlled + share * (plain - controlled), plain)

    derivatives = score(mix(jnp.where(is_differentiable, choice.derivative_share, 1)))
    return (lax.stop_gradient(mix(choice.share)) + derivatives).T
