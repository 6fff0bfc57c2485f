"""Directions in which a function may do what it did at no draw: grow, or pass a threshold."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.boundary.sites import Sites, shiftable
from jaxmc._core.gradients.boundary.terms import Kind, Surfaces
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.jaxpr.interpreter import Inputs
from jaxmc._core.jaxpr.staging import has_derivative, stage
from jaxmc._core.runtime.compile import analysis, phase, varying
from jaxmc._core.trees import PyTree, as_pytree, cast_like, matmul

# From a point to vectors of numbers to aim at. The first holds the margins of `f`.
Margins = Callable[[PyTree], list[Array]]

_NEAREST = 8  # entries of each vector that get a line


class Target(NamedTuple):
    vector: int
    ranks: tuple[int, ...]  # among its entries, as from `nearest`


def margins_of(fn: Callable[[PyTree], PyTree], kind: Kind = Kind.VALUES) -> Margins:
    """Read what `fn` compares at its steps and kinks, and its values if they have a slope."""
    return Partial(_margins, as_pytree(fn), kind)


def _margins(fn: Callable[[PyTree], PyTree], kind: Kind, point: PyTree) -> list[Array]:
    found = find_jumps(fn, point).on_point()
    ids = {site.origin for site in found.steps | found.kinks} & shiftable(found.staged.jaxpr)
    surfaces = Surfaces(found.staged.jaxpr, Sites(ids), kind, 1)
    has_slope = kind is not Kind.LOG_DENSITY and not found.is_flat
    if not (found.is_safe and (surfaces.count or has_slope)):
        return [jnp.zeros(0)]
    inputs: Inputs = found.staged.constants, []
    values, margins = surfaces.run(inputs, point, jnp.zeros((surfaces.count, 2)), jnp.zeros(()))
    if varying.is_possible():  # they come from inside the user's code, with its types
        (margins,) = varying.hide([margins], varying.axes_of(margins))
    return [margins] + [values] * has_slope


@analysis
def measure(margins: Margins, point: PyTree) -> tuple[list[int], bool]:
    """Find the length of each vector, and whether they have gradients."""
    staged = stage(margins, point)
    total = jax.grad(lambda x: sum(y.sum() for y in staged.fn(x)))
    return [v.aval.size for v in staged.jaxpr.outvars], has_derivative(total, point)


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
    mean = xp.nanmean(margins, 0)
    spread = xp.nanmean(xp.abs(margins - mean), 0)
    distance = xp.abs(mean) / spread
    is_passed = (margins > 0).any(0) & (margins < 0).any(0)
    priority = xp.nan_to_num(xp.where(is_passed, -1e9 / distance, -distance), nan=-xp.inf)
    _, ranked = xp.top_k(priority, min(_NEAREST, len(mean)))
    return ranked, xp.where(spread > 0, xp.where(mean > 0, -1, 1) / spread, 0)


def survey(
    margins: Margins, points: Array, wanted: Sequence[tuple[int, int]]
) -> tuple[Array, Array]:
    """Compute the gradient of each vector's entry of that rank, at one of `points` [n, dim].

    Also rank the entries of the first vector.
    """
    vectors = _vectors(margins, points)
    rankings = [nearest(x) if x.size else None for x in vectors]

    def cotangent(vector: int) -> Array:
        if (ranking := rankings[vector]) is None:
            return vectors[vector]
        ranked, toward = ranking
        chosen = np.zeros((len(points), len(ranked)), toward.dtype)
        for row, (own, rank) in enumerate(wanted):
            if own == vector:
                chosen[row, rank] = 1
        entries = xp.one_hot(ranked, len(toward), dtype=toward.dtype)
        return matmul(xp.asarray(chosen), entries) * toward

    ranked = rankings[0][0] if rankings[0] else xp.zeros(0, int)
    if not wanted:
        return points[:0], ranked
    slopes = _pull_back(margins, points, list(map(cotangent, range(len(vectors)))))
    return xp.where(xp.isfinite(slopes), slopes, 0)[: len(wanted)], ranked


@functools.partial(phase, is_brief=True)
def _vectors(margins: Margins, points: Array) -> list[Array]:
    return jax.vmap(margins)(points)


@functools.partial(phase, is_brief=True)
def _pull_back(margins: Margins, points: Array, cotangents: list[Array]) -> Array:
    vectors, pull = jax.vjp(jax.vmap(margins), points)
    return pull(cast_like(cotangents, vectors))[0]
