"""Distributions given by their quantile function or their cdf."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.checks import check_callable, check_scalar_output
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.rules import detached, guard_jumps
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.trees import as_pytree, is_traced
from jaxmc.distributions._base import Univariate, as_parameters, is_finite, minus_inf_where
from jaxmc.distributions._math.noise import Shape, uniform
from jaxmc.distributions._math.search import count_at_most, first_float
from jaxmc.distributions._samplers.implicit import (
    Function,
    derivative,
    elementwise,
    implicit_by_cdf,
    jump_at,
    previous_float,
)
from jaxmc.distributions._samplers.inverted import Inverted

# How far a cdf may fall, or stop short of 0 and 1, before it is refused.
_SLACK = 1e-3


def checked_function(name: str, fn: Function, dtype: Any) -> Function:
    check_callable(name, fn)
    check_scalar_output(name, lambda x: fn(x), jax.ShapeDtypeStruct((), dtype))
    return as_pytree(fn)


def checked_bounds(low: ArrayLike, high: ArrayLike) -> list[Array]:
    bounds = as_parameters(low, high)
    if any(bound.ndim for bound in bounds):
        raise ValueError(
            f"low and high must be scalars, got shapes {bounds[0].shape} and {bounds[1].shape}; "
            "use Product for several coordinates, and vmap for a batch"
        )
    if not is_traced(bounds) and not np.less(*jax.device_get(bounds)):
        raise ValueError(f"invalid parameter: low must be less than high, got {low} and {high}")
    return bounds


def evaluate(name: str, fn: Function, x: Array) -> Array:
    """Apply `fn` to each entry. Warn if it is differentiated in a parameter that moves a jump."""
    return elementwise(guard_jumps(name, fn, jax.ShapeDtypeStruct((), x.dtype)), x)


def _below_one(u: Array) -> Array:
    return jnp.minimum(u, 1 - jnp.finfo(u.dtype).epsneg)


@compiled
def _largest_fall(quantile: Function, u: Array) -> Array:
    """Return the largest decrease beyond rounding, or NaN if a value is not finite."""
    x = detached(lambda: elementwise(quantile, u))
    return jnp.where(jnp.isfinite(x).all(), jnp.max(-jnp.diff(x) - 1e-5 * abs(x[1:])), jnp.nan)


class FromQuantile(Univariate):
    """The law of `quantile(u)` for a uniform u, where `quantile` is a rising function of a scalar.

    `cdf` inverts it by bisection, and `log_prob` is the log of the density, or of the mass where
    the quantile is flat. As u is a float, the upper tail ends at a probability of 6e-8 in float32.

    >>> p = FromQuantile(lambda u: -jnp.log1p(-u) / 2)
    >>> print(f"{p.cdf(1.0):.4f} {p.log_prob(1.0):.4f}")
    0.8647 -1.3069
    """

    _has_users_inverse = True

    def __init__(self, quantile: Function) -> None:
        levels = jnp.linspace(0.001, 0.999, 129)
        self._function = checked_function("quantile", quantile, levels.dtype)
        self._fall = _largest_fall(self._function, levels)
        self._validate()

    @property
    def _shape(self) -> Shape:
        return ()

    @property
    def _dtype(self) -> Any:
        return self._fall.dtype

    def _requirements(self) -> dict[str, Any]:
        return {"quantile must be finite and never fall on (0, 1)": self._fall <= 0}

    def _at(self, u: Array) -> Array:
        return elementwise(self._function, u)

    def _invert(self, u: Array, v: Array) -> Array:
        return evaluate("quantile", self._function, u)

    def _draw(self, key: Array, shape: Shape) -> Array:
        u, v = uniform(key, shape, self._dtype)
        return self._invert(_below_one(u), v)

    def _transform(self, z: Array) -> Array:
        u = jnp.maximum(jax.scipy.special.ndtr(z), jnp.finfo(z.dtype).tiny)
        return self._invert(_below_one(u), 1 - u)

    def _level(self, x: Array) -> Array:
        """Return the greatest u with quantile(u) ≤ x, or 0."""
        ends = jnp.zeros_like(x), jnp.ones_like(x)
        first_above = detached(lambda: first_float(lambda u: self._at(u) > x, *ends))
        return jnp.maximum(previous_float(first_above), 0)

    def _cdf_with_gradient(self, x: Array) -> tuple[Array, Array]:
        """Return the cdf with its derivatives, and whether x is in a gap or outside the support."""
        u = self._level(x)
        safe = jnp.where(u > 0, u, 0.5)
        value, slope = detached(lambda: (self._at(safe), derivative(self._at, safe)))
        missed = (u == 0) | (x - value > 8 * jnp.finfo(x.dtype).eps * (slope * safe + abs(x)))
        return jnp.where(u > 0, implicit_by_cdf(self._at, safe, x, ~missed), 0), missed

    def _tails(self, x: Array) -> tuple[Array, Array]:
        u = self._cdf_with_gradient(x)[0]
        u = jnp.where(u == _below_one(jnp.ones_like(u)), 1, u)
        return u, 1 - u

    def _log_density(self, x: Array) -> Array:
        u, missed = self._cdf_with_gradient(x)
        slope = derivative(lambda u: self._invert(u, 1 - u), jnp.where(missed, 0.5, u))
        mass = self._level(x) - self._level(previous_float(x))
        density = 1 / jnp.where(slope > 0, slope, 1)
        return minus_inf_where(missed, x, jnp.log(jnp.where(slope > 0, density, mass)))


def _binades(low: Array, high: Array) -> Array:
    """Return zero and every power of two, of either sign, in order and within the bounds."""
    info = jnp.finfo(low.dtype)
    powers = np.append(2.0 ** np.arange(info.minexp, info.maxexp), info.max)
    return jnp.clip(np.concatenate([-powers[::-1], [0], powers]).astype(low.dtype), low, high)


@compiled
def _tabulate(cdf: Function, low: Array, high: Array) -> Array:
    """Return the cdf at `_binades`, made monotone from zero outwards. NaN if it is no cdf.

    Formulas such as x / sqrt(1 + x²) overflow far out, after they have reached their limit.
    """
    low, high = lax.stop_gradient((low, high))
    points = _binades(low, high)
    values = detached(lambda: elementwise(cdf, points))
    middle = len(points) // 2
    left = lax.cummin(jnp.nan_to_num(values[: middle + 1], nan=jnp.inf), reverse=True)
    right = lax.cummax(jnp.nan_to_num(values[middle:], nan=-jnp.inf))
    levels = jnp.concatenate([left[:-1], jnp.fmax(right, values[middle])])
    # A formula may be NaN at the point that is nearest to zero, as x log x is.
    levels = lax.cummin(jnp.where(jnp.isinf(levels) & (points >= 0), 0, levels), reverse=True)
    in_bulk = (levels > _SLACK) & (levels < 1 - _SLACK)
    in_bulk |= (abs(points) < 1e3) & ~jnp.isnan(values)
    holds = jnp.all(~in_bulk | (abs(values - levels) < _SLACK))
    starts = jnp.where(low == -jnp.inf, abs(levels[0]), -levels[0]) < _SLACK
    return jnp.where(holds & starts & (abs(levels[-1] - 1) < _SLACK), levels, jnp.nan)


class FromCDF(Inverted):
    """The distribution on [low, high] with this `cdf`, a function of one scalar.

    The quantile is the generalised inverse, the least float with cdf(x) ≥ u, so jumps become atoms
    and flats become gaps. `cdf(low)` is an atom at `low`, and `cdf(high)` must be 1. `log_prob` is
    the log of the mass at an atom, and elsewhere of the cdf's derivative.

    >>> die = FromCDF(lambda x: jnp.floor(x) / 6, 1.0, 6.0)
    >>> die.quantile(jnp.array([0.1, 0.4, 0.9])).tolist()
    [1.0, 3.0, 6.0]
    """

    _has_users_inverse = True

    def __init__(
        self, cdf: Function, low: ArrayLike = -math.inf, high: ArrayLike = math.inf
    ) -> None:
        self.low, self.high = checked_bounds(low, high)
        self._function = checked_function("cdf", cdf, self._dtype)
        self._levels = _tabulate(self._function, self.low, self.high)
        self._validate()

    @property
    def _pathwise(self) -> bool:  # type: ignore[override]
        return not any(find_jumps(self._function, jax.ShapeDtypeStruct((), self._dtype)).outputs)

    def _requirements(self) -> dict[str, Any]:
        rule = "cdf must rise from 0 to 1 between low and high, and never fall or be NaN"
        return {rule: is_finite(self._levels[0]) & (self.low < self.high)}

    def _range(self) -> tuple[Array, Array]:
        """Return the points beyond which the cdf no longer changes."""
        points = _binades(*lax.stop_gradient((self.low, self.high)))
        first = jnp.sum(self._levels <= self._levels[0]) - 1
        return points[first], points[jnp.argmax(self._levels)]

    def _at(self, x: Array) -> Array:
        first, last = self._range()
        early, late = x < first, x > last
        value = evaluate("cdf", self._function, jnp.where(early, first, jnp.where(late, last, x)))
        return jnp.where(x < self.low, 0, jnp.where(late | (x >= self.high), 1, value))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        u = jnp.where(x == -jnp.inf, 0, self._at(x))
        return u, 1 - u

    def _density(self, x: Array) -> Array:
        return derivative(self._at, x)

    def _log_density(self, x: Array) -> Array:
        jump = jump_at(self._at, x)
        size = jnp.where(jump > 0, jump, self._density(x))
        return minus_inf_where(~(size > 0), x, jnp.log(jnp.where(size > 0, size, 1)))

    def _isolated_atom(self, x: Array) -> Array:
        jump = jump_at(self._at, x)
        after = -previous_float(-x)
        lone = (jump > 0) & (self._density(previous_float(x)) == 0) & (self._density(after) == 0)
        return jnp.log(jnp.where(lone, jump, 1))

    def _solve(self, u: Array, v: Array) -> Array:
        points, levels = _binades(self.low, self.high), self._levels
        goal = jnp.minimum(_below_one(u), levels[-1])
        goal = jnp.where(self.low == -jnp.inf, jnp.maximum(goal, -previous_float(-levels[0])), goal)
        goal = jnp.where((v == 0) & (levels[-1] >= 1), 1, goal)
        index = count_at_most(levels, previous_float(goal))
        x = first_float(
            lambda x: elementwise(self._function, x) >= goal,
            points[jnp.maximum(index - 1, 0)],
            points[index],
            steps=jnp.finfo(u.dtype).nmant + 1,
        )
        return jnp.where(u == 0, self.low, jnp.where(v == 0, self.high, x))

    def _with_implicit_gradient(self, x: Array, u: Array, v: Array) -> Array:
        # A bound moves the atom that sits on it, unless the cdf jumps there by itself.
        own = detached(lambda: jump_at(lambda x: elementwise(self._function, x), x)) > 0
        bound = jnp.where(x == self.low, self.low, jnp.where(x == self.high, self.high, 0))
        inside = (x > self.low) & (x < self.high)
        return implicit_by_cdf(self._at, x, u, inside) + score(jnp.where(own, 0, bound))
