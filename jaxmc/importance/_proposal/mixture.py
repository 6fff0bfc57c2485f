"""The adaptive proposal in standard space: fitted parts and defensive ones, weighted as a whole.

Its parts, in order: a wide heavy-tailed sphere, the unit normal, the axis map and the components.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.runtime.control import materialize, when
from jaxmc._sobol import Sobol
from jaxmc.importance._proposal.axes import AxisMap
from jaxmc.importance._proposal.components import Components, radial_log_density, stretch_radius
from jaxmc.importance._proposal.reductions import count_above, largest, total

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


def _inflation(dimension: int) -> float:
    """The variance of the noise behind the fitted parts.

    A fit is worst in its tails and between its components. Drawing wider damps the misfit there,
    where Sobol points are too sparse to cancel it. This much raises the second moment of a perfect
    fit's weights by about a half, in any dimension.
    """
    return 1 + 1 / math.sqrt(dimension) + 1 / dimension


def log_inflation(squares: Array, dimension: int) -> Array:
    """What that adds to a fitted part's log density, where its noise has these squared radii."""
    variance = _inflation(dimension)
    return (squares * (1 - 1 / variance) - dimension * jnp.log(variance)) / 2


def _log_fixed_parts(z: Array) -> tuple[Array, Array]:
    """The log densities of the wide sphere and of the unit normal."""
    (scale, tail), squares = _wide(len(z), z.dtype), total(z**2)
    wide = radial_log_density(squares / scale**2, tail, len(z))[0] - len(z) * math.log(scale)
    return wide, -squares / 2


def log_defensive_density(z: Array) -> Array:
    """The log density of the defensive parts at their shares, without the normal's constant."""
    pairs = zip(_log_fixed_parts(z), _DEFENSIVE_SLOTS, strict=True)
    return jnp.logaddexp(*(part + math.log(slots / _SLOTS) for part, slots in pairs))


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

    def exploring(self, far: bool) -> "Blend":
        """Shares for fitting: much is defensive, and no small mode starves.

        A lost branch of a rare event lies `far` out, where only the wide sphere can find it again.
        """
        fixed = _EXPLORING_SHARES[::-1] if far else _EXPLORING_SHARES
        alive = self.weights > 1e-4
        evened = (0.75 * self.weights + 0.25 * alive / alive.sum()) * (1 - sum(fixed))
        shares = jnp.concatenate([jnp.array([*fixed, 0], evened.dtype), evened])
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
        position = jnp.clip(selector, 0, 1 - 4 * jnp.finfo(selector.dtype).eps) * ends[-1]
        part = count_above(position, ends[:-1])
        chosen = part == jnp.arange(COMPONENTS, len(ends))[:, None]
        scale, tail = _wide(len(noise), noise.dtype)
        inflated = noise * _inflation(len(noise)) ** 0.5
        z = self.components.transform(chosen.astype(noise.dtype), inflated)
        z = jnp.where(part == WIDE, scale * stretch_radius(noise, tail), z)
        z = jnp.where(part == PLAIN, noise, z)
        has_axes = self.shares[AXES] > 0
        return when(has_axes, lambda: jnp.where(part == AXES, self.axes.transform(inflated), z), z)

    def log_ratio(self, z: Array, *, use_axes: bool = True) -> tuple[Array, Array]:
        """log(q / unit normal) at `z`, and the control variate, of mean 1 under q; each [n]."""
        wide, plain = _log_fixed_parts(z)
        on_axes = wide, wide
        if use_axes:
            on_axes = when(self.shares[AXES] > 0, lambda: self.axes.log_density(z), on_axes)
        fits, squares = materialize(self.components.log_density(z))
        offsets = jnp.where(self.shares > 0, 0, -jnp.inf)

        def mix(shares: Array, logs: list[Array], top: Array) -> Array:
            singles = (shares[i] * jnp.exp(x - top) for i, x in enumerate(logs[:COMPONENTS]))
            return sum(singles, total(shares[COMPONENTS:, None] * jnp.exp(logs[-1] - top)))

        fitted = [x + offsets[i] for i, x in enumerate((wide, plain, on_axes[0]))]
        fitted.append(fits + offsets[COMPONENTS:, None])
        gains = [log_inflation(x, len(z)) for x in (on_axes[1], squares)]
        drawn = fitted[:AXES] + [x + gain for x, gain in zip(fitted[AXES:], gains, strict=True)]
        top = functools.reduce(jnp.maximum, drawn[:COMPONENTS], largest(drawn[-1]))
        density = mix(self.shares, drawn, top)
        return jnp.log(density) + (top - plain), mix(self.masses, fitted, top) / density


def sobol_noise(sobol: Sobol, indices: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
    """The selector [n] and the noise [dimension, n] for `Blend.transform`; scrambles vary fastest.

    The first coordinate selects, so the draws are stratified over the parts.
    """
    normals = jnp.moveaxis(sobol.normal(indices, dtype), -1, 0)
    normals = materialize(normals.reshape(len(normals), -1))
    return (1 + lax.erf(normals[0] / math.sqrt(2))) / 2, normals[1:]
