"""The boundary terms of a plain expectation, from draws of their own.

Those are stratified along the direction in which the margins change. So the number that falls in
the band around a flat threshold is all but fixed, and most of the kernel's noise goes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfinv
from jax.sharding import Mesh

from jaxmc._core.gradients.boundary.checks import NUM_MISFITS, Failures
from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.boundary.survey import Survey
from jaxmc._core.gradients.boundary.terms import Cells, Inputs, Kind, Margins, Surfaces
from jaxmc._core.gradients.order import derivative_only
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.equations import holds_bits, is_risky
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.random.keys import fast_key
from jaxmc._core.runtime.control import bounded_while, materialize
from jaxmc._core.runtime.devices import spread
from jaxmc._core.trees import PyTree, matmul, to_last_axis
from jaxmc._plain.designs import Draws, Layout
from jaxmc.distributions._checks.pathwise import FEW_DRAWS
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.noise import normal

_PIECES = 4  # of a chunk, since a draw needs several times the memory here
# In a few dimensions a stratified draw is worth many. They are spent on a narrower band, since a
# margin of so few variables may well have a kink in its density.
_FEW_DIMENSIONS, _WORTH = 3, 100


class _Source(NamedTuple):
    """Staged functions. Those that are not needed are None."""

    draw: Callable[[Array], tuple[PyTree, Array]]  # from the noise of a chunk
    place: Callable[[Array], PyTree] | None = None  # `from_standard`, for a direction
    pilot: Callable[[], PyTree] | None = None
    factor: Callable[[PyTree], Array] | None = None  # of a density's terms: f less its mean
    cells: Cells = None
    steps_of_f: Margins = None
    chunks: Array | None = None  # of the layout's, if the run stopped early


def boundary_terms(
    key: Array,
    f: Followed,
    mean: Array,
    p: Any,
    draws: Draws,
    layout: Layout,
    taken: Array | int,
    mesh: Mesh | None,
) -> tuple[Array, list[Failures]]:
    """Return zeros [outputs, groups] with the derivatives that each group's mean of `f` lacks.

    They rest on as many draws as were `taken` of the `layout`. Also return their failed checks.
    """
    terms = jnp.zeros((len(mean), layout.groups), mean.dtype)
    found = [(fn, x) for fn in filter(None, (f, draws.density)) for x in fn.surfaces + fn.ramps]
    failures: list[Failures] = []
    if not found:
        return terms, failures
    devices = mesh.size if mesh else 1
    rows = devices * -(-layout.rows // (_PIECES * devices))
    layout = layout._replace(rows=rows, chunks=-(-layout.total // (rows * layout.groups)))
    count, point = rows * layout.groups, protocol.example_draw(p)
    size = protocol.standard_size(p) if protocol.has_quick_map(p) else None
    noise = key if size is None else jnp.zeros((count, size))
    pilot_key = fast_key(jax.random.key(0))  # one pilot serves all the keys of a vmap
    source = _Source(stage(lambda noise: draws.draw(noise, count), noise).fn)
    if size and size > 1:
        source = source._replace(place=stage(lambda z: protocol.from_standard(p, z), noise[0]).fn)
    if layout.total < FEW_DRAWS:
        source = source._replace(pilot=stage(lambda: protocol.draw(p, pilot_key, FEW_DRAWS)).fn)
    if not isinstance(taken, int):
        source = source._replace(chunks=-(-taken // count))
    words = jax.random.key_data(key)  # JAX would take a key that a derivative reads again as reused
    for fn, surfaces in found:
        sweep = functools.partial(
            _sweep, surfaces, len(mean), layout, size, mesh, jax.random.key_impl(key)
        )
        movers = (
            fn.movers(surfaces),
            source.draw if draws.may_move and surfaces.is_on_point else None,
        )
        own = source._replace(cells=f.cells(surfaces), steps_of_f=f.steps_beside(surfaces))
        if fn is not f:
            own = own._replace(factor=stage(lambda x: f.plain(x) - mean, point).fn)
        like = terms, Failures(*jnp.zeros(3))
        added, failed = derivative_only(
            sweep, (words, fn.inputs, own), like, surfaces.order, movers
        )
        terms, failures = terms + added, [*failures, failed]
    return terms, failures


def _sweep(
    surfaces: Surfaces,
    outputs: int,
    layout: Layout,
    size: int | None,
    mesh: Mesh | None,
    impl: Any,
    words: Array,
    inputs: Inputs,
    source: _Source,
) -> tuple[Array, Failures]:
    direction = (
        _direction(surfaces, *lax.stop_gradient((inputs, source.place)), size) if size else None
    )

    chunks = layout.chunks if source.chunks is None else source.chunks

    @jax.jit
    def draw(index: Array, turn: Array, turns: Array) -> tuple[PyTree, Array]:
        noise = jax.random.fold_in(jax.random.wrap_key_data(words, impl=impl), index)
        if direction is not None:
            noise = spread(_stratified(noise, turn, turns, direction, layout), mesh)
        draws, log_prob = spread(source.draw(noise), mesh)
        return materialize(to_last_axis(draws)), log_prob

    is_few = size and size <= _FEW_DIMENSIONS and not any(map(holds_bits, surfaces.jaxpr.invars))
    worth = _WORTH if is_few and not source.pilot else 1
    taken = chunks / layout.chunks * float(layout.total)
    total = taken * worth

    def whole(index: Array) -> PyTree:  # a part of the interleaved rows would leave gaps in a tail
        return draw(index, jnp.int32(0), jnp.int32(1))[0]

    def look(index: Array, survey: Survey) -> Survey:
        return surfaces.surveyed(survey, inputs, lambda: whole(index), None, source.cells)

    def sums(index: Array) -> tuple[Array, Array]:
        """Of the terms and of their misfits, for each group."""
        points, log_prob = draw(index, index, jnp.int32(chunks))
        terms, misfits = surfaces.terms(total, survey, inputs, points)
        if source.factor:
            terms *= jax.vmap(source.factor, -1, -1)(points)
        both = terms * jnp.exp(score(log_prob)), misfits
        return jax.tree.map(lambda x: x.reshape(-1, layout.rows, layout.groups).sum(1), both)

    survey = Survey.empty(surfaces.count)
    if pilot := source.pilot:
        survey = surfaces.surveyed(
            survey, inputs, lambda: to_last_axis(pilot()), None, source.cells
        )
    else:
        survey = detached(
            lambda: lax.fori_loop(0, chunks, lambda i, x: look(jnp.int32(i), x), survey)
        )
    if surfaces.kind is Kind.RAMP:
        terms, misfits = (jnp.zeros((size, layout.groups)) for size in (outputs, NUM_MISFITS))
    else:
        terms, misfits = _sum_chunks(sums, source.chunks, layout.chunks)
    failures = surfaces.failures(survey, taken, inputs, lax.stop_gradient(misfits))
    if source.steps_of_f:
        points, counted = whole(jnp.int32(0)), jnp.ones(layout.rows * layout.groups, bool)
        is_shared = surfaces.share_one(source.steps_of_f, inputs, points, counted)
        failures = failures._replace(shared_surface=is_shared)
    return score(terms / (1.0 * chunks * layout.rows)), failures


def _sum_chunks(sums: Callable[[Array], PyTree], count: Array | None, most: int) -> PyTree:
    """Add up the `sums` of `count` chunks, or of all if that is None."""
    if count is None:
        each = lax.map(jax.checkpoint(sums, prevent_cse=False), jnp.arange(most, dtype=jnp.int32))
        return jax.tree.map(lambda x: x.sum(0), each)

    def add(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        return carry[0] + 1, jax.tree.map(jnp.add, carry[1], sums(carry[0]))

    start = jnp.int32(0), jax.tree.map(jnp.zeros_like, jax.eval_shape(sums, jnp.int32(0)))
    return bounded_while(lambda carry: carry[0] < count, add, start, most)[1]


def _direction(
    surfaces: Surfaces, inputs: Inputs, place: Callable[[Array], PyTree] | None, size: int
) -> Array:
    """A unit vector along which the margins change. Any would leave the estimate unbiased."""
    even = jnp.full(size, size**-0.5)
    if place is None or is_risky(surfaces.jaxpr):  # a while has no reverse mode
        return even

    def blend(z: Array) -> Array:
        return jnp.nansum(surfaces.margins(inputs, place(z)) * jnp.linspace(1, 2, surfaces.count))

    slope = jax.grad(blend)(jnp.asarray(np.random.default_rng(0).normal(0, 0.1, size), even.dtype))
    slope /= jnp.abs(slope).max()
    return jnp.where(jnp.isfinite(slope).all(), slope / jnp.linalg.norm(slope), even)


def _stratified(key: Array, index: Array, chunks: Array, direction: Array, layout: Layout) -> Array:
    """Unit normals [rows * groups, size]. Along `direction`, the rows of all chunks interleave."""
    offset_key, key = jax.random.split(key)
    offsets = materialize(jax.random.uniform(offset_key, (layout.groups,)))
    levels = jnp.arange(layout.rows)[:, None] + (index + offsets) / chunks
    largest = 1 - jnp.finfo(levels.dtype).epsneg
    centered = materialize(jnp.clip(2 * levels / layout.rows - 1, -largest, largest).ravel())
    along = materialize(2**0.5 * erfinv(centered))
    if len(direction) == 1:
        return along[:, None]
    z = materialize(normal(key, (len(direction), len(along)), direction.dtype))
    return (z + materialize(along - matmul(direction, z)) * direction[:, None]).T
