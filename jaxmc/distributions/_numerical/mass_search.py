"""Finds where a one-dimensional density has its mass, whatever its location and scale."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.distributions._samplers.implicit import Function

_PEAKS = 16
# The share of the mass that is left out at each end: past 9.7 normal standard deviations.
NEGLIGIBLE = 1e-22


class MassLocation(NamedTuple):
    edges: Array  # sorted first edges for the cells, padded with the last
    log_mass: Array  # roughly log Z
    centre: Array  # a point of high density
    lost: Array  # a guess at the share of mass that is too far out, or too near zero, for floats
    has_nan: Array  # whether the density is NaN or +inf over a stretch near its mass


def finite_or_zero(log_density: Array) -> Array:
    return jnp.where(log_density < jnp.inf, log_density, -jnp.inf)


def _geometric_grid(dtype: np.dtype) -> np.ndarray:
    """Return distances over the whole range of floats, and closer together at everyday sizes."""
    reach, rungs = (120, 160) if dtype == jnp.float32 else (1000, 500)
    exponents = np.concatenate([np.linspace(-reach, reach, rungs), np.arange(-6, 18, 1 / 16)])
    return np.exp2(exponents).astype(dtype)


def _distinct(points: list[Any], low: Array, high: Array) -> Array:
    """Return the points, sorted and within the bounds. Repeats give way to copies of the last."""
    x = jnp.sort(jnp.clip(jnp.concatenate([jnp.ravel(p) for p in points]), low, high))
    return _select(x, jnp.append(True, x[1:] > x[:-1]), len(x), x[-1])


def _select(x: Array, keep: Array, size: int, padding: Array) -> Array:
    slot = jnp.where(keep, jnp.cumsum(keep) - 1, size)
    return jnp.full(size, padding).at[slot].set(x, mode="drop")


def _sharp_peaks(height: Array) -> Array:
    left, right = (
        jnp.pad(h, pad, "edge") for h, pad in ((height[:-1], (1, 0)), (height[1:], (0, 1)))
    )
    sharp = height - jnp.minimum(left, right) > 0.1 + 1e-5 * abs(height)
    return (height > left) & (height >= right) & sharp


def _refine_peaks(log_density: Function, x: Array) -> tuple[Array, Array]:
    """Find the tops of the highest peaks that the points x do not resolve, and their spacing."""
    height = finite_or_zero(log_density(x))
    _, index = lax.top_k(jnp.where(_sharp_peaks(height), height, -jnp.inf), _PEAKS)
    spacing = x[jnp.minimum(index + 1, len(x) - 1)] - x[jnp.maximum(index - 1, 0)]
    offsets = np.linspace(-1, 1, 17, dtype=x.dtype)[:, None]

    def zoom(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        top, reach = state
        points = jnp.clip(top + reach * offsets, x[0], x[-1])
        best = jnp.argmax(finite_or_zero(log_density(points)), 0, keepdims=True)
        return jnp.take_along_axis(points, best, 0)[0], reach / 8

    steps = jnp.finfo(x.dtype).nmant // 3 + 1
    return lax.fori_loop(0, steps, zoom, (x[index], spacing))[0], spacing


def locate_mass(
    log_density: Function, low: Array, high: Array, hints: Array, cells: int
) -> MassLocation:
    """Probe geometric ladders around zero, the bounds and the hints, then around each peak."""
    ladder = _geometric_grid(low.dtype)
    start, end = jnp.maximum(low, -ladder.max()), jnp.minimum(high, ladder.max())
    even = start + (end - start) * np.linspace(0, 1, 257, dtype=low.dtype)
    around = hints[:, None] + np.concatenate([-ladder[::4], ladder[::4]])
    probes: list[Any] = [start, end, jnp.zeros_like(low), hints, around, even, ladder, -ladder]
    x = _distinct([*probes, start + ladder, end - ladder], start, end)
    tops, spacing = _refine_peaks(log_density, x)
    closer = spacing[:, None] * np.exp2(
        -np.linspace(0, jnp.finfo(x.dtype).nmant, 24, dtype=x.dtype)
    )
    x = _distinct([x, tops, tops[:, None] - closer, tops[:, None] + closer], start, end)

    raw = log_density(x)
    height, width = finite_or_zero(raw), jnp.diff(x)
    log_masses = jnp.maximum(height[:-1], height[1:]) + jnp.log(width)
    log_mass = log_masses.max()
    masses = jnp.exp(log_masses - log_mass)
    log_mass, masses = log_mass + jnp.log(masses.sum()), masses / masses.sum()
    below, above = (
        jnp.pad(jnp.cumsum(masses), (1, 0)),
        jnp.pad(lax.cumsum(masses, reverse=True), (0, 1)),
    )

    first, last = jnp.sum(below <= NEGLIGIBLE) - 1, jnp.sum(above > NEGLIGIBLE)
    # An edge goes wherever the log odds have grown by 1.5 or the mass by 1/32, and at every peak.
    tail = jnp.maximum(jnp.minimum(below, above), NEGLIGIBLE)
    band = jnp.floor(jnp.where(below < above, 1, -1) * jnp.log(2 * tail) / 1.5) + jnp.floor(
        32 * below
    )
    crossed = jnp.diff(band) != 0
    peaks = _sharp_peaks(height) | jnp.isin(x, jnp.concatenate([tops, hints]))
    keep = jnp.append(False, crossed) | (peaks & (jnp.cumsum(peaks) <= cells // 4))
    position = jnp.arange(len(x))
    keep = (position == first) | (keep & (position > first) & (position < last))
    edges = _select(x, keep, cells + 1, x[last]).at[-1].set(x[last])

    left, right = x[jnp.sum(below <= 1e-3) - 1], x[jnp.sum(above > 1e-3)]
    near = (x > 2 * left - right) & (x < 2 * right - left) & ~(raw < jnp.inf)
    has_nan = jnp.sum(width * (near[:-1] & near[1:])) > 1e-6 * (right - left)
    remote = ((x[:-1] < start / 2**10) & (low < start)) | ((x[1:] > end / 2**10) & (high > end))
    remote |= jnp.maximum(abs(x[:-1]), abs(x[1:])) < ladder.min() * 2**10
    centre = x[jnp.argmax(jnp.minimum(height[:-1], height[1:]) + jnp.log(width))]
    return MassLocation(edges, log_mass, centre, 10 * jnp.sum(masses * remote), has_nan)
