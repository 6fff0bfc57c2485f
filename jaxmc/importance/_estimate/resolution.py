"""Where floats cannot resolve a problem: at the ends of its range, or among its typical draws."""

import math
from collections.abc import Callable
from functools import partial

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.rules import detached
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.runtime.compile import phase
from jaxmc._core.runtime.control import when
from jaxmc._core.statistics.precision import DENSITY_EVALUATIONS
from jaxmc._core.trees import pick
from jaxmc.importance._ends import Ends

_INWARD = 16  # floats: enough for rounding to leave the ratio of two distances alone
_STRONGEST_POLE = 0.99  # what a stronger one, which may have no integral, is taken for
_MATERIAL = 0.01  # of a result, as for UNRESOLVED_INTEGRAL


@partial(phase, is_brief=True)
def _pole_gain(ends: Ends, log_f: Callable[[Array], Array], x: Array) -> Array:
    """Find by what factor [outputs] f at `x` understates the mass between `x` and an end.

    At a distance d, d**-a has 1 / (1 - a) times that, and rounding gives `x` half of d.
    """
    inward = xp.where(x <= ends.first, ends.low + _INWARD * (ends.first - ends.low), x)
    inward = xp.where(x >= ends.last, ends.high - _INWARD * (ends.high - ends.last), inward)
    here, inside = jax.vmap(log_f)(xp.stack([x, inward]))
    power = xp.clip(xp.nan_to_num(here - inside) / math.log(_INWARD), 0, _STRONGEST_POLE)
    return 2 / (1 - power) - 1


def unresolved_mass(
    ends: Ends, log_f: Callable[[Array], Array], points: Array, terms: Array, marked: Array
) -> tuple[Array, Array]:
    """Sum what the `marked` draws stand for in `terms` [outputs, n], and count the evaluations."""
    sizes = xp.abs(terms)
    mass = xp.sum(sizes * marked, axis=1)
    # A function without a pole has about one float's share of its mass there.
    matters = xp.any(mass > _INWARD * xp.finfo(mass.dtype).eps * sizes.sum(1))

    def gain() -> Array:
        shares = xp.nan_to_num(sizes * marked / mass[:, None]).sum(0)
        return _pole_gain(ends, log_f, pick(points, xp.argmax(shares))[..., 0]).astype(mass.dtype)

    gains = detached(lambda: when(matters, gain, xp.ones_like(mass)))
    return mass * gains, 2 * matters.astype(xp.int32)


def less_probes(budget: int, log: bool) -> int:
    """Give what is left of `budget` once `flag_density` has its share for an f that gives a log."""
    return budget - log * DENSITY_EVALUATIONS * NUM_GROUPS


def is_saturated(margins: Array, log_weights: Array, may_step: bool) -> Array:
    """Tell whether rounding in g decides a material share of the event g < 0.

    It does where g is infinite, or where g enters the event by a stair. If g `may_step` by right,
    only a stair as low as the rounding of its other values counts.
    """
    in_event = margins < 0
    weights = xp.softmax(log_weights, where=in_event & xp.isfinite(log_weights))
    first = xp.max(margins, where=in_event, initial=-xp.inf)
    is_stair = xp.sum(margins == first) > 8  # a few draws may be equal by chance
    if may_step:
        usual = xp.sum(xp.softmax(log_weights) * xp.nan_to_num(abs(margins), posinf=0))
        is_stair &= -first < 4 * xp.finfo(margins.dtype).eps * usual
    stuck = (margins == -xp.inf) | (is_stair & (margins == first))
    return xp.sum(weights, where=stuck) > _MATERIAL
