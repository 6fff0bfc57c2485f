"""Expectations by Markov chains, without keeping the draws."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.checks import check_callable
from jaxmc._core.gradients.boundary.function import Surveys, judge_terms
from jaxmc._core.gradients.doubts import doubt
from jaxmc._core.gradients.rules import detached, warn_if_differentiated
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.results.status import Status, flag, is_invalid, report
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import (
    driver,
    is_value_only,
    statistics,
)
from jaxmc._core.runtime.memory import size_in_bytes
from jaxmc._core.runtime.progress import interruptible
from jaxmc._core.statistics.tails.unseen import Tails
from jaxmc._core.trees import PyTree, ravel, take, zeros_like
from jaxmc.mcmc._estimate import LEFT, MOST_ON_HOST, ChainEstimate, Draws, Reader
from jaxmc.mcmc._kernel import Kernel, count_chains
from jaxmc.mcmc._loop.driver import Driver, Plan, whole_blocks
from jaxmc.mcmc._loop.map_learning import MapMode, with_map_if_needed
from jaxmc.mcmc._loop.prepare import POOLED_DENSITIES, prepare
from jaxmc.mcmc._loop.storage import rows_at_a_time
from jaxmc.mcmc._loop.stream import Stream
from jaxmc.mcmc._monitors.lag import MEMORY
from jaxmc.mcmc._options import (
    NUM_DRAWS,
    Goal,
    check_controls,
    check_fresh,
    check_length,
    kernel_or_default,
)
from jaxmc.mcmc._pooling import flag_changes, last_levels
from jaxmc.mcmc._state import EVALUATIONS, ChainState, Fresh
from jaxmc.mcmc._target import Model
from jaxmc.mcmc._verdict.audit import audit

# A gradient keeps the draws for its backward pass up to this size. Beyond it, it draws them again.
_MAX_TAPE_BYTES = 2**28
_PARTIAL_GRADIENT = doubt(
    "gradient_of_resumed_run",
    "the gradient of a resumed estimate leaves out the earlier draws; pass restart=True to "
    "estimate from the new draws alone",
)


class _Run(NamedTuple):
    state: ChainState
    stream: Stream
    tails: Tails | None
    surveys: Surveys


def expectation(
    key: Array,
    f: Callable[[PyTree], PyTree],
    log_density: Callable[[PyTree], Array],
    init: Any,
    *,
    kernel: Kernel | None = None,
    constraints: Any = None,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    reparameterize: bool = True,
    num_draws: int = NUM_DRAWS,
    thin: int = 1,
    target_ess: float | None = None,
    target_stderr: float | None = None,
    max_draws: int | None = None,
    control_variates: str | None = "auto",
    mesh: Mesh | None = None,
    progress: bool = False,
) -> ChainEstimate:
    """Estimate E[f(x)] under an unnormalised density, in the memory of the chains' state.

    `f` maps one position to an array or a pytree; the other arguments are those of `sample`. The
    error bar accounts for autocorrelation (batch means, with Geyer's 1992 truncation). The value is
    differentiable in whatever `f`, `log_density` and `constraints` depend on, by reweighting.
    `target_ess` and `target_stderr` work under `jit` and `vmap` here, and in forward mode only.

    With `control_variates="auto"`, a gradient kernel's gradients cancel much of the noise, where
    that is valid and other draws show a gain (Mira, Solgi and Imparato 2013). None gives the plain
    mean. `details["gain"]` is the factor by which the variances fell, in the geometric mean.

    Returns:
        An `Estimate` shaped like the output of `f`, with the `state` to resume from.

    >>> import jax.numpy as jnp
    >>> def second_moment(scale):
    ...     def log_density(x):
    ...         return -((x / scale) ** 2) / 2
    ...     return expectation(jax.random.key(0), jnp.square, log_density, 0.0).value
    >>> [round(float(x)) for x in jax.value_and_grad(second_moment)(1.0)]
    [1, 2]
    """
    kernel = kernel_or_default(kernel, log_density, init)
    counts = num_chains, num_warmup, thin
    fresh = check_fresh(key, init, constraints, *counts, mesh, kernel._num_warmup)
    num_draws, goal = check_length(fresh, num_draws, target_ess, target_stderr, max_draws)
    check_callable("f", f)
    check_callable("log_density", log_density)
    is_controlled = check_controls(control_variates)
    options = f, log_density, kernel, num_draws, goal, is_controlled, mesh, progress
    with interruptible(progress):
        return report(
            with_map_if_needed(
                lambda x: run_stream(fresh, *options, x), (key, init), reparameterize
            )
        )


@driver
def run_stream(
    source: Fresh | ChainState,
    f: Callable[[PyTree], PyTree],
    log_density: Callable[[PyTree], Array],
    kernel: Kernel,
    num_draws: int,
    goal: Goal | None,
    is_controlled: bool,
    mesh: Mesh | None,
    progress: bool,
    map_mode: MapMode = MapMode.NEVER,
) -> ChainEstimate:
    """Run `expectation` without its checks."""
    state = detached(lambda: prepare(source, log_density, kernel, mesh, map_mode))
    model = Model(log_density, state.transform, kernel)
    stream, state = state.stream, dataclasses.replace(state, stream=None)
    is_new = stream is None
    is_brief = is_new and isinstance(source, ChainState) and num_draws * state.thin <= MEMORY
    log_weights = state.lag.log_weights if state.lag and is_brief else 0.0
    reader = Reader.of(f, log_density, state, getattr(source, "constraints", None), log_weights)
    chains = Driver(model, state, Plan(source, num_draws, map_mode, mesh, progress))
    if is_new:
        stream = reader.empty_stream(state, num_draws, is_controlled)
        state = chains.reset_counts(state, *[LEFT] * bool(stream.controls))
    reader.check_outputs(stream)
    total = num_draws * count_chains(state.midway) * (goal.max_rounds if goal else 1)

    def one_round(state: ChainState, stream: Stream) -> _Run:
        if goal or not is_new:
            stream = stream.make_room(-(-num_draws // stream.rows))
        state, stream, surveys = _sum_draws(
            chains.from_step(state.step), reader, state, stream, num_draws, total, is_new
        )
        state, tails = reader.probe(state, stream, is_brief)
        return _Run(state, stream, tails, surveys)

    if not is_new:
        state = detached(lambda: flag_changes(model, reader.observable, state, stream))
        estimate = warn_if_differentiated(
            _PARTIAL_GRADIENT, lambda: _finish(model, reader, one_round(state, stream))
        )
        entry = POOLED_DENSITIES(state.status & POOLED_DENSITIES.status.value)[1]
        return dataclasses.replace(estimate, details=estimate.details | entry)
    if goal is None:
        return _finish(model, reader, one_round(state, stream))
    estimate = _finish(model, reader, _repeat_until(goal, one_round, reader, state, stream))
    missed = flag(Status.NOT_CONVERGED, ~_is_reached(goal, estimate))
    return dataclasses.replace(estimate, status=estimate.status | missed)


def _sum_draws(
    chains: Driver,
    reader: Reader,
    state: ChainState,
    stream: Stream,
    num_draws: int,
    total: int,
    is_new: bool,
) -> tuple[ChainState, Stream, Surveys]:
    """Warm up, fit the controls, and add `num_draws` of each chain to `stream`."""
    size = sum(x.size for x in jax.tree.leaves(state.current.position))
    least = min(whole_blocks(stream.rows, state.thin), -(-num_draws // stream.rows) * stream.rows)
    room = rows_at_a_time(least, size, num_draws)
    is_long = total * max(size, stream.sums.shape[1]) > MOST_ON_HOST
    add = statistics(_add_chunks, is_long=is_long)
    # Controls are fitted once the warm-up is over, so it gets a turn of its own, numbered -1.
    first = -1 if is_new and stream.controls else 0

    def turn(carry: tuple[ChainState, PyTree], index: Array) -> PyTree:
        (state, (stream, surveys)), index = carry, index + first
        if first:
            state, stream = _fit_if(index == 0, reader, num_draws, state, stream)
        count = xp.minimum(num_draws - index * room, room).astype(xp.int32) * (index >= 0)
        keep = "gradient" if stream.controls else None
        state, positions, info = detached(lambda: chains.draw(state, count, room, keep))
        draws = Draws(positions, (xp.arange(room) < count)[:, None], info.get("gradient"))

        def added() -> tuple[Stream, Surveys]:
            return add(
                reader, state, (stream, surveys), draws, total, num_draws % room > 0, room > least
            )

        return (
            state,
            control.cond(index >= 0, added, lambda: (stream, surveys)) if first else added(),
        ), None

    start, turns = (state, (stream, reader.empty_surveys())), -(-num_draws // room) - first
    tape = num_draws * size_in_bytes(state.current.position)
    tape += (tape + turns * size_in_bytes(state.tuning)) * bool(stream.controls)
    state, (stream, surveys) = _scan_within_tape(turn, start, turns, 0 if is_value_only() else tape)
    return state, stream, surveys


def _add_chunks(
    reader: Reader,
    state: ChainState,
    sums: tuple[Stream, Surveys],
    draws: Draws,
    total: int,
    has_surplus: bool,
    may_be_empty: bool,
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
    is_due: Array, reader: Reader, num_draws: int, state: ChainState, stream: Stream
) -> tuple[ChainState, Stream]:
    """Fit the controls, unless an earlier round did. Under `vmap`, only `is_due` saves work."""
    assert stream.controls is not None
    old, total = (
        (stream.controls, state.counts[EVALUATIONS]),
        num_draws * count_chains(state.midway),
    )

    @control.remat
    def fit() -> PyTree:
        return control.cond(
            stream.chunks == 0, lambda: reader.fit_controls(state, *old, total), lambda: old
        )

    controls, spent = control.cond(is_due, fit, lambda: old)
    state = dataclasses.replace(state, counts=state.counts | {EVALUATIONS: spent})
    return state, dataclasses.replace(stream, controls=controls)


def _finish(model: Model, reader: Reader, run: _Run) -> ChainEstimate:
    state, status, details, cost = detached(lambda: audit(model, run.state))
    spent = add_counts(state.counts[EVALUATIONS], cost)
    state = dataclasses.replace(state, counts=state.counts | {EVALUATIONS: spent})
    state, levels = detached(lambda: last_levels(model, state))
    stream = dataclasses.replace(run.stream, levels=levels)
    estimate = judge_terms(reader.conclude(state, stream, run.tails), run.surveys)
    return dataclasses.replace(
        estimate, status=estimate.status | status, details=estimate.details | details
    )


def _is_reached(goal: Goal, estimate: ChainEstimate) -> Array:
    unsettled = Status.CHAINS_DISAGREE | Status.LOW_ESS | Status.HEAVY_TAILS | Status.NO_HITS
    precise = goal.shortfall(estimate.ess, ravel(estimate.stderr).max()) <= 1
    return precise & (estimate.status & unsettled.value == 0)


def _repeat_until(
    goal: Goal,
    one_round: Callable[[ChainState, Stream], _Run],
    reader: Reader,
    state: ChainState,
    stream: Stream,
) -> _Run:
    """Add rounds until the estimate meets `goal`."""

    def goes_on(carry: tuple[Array, _Run]) -> Array:
        rounds, estimate = carry[0], reader.conclude(*carry[1][:3])
        done = _is_reached(goal, estimate) | is_invalid(estimate.status)
        return (rounds == 0) | ((rounds < goal.max_rounds) & ~done)

    def once_more(carry: tuple[Array, _Run]) -> tuple[Array, _Run]:
        return carry[0] + 1, one_round(*carry[1][:2])

    # A traced loop needs the shapes of what it carries.
    tails = (
        None if on_host() else zeros_like(jax.eval_shape(lambda: reader.probe(state, stream)[1]))
    )
    start = xp.int32(0), _Run(state, stream, tails, reader.empty_surveys())
    return control.while_loop(goes_on, once_more, start)[1]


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
