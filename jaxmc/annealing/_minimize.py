"""Simulated annealing."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.checks import check_callable, check_count, check_scalar_output
from jaxmc._core.densities import FLOOR
from jaxmc._core.gradients.rules import held_constant
from jaxmc._core.random.keys import call_with_key, fast_key
from jaxmc._core.results.status import Check, Status, Verdict, flag, nan_if_invalid, report
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.devices import spread
from jaxmc._core.trees import PyTree, as_float, is_float, is_traced, pick, select, take
from jaxmc.annealing._moves import TUNING_STEPS, check_can_move, move
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._continuous import ContinuousKernel
from jaxmc.mcmc._initialize.init_argument import PerChain, as_arrays, is_sampler
from jaxmc.mcmc._initialize.start import start
from jaxmc.mcmc._kernel import Clock, Kernel, Target, check_kernel, over_chains
from jaxmc.mcmc._kernels.slice import Slice
from jaxmc.mcmc._options import check_fresh
from jaxmc.mcmc._state import Fresh
from jaxmc.mcmc._target import make_target

Energy = Callable[[PyTree], Array]

# The last temperature over the first. Discrete states freeze, but floats go on gaining precision.
_COOLING = {"integer": 1e-2, "float": 1e-8}

_NO_FINITE_ENERGY = Check(
    "no_finite_minimum",
    Status.NONFINITE_VALUE,
    "the lowest energy found is NaN or infinite: bound the energy from below, or declare "
    "constraints that keep the search inside its domain",
)
_FOUND_ONCE = Check(
    "found_once",
    Status.NOT_CONVERGED,
    "only one chain reached this energy, so a lower one may exist: raise num_steps or num_chains",
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Minimum(Verdict):
    """The lowest point that `minimize` saw. It is a pytree.

    Attributes:
        position: The point, shaped like one start.
        energy: The energy there. Its gradient is that of the minimum, by the envelope theorem.
        status: An int32 of `Status` bits: `NOT_CONVERGED` if only one of several chains got there.
        details: `num_agreeing`, the chains that got there, and the `hot` and `cold` temperatures.
    """

    position: PyTree
    energy: Array
    status: Array
    details: dict[str, Array]


def minimize(
    key: Array,
    energy: Energy,
    init: Any,
    *,
    kernel: Kernel | None = None,
    constraints: Any = None,
    num_chains: int | None = None,
    num_steps: int = 2000,
    temperatures: tuple[float, float] | None = None,
    mesh: Mesh | None = None,
) -> Minimum:
    """Seek the global minimum by simulated annealing (Kirkpatrick, Gelatt and Vecchi 1983).

    Args:
        key: A PRNG key.
        energy: The scalar to minimise, of one point. +inf rules a point out.
        init: As for `mcmc.sample`: a position, a function of a key, or `mcmc.PerChain`.
        kernel: Samples exp(-energy / T) as T falls. For floats, `mcmc.Slice()` by default.
        constraints: As for `mcmc.sample`.
        num_chains: Independent searches, 32 by default.
        num_steps: Steps of each, rounded up to a multiple of 20.
        temperatures: The first and the last T; log T falls along a parabola. By default
            they follow from the spread of the energy about the starts.
        mesh: Devices to spread the chains over.

    >>> def rippled(x):
    ...     return (x - 3) ** 2 - 5 * jnp.cos(6 * (x - 3))
    >>> best = minimize(jax.random.key(0), rippled, 0.0)
    >>> f"{best.position:.2f}, {best.energy:.2f}"
    '3.00, -5.00'
    """
    check_callable("energy", energy)
    kernel = Slice() if kernel is None else kernel
    check_kernel("kernel", kernel)
    fresh = check_fresh(key, energy, init, constraints, num_chains, 0, 1, mesh)
    if temperatures is not None:
        is_pair = (
            isinstance(temperatures, tuple | list | np.ndarray | Array) and len(temperatures) == 2
        )
        if not (
            is_pair and (is_traced(temperatures) or 0 < temperatures[1] <= temperatures[0] < np.inf)
        ):
            raise ValueError(
                f"temperatures must be (hot, cold), hot >= cold > 0, got {temperatures}"
            )
    num_stages = -(-check_count("num_steps", num_steps) // TUNING_STEPS)
    ends = None if temperatures is None else as_float(temperatures)
    return report(_minimize(energy, fresh, kernel, num_stages, ends, mesh))


@compiled
def _minimize(energy: Energy, fresh: Fresh, *options: Any) -> Minimum:
    position, status, details = held_constant(
        "annealing.minimize", lambda: _search(energy, fresh, *options)
    )
    # In derivatives the point follows the bounds, which counts only if it rests on one.
    in_place = Transform(fresh.constraints, position, jax.tree.map(lambda _: False, position))
    lowest = as_float(energy(in_place.constrain(lax.stop_gradient(position))[0]))
    broken, cause = _NO_FINITE_ENERGY(~jnp.isfinite(lowest))
    status, details = status | broken, details | cause
    position, lowest = nan_if_invalid(status, (position, lowest))
    return Minimum(position, lowest, status, details)


def _search(
    energy: Energy,
    fresh: Fresh,
    kernel: Kernel,
    num_stages: int,
    temperatures: Array | None,
    mesh: Mesh | None,
) -> tuple[PyTree, Array, dict[str, Array]]:
    start_key, run_key = jax.random.split(fast_key(fresh.key))
    point = _example(fresh.init)
    if isinstance(kernel, ContinuousKernel):  # a start written as 0 means 0.0
        point = jax.tree.map(lambda x: as_float(x) if jax.typeof(x).weak_type else x, point)
    check_can_move(kernel, "init", point)
    check_scalar_output("energy", energy, point)

    # Energies have units too, so they are read against the one at the start.
    height = jnp.abs(as_float(energy(point)))
    height = jnp.where((height > 0) & (height < jnp.inf), height, 1)
    ceiling = jnp.maximum(-FLOOR, 1e9 * height)  # above it, a stand-in for +inf

    def allowed(x: PyTree) -> Array:
        return jnp.where(energy(x) < ceiling, 0.0, -jnp.inf)

    arguments = fresh.init, kernel, fresh.constraints, fresh.num_chains, mesh
    transform, flat, state, status, _ = start(
        start_key,
        allowed,
        *arguments,
        landscape=lambda x: -4 * energy(x) / height,
        centres=fresh.centres,
    )

    def energies(position: PyTree) -> Array:
        return as_float(over_chains(energy)(flat.constrain(position)))

    def at(temperature: Array) -> Target:
        # The kernel of a field counts powers from its model's own temperature.
        power = getattr(kernel, "temperature", 1.0) / temperature
        target = make_target(lambda x: -energy(x) / temperature, transform)
        return dataclasses.replace(target, power=power, units=flat.units)

    def keep_lowest(record: tuple[PyTree, Array], position: PyTree) -> tuple[PyTree, Array]:
        level = energies(position)
        return select(level < record[1], (position, level), record)

    first = energies(state.position)
    size = sum(leaf.size for leaf in jax.tree.leaves(point))
    has_floats = any(map(is_float, jax.tree.leaves(state.position)))

    def span(energy_spread: Array) -> Array:
        """Hot is a few times the share of one coordinate in the spread."""
        hot = 3 * jnp.where(energy_spread > 0, energy_spread, 1) / size**0.5
        ends = hot * jnp.array([1, _COOLING["float" if has_floats else "integer"]])
        return (ends if temperatures is None else temperatures).astype(first.dtype)

    def stage(index: Array, carry: PyTree) -> PyTree:
        position, tuning, record, status, ends = carry
        # Basins are chosen early, so the cooling starts slowly and ends in a quench.
        share = (jnp.asarray(index, ends.dtype) / max(num_stages - 1, 1)) ** 2
        target = at(ends[0] * (ends[1] / ends[0]) ** share)
        clock = Clock(jnp.int32(0), jnp.int32(TUNING_STEPS))
        position, tuning, events, record = move(
            jax.random.fold_in(run_key, index),
            kernel,
            target,
            position,
            tuning,
            clock,
            TUNING_STEPS,
            keep_lowest,
            record,
        )
        status |= flag(Status.NAN_DENSITY, events.nan_density)
        status |= flag(Status.WRONG_TARGET, events.wrong_target)
        # Starts that are all alike say nothing of the scale, so the first stage measures it.
        ends = jnp.where(
            (index == 0) & alike, span(jnp.abs(energies(position) - first).mean()), ends
        )
        return spread(position, mesh, -1), tuning, record, status, ends

    alike = first.min() == first.max()
    ends = span(jnp.where(alike, jnp.maximum(jnp.abs(first).mean(), 1), _typical_gap(first)))
    tuning = kernel.init(at(ends[0]), kernel.evaluate(at(ends[0]), state.position))
    carry = state.position, tuning, (state.position, first), status, ends
    _, _, (positions, lowest), status, ends = lax.fori_loop(0, num_stages, stage, carry)

    rounding = 8 * jnp.finfo(ends.dtype).eps * jnp.abs(lowest.min())
    tolerance = rounding + (10 * size * ends[1] if has_floats else 0)
    agreeing = jnp.sum(lowest <= lowest.min() + tolerance)
    alone, entry = _FOUND_ONCE(agreeing < 2)
    best = take(flat.constrain(pick(positions, jnp.argmin(lowest))), (..., 0))
    return best, status | alone, {"num_agreeing": agreeing, "hot": ends[0], "cold": ends[1]} | entry


def _typical_gap(energies: Array) -> Array:
    """The geometric mean height above the lowest, which one huge energy cannot dominate."""
    gaps = energies - energies.min()
    return jnp.exp(jnp.mean(jnp.log(gaps), where=gaps > 0))


def _example(init: Any) -> PyTree:
    if isinstance(init, PerChain):
        return take(init.positions, 0)
    if is_sampler(init):
        shapes = jax.eval_shape(lambda: as_arrays(call_with_key(init, jax.random.key(0))))
        return jax.tree.map(jnp.zeros_like, shapes)
    return init
