"""The log of a gamma variable and the logit of a beta one, each with its mode moved to zero.

Both have log-concave densities on the whole line, so one quadrature gives their tails and one
Newton iteration their quantiles. Unlike `gammainc` and `betainc`, the quadrature can be
differentiated to any order in the shape parameters, and keeps its precision when they are large.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.trees import Node
from jaxmc.distributions._marsaglia import log_gamma_draws
from jaxmc.distributions._noise import Shape, normal_quantile
from jaxmc.distributions._special import seamless, stirling_error

_MAX_NEWTON_STEPS = 50


class _LogConcave(Node):
    def log_density(self, y: Array) -> Array:
        raise NotImplementedError

    def _fall(self, y: Array, step: Array) -> Array:
        """log_density(y + step) - log_density(y), without the cancellation."""
        raise NotImplementedError

    def _geometry(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """Whether y counts as the upper side, the log density's slope and curvature there, and
        the rate at which the tail on that side decays in the end."""
        raise NotImplementedError

    def _guess(self, z: Array) -> Array:
        """Roughly the quantile of a unit normal z."""
        raise NotImplementedError

    def _outer_tail(self, y: Array) -> tuple[Array, Array]:
        """The side of y, and the mass beyond y on that side divided by the density at y.

        The rule is the double-exponential one of Takahasi and Mori (1974).
        """
        upper, slope, curvature, rate = lax.stop_gradient(self._geometry(y))
        count, first, decay = (32, -2.7, 20) if y.dtype == jnp.float32 else (112, -3.6, 42)
        unit = 1 / jnp.maximum(abs(slope) + jnp.sqrt(curvature), 1)
        spacing = (jnp.log(decay * jnp.maximum(1, 1 / (rate * unit))) - first) / (count - 1)

        def add(total: Array, k: Array) -> tuple[Array, None]:
            t = first + k * spacing
            squeeze = jnp.exp(-t)
            distance = unit * jnp.exp(t - squeeze)
            height = jnp.exp(self._fall(y, jnp.where(upper, distance, -distance)))
            return total + height * distance * (1 + squeeze), None

        total, _ = lax.scan(add, jnp.zeros_like(spacing), jnp.arange(count, dtype=y.dtype))
        return upper, total * spacing

    @seamless
    def tails(self, y: Array) -> tuple[Array, Array]:
        finite = jnp.where(jnp.isinf(y), 0, y)
        upper, ratio = self._outer_tail(finite)
        density = jnp.exp(self.log_density(finite))
        tail = jnp.where(jnp.isinf(y) | (density == 0), 0, jnp.minimum(ratio * density, 1))
        upper = jnp.where(jnp.isinf(y), y > 0, upper)
        return jnp.where(upper, 1 - tail, tail), jnp.where(upper, tail, 1 - tail)

    def _solve(self, u: Array, v: Array) -> Array:
        """Newton's method on the log of the smaller tail, which is concave."""
        want_upper = v < u
        at_end = ~(jnp.minimum(u, v) > 0)
        goal = jnp.log(jnp.where(at_end, 0.5, jnp.minimum(u, v)))
        tolerance = jnp.finfo(u.dtype).eps ** 0.5

        def improve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            y, active, steps = state
            upper, ratio = self._outer_tail(y)
            log_density = self.log_density(y)
            outer = log_density + jnp.log(ratio)
            inner = jnp.log(jnp.maximum(-jnp.expm1(outer), jnp.finfo(y.dtype).eps))
            log_tail = jnp.where(upper == want_upper, outer, inner)
            reach = jnp.where(upper == want_upper, ratio, jnp.exp(inner - log_density))
            step = jnp.where(want_upper, 1, -1) * (log_tail - goal) * reach
            limit = 1 + abs(y)
            y = jnp.where(active, y + jnp.clip(step, -limit, limit), y)
            return y, active & (abs(log_tail - goal) > tolerance), steps + 1

        start = self._guess(jnp.where(at_end, 0, normal_quantile(u, v)))
        y, _, _ = lax.while_loop(
            lambda state: state[1].any() & (state[2] < _MAX_NEWTON_STEPS),
            improve,
            (start, jnp.ones(start.shape, bool), 0),
        )
        return y

    def quantile(self, u: Array, v: Array) -> Array:
        fixed, *levels = lax.stop_gradient((self, u, v))
        y = _implicit(fixed._solve(*levels), self, jnp.where(u < v, u, -v))
        return jnp.where(u == 0, -jnp.inf, jnp.where(v == 0, jnp.inf, y))


@jax.custom_jvp
def _implicit(y: Array, law: _LogConcave, level: Array) -> Array:
    """`y`, with the derivatives that keep its cdf at `level` (Figurnov et al. 2018)."""
    return y


