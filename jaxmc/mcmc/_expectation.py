"""Expectations by Markov chains, without keeping the draws."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.checks import MAX_COUNT, check_callable, describe, output_shape
from jaxmc._core.compile import compiled
from jaxmc._core.estimate import Estimate, make_estimate
from jaxmc._core.footprint import footprint
from jaxmc._core.gradients import detached, guard_jumps, score, warn_if_differentiated
from jaxmc._core.moments import no_hits
from jaxmc._core.platform import chunk_size
from jaxmc._core.progress import interruptible
from jaxmc._core.status import Status, flag, is_invalid, report
from jaxmc._core.trees import PyTree, is_float, ravel
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._driver import ChainState, Driver, Fresh, prepare
from jaxmc.mcmc._faults import faults
from jaxmc.mcmc._kernel import Kernel, count_chains, over_chains
from jaxmc.mcmc._mixing import count_batches, watched
from jaxmc.mcmc._options import (
    NUM_DRAWS,
    NUM_WARMUP,
    Goal,
    check_fresh,
    check_length,
    kernel_or_default,
)
from jaxmc.mcmc._start import make_target
from jaxmc.mcmc._stream import Stream

# A gradient keeps the draws for its backward pass up to this size. Beyond it, it draws them again.
_MAX_TAPE_BYTES = 2**28
_PARTIAL_GRADIENT = (
    "the gradient of a resumed estimate leaves out the earlier draws; pass restart=True to "
    "estimate from the new draws alone"
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ChainEstimate(Estimate):
    """An `Estimate` with the `state` that `mcmc.resume` continues from."""

    state: ChainState


def expectation(
    key: Array,
    f: Callable[[PyTree], PyTree],
    log_density: Callable[[PyTree], Array],
    init: Any,
    *,
    kernel: Kernel | None = None,
    constraints: Any = None,
    num_chains: int | None = None,
    num_warmup: int = NUM_WARMUP,
    num_draws: int = NUM_DRAWS,
    thin: int = 1,
    target_ess: float | None = None,
    target_stderr: float | None = None,
    max_draws: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> ChainEstimate:
    """Estimate E[f(x)] under an unnormalised density, in the memory of the chains' state.

    `f` maps one position to an array or a pytree; the other arguments are those of `sample`. The
    error bar accounts for autocorrelation (batch means, with Geyer's 1992 truncation). The value is
    differentiable in whatever `f`, `log_density` and `constraints` depend on, by reweighting.
    `target_ess` and `target_stderr` work under `jit` and `vmap` here, and in forward mode only.

    Returns:
        An `Estimate` shaped like the output of `f`, with the `state` to resume from.

    >>> def second_moment(scale):
    ...     def log_density(x):
    ...         return -((x / scale) ** 2) / 2
    ...     return expectation(jax.random.key(0), jnp.square, log_density, 0.0).value
    >>> [round(float(x)) for x in jax.value_and_grad(second_moment)(1.0)]
    [1, 2]
    """
    fresh = check_fresh(key, init, constraints, num_chains, num_warmup, thin, mesh)
    num_draws, goal = check_length(fresh, num_draws, target_ess, target_stderr, max_draws)
    check_callable("f", f)
    check_callable("log_density", log_density)
    kernel = kernel_or_default(kernel)
    with interruptible(progress):
        return report(run_stream(fresh, f, log_density, kernel, num_draws, goal, mesh, progress))


@compiled
def run_stream(
    source: Fresh | ChainState,
    f: Callable[[PyTree], PyTree],
    log_density: Callable[[PyTree], Array],
    kernel: Kernel,
    num_draws: int,
    goal: Goal | None,
    mesh: Mesh | None,
    progress: bool,
) -> ChainEstimate:
    """`expectation` without its checks."""
    state = detached(lambda: prepare(source, log_density, kernel, mesh)[0])
    frozen_target = make_target(log_density, state.transform)
    one = jax.tree.map(lambda x: x[..., 0], state.current.position)
    point = state.transform.constrain(one)[0]
    like = output_shape("f", f, point)

    # The same density and map again, this time with their derivatives.
    transform = state.transform
    if isinstance(source, Fresh):
        transform = Transform(source.constraints, point, transform.free)
    target = make_target(guard_jumps("log_density", log_density, point, is_density=True), transform)
    guarded_f = guard_jumps("f", lambda x: f(transform.constrain(x)[0]), one)
    outputs = jax.jit(over_chains(lambda x: ravel(guarded_f(x))))

    def fold(stream: Stream, positions: PyTree, kept: Array, reference: Array) -> Stream:
        # Less one reference value, a large term in the parameters alone cancels early.
        log_weights = score(jax.vmap(target)(positions) - reference)
        snapshot = _watched_floats(jax.tree.map(lambda x: x[-1], positions))
        return stream.add(jax.vmap(outputs)(positions), log_weights, kept, snapshot)

    stream = state.stream
    if stream is None:
        each = footprint(lambda x: (guarded_f(x), log_density(transform.constrain(x)[0])), one)
        values = jax.eval_shape(outputs, state.midway)
        stream = _empty_stream(values, state.midway, each, num_draws)
        blank = Driver(kernel, frozen_target, mesh, state.step, state.step, False)
        state = blank.reset_counts(state)
    elif stream.sums.shape[1] != sum(x.size for x in jax.tree.leaves(like)):
        raise ValueError(f"f returns {describe(like)}, unlike the f of the run that is resumed")
    state = dataclasses.replace(state, stream=None)
    num_chunks = -(-num_draws // stream.rows)
    reference = target(jax.tree.map(lambda x: x[..., :1], state.current.position))

    def one_round(state: ChainState, stream: Stream) -> tuple[ChainState, Stream]:
        begin = jnp.maximum(state.step, state.num_warmup)
        driver = Driver(
            kernel, frozen_target, mesh, begin, begin + num_draws * state.thin, progress
        )

        def chunk(carry: tuple[ChainState, Stream], index: Array) -> PyTree:
            state, stream = carry
            state, positions = detached(lambda: driver.draw(state, stream.rows, _position))
            kept = index * stream.rows + jnp.arange(stream.rows)[:, None] < num_draws
            stream = jax.checkpoint(fold, prevent_cse=False)(stream, positions, kept, reference)
            return (state, stream), None

        return _scan_within_tape(chunk, (state, stream), num_chunks, num_draws)

    def conclude(state: ChainState, stream: Stream) -> ChainEstimate:
        fixed, midway = lax.stop_gradient(stream), state.midway
        stderr, mixing = fixed.judge(lax.stop_gradient(outputs(midway)), state.num_warmup)
        status, details = faults(state)
        status |= fixed.moments.status & ~Status.INVALID_WEIGHTS.value
        status |= mixing.status | mixing.ess_status | no_hits(f, point, fixed.moments)
        if fixed.snapshots.size:
            places = fixed.judge_positions(_watched_floats(midway), state.num_warmup)
            status |= flag(Status.CHAINS_DISAGREE, places.disagree)
        status |= flag(Status.STUCK_CHAINS, _is_frozen(state) & fixed.moments.is_constant.all())
        count = fixed.moments.sums.w.sum()
        ess = jnp.where(fixed.moments.is_constant.all(), count, mixing.ess.min())
        estimate = make_estimate(
            like,
            stream.moments.mean,
            stderr,
            stream.replicates,
            ess=jnp.where(status & Status.STUCK_CHAINS.value, jnp.nan, ess),
            num_evaluations=jnp.minimum(count + count_chains(midway), MAX_COUNT - 127),
            status=status,
            details=details | {"rhat": jnp.nanmax(mixing.rhat)},
        )
        return ChainEstimate(**vars(estimate), state=dataclasses.replace(state, stream=fixed))

    if isinstance(source, ChainState) and source.stream is not None:
        roomy = stream.make_room(num_chunks)
        return warn_if_differentiated(_PARTIAL_GRADIENT, lambda: conclude(*one_round(state, roomy)))
    if goal is None:
        return conclude(*one_round(state, stream))

    def is_reached(estimate: ChainEstimate) -> Array:
        unsettled = Status.CHAINS_DISAGREE | Status.LOW_ESS | Status.HEAVY_TAILS | Status.NO_HITS
        precise = (estimate.ess >= goal.ess) & jnp.all(ravel(estimate.stderr) <= goal.stderr)
        return precise & (estimate.status & unsettled.value == 0)

    def go_on(carry: tuple[Any, ChainState, Stream]) -> Array:
        estimate = conclude(*carry[1:])
        done = is_reached(estimate) | is_invalid(estimate.status)
        return (carry[0] == 0) | ((carry[0] < goal.max_rounds) & ~done)

    _, state, stream = lax.while_loop(
        go_on,
        lambda c: (c[0] + 1, *one_round(c[1], c[2].make_room(num_chunks))),
        (0, state, stream),
    )
    estimate = conclude(state, stream)
    missed = flag(Status.NOT_CONVERGED, ~is_reached(estimate))
    return dataclasses.replace(estimate, status=estimate.status | missed)


def _position(current: Any, _: Any) -> PyTree:
    return current.position


def _watched_floats(position: PyTree) -> Array:
    """Discrete states are left to `f`: their symmetric modes are common, and often harmless."""
    floats = [leaf for leaf in jax.tree.leaves(position) if is_float(leaf)]
    return watched(floats) if floats else jnp.zeros((0, count_chains(position)))


def _is_frozen(state: ChainState) -> Array:
    pairs = zip(*map(jax.tree.leaves, (state.midway, state.current.position)), strict=True)
    unmoved = jnp.all(jnp.stack([jnp.all(before == now) for before, now in pairs]))
    return unmoved & (state.counted * count_chains(state.midway) >= 20)


def _empty_stream(values: Array, position: PyTree, elements_each: int, num_draws: int) -> Stream:
    chains = count_chains(position)
    batch = -(-num_draws // count_batches(chains))
    rows = -(-batch // -(-batch // chunk_size(chains * elements_each)))
    return Stream.empty(values, _watched_floats(position), rows, -(-num_draws // rows))


def _scan_within_tape(
    chunk: Callable[..., PyTree], carry: PyTree, count: int, draws: int
) -> PyTree:
    """Scan `chunk` over `count` indices, recomputing the draws if their tape would be large."""
    size = draws * sum(
        x.size * x.dtype.itemsize for x in jax.tree.leaves(carry[0].current.position)
    )
    if size <= _MAX_TAPE_BYTES:
        return lax.scan(chunk, carry, jnp.arange(count))[0]
    length = max(int(count**0.5), 1)

    @jax.checkpoint
    def stretch(carry: PyTree, indices: Array) -> PyTree:
        return lax.scan(chunk, carry, indices)

    whole = count - count % length
    carry = lax.scan(stretch, carry, jnp.arange(whole).reshape(-1, length))[0]
    return stretch(carry, jnp.arange(whole, count))[0] if whole < count else carry
