"""The limits of a range, and the last floats inside them."""

from typing import Any, NamedTuple

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc.distributions import TruncatedNormal, Uniform


class Ends(NamedTuple):
    """Limits, maybe infinite, and the nearest numbers inside them that a draw can be."""

    low: Array
    high: Array
    first: Array
    last: Array

    @staticmethod
    def at(low: Array, high: Array) -> "Ends":
        low, high = xp.stop_gradient((low, high))
        # Below this, a distance is flushed to zero, or else its share of the width is.
        width = xp.where(xp.isfinite(high - low), high - low, 1)
        least = xp.finfo(low.dtype).tiny * xp.maximum(width, 1)
        first = xp.maximum(xp.nextafter(low, high), low + least)
        return Ends(low, high, first, xp.minimum(xp.nextafter(high, low), high - least))

    @staticmethod
    def of(p: Any) -> "Ends | None":
        """Give the ends of a distribution whose density is positive at them."""
        return Ends.at(p.low, p.high) if isinstance(p, Uniform | TruncatedNormal) else None

    def are_met(self, points: Array) -> Array:
        """Tell which of `points` [..., n] have a coordinate on an end."""
        is_met = (points <= self.first[..., None]) | (points >= self.last[..., None])
        return is_met.reshape(-1, points.shape[-1]).any(0)