def _implicit_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    y, law = _implicit(*primals), primals[1]
    parameters, structure = jax.tree.flatten(law)
    change = jnp.zeros_like(y)
    # One forward pass for each parameter, so that no node of the quadrature reaches the tape.
    for k, tangent in enumerate(jax.tree.leaves(tangents[1])):
        if isinstance(tangent, jax.custom_derivatives.SymbolicZero):
            continue

        def log_tail(parameter: Array, k: int = k) -> tuple[Array, Array]:
            moved = jax.tree.unflatten(
                structure, [*parameters[:k], parameter, *parameters[k + 1 :]]
            )
            upper, ratio = moved._outer_tail(y)
            return moved.log_density(y) + jnp.log(ratio), jnp.where(upper, ratio, -ratio)

        one = jnp.ones_like(parameters[k])
        _, rate, reach = jax.jvp(log_tail, (parameters[k],), (one,), has_aux=True)
        change += rate * reach * tangent
    if not isinstance(tangents[2], jax.custom_derivatives.SymbolicZero):
        change += tangents[2] * jnp.exp(-law.log_density(y))
    return y, change


_implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


def _gamma_guess(w: Array) -> Array:
    """Roughly the y, of the sign of w, with exp(y) - 1 - y = w² / 2."""
    size = abs(w)
    bend = w * w * (2 + size / 2) / (6 + size)
    return jnp.where(w > 0, jnp.log1p(size + bend), w - w * w * (1 + size) / (6 + 2 * size))


class LogGamma(_LogConcave):
    """log(x / a), where x is Gamma(a, 1)."""

    def __init__(self, a: Array) -> None:
        self.a = a

    def draw(self, key: Array, shape: Shape) -> Array:
        y = log_gamma_draws(key, lax.stop_gradient(self.a), shape)
        return _implicit(y, self, jnp.zeros_like(y))

    def log_density(self, y: Array) -> Array:
        a = self.a
        return a * (y - jnp.expm1(y)) + 0.5 * jnp.log(a / (2 * math.pi)) - stirling_error(a)

    def _fall(self, y: Array, step: Array) -> Array:
        step = jnp.minimum(step, 50)
        return self.a * (step - jnp.exp(y) * jnp.expm1(step))

    def _geometry(self, y: Array) -> tuple[Array, Array, Array, Array]:
        upper = y > jnp.log1p(1 / self.a)
        slope, curvature = -self.a * jnp.expm1(y), self.a * jnp.exp(y)
        return upper, slope, curvature, jnp.where(upper, jnp.inf, self.a)

    def _guess(self, z: Array) -> Array:
        return _gamma_guess(z * lax.rsqrt(self.a))


def _log_mean_exp(p: Array, q: Array, y: Array) -> Array:
    """log(q + p exp(y)), where p + q = 1 and p ≤ 1/2 or y ≥ 0."""
    far = y > 60
    near = jnp.log1p(p * jnp.expm1(jnp.where(far, 0, y)))
    return jnp.where(far, y + jnp.log(jnp.where(far, p + q * jnp.exp(-abs(y)), 1)), near)


class LogitBeta(_LogConcave):
    """log(x / (1 - x)) - log(a / b), where x is Beta(a, b)."""

    def __init__(self, a: Array, b: Array) -> None:
        self.a, self.b = a, b

    @seamless
    def log_density(self, y: Array) -> Array:
        a, b = self.a, self.b
        errors = stirling_error(a + b) - stirling_error(a) - stirling_error(b)
        constant = 0.5 * jnp.log(a / (a + b) * b / (2 * math.pi)) + errors
        return self._fall(jnp.zeros_like(y), y) + constant

    def shares(self, y: Array) -> tuple[Array, Array]:
        """x and 1 - x."""
        shrink = jnp.exp(jnp.where(y < 0, y, -y))
        a, b = jnp.where(y < 0, self.a * shrink, self.a), jnp.where(y < 0, self.b, self.b * shrink)
        return a / (a + b), b / (a + b)

    def _fall(self, y: Array, step: Array) -> Array:
        x, rest = self.shares(y)
        flip = x > rest
        step = jnp.where(flip, -step, step)
        mean = _log_mean_exp(jnp.where(flip, rest, x), jnp.where(flip, x, rest), step)
        return jnp.where(flip, self.b, self.a) * step - (self.a + self.b) * mean

    def _geometry(self, y: Array) -> tuple[Array, Array, Array, Array]:
        a, b = self.a, self.b
        x, rest = self.shares(y)
        upper = y > jnp.log1p(1 / a) - jnp.log1p(1 / b)
        return upper, a * rest - b * x, (a + b) * x * rest, jnp.where(upper, b, a)

    def _guess(self, z: Array) -> Array:
        a, b = self.a, self.b
        w = z * lax.rsqrt(a + b)
        return _gamma_guess(w * jnp.sqrt(b / a)) - _gamma_guess(-w * jnp.sqrt(a / b))
