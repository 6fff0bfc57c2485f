"""Expectations by Markov chains, without keeping the draws."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.checks import check_callable
from jaxmc._core.gradients.boundary.function import Surveys, judge_terms
from jaxmc._core.gradients.doubts import doubt
from jaxmc._core.gradients.rules import detached, warn_if_differentiated
from jaxmc._core.jaxpr.counting import counted
from jaxmc._core.results.status import Status, flag, is_invalid, report
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.memory import size_in_bytes
from jaxmc._core.runtime.progress import interruptible
from jaxmc._core.statistics.tails.unseen import Tails
from jaxmc._core.trees import PyTree, ravel, take
from jaxmc.mcmc._estimate import LEFT, ChainEstimate, Draws, Reader
from jaxmc.mcmc._kernel import Info, Kernel, State, count_chains
from jaxmc.mcmc._loop.driver import Driver, Plan, whole_blocks
from jaxmc.mcmc._loop.lag import MEMORY
from jaxmc.mcmc._loop.state import EVALUATIONS, ChainState, Fresh, prepare
from jaxmc.mcmc._loop.stream import Stream
from jaxmc.mcmc._options import (
    NUM_DRAWS,
    Goal,
    check_controls,
    check_fresh,
    check_length,
    kernel_or_default,
)
from jaxmc.mcmc._reparameterize.learning import Effort, as_needed
from jaxmc.mcmc._target import make_target
from jaxmc.mcmc._verdict.angles import with_angles_checked
from jaxmc.mcmc._verdict.audit import audit
from jaxmc.mcmc._verdict.faults import precision_faults
from jaxmc.mcmc._verdict.reach import identity_faults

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
            as_needed(lambda x: run_stream(fresh, *options, x), (key, init), reparameterize)
        )


@compiled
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
    effort: Effort = Effort.NONE,
) -> ChainEstimate:
    """`expectation` without its checks."""
    state = detached(lambda: prepare(source, log_density, kernel, mesh, effort)[0])
    sampled = make_target(log_density, state.transform)
    constraints = source.constraints if isinstance(source, Fresh) else None
    stream, state = state.stream, dataclasses.replace(state, stream=None)
    is_new = stream is None
    is_brief = is_new and isinstance(source, ChainState) and num_draws * state.thin <= MEMORY
    log_weights = state.lag.log_weights if state.lag and is_brief else 0.0
    reader = Reader(f, log_density, state, constraints, log_weights)
    if is_new:
        stream = reader.empty_stream(state, num_draws, is_controlled)
        state = Driver(kernel, sampled, state).reset_counts(state, *[LEFT] * bool(stream.controls))
    reader.check_outputs(stream)
    num_chunks = -(-num_draws // stream.rows)

    def one_round(state: ChainState, stream: Stream) -> tuple[ChainState, Stream, Surveys]:
        driver = Driver(kernel, sampled, state, Plan(source, num_draws, effort, mesh, progress))
        room = min(whole_blocks(stream.rows, state.thin), num_chunks * stream.rows)
        total = num_draws * count_chains(state.midway) * (goal.max_rounds if goal else 1)

        keep = _gradient_of if stream.controls else None
        # Controls are fitted once the warm-up is over, so it gets a turn of its own, numbered -1.
        first = -1 if is_new and stream.controls else 0

        def turn(carry: tuple[ChainState, PyTree], index: Array) -> PyTree:
            (state, (stream, surveys)), index = carry, index + first
            if first:
                state, stream = _fit_if(index == 0, reader, num_draws, state, stream)
            count = jnp.minimum(num_draws - index * room, room).astype(jnp.int32) * (index >= 0)
            state, positions, info = detached(lambda: driver.draw(state, count, room, keep))
            kept = jnp.arange(room) < count
            drawn = Draws(positions, kept[:, None], info.get("gradient"))
            if num_draws % room:  # a surplus repeats the last draw, of which a snapshot is kept
                rows = jnp.where(kept, jnp.arange(room), count - 1)
                drawn = take(drawn, rows)._replace(kept=drawn.kept)
            chunks = jax.tree.map(lambda x: x.reshape(-1, stream.rows, *x.shape[1:]), drawn)

            @partial(jax.checkpoint, prevent_cse=False)
            def fold(sums: tuple[Stream, Surveys], draws: Draws) -> PyTree:
                return reader.fold(state, *sums, draws, total), None

            def add(sums: PyTree) -> PyTree:
                return lax.scan(fold, sums, chunks)[0]

            sums = stream, surveys
            sums = lax.cond(index >= 0, add, lambda x: x, sums) if first else add(sums)
            return (state, sums), None

        start, turns = (state, (stream, reader.empty_surveys())), -(-num_draws // room) - first
        tape = num_draws * size_in_bytes(state.current.position)
        tape += (tape + turns * size_in_bytes(state.tuning)) * bool(stream.controls)
        state, (stream, surveys) = _scan_within_tape(turn, start, turns, tape)
        return state, stream, surveys

    def probed(state: ChainState, stream: Stream, surveys: Surveys) -> _Run:
        state, tails = reader.probe(state, stream, is_brief)
        return _Run(state, stream, tails, surveys)

    def one_more(state: ChainState, stream: Stream) -> _Run:
        return probed(*one_round(state, stream.make_room(num_chunks)))

    def finish(
        state: ChainState, stream: Stream, tails: Tails | None, surveys: Surveys
    ) -> ChainEstimate:
        total = state.counts[EVALUATIONS]
        state, total = detached(lambda: counted(lambda: audit(state, kernel, sampled), total))
        status, total = detached(lambda: counted(lambda: precision_faults(state, sampled), total))
        state = dataclasses.replace(state, counts=state.counts | {EVALUATIONS: total})
        estimate = judge_terms(reader.conclude(state, stream, tails), surveys)
        status |= estimate.status | identity_faults(state, log_density)
        return with_angles_checked(dataclasses.replace(estimate, status=status), log_density)

    if not is_new:
        return warn_if_differentiated(_PARTIAL_GRADIENT, lambda: finish(*one_more(state, stream)))
    if goal is None:
        return finish(*probed(*one_round(state, stream)))
    no_tails = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: probed(state, stream, []).tails))
    start = _Run(state, stream, no_tails, reader.empty_surveys())
    estimate = finish(*_pursue(goal, one_more, reader.conclude, start))
    missed = flag(Status.NOT_CONVERGED, ~_is_reached(goal, estimate))
    return dataclasses.replace(estimate, status=estimate.status | missed)


def _gradient_of(current: State, _: Info) -> Info:
    return {"gradient": current.gradient}


def _fit_if(
    is_due: Array, reader: Reader, num_draws: int, state: ChainState, stream: Stream
) -> tuple[ChainState, Stream]:
    """Fit the controls, unless an earlier round did. Under `vmap`, only `is_due` saves work."""
    assert stream.controls is not None
    old, total = (
        (stream.controls, state.counts[EVALUATIONS]),
        num_draws * count_chains(state.midway),
    )

    @partial(jax.checkpoint, prevent_cse=False)
    def fit() -> PyTree:
        return lax.cond(
            stream.chunks == 0, lambda: reader.corrector.fit(state, *old, total), lambda: old
        )

    controls, spent = lax.cond(is_due, fit, lambda: old)
    state = dataclasses.replace(state, counts=state.counts | {EVALUATIONS: spent})
    return state, dataclasses.replace(stream, controls=controls)


def _is_reached(goal: Goal, estimate: ChainEstimate) -> Array:
    unsettled = Status.CHAINS_DISAGREE | Status.LOW_ESS | Status.HEAVY_TAILS | Status.NO_HITS
    precise = goal.shortfall(estimate.ess, ravel(estimate.stderr).max()) <= 1
    return precise & (estimate.status & unsettled.value == 0)


def _pursue(
    goal: Goal, one_more: Callable[..., PyTree], conclude: Callable[..., ChainEstimate], run: _Run
) -> _Run:
    """Add rounds to `run` until the estimate meets `goal`."""

    def goes_on(carry: PyTree) -> Array:
        rounds, estimate = carry[0], conclude(*carry[1][:3])
        done = _is_reached(goal, estimate) | is_invalid(estimate.status)
        return (rounds == 0) | ((rounds < goal.max_rounds) & ~done)

    return lax.while_loop(goes_on, lambda carry: (carry[0] + 1, one_more(*carry[1][:2])), (0, run))[
        1
    ]


def _scan_within_tape(chunk: Callable[..., PyTree], carry: PyTree, count: int, tape: int) -> PyTree:
    """Scan `chunk` over `count` indices, recomputing the draws if their `tape` has many bytes."""
    if tape <= _MAX_TAPE_BYTES:
        return lax.scan(chunk, carry, jnp.arange(count))[0]
    length = max(int(count**0.5), 1)

    @jax.checkpoint
    def stretch(carry: PyTree, indices: Array) -> PyTree:
        return lax.scan(chunk, carry, indices)

    whole = count - count % length
    carry = lax.scan(stretch, carry, jnp.arange(whole).reshape(-1, length))[0]
    return stretch(carry, jnp.arange(whole, count))[0] if whole < count else carry
