"""Follows a function into the tails of a density, along lines through some of its draws.

Given a line, the density on it is a conditional one, which a quadrature normalises (line sampling;
Koutsourelakis, Pradlwarter and Schuëller 2004). So no normalising constant is needed, and no weight
degenerates in many dimensions.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.statistics.moments import NUM_GROUPS
from jaxmc._core.statistics.tails.aim import Margins
from jaxmc._core.statistics.tails.lines import Layout, Line, Plan, make_lines
from jaxmc._core.statistics.tails.march import NODES, march
from jaxmc._core.statistics.tails.unseen import Tails
from jaxmc._core.statistics.tails.zoom import zoom
from jaxmc._core.trees import PyTree, is_float, partition, ravel, take, unravel

Lay = Callable[[Array, Any, Margins, int], Plan]  # as `make_lines`

LINE_COST = 2 * NODES  # evaluations

_DRAWS_A_LINE = 512
_FEWEST_LINES, _MOST_LINES = 2, 256
_LINES_IF_STOPPING = 32  # at most, in a run that may need far less than its budget
_FEWEST_DRAWS = 32  # with fewer, the tail would be the whole density
_MOST_NUMBERS = 2**21  # that the lines keep
# Past the log of the number of draws. One run in thirty gets as far by itself.
_CAUTIOUS_DEPTH = 1.5


class Reach(NamedTuple):
    """How many lines a run affords, and how far the log density may fall along them."""

    lines: int
    depth: float

    @staticmethod
    def of(num_draws: int, *functions: Followed, may_stop: bool = False) -> "Reach":
        """A callback or a solver may raise far out, and each of its calls may count."""
        lines = min(num_draws // _DRAWS_A_LINE, _LINES_IF_STOPPING if may_stop else _MOST_LINES)
        if all(fn.found.is_safe for fn in functions):
            return Reach(max(lines, _FEWEST_LINES * (num_draws >= _FEWEST_DRAWS)), math.inf)
        return Reach(lines, math.log(num_draws) + _CAUTIOUS_DEPTH)

    @property
    def is_charged(self) -> bool:
        """Whether the probes come out of the budget, and count among the evaluations."""
        return self.depth < math.inf

    def charge(self, dim: int) -> int:
        """Count the evaluations to set aside for them, in so many dimensions."""
        cost = self.is_charged * LINE_COST * sum(Layout.within(self.lines, dim, 0)) * (dim > 0)
        return cost + -cost % NUM_GROUPS  # so that the rest needs no padding


def probe(
    fn: Callable[[PyTree], Array],
    log_density: Callable[[PyTree], Array],
    origins: PyTree,
    draws: Array | None,
    margins: Sequence[Margins],
    reach: Reach,
    lay: Lay = make_lines,
) -> Tails | None:
    """Evaluate `fn`, a vector, along lines through `origins`, whose leaves are [n, ...].

    Only floats move. `draws` [m, floats] show their shape, and None stands for unit normals.
    `margins` are what the lines aim at. The result is None if there is nothing to probe.
    """
    one = jax.eval_shape(lambda: take(origins, 0))
    dim = sum(x.size for x in jax.tree.leaves(one) if is_float(x))
    if not (dim and reach.lines):
        return None
    size = max(dim, LINE_COST * jax.eval_shape(fn, one).size)
    reach = reach._replace(lines=max(min(reach.lines, _MOST_NUMBERS // size), 1))
    return detached(lambda: _probe(fn, log_density, origins, draws, margins, reach, lay))


def floats_of(points: PyTree) -> Array:
    """Join the float leaves [n, ...] of `points` as [n, floats]."""
    return jax.vmap(lambda point: ravel([jnp.zeros(0), *partition(point, is_float)[0]]))(points)


def _probe(
    fn: Callable[[PyTree], Array],
    log_density: Callable[[PyTree], Array],
    origins: PyTree,
    draws: Array | None,
    margins: Sequence[Margins],
    reach: Reach,
    lay: Lay,
) -> Tails:
    first, flat = take(origins, 0), floats_of(origins)

    def all_margins(x: Array) -> list[Array]:
        return [vector for read in margins for vector in read(_moved(first, x))]

    def along(line: Line, home: PyTree) -> Callable[[Array], Array]:
        return lambda t: log_density(_moved(home, line.at(t))) + line.log_jacobian(t)

    def outward(line: Line, home: PyTree) -> tuple[Array, Array]:
        sides = jnp.array([-1, 1], flat.dtype)
        return jax.vmap(lambda side: march(along(line, home), side, reach.depth))(sides)

    def inward(line: Line, home: PyTree, threshold: Array) -> tuple[Array, Array]:
        t = zoom(lambda t: margins[0](_moved(home, line.at(t)))[0][threshold], 0 * line.rate)
        levels = jax.vmap(jax.vmap(along(line, home)))(t).astype(t.dtype)
        return t, jnp.where(jnp.isfinite(levels), levels, -jnp.inf)

    def values(line: Line, home: PyTree, t: Array) -> Array:
        found = jax.vmap(lambda t: fn(_moved(home, line.at(t))))(t.ravel())
        return found.reshape(*t.shape, -1)

    plan = lay(flat, draws, all_margins, reach.lines)
    own = np.arange(len(plan.lines.rate))
    lines = plan.lines, take(origins, own % len(flat))
    elements = footprint(log_density, first), footprint(fn, first)
    nodes = _in_batches(outward, lines, max(chunk_size(2 * elements[0]), NUM_GROUPS // 2))
    if len(plan.parents):
        zooms = *take(lines, plan.parents), plan.thresholds
        near = _in_batches(inward, zooms, chunk_size(LINE_COST * max(elements)))
        nodes = jax.tree.map(lambda *x: jnp.concatenate(x), nodes, near)
    parents = np.concatenate([own, plan.parents])
    found = _in_batches(
        values, (*take(lines, parents), nodes[0]), chunk_size(LINE_COST * elements[1])
    )
    t, levels = nodes
    return Tails.along(t, levels, jnp.moveaxis(found, -1, 0), parents, plan.groups)


def _moved(point: PyTree, x: Array) -> PyTree:
    """Put the vector `x` in the place of the floats of `point`."""
    floats, combine = partition(point, is_float)
    return combine([a.astype(b.dtype) for a, b in zip(unravel(x, floats), floats, strict=True)])


def _in_batches(fn: Callable[..., PyTree], args: PyTree, most: int) -> PyTree:
    """Map `fn` over `args` in equal batches, which compiles it once."""
    count = len(jax.tree.leaves(args)[0])
    if (batches := -(-count // most)) == 1:
        return jax.vmap(fn)(*args)
    rows = np.resize(np.arange(count), (batches, -(-count // batches)))
    results = lax.map(lambda row: jax.vmap(fn)(*take(args, row)), rows)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], results)
