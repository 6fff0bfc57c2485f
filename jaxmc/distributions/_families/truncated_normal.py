"""The normal distribution on an interval, however far out or narrow."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.distributions._base import minus_inf_where
from jaxmc.distributions._families.elementary import LocationScale
from jaxmc.distributions._math.noise import (
    Shape,
    normal_cdf,
    normal_log_pdf,
    normal_quantile,
    polynomial,
    uniform,
)
from jaxmc.distributions._math.special import divide, mills_ratio, rounded_into, seamless, up_to_one

# Standard deviations from the mode at which no mass is left in any precision.
_REACH = 45.0


class _Standardized(NamedTuple):
    """x = mode + scale t, where t has a density proportional to `height` on [low, high]."""

    mode: Array
    tilt: Array
    low: Array
    high: Array

    def log_height(self, t: Array) -> Array:
        return -t * (self.tilt + t / 2)

    def height(self, t: Array) -> Array:
        return jnp.exp(self.log_height(t))

    def mass(self, start: Array, end: Array, width: Array) -> Array:
        """Integrate `height`. `width` is end - start, before rounding took its digits."""
        left, right = self.tilt + start, self.tilt + end
        across = (left < 0) & (right > 0)
        erfs = lax.erf(right * math.sqrt(0.5)) - lax.erf(left * math.sqrt(0.5))
        both_sides = (
            math.sqrt(math.pi / 2) * erfs * jnp.exp(jnp.where(across, self.tilt, 0) ** 2 / 2)
        )
        inner = jnp.where(across, 0, jnp.where(left >= 0, left, -right))
        one_side = self.height(jnp.where(left >= 0, start, end)) * _outward_mass(inner, width)
        return jnp.where(across, both_sides, one_side)

    def total(self) -> Array:
        return self.mass(self.low, self.high, self.high - self.low)


def _outward_mass(a: Array, width: Array) -> Array:
    """Return the unit normal's mass on [a, a + width] over its density at a ≥ 0."""
    drop = width * (a + width / 2)
    narrow = jnp.where(drop < 0.5, width, 0)
    nodes, weights = np.polynomial.legendre.leggauss(5 if a.dtype == jnp.float32 else 10)
    points = (narrow * (1 + node) / 2 for node in nodes.tolist())
    rule = sum(w * jnp.exp(-t * (a + t / 2)) for w, t in zip(weights.tolist(), points, strict=True))
    difference = mills_ratio(a) - jnp.exp(-drop) * mills_ratio(a + width)
    return jnp.where(drop < 0.5, rule * narrow / 2, difference)


def _distance_from_end(a: Array, s: Array) -> Array:
    """Solve for the width at which `_outward_mass` is a small `s`, by a Taylor series."""
    r, q = a * s, s * s
    terms = [1 + q / 6 + 7 / 120 * q * q, 1 / 2 + 7 / 24 * q, 1 / 3 + 23 / 60 * q, 1 / 4, 1 / 5]
    return s * polynomial(terms, r)


def _distance_in_tail(a: Array, drop: Array) -> Array:
    """Find how far past a large `a` the log of the normal's tail has fallen by `drop`."""
    slope, inverse = 1 / mills_ratio(a), 1 / (a * a + 2)
    curvature = 1 - inverse * (1 - 4 * inverse)
    t = 2 * drop / (slope + jnp.sqrt(slope * slope + 2 * curvature * drop))
    cubic = (a * inverse) ** 2 * (1 - 6 * inverse) / 3 * t**3
    return t - cubic / ((a + 0.75 * t) * (slope + t))


