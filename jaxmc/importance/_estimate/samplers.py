"""The draws behind an estimate, chunk by chunk. They carry no derivatives."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.checks import MAX_COUNT
from jaxmc._core.gradients.rules import detached
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.compile import at_points
from jaxmc._core.runtime.control import materialize
from jaxmc._core.runtime.devices import spread
from jaxmc._core.statistics.moments import NUM_GROUPS
from jaxmc._core.statistics.stopping import Target, largest_chunk
from jaxmc._core.statistics.tails.aim import Margins
from jaxmc._core.statistics.tails.lines import make_twins
from jaxmc._core.statistics.tails.probe import Reach, probe, unit_normal
from jaxmc._core.statistics.tails.unseen import Tails
from jaxmc._core.trees import PyTree, to_last_axis
from jaxmc._sobol import Sobol
from jaxmc.diagnostics._pareto import pareto_smooth
from jaxmc.distributions._checks.tails import probe_distribution
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.noise import normal
from jaxmc.importance._fitting.budget import scrambles
from jaxmc.importance._proposal.mixture import PLAIN, Blend, sobol_noise

_MIN_CHUNK = 1024  # the tail of the weights is read from one number for each place in a chunk


# Evaluates a function of a point along lines. The last value is the log of the target over the
# density of the lines. For a fitted proposal that is the unit normal, and its own log over that is
# the last but one.
Probe = Callable[[Callable[[PyTree], Array], Sequence[Margins], Reach], Tails | None]
_ORIGINS = 256


class Batch(NamedTuple):
    """Each field has the draws on its last axis, with the groups varying fastest."""

    draws: PyTree
    log_weights: Array
    control: Array  # of mean 1
    unresolved: Array  # whether floats could not tell the draw from a limit


class Stream(NamedTuple):
    batch: Callable[[Array], Batch]
    num_chunks: int
    num_groups: int
    num_draws: int  # at most
    tolerance: Target
    probe: Probe
    is_quasi: bool = False  # only the groups are independent
    rounding: Array | float = 0.0  # the relative bias that the weights may have
    coarseness: Array | float = 0.0  # the gap between the values of z, in widths of the proposal


def _chunk(elements_each: int, budget: int, tolerance: Target, mesh: Mesh | None) -> int:
    size = min(chunk_size(elements_each), largest_chunk(tolerance, budget))
    return max(size, _MIN_CHUNK) * (mesh.size if mesh else 1)


def independent_stream(
    key: Array,
    log_weight: Callable[[PyTree], Array],
    proposal: Any,
    count: int,
    elements_each: int,
    smooth: bool,
    tolerance: Target,
    mesh: Mesh | None,
) -> Stream:
    """Independent draws from `proposal`. Smoothing needs all of them in one chunk."""
    groups = min(NUM_GROUPS, count)
    num_chunks = 1 if smooth else math.ceil(count / _chunk(elements_each, count, tolerance, mesh))
    step = groups * (mesh.size if mesh else 1)
    size = step * math.ceil(count / num_chunks / step)

    def batch(index: Array) -> Batch:
        draws = protocol.draw(proposal, jax.random.fold_in(key, index), size)
        draws = spread(materialize(to_last_axis(draws)), mesh, -1)
        log_weights = jax.vmap(log_weight, -1)(draws)
        wanted = jnp.arange(size) < count - index * size
        log_weights = jnp.where(wanted, log_weights, -jnp.inf)
        if smooth:
            log_weights = log_weights.at[:count].set(pareto_smooth(log_weights[:count]))
        return Batch(draws, log_weights, jnp.ones_like(log_weights), jnp.zeros(size, bool))

    def probe_tails(
        f: Callable[[PyTree], Array], margins: Sequence[Margins], reach: Reach
    ) -> Tails | None:
        def values(x: PyTree) -> Array:
            return jnp.append(f(x), log_weight(x))

        return probe_distribution(tail_key, proposal, values, margins, reach)

    tail_key, chunks = jax.random.fold_in(key, MAX_COUNT), math.ceil(count / size)
    return Stream(
        lambda i: detached(lambda: batch(i)), chunks, groups, count, tolerance, probe_tails
    )


def quasi_stream(
    key: Array,
    place: Callable[[Array], tuple[PyTree, Array, Array]],
    point_at: Callable[[Array], PyTree],
    gap: Callable[[Array], Array],
    blend: Blend,
    budget: int,
    elements_each: int,
    tolerance: Target,
    mesh: Mesh | None,
) -> Stream:
    """Draws from `blend` on scrambled Sobol points.

    `place` maps z to a draw, the log of the target over the unit normal, and `unresolved`.
    `point_at` maps it to the argument of `f`, and `gap` to the least change that this resolves.
    """
    groups, points = scrambles(budget)
    dimension, dtype = blend.components.loc.shape[1], blend.weights.dtype
    chunk = _chunk(max(elements_each, len(blend.weights)), budget, tolerance, mesh)
    rows = min(points, 2 ** math.ceil(math.log2(chunk / groups)))
    tail_key = jax.random.fold_in(key, MAX_COUNT)
    sobol = Sobol(key, dimension + 1, points, groups)

    def batch(index: Array) -> Batch:
        indices = spread(index * rows + jnp.arange(rows), mesh)
        z = spread(blend.transform(*sobol_noise(sobol, indices, dtype)), mesh, axis=1)
        draws, log_target, unresolved = jax.vmap(place, -1, -1)(z)
        log_ratio, control = materialize(blend.log_ratio(z))
        return Batch(draws, log_target - log_ratio, control, unresolved)

    def probe_tails(
        f: Callable[[PyTree], Array], margins: Sequence[Margins], reach: Reach
    ) -> Tails | None:
        if reach.is_charged:  # the fit has spent its calls on looking around
            return None

        def values(z: Array) -> Array:
            log_ratio = blend.log_ratio(z[:, None])[0][0]
            return jnp.append(f(point_at(z)), jnp.stack([log_ratio, place(z)[1]]))

        z = normal(tail_key, (_ORIGINS, dimension), dtype)
        reads = [lambda z, read=read: read(point_at(z)) for read in margins]
        outputs = jax.eval_shape(values, z[0]).size
        at_all = partial(at_points, values)
        return probe(at_all, outputs, unit_normal, z, None, reads, reach, make_twins)

    log_volume = jnp.max(jnp.abs(jnp.log(blend.components.scale)).sum(1))
    rounding = jnp.finfo(dtype).eps * (2 + dimension + log_volume) * (blend.shares[PLAIN] < 1)
    gaps = gap(blend.components.loc) / blend.components.scale
    coarseness = jnp.sum(blend.weights * jnp.linalg.norm(gaps, axis=1)) * (blend.shares[PLAIN] < 1)
    return Stream(
        lambda index: detached(lambda: batch(index)),
        points // rows,
        groups,
        groups * points,
        tolerance,
        probe_tails,
        is_quasi=True,
        rounding=lax.stop_gradient(rounding),
        coarseness=lax.stop_gradient(coarseness),
    )
