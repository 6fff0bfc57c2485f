"""How the draws are laid out and made: independently, in mirrored pairs, or from Sobol points."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.autodiff.boundary.function import Followed
from jaxmc._core.autodiff.boundary.terms import Kind
from jaxmc._core.autodiff.primitives import Condition
from jaxmc._core.autodiff.rules import detached, warn_if_differentiated
from jaxmc._core.hardware.control import materialize
from jaxmc._core.hardware.devices import spread
from jaxmc._core.moments import NUM_GROUPS
from jaxmc._core.trees import PyTree, is_float
from jaxmc._sobol import Sobol
from jaxmc.distributions import _protocol as protocol
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._noise import normal
from jaxmc.distributions._pathwise import choose_estimator, needs_score

Draw = Callable[[Array, int], tuple[PyTree, Array]]

_MIN_SCRAMBLES = 8
_KINK = (
    "the pathwise second derivative may miss a term, since f has a kink that is not followed, such "
    "as a sort, the largest of an array or a corner between steps; use gradient='score'"
)


class Layout(NamedTuple):
    """Draws fill a table row by row. Its columns, the groups, are independent of each other."""

    total: int
    groups: int
    rows: int  # in one chunk
    chunks: int


def lay_out(budget: int, chunk: int, qmc: bool, antithetic: bool, mesh: Mesh | None) -> Layout:
    """A layout of at most `budget` draws, with about `chunk` at a time on each device."""
    pair, devices = 2 if antithetic else 1, mesh.size if mesh else 1
    units = budget // pair
    if qmc:  # a power of two for each scramble, and as many scrambles as that leaves room for
        each = 1 << max(0, (units // _MIN_SCRAMBLES).bit_length() - 1)
        groups = units // each
    else:
        groups = min(NUM_GROUPS, units)
        each = units // groups
    count = pair * groups * each if qmc or antithetic else budget
    rows, step = math.ceil(count / groups), pair * devices
    chunks = math.ceil(rows * groups / max(chunk * devices, step * groups))
    rows_each = step * math.ceil(rows / chunks / step)
    return Layout(count, groups, rows_each, math.ceil(rows / rows_each))


def standard_points(
    key: Array, size: int, layout: Layout, qmc: bool, antithetic: bool, mesh: Mesh | None
) -> Callable[[Array], Array]:
    """A function from a chunk's index to its unit normals, [rows * groups, size]."""
    rows = layout.rows // 2 if antithetic else layout.rows
    sobol = Sobol(key, size, rows * layout.chunks, layout.groups) if qmc else None

    def points(index: Array) -> Array:
        if sobol is not None:
            z = sobol.normal(spread(index * rows + jnp.arange(rows), mesh))
        else:
            shape = (rows, layout.groups, size)
            z = materialize(normal(jax.random.fold_in(key, index), shape, jnp.result_type(float)))
        if antithetic:
            z = jnp.stack([z, -z], axis=1)
        return spread(z.reshape(layout.rows * layout.groups, size), mesh)

    return points


class Draws(NamedTuple):
    # From a key, or unit normals [n, size], and n to the draws, and to the log density of what in
    # them is held fixed
    draw: Draw
    may_move: bool
    density: Followed | None = None  # that of p, if its steps need terms of their own


def differentiable_draws(f: Followed, p: Any, point: PyTree, gradient: str, budget: int) -> Draws:
    """Choose the gradient estimator."""

    def draw(source: Array, n: int) -> PyTree:
        if is_float(source):
            return jax.vmap(lambda z: protocol.from_standard(p, z))(source)
        return protocol.draw(p, source, n)

    def mixed(source: Array, n: int) -> tuple[PyTree, Array]:
        if is_float(source):
            return jax.vmap(choose)(*jax.vmap(partial(protocol.reparameterize_standard, p))(source))
        return jax.vmap(choose)(*protocol.reparameterize(p, source, n))

    def scored(source: Array, n: int) -> tuple[PyTree, Array]:
        draws = detached(lambda: materialize(draw(source, n)))
        return draws, jax.vmap(density)(draws)

    def pathwise(source: Array, n: int) -> tuple[PyTree, Array]:
        def warned(cause: str, only_if: Condition = None) -> tuple[PyTree, Array]:
            message = f"the pathwise gradient misses {cause}; use gradient='auto'"
            draws = warn_if_differentiated(message, lambda: draw(source, n), 1, only_if)
            return draws, jnp.zeros(n)

        if f.rest.steps:
            return warned("a step in f")
        if not _may_be_pathwise(p, point):
            return warned("the discrete choices in the draws of p")
        if f.rest.trial:
            return warned("a step in f", f.rest.trial.jumps)
        return draw(source, n), jnp.zeros(n)

    if gradient == "score" or (gradient == "auto" and needs_score(f, p, point)):
        log_prob = partial(protocol.log_prob, p)
        density = Followed(
            "p", log_prob, point, Kind.LOG_DENSITY, follows=gradient == "auto" and f.is_in_cells
        )
        return Draws(scored, False, density)
    chosen, misses_kinks = pathwise, f.rest.has_kink
    if gradient == "auto":
        chosen, (choose, misses_kinks) = mixed, choose_estimator(f, p, point, budget)
    if not misses_kinks:
        return Draws(chosen, True)
    return Draws(lambda *args: warn_if_differentiated(_KINK, lambda: chosen(*args), order=2), True)


def _may_be_pathwise(p: Any, point: PyTree) -> bool:
    if isinstance(p, Distribution):
        return protocol.is_pathwise(p)
    return all(map(is_float, jax.tree.leaves(point))) and getattr(p, "has_rsample", True)
