"""The boundary terms of a plain expectation, from draws of their own.

They are exact where `lines` can solve for the crossings. Else a kernel takes draws that are
stratified along the direction in which the margins change. So the number that falls in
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

from jaxmc._core.gradients.boundary.function import Followed, beside
from jaxmc._core.gradients.boundary.survey import Survey
from jaxmc._core.gradients.boundary.terms import CROSSINGS, Beside, Kind, Record, Surfaces
from jaxmc._core.gradients.order import derivative_only
from jaxmc._core.gradients.outcome import Outcome, merge
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.choices import is_scored
from jaxmc._core.jaxpr.equations import holds_bits, is_risky
from jaxmc._core.jaxpr.interpreter import Inputs
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.jaxpr.structure import walk
from jaxmc._core.random.keys import fast_key
from jaxmc._core.runtime.control import materialize
from jaxmc._core.runtime.devices import spread
from jaxmc._core.trees import PyTree, matmul, to_last_axis
from jaxmc._plain.designs import Draws
from jaxmc._plain.lines import Lines
from jaxmc._plain.sweep import Sweep
from jaxmc.distributions._checks.pathwise import FEW_DRAWS
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.noise import normal

_PIECES = 4  # of a chunk, since a draw needs several times the memory here
_PILOT_MARGINS, _LEAST_PILOT = 2**22, 32
# In a few dimensions a stratified draw is worth many. They are spent on a narrower band, since a
# margin of so few variables may well have a kink in its density. The band is as narrow if p has a
# discrete part, whose teeth the wider kernels would agree to smooth over.
_FEW_DIMENSIONS, _WORTH = 3, 100


class _Source(NamedTuple):
    """Staged functions. Those that are not needed are None."""

    draw: Callable[[Array], tuple[PyTree, Array]]  # from the noise of a chunk
    beside: Beside
    place: Callable[[Array], PyTree] | None  # `from_standard`, for a direction
    pilot: Callable[[], PyTree] | None
    factor: Callable[[PyTree], Array] | None  # of a density's terms: f less its mean


def boundary_terms(
    sweep: Sweep, f: Followed, mean: Array, p: Any, draws: Draws
) -> tuple[Array, Outcome]:
    """Return zeros [outputs, groups] with the derivatives that each group's mean of `f` lacks."""
    terms, outcome = jnp.zeros((len(mean), sweep.layout.groups), mean.dtype), Outcome()
    size = protocol.standard_size(p) if protocol.has_quick_map(p) else None

    def add(fn: Followed, surfaces: Surfaces) -> tuple[Array, Outcome]:
        own, point = sweep.for_term(0, surfaces.count, _PIECES), protocol.example_draw(p)
        noise = own.key(0) if size is None else jnp.zeros((own.size, size))
        draw, place, pilot = stage(lambda noise: draws.draw(noise, own.size), noise).fn, None, None
        if size and size > 1:
            place = stage(lambda z: protocol.from_standard(p, z), noise[0]).fn
        if own.layout.total < FEW_DRAWS:  # one pilot serves all the keys of a vmap
            count = int(np.clip(_PILOT_MARGINS // surfaces.count, _LEAST_PILOT, FEW_DRAWS))
            pilot = stage(lambda: protocol.draw(p, fast_key(jax.random.key(0)), count)).fn
        factor = None if fn is f else stage(lambda x: f.plain(x) - mean, point).fn
        source = _Source(draw, beside(surfaces, f, draws.density), place, pilot, factor)
        movers = fn.movers(surfaces), draw if draws.may_move and surfaces.is_on_point else None
        has_teeth = protocol.has_choices(p) or any(map(is_scored, walk(surfaces.jaxpr)))
        by_kernel = functools.partial(_by_kernel, surfaces, size, has_teeth, len(mean))
        compute = functools.partial(_terms, surfaces, len(mean), by_kernel)
        args = Lines.of(sweep, surfaces, p, draws), own, fn.inputs, source
        like = terms, Outcome().as_arrays()
        return derivative_only(compute, args, like, surfaces.order, movers)

    for fn in filter(None, (f, draws.density)):
        for surfaces in fn.surfaces + fn.ramps:
            added, found = add(fn, surfaces)
            terms, outcome = terms + added, merge(outcome, found)
    return terms, outcome


def _terms(
    surfaces: Surfaces,
    outputs: int,
    by_kernel: Callable[..., tuple[Array, Outcome]],
    lines: Lines | None,
    sweep: Sweep,
    inputs: Inputs,
    source: _Source,
) -> tuple[Array, Outcome]:
    if lines is None:
        return by_kernel(sweep, inputs, source)
    terms, is_exact = lines.terms(surfaces, inputs, outputs)
    exact = score(terms), Outcome(by_exact_crossings=True, by_boundary_terms=True).as_arrays()
    return lax.cond(is_exact, lambda: exact, lambda: by_kernel(sweep, inputs, source))


def _by_kernel(
    surfaces: Surfaces,
    size: int | None,
    has_teeth: bool,
    outputs: int,
    sweep: Sweep,
    inputs: Inputs,
    source: _Source,
) -> tuple[Array, Outcome]:
    direction = (
        _direction(surfaces, *lax.stop_gradient((inputs, source.place)), size) if size else None
    )

    @jax.jit
    def draw(index: Array) -> tuple[PyTree, Array]:
        noise = sweep.key(index)
        if direction is not None:
            noise = spread(_stratified(sweep, index, direction), sweep.mesh)
        draws, log_prob = spread(source.draw(noise), sweep.mesh)
        return materialize(to_last_axis(draws)), log_prob

    is_few = size and size <= _FEW_DIMENSIONS and not any(map(holds_bits, surfaces.jaxpr.invars))
    total = sweep.count * (_WORTH if (is_few or has_teeth) and not source.pilot else 1)

    def look(index: Array, survey: Survey) -> Survey:
        return surfaces.surveyed(
            survey, inputs, lambda: draw(jnp.int32(index))[0], None, source.beside
        )

    def each(tried: Record, index: Array) -> tuple[Record, Array]:
        points, log_prob = draw(index)
        record = tried._replace(survey=survey)
        record, terms = surfaces.terms(total, record, inputs, points, sweep.by_group)
        if source.factor:
            terms *= jax.vmap(source.factor, -1, -1)(points)
        return lax.stop_gradient(record._replace(survey=None)), terms * jnp.exp(score(log_prob))  # type: ignore[arg-type]

    record = Record.empty(surfaces.count, sweep.layout.groups)
    first = draw(jnp.int32(0))[0]
    empty = record.survey._replace(is_idle=surfaces.idle(inputs, first))
    if source.pilot:
        first = to_last_axis(source.pilot())
        survey = surfaces.surveyed(empty, inputs, lambda: first, None, source.beside)
    else:
        survey = detached(lambda: lax.fori_loop(0, sweep.chunks, look, empty))
    survey = surfaces.probed(survey, inputs, first, sweep.count)
    terms = jnp.zeros((outputs, sweep.layout.groups))
    if surfaces.kind is not Kind.RAMP:
        start = record._replace(survey=None)  # type: ignore[arg-type]
        record, terms = sweep.average(each, start, CROSSINGS, 5 + 2 * outputs)
    return score(terms), surfaces.outcome(record._replace(survey=survey), sweep.count, inputs)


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


def _stratified(sweep: Sweep, index: Array, direction: Array) -> Array:
    """Unit normals [rows * groups, size]. Along `direction`, the rows of all chunks interleave.

    A group's rows start at a random phase, and turn by the golden ratio from chunk to chunk. So
    the groups are independent and evenly spread after any number of chunks.
    """
    key, layout = sweep.key(index), sweep.layout
    phases = jax.random.bits(sweep.key(layout.chunks), (layout.groups,), jnp.uint32)
    offsets = (phases + index.astype(jnp.uint32) * jnp.uint32(0x9E3779B9)).astype(float) * 2.0**-32
    levels = jnp.arange(layout.rows)[:, None] + materialize(offsets)
    largest = 1 - jnp.finfo(levels.dtype).epsneg
    centered = materialize(jnp.clip(2 * levels / layout.rows - 1, -largest, largest).ravel())
    along = materialize(2**0.5 * erfinv(centered))
    if len(direction) == 1:
        return along[:, None]
    z = materialize(normal(key, (len(direction), len(along)), direction.dtype))
    return (z + materialize(along - matmul(direction, z)) * direction[:, None]).T
