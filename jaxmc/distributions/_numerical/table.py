"""Cuts a density into cells, in each of which a polynomial gives the quantile.

The method follows Derflinger, Hörmann and Leydold (2010), but refines all cells at once.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxmc._core.trees import matmul
from jaxmc.distributions._math.noise import polynomial
from jaxmc.distributions._numerical.mass_search import NEGLIGIBLE, finite_or_zero
from jaxmc.distributions._samplers.implicit import Function

_DEGREE = 5
_MAX_PIECES = 8


class Rule(NamedTuple):
    """Gauss-Legendre nodes on [0, 1], and linear maps of the density at them."""

    nodes: np.ndarray
    weights: np.ndarray
    marks: np.ndarray  # the even ones are interpolated, the odd ones test the result
    integrals: np.ndarray  # from 0 to each mark
    ends: np.ndarray  # the extrapolated values at 0 and 1
    roughness: np.ndarray  # the two highest Legendre coefficients


@functools.cache
def rule(dtype: Any) -> Rule:
    count = 8 if dtype == jnp.float32 else 12
    nodes, weights = legendre.leggauss(count)
    to_series = np.linalg.inv(legendre.legvander(nodes, count - 1))
    marks = -np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1))
    integrals = legendre.legval(marks, legendre.legint(to_series, lbnd=-1)).T / 2
    ends = legendre.legval([-1, 1], to_series).T
    arrays = (nodes + 1) / 2, weights / 2, (marks + 1) / 2, integrals, ends, to_series[-2:]
    return Rule(*(array.astype(dtype) for array in arrays))


class Cells(NamedTuple):
    edges: Array  # [cells + 1]
    masses: Array  # [cells], shares of the total
    coefficients: Array  # [degree - 1, cells], for `place_in_cell`
    interpolation_error: Array  # [cells], in u
    quadrature_error: Array  # [cells], in u
    noise: Array  # [cells], the relative error that rounding puts into the density
    has_nan: Array


def place_in_cell(coefficients: Any, share: Array) -> Array:
    """Return the place, from 0 to 1, below which `share` of a cell's mass lies."""
    return share + share * (1 - share) * polynomial(coefficients, 2 * share - 1)


def _interpolate(shares: Array, places: np.ndarray) -> Array:
    """Return the coefficients for `place_in_cell` through inner points [degree - 1, cells]."""
    knots = list(2 * shares - 1)
    column = list((places[:, None] - shares) / (shares * (1 - shares)))
    differences = []
    for order in range(1, len(knots) + 1):
        differences.append(column[0])
        spans = zip(knots, knots[order:], column, column[1:], strict=False)
        column = [(right - left) / (end - start) for start, end, left, right in spans]
    result = [differences.pop()]
    for knot, difference in zip(knots[-2::-1], differences[::-1], strict=True):
        result = [a - knot * b for a, b in zip([difference, *result], [*result, 0], strict=True)]
    return jnp.stack(result)


def _fit(log_density: Function, edges: Array) -> Cells:
    nodes, _, marks, *_ = rule(edges.dtype)
    _, weights, _, integrals, ends, roughness = map(jnp.asarray, rule(edges.dtype))
    width = jnp.diff(edges)
    raw = log_density(edges[:-1] + width * np.concatenate([nodes, marks[[0, -1]]])[:, None])
    heights = finite_or_zero(raw)
    scaled = heights + jnp.log(width)
    values = jnp.exp(jnp.minimum(scaled - scaled[:-2].max(), 20))
    values /= matmul(weights, values[:-2]).sum()
    inner, at_ends = values[:-2], values[-2:]
    masses = matmul(weights, inner)

    # A step or a peak beside an edge is missed by the nodes, but not by the edge itself. A value
    # of zero there is no evidence: it may be a convention at the end of the support.
    mismatch = nodes[0] * jnp.where(raw[-2:] < jnp.inf, abs(matmul(ends, inner) - at_ends), 0).sum(
        0
    )
    quadrature_error = abs(matmul(roughness, inner)).sum(0) / len(nodes) + mismatch

    shares = matmul(integrals, inner) / masses
    coefficients = _interpolate(shares[2:-1:2], marks[2:-1:2])
    miss = abs(place_in_cell(coefficients, shares[1::2]) - marks[1::2, None]).max(0)
    error = 1.5 * miss * inner.max(0)
    usable = (error < 0.05 * masses) & jnp.all(jnp.diff(shares, axis=0) > 0, 0)
    linear_error = jnp.nan_to_num(abs(shares - marks[:, None]).max(0)) * masses

    top, change = heights[:-2].max(0), (inner.max(0) - inner.min(0)) / inner.max(0)
    noise = jnp.finfo(edges.dtype).eps * (1 + abs(top) + change * abs(edges[1:]) / width)
    return Cells(
        edges,
        masses,
        jnp.where(usable, coefficients, 0),
        jnp.where(usable, error, linear_error),
        quadrature_error,
        jnp.nan_to_num(noise, posinf=0),
        jnp.sum(jnp.isnan(raw[:-2]).all(0) * width) > 1e-6 * jnp.sum(masses * width),
    )


