"""Between each output's plain mean and its controlled one, by draws that the fit never saw."""

from typing import NamedTuple

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.statistics.moments import Moments
from jaxmc.mcmc._controls.polynomials import Controls
from jaxmc.mcmc._mixing import Mixing

_MIN_GAIN = 1.25  # a smaller one may be the noise of two error bars
_MAX_SHIFT = 5  # standard errors
# At a wall Stein's identity lacks the density there, times about so many deviations of the output.
_AT_EDGE = 4
# The score raises the degree of what the controls leave, so that a derivative's remainder is about
# twice as large against its plain noise, and very skewed. As much plain noise again divides the
# squared skewness, which is what lowers coverage, by 8.
_DERIVATIVE_SHARE = 2


class Choice(NamedTuple):
    """For each output."""

    is_used: Array
    derivative_share: Array  # of the plain mean
    stderr: Array


def choose(
    controls: Controls,
    moments: Moments,
    mixing: Mixing,
    errors: Array,
    edge: Array | float,
    is_sound: Array,
) -> Choice:
    """Use the controls where they lower `errors`, whose first half is that of the plain means."""
    size = len(errors) // 2
    at_edge = _AT_EDGE * edge * moments.stderr[:size] * xp.sqrt(moments.ess)
    bias = (controls.rounding + at_edge).astype(errors.dtype)
    error, least = errors[:size], xp.hypot(errors[size:], bias)
    # The difference is the mean of the controls, which has to be zero.
    shift = xp.abs(moments.mean[:size] - moments.mean[size:])
    is_sound &= controls.is_valid & ~xp.any(shift > _MAX_SHIFT * xp.fmax(error, least))
    is_used = is_sound & ~mixing.drifting[size:] & (least * _MIN_GAIN**0.5 < error)
    derivative_share = xp.where(is_used, _DERIVATIVE_SHARE * least / error, 1)
    return Choice(is_used, derivative_share, xp.where(is_used, least, error))


def blend(choice: Choice, both: Array, is_differentiable: Array | bool) -> Array:
    """Pick from the plain half of `both` [2 outputs, ...] and the controlled one."""
    plain, controlled = xp.split(both.T, 2, -1)
    share = xp.where(is_differentiable, choice.derivative_share, 1)
    derivatives = score(xp.where(share < 1, controlled + share * (plain - controlled), plain))
    return (xp.stop_gradient(xp.where(choice.is_used, controlled, plain)) + derivatives).T
