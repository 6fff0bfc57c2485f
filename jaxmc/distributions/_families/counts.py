"""The Poisson and binomial distributions. Their draws are int32.

Masses are written in the distance from the mean (Loader 2000), so that float32 keeps their digits
at any size. Draws are by inversion for a small mean, else by transformed rejection (Hörmann 1993).
"""

import itertools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.gradients.order import if_differentiated
from jaxmc._core.runtime.control import materialize, when
from jaxmc._core.statistics.bisection import bisect
from jaxmc._core.trees import PyTree, select
from jaxmc.distributions._base import Univariate, minus_inf_where
from jaxmc.distributions._math.noise import (
    Shape,
    polynomial,
    random_word_pairs,
    to_uniform,
    uniform,
)
from jaxmc.distributions._math.special import log_ratio, seamless, stirling_error
from jaxmc.distributions._samplers.log_gamma import LogGamma, LogitBeta
from jaxmc.distributions._samplers.rejection import accepted_draws

_SMALL_MEAN = 10  # from which Hörmann's hats hold
_TERMS = {4: 40, 8: 56}  # by the bytes of a float: past them a small mean leaves no random bit
_LARGEST = {4: 1.6e7, 8: 2e9}  # so that floats, and int32, hold every draw exactly


@seamless
def _deviance(k: Array, mean: Array, gap: Array) -> Array:
    """Return k log(k / mean) - gap, where gap = k - mean."""
    v = gap / (k + mean)
    series = gap * v + 2 * k * v**3 * polynomial([1 / n for n in range(3, 27, 2)], v * v)
    return jnp.where(abs(v) < 0.25, series, k * log_ratio(k, mean) - gap)


class _Hat(NamedTuple):
    """A count is floor(centre + (2a / (1/2 - |u|) + b) u), for u uniform on (-1/2, 1/2)."""

    a: Array
    b: Array
    centre: Array
    log_height: Array


