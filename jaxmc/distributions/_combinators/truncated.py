"""Truncation of any univariate distribution to an interval."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.trees import PyTree, is_traced
from jaxmc.distributions._base import Univariate, call_compiled, minus_inf_where
from jaxmc.distributions._math.noise import Shape
from jaxmc.distributions._math.special import (
    divide,
    rounded_into,
    seamless,
    strictly_inside,
    up_to_one,
)
from jaxmc.distributions._samplers.implicit import previous_float
from jaxmc.distributions._samplers.inverted import Inverted

_RESOLUTION = 1e3  # floats of the cdf within the interval; fewer would show in its shape
_NARROW = 0.03  # of the tail that includes the interval
_ROUNDING = 16  # floats of that tail
_RULE = np.array(np.polynomial.legendre.leggauss(4))


def check_univariate(name: str, p: Any) -> None:
    if not isinstance(p, Univariate):
        raise TypeError(
            f"{name} must be a family of jaxmc's with a cdf and a quantile, and no Mixture; got "
            f"{p!r:.80}. FromCDF, FromQuantile and FromDensity make one of your own"
        )


def moves_smoothly(p: Univariate) -> bool:
    """Tell whether its plain quantile is pathwise. An `Inverted` one may have gaps."""
    return p._pathwise and not isinstance(p, Inverted)


@seamless
def _between(start: tuple[Array, Array], end: tuple[Array, Array]) -> Array:
    """Return the mass between two points, from whichever of their tails is the smaller."""
    return jnp.where(start[1] < end[0], start[1] - end[1], end[0] - start[0])


class Truncated(Univariate):
    """`base` given that low ≤ x ≤ high, for each coordinate. Either bound may be infinite.

    Draws are by inversion (Devroye 1986), from the nearer tail. The interval must hold a mass that
    floats resolve: over 1e-35 in float32, and over 1e-4 of the smaller tail that includes it.

    >>> from jaxmc.distributions import Exponential
    >>> print(f"{Truncated(Exponential(1.0), 50.0).quantile(0.5):.4f}")
    50.6931
    """

    low: Array
    high: Array

    def __init__(
        self, base: Univariate, low: ArrayLike = -math.inf, high: ArrayLike = math.inf
    ) -> None:
        check_univariate("base", base)
        self.base = base
        self._set(low=low, high=high)

    @property
    def _pathwise(self) -> bool:  # type: ignore[override]
        return moves_smoothly(self.base)

    @property
    def _is_scored(self) -> bool:  # type: ignore[override]
        return self.base._is_scored

    def _chances(self, x: Array) -> Array:
        beside = jnp.stack([self._log_density(x - 1), self._log_density(x + 1)], -1)
        return jnp.exp(jnp.minimum(beside - self._log_density(x)[..., None], 0))

    @property
    def _shape(self) -> Shape:
        return np.broadcast_shapes(self.base._shape, self.low.shape, self.high.shape)

    @property
    def _dtype(self) -> Any:
        return self.base._dtype

    def _parts(self) -> list[Any]:
        return [self.base]

    def _ends(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Return the tails of `base` just before `low`, and at `high`."""
        low, high = (self._broadcast(x.astype(self._dtype)) for x in (self.low, self.high))
        if not self.base._pathwise:  # an atom at the bound is inside
            held = lax.stop_gradient(low)
            low += jnp.where(jnp.isfinite(held), previous_float(held) - held, 0)
        return self.base._tails(low), self.base._tails(high)

    def _valid(self) -> Array:
        start, end = lax.stop_gradient(self._ends())
        limits = jnp.finfo(self._dtype)
        spacing = jnp.maximum(limits.eps * jnp.minimum(start[1], end[0]), limits.tiny)
        return self.base._valid() & (_between(start, end) > _RESOLUTION * spacing)

    def _validate(self) -> None:
        if is_traced(self) or is_traced(valid := call_compiled(self._valid)):
            return
        if not np.all(jax.device_get(valid)):
            raise ValueError(
                f"invalid parameter: [low, high] must hold a mass that floats resolve, got "
                f"{self!r:.300}; TruncatedNormal and FromDensity reach further"
            )

    def _mass(self) -> Array:
        """Where the two tails nearly cancel, a quadrature has the digits that they lose."""
        start, end = self._ends()
        mass = _between(start, end)
        if not moves_smoothly(self.base):
            return mass
        tail = jnp.minimum(start[1], end[0])
        base, low, high, held, tail = lax.stop_gradient(
            (self.base, self.low, self.high, mass, tail)
        )
        nodes, weights = _RULE.astype(mass.dtype).reshape(2, -1, *[1] * mass.ndim)
        x = jnp.broadcast_to(low + (high - low) * (1 + nodes) / 2, (len(nodes), *mass.shape))
        heights = jnp.exp(base._log_density(x.astype(mass.dtype)))
        summed = ((high - low) * jnp.sum(weights * heights, 0) / 2).astype(mass.dtype)
        # It counts only within the rounding of the mass, since the density may have a kink.
        is_close = jnp.abs(summed - held) < _ROUNDING * jnp.finfo(mass.dtype).eps * tail
        return mass + lax.stop_gradient(
            jnp.where(is_close & (held < _NARROW * tail), summed - held, 0)
        )

    def _log_density(self, x: Array) -> Array:
        inside = self.base._log_density(x) - jnp.log(self._mass())
        return minus_inf_where((x < self.low) | (x > self.high), x, inside)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        (start, end), here = self._ends(), self.base._tails(x)
        mass = _between(start, end)
        below, above = (divide(_between(*pair), mass) for pair in ((start, here), (here, end)))
        below = up_to_one(below, above)
        is_inner, is_past = (x >= self.low) & (x < self.high), x >= self.high
        return jnp.where(is_inner, below, is_past), jnp.where(is_inner, above, ~is_past)

    def _invert(self, u: Array, v: Array) -> Array:
        start, end = self._ends()
        mass = _between(start, end)
        x = self.base._invert(start[0] + u * mass, end[1] + v * mass)
        if jnp.issubdtype(x.dtype, jnp.integer):
            return jnp.clip(x, jnp.ceil(self.low), jnp.floor(self.high)).astype(x.dtype)
        return rounded_into(x, self.low, self.high)

    def _finalize_draws(self, draws: Array) -> Array:
        if self.base._pathwise:
            draws = strictly_inside(draws, self.low, self.high)
        return super()._finalize_draws(self.base._finalize_draws(draws))

    def _zero_offsets(self) -> PyTree:
        return self.base._zero_offsets()

    def _with_offsets(self, free: PyTree) -> Self:
        return self._replace(base=self.base._with_offsets(free))
