"""An estimate, with Stein controls, from draws that were stored."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.checks import MAX_COUNT, describe
from jaxmc._core.gradients.boundary.stream import Surveys, judge_terms
from jaxmc._core.gradients.rules import detached
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.results.status import Check, Status, is_invalid
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import at_points, driver, phase, statistics
from jaxmc._core.trees import PyTree, as_pytree, ravel, take, to_last_axis
from jaxmc.constraints._sets import Circle
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._estimate import MOST_ON_HOST, Draws, Reader
from jaxmc.mcmc._kernel import count_chains, over_chains
from jaxmc.mcmc._loop.stream import Stream
from jaxmc.mcmc._observable import gradients_at
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._target import density_at

Function = Callable[[PyTree], PyTree]

OTHER_DENSITY = Check(
    "has_other_density",
    Status.WRONG_TARGET,
    "stored chains need the density that was sampled, and draws that no store= changed",
)


@driver
def stored_expectation(
    draws: PyTree, state: ChainState, status: Array, f: Function, log_density: Function
) -> Estimate:
    """For `draws` [chain, draw, ...] that led to `state`, and had this `status`."""
    (draws, state), transform = xp.stop_gradient((draws, state)), state.transform
    reader, draws = Reader.of(f, log_density, state, None), to_last_axis(draws)
    observable, position = reader.observable, state.current.position
    now = at_points(as_pytree(observable.point), position)
    is_other = were_changed(take(draws, -1), now)
    count, chains = len(jax.tree.leaves(draws)[0]), count_chains(now)
    # An angle does not tell where on its ring the chain was.
    is_whole = not any(isinstance(x, Circle) for x in transform.constraints)
    stream, spent = reader.empty_stream(state, count, is_whole and count > 1), xp.int32(0)
    rows = xp.arange(-(-count // stream.rows) * stream.rows).reshape(-1, stream.rows)
    kept = rows < count
    if like := stream.controls:
        start = min((rows.size + 1) * chains, MAX_COUNT)
        controls, spent, *_ = reader.fit_controls(state, like, xp.int32(start), count * chains)
        stream = dataclasses.replace(stream, controls=controls)
        fitted = state.tuning.window.steps if len(state.tuning.window.steps) > 1 else state.step - 1
        kept &= ~xp.isin(state.step - 1 - (count - 1 - rows) * state.thin, fitted)

    is_long = count * sum(x.size for x in jax.tree.leaves(position)) > MOST_ON_HOST
    add = statistics(_add_draws, is_long=is_long)
    stream, surveys = add(reader, state, stream, draws, rows, kept)
    if like:
        given = detached(lambda: at_points(as_pytree(observable.density), position))
        is_other |= _differs_in_shape(given, state.current.log_density)
    misuse, entry = OTHER_DENSITY(is_other & ~is_invalid(status))
    state, tails = reader.probe(
        dataclasses.replace(state.having_spent(spent), status=status | misuse), stream
    )
    found = judge_terms(reader.conclude(state, stream, tails)[0], surveys)
    found = dataclasses.replace(found, details=found.details | entry)
    return Estimate(**{name: x for name, x in vars(found).items() if name != "state"})


def were_changed(last: PyTree, now: PyTree) -> Array:
    """Tell whether a `store` changed the draws, from the `last` ones and where the chains are."""
    if describe(last) != describe(now):
        raise ValueError("these draws were kept through store=, and the density needs all of them")
    return _differ(ravel(last), ravel(now))


def is_other_density(log_density: Function, state: ChainState) -> Array:
    """Tell whether it differs from the one that gradient chains cached, by more than a constant."""
    if state.current.gradient is None:
        return xp.bool(False)
    given = at_points(partial(density_at, log_density, state.transform), state.current.position)
    return _differs_in_shape(given, state.current.log_density)


def _differs_in_shape(given: Array, own: Array) -> Array:
    return _differ(given - given[0], own - own[0], xp.maximum(xp.abs(own), xp.abs(given)).max())


def _add_draws(
    reader: Reader, state: ChainState, stream: Stream, draws: PyTree, rows: Array, kept: Array
) -> tuple[Stream, Surveys]:
    count = len(jax.tree.leaves(draws)[0])

    def fold(sums: tuple[Stream, Surveys], x: tuple[Array, Array]) -> PyTree:
        positions = _unconstrained(state.transform, take(draws, xp.minimum(x[0], count - 1)))
        gradients = (
            detached(lambda: gradients_at(reader.observable, positions))
            if stream.controls
            else None
        )
        chunk = Draws(positions, x[1][:, None], gradients)
        return reader.fold(state, *sums, chunk, count * count_chains(draws)), None

    return control.scan(fold, (stream, reader.empty_surveys()), (rows, kept), remat=True)[0]


@phase
def _unconstrained(transform: Transform, draws: PyTree) -> PyTree:
    return jax.vmap(over_chains(transform.unconstrain))(draws)


def _differ(a: Array, b: Array, size: Array | float = 0.0) -> Array:
    """By more than the rounding of themselves, or of numbers of this `size`."""
    return xp.abs(a - b).max() > 64 * xp.finfo(a.dtype).eps * (xp.abs(b).max() + size)
