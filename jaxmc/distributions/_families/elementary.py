"""Distributions whose quantile has a closed form."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc.distributions._base import Univariate, is_finite, is_positive, minus_inf_where
from jaxmc.distributions._math.noise import log_first, normal_cdf, normal_log_pdf, normal_quantile
from jaxmc.distributions._math.rounding import log_pile
from jaxmc.distributions._math.special import (
    at_zero,
    divide,
    log1p_square,
    log_ratio,
    normal_log_cdf,
    seamless,
    up_to_one,
)


@seamless
def _uniform_from_normal(low: Array, high: Array, z: Array, from_ends: Array) -> Array:
    """Measure from the middle where that is nearer, as floats are finest there about zero."""
    central = low / 2 + high / 2 + (high / 2 - low / 2) * lax.erf(z * math.sqrt(0.5))
    return jnp.where(abs(z) < 0.5, central, from_ends)


class Uniform(Univariate):
    """Uniform on [low, high].

    >>> float(Uniform(0.0, 5.0).log_prob(7.0))
    -inf
    """

    low: Array
    high: Array

    def __init__(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> None:
        self._set(low=low, high=high)

    def _requirements(self) -> dict[str, Any]:
        finite = is_finite(self.low) & is_finite(self.high)
        return {"low and high must be finite, with low < high": finite & (self.low < self.high)}

    def _log_density(self, x: Array) -> Array:
        return minus_inf_where((x < self.low) | (x > self.high), x, -jnp.log(self.high - self.low))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        x, width = jnp.clip(x, self.low, self.high), self.high - self.low
        above = divide(self.high - x, width)
        return up_to_one(divide(x - self.low, width), above), above

    def _invert(self, u: Array, v: Array) -> Array:
        width = self.high - self.low
        return jnp.where(u < v, self.low + width * u, self.high - width * v)

    def _transform(self, z: Array) -> Array:
        return _uniform_from_normal(self.low, self.high, z, super()._transform(z))

    def _support(self) -> tuple[Any, Any]:
        return self.low, self.high


class LocationScale(Univariate):
    loc: Array
    scale: Array
    _positive: ClassVar[tuple[str, ...]] = ("scale",)

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self._set(loc=loc, scale=scale)

    def _standardize(self, x: Array) -> Array:
        """Compute (x - loc) / scale. An infinite x has derivatives of zero, not NaN."""
        infinite = jnp.isinf(x)
        return jnp.where(infinite, x, divide(jnp.where(infinite, 0, x) - self.loc, self.scale))


class Positive(Univariate):
    def _support(self) -> tuple[Any, Any]:
        return 0, jnp.inf


class ConcentrationScale(Positive):
    concentration: Array
    scale: Array
    _positive = ("concentration", "scale")

    def __init__(self, concentration: ArrayLike, scale: ArrayLike = 1.0) -> None:
        self._set(concentration=concentration, scale=scale)


class _FromNormal(LocationScale):
    """A rising map of a unit normal, which a subclass gives as `_transform` and `_untransform`."""

    _is_gaussian = True

    def _tails(self, x: Array) -> tuple[Array, Array]:
        z = self._untransform(x)
        return normal_cdf(z), normal_cdf(-z)

    def _invert(self, u: Array, v: Array) -> Array:
        return self._transform(normal_quantile(u, v))


class Normal(_FromNormal):
    """Normal with mean `loc` and standard deviation `scale`.

    >>> import jax
    >>> p = Normal(jnp.zeros(3), 1.0)
    >>> x = p.sample(jax.random.key(0), (5,))
    >>> x.shape, p.log_prob(x).shape
    ((5, 3), (5,))
    """

    def _log_density(self, x: Array) -> Array:
        return normal_log_pdf(divide(x - self.loc, self.scale)) - jnp.log(self.scale)

    def _transform(self, z: Array) -> Array:
        return self.loc + self.scale * z

    def _untransform(self, x: Array) -> Array:
        return self._standardize(x)


class LogNormal(_FromNormal, Positive):
    """exp(y), where y is Normal(loc, scale).

    >>> float(LogNormal(0.0, 2.0).quantile(0.5))
    1.0
    """

    _piles_up = True

    def _log_density(self, x: Array) -> Array:
        y = jnp.log(jnp.where(x > 0, x, 1))
        inside = normal_log_pdf((y - self.loc) / self.scale) - jnp.log(self.scale) - y
        return minus_inf_where(x <= 0, x, inside)

    def _transform(self, z: Array) -> Array:
        return jnp.exp(self.loc + self.scale * z)

    def _untransform(self, x: Array) -> Array:
        return self._standardize(jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), -jnp.inf))


class Exponential(Positive):
    """Exponential with mean 1 / rate, drawn as -log(1 - u) / rate.

    >>> print(f"{Exponential(2.0).cdf(1.0):.4f}")
    0.8647
    """

    rate: Array
    _positive = ("rate",)

    def __init__(self, rate: ArrayLike = 1.0) -> None:
        self._set(rate=rate)

    def _log_density(self, x: Array) -> Array:
        return minus_inf_where(x < 0, x, jnp.log(self.rate) - self.rate * x)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        log_tail = -self.rate * jnp.clip(x, 0, jnp.finfo(x.dtype).max)
        return -jnp.expm1(log_tail), jnp.exp(log_tail)

    def _invert(self, u: Array, v: Array) -> Array:
        return divide(-log_first(v, u), self.rate)

    def _transform(self, z: Array) -> Array:
        return divide(-normal_log_cdf(-z), self.rate)


class Gumbel(LocationScale):
    """The law of maxima, with cdf exp(-exp(-(x - loc) / scale)).

    >>> print(f"{Gumbel(0.0, 1.0).cdf(0.0):.4f}")
    0.3679
    """

    def _log_density(self, x: Array) -> Array:
        z = divide(x - self.loc, self.scale)
        return minus_inf_where(jnp.isinf(x), x, -z - jnp.exp(-z) - jnp.log(self.scale))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        log_cdf = -jnp.exp(-jnp.maximum(self._standardize(x), -10))
        return jnp.exp(log_cdf), -jnp.expm1(log_cdf)

    def _invert(self, u: Array, v: Array) -> Array:
        return self.loc - self.scale * jnp.log(-log_first(u, v))

    def _transform(self, z: Array) -> Array:
        far = z > 9  # where -log(u) is v to the last digit
        near = jnp.log(-normal_log_cdf(jnp.where(far, 0, z)))
        return self.loc - self.scale * jnp.where(far, normal_log_cdf(-z), near)


@seamless
def _laplace_cdf(z: Array) -> Array:
    tail = jnp.exp(jnp.where(z < 0, z, -z)) / 2
    return jnp.where(z < 0, tail, 1 - tail)


@seamless
def _laplace_quantile(log_u: Array, log_v: Array) -> Array:
    return jnp.where(log_u < log_v, log_u + math.log(2), -log_v - math.log(2))


class Laplace(LocationScale):
    """Laplace, with density exp(-|x - loc| / scale) / (2 scale). Draws are by inversion.

    >>> print(f"{Laplace(0.0, 1.0).cdf(1.0):.4f}")
    0.8161
    """

    def _log_density(self, x: Array) -> Array:
        return -jnp.abs(divide(x - self.loc, self.scale)) - jnp.log(2 * self.scale)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        z = self._standardize(x)
        return _laplace_cdf(z), _laplace_cdf(-z)

    def _invert(self, u: Array, v: Array) -> Array:
        return self.loc + self.scale * _laplace_quantile(jnp.log(u), jnp.log(v))

    def _transform(self, z: Array) -> Array:
        return self.loc + self.scale * _laplace_quantile(normal_log_cdf(z), normal_log_cdf(-z))


class Weibull(ConcentrationScale):
    """Weibull, with cdf 1 - exp(-(x / scale)^concentration). Draws are by inversion.

    >>> print(f"{Weibull(2.0, 3.0).cdf(3.0):.4f}")
    0.6321
    """

    _piles_up = True

    def _log_hazard(self, x: Array) -> Array:
        """Return log (x / scale)^concentration, held where its exponential is finite."""
        return jnp.minimum(self.concentration * log_ratio(x, self.scale), 80)

    def _log_density(self, x: Array) -> Array:
        k, safe = self.concentration, jnp.where(is_positive(x), x, 1)
        y = self._log_hazard(safe)
        inside = jnp.log(k) - jnp.log(safe) + y - jnp.exp(y) + log_pile(x, k)
        edge = at_zero(k, -jnp.log(self.scale))
        return minus_inf_where((x < 0) | (x == jnp.inf), x, jnp.where(x == 0, edge, inside))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        hazard = jnp.exp(self._log_hazard(jnp.where(is_positive(x), x, 1)))
        hazard = jnp.where(is_positive(x), hazard, jnp.where(x > 0, jnp.inf, 0))
        return -jnp.expm1(-hazard), jnp.exp(-hazard)

    def _from_latent(self, hazard: Array) -> Array:
        root = hazard ** (0.5 / self.concentration)  # its square alone could underflow
        return self.scale * root * root

    def _invert(self, u: Array, v: Array) -> Array:
        return self._from_latent(-log_first(v, u))

    def _transform(self, z: Array) -> Array:
        return self._from_latent(-normal_log_cdf(-z))


@seamless
def _cauchy_cdf(z: Array) -> Array:
    return jnp.arctan2(jnp.ones_like(z), -z) / math.pi


class Cauchy(LocationScale):
    """Cauchy with median `loc` and quartiles `loc ± scale`.

    >>> print(f"{Cauchy(0.0, 2.0).quantile(0.75):.4f}")
    2.0000
    """

    def _log_density(self, x: Array) -> Array:
        return -log1p_square(divide(x - self.loc, self.scale)) - jnp.log(math.pi * self.scale)

    def _support(self) -> tuple[Any, Any]:
        return -jnp.inf, jnp.inf

    def _tails(self, x: Array) -> tuple[Array, Array]:
        z = self._standardize(x)
        return _cauchy_cdf(z), _cauchy_cdf(-z)

    def _invert(self, u: Array, v: Array) -> Array:
        z = jnp.sin(math.pi / 2 * (u - v)) / jnp.sin(math.pi * jnp.where(u < v, u, v))
        return self.loc + self.scale * z
