"""The Bernoulli and categorical distributions. Their draws are int32."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.order import if_differentiated
from jaxmc._core.random.philox import high_word
from jaxmc._core.runtime.control import materialize
from jaxmc._core.trees import PyTree
from jaxmc.distributions._base import Univariate, as_parameters, is_finite, minus_inf_where
from jaxmc.distributions._math.noise import Shape, random_word_pairs, random_words, to_uniform
from jaxmc.distributions._math.search import count_at_most, lookup
from jaxmc.distributions._math.special import up_to_one


def _safe_log(p: Array) -> Array:
    """Take log(p), with a derivative of 0 at 0, so that impossible outcomes give no NaN."""
    return jnp.where(p == 0, -jnp.inf, jnp.log(jnp.where(p == 0, 1, p)))


class _Discrete(Univariate):
    """Keeps whichever of `probs` and `logits` was given: converting would lose digits."""

    _pathwise, _is_scored = False, True
    _static = ("_is_logits",)

    def __init__(self, probs: ArrayLike | None = None, *, logits: ArrayLike | None = None) -> None:
        if (probs is None) == (logits is None):
            raise TypeError(f"{type(self).__name__} takes either probs or logits")
        self._is_logits = probs is None
        (self._parameter,) = as_parameters(logits if probs is None else probs)
        self._validate()

    def __repr__(self) -> str:
        name = "logits" if self._is_logits else "probs"
        return f"{type(self).__name__}({name}={self._parameter})"

    @property
    def logits(self) -> Array:
        raise NotImplementedError

    @staticmethod
    def _excludes_outcome(probs: Array) -> Array:
        return jnp.any(probs == 0)

    def _hides_derivative(self) -> Array:
        """Tell whether a probability of zero is differentiated. No draw shows what it would add."""
        if self._is_logits:
            return jnp.asarray(False)
        return if_differentiated(self._excludes_outcome, self._parameter)

    def _zero_offsets(self) -> PyTree:
        return {"logits": jnp.zeros_like(self._parameter)}

    def _with_offsets(self, free: PyTree) -> Self:
        return self._replace(_is_logits=True, _parameter=self.logits + free["logits"])


class Bernoulli(_Discrete):
    """1 with probability `probs`, else 0. `logits` are log odds.

    A draw uses 64 random bits, so that a probability of 1e-15 is still exact in float32.

    >>> Bernoulli([0.0, 1.0]).sample(jax.random.key(0)).tolist()
    [0, 1]
    """

    @property
    def probs(self) -> Array:
        return self._masses()[1]

    @property
    def logits(self) -> Array:
        p = self._parameter
        return p if self._is_logits else _safe_log(p) - _safe_log(1 - p)

    @staticmethod
    def _excludes_outcome(probs: Array) -> Array:
        return jnp.any((probs == 0) | (probs == 1))

    def _masses(self) -> tuple[Array, Array]:
        p = self._parameter
        return (jax.nn.sigmoid(-p), jax.nn.sigmoid(p)) if self._is_logits else (1 - p, p)

    def _moments(self, x: Array) -> tuple[Array, Array]:
        zero, one = self._masses()
        return one, zero * one

    def _requirements(self) -> dict[str, Any]:
        p = self._parameter
        if self._is_logits:
            return {"logits must not be NaN": p == p}
        return {"probs must be between 0 and 1": (p >= 0) & (p <= 1)}

    def _log_density(self, x: Array) -> Array:
        p = self._parameter
        if self._is_logits:
            inside = jax.nn.log_sigmoid(jnp.where(x == 1, p, -p))
        else:
            inside = jnp.where(x == 1, _safe_log(p), jnp.log1p(-jnp.where(x == 0, p, 0)))
        return minus_inf_where((x != 0) & (x != 1), x, inside)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        zero, one = self._masses()
        return jnp.where(x < 1, zero * (x >= 0), 1), jnp.where(x < 0, 1, one * (x < 1))

    def _invert(self, u: Array, v: Array) -> Array:
        zero, one = self._masses()
        return (jnp.where(u < v, u > zero, v < one) | (zero == 0)).astype(jnp.int32)

    def _draw(self, key: Array, shape: Shape) -> Array:
        zero, one = self._masses()
        high, low = (w.astype(self._dtype) for w in random_word_pairs(key, shape, jnp.float32))
        u = (high + (low + 0.5) * 2.0**-32) * 2.0**-32
        return jnp.where(one < zero, u < one, u >= zero).astype(jnp.int32)


class Categorical(_Discrete):
    """An index into the last axis of `probs`, which are normalised here, or of `logits`.

    Leading axes give independent coordinates. A draw is a search in a table of integer
    sums, so memory is draws + classes, and a class of weight zero is never drawn.

    >>> Categorical([0.0, 1.0, 0.0]).sample(jax.random.key(0), (4,)).tolist()
    [1, 1, 1, 1]
    """

    @property
    def probs(self) -> Array:
        p = self._parameter
        return jax.nn.softmax(p) if self._is_logits else p / p.sum(-1, keepdims=True)

    @property
    def logits(self) -> Array:
        """The normalised log probabilities."""
        return jax.nn.log_softmax(self._parameter) if self._is_logits else _safe_log(self.probs)

    @property
    def _shape(self) -> Shape:
        return self._parameter.shape[:-1]

    def _moments(self, x: Array) -> tuple[Array, Array]:
        classes = jnp.arange(self._parameter.shape[-1], dtype=self._dtype)
        mean = jnp.sum(self.probs * classes, -1)
        return mean, jnp.sum(self.probs * (classes - mean[..., None]) ** 2, -1)

    def _chances(self, x: Array) -> Array:
        return self.probs

    def _validate(self) -> None:
        if self._parameter.shape[-1:] in ((), (0,)):
            raise ValueError(
                f"expected one weight for each class on the last axis, got shape "
                f"{self._parameter.shape}"
            )
        super()._validate()

    def _requirements(self) -> dict[str, Any]:
        p = self._parameter
        if self._is_logits:
            return {"logits must not be NaN or +inf, nor all -inf": is_finite(p.max(-1))}
        holds = (is_finite(p) & (p >= 0)).all(-1) & (p > 0).any(-1)
        return {"weights (probs) must be finite, at least 0 and not all 0": holds}

    def _log_density(self, x: Array) -> Array:
        index = jnp.clip(x, 0, self._parameter.shape[-1] - 1).astype(jnp.int32)
        return minus_inf_where(index != x, x, lookup(self.logits, index))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        sums = jnp.cumsum(self.probs, -1)
        index = jnp.clip(x, 0, sums.shape[-1] - 1).astype(jnp.int32)
        shares = up_to_one(sums / sums[..., -1:], sums[..., -1:] - sums)
        below = jnp.where(x < 0, 0, lookup(shares, index))
        return below, 1 - below

    def _invert(self, u: Array, v: Array) -> Array:
        probs = lax.stop_gradient(self.probs)

        def first_above(probs: Array, level: Array) -> Array:
            # Parallel sums are not monotone to the last bit, and could give an empty class a gap.
            sums = lax.cummax(jnp.where(probs > 0, jnp.cumsum(probs, -1), -1), probs.ndim - 1)
            return count_at_most(sums[..., :-1], level)

        from_below = first_above(probs, xp.nextafter(lax.stop_gradient(u), 0))
        from_above = probs.shape[-1] - 1 - first_above(probs[..., ::-1], v)
        return jnp.where(u <= v, from_below, from_above)

    def _draw(self, key: Array, shape: Shape) -> Array:
        words = random_words(key, shape, self._dtype)
        # The margin leaves room for rounding, so that the sums cannot overflow.
        scale = 0.99 * 2.0 ** (8 * words.dtype.itemsize)
        counts = jnp.round(lax.stop_gradient(self.probs) * scale).astype(words.dtype)
        sums = jnp.cumsum(counts, -1)
        total = jnp.broadcast_to(sums[..., -1], shape)
        if words.dtype == jnp.uint32:
            level = high_word(words, total)
        else:
            level = jnp.minimum((to_uniform(words)[0] * total).astype(words.dtype), total - 1)
        return count_at_most(sums[..., :-1], materialize(level) if level.ndim else level)
