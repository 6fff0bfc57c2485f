"""Directions in which a function may do what it did at no draw: grow, or pass a threshold."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.boundary.sites import Sites, shiftable
from jaxmc._core.gradients.boundary.terms import Kind, Surfaces
from jaxmc._core.runtime.compile import varying
from jaxmc._core.trees import PyTree, matmul

# From a point to vectors of numbers to aim at. The first holds the margins of `f`.
Margins = Callable[[PyTree], list[Array]]

_NEAREST = 8  # entries of each vector that get a line


class Target(NamedTuple):
    vector: int
    ranks: tuple[int, ...]  # among its entries, as from `nearest`


def margins_of(fn: Followed) -> Margins:
    """Read what `fn` compares at its steps and kinks, and its values if they have a slope."""
    found = fn.found
    ids = {site.equation for site in found.steps | found.kinks} & shiftable(found.staged.jaxpr)
    surfaces = Surfaces(found.staged.jaxpr, Sites(ids), fn.kind, 1, [])
    has_slope = fn.kind is not Kind.LOG_DENSITY and not found.is_flat

    def margins(point: PyTree) -> list[Array]:
        if not (found.is_safe and (surfaces.count or has_slope)):
            return [jnp.zeros(0)]
        values, margins = surfaces.run(fn.inputs, point, jnp.zeros(surfaces.count), jnp.zeros(()))
        if varying.is_possible():  # they come from inside the user's code, with its types
            (margins,) = varying.hide([margins], varying.axes_of(margins))
        return [margins] + [values] * has_slope

    return margins


def targets(sizes: Sequence[int]) -> list[Target]:
    """List what to aim at, the most promising first.

    Several ranks at once lead to an event that needs all of them, as a joint failure does.
    """

    def in_order(size: int) -> list[tuple[int, ...]]:
        near = range(min(size, _NEAREST))
        singles, pairs = [(rank,) for rank in near], list(itertools.combinations(near[:4], 2))
        first = [*singles[:1], tuple(near), *singles[1:2], *pairs[:1], tuple(near[:3])]
        order = [ranks for ranks in dict.fromkeys(first + singles + pairs) if ranks]
        # A line may pass the corner of a joint event far from its tip, so that gets a second one.
        return order[:3] + [tuple(near)] * (size > 1) + order[3:]

    each = [[Target(i, ranks) for ranks in in_order(size)] for i, size in enumerate(sizes)]
    return [target for turn in itertools.zip_longest(*each) for target in turn if target]


def nearest(margins: Array) -> tuple[Array, Array]:
    """Rank the thresholds by their `margins` [points, n], and weigh each toward its rare side.

    First come the nearest that no point passed, and then the others, from the rarest on.
    """
    mean = jnp.nanmean(margins, 0)
    spread = jnp.nanmean(jnp.abs(margins - mean), 0)
    distance = jnp.abs(mean) / spread
    is_passed = (margins > 0).any(0) & (margins < 0).any(0)
    priority = jnp.nan_to_num(jnp.where(is_passed, -1e9 / distance, -distance), nan=-jnp.inf)
    _, ranked = lax.top_k(priority, min(_NEAREST, len(mean)))
    return ranked, jnp.where(spread > 0, jnp.where(mean > 0, -1, 1) / spread, 0)


def gradients(margins: Margins, points: Array, wanted: Sequence[tuple[int, int]]) -> Array:
    """Compute the gradient of each vector's entry of that rank, at one of `points` [n, dim]."""
    vectors, pull = jax.vjp(jax.vmap(margins), points)

    def cotangent(vector: int, margins: Array) -> Array:
        if not margins.size:
            return margins
        ranked, toward = nearest(margins)
        chosen = np.zeros((len(points), len(ranked)), margins.dtype)
        for row, (own, rank) in enumerate(wanted):
            if own == vector:
                chosen[row, rank] = 1
        entries = jax.nn.one_hot(ranked, len(toward), dtype=toward.dtype)
        return matmul(jnp.asarray(chosen), entries) * toward

    (slopes,) = pull([cotangent(*x) for x in enumerate(vectors)])
    return jnp.where(jnp.isfinite(slopes), slopes, 0)[: len(wanted)]