def tail_masses(masses: Array) -> tuple[Array, Array]:
    """Return the mass below and above each edge."""
    return jnp.pad(jnp.cumsum(masses), (1, 0)), jnp.pad(lax.cumsum(masses, reverse=True), (0, 1))


def _pieces(cells: Cells) -> Array:
    """Choose into how many pieces to cut each cell, so that they all fit in the table."""
    edges, masses = cells.edges, cells.masses
    info, width = jnp.finfo(edges.dtype), jnp.diff(edges)
    below, above = tail_masses(masses)
    target = 1e-7 if edges.dtype == jnp.float32 else 2e-11
    absolute = target + cells.noise * masses
    relative = (3e-3 + cells.noise) * jnp.minimum(below[1:], above[:-1]) + 10 * NEGLIGIBLE
    error = cells.interpolation_error + cells.quadrature_error

    def extra(excess: Array) -> Array:
        # Smooth cells improve with the sixth power of their width, rough ones with the first.
        wanted = jnp.ceil(1.1 * excess ** jnp.where(error > 0.01 * masses, 1 / 2, 1 / 6))
        room = jnp.floor(width / (info.eps * abs(edges[1:]) + 2**10 * info.tiny))
        return jnp.where(excess > 1, jnp.clip(jnp.minimum(wanted, room), 1, _MAX_PIECES) - 1, 0)

    # Cells are kept small in mass too, so that the nodes search the bulk for narrow features.
    urgent = jnp.maximum(extra(error / absolute), jnp.minimum(extra((64 * masses) ** 2), 3))
    wanted = jnp.maximum(urgent, extra(error / relative))
    spare = jnp.sum(width == 0)
    wanted = jnp.where(
        wanted.sum() <= spare / 2, wanted, jnp.minimum(wanted, jnp.maximum(urgent, 1))
    )
    # When room is short it goes to the worst cells first, and they are only halved.
    order = jnp.argsort(-error)
    halved = jnp.minimum(wanted, 1)[order]
    rationed = (
        jnp.zeros_like(wanted).at[order].set(halved * (jnp.cumsum(halved) <= (spare + 1) // 2))
    )
    return (jnp.where(wanted.sum() <= spare / 2, wanted, rationed) + (width > 0)).astype(jnp.int32)


def _cut(edges: Array, pieces: Array) -> Array:
    ends = jnp.cumsum(pieces)
    slot = jnp.arange(len(edges))
    cell = jnp.minimum(jnp.searchsorted(ends, slot, side="right"), len(pieces) - 1)
    fraction = (slot - (ends - pieces)[cell]).astype(edges.dtype) / pieces[cell]
    return jnp.where(slot < ends[-1], edges[cell] + jnp.diff(edges)[cell] * fraction, edges[-1])


def refine(log_density: Function, edges: Array) -> Cells:
    """Cut cells until their errors are small, or the table or the budget of rounds is used up."""
    budget = jnp.finfo(edges.dtype).nmant + 10

    def improve(state: tuple[Cells, Array, int]) -> tuple[Cells, Array, int]:
        cells = _fit(log_density, state[1])
        return cells, _cut(cells.edges, _pieces(cells)), state[2] + 1

    def unfinished(state: tuple[Cells, Array, int]) -> Array:
        return jnp.any(state[0].edges != state[1]) & (state[2] < budget)

    # Starting from a blank keeps a second copy of `_fit` out of the program.
    blank = jax.tree.map(jnp.ones_like, jax.eval_shape(lambda: _fit(log_density, edges)))
    return lax.while_loop(unfinished, improve, (blank._replace(edges=edges * jnp.nan), edges, 0))[0]


def u_error(cells: Cells) -> Array:
    """Estimate the largest |cdf(quantile(u)) - u|, with the rounding of u and x."""
    edges, eps = cells.edges, jnp.finfo(cells.edges.dtype).eps
    # Half a spacing is lost in rounding x, and as much again in rounding the quadrature's nodes.
    spacing = eps * jnp.maximum(abs(edges[:-1]), abs(edges[1:]))
    rounding = cells.masses * jnp.minimum(1, jnp.nan_to_num(spacing / jnp.diff(edges)))
    local = jnp.max(cells.interpolation_error + rounding)
    # The errors of cells have random signs. At a pole the estimate is low, by up to about 3.
    errors = cells.quadrature_error * jnp.where(cells.quadrature_error > cells.masses / 100, 3, 1)
    return local + jnp.linalg.norm(errors) + 2 * eps
