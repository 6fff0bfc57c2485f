"""From the user's `init` to valid starts for all chains."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.checks import check_scalar_output, describe, output_shape
from jaxmc._core.counting import counted
from jaxmc._core.densities import FLOOR
from jaxmc._core.devices import spread
from jaxmc._core.keys import call_with_key
from jaxmc._core.memory import check_memory, size_in_bytes
from jaxmc._core.status import Status, flag
from jaxmc._core.trees import (
    Node,
    PyTree,
    as_float,
    cast_like,
    is_float,
    is_number_list,
    pick,
    select,
    strongly_typed,
    to_last_axis,
)
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._climb import FIRST_LENGTH, is_steep, next_lengths, uphill
from jaxmc.mcmc._continuous import ContinuousKernel, flatten
from jaxmc.mcmc._kernel import Clock, Kernel, State, Target, count_chains, over_chains
from jaxmc.mcmc._noise import numbered_key, step_noise
from jaxmc.mcmc._target import make_target
from jaxmc.mcmc._units import find_units, rounded_units

_ATTEMPTS = 32
_MAX_STEPS = 200  # of the search and the climb together


class PerChain(Node):
    """Marks an `init` whose leaves [chain, ...] give each chain its own start.

    >>> from jaxmc import mcmc
    >>> init = PerChain(jnp.linspace(-1, 1, 8))
    >>> mcmc.sample(jax.random.key(0), lambda x: -x**2 / 2, init).draws.shape
    (8, 1000)
    """

    _is_data = True

    def __init__(self, positions: PyTree) -> None:
        self.positions = as_arrays(positions)
        sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(self.positions)}
        if len(sizes) != 1 or sizes == {()}:
            raise ValueError(f"each leaf must begin with the chain axis, got {describe(positions)}")


def as_arrays(position: PyTree) -> PyTree:
    def convert(leaf: Any) -> Array:
        if is_number_list(leaf) and all(type(x) is int for x in jax.tree.leaves(leaf)):
            return _weak_integers(leaf)
        return jnp.asarray(leaf)

    try:
        position = jax.tree.map(convert, position, is_leaf=is_number_list)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "init must be an array, a pytree of arrays or a function of a key, got "
            f"{position!r:.80}; check the order of the arguments"
        ) from error
    if not any(leaf.size for leaf in jax.tree.leaves(position)):
        raise ValueError(f"init must hold at least one number, got {position!r:.80}")
    return position


def _weak_integers(numbers: list[Any]) -> Array:
    """An array that, like a Python int, has not committed to being an integer."""
    parts = [_weak_integers(x) if isinstance(x, list) else jnp.asarray(x) for x in numbers]
    return lax.concatenate([part[None] for part in parts], 0)


def is_sampler(init: Any) -> bool:
    """Whether `init` is a function of a key, as opposed to a callable pytree such as a network."""
    return callable(init) and (
        isinstance(init, jax.tree_util.Partial) or jax.tree_util.all_leaves([init])
    )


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
) -> Start:
    """The chains' first state, and `INVALID_START` as the status if one of them has none.

    `key` has to come from a split, so that its words are random. If `climbs`, a start on a cliff
    is moved to its foot. Units are read from the `landscape`, which is the density by default.
    """

    def raw(key: Array) -> PyTree:
        """Positions in the user's space, [..., chains]."""
        if isinstance(init, PerChain):
            return to_last_axis(init.positions)
        if is_sampler(init):
            keys = jax.random.split(key, num_chains)
            return over_chains(lambda k: as_arrays(call_with_key(init, k)))(keys)
        return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, num_chains)), init)

    if is_sampler(init):
        output_shape("init", lambda: call_with_key(init, jax.random.key(0)))
    words = jax.random.key_data(key)
    position = spread(raw(numbered_key(words, _ATTEMPTS)), mesh, -1)
    check_population(num_chains, _one(position), "chains", mesh)
    free = kernel.free_leaves(_one(position))
    floated = jax.tree.map(lambda x, moves: as_float(x) if moves else x, position, free)
    check_scalar_output("log_density", log_density, _one(floated))
    transform = Transform(constraints, _one(floated), free)
    target = make_target(log_density, transform)
    unconstrain = over_chains(transform.unconstrain)
    origin = _settle_dtypes(kernel, target, unconstrain(floated))
    _warn_of_held_integers(kernel, origin, free)

    def candidate(attempt: Array, units: Any) -> PyTree:
        attempt_key = numbered_key(words, attempt)
        if is_sampler(init):
            again = jax.tree.map(lambda x, y: x.astype(y.dtype), raw(attempt_key), floated)
            return cast_like(unconstrain(again), origin)
        radius = jnp.where(attempt > 0, 4 * 0.5**attempt, 0)
        return _disperse(attempt_key, origin, free, radius * units)

    first = pick(origin, jnp.int32(0))
    disperses = not (is_sampler(init) or isinstance(init, PerChain)) and any(transform.free)

    def place() -> tuple[State, Array, Array | None]:
        units, floor = None, jnp.asarray(FLOOR)
        if any(transform.free):
            probed = target if landscape is None else make_target(landscape, transform)
            units, is_cliff = find_units(probed, first, free)
            floor = jnp.where(is_cliff, -jnp.inf, floor)
        options = disperses, is_sampler(init), climbs
        return _search(kernel, target, origin, candidate, units, floor, *options)

    (state, valid, units), evaluations = counted(place)
    if units is not None:
        target = dataclasses.replace(target, units=flatten(first)[1](units))
    return Start(transform, target, state, flag(Status.INVALID_START, ~valid), evaluations)


