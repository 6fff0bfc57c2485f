"""An estimate, with Stein controls, from draws that were stored."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.checks import MAX_COUNT, describe
from jaxmc._core.gradients.boundary.function import Surveys, judge_terms
from jaxmc._core.gradients.rules import detached
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.results.status import Status, flag, is_invalid
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.trees import PyTree, ravel, take, to_last_axis
from jaxmc.constraints._sets import Circle
from jaxmc.mcmc._controls.corrector import gradients_at
from jaxmc.mcmc._estimate import Draws, Reader
from jaxmc.mcmc._kernel import count_chains, over_chains
from jaxmc.mcmc._loop.state import EVALUATIONS, ChainState
from jaxmc.mcmc._loop.stream import Stream
from jaxmc.mcmc._target import make_target

Function = Callable[[PyTree], PyTree]


@compiled
def stored_expectation(
    draws: PyTree, state: ChainState, status: Array, f: Function, log_density: Function
) -> Estimate:
    """For `draws` [chain, draw, ...] that led to `state`, and had this `status`."""
    (draws, state), transform = lax.stop_gradient((draws, state)), state.transform
    target, draws = make_target(log_density, transform), to_last_axis(draws)
    last, now = take(draws, -1), target.constrain(state.current.position)
    if describe(last) != describe(now):
        raise ValueError("these draws were kept through store=, and the density needs all of them")
    count, chains = len(jax.tree.leaves(draws)[0]), count_chains(now)
    reader = Reader(f, log_density, state, None)
    # An angle does not tell where on its ring the chain was.
    is_whole = not any(isinstance(x, Circle) for x in transform.constraints)
    stream, spent = reader.empty_stream(state, count, is_whole and count > 1), jnp.int32(0)
    rows = jnp.arange(-(-count // stream.rows) * stream.rows).reshape(-1, stream.rows)
    kept = rows < count
    if like := stream.controls:
        start = min((rows.size + 1) * chains, MAX_COUNT)
        controls, spent = reader.corrector.fit(state, like, start, count * chains)
        stream = dataclasses.replace(stream, controls=controls)
        fitted = state.tuning.window.steps if len(state.tuning.window.steps) > 1 else state.step - 1
        kept &= ~jnp.isin(state.step - 1 - (count - 1 - rows) * state.thin, fitted)

    def fold(sums: tuple[Stream, Surveys], x: tuple[Array, Array]) -> PyTree:
        chunk = take(draws, jnp.minimum(x[0], count - 1))
        positions = jax.vmap(over_chains(transform.unconstrain))(chunk)
        gradients = detached(lambda: gradients_at(target, positions)) if like else None
        drawn = Draws(positions, x[1][:, None], gradients)
        return reader.fold(state, *sums, drawn, count * chains), None

    sums = stream, reader.empty_surveys()
    stream, surveys = lax.scan(jax.checkpoint(fold, prevent_cse=False), sums, (rows, kept))[0]
    is_other = _differ(ravel(last), ravel(now))
    if like:
        given, own = detached(lambda: target(state.current.position)), state.current.log_density
        is_other |= _differ(given - given[0], own - own[0], jnp.abs(own).max())
    status |= flag(Status.WRONG_TARGET, is_other & ~is_invalid(status))
    counts = state.counts | {EVALUATIONS: spent}
    state, tails = reader.probe(dataclasses.replace(state, counts=counts, status=status), stream)
    found = judge_terms(reader.conclude(state, stream, tails), surveys)
    return Estimate(**{name: x for name, x in vars(found).items() if name != "state"})


def _differ(a: Array, b: Array, size: Array | float = 0.0) -> Array:
    """By more than the rounding of themselves, or of numbers of this `size`."""
    return jnp.abs(a - b).max() > 64 * jnp.finfo(a.dtype).eps * (jnp.abs(b).max() + size)
