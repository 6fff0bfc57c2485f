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

from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.trees import Node
from jaxmc.distributions._math.noise import Shape, normal_quantile, polynomial
from jaxmc.distributions._math.special import seamless, stirling_error
from jaxmc.distributions._samplers.implicit import implicit_by_series
from jaxmc.distributions._samplers.marsaglia import log_gamma_draws

_MAX_NEWTON_STEPS = 50


class _LogConcave(Node):
    def log_density(self, y: Array) -> Array:
        raise NotImplementedError

    def _log_density_change(self, y: Array, step: Array) -> Array:
        """Compute log_density(y + step) - log_density(y), without the cancellation."""
        raise NotImplementedError

    def _geometry(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """Return whether y is on the upper side, the log density's slope and curvature there, and
        the rate at which the tail on that side decays in the end."""
        raise NotImplementedError

    def _guess(self, z: Array) -> Array:
        """Return roughly the quantile of a unit normal z."""
        raise NotImplementedError

    def _outer_tail(self, y: Array) -> tuple[Array, Array]:
        """Return the side of y, and the mass beyond y on that side divided by the density at y.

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
            height = jnp.exp(self._log_density_change(y, jnp.where(upper, distance, -distance)))
            return total + height * distance * (1 + squeeze), None

        total, _ = lax.scan(add, jnp.zeros_like(spacing), jnp.arange(count, dtype=y.dtype))
        return upper, total * spacing

    @seamless
    def tails(self, y: Array) -> tuple[Array, Array]:
        finite = jnp.where(jnp.isinf(y), 0, y)
        signed = _signed_tail(self, finite)
        upper, ratio = jnp.signbit(signed), abs(signed)
        density = jnp.exp(self.log_density(finite))
        tail = jnp.where(jnp.isinf(y) | (density == 0), 0, jnp.minimum(ratio * density, 1))
        upper = jnp.where(jnp.isinf(y), y > 0, upper)
        return jnp.where(upper, 1 - tail, tail), jnp.where(upper, tail, 1 - tail)

    def _solve(self, u: Array, v: Array) -> Array:
        """Run Newton's method on the log of the smaller tail, which is concave."""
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
        y = self._with_implicit_gradient(fixed._solve(*levels), jnp.where(u < v, u, -v))
        return jnp.where(u == 0, -jnp.inf, jnp.where(v == 0, jnp.inf, y))

    def _with_implicit_gradient(self, y: Array, level: Array | None = None) -> Array:
        """Return `y`, with the derivatives that keep its cdf at `level`, or else where it is."""
        log_density = self.log_density(y)
        fixed = lax.stop_gradient(log_density)
        scaled = jnp.exp(log_density - fixed)
        excess = _signed_tail(self, y) * scaled
        if level is not None:
            excess -= level * jnp.exp(-jnp.maximum(fixed, math.log(jnp.finfo(y.dtype).tiny)))
        _, slope, curvature, _ = self._geometry(y)
        return implicit_by_series(y, -score(excess) / scaled, slope, -curvature)


@jax.custom_jvp
def _signed_tail(law: _LogConcave, y: Array) -> Array:
    upper, ratio = law._outer_tail(y)
    return jnp.where(upper, -ratio, ratio)


def _signed_tail_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Make one forward pass for each input, so that no quadrature node reaches the tape."""
    inputs, structure = jax.tree.flatten(primals)
    value = _signed_tail(*primals)
    change = jnp.zeros_like(value)
    for k, tangent in enumerate(jax.tree.leaves(tangents)):

        def moved(x: Array, k: int = k) -> Array:
            return _signed_tail.fun(
                *jax.tree.unflatten(structure, [*inputs[:k], x, *inputs[k + 1 :]])
            )

        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero):
            change += jax.jvp(moved, (inputs[k],), (jnp.ones_like(inputs[k]),))[1] * tangent
    return value, change


_signed_tail.defjvp(_signed_tail_jvp, symbolic_zeros=True)


def _gamma_guess(w: Array) -> Array:
    """Return roughly the y, of the sign of w, with exp(y) - 1 - y = w² / 2."""
    size = abs(w)
    bend = w * w * (2 + size / 2) / (6 + size)
    return jnp.where(w > 0, jnp.log1p(size + bend), w - w * w * (1 + size) / (6 + 2 * size))


class LogGamma(_LogConcave):
    """log(x / a), where x is Gamma(a, 1)."""

    def __init__(self, a: Array) -> None:
        self.a = a

    def draw(self, key: Array, shape: Shape) -> Array:
        y = log_gamma_draws(key, lax.stop_gradient(self.a), shape)
        return self._with_implicit_gradient(y)

    def log_density(self, y: Array) -> Array:
        a = self.a
        return a * (y - jnp.expm1(y)) + 0.5 * jnp.log(a / (2 * math.pi)) - stirling_error(a)

    def _log_density_change(self, y: Array, step: Array) -> Array:
        step = jnp.minimum(step, 50)
        return self.a * (step - jnp.exp(y) * jnp.expm1(step))

    def _geometry(self, y: Array) -> tuple[Array, Array, Array, Array]:
        upper = y > jnp.log1p(1 / self.a)
        slope, curvature = -self.a * jnp.expm1(y), self.a * jnp.exp(y)
        return upper, slope, curvature, jnp.where(upper, jnp.inf, self.a)

    def _guess(self, z: Array) -> Array:
        return _gamma_guess(z * lax.rsqrt(self.a))


def _log_mean_exp(p: Array, q: Array, y: Array) -> Array:
    """Return log(q + p exp(y)), where p + q = 1 and p ≤ 1/2 or y ≥ 0."""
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
        return self._log_density_change(jnp.zeros_like(y), y) + constant

    def shares(self, y: Array) -> tuple[Array, Array]:
        """Return x and 1 - x."""
        shrink = jnp.exp(jnp.where(y < 0, y, -y))
        a, b = jnp.where(y < 0, self.a * shrink, self.a), jnp.where(y < 0, self.b, self.b * shrink)
        return a / (a + b), b / (a + b)

    def _log_density_change(self, y: Array, step: Array) -> Array:
        x, rest = self.shares(y)
        total, flip = self.a + self.b, x > rest
        turned = jnp.where(flip, -step, step)
        mean = _log_mean_exp(jnp.where(flip, rest, x), jnp.where(flip, x, rest), turned)
        direct = jnp.where(flip, self.b, self.a) * turned - total * mean
        # For short steps that cancels, so sum the series in the cumulants of Bernoulli(x).
        is_short = abs(step) < (2000 * jnp.finfo(y.dtype).eps) ** 0.2
        step, var, skew = jnp.where(is_short, step, 0), x * rest, rest - x
        terms = [1 / 2, skew / 6, (1 - 6 * var) / 24, skew * (1 - 12 * var) / 120]
        terms.append((1 - 30 * var * (1 - 4 * var)) / 720)
        series = step * (self._slope(y) - total * var * step * polynomial(terms, step))
        return jnp.where(is_short, series, direct)

    def _slope(self, y: Array) -> Array:
        x, rest = self.shares(y)
        return jnp.where(y < 0, -self.a * rest, self.b * x) * jnp.expm1(jnp.where(y < 0, y, -y))

    def _geometry(self, y: Array) -> tuple[Array, Array, Array, Array]:
        a, b = self.a, self.b
        x, rest = self.shares(y)
        upper = y > jnp.log1p(1 / a) - jnp.log1p(1 / b)
        return upper, self._slope(y), (a + b) * x * rest, jnp.where(upper, b, a)

    def _guess(self, z: Array) -> Array:
        a, b = self.a, self.b
        w = z * lax.rsqrt(a + b)
        return _gamma_guess(w * jnp.sqrt(b / a)) - _gamma_guess(-w * jnp.sqrt(a / b))
