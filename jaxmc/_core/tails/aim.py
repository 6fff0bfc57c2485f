"""Directions in which a function may do what it did at no draw: grow, or pass a threshold."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff.boundary.function import Followed
from jaxmc._core.autodiff.boundary.sites import Sites, shiftable
from jaxmc._core.autodiff.boundary.terms import Kind, Surfaces
from jaxmc._core.trees import PyTree, matmul

# From a point to vectors of numbers to aim at. The first holds the margins of `f`.
Margins = Callable[[PyTree], list[Array]]

_NEAREST = 8  # entries of each vector that get a line


class Target(NamedTuple):
    vector: int
    ranks: slice  # among its entries, as from `nearest`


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
        return [margins] + [values] * has_slope

    return margins


def targets(sizes: Sequence[int]) -> list[Target]:
    """List what to aim at, the most promising first.

    Several ranks at once lead to an event that needs all of them, as a joint failure does.
    """
    singles = [slice(rank, rank + 1) for rank in range(_NEAREST)]
    order = [*singles[:2], slice(2), singles[2], slice(3), *singles[3:]]
    found = [Target(i, ranks) for ranks in order for i, n in enumerate(sizes) if ranks.stop <= n]
    return found + [Target(i, slice(_NEAREST)) for i, n in enumerate(sizes) if n > 3]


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


def gradients(margins: Margins, points: Array, wanted: Sequence[Target]) -> Array:
    """Compute the gradient of each target at one of `points` [n, dim], as [targets, dim]."""
    vectors, pull = jax.vjp(jax.vmap(margins), points)

    def cotangent(vector: int, margins: Array) -> Array:
        if not margins.size:
            return margins
        ranked, toward = nearest(margins)
        chosen = np.zeros((len(points), len(ranked)), margins.dtype)
        for row, target in enumerate(wanted):
            chosen[row, target.ranks] = target.vector == vector
        entries = jax.nn.one_hot(ranked, len(toward), dtype=toward.dtype)
        return matmul(jnp.asarray(chosen), entries) * toward

    (slopes,) = pull([cotangent(*x) for x in enumerate(vectors)])
    return jnp.where(jnp.isfinite(slopes), slopes, 0)[: len(wanted)]
