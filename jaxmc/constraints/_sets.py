"""Each constrained set, as a bijection from the real numbers."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.jaxpr.equations import seamless
from jaxmc._core.trees import Node, as_float, is_traced

# How far a sum or a length that should be 1 may be off, as typed by a user.
_TOLERANCE = 1e-3


class Constraint(Node):
    """A set, with a bijection onto it. Subclass it to add one.

    >>> from jaxmc import constraints
    >>> x, log_jacobian = constraints.simplex.constrain(jnp.zeros(3))
    >>> x.tolist(), bool(constraints.simplex.contains(x))
    ([0.25, 0.25, 0.25, 0.25], True)
    """

    _rank: ClassVar[int] = 0  # of one member: a number, a vector or a square matrix

    def constrain(self, z: Array) -> tuple[Array, Array]:
        """Return the member that the real array `z` stands for, and the scalar log Jacobian."""
        raise NotImplementedError

    def unconstrain(self, x: Array) -> Array:
        """Invert `constrain`."""
        raise NotImplementedError

    def contains(self, x: Array) -> Array:
        """Tell whether all of `x` lies in the set."""
        return jnp.all(jnp.isfinite(self.unconstrain(x)))

    def _is_rounded(self, z: Array) -> Array:
        """Mark the entries so near a bound that floats lose mass; see `_reach`."""
        return jnp.zeros(0, bool)


def _margin(bound: ArrayLike, like: Array) -> Array:
    """Return the least distance from `bound` that survives rounding."""
    info = jnp.finfo(like.dtype)
    return lax.stop_gradient(jnp.maximum(jnp.abs(bound) * info.eps, info.tiny).astype(like.dtype))


def _reach(bound: ArrayLike, like: Array) -> Array:
    """Return a distance from `bound` that holds about as many draws as floats lose.

    The density stands still past the margin, so at zero, where only a sharp pole gets that far,
    few draws go on.
    """
    return jnp.maximum(_margin(bound, like), 2**16 * _margin(0.0, like))


def _check_bounds(*bounds: Any) -> None:
    if is_traced(bounds):
        return
    if not all(np.all(np.isfinite(bound)) for bound in bounds):
        raise ValueError(f"bounds must be finite, got {bounds}; use greater_than or less_than")
    if len(bounds) == 2 and not np.all(np.less(*bounds)):
        raise ValueError(f"an interval needs low < high, got {bounds}")


def _as_bound(bound: ArrayLike) -> ArrayLike:
    if is_traced(bound):
        return jnp.asarray(bound)
    return float(np.asarray(bound)) if np.ndim(bound) == 0 else np.asarray(bound, float)


class Real(Constraint):
    """Any real numbers."""

    def constrain(self, z: Array) -> tuple[Array, Array]:
        return z, jnp.zeros((), jnp.result_type(z))

    def unconstrain(self, x: Array) -> Array:
        return x


@seamless
def _exp_above(z: Array, least: Array) -> Array:
    return jnp.maximum(jnp.exp(z), least)


class HalfLine(Constraint):
    """Numbers on one side of a bound, which is 0 for `positive`."""

    _static = ("direction",)

    def __init__(self, bound: ArrayLike, direction: int) -> None:
        _check_bounds(bound)
        self.bound, self.direction = _as_bound(bound), direction

    def constrain(self, z: Array) -> tuple[Array, Array]:
        z = as_float(z)
        distance = _exp_above(z, _margin(self.bound, z))
        log_jacobian = jnp.where(distance == jnp.inf, -jnp.inf, z).sum()  # no float is out there
        return jnp.asarray(self.bound + self.direction * distance, z.dtype), log_jacobian

    def unconstrain(self, x: Array) -> Array:
        x = as_float(x)
        return jnp.log(self.direction * (x - self.bound)).astype(x.dtype)

    def _is_rounded(self, z: Array) -> Array:
        return z < jnp.log(_reach(self.bound, z))


def _rounding_scale(end: ArrayLike, width: ArrayLike) -> Array:
    """Give the size at which an interval's `end` is rounded.

    Within eps * width of an end, the user's (x - low) / (high - low) is 1. But an end that is far
    smaller than the width keeps its own resolution, since the mass may lie there.
    """
    return jnp.clip(width, jnp.abs(end), 16 * jnp.abs(end))


@seamless
def _logistic(low: Array, high: Array, z: Array) -> tuple[Array, Array]:
    """Measure x from the nearer end, which keeps the resolution of an end at zero.

    One exponential serves x, the log of its slope over the width, and their derivatives.
    """
    is_low, width = z < 0, high - low
    log_odds = jnp.where(is_low, z, -z)
    odds = jnp.exp(log_odds)
    distance = width * odds / (1 + odds)
    at_low, at_high = (_margin(_rounding_scale(end, width), z) for end in (low, high))
    margin = jnp.where(is_low, at_low, at_high)
    distance = jnp.where(distance < margin, margin, distance)
    return jnp.where(is_low, low + distance, high - distance), log_odds - 2 * jnp.log(1 + odds)


class Interval(Constraint):
    """Numbers between two bounds."""

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        _check_bounds(low, high)
        self.low, self.high = _as_bound(low), _as_bound(high)

    def constrain(self, z: Array) -> tuple[Array, Array]:
        z = as_float(z)
        low, high = jnp.asarray(self.low, z.dtype), jnp.asarray(self.high, z.dtype)
        x, log_slope = _logistic(low, high, z)
        return x, (jnp.log(high - low) + log_slope).sum()

    def unconstrain(self, x: Array) -> Array:
        x = as_float(x)
        return (jnp.log(x - self.low) - jnp.log(self.high - x)).astype(x.dtype)

    def _is_rounded(self, z: Array) -> Array:
        width = jnp.subtract(self.high, self.low)
        reaches = (_reach(_rounding_scale(end, width), z) for end in (self.low, self.high))
        low, high = (jnp.log(x) - jnp.log(width) for x in reaches)
        return (z < low) | (-z < high)


class Simplex(Constraint):
    """Positive entries that sum to 1."""

    _rank = 1

    def constrain(self, z: Array) -> tuple[Array, Array]:
        log_x = jax.nn.log_softmax(jnp.insert(z, z.shape[-1], 0, axis=-1))
        return jnp.maximum(jnp.exp(log_x), _margin(0.0, z)), log_x.sum()

    def unconstrain(self, x: Array) -> Array:
        return jnp.log(x[..., :-1]) - jnp.log(x[..., -1:])

    def contains(self, x: Array) -> Array:
        return jnp.all(x > 0) & jnp.all(jnp.abs(x.sum(-1) - 1) < _TOLERANCE)

    def _is_rounded(self, z: Array) -> Array:
        return self.constrain(z)[0] < _reach(0.0, z)


class Ordered(Constraint):
    """Increasing entries."""

    _rank = 1

    def constrain(self, z: Array) -> tuple[Array, Array]:
        increments = jnp.concatenate([z[..., :1], jnp.exp(z[..., 1:])], axis=-1)
        return jnp.cumsum(increments, axis=-1), z[..., 1:].sum()

    def unconstrain(self, x: Array) -> Array:
        return jnp.concatenate([x[..., :1], jnp.log(jnp.diff(x))], axis=-1)


def _to_triangle(z: Array, offset: int) -> Array:
    """Return a matrix with `z` on and below the diagonal `offset`, row by row."""
    size = math.isqrt(2 * z.shape[-1]) - offset
    rows, columns = np.tril_indices(size, offset)
    return jnp.zeros((*z.shape[:-1], size, size), z.dtype).at[..., rows, columns].set(z)


def _is_cholesky(x: Array) -> Array:
    diagonal = jnp.diagonal(x, axis1=-2, axis2=-1)
    return jnp.all(jnp.triu(x, 1) == 0) & jnp.all(diagonal > 0) & jnp.all(jnp.isfinite(x))


class CovCholesky(Constraint):
    """A lower triangular matrix with a positive diagonal."""

    _rank = 2

    def constrain(self, z: Array) -> tuple[Array, Array]:
        matrix = _to_triangle(z, 0)
        log_diagonal = jnp.diagonal(matrix, axis1=-2, axis2=-1)
        eye = np.eye(matrix.shape[-1], dtype=bool)
        return jnp.where(eye, jnp.exp(log_diagonal)[..., None], matrix), log_diagonal.sum()

    def unconstrain(self, x: Array) -> Array:
        rows, columns = np.tril_indices(x.shape[-1])
        entries = x[..., rows, columns]
        return jnp.where(rows == columns, jnp.log(jnp.where(rows == columns, entries, 1)), entries)

    def contains(self, x: Array) -> Array:
        return _is_cholesky(x)


class CorrCholesky(Constraint):
    """A Cholesky factor whose rows have length 1.

    Each entry takes the share tanh(z) of the length that its row has left.
    """

    _rank = 2

    def constrain(self, z: Array) -> tuple[Array, Array]:
        matrix = _to_triangle(z, -1)
        below = np.tri(matrix.shape[-1], k=-1, dtype=bool)
        log_sech = jnp.where(below, math.log(2) - jnp.logaddexp(matrix, -matrix), 0)
        log_left = jnp.cumsum(log_sech, axis=-1) - log_sech
        shares = jnp.tanh(matrix) + jnp.eye(matrix.shape[-1], dtype=z.dtype)
        return shares * jnp.exp(log_left), jnp.sum(jnp.where(below, 2 * log_sech + log_left, 0))

    def unconstrain(self, x: Array) -> Array:
        rows, columns = np.tril_indices(x.shape[-1], -1)
        left = jnp.sqrt(lax.cumsum(x**2, axis=x.ndim - 1, reverse=True))
        return jnp.arcsinh(x[..., rows, columns] / left[..., rows, columns + 1])

    def contains(self, x: Array) -> Array:
        return _is_cholesky(x) & jnp.all(jnp.abs(jnp.sum(x**2, axis=-1) - 1) < _TOLERANCE)


class Circle(Constraint):
    """Angles, as the directions of points on a ring in the plane, where there is no cut.

    The distance from the centre is drawn too, from a law of its own, and then dropped.
    """

    _WIDTH = 0.15  # of the ring; its centre, where the angle turns fast, is 6.7 widths away
    low: Array | float = -math.pi

    def constrain(self, z: Array) -> tuple[Array, Array]:
        x, y = as_float(z)[..., 0], as_float(z)[..., 1]
        offsets = (jnp.sqrt(x**2 + y**2) - 1) / self._WIDTH
        log_ring = -(offsets**2) / 2 - math.log(self._WIDTH * math.sqrt(2 * math.pi))
        angle = jnp.arctan2(y, x)
        return jnp.where(angle <= self.low, angle + 2 * math.pi, angle), log_ring.sum()

    def unconstrain(self, x: Array) -> Array:
        return jnp.stack([jnp.cos(as_float(x)), jnp.sin(as_float(x))], axis=-1)

    def contains(self, x: Array) -> Array:
        return jnp.all((x >= self.low) & (x <= self.low + 2 * math.pi))
