"""Maps onto the same sets that are as fine near zero as floats are.

low + exp(z) rounds to the floats near `low`, however much nearer to zero the sum is. These maps
measure from zero, or from the entry that is nearest to it.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.jaxpr.equations import seamless
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.trees import as_float, is_traced, matmul
from jaxmc.constraints._sets import Constraint, HalfLine, Interval, Ordered

_WINDOW = 0.5  # of z; beyond it x is of the size of the nearer bound
_FAR = 64  # times the size of another entry: the first one would cost that entry six bits
MAX_ROOTED = 64  # entries, whose sums take the square of that
_MAX_FUSED = 12  # entries, up to which a fused sum is faster than a call of a matrix product


def _expm1(z: Array) -> Array:
    """Sum the series, within the window. It takes a fraction of the time of `jnp.expm1`."""
    first, *rest = (1 / math.factorial(k) for k in range(14 if z.dtype.itemsize > 4 else 7, 0, -1))
    return functools.reduce(lambda total, c: (total + c) * z, rest, first * z)


@seamless
def _refined(x: Array, slope: Array, z: Array) -> Array:
    """Take `slope` (exp(z) - 1) within the window, unless it is 0, with the derivatives of `x`."""
    applies = (jnp.abs(z) < _WINDOW) & (slope != 0)
    return lax.stop_gradient(jnp.where(applies, slope * _expm1(z), x)) + score(x)


def may_hold_zero(constraints: Any) -> bool:
    """Tell whether any bounds may enclose zero. Bounds that cannot need not pay for `Centred`."""

    def holds(x: Any) -> bool:
        if type(x) not in (HalfLine, Interval):
            return False
        if is_traced(x):
            return True
        if isinstance(x, Interval):
            return bool(np.any((np.asarray(x.low) < 0) & (np.asarray(x.high) > 0)))
        return bool(np.any(x.direction * np.asarray(x.bound) < 0))

    return any(map(holds, jax.tree.leaves(constraints, lambda x: isinstance(x, Constraint))))


class Centred(Constraint):
    """The map of `base`, shifted so that z = 0 gives x = 0 wherever the bounds enclose zero.

    The shift carries no derivative, so a bound moves the points as it does in `base`.
    """

    def __init__(self, base: HalfLine | Interval, like: Array) -> None:
        # The distances from zero to the ends that z = -inf and z = inf stand for, or 1 for none
        ends: tuple[Any, Any]
        if isinstance(base, Interval):
            ends = jnp.negative(base.low), base.high
        else:
            ends = -base.direction * base.bound, 1.0
        first, last = (lax.stop_gradient(jnp.asarray(x, as_float(like).dtype)) for x in ends)
        has_zero = (first > 0) & (last > 0)
        first, last = jnp.where(has_zero, first, 1), jnp.where(has_zero, last, 1)
        factor = first / (first + last) if isinstance(base, Interval) else base.direction * first
        self.base, self.shift = base, jnp.log(first) - jnp.log(last)
        self.factor = jnp.where(has_zero, factor, 0)

    def _slope(self, x: Array) -> Array:
        """Return x / (exp(z) - 1), or 0 where zero is outside."""
        if isinstance(self.base, Interval):
            return self.factor * (jnp.asarray(self.base.high, x.dtype) - x)
        return self.factor

    def constrain(self, z: Array) -> tuple[Array, Array]:
        x, log_jacobian = self.base.constrain(z + self.shift)
        return _refined(x, self._slope(x), z), log_jacobian

    def unconstrain(self, x: Array) -> Array:
        z, slope = self.base.unconstrain(x) - self.shift, self._slope(x)
        applies = (jnp.abs(z) < _WINDOW) & (slope != 0)
        return jnp.where(applies, jnp.log1p(x * applies / jnp.where(applies, slope, 1)), z)

    def _is_rounded(self, z: Array) -> Array:
        return self.base._is_rounded(z + self.shift)


@seamless
def _steps(z: Array, is_root: Array) -> tuple[Array, Array]:
    """Give the root and the gaps. None is infinite, which would turn other entries to NaN."""
    is_beyond = z > math.log(jnp.finfo(z.dtype).max / MAX_ROOTED)
    steps = jnp.where(is_root, z, jnp.exp(jnp.where(is_beyond, 0, z)))
    return steps, jnp.where(is_root, 0, jnp.where(is_beyond, -jnp.inf, z)).sum()


class Rooted(Ordered):
    """Increasing entries, as one that is the root and the logs of the gaps on both sides of it."""

    def __init__(self, like: Array) -> None:
        """Take the first entry as the root, unless in `like` that is far larger than another."""
        sizes = jnp.abs(like).reshape(-1, like.shape[-1]).max(0)
        root = jnp.where(sizes[0] > _FAR * sizes.min(), sizes.argmin(), 0)
        self.sides = sides = (jnp.arange(len(sizes)) - root).astype(jnp.int32)
        steps = sides[:, None]
        is_on_the_way = (steps >= jnp.minimum(sides, 0)) & (steps <= jnp.maximum(sides, 0))
        self.signs = (is_on_the_way * jnp.where(steps < 0, -1, 1)).astype(like.dtype)

    def constrain(self, z: Array) -> tuple[Array, Array]:
        steps, log_jacobian = _steps(z, self.sides == 0)
        if len(self.signs) <= _MAX_FUSED:
            return (steps[..., None] * self.signs).sum(-2), log_jacobian
        return matmul(steps, self.signs), log_jacobian

    def unconstrain(self, x: Array) -> Array:
        gaps = jnp.where(self.sides < 0, jnp.roll(x, -1, -1) - x, x - jnp.roll(x, 1, -1))
        return jnp.where(self.sides == 0, x, jnp.log(jnp.where(self.sides == 0, 1, gaps)))
