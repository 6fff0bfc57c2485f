"""The adaptive proposal in standard space: fitted parts and defensive ones, weighted as a whole.

Its parts, in order: a wide heavy-tailed sphere, the unit normal, the axis map and the components.
A flow, once it is fitted, stands in the place of the axis map.
"""

import functools
import math
from typing import NamedTuple

from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.arrays import xp
from jaxmc._core.random import keys
from jaxmc._core.runtime.control import materialize, when, when_any
from jaxmc._sobol import Sobol
from jaxmc.distributions._math.noise import normal
from jaxmc.importance._proposal.axes import AxisMap
from jaxmc.importance._proposal.components import Components, radial_log_density, stretch_radius
from jaxmc.importance._proposal.flow import Flow
from jaxmc.importance._proposal.reductions import count_above, largest, total

WIDE, PLAIN, AXES, COMPONENTS = range(4)

# Shares are whole slots, so that each part gets whole blocks of Sobol points.
_SLOTS = 64
_DEFENSIVE_SLOTS = (1, 2)
_EXPLORING_SHARES = (1 / 16, 3 / 16)
DEFENSIVE_SHARE = sum(_DEFENSIVE_SLOTS) / _SLOTS
MAX_COMPONENTS = 32


def _wide(dimension: int, dtype: DTypeLike) -> tuple[float, Array]:
    """The scale and the tail of the wide sphere."""
    return 1 + 1.5 / dimension ** (1 / 3), xp.asarray(0.15 / math.sqrt(dimension), dtype)


def inflation(dimension: int) -> float:
    """The variance of the noise behind the fitted parts.

    A fit is worst in its tails and between its components. Drawing wider damps the misfit there,
    where Sobol points are too sparse to cancel it. This much raises the second moment of a perfect
    fit's weights by about a half, in any dimension.
    """
    return 1 + 1 / math.sqrt(dimension) + 1 / dimension


def log_inflation(dimension: int) -> tuple[float, float]:
    """Give what that adds to a log density: a slope in the noise's squared radius, an offset."""
    variance = inflation(dimension)
    return (1 - 1 / variance) / 2, -dimension * math.log(variance) / 2


class Densities(NamedTuple):
    """A blend q at n points."""

    log_ratio: Array  # of q over the unit normal
    parts: list[Array]  # their log densities as fitted; the last is [components, n]
    log_unit: Array
    density: Array  # q in that unit


