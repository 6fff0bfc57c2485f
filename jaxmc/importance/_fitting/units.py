"""The unit in which an integral's infinite axes are measured, from a scan over all magnitudes."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.importance._estimate.precision import Ends

NUM_SCANNED = 256  # half on each side of zero, a factor of 3.5 apart
LEAST_BUDGET = 16 * NUM_SCANNED
_LOG_REACH = math.log(1e34)  # leaves room in float32 for tails beyond the largest
_LOG_USUAL = math.log(100)  # within it the fit finds the mass by itself
_LOG_NEGLIGIBLE = math.log(1e-4)


def find_unit(log_f: Callable[[Array], Array], ends: Ends) -> Array:
    """1 if the diagonal has mass near that distance, or else the distance at which it has most."""
    has_low, has_high = jnp.isfinite(ends.low), jnp.isfinite(ends.high)
    logs = np.linspace(-_LOG_REACH, _LOG_REACH, NUM_SCANNED // 2)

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
