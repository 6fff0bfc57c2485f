"""The map from unit normals onto a box, whose limits may be infinite or far from the mass."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from jaxmc.importance._estimate.resolution import Ends
from jaxmc.importance._proposal.reductions import total
from jaxmc.importance._spaces import Space

_LOG_NORMAL_CONSTANT = 0.5 * np.log(2 * np.pi)
_NEAR_END = 1e-3  # in the asinh of x; four terms of a series are then exact


class Limits(NamedTuple):
    """Limits in order, and the factor that makes the integral between them the one asked for.

    An axis whose limits are equal is integrated as if its width were 1, and its true width of 0 is
    in the factor. So the derivative in such a limit is still the integrand there.
    """

    low: Array
    high: Array
    factor: Array

    @staticmethod
    def sort(low: Array, high: Array) -> "Limits":
        is_void = (low == high) & jnp.isinf(low)
        low, high = jnp.where(is_void, 0, low), jnp.where(is_void, 0, high)
        is_reversed = high < low
        factors = jnp.where(low == high, high - low, jnp.where(is_reversed, -1, 1))
        ordered = jnp.where(is_reversed, high, low), jnp.where(is_reversed, low, high)
        return Limits(*ordered, factors.prod())


class _Axes(NamedTuple):
    """What z means on each axis."""

    x: Array
    power: Array  # how far out it is on an infinite axis, as a log
    angle: Array  # the asinh of x in its unit, on a wide or a whole axis


def box(low: Array, high: Array, unit: Array | float, cores: Array | None) -> Space:
    """Map finite axes by the normal cdf of z, half-infinite ones by exp(2z), the rest by sinh(z).

    The infinite ones are measured in `unit`. An axis with a positive entry in `cores` is far wider
    than that core about zero, where the mass is. There the cdf gives the asinh of x in that unit.
    """
    shape, limits = low.shape, jnp.finfo(low.dtype)
    *_, first, last = Ends.at(low.ravel(), high.ravel())
    has_low, has_high = jnp.isfinite(low.ravel()), jnp.isfinite(high.ravel())
    is_finite, is_half = has_low & has_high, has_low != has_high
    low, high = jnp.where(has_low, low.ravel(), 0), jnp.where(has_high, high.ravel(), 0)
    is_wide = np.False_ if cores is None else cores.ravel() > 0
    core = 1.0 if cores is None else jnp.where(is_wide, cores.ravel(), 1)
    start, stop = (jnp.where(is_wide, jnp.arcsinh(x * is_wide / core), x) for x in (low, high))
    width = jnp.where(is_finite, stop - start, unit)
    log_width = jnp.log(jnp.where(width == 0, 1, width) * core)
    # In that unit a fourth power stays finite, and in any the point itself.
    reach = jnp.minimum(
        float(np.log(limits.max)) / 4.25, float(np.log(limits.max / 4)) - jnp.log(unit)
    )

    def unclipped(z: Array) -> _Axes:
        inset = jnp.where(z < 0, width, -width) * erfc(jnp.abs(z) / np.sqrt(2)) / 2
        # Floats are finest about zero, so a point near the middle is measured from there.
        central = start / 2 + stop / 2 + width / 2 * lax.erf(z / np.sqrt(2))
        finite = jnp.where(abs(z) < 0.5, central, jnp.where(z < 0, start, stop) + inset)
        power = jnp.where(is_finite, 0, jnp.where(is_half, 2 * z, jnp.abs(z)))
        far = unit * jnp.exp(jnp.minimum(power, reach))
        half = jnp.where(has_low, low + far, high - far)
        angle = jnp.where(is_wide, finite, jnp.clip(z, -reach, reach))
        whole = jnp.where(is_wide, core, unit) * jnp.sinh(angle)
        if cores is not None:
            finite = jnp.where(is_wide, beside_end(z, inset * is_wide, whole), finite)
        return _Axes(jnp.where(is_finite, finite, jnp.where(is_half, half, whole)), power, angle)

    def beside_end(z: Array, inset: Array, x: Array) -> Array:
        """Measure `x` from a limit that is near, so that a pole there is resolved."""
        end = jnp.where(z < 0, low, high)
        slope = jnp.where(z < 0, jnp.hypot(low, core), jnp.hypot(high, core))
        series = slope + inset * (end / 2 + inset * (slope / 6 + inset * end / 24))
        return jnp.where(jnp.abs(inset) < _NEAR_END, end + inset * series, x)

    def place(z: Array) -> tuple[Array, Array, Array]:
        x, power, angle = unclipped(z)
        log_slope = jnp.where(is_half, power + np.log(2), _log_cosh(angle))
        over_normal = jnp.where(is_finite, 0, z**2 / 2 + _LOG_NORMAL_CONSTANT)
        logs = log_width + jnp.where(is_finite & ~is_wide, 0, log_slope) + over_normal
        unresolved = ((x < first) | (x > last) | (power > reach - 2)).astype(z.dtype)
        return z, jnp.where(power > reach, -jnp.inf, logs).sum(), total(unresolved) > 0

    def locate(z: Array) -> tuple[Array, Array]:
        x, _, angle = unclipped(z)
        held = lax.stop_gradient(x)
        inside = jnp.maximum(jnp.minimum(held, last), first) + (x - held)
        return inside.reshape(shape), jnp.sum(log_width + jnp.where(is_wide, _log_cosh(angle), 0))

    point = jax.ShapeDtypeStruct(shape, low.dtype)
    return Space(low.size, point, place, locate, lambda z: locate(z)[0])


def _log_cosh(x: Array) -> Array:
    return jnp.logaddexp(x, -x) - np.log(2)