class Blend(NamedTuple):
    components: Components
    axes: AxisMap
    weights: Array  # [components]: how the fitted mixture divides its mass
    masses: Array  # [parts]: the approximation of the integrand, which is a control variate
    shares: Array  # [parts]: how the draws are divided
    flow: Flow | None = None

    @staticmethod
    def initial(dimension: int, num_components: int, rank: int, dtype: DTypeLike) -> "Blend":
        ones = xp.ones(num_components, dtype)
        components = Components.spherical(ones, dimension, rank)
        plain = xp.zeros(COMPONENTS + num_components, dtype).at[PLAIN].set(1)
        axes = AxisMap.identity(dimension, dtype)
        return Blend(components, axes, ones / num_components, plain, plain)

    def exploring(self, far: bool) -> "Blend":
        """Shares for fitting: much is defensive, and no small mode starves.

        A lost branch of a rare event lies `far` out, where only the wide sphere can find it again.
        """
        fixed = _EXPLORING_SHARES[::-1] if far else _EXPLORING_SHARES
        evened = (0.75 * self.weights + 0.25 / len(self.weights)) * (1 - sum(fixed))
        shares = xp.concatenate([xp.array([*fixed, 0], evened.dtype), evened])
        return self._replace(masses=shares, shares=shares)

    def relying_on(self, part: Array | int) -> "Blend":
        """Shares for estimating, from `PLAIN`, `AXES` or `COMPONENTS`."""
        marked = (xp.arange(COMPONENTS + 1) == part).astype(self.weights.dtype)
        masses = xp.concatenate([marked[:-1], marked[-1] * self.weights])
        masses = xp.where(masses > 1e-5, masses, 0)
        free = _SLOTS - sum(_DEFENSIVE_SLOTS)
        wanted = masses * free
        spare = xp.maximum(wanted - 1, 0)
        ends = xp.round(xp.cumsum(spare) / spare.sum() * (free - xp.sum(masses > 0)))
        slots = xp.diff(ends, prepend=0) + (masses > 0)
        slots = slots.at[:AXES].add(xp.array(_DEFENSIVE_SLOTS, slots.dtype))
        shares = xp.where(part == PLAIN, masses, slots / _SLOTS)
        return self._replace(masses=masses / masses.sum(), shares=shares)

    def mixing(self, axes_share: Array, weights: Array) -> "Blend":
        """Shares for both fitted parts at once, with these `weights` for the components."""
        fitted = xp.concatenate([axes_share[None], (1 - axes_share) * weights])
        defensive = xp.array((1 / 64, 1 / 32), fitted.dtype)
        shares = xp.concatenate([defensive, (1 - DEFENSIVE_SHARE) * fitted])
        return self._replace(masses=shares, shares=shares)

    def with_room_for_flow(self) -> "Blend":
        """Give the structure of a blend that has a flow, as a traced branch needs."""
        return self._replace(flow=Flow.unused(self.components.loc.shape[1], self.weights.dtype))

    def draw(self, key: Array, n: int) -> Array:
        """Give independent draws [dimension, n]."""
        (select_key, noise_key), like = keys.split(key), self.components.loc[0]
        noise = normal(noise_key, (len(like), n), like.dtype)
        return self.transform(keys.uniform(select_key, (n,), like.dtype), noise)

    def transform(self, selector: Array, noise: Array) -> Array:
        """Draws [dimension, n] from a uniform `selector` [n] and unit normal `noise`."""
        ends = xp.cumsum(self.shares)
        position = xp.clip(selector, 0, 1 - 4 * xp.finfo(selector.dtype).eps) * ends[-1]
        part = count_above(position, ends[:-1, None])
        chosen = part == xp.arange(COMPONENTS, len(ends))[:, None]
        scale, tail = _wide(len(noise), noise.dtype)
        inflated = noise * inflation(len(noise)) ** 0.5
        z = self.components.transform(chosen.astype(noise.dtype), inflated)
        z = xp.where(part == WIDE, scale * stretch_radius(noise, tail), z)
        z = xp.where(part == PLAIN, noise, z)
        has_axes, flow = self.shares[AXES] > 0, self.flow
        z = when(has_axes, lambda: xp.where(part == AXES, self.axes.transform(inflated), z), z)
        if flow is None:
            return z
        within = (position - ends[PLAIN]) / self.shares[AXES]
        flowed = when_any(flow.num_used > 0, lambda: flow.transform(within, inflated), z)
        return xp.where(part == AXES, flowed, z)

    def densities(self, z: Array, *, use_axes: bool = True) -> Densities:
        (scale, tail), squares = _wide(len(z), z.dtype), total(z**2)
        wide = radial_log_density(squares / scale**2, tail, len(z))[0] - len(z) * math.log(scale)
        plain = -squares / 2
        on_axes, flow, (slope, offset) = (wide, wide), self.flow, log_inflation(len(z))

        def of_axes() -> tuple[Array, Array]:
            fit, squares = self.axes.log_density(z)
            return fit, fit + slope * squares

        if use_axes:
            on_axes = when(self.shares[AXES] > 0, of_axes, on_axes)
        if flow is not None:
            on_axes = when_any(
                flow.num_used > 0, lambda: flow.mixed(flow.each_log_density(z), slope), on_axes
            )
        fits, squares = materialize(self.components.log_density(z))
        fitted = [wide, plain, on_axes[0], fits]
        offsets = xp.where(self.shares > 0, 0, -xp.inf)
        drawn = [
            wide + offsets[WIDE],
            plain + offsets[PLAIN],
            on_axes[1] + (offsets[AXES] + offset),
            fits + (slope * squares + (offsets[COMPONENTS:, None] + offset)),
        ]
        top = functools.reduce(xp.maximum, drawn[:COMPONENTS], largest(drawn[-1]))
        density = _mix(self.shares, [x - top for x in drawn])
        return Densities(xp.log(density) + (top - plain), fitted, top, density)

    def control(self, densities: Densities) -> Array:
        """Compute the fitted density over q, a control variate of mean 1."""
        # A part with no mass may be far above the rest.
        logs = [xp.minimum(x - densities.log_unit, 80) for x in densities.parts]
        return _mix(self.masses, logs) / densities.density


def _mix(shares: Array, logs: list[Array]) -> Array:
    singles = (shares[i] * xp.exp(x) for i, x in enumerate(logs[:COMPONENTS]))
    return sum(singles, total(shares[COMPONENTS:, None] * xp.exp(logs[-1])))


def sobol_noise(sobol: Sobol, indices: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """The selector [n] and the noise [dimension, n] for `Blend.transform`; scrambles vary fastest.

    The first coordinate selects, so the draws are stratified over the parts.
    """
    normals = xp.moveaxis(sobol.normal(indices, dtype), -1, 0)
    normals = materialize(normals.reshape(len(normals), -1))
    return (1 + xp.erf(normals[0] / math.sqrt(2))) / 2, normals[1:]