def check_population(count: int, point: PyTree, name: str, mesh: Mesh | None) -> None:
    """Refuse more chains or particles than fit. A step holds some ten copies of their state."""
    size = 10 * count * (size_in_bytes(point) + 8)
    check_memory(f"{count} {name}", size, "use fewer, and join the results of several runs", mesh)


class _Search(NamedTuple):
    step: Array
    state: State
    home: Array  # [chains], the log density at the user's point
    found: Array
    lengths: Array | None  # [dim, chains], of the steps that climb


def _search(
    kernel: Kernel,
    target: Target,
    origin: PyTree,
    candidate: Callable[[Array, Any], PyTree],
    units: Array | None,
    floor: Array,
    disperses: bool,
    redraws: bool,
    climbs: bool,
) -> tuple[State, Array, Array | None]:
    """Try candidates until every chain has one above the `floor`.

    Also says which chains do, and gives the units as they are at the foot of a climb.
    """

    def examine(position: PyTree) -> tuple[State, Array, Array]:
        state = kernel.evaluate(target, position)
        level = target(position) if state.log_density is None else state.log_density
        level = jnp.where(all_finite(position) & (level > floor), level, jnp.nan)
        return state, level, jnp.isfinite(level) & all_finite(state)

    if not (disperses or redraws):
        state, _, valid = examine(origin)
        return state, valid, units

    # A typical draw lies dim / 2 below the mode. Going far beyond that only wastes warm-up.
    allowed_drop = 10 + 4 * sum(leaf[..., 0].size for leaf in jax.tree.leaves(origin))

    def is_climbing(search: _Search) -> Array:
        if search.lengths is None:
            return jnp.zeros_like(search.found)
        return search.found & is_steep(search.state, search.lengths).any(0)

    # One loop serves both ends, so that the model is compiled once.
    def attempt(search: _Search) -> _Search:
        index, state, home, found, lengths = search
        trial = candidate(index, units)
        if lengths is not None:
            trial = select(found, uphill(state, lengths), trial)
        new, level, valid = examine(trial)
        replaces = ~found & (index < _ATTEMPTS)
        if lengths is not None:
            improved = found & valid & (level > state.log_density)
            lengths = jnp.where(found, next_lengths(state, new, lengths, improved), lengths)
            replaces |= improved
        if disperses:  # the first candidate is the user's own point, which sets the level
            home = jnp.where(index == 0, level, home)
            valid &= (index > 0) & (level > home - allowed_drop)
        found |= valid & replaces
        return _Search(index + 1, select(replaces, new, state), home, found, lengths)

    def goes_on(search: _Search) -> Array:
        seeks = ~search.found & (search.step < _ATTEMPTS)
        return jnp.any(seeks | (is_climbing(search) & (search.step < _MAX_STEPS)))

    state, home, found = jax.tree.map(jnp.zeros_like, jax.eval_shape(examine, origin))
    lengths = None
    if climbs and state.gradient is not None:
        lengths = jnp.full_like(state.gradient, FIRST_LENGTH) * (1 if units is None else units)
    end = lax.while_loop(goes_on, attempt, _Search(jnp.int32(0), state, home, found, lengths))
    if end.lengths is not None:
        units = rounded_units(jnp.exp(jnp.log(end.lengths).mean(1, keepdims=True)) / FIRST_LENGTH)
    return end.state, end.found & jnp.isfinite(end.home), units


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


def all_finite(tree: PyTree) -> Array:
    """For each chain, whether all its floats are finite."""
    finite = jnp.ones(count_chains(tree), bool)
    for leaf in filter(is_float, jax.tree.leaves(tree)):
        finite &= jnp.isfinite(leaf).reshape(-1, len(finite)).all(0)
    return finite
