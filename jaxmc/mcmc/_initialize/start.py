"""From the user's `init` to valid starts for all chains."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.checks import check_scalar_output, describe, output_shape
from jaxmc._core.densities import FLOOR
from jaxmc._core.jaxpr.counting import counted
from jaxmc._core.random.keys import call_with_key
from jaxmc._core.results.status import Status, flag
from jaxmc._core.runtime.devices import spread
from jaxmc._core.runtime.memory import check_memory, size_in_bytes
from jaxmc._core.trees import (
    PyTree,
    as_float,
    cast_like,
    is_float,
    pick,
    strongly_typed,
    take,
)
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._continuous import ContinuousKernel, flatten
from jaxmc.mcmc._initialize.init_argument import PerChain, is_sampler, positions
from jaxmc.mcmc._initialize.search import MAX_ATTEMPTS, Candidates, examine, search
from jaxmc.mcmc._initialize.units import find_units
from jaxmc.mcmc._kernel import Clock, Kernel, State, Target, all_finite, over_chains
from jaxmc.mcmc._noise import numbered_key, step_noise
from jaxmc.mcmc._target import make_target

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
) -> Start:
    """The chains' first state, and `INVALID_START` as the status if one of them has none.

    `key` has to come from a split, so that its words are random. If `climbs`, a start on a cliff
    is moved to its foot. Units are read from the `landscape`, which is the density by default.
    """
    if is_sampler(init):
        output_shape("init", lambda: call_with_key(init, jax.random.key(0)))
    words = jax.random.key_data(key)
    position = spread(positions(init, numbered_key(words, MAX_ATTEMPTS), num_chains), mesh, -1)
    check_population(num_chains, _one(position), "chains", mesh)
    free = kernel.free_leaves(_one(position))
    floated = jax.tree.map(lambda x, moves: as_float(x) if moves else x, position, free)
    check_scalar_output("log_density", log_density, _one(floated))
    transform = Transform(constraints, _one(floated), free)
    transform = transform.fitted(log_density, _one(floated), centres)
    target = make_target(log_density, transform)
    unconstrain = over_chains(transform.unconstrain)
    origin = _settle_dtypes(kernel, target, unconstrain(floated))
    _warn_of_held_integers(kernel, origin, free)

    def redrawn(attempt: Array) -> PyTree:
        again = positions(init, numbered_key(words, attempt), num_chains)
        return cast_like(unconstrain(cast_like(again, floated)), origin)

    def dispersed(units: Array, attempt: Array) -> PyTree:
        radius = jnp.where(attempt > 0, 2 * _RADIUS * 0.5**attempt, 0)
        return _disperse(numbered_key(words, attempt), origin, free, radius * units)

    first = pick(origin, jnp.int32(0)) if mesh else take(origin, (..., slice(1)))

    def place() -> tuple[State, Array, Array | None]:
        units, floor = None, jnp.asarray(FLOOR)
        if any(transform.free):
            probed = target if landscape is None else make_target(landscape, transform)
            units, is_cliff = find_units(probed, first, free)
            floor = jnp.where(is_cliff, -jnp.inf, floor)
        if is_sampler(init):
            return search(kernel, target, Candidates(redrawn, False, floor), units, climbs)
        if units is None or isinstance(init, PerChain):
            state, level = examine(kernel, target, origin, floor)
            return state, all_finite((state, level)), units
        around = Candidates(functools.partial(dispersed, units), True, floor)
        return search(kernel, target, around, units, climbs)

    (state, valid, units), evaluations = counted(place)
    if units is not None:
        target = dataclasses.replace(target, units=flatten(first)[1](units))
    status = flag(Status.INVALID_START, ~valid)
    if state.gradient is not None:
        is_inside = all_finite(state[:2]) & (state.log_density > FLOOR)
        status |= flag(Status.NONFINITE_GRADIENT, ~valid & is_inside & ~all_finite(state.gradient))
    return Start(transform, target, state, status, evaluations)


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
