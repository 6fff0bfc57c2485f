"""Which turn of the circle a density is written on, and whether it has mass on another."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.arrays import xp
from jaxmc._core.densities import floored
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.counting import evaluated
from jaxmc._core.results.status import Check, Status
from jaxmc._core.trees import PyTree, as_float, cast_like, ravel, unravel
from jaxmc.constraints._sets import Circle

LogDensity = Callable[[PyTree], Array]

ANGLE_CUT_OFF = Check(
    "angle_cut_off",
    Status.NARROW_REFERENCE,
    "the density of a circular angle is not periodic, and has mass beyond the one turn that is "
    "sampled: make it periodic, or -inf outside [-pi, pi] or outside [0, 2 pi]; for any other "
    "range use constraints.interval",
)

_TURN = 2 * math.pi
_LEAST_PROBES, _MOST_PROBES, _PROBES_PER_ANGLE = 256, 2048, 16
_APERIODIC = 0.1  # in the log density; more than rounding does to a concentration of 1e6
_MATERIAL = 3e-4  # about the share of the mass that biases a variance by one error, by default


class Turn(Circle):
    """Angles from `low` to one turn above it."""

    def __init__(self, low: Array) -> None:
        self.low = low


class Wrapped(Turn):
    """The same with no ring: the angles themselves, for a kernel that knows them to be periodic."""

    def constrain(self, z: Array) -> tuple[Array, Array]:
        angle = wrap(as_float(z))
        return jnp.where(angle <= self.low, angle + _TURN, angle), jnp.zeros((), angle.dtype)

    def unconstrain(self, x: Array) -> Array:
        return wrap(as_float(x))


def wrap(angles: Array) -> Array:
    """Take off whole turns, to within half a turn of zero."""
    return angles - _TURN * xp.round(angles / _TURN)


def find_turn(log_density: LogDensity, like: Array) -> Turn:
    """Take [0, 2π] if the density of these angles is zero at -π/2 alone, and else [-π, π]."""
    angles = jnp.stack([jnp.full_like(as_float(like), x) for x in (-_TURN / 4, 3 * _TURN / 4)])
    below, above = detached(lambda: floored(as_float(jax.vmap(log_density)(angles)))) > -jnp.inf
    return Turn(jnp.where(above & ~below, 0, -math.pi).astype(angles.dtype))


def has_mass_beyond(
    log_density: LogDensity, circles: Sequence[Circle | None], points: PyTree
) -> Array:
    """Tell whether the density is not periodic, and has mass on other turns than its own.

    `circles` has an entry for each leaf. A probe moves one angle of one of the typical `points`
    [..., n]: by a whole turn, or to a place past an end, most often close to it. It counts with its
    chance in Metropolis.
    """
    leaves, structure = jax.tree.flatten(points)
    chosen = {i: circle for i, circle in enumerate(circles) if circle is not None}
    like = [leaves[i][..., 0] for i in chosen]
    lows = ravel([jnp.full(x.shape, c.low) for x, c in zip(like, chosen.values(), strict=True)])

    def levels(points: PyTree) -> Array:
        return evaluated(floored(as_float(jax.vmap(log_density, -1)(points))))

    def placed(origin: Array, angles: Array) -> PyTree:
        new = dict(zip(chosen, cast_like(unravel(angles, like), like), strict=True))
        return jax.tree.unflatten(
            structure, [new.get(i, x[..., origin]) for i, x in enumerate(leaves)]
        )

    def probe(origin: Array, axis: Array, side: Array, distance: Array) -> tuple[PyTree, PyTree]:
        angles = ravel([leaves[i][..., origin] for i in chosen])
        inside = jnp.where(side > 0, lows + distance, lows + _TURN - distance)
        is_moved = jnp.arange(len(angles)) == axis
        inside = jnp.where(is_moved & (distance > 0), inside, angles)
        return placed(origin, inside), placed(origin, inside + is_moved * side * _TURN)

    home = levels(points)

    def chances(plan: tuple[Array, ...]) -> Array:
        inside, outside = lax.map(levels, _stacked(jax.vmap(probe, out_axes=-1)(*plan)))
        higher = jnp.fmax(inside, outside)
        slack = _APERIODIC + 16 * jnp.finfo(home.dtype).eps * jnp.abs(higher)
        differing = jnp.where(jnp.abs(outside - inside) <= slack, -jnp.inf, higher)
        logs = jnp.stack([differing, outside]) - home[plan[0]]
        return jnp.nan_to_num(jnp.exp(jnp.minimum(logs, 0))).mean(1)

    shares = lax.map(chances, _plan(len(home), len(lows), lows.dtype)).mean(0)
    return jnp.all(shares > _MATERIAL)


def _stacked(pair: tuple[PyTree, PyTree]) -> PyTree:
    return jax.tree.map(lambda *x: jnp.stack(x), *pair)


def _plan(num_points: int, num_angles: int, dtype: jnp.dtype) -> tuple[Array, ...]:
    """Lay out [rounds, 32] probes: the point, the angle, the side, and a distance or 0."""
    count = np.clip(_PROBES_PER_ANGLE * num_angles, _LEAST_PROBES, _MOST_PROBES) // 32 * 32
    index = np.arange(count)
    u = (index[:, None] * np.sqrt([2, 3, 5]) + 0.3) % 1  # more even than random numbers
    origins, axes = u[:, 0] * num_points, index * num_angles // count
    sides, distances = np.sign(u[:, 1] - 0.5), _TURN * u[:, 2] ** 2 * (index % 4 > 0)
    plan = origins.astype(np.int32), axes.astype(np.int32), *np.array([sides, distances], dtype)
    return tuple(jnp.asarray(x.reshape(-1, 32)) for x in plan)
