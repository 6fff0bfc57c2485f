"""The units of an integral's infinite or very wide axes, from scans over all magnitudes."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.gradients.rules import detached
from jaxmc._core.runtime.compile import phase
from jaxmc.importance._ends import Ends

_NUM_SCANNED = 256  # half on each side of zero, a factor of 3.5 apart
_LEAST_BUDGET = 16 * _NUM_SCANNED
_LOG_REACH = math.log(1e34)  # leaves room in float32 for tails beyond the largest
_LOG_USUAL = math.log(100)  # within it the fit finds the mass by itself
_LOG_NEGLIGIBLE = math.log(1e-4)
_MAX_CORE_DIMENSION = 32
_NUM_CORE_SCANNED = 128  # a factor of 3 apart
_WIDE = 100  # times the core


class Scan(NamedTuple):
    unit: Array | float
    cores: Array | None
    spent: int  # evaluations
    reserved: int  # even where known limits do not need them, so that jit changes no draw


def scan_box(
    log_f: Callable[[Array], Array], ends: Ends, budget: int, is_open: bool, may_hold_zero: bool
) -> Scan:
    for_unit = _NUM_SCANNED * (is_open and budget >= _LEAST_BUDGET)
    for_cores = _NUM_CORE_SCANNED + 2 * ends.low.size
    for_cores *= budget >= _LEAST_BUDGET and ends.low.size <= _MAX_CORE_DIMENSION
    unit = detached(lambda: _find_unit(log_f, ends)) if for_unit else 1.0
    has_cores = bool(for_cores) and may_hold_zero
    cores = detached(lambda: _find_cores(log_f, ends, unit)) if has_cores else None
    return Scan(unit, cores, for_unit + for_cores * has_cores, for_unit + for_cores)


@partial(phase, is_brief=True)
def _find_unit(log_f: Callable[[Array], Array], ends: Ends) -> Array:
    """Give 1 if the diagonal has mass near that distance, or else the distance with the most."""
    has_low, has_high = jnp.isfinite(ends.low), jnp.isfinite(ends.high)
    logs = np.linspace(-_LOG_REACH, _LOG_REACH, _NUM_SCANNED // 2)

    def log_mass(distance: Array) -> Array:
        from_low = jnp.where(has_high, ends.low / 2 + ends.high / 2, ends.low + abs(distance))
        x = jnp.where(has_low, from_low, jnp.where(has_high, ends.high - abs(distance), distance))
        height = jnp.nanmax(log_f(jnp.clip(x, ends.first, ends.last)))
        height += jnp.sum(~(has_low & has_high), dtype=x.dtype) * jnp.log(abs(distance))
        return jnp.where(height < jnp.inf, height, -jnp.inf)

    distances = jnp.asarray(np.outer([1, -1], np.exp(logs)), ends.low.dtype)
    masses = jax.vmap(jax.vmap(log_mass))(distances).max(0)
    best, usual = jnp.argmax(masses), masses[abs(logs) < _LOG_USUAL].max()
    # A mass that rises until f overflows is a divergence, which a unit of 1 shows as such.
    falls = jnp.append(masses, -jnp.inf)[best + 1] > -jnp.inf
    is_elsewhere = (usual < masses[best] + _LOG_NEGLIGIBLE) & (falls | (usual == -jnp.inf))
    return jnp.where(is_elsewhere, distances[0, best], 1)


@partial(phase, is_brief=True)
def _find_cores(log_f: Callable[[Array], Array], ends: Ends, unit: Array | float) -> Array:
    """Find the distance from zero that holds the mass, on axes that are far wider; else give 0.

    A scan along the diagonal finds one distance. Then each axis has to show that little is far out.
    """
    has_low, has_high = jnp.isfinite(ends.low), jnp.isfinite(ends.high)
    has_zero = has_low & has_high & (ends.low < 0) & (ends.high > 0)
    extents = jnp.where(has_zero, jnp.maximum(-ends.low, ends.high), 0)
    middle = jnp.where(has_high, ends.low / 2 + ends.high / 2, ends.low + unit)
    middle = jnp.where(has_low, middle, jnp.where(has_high, ends.high - unit, unit))

    def at(distances: Array) -> Array:  # well inside the limits, where f may vanish
        return jnp.where(has_zero, jnp.clip(distances, 0.6 * ends.low, 0.6 * ends.high), middle)

    def log_mass(distances: Array) -> Array:
        sizes = jnp.log(jnp.minimum(jnp.abs(distances), extents))
        height = jnp.nanmax(log_f(at(distances))) + jnp.sum(sizes, where=has_zero)
        return jnp.where(height < jnp.inf, height, -jnp.inf)

    shares = np.outer([1, -1], np.geomspace(1e-30, 1, _NUM_CORE_SCANNED // 2)).ravel()
    distances = jnp.asarray(shares, extents.dtype) * extents.max()
    masses = jax.vmap(lambda x: log_mass(jnp.full_like(extents, x)))(distances)
    best = distances[jnp.argmax(masses)]

    def far_out(is_moved: Array, limit: Array) -> Array:
        return log_mass(jnp.where(is_moved, limit / _WIDE**0.5, best))

    axes = jnp.eye(extents.size, dtype=bool).reshape(-1, *extents.shape)
    limits = jnp.where(has_zero, jnp.stack([ends.low, ends.high]), 0)
    far = jax.vmap(lambda limit: jax.vmap(far_out, (0, None))(axes, limit))(limits)
    # On a lopsided axis, the short side may end within the core.
    is_dead = (far.reshape(limits.shape) < masses.max() - 1) | (abs(limits) < _WIDE * abs(best))
    is_wide = is_dead.all(0) & (extents > _WIDE * abs(best)) & (masses.max() > -jnp.inf)
    return jnp.where(is_wide, abs(best), 0)
