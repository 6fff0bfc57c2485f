"""How the draws are laid out and made: independently, in mirrored pairs, or from Sobol points."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.autodiff.continuity.analysis import find_jumps
from jaxmc._core.autodiff.primitives import Condition
from jaxmc._core.autodiff.rules import detached, guard_jumps, warn_if_differentiated
from jaxmc._core.hardware.control import materialize
from jaxmc._core.hardware.devices import spread
from jaxmc._core.moments import NUM_GROUPS
from jaxmc._core.trees import PyTree, is_float
from jaxmc._sobol import Sobol
from jaxmc.distributions import _protocol as protocol
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._noise import normal
from jaxmc.distributions._pathwise import score_if_jumps

Draw = Callable[[Array, int], tuple[PyTree, Array]]

_MIN_SCRAMBLES = 8
_KINK = (
    "the pathwise second derivative may miss a term, since f has a kink (a maximum, abs or where); "
    "use gradient='score'"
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


def differentiable_draws(
    f: Callable[[PyTree], PyTree], p: Any, point: PyTree, gradient: str
) -> Draw:
    """Choose the gradient estimator.

    The result maps a key, or unit normals [n, size], and n to the draws and to the log density of
    what in them is held fixed.
    """
    found = find_jumps(f, point)
    has_jump = any(found.outputs)

    def draw(source: Array, n: int) -> PyTree:
        if is_float(source):
            return jax.vmap(lambda z: protocol.from_standard(p, z))(source)
        return protocol.draw(p, source, n)

    def mixed(source: Array, n: int) -> tuple[PyTree, Array]:
        if is_float(source):
            return jax.vmap(lambda z: protocol.reparameterize_standard(p, z))(source)
        return protocol.reparameterize(p, source, n)

    def scored(source: Array, n: int) -> tuple[PyTree, Array]:
        draws = detached(lambda: materialize(draw(source, n)))
        log_prob = guard_jumps("p", lambda x: protocol.log_prob(p, x), point, is_density=True)
        return draws, jax.vmap(log_prob)(draws)

    def pathwise(source: Array, n: int) -> tuple[PyTree, Array]:
        def warned(cause: str, only_if: Condition = None) -> tuple[PyTree, Array]:
            message = f"the pathwise gradient misses {cause}; use gradient='auto'"
            draws = warn_if_differentiated(message, lambda: draw(source, n), 1, only_if)
            return draws, jnp.zeros(n)

        if has_jump:
            return warned("a step in f")
        if not _may_be_pathwise(p, point):
            return warned("the discrete choices in the draws of p")
        if found.trial:
            return warned("a step in f", found.trial.jumps)
        return draw(source, n), jnp.zeros(n)

    can_mix = isinstance(p, Distribution) and not has_jump
    if gradient == "score" or (gradient == "auto" and not can_mix):
        return scored
    chosen: Draw = mixed if gradient == "auto" else pathwise
    if gradient == "auto" and found.trial:
        choose = jax.vmap(score_if_jumps(f, p, point, found.trial))

        def chosen(source: Array, n: int) -> tuple[PyTree, Array]:
            return choose(*mixed(source, n))

    if not found.has_kink:
        return chosen
    return lambda source, n: warn_if_differentiated(_KINK, lambda: chosen(source, n), order=2)


def _may_be_pathwise(p: Any, point: PyTree) -> bool:
    if isinstance(p, Distribution):
        return protocol.is_pathwise(p)
    return all(map(is_float, jax.tree.leaves(point))) and getattr(p, "has_rsample", True)
