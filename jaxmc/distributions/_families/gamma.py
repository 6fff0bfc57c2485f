"""The gamma distribution and those made from it. Draws are differentiable in every parameter."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.trees import PyTree
from jaxmc.distributions._base import (
    Distribution,
    Univariate,
    as_parameters,
    is_positive,
    mask_invalid,
    minus_inf_where,
)
from jaxmc.distributions._families.elementary import ConcentrationScale, LocationScale, Positive
from jaxmc.distributions._math.noise import Shape, normal, normal_tails
from jaxmc.distributions._math.rounding import log_pile
from jaxmc.distributions._math.special import (
    at_zero,
    divide,
    log1p_square,
    log_gamma_ratio,
    log_ratio,
    stirling_error,
    strictly_inside,
)
from jaxmc.distributions._samplers.log_gamma import LogGamma, LogitBeta


class _FromLogGamma(Positive):
    """A monotone map of the log of a gamma variable."""

    _has_slow_quantile = True
    concentration: Array

    @property
    def _latent(self) -> LogGamma:
        return LogGamma(self.concentration)

    def _from_latent(self, y: Array) -> Array:
        raise NotImplementedError

    def _draw(self, key: Array, shape: Shape) -> Array:
        return self._from_latent(self._latent.draw(key, shape))


class Gamma(_FromLogGamma):
    """Gamma with mean concentration / rate, drawn by the method of Marsaglia and Tsang (2000).

    >>> print(f"{Gamma(2.0, 1.0).quantile(0.5):.4f}")
    1.6783
    """

    _piles_up = True
    rate: Array
    _positive = ("concentration", "rate")

    def __init__(self, concentration: ArrayLike, rate: ArrayLike = 1.0) -> None:
        self._set(concentration=concentration, rate=rate)

    def _from_latent(self, y: Array) -> Array:
        mean = divide(self.concentration, self.rate)
        return mean * jnp.exp(y / 2) * jnp.exp(y / 2)  # exp(y) alone could underflow

    def _log_density(self, x: Array) -> Array:
        safe = jnp.where(is_positive(x), x, 1)
        y = log_ratio(safe, divide(self.concentration, self.rate))
        inside = self._latent.log_density(y) - jnp.log(safe) + log_pile(x, self.concentration)
        edge = at_zero(self.concentration, jnp.log(self.rate))
        return minus_inf_where((x < 0) | (x == jnp.inf), x, jnp.where(x == 0, edge, inside))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        y = log_ratio(jnp.where(is_positive(x), x, 1), divide(self.concentration, self.rate))
        return self._latent.tails(jnp.where(is_positive(x), y, jnp.where(x > 0, jnp.inf, -jnp.inf)))

    def _invert(self, u: Array, v: Array) -> Array:
        return self._from_latent(self._latent.quantile(u, v))


class InverseGamma(_FromLogGamma, ConcentrationScale):
    """`scale` / y, where y is Gamma(concentration, 1).

    >>> print(f"{InverseGamma(2.0, 1.0).quantile(0.5):.4f}")
    0.5958
    """

    def _from_latent(self, y: Array) -> Array:
        return divide(self.scale, self.concentration) * jnp.exp(-y / 2) * jnp.exp(-y / 2)

    def _to_latent(self, x: Array) -> Array:
        return -log_ratio(jnp.where(is_positive(x), x, 1), divide(self.scale, self.concentration))

    def _log_density(self, x: Array) -> Array:
        inside = self._latent.log_density(self._to_latent(x)) - jnp.log(jnp.where(x > 0, x, 1))
        return minus_inf_where(~is_positive(x), x, inside)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        y = jnp.where(is_positive(x), self._to_latent(x), jnp.where(x > 0, -jnp.inf, jnp.inf))
        return self._latent.tails(y)[::-1]

    def _invert(self, u: Array, v: Array) -> Array:
        return self._from_latent(self._latent.quantile(v, u))


class Beta(Univariate):
    """Beta on (0, 1) with mean a / (a + b), drawn from two gammas.

    >>> print(f"{Beta(8.0, 4.0).cdf(0.5):.4f}")
    0.1133
    """

    _piles_up = _has_slow_quantile = True
    a: Array
    b: Array
    _positive = ("a", "b")

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        self._set(a=a, b=b)

    @property
    def _latent(self) -> LogitBeta:
        return LogitBeta(self.a, self.b)

    def _from_latent(self, y: Array) -> Array:
        return self._latent.shares(y)[0]

    def _log_density(self, x: Array) -> Array:
        safe = jnp.where((x > 0) & (x < 1), x, 0.5)
        y = log_ratio(safe / (1 - safe), self.a / self.b)
        inside = self._latent.log_density(y) - jnp.log(safe) - jnp.log1p(-safe)
        inside += log_pile(x, self.a, self.b)
        inside = jnp.where(x == 0, at_zero(self.a, jnp.log(self.b)), inside)
        inside = jnp.where(x == 1, at_zero(self.b, jnp.log(self.a)), inside)
        return minus_inf_where((x < 0) | (x > 1), x, inside)

    def _support(self) -> tuple[Any, Any]:
        return 0, 1

    def _tails(self, x: Array) -> tuple[Array, Array]:
        inside = (x > 0) & (x < 1)
        safe = jnp.where(inside, x, 0.5)
        y = log_ratio(safe / (1 - safe), self.a / self.b)
        return self._latent.tails(jnp.where(inside, y, jnp.where(x > 0, jnp.inf, -jnp.inf)))

    def _invert(self, u: Array, v: Array) -> Array:
        return self._from_latent(self._latent.quantile(u, v))

    def _draw(self, key: Array, shape: Shape) -> Array:
        a_key, b_key = jax.random.split(key)
        y = LogGamma(self.a).draw(a_key, shape) - LogGamma(self.b).draw(b_key, shape)
        return self._from_latent(y)


class StudentT(LocationScale):
    """Student's t with `df` degrees of freedom, shifted and scaled.

    >>> print(f"{StudentT(3.0, 0.0, 1.0).quantile(0.975):.3f}")
    3.182
    """

    _has_slow_quantile = True

    df: Array
    _positive = ("df", "scale")

    def __init__(self, df: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self._set(df=df, loc=loc, scale=scale)

    @property
    def _latent(self) -> LogitBeta:
        """The law of 2 asinh(t / sqrt(df))."""
        return LogitBeta(self.df / 2, self.df / 2)

    def _log_density(self, x: Array) -> Array:
        constant = log_gamma_ratio(self.df / 2, 0.5) - jnp.log(math.sqrt(2 * math.pi) * self.scale)
        z = divide(x - self.loc, self.scale * jnp.sqrt(self.df))
        return constant - (self.df + 1) / 2 * log1p_square(z)

    def _support(self) -> tuple[Any, Any]:
        return -jnp.inf, jnp.inf

    def _tails(self, x: Array) -> tuple[Array, Array]:
        t = self._standardize(jnp.where(jnp.isinf(x), 0, x))
        return self._latent.tails(
            jnp.where(jnp.isinf(x), x, 2 * jnp.arcsinh(t / jnp.sqrt(self.df)))
        )

    def _invert(self, u: Array, v: Array) -> Array:
        return self.loc + self.scale * jnp.sqrt(self.df) * jnp.sinh(self._latent.quantile(u, v) / 2)

    def _draw(self, key: Array, shape: Shape) -> Array:
        normal_key, gamma_key = jax.random.split(key)
        stretch = jnp.exp(-LogGamma(self.df / 2).draw(gamma_key, shape) / 2)
        return self.loc + self.scale * normal(normal_key, shape, self._dtype) * stretch


class Dirichlet(Distribution):
    """Dirichlet on the simplex of the last axis of `concentration`.

    Gammas are normalised on the log scale, so small concentrations do not underflow to 0 / 0.

    >>> x = Dirichlet([0.01, 0.01, 0.01]).sample(jax.random.key(0))
    >>> print(f"{x.sum():.4f}")
    1.0000
    """

    _piles_up = _has_slow_quantile = True

    def __init__(self, concentration: ArrayLike) -> None:
        (self.concentration,) = as_parameters(concentration)
        if self.concentration.shape[-1:] < (2,):
            raise ValueError(
                "concentration must have at least 2 entries on its last axis, "
                f"got shape {self.concentration.shape}"
            )
        self._validate()

    def _requirements(self) -> dict[str, Any]:
        return {"concentration must be positive and finite": is_positive(self.concentration).all()}

    def _from_latent(self, y: Array) -> Array:
        weights = self.concentration * jnp.exp(y - jax.lax.stop_gradient(y.max(-1, keepdims=True)))
        return mask_invalid(
            self._valid(), strictly_inside(weights / weights.sum(-1, keepdims=True), 0, 1)
        )

    def _log_prob(self, x: Array) -> Array:
        a = self.concentration
        self._check_event_shape(a.shape, x)
        # Independent gammas at x times their expected total, over the density of that total.
        total = a.sum(-1, keepdims=True)
        terms = Gamma(a, total)._log_density(x).sum(-1)
        total = total[..., 0]
        inside = terms - 0.5 * jnp.log(total / (2 * math.pi)) + stirling_error(total)
        off = (x < 0).any(-1) | (abs(x.sum(-1) - 1) > 1e-4)
        return mask_invalid(
            self._valid(), jnp.where(off, -jnp.inf, inside).sum(range(1 - a.ndim, 0))
        )

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._from_latent(
            LogGamma(self.concentration).draw(key, shape + self.concentration.shape)
        )

    def _standard_size(self) -> int:
        return self.concentration.size

    def _from_standard(self, z: Array) -> Array:
        a = self.concentration
        return self._from_latent(
            LogGamma(a).quantile(*normal_tails(z.reshape(a.shape).astype(a.dtype)))
        )

    def _zero_offsets(self) -> PyTree:
        return {"concentration": jnp.zeros_like(self.concentration)}

    def _with_offsets(self, free: PyTree) -> Self:
        return self._replace(concentration=self.concentration * jnp.exp(free["concentration"]))
