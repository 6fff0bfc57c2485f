"""From the user's `init` to valid starts for all chains."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.checks import check_scalar_output, describe, output_shape
from jaxmc._core.densities import FLOOR
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.random import keys
from jaxmc._core.random.keys import call_with_key
from jaxmc._core.results.status import Status, flag
from jaxmc._core.runtime.compile import at_points, phase
from jaxmc._core.runtime.devices import spread
from jaxmc._core.runtime.memory import check_memory, size_in_bytes
from jaxmc._core.trees import (
    PyTree,
    as_float,
    as_pytree,
    cast_like,
    is_float,
    pick,
    select,
    strongly_typed,
    take,
)
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._continuous import ContinuousKernel, flatten
from jaxmc.mcmc._initialize.init_argument import PerChain, is_sampler, positions
from jaxmc.mcmc._initialize.scouts import mark_scouts, scatter
from jaxmc.mcmc._initialize.search import MAX_ATTEMPTS, Candidates, examine, search
from jaxmc.mcmc._initialize.units import find_units
from jaxmc.mcmc._kernel import Clock, Kernel, State, Target, all_finite, over_chains
from jaxmc.mcmc._noise import numbered_key, step_noise
from jaxmc.mcmc._target import Model, density_at, make_target, watch_start

_RADIUS = 2  # of the first dispersal, in units, as in Stan


class Start(NamedTuple):
    transform: Transform
    target: Target
    state: State
    status: Array
    evaluations: Array


def start(
    key: Array,
    log_density: Callable[[PyTree], Array],
    init: Any,
    kernel: Kernel,
    constraints: Any,
    num_chains: int,
    mesh: Mesh | None,
    climbs: bool = False,
    landscape: Callable[[PyTree], Array] | None = None,
    centres: bool = True,
    wraps: bool = False,
) -> Start:
    """The chains' first state, and `INVALID_START` as the status if one of them has none.

    `key` has to come from a split, so that its words are random. If `climbs`, a start on a cliff
    is moved to its foot. Units are read from the `landscape`, which is the density by default.
    If the caller `wraps` angles, many of them get no ring.
    """
    words = keys.words_of(key)
    transform, origin = _first_positions(
        words, log_density, init, kernel, constraints, num_chains, mesh, centres, wraps
    )
    model = Model(log_density, transform, kernel)
    free = jax.tree.unflatten(jax.tree.structure(origin), transform.free)
    first = pick(origin, xp.int32(0)) if mesh else take(origin, (..., slice(1)))

    units, floor, spent = None, xp.asarray(FLOOR), xp.int32(0)
    if any(transform.free):
        probed = Partial(density_at, as_pytree(landscape or log_density), transform)
        units, is_cliff, spent = find_units(functools.partial(at_points, probed), first, free)
        if (is_angle := transform.mark_wrapped(first)) is not None:
            units = xp.where(is_angle, xp.minimum(units, 1), units)
        floor = xp.where(is_cliff, -xp.inf, floor)

    def redrawn(attempt: Array) -> PyTree:
        return cast_like(_redraw(numbered_key(words, attempt), init, transform, num_chains), origin)

    def dispersed(attempt: Array) -> PyTree:
        radius = xp.where(attempt > 0, 2 * _RADIUS * 0.5**attempt, 0)
        moved = _disperse(numbered_key(words, attempt), origin, free, radius * units)
        return select((attempt == 1) & scouts, scattered, moved) if scouts.any() else moved

    if is_sampler(init) or not (units is None or isinstance(init, PerChain)):
        at = redrawn if is_sampler(init) else dispersed
        if (scouts := mark_scouts(transform, origin) & (at is dispersed)).any():
            scattered = scatter(words, transform, origin)
        candidates = Candidates(at, origin, at is dispersed, floor, scouts)
        state, valid, units, cost = search(model, candidates, units, climbs)
    else:
        state, level, cost = examine(model, origin, floor)
        valid = all_finite((state, level))

    target = dataclasses.replace(
        model.target, units=None if units is None else flatten(first)[1](units)
    )
    status = flag(Status.INVALID_START, ~valid)
    if state.gradient is not None:
        is_inside = all_finite(state[:2]) & (state.log_density > FLOOR)
        status |= flag(Status.NONFINITE_GRADIENT, ~valid & is_inside & ~all_finite(state.gradient))
    return Start(transform, target, state, status, add_counts(spent, cost))


@functools.partial(phase, is_brief=True)
def _first_positions(
    words: Array,
    log_density: Callable[[PyTree], Array],
    init: Any,
    kernel: Kernel,
    constraints: Any,
    num_chains: int,
    mesh: Mesh | None,
    centres: bool,
    wraps: bool,
) -> tuple[Transform, PyTree]:
    """Check the arguments, choose the maps of the constraints, and take `init` through them."""
    if is_sampler(init):
        output_shape("init", lambda: call_with_key(init, jax.random.key(0)))
    position = spread(positions(init, numbered_key(words, MAX_ATTEMPTS), num_chains), mesh, -1)
    check_population(num_chains, _one(position), "chains", mesh)
    free = kernel.free_leaves(_one(position))
    position = _floated(position, jax.tree.leaves(free))
    check_scalar_output("log_density", log_density, _one(position))
    transform = Transform(constraints, _one(position), free)
    transform = transform.fitted(log_density, _one(position), centres)
    transform = transform.without_rings(_one(position)) if wraps else transform
    origin = over_chains(transform.unconstrain)(position)
    origin = _settle_dtypes(kernel, make_target(log_density, transform), origin)
    watch_start(kernel, origin)
    _warn_of_held_integers(kernel, origin, free)
    return strongly_typed(transform), origin


@functools.partial(phase, is_brief=True)
def _redraw(key: Array, init: Any, transform: Transform, num_chains: int) -> PyTree:
    position = _floated(positions(init, key, num_chains), transform.free)
    return over_chains(transform.unconstrain)(position)


def _floated(position: PyTree, free: Sequence[bool]) -> PyTree:
    leaves, structure = jax.tree.flatten(position)
    pairs = zip(leaves, free, strict=True)
    return jax.tree.unflatten(structure, [as_float(x) if moves else x for x, moves in pairs])


def check_population(count: int, point: PyTree, name: str, mesh: Mesh | None) -> None:
    """Refuse more chains or particles than fit. A step holds some ten copies of their state."""
    size = 10 * count * (size_in_bytes(point) + 8)
    check_memory(f"{count} {name}", size, "use fewer, and join the results of several runs", mesh)


def _disperse(key: Array, origin: PyTree, free: PyTree, radius: Array) -> PyTree:
    x, unflatten = flatten(origin)
    moved = unflatten(x + radius * (2 * step_noise(key, x[:0], len(x))[1] - 1))
    return jax.tree.map(lambda moves, new, old: new if moves else old, free, moved, origin)


def _settle_dtypes(kernel: Kernel, target: Target, position: PyTree) -> PyTree:
    """Widen the integers of a start that the kernel turns into floats or wider integers."""
    if all(map(is_float, jax.tree.leaves(position))):
        return strongly_typed(position)

    def step(position: PyTree) -> PyTree:
        state, clock = kernel.evaluate(target, position), Clock(jnp.int32(0), 0)
        tuning = kernel.init(target, state)
        return kernel.step(jax.random.key(0), target, state, tuning, clock)[0].position

    def widen(x: Array, after: Array) -> Array:
        return x.astype(x.dtype if is_float(x) else jnp.promote_types(x.dtype, after.dtype))

    return jax.tree.map(widen, position, jax.eval_shape(step, position))


def _warn_of_held_integers(kernel: Kernel, position: PyTree, free: PyTree) -> None:
    if isinstance(kernel, ContinuousKernel) and not all(jax.tree.leaves(free)):
        warnings.warn(
            f"{type(kernel).__name__} holds the integers of {describe(_one(position))} fixed; make "
            "them floats, or give them a block of their own in mcmc.Gibbs",
            stacklevel=2,
        )


def _one(position: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[..., 0], position)