class _Count(Univariate):
    """A subclass gives the private methods below, which take whole numbers in the support."""

    _pathwise, _is_scored, _has_slow_quantile = False, True, True

    @property
    def _mean(self) -> Array:
        raise NotImplementedError

    @property
    def _max_count(self) -> Array | float:
        raise NotImplementedError

    def _log_mass(self, k: Array) -> Array:
        raise NotImplementedError

    def _inner_tails(self, k: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _mass_ratio(self, k: int) -> Array:
        """Return the mass of k over that of k - 1."""
        raise NotImplementedError

    def _hat(self) -> _Hat:
        raise NotImplementedError

    def _log_density(self, x: Array) -> Array:
        is_count = (x >= 0) & (x <= self._max_count) & (x == jnp.floor(x)) & (x < jnp.inf)
        return minus_inf_where(~is_count, x, self._log_mass(jnp.where(is_count, x, 0)))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        is_inner = (x >= 0) & (x < self._max_count)
        below, above = self._inner_tails(jnp.where(is_inner, jnp.floor(x), 0))
        return jnp.where(is_inner, below, x >= 0), jnp.where(is_inner, above, x < 0)

    def _invert(self, u: Array, v: Array) -> Array:
        fixed, u, v = lax.stop_gradient((self, u, v))

        def falls_short(k: Array) -> Array:
            below, above = fixed._tails(k.astype(u.dtype))
            return jnp.where(u < v, below < u, above > v)

        sigmas = 14 if u.dtype == jnp.float32 else 40  # beyond which no tail is a float
        reach = sigmas * jnp.sqrt(fixed._mean) + sigmas**2 / 2 + 0 * u
        low = jnp.maximum(fixed._mean - reach, -1).astype(jnp.int32)
        high = jnp.minimum(fixed._mean + reach, fixed._max_count).astype(jnp.int32)
        steps = math.ceil(math.log2(3 * sigmas * _LARGEST[u.dtype.itemsize] ** 0.5))
        k = bisect(falls_short, low, high, steps)[1]
        last = jnp.minimum(fixed._max_count, 2.0**31).astype(jnp.int32)
        return jnp.where(u == 0, 0, jnp.where(v == 0, last, k))

    def _draw(self, key: Array, shape: Shape) -> Array:
        fixed, zeros = lax.stop_gradient(self), jnp.zeros(shape, jnp.int32)
        few_key, many_key = jax.random.split(key)
        is_large = (fixed._mean >= _SMALL_MEAN) & fixed._valid()
        few = when(~is_large.all(), lambda: fixed._search(few_key, shape), zeros)
        many = when(is_large.any(), lambda: fixed._reject(many_key, shape), zeros)
        return jnp.where(is_large, many, few)

    def _search(self, key: Array, shape: Shape) -> Array:
        """Counts the upper tails that exceed a uniform. Those are summed from their small end."""
        ratios = map(self._mass_ratio, range(1, _TERMS[self._dtype.itemsize]))
        first = jnp.exp(self._log_mass(jnp.zeros(self._shape, self._dtype)))
        masses = list(itertools.accumulate(ratios, jnp.multiply, initial=first))
        level = materialize(uniform(key, shape, self._dtype)[0])
        tails = itertools.accumulate(masses[:0:-1])
        return sum((level < tail for tail in tails), jnp.int32(0))

    def _reject(self, key: Array, shape: Shape) -> Array:
        return accepted_draws(_trial, key, (self, self._hat()), shape).astype(jnp.int32)


def _trial(key: Array, parameters: tuple[_Count, _Hat], shape: Shape) -> Array:
    law, (a, b, centre, log_height) = parameters
    words = materialize(random_word_pairs(key, shape, a.dtype))
    (u, v), (level, _) = map(to_uniform, words)
    edge, whole = jnp.minimum(u, v), jnp.floor(centre)
    k = whole + jnp.floor((2 * a / edge + b) * (u - v) / 2 + (centre - whole))
    is_rejected = jnp.log(level / (a / edge**2 + b)) + log_height > law._log_density(k)
    return jnp.where(is_rejected & (law._mean >= _SMALL_MEAN), jnp.inf, k)


class Poisson(_Count):
    """Poisson with mean `rate`, which may be up to 1.6e7 in float32 and 2e9 in float64.

    >>> print(f"{jnp.exp(Poisson(2.0).log_prob(3)):.4f}")
    0.1804
    """

    rate: Array
    _positive = ("rate",)

    def __init__(self, rate: ArrayLike) -> None:
        self._set(rate=rate)

    def _requirements(self) -> dict[str, Any]:
        limit = _LARGEST[self.rate.dtype.itemsize]
        rule = f"rate must be between 0 and {limit:.2g} in {self.rate.dtype}"
        return {rule: (self.rate >= 0) & (self.rate <= limit)}

    def _hides_derivative(self) -> Array:
        return if_differentiated(lambda rate: jnp.any(rate == 0), self.rate)

    @property
    def _mean(self) -> Array:
        return self.rate

    @property
    def _max_count(self) -> float:
        return math.inf

    def _moments(self, x: Array) -> tuple[Array, Array]:
        return self.rate, self.rate

    def _log_mass(self, k: Array) -> Array:
        n, rate = jnp.maximum(k, 1), jnp.where(self.rate > 0, self.rate, 1)
        inner = -stirling_error(n) - _deviance(n, rate, n - rate) - jnp.log(2 * math.pi * n) / 2
        return jnp.where(k == 0, -self.rate, jnp.where(self.rate > 0, inner, -jnp.inf))

    def _inner_tails(self, k: Array) -> tuple[Array, Array]:
        y = log_ratio(jnp.where(self.rate > 0, self.rate, 1), k + 1)
        return LogGamma(k + 1).tails(jnp.where(self.rate > 0, y, -jnp.inf))[::-1]

    def _mass_ratio(self, k: int) -> Array:
        return self.rate / k

    def _hat(self) -> _Hat:
        b = 0.931 + 2.53 * jnp.sqrt(jnp.maximum(self.rate, _SMALL_MEAN))
        return _Hat(0.02483 * b - 0.059, b, self.rate + 0.43, jnp.log(1.1239 + 1.1328 / (b - 3.4)))


class Binomial(_Count):
    """The successes in `count` trials, which may be up to 1.6e7 in float32 and 2e9 in float64.

    >>> print(f"{Binomial(10, 0.5).cdf(4):.4f}")
    0.3770
    """

    count: Array
    probs: Array

    def __init__(self, count: ArrayLike, probs: ArrayLike) -> None:
        self._set(count=count, probs=probs)

    def _requirements(self) -> dict[str, Any]:
        n, limit = self.count, _LARGEST[self.probs.dtype.itemsize]
        rule = f"count must be a whole number from 0 to {limit:.2g} in {self.probs.dtype}"
        return {
            rule: (n >= 0) & (n <= limit) & (n % 1 == 0),
            "probs must be between 0 and 1": (self.probs >= 0) & (self.probs <= 1),
        }

    def _hides_derivative(self) -> Array:
        return if_differentiated(lambda p: jnp.any((p == 0) | (p == 1)), self.probs)

    @property
    def _mean(self) -> Array:
        return self._max_count * self.probs

    @property
    def _max_count(self) -> Array:
        return lax.stop_gradient(self.count)

    def _moments(self, x: Array) -> tuple[Array, Array]:
        return self._mean, self._mean * (1 - self.probs)

    def _log_mass(self, k: Array) -> Array:
        n, p = self._max_count, self.probs
        is_inner = (k > 0) & (k < n) & (p > 0) & (p < 1)
        hits, total, share = select(is_inner, (k, n, p), (1, 2, 0.5))
        misses, means = total - hits, (total * share, total * (1 - share))
        gap = jnp.where(share < 0.5, hits - means[0], means[1] - misses)
        inner = stirling_error(total) - stirling_error(hits) - stirling_error(misses)
        inner -= _deviance(hits, means[0], gap) + _deviance(misses, means[1], -gap)
        inner += jnp.log(total / hits / misses / (2 * math.pi)) / 2
        none = n * jnp.log1p(-jnp.where((k == 0) & (n > 0), p, 0))
        every = n * jnp.log(jnp.where((k == n) & (n > 0), p, 1))
        return jnp.where(is_inner, inner, jnp.where((k == 0) | (k == n), none + every, -jnp.inf))

    def _inner_tails(self, k: Array) -> tuple[Array, Array]:
        a, b, is_open = (
            k + 1,
            jnp.maximum(self._max_count - k, 1),
            (self.probs > 0) & (self.probs < 1),
        )
        p = jnp.where(is_open, self.probs, 0.5)
        y = jnp.where(is_open, log_ratio(p / (1 - p), a / b), (self.probs - 0.5) * jnp.inf)
        return LogitBeta(a, b).tails(y)[::-1]

    def _mass_ratio(self, k: int) -> Array:
        return jnp.maximum(self.count - (k - 1), 0) / k * (self.probs / (1 - self.probs))

    def _hat(self) -> _Hat:
        p = self.probs
        sd = jnp.sqrt(jnp.maximum(self._mean, _SMALL_MEAN) * (1 - p))
        b, peak = 1.15 + 2.53 * sd, self._log_mass(jnp.floor(self._mean + p))
        log_height = jnp.log((2.83 + 5.1 / b) * sd) + peak
        return _Hat(0.0248 * b + 0.01 * p - 0.0873, b, self._mean + 0.5, log_height)

    def _draw(self, key: Array, shape: Shape) -> Array:
        rarer = self._replace(probs=jnp.minimum(self.probs, 1 - self.probs))
        k = _Count._draw(rarer, key, shape)
        return jnp.where(self.probs > 0.5, self.count.astype(jnp.int32) - k, k)

    def _zero_offsets(self) -> PyTree:
        return {"logits": jnp.zeros(self._shape, self._dtype)}

    def _with_offsets(self, free: PyTree) -> Self:
        logits = jax.scipy.special.logit(self.probs) + free["logits"]
        return self._replace(probs=jax.nn.sigmoid(logits))
