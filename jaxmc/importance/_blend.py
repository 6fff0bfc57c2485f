"""The adaptive proposal in standard space: fitted parts and defensive ones, weighted as a whole.

Its parts, in order: a wide heavy-tailed sphere, the unit normal, the axis map and the components.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.trees import matmul
from jaxmc._sobol import Sobol
from jaxmc.importance._axes import AxisMap
from jaxmc.importance._components import Components, radial_log_density, stretch_radius

WIDE, PLAIN, AXES, COMPONENTS = range(4)
TAIL = 0.08  # of a component before it is polished, times the root of the dimension

# Shares are whole slots, so that each part gets whole blocks of Sobol points.
_SLOTS = 64
_DEFENSIVE_SLOTS = (1, 2)
_EXPLORING_SHARES = (1 / 16, 3 / 16)
DEFENSIVE_SHARE = sum(_DEFENSIVE_SLOTS) / _SLOTS
MAX_COMPONENTS = 32


def _wide(dimension: int, dtype: jnp.dtype) -> tuple[float, Array]:
    """The scale and the tail of the wide sphere."""
    return 1 + 1.5 / dimension ** (1 / 3), jnp.asarray(0.15 / math.sqrt(dimension), dtype)


def _log_fixed_parts(z: Array) -> Array:
    """The log densities of the wide sphere and the unit normal, [2, n]."""
    (scale, tail), squares = _wide(len(z), z.dtype), jnp.sum(z**2, axis=0)
    wide = radial_log_density(squares / scale**2, tail, len(z)) - len(z) * math.log(scale)
    return jnp.stack([wide, -squares / 2])


def log_defensive_density(z: Array) -> Array:
    """The log density of the defensive parts together, [n], without the normal's constant."""
    shares = jnp.array(_DEFENSIVE_SLOTS, z.dtype) / sum(_DEFENSIVE_SLOTS)
    return jax.nn.logsumexp(_log_fixed_parts(z) + jnp.log(shares)[:, None], axis=0)


class Blend(NamedTuple):
    components: Components
    axes: AxisMap
    weights: Array  # [components]: how the fitted mixture divides its mass
    masses: Array  # [parts]: the approximation of the integrand, which is a control variate
    shares: Array  # [parts]: how the draws are divided

    @staticmethod
    def initial(dimension: int, num_components: int, rank: int, dtype: jnp.dtype) -> "Blend":
        ones = jnp.ones(num_components, dtype)
        components = Components.spherical(ones, dimension, rank, TAIL)
        plain = jnp.zeros(COMPONENTS + num_components, dtype).at[PLAIN].set(1)
        axes = AxisMap.identity(dimension, dtype)
        return Blend(components, axes, ones / num_components, plain, plain)

    def exploring(self) -> "Blend":
        """Shares for fitting: much is defensive, and no small mode starves."""
        alive = self.weights > 1e-4
        evened = (0.75 * self.weights + 0.25 * alive / alive.sum()) * (1 - sum(_EXPLORING_SHARES))
        shares = jnp.concatenate([jnp.array([*_EXPLORING_SHARES, 0], evened.dtype), evened])
        return self._replace(masses=shares, shares=shares)

    def relying_on(self, part: Array | int) -> "Blend":
        """Shares for estimating, from `PLAIN`, `AXES` or `COMPONENTS`."""
        marked = (jnp.arange(COMPONENTS + 1) == part).astype(self.weights.dtype)
        masses = jnp.concatenate([marked[:-1], marked[-1] * self.weights])
        masses = jnp.where(masses > 1e-5, masses, 0)
        free = _SLOTS - sum(_DEFENSIVE_SLOTS)
        wanted = masses * free
        spare = jnp.maximum(wanted - 1, 0)
        ends = jnp.round(jnp.cumsum(spare) / spare.sum() * (free - jnp.sum(masses > 0)))
        slots = jnp.diff(ends, prepend=0) + (masses > 0)
        slots = slots.at[:AXES].add(jnp.array(_DEFENSIVE_SLOTS, slots.dtype))
        shares = jnp.where(part == PLAIN, masses, slots / _SLOTS)
        return self._replace(masses=masses / masses.sum(), shares=shares)

    def transform(self, selector: Array, noise: Array) -> Array:
        """Draws [dimension, n] from a uniform `selector` [n] and unit normal `noise`."""
        ends = jnp.cumsum(self.shares)
        part = jnp.sum(selector * ends[-1] >= ends[:-1, None], axis=0)
        chosen = part == jnp.arange(COMPONENTS, len(ends))[:, None]
        scale, tail = _wide(len(noise), noise.dtype)
        z = self.components.transform(chosen.astype(noise.dtype), noise)
        z = jnp.where(part == WIDE, scale * stretch_radius(noise, tail), z)
        z = jnp.where(part == PLAIN, noise, z)
        return lax.cond(
            self.shares[AXES] > 0,
            lambda: jnp.where(part == AXES, self.axes.transform(noise), z),
            lambda: z,
        )

    def log_ratio(self, z: Array, *, use_axes: bool = True) -> tuple[Array, Array]:
        """log(q / unit normal) at `z`, and the control variate, of mean 1 under q; each [n]."""
        fixed = _log_fixed_parts(z)
        axes = jnp.full_like(z[0], -jnp.inf)
        if use_axes:
            axes = lax.cond(self.shares[AXES] > 0, self.axes.log_density, lambda _: axes, z)
        parts = jnp.vstack([fixed, axes, self.components.log_density(z)])
        parts = jnp.where(self.shares[:, None] > 0, parts, -jnp.inf)
        largest = lax.stop_gradient(jnp.max(parts, axis=0))
        total, fitted = matmul(jnp.stack([self.shares, self.masses]), jnp.exp(parts - largest))
        return jnp.log(total) + (largest - fixed[PLAIN]), fitted / total


def sobol_noise(sobol: Sobol, indices: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
    """The selector [n] and the noise [dimension, n] for `Blend.transform`; scrambles vary fastest.

    The first coordinate selects, so the draws are stratified over the parts.
    """
    noise = jnp.moveaxis(sobol.normal(indices, dtype), -1, 0)[1:]
    return sobol.uniform(indices, dtype)[:, :, 0].ravel(), noise.reshape(len(noise), -1)
