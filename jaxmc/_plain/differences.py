"""Central differences with common random numbers, where a pathwise derivative has heavy tails.

That is so if a parameter moves a root across zero, as in a square-root diffusion. A pilot tells
which entries of the parameters do, and those are held constant in all other terms.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.gradients.boundary.function import Followed, hold
from jaxmc._core.gradients.continuity.findings import POINT
from jaxmc._core.gradients.order import derivative_only, is_differentiated
from jaxmc._core.gradients.outcome import Outcome
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.control import materialize
from jaxmc._core.runtime.devices import spread
from jaxmc._core.trees import PyTree, is_float, partition, ravel, unravel
from jaxmc._plain.sweep import Sweep
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._checks.pathwise import FEW_DRAWS
from jaxmc.distributions._interop import protocol

_LARGEST = 4096  # entries of a parameter that may be differenced
_MOST = 64  # entries that one derivative differences; each costs 2.5 runs
_FIRST_STEP, _HALVINGS = 1 / 8, 14  # relative to the entry, or to 1 if that is zero
_FINE = 128  # times smaller is the step that stands for the pathwise derivative
_NOISIER = 1.5  # the ratio of their variances from which differences are taken

# From all the entries and a key to the values [n, outputs] at some draws.
Simulate = Callable[[Array, Array], Array]


class Differences(NamedTuple):
    f: Followed  # with the entries that are differenced held constant
    p: Any  # likewise
    # From a sweep and zeros [outputs, groups] to those zeros with the derivatives in the entries
    terms: Callable[[Sweep, Array], tuple[Array | float, Outcome]]


def plan_differences(key: Array, f: Followed, p: Any, point: PyTree, budget: int) -> Differences:
    def is_small(x: Any) -> bool:
        return isinstance(x, jax.core.Tracer) and is_float(x) and x.size <= _LARGEST

    cusps, parameters = f.found.cusps, f.inputs[1]
    own = [i for i, moves in enumerate(f.found.move(cusps)) if moves and is_small(parameters[i])]
    moves_draws = isinstance(p, Distribution) and any(POINT in site.inputs for site in cusps)
    of_p, rebuild = partition(p, is_small) if moves_draws else ([], lambda _: p)
    leaves = [parameters[i] for i in own] + of_p
    if not (leaves and f.found.is_safe and budget >= FEW_DRAWS):
        return Differences(f, p, lambda *_: (0.0, Outcome()))

    def simulator(count: int, mesh: Any) -> Simulate:
        def simulate(entries: Array, key: Array) -> Array:
            new = [x.astype(y.dtype) for x, y in zip(unravel(entries, leaves), leaves, strict=True)]
            moved = dict(enumerate(parameters)) | dict(zip(own, new, strict=False))
            draws = materialize(spread(protocol.draw(rebuild(new[len(own) :]), key, count), mesh))
            return jax.vmap(lambda x: f.with_parameters(x, *moved.values()))(draws)

        return lax.stop_gradient(stage(simulate, ravel(leaves), key).fn)

    # So many draws resolve a bend that matters at this budget.
    count = min(int(13 * math.sqrt(budget)), max(4 * chunk_size(footprint(f.plain, point)), 256))
    wanted = jnp.concatenate([jnp.full(x.size, is_differentiated(x)) for x in leaves])
    choose = functools.partial(_choose_steps, max(budget**-0.25, 3.6 / count**0.5))
    args = simulator(count, None), key, leaves, wanted
    steps = lax.stop_gradient(derivative_only(choose, args, ravel(leaves), 1, leaves))
    masks = [x != 0 for x in unravel(steps, leaves)]

    def terms(sweep: Sweep, like: Array) -> tuple[Array, Outcome]:
        sweep = sweep.for_term(2, 1)
        args = simulator(sweep.size, sweep.mesh), sweep, leaves, steps, like
        is_second = is_differentiated((parameters, partition(p, is_float)[0]), 2)
        outcome = Outcome(
            by_differences=steps.any(), second_derivative_at_cusp=is_second & steps.any()
        )
        return derivative_only(_terms, args, like, 1, leaves), outcome

    held = rebuild(list(itertools.starmap(hold, zip(masks[len(own) :], of_p, strict=True))))
    return Differences(f.holding(dict(zip(own, masks, strict=False))), held, terms)


def _sides(
    simulate: Simulate, key: Array, entries: Array, index: Array, step: Array
) -> tuple[Array, Array]:
    """Return the values [2, n, outputs] on both sides of an entry, and the distance between."""
    ends = entries[index] + jnp.stack([-step, step])
    return jax.vmap(lambda x: simulate(entries.at[index].set(x), key))(ends), ends[1] - ends[0]


def _for_each(is_chosen: Array, compute: Callable[[Array], Array], table: Array) -> Array:
    """Put `compute(index)` into those rows of `table` that are chosen."""
    indices = jnp.nonzero(is_chosen, size=min(len(is_chosen), _MOST))[0]
    count = jnp.where(is_chosen.sum() > _MOST, 0, is_chosen.sum())
    return lax.fori_loop(0, count, lambda i, x: x.at[indices[i]].set(compute(indices[i])), table)


def _choose_steps(
    tolerance: float, simulate: Simulate, key: Array, leaves: list[Array], wanted: Array
) -> Array:
    """Find the widest step for each entry at which f bends little; 0 to stay pathwise.

    A bend within `tolerance`, n^(-1/4) of the slope's spread, leaves a bias after extrapolation of
    about an eighth of the error.
    """
    entries = lax.stop_gradient(ravel(leaves))

    def step_of(index: Array) -> Array:
        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            turn = state[0] + 1
            step = size * _FIRST_STEP * 0.5 ** (turn - 1)
            sides = functools.partial(_sides, simulate, key, entries, index)
            values, widths = jax.vmap(sides)(step * jnp.array([2, 1, 1 / _FINE], step.dtype))
            unit = jnp.maximum(jnp.abs(values).max((0, 1, 2)), jnp.finfo(values.dtype).tiny)
            changes = (values[:, 1] - values[:, 0]) / unit
            wide, middle, fine = changes * (widths[1] / widths)[:, None, None]
            typical = jnp.sqrt(jnp.mean(middle**2, 0))
            fits = jnp.abs(jnp.mean(wide - middle, 0)) <= tolerance * typical
            fits &= typical <= jnp.std(values[1] / unit, (0, 1))
            is_resolved = jnp.abs(changes[2]).max(0) > 1000 * jnp.finfo(values.dtype).eps
            is_heavy = jnp.any(is_resolved & (fine.var(0) > _NOISIER * middle.var(0)))
            return turn, fits.all(), jnp.where(fits.all() & is_heavy, step, 0)

        size = jnp.where(entries[index] == 0, 1, jnp.abs(entries[index]))
        start = jnp.zeros((), entries.dtype), jnp.bool(False), jnp.zeros((), entries.dtype)
        return lax.while_loop(lambda x: (x[0] < _HALVINGS) & ~x[1], attempt, start)[2]

    return _for_each(wanted, step_of, jnp.zeros_like(entries))


def _terms(
    simulate: Simulate, sweep: Sweep, leaves: list[Array], steps: Array, like: Array
) -> Array:
    """Take a quarter of the draws at twice the step too, which cancels the bias (Richardson)."""
    entries, chunks = ravel(leaves), sweep.chunks
    again = -(-chunks // 4)

    def slopes(index: Array) -> Array:
        def add(turn: Array, total: Array) -> Array:
            is_wide, chunk = turn >= chunks, turn % chunks
            step, fixed = steps[index] * (1 + is_wide), lax.stop_gradient(entries)
            values, width = _sides(simulate, sweep.key(chunk), fixed, index, step)
            weight = jnp.where(is_wide, -1 / again, 3 / chunks + (chunk < again) / again) / 3
            sums = sweep.by_group((values[1] - values[0]).T)
            return total + (weight / (width * sweep.layout.rows) * sums).astype(total.dtype)

        return lax.fori_loop(0, chunks + again, add, jnp.zeros_like(like))

    table = _for_each(steps != 0, slopes, jnp.zeros((len(steps), *like.shape), like.dtype))
    return jnp.sum(score(entries)[:, None, None] * table, 0)
