"""Takes draws a turn at a time, and adds them to the running sums of an estimate."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array, lax

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.boundary.stream import Surveys, judge_terms
from jaxmc._core.gradients.rules import detached
from jaxmc._core.results.estimate import make_estimate
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import NotBare, compiled, is_value_only, statistics
from jaxmc._core.runtime.memory import size_in_bytes
from jaxmc._core.trees import PyTree, take
from jaxmc.mcmc._controls.choice import Choice
from jaxmc.mcmc._controls.corrector import Fit
from jaxmc.mcmc._estimate import MOST_ON_HOST, ChainEstimate, Draws, Reader
from jaxmc.mcmc._kernel import count_chains
from jaxmc.mcmc._loop.driver import Driver, whole_blocks
from jaxmc.mcmc._loop.storage import rows_at_a_time
from jaxmc.mcmc._loop.stream import Stream
from jaxmc.mcmc._state import ChainState

# A gradient keeps the draws for its backward pass up to this size. Beyond it, it draws them again.
_MAX_TAPE_BYTES = 2**28


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Tape:
    """What a bare run writes down, so that `differentiated` can sum its draws once more."""

    empty: Stream | None = None
    fit: Fit | None = None
    draws: Draws | None = None  # in whole chunks of the stream
    choice: Choice | None = None


def sum_draws(
    chains: Driver,
    reader: Reader,
    state: ChainState,
    stream: Stream,
    total: int,
    is_new: bool,
    tape: Tape | None,
) -> tuple[ChainState, Stream, Surveys]:
    """Warm up, fit the controls, and add the plan's draws to `stream`, of `total` in all."""
    num_draws = chains.plan.num_draws
    size = sum(x.size for x in jax.tree.leaves(state.current.position))
    padded = -(-num_draws // stream.rows) * stream.rows
    least = min(whole_blocks(stream.rows, state.thin), padded)
    room = rows_at_a_time(least, size, num_draws)
    is_long = total * max(size, stream.sums.shape[1]) > MOST_ON_HOST
    add = partial(statistics(_add_chunks, is_long=is_long), reader, total)
    # Controls are fitted once the warm-up is over, so it gets a turn of its own, numbered -1.
    first = -1 if is_new and stream.controls else 0
    drawn: list[Draws] = []

    def turn(carry: tuple[ChainState, PyTree], index: Array) -> PyTree:
        (state, (stream, surveys)), index = carry, index + first
        if first:
            state, stream = _fit_if(index == 0, reader, num_draws, state, stream, tape)
        count = xp.minimum(num_draws - index * room, room).astype(xp.int32) * (index >= 0)
        keep, sums = "gradient" if stream.controls else None, (stream, surveys)
        state, positions, info = detached(lambda: chains.draw(state, count, room, keep))
        draws = Draws(positions, (xp.arange(room) < count)[:, None], info.get("gradient"))
        if tape and index >= 0:
            drawn.append(draws)
        added = partial(add, state, sums, draws, num_draws % room > 0, room > least)
        return (state, control.cond(index >= 0, added, lambda: sums) if first else added()), None

    start, turns = (state, (stream, reader.empty_surveys())), -(-num_draws // room) - first
    taped = num_draws * size_in_bytes(state.current.position)
    taped += (taped + turns * size_in_bytes(state.tuning)) * bool(stream.controls)
    if tape and taped > _MAX_TAPE_BYTES:
        raise NotBare
    state, sums = _scan_within_tape(turn, start, turns, 0 if is_value_only() else taped)
    if tape:
        tape.empty = stream
        tape.draws = jax.tree.map(lambda *x: xp.concatenate(x)[:padded], *drawn)
    return state, *sums


def _add_chunks(
    reader: Reader,
    total: int,
    state: ChainState,
    sums: tuple[Stream, Surveys],
    draws: Draws,
    has_surplus: bool = False,
    may_be_empty: bool = False,
) -> tuple[Stream, Surveys]:
    if has_surplus:  # it repeats the last draw, of which a snapshot is kept
        rows = xp.minimum(xp.arange(len(draws.kept)), draws.kept.sum() - 1)
        draws = take(draws, rows)._replace(kept=draws.kept)

    def fold(sums: tuple[Stream, Surveys], chunk: Draws) -> PyTree:
        added = partial(reader.fold, state, *sums, chunk, total)
        return control.when(chunk.kept.any(), added, sums) if may_be_empty else added(), None

    chunks = jax.tree.map(lambda x: x.reshape(-1, sums[0].rows, *x.shape[1:]), draws)
    return control.scan(fold, sums, chunks, remat=True)[0]


def _fit_if(
    is_due: Array,
    reader: Reader,
    num_draws: int,
    state: ChainState,
    stream: Stream,
    tape: Tape | None,
) -> tuple[ChainState, Stream]:
    """Fit the controls, unless an earlier round did. Under `vmap`, only `is_due` saves work."""
    assert stream.controls is not None
    old = stream.controls, state.spent

    def fit() -> PyTree:
        found = reader.fit_controls(state, *old, num_draws * count_chains(state.midway))
        if tape:
            tape.fit = found
        return found.controls, found.spent

    if_first = control.remat(lambda: control.cond(stream.chunks == 0, fit, lambda: old))
    controls, spent = control.cond(is_due, if_first, lambda: old)
    return state.having_spent(spent), dataclasses.replace(stream, controls=controls)


def _scan_within_tape(chunk: Callable[..., PyTree], carry: PyTree, count: int, tape: int) -> PyTree:
    """Scan `chunk` over `count` indices, recomputing the draws if their `tape` has many bytes."""
    if tape <= _MAX_TAPE_BYTES:
        return control.scan(chunk, carry, xp.arange(count))[0]
    length = max(int(count**0.5), 1)

    @jax.checkpoint
    def stretch(carry: PyTree, indices: Array) -> PyTree:
        return lax.scan(chunk, carry, indices)

    whole = count - count % length
    carry = lax.scan(stretch, carry, xp.arange(whole).reshape(-1, length))[0]
    return stretch(carry, xp.arange(whole, count))[0] if whole < count else carry


@compiled
def differentiated(
    estimate: ChainEstimate,
    tape: Tape,
    num_draws: int,
    f: Callable[[PyTree], PyTree],
    log_density: Callable[[PyTree], Array],
    constraints: Any,
) -> ChainEstimate:
    """Give the `estimate` of a bare run its derivatives, by reweighting the draws of its `tape`."""
    state, stream = estimate.state, tape.empty
    assert stream is not None and tape.draws is not None
    reader = Reader.of(f, log_density, state, constraints)
    if tape.fit:
        stream = dataclasses.replace(stream, controls=reader.with_derivatives(state, tape.fit))
    total, sums = num_draws * count_chains(state.midway), (stream, reader.empty_surveys())
    stream, surveys = _add_chunks(reader, total, state, sums, tape.draws)
    value, replicates = reader.means(stream, tape.choice)
    moving = make_estimate(
        reader.like, value, value, replicates, ess=0, num_evaluations=0, status=estimate.status
    )
    estimate = dataclasses.replace(estimate, value=moving.value, _replicates=moving._replicates)
    return judge_terms(estimate, surveys)
