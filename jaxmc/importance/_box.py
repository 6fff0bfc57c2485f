"""The map from unit normals onto a box, whose limits may be infinite or far from the mass."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from jaxmc._core.arrays import xp
from jaxmc._core.statistics.precision import spacing
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._math.noise import normal, normal_quantile
from jaxmc.importance._ends import Ends
from jaxmc.importance._proposal.reductions import total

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
        is_void = (low == high) & xp.isinf(low)
        low, high = xp.where(is_void, 0, low), xp.where(is_void, 0, high)
        is_reversed = high < low
        factors = xp.where(low == high, high - low, xp.where(is_reversed, -1, 1))
        ordered = xp.where(is_reversed, high, low), xp.where(is_reversed, low, high)
        return Limits(*ordered, factors.prod())


class Box(NamedTuple):
    """A `Space`. It maps finite axes by the normal cdf, half lines by exp(2z), the rest by sinh(z).

    Infinite axes are measured in `unit`. A wide axis is finite, but far wider than its core about
    zero, where the mass is. There the cdf gives the asinh of x, in the unit of the core.
    """

    ends: Ends
    low: Array  # [dimension], and 0 in place of an infinity
    high: Array
    start: Array  # the range of the cdf
    stop: Array
    log_width: Array
    unit: Array | float
    reach: Array  # the log of the largest distance on an infinite axis
    cores: Array | None  # 0 for an axis that is not wide

    @staticmethod
    def of(ends: Ends, low: Array, high: Array, unit: Array | float, cores: Array | None) -> "Box":
        largest = float(xp.finfo(low.dtype).max)
        is_finite = xp.isfinite(low.ravel()) & xp.isfinite(high.ravel())
        start, stop = low, high = [xp.where(xp.isfinite(x), x, 0).ravel() for x in (low, high)]
        core: Array | float = 1.0
        if cores is not None:
            cores = cores.ravel()
            is_wide, core = cores > 0, xp.where(cores > 0, cores, 1)
            start, stop = (
                xp.where(is_wide, xp.arcsinh(x * is_wide / core), x) for x in (low, high)
            )
        width = xp.where(is_finite, stop - start, unit)
        log_width = xp.log(xp.where(width == 0, 1, width) * core)
        # In that unit a fourth power stays finite, and in any the point itself.
        reach = xp.minimum(math.log(largest) / 4.25, math.log(largest / 4) - xp.log(unit))
        return Box(ends, low, high, start, stop, log_width, unit, reach, cores)

    @property
    def dimension(self) -> int:
        return self.low.size

    def place(self, z: Array) -> tuple[Array, Array, Array]:
        (x, power, angle), (is_finite, is_half, is_wide) = self._unclipped(z), self._kinds()
        log_slope = jnp.where(is_half, power + np.log(2), _log_cosh(angle))
        over_normal = jnp.where(is_finite, 0, z**2 / 2 + _LOG_NORMAL_CONSTANT)
        logs = self.log_width + jnp.where(is_finite & ~is_wide, 0, log_slope) + over_normal
        is_out = (x < self.ends.first.ravel()) | (x > self.ends.last.ravel())
        unresolved = (is_out | (power > self.reach - 2)).astype(z.dtype)
        return z, jnp.where(power > self.reach, -jnp.inf, logs).sum(), total(unresolved) > 0

    def locate(self, z: Array) -> tuple[Array, Array]:
        """Give the point, and the part of the log Jacobian that moves with the limits."""
        x, _, angle = self._unclipped(z)
        x = x.reshape(self.ends.low.shape)
        held = lax.stop_gradient(x)
        inside = jnp.maximum(jnp.minimum(held, self.ends.last), self.ends.first) + (x - held)
        log_slope = 0 if self.cores is None else jnp.where(self.cores > 0, _log_cosh(angle), 0)
        return inside, jnp.sum(self.log_width + log_slope)

    def point_at(self, z: Array) -> Array:
        return self.locate(z)[0]

    def point_of(self, draw: Array) -> Array:
        return self.point_at(draw)

    def normals_of(self, x: Array) -> Array:
        """Undo `point_at`. A point outside the box has NaN."""
        (is_finite, is_half, is_wide), x = self._kinds(), x.ravel()
        along = x if self.cores is None else jnp.where(is_wide, jnp.arcsinh(x / self.cores), x)
        shares = jnp.stack([along - self.start, self.stop - along]) / (self.stop - self.start)
        finite = normal_quantile(*jnp.maximum(shares, 4 * jnp.finfo(x.dtype).tiny))
        distance = jnp.where(jnp.isfinite(self.ends.low).ravel(), x - self.low, self.high - x)
        half = jnp.minimum(jnp.log(distance / self.unit), self.reach) / 2
        whole = jnp.clip(jnp.arcsinh(x / self.unit), -self.reach, self.reach)
        is_inside = (x >= self.ends.low.ravel()) & (x <= self.ends.high.ravel())
        return jnp.select([~is_inside, is_finite, is_half], [jnp.nan, finite, half], whole)

    def gap(self, z: Array) -> Array:
        return spacing(z)

    def _kinds(self) -> tuple[Array, Array, Any]:
        """Mark the finite axes, the half lines and the wide axes."""
        has_low, has_high = (jnp.isfinite(x).ravel() for x in self.ends[:2])
        is_wide = np.False_ if self.cores is None else self.cores > 0
        return has_low & has_high, has_low != has_high, is_wide

    def _unclipped(self, z: Array) -> tuple[Array, Array, Array]:
        """Give x, the log of its distance on an infinite axis, and its asinh on the others."""
        (is_finite, is_half, is_wide), start, stop = self._kinds(), self.start, self.stop
        inset = jnp.where(z < 0, stop - start, start - stop) * erfc(jnp.abs(z) / np.sqrt(2)) / 2
        # Floats are finest about zero, so a point near the middle is measured from there.
        central = start / 2 + stop / 2 + (stop - start) / 2 * lax.erf(z / np.sqrt(2))
        finite = jnp.where(abs(z) < 0.5, central, jnp.where(z < 0, start, stop) + inset)
        power = jnp.where(is_finite, 0, jnp.where(is_half, 2 * z, jnp.abs(z)))
        far = self.unit * jnp.exp(jnp.minimum(power, self.reach))
        half = jnp.where(jnp.isfinite(self.ends.low).ravel(), self.low + far, self.high - far)
        angle = jnp.where(is_wide, finite, jnp.clip(z, -self.reach, self.reach))
        unit = self.unit if self.cores is None else jnp.where(is_wide, self.cores, self.unit)
        whole = unit * jnp.sinh(angle)
        if self.cores is not None:  # measure x from a near limit, so that a pole there is resolved
            end, inset = jnp.where(z < 0, self.low, self.high), inset * is_wide
            slope = jnp.where(z < 0, jnp.hypot(self.low, unit), jnp.hypot(self.high, unit))
            series = slope + inset * (end / 2 + inset * (slope / 6 + inset * end / 24))
            near = jnp.where(jnp.abs(inset) < _NEAR_END, end + inset * series, whole)
            finite = jnp.where(is_wide, near, finite)
        return jnp.where(is_finite, finite, jnp.where(is_half, half, whole)), power, angle


class OverBox(Distribution):
    """The law of a box's points for unit normals. It is uniform on a plain finite axis."""

    def __init__(self, box: Box) -> None:
        self.box = box

    def _standard_size(self) -> int:
        return self.box.dimension

    def _from_standard(self, z: Array) -> Array:
        return self.box.point_at(z)

    def _to_standard(self, x: Array) -> Array:
        return self.box.normals_of(x)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        z = normal(key, (math.prod(shape), self.box.dimension), self.box.low.dtype)
        return jax.vmap(self.box.point_at)(z).reshape(shape + self.box.ends.low.shape)

    def _log_prob(self, x: Array) -> Array:
        def one(x: Array) -> Array:
            z = self.box.normals_of(x)
            return jnp.where(jnp.isnan(z).any(), -jnp.inf, -self.box.place(z)[1])

        shape = x.shape[: x.ndim - self.box.ends.low.ndim]
        return jax.vmap(one)(x.reshape(math.prod(shape), self.box.dimension)).reshape(shape)


def _log_cosh(x: Array) -> Array:
    return jnp.logaddexp(x, -x) - np.log(2)
