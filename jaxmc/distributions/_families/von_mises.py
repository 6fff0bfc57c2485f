"""The von Mises distribution of an angle."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import i0e
from jax.typing import ArrayLike

from jaxmc._core.gradients.rules import detached
from jaxmc._core.runtime.control import materialize
from jaxmc._core.trees import PyTree
from jaxmc.distributions._base import Univariate, minus_inf_where
from jaxmc.distributions._math.noise import Shape, random_word_pairs, to_uniform
from jaxmc.distributions._math.search import first_float
from jaxmc.distributions._math.special import seamless
from jaxmc.distributions._samplers.implicit import implicit_by_density
from jaxmc.distributions._samplers.rejection import accepted_draws

_TURN = 2 * math.pi


def _wrap(angle: Array) -> Array:
    return angle - _TURN * jnp.round(angle / _TURN)


def _trial(key: Array, concentration: Array, shape: Shape) -> Array:
    """Propose from a wrapped Cauchy (Best and Fisher 1979). Half angles do not cancel."""
    words = materialize(random_word_pairs(key, shape, concentration.dtype))
    (u, v), (level, _) = map(to_uniform, words)
    k = concentration
    least = 0.5 + 0.25 / (k + jnp.hypot(k, 0.5))  # of the `bend` below, at the centre
    slope = jnp.sqrt(least / (least + 2 * k))
    half = jnp.arctan(slope * jnp.sin(math.pi / 2 * (u - v)) / jnp.sin(math.pi * jnp.minimum(u, v)))
    bend = least + 2 * k * jnp.sin(half) ** 2
    return jnp.where(jnp.log(bend / level) + 1 < bend, jnp.inf, 2 * half)


class VonMises(Univariate):
    """An angle in [-π, π], with a density proportional to exp(concentration cos(x - loc)).

    Draws are by the method of Best and Fisher (1979). The cdf counts from -π, whatever `loc` is.

    >>> print(f"{VonMises(0.0, 2.0).cdf(1.0):.4f}")
    0.8896
    """

    _pathwise = False  # a draw that crosses the cut jumps by a whole turn
    _has_slow_quantile = True
    loc: Array
    concentration: Array
    _positive = ("concentration",)

    def __init__(self, loc: ArrayLike, concentration: ArrayLike) -> None:
        self._set(loc=loc, concentration=concentration)

    def _support(self) -> tuple[Any, Any]:
        return -math.pi, math.pi

    def _centred_log_density(self, offset: Array) -> Array:
        k = self.concentration
        return -2 * k * jnp.sin(offset / 2) ** 2 - jnp.log(_TURN * i0e(k))

    def _log_density(self, x: Array) -> Array:
        return minus_inf_where(abs(x) > math.pi, x, self._centred_log_density(x - self.loc))

    def _tail_mass(self, offset: Array) -> Array:
        """Integrate from an `offset` ≥ 0 past `loc` to the opposite angle, by Gauss's rule."""
        count, decay = (20, 20) if offset.dtype == jnp.float32 else (48, 42)
        last = lax.stop_gradient(jnp.sin(offset / 2) ** 2 + decay / (2 * self.concentration))
        width = 2 * jnp.arcsin(jnp.sqrt(jnp.minimum(last, 1))) - offset

        def add(total: Array, rule: Array) -> tuple[Array, None]:
            height = jnp.exp(self._centred_log_density(offset + width * (1 + rule[0]) / 2))
            return total + rule[1] * height, None

        rule = jnp.asarray(np.stack(np.polynomial.legendre.leggauss(count), 1), offset.dtype)
        return lax.scan(add, jnp.zeros_like(width), rule)[0] * width / 2

    def _unwrapped_cdf(self, angle: Array) -> tuple[Array, Array]:
        """Compute a cdf that gains 1 with each turn, as a whole number and a precise rest."""
        offset = _wrap(angle - self.loc)
        side = jnp.where(offset > 0, 1, -1)
        turns = jnp.round((angle - self.loc - offset) / _TURN) + (offset > 0)
        return turns, -side * self._tail_mass(side * offset)

    @seamless
    def _tails(self, x: Array) -> tuple[Array, Array]:
        turns, rest = self._unwrapped_cdf(jnp.clip(x, -math.pi, math.pi))
        cut_turns, cut_rest = self._unwrapped_cdf(jnp.full(self._shape, -math.pi, x.dtype))
        whole, part = turns - cut_turns, rest - cut_rest
        below, above = jnp.clip(whole + part, 0, 1), jnp.clip((1 - whole) - part, 0, 1)
        is_inner = abs(x) < math.pi
        return jnp.where(is_inner, below, x > 0), jnp.where(is_inner, above, x < 0)

    def _invert(self, u: Array, v: Array) -> Array:
        def shortfall(x: Array) -> Array:
            below, above = self._tails(x)
            return jnp.where(u < v, u - below, above - v)

        end = jnp.full_like(u, math.pi)
        x = detached(lambda: first_float(lambda x: shortfall(x) <= 0, -end, end))
        x = implicit_by_density(lambda x: self._centred_log_density(x - self.loc), x, shortfall(x))
        return jnp.where(u == 0, -end, jnp.where(v == 0, end, x))

    def _draw(self, key: Array, shape: Shape) -> Array:
        offset = accepted_draws(_trial, key, lax.stop_gradient(self.concentration), shape)
        size = implicit_by_density(
            self._centred_log_density, abs(offset), self._tail_mass(abs(offset))
        )
        return _wrap(self.loc + jnp.sign(offset) * size)

    def _with_offsets(self, free: PyTree) -> Self:
        return self._replace(
            loc=self.loc + free["loc"] * lax.rsqrt(1 + self.concentration),
            concentration=self.concentration * jnp.exp(free["concentration"]),
        )
