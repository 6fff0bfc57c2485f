"""Where floats cannot resolve a problem: at the ends of its range, or among its typical draws."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.gradients.rules import detached
from jaxmc._core.results.status import Status, flag
from jaxmc._core.runtime.control import when
from jaxmc._core.statistics.moments import NUM_GROUPS
from jaxmc._core.statistics.precision import DENSITY_EVALUATIONS
from jaxmc._core.trees import pick
from jaxmc.distributions import TruncatedNormal, Uniform

_INWARD = 16  # floats: enough for rounding to leave the ratio of two distances alone
_STRONGEST_POLE = 0.99  # what a stronger one, which may have no integral, is taken for
_MATERIAL = 0.01  # of a result, as for UNRESOLVED_INTEGRAL


class Ends(NamedTuple):
    """Limits, maybe infinite, and the nearest numbers inside them that a draw can be."""

    low: Array
    high: Array
    first: Array
    last: Array

    @staticmethod
    def at(low: Array, high: Array) -> "Ends":
        low, high = lax.stop_gradient((low, high))
        # Below this, a distance is flushed to zero, or else its share of the width is.
        width = jnp.where(jnp.isfinite(high - low), high - low, 1)
        least = jnp.finfo(low.dtype).tiny * jnp.maximum(width, 1)
        first = jnp.maximum(jnp.nextafter(low, high), low + least)
        return Ends(low, high, first, jnp.minimum(jnp.nextafter(high, low), high - least))

    @staticmethod
    def of(p: Any) -> "Ends | None":
        """Those of a distribution whose density is positive at them."""
        return Ends.at(p.low, p.high) if isinstance(p, Uniform | TruncatedNormal) else None

    def are_met(self, x: Array) -> Array:
        return jnp.any((x <= self.first) | (x >= self.last))

    def pole_gain(self, log_f: Callable[[Array], Array], x: Array) -> Array:
        """By what factor [outputs] f at `x` understates the mass between `x` and an end.

        At a distance d, d**-a has 1 / (1 - a) times that, and rounding gives `x` half of d.
        """
        inward = jnp.where(x <= self.first, self.low + _INWARD * (self.first - self.low), x)
        inward = jnp.where(x >= self.last, self.high - _INWARD * (self.high - self.last), inward)
        here, inside = jax.vmap(log_f)(jnp.stack([x, inward]))
        power = jnp.clip(jnp.nan_to_num(here - inside) / math.log(_INWARD), 0, _STRONGEST_POLE)
        return 2 / (1 - power) - 1


def unresolved_mass(
    ends: Ends, log_f: Callable[[Array], Array], points: Array, terms: Array, marked: Array
) -> tuple[Array, Array]:
    """What the `marked` draws stand for in the sum of `terms` [outputs, n]; evaluations made."""
    sizes = jnp.abs(terms)
    mass = jnp.sum(sizes * marked, axis=1)
    # A function without a pole has about one float's share of its mass there.
    matters = jnp.any(mass > _INWARD * jnp.finfo(mass.dtype).eps * sizes.sum(1))

    def gain() -> Array:
        shares = jnp.nan_to_num(sizes * marked / mass[:, None]).sum(0)
        return ends.pole_gain(log_f, pick(points, jnp.argmax(shares))[..., 0]).astype(mass.dtype)

    gains = detached(lambda: when(matters, gain, jnp.ones_like(mass)))
    return mass * gains, 2 * matters.astype(jnp.int32)


def less_probes(budget: int, log: bool) -> int:
    """What is left of `budget` once `flag_density` has its share for an f that gives a log."""
    return budget - log * DENSITY_EVALUATIONS * NUM_GROUPS


def flag_saturated(margins: Array, log_weights: Array, may_step: bool) -> Array:
    """Whether rounding in g decides a material share of the event g < 0.

    It does where g is infinite, or where g enters the event by a stair. If g `may_step` by right,
    only a stair as low as the rounding of its other values counts.
    """
    in_event = margins < 0
    weights = jax.nn.softmax(log_weights, where=in_event & jnp.isfinite(log_weights))
    first = jnp.max(margins, where=in_event, initial=-jnp.inf)
    is_stair = jnp.sum(margins == first) > 8  # a few draws may be equal by chance
    if may_step:
        usual = jnp.sum(jax.nn.softmax(log_weights) * jnp.nan_to_num(abs(margins), posinf=0))
        is_stair &= -first < 4 * jnp.finfo(margins.dtype).eps * usual
    stuck = (margins == -jnp.inf) | (is_stair & (margins == first))
    return flag(Status.LOW_PRECISION, jnp.sum(weights, where=stuck) > _MATERIAL)