class TruncatedNormal(LocationScale):
    """Normal(loc, scale) given that it lies in [low, high]. Either bound may be infinite.

    Draws are by inversion, relative to the point of the interval that is nearest to `loc`, so
    they are exact and differentiable in all four parameters at any distance.

    >>> print(f"{TruncatedNormal(0.0, 1.0, 50.0, jnp.inf).quantile(0.5):.4f}")
    50.0139
    """

    low: Array
    high: Array

    def __init__(
        self,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        low: ArrayLike = -math.inf,
        high: ArrayLike = math.inf,
    ) -> None:
        self._set(loc=loc, scale=scale, low=low, high=high)

    def _requirements(self) -> dict[str, Any]:
        return super()._requirements() | {"low must be less than high": self.low < self.high}

    def _support(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _scaled_gap(self, start: Array, end: Array) -> Array:
        """Compute (end - start) / scale, clipped. Infinities leave no NaN in derivatives."""
        gap = end - start
        far = abs(gap) > 2 * _REACH * self.scale
        steps = divide(jnp.where(far, 0, gap), self.scale)
        return jnp.where(far, 2 * _REACH * jnp.sign(gap), steps)

    def _standardized(self) -> _Standardized:
        mode = lax.stop_gradient(jnp.clip(self.loc, self.low, self.high))
        ends = (jnp.clip(self._scaled_gap(mode, end), -_REACH, _REACH) for end in self._support())
        return _Standardized(mode, divide(mode - self.loc, self.scale), *ends)

    def _log_density(self, x: Array) -> Array:
        frame = self._standardized()
        inside = frame.log_height(divide(x - frame.mode, self.scale))
        inside -= jnp.log(frame.total()) + jnp.log(self.scale)
        return minus_inf_where((x < self.low) | (x > self.high), x, inside)

    @seamless
    def _tails(self, x: Array) -> tuple[Array, Array]:
        frame = self._standardized()
        inside = (x > self.low) & (x < self.high)
        safe = jnp.where(inside, x, frame.mode)
        t = jnp.clip(self._scaled_gap(frame.mode, safe), -_REACH, _REACH)
        below = frame.mass(frame.low, t, self._scaled_gap(self.low, safe))
        above = frame.mass(t, frame.high, self._scaled_gap(safe, self.high))
        total, ended = below + above, x > self.low
        below, above = up_to_one(below / total, above), above / total
        return jnp.where(inside, below, ended), jnp.where(inside, above, ~ended)

    def _approximate_quantile(self, u: Array, v: Array) -> Array:
        """Invert in closed form, to about 1e-5 in probability, or 1e-9 in float64."""
        frame = self._standardized()
        total, single = frame.total(), u.dtype == jnp.float32

        limit = 8.0 if single else 30.0
        is_far = abs(frame.tilt) > limit
        tilt = jnp.where(is_far, 0, frame.tilt)
        mass = total * jnp.exp(normal_log_pdf(tilt))
        below = normal_cdf(tilt + frame.low) + u * mass
        above = normal_cdf(-tilt - frame.high) + v * mass
        tiny = jnp.finfo(u.dtype).tiny
        below, above = (jnp.where(is_far, 0.5, jnp.maximum(p, tiny)) for p in (below, above))
        central = self.loc + self.scale * normal_quantile(below, above)

        up = frame.tilt > 0
        a = jnp.where(is_far, abs(frame.tilt + jnp.where(up, frame.low, frame.high)), limit)
        width = frame.high - frame.low
        cut = jnp.exp(-width * (a + width / 2)) * mills_ratio(a + width) / mills_ratio(a)
        drop = -jnp.log(jnp.maximum(jnp.where(up, v + u * cut, u + v * cut), tiny))
        step = jnp.where(up, self.scale, -self.scale) * _distance_in_tail(a, drop)
        x = jnp.where(is_far, jnp.where(up, self.low, self.high) + step, central)

        # Close to an end, and so throughout a narrow interval, measure from that end.
        lower = u < v
        end = jnp.where(lower, frame.low, frame.high)
        heights = (frame.height(frame.low) / total, frame.height(frame.high) / total)
        tail, height = jnp.where(lower, u, v), jnp.where(lower, *heights)
        a = jnp.where(lower, 1, -1) * (frame.tilt + end)
        is_near = (tail * (1 + abs(a)) < (0.07 if single else 0.002) * height) & (
            height > tiny**0.4
        )
        s = jnp.where(is_near, tail, 0) / jnp.where(is_near, height, 1)
        step = self.scale * _distance_from_end(a, s)
        return jnp.where(is_near, jnp.where(lower, self.low + step, self.high - step), x)

    def _draw(self, key: Array, shape: Shape) -> Array:
        return self._approximate_quantile(*uniform(key, shape, self._dtype))

    @seamless
    def _invert(self, u: Array, v: Array) -> Array:
        """Run Newton's method on the log of the smaller tail. It also gives the derivatives."""
        lower = u < v
        goal, end = jnp.where(lower, u, v), jnp.where(lower, self.low, self.high)
        tiny = jnp.finfo(u.dtype).tiny

        def improve(x: Array, _: None) -> tuple[Array, None]:
            x = rounded_into(x, self.low, self.high)
            below, above = self._tails(x)
            tail = jnp.where(lower, below, above)
            usable = (tail > tiny) & (goal > 0)
            log_tail = jnp.log(jnp.where(usable, tail, 1))
            reach = jnp.exp(log_tail - jnp.where(usable, self._log_density(x), 0))
            step = (jnp.log(jnp.where(usable, goal, 1)) - log_tail) * reach
            return jnp.where(x == end, end, x + jnp.where(lower, step, -step)), None

        x, _ = lax.scan(improve, lax.stop_gradient(self._approximate_quantile(u, v)), length=3)
        return jnp.where(goal == 0, end, rounded_into(x, self.low, self.high))
