"""Expectations by Markov chains, without keeping the draws."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.checks import check_callable, check_option
from jaxmc._core.gradients.boundary.stream import Surveys, judge_terms
from jaxmc._core.gradients.rules import detached, refuse_if_differentiated
from jaxmc._core.results.status import is_invalid, report, with_findings
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import at_values, driver
from jaxmc._core.runtime.progress import interruptible
from jaxmc._core.statistics.tails.unseen import Tails
from jaxmc._core.trees import PyTree, ravel, zeros_like
from jaxmc.mcmc._estimate import LEFT, ChainEstimate, Reader
from jaxmc.mcmc._kernel import Kernel, count_chains
from jaxmc.mcmc._loop.driver import Driver
from jaxmc.mcmc._loop.prepare import POOLED_DENSITIES, prepare
from jaxmc.mcmc._loop.stream import Stream
from jaxmc.mcmc._monitors import verdict
from jaxmc.mcmc._monitors.lag import MEMORY
from jaxmc.mcmc._options import (
    GOAL_MISSED,
    NUM_DRAWS,
    Goal,
    check_controls,
    check_fresh,
    check_length,
    kernel_or_default,
)
from jaxmc.mcmc._pooling import flag_changes, last_levels
from jaxmc.mcmc._state import ChainState, Plan
from jaxmc.mcmc._summation import Tape, differentiated, sum_draws
from jaxmc.mcmc._target import Model

_PARTIAL_GRADIENT = (
    "the gradient of a resumed estimate leaves out the earlier draws; pass restart=True to "
    "estimate from the new draws alone"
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
    fresh = check_fresh(key, log_density, init, constraints, *counts, mesh, kernel._num_warmup)
    num_draws, goal = check_length(fresh, num_draws, target_ess, target_stderr, max_draws)
    check_callable("f", f)
    check_callable("log_density", log_density)
    is_controlled = check_controls(control_variates)
    check_option("reparameterize", reparameterize, (False, True))
    plan = Plan(fresh, num_draws, reparameterize, mesh, progress)
    arguments = plan, f, log_density, kernel, is_controlled
    with interruptible(progress):
        # Derivatives reweight fixed draws, so under an eager one the chains can still run bare.
        if goal is None and (found := at_values(_run_taped, *arguments)):
            return report(differentiated(*found[0], num_draws, f, log_density, constraints))
        return report(run_stream(*arguments, goal))


@driver
def run_stream(
    plan: Plan,
    f: Callable[[PyTree], PyTree],
    log_density: Callable[[PyTree], Array],
    kernel: Kernel,
    is_controlled: bool,
    goal: Goal | None = None,
    tape: Tape | None = None,
) -> ChainEstimate:
    """Run `expectation` without its checks."""
    source, num_draws = plan.source, plan.num_draws
    state = detached(lambda: prepare(plan, log_density, kernel))
    model = Model(log_density, state.transform, kernel)
    stream, state = state.stream, dataclasses.replace(state, stream=None)
    is_new = stream is None
    is_brief = is_new and isinstance(source, ChainState) and num_draws * state.thin <= MEMORY
    lag = state.monitors.get("lag")
    log_weights = lag.log_weights if lag and is_brief else 0.0
    reader = Reader.of(f, log_density, state, getattr(source, "constraints", None), log_weights)
    reader = reader._replace(clamped=getattr(source, "clamped", None))
    chains = Driver(model, state, plan)
    if is_new:
        stream = reader.empty_stream(state, num_draws, is_controlled)
        state = chains.reset_counts(state, *[LEFT] * bool(stream.controls))
    reader.check_outputs(stream)
    total = num_draws * count_chains(state.midway) * (goal.max_rounds if goal else 1)

    def one_round(state: ChainState, stream: Stream) -> _Run:
        if goal or not is_new:
            stream = stream.make_room(-(-num_draws // stream.rows))
        later = chains.from_step(state.step)
        state, stream, surveys = sum_draws(later, reader, state, stream, total, is_new, tape)
        state, tails = reader.probe(state, stream, is_brief)
        return _Run(state, stream, tails, surveys)

    if not is_new:
        state = detached(lambda: flag_changes(model, reader.observable, state, stream))
        return _go_on(lambda: _finish(model, reader, one_round(state, stream)), state)
    if goal is None:
        return _finish(model, reader, one_round(state, stream), tape)
    estimate = _finish(model, reader, _repeat_until(goal, one_round, reader, state, stream))
    return with_findings(estimate, {GOAL_MISSED: ~_is_reached(goal, estimate)})


def _run_taped(*arguments: Any) -> tuple[ChainEstimate, Tape]:
    return run_stream(*arguments, None, tape := Tape()), tape


def _go_on(run: Callable[[], ChainEstimate], state: ChainState) -> ChainEstimate:
    """Add to the estimate of `state`, with the doubts that its earlier draws bring."""
    estimate = refuse_if_differentiated(_PARTIAL_GRADIENT, run)
    return with_findings(estimate, {POOLED_DENSITIES: state.status & POOLED_DENSITIES.status.value})


def _finish(model: Model, reader: Reader, run: _Run, tape: Tape | None = None) -> ChainEstimate:
    state, audited = detached(lambda: verdict.audit(model, run.state))
    state, levels = detached(lambda: last_levels(model, state))
    stream = dataclasses.replace(run.stream, levels=levels)
    estimate, choice = reader.conclude(state, stream, run.tails)
    if tape:
        tape.choice = choice
    return with_findings(judge_terms(estimate, run.surveys), audited)


def _is_reached(goal: Goal, estimate: ChainEstimate) -> Array:
    return goal.is_reached(estimate.ess, ravel(estimate.stderr).max(), estimate.status)


def _repeat_until(
    goal: Goal,
    one_round: Callable[[ChainState, Stream], _Run],
    reader: Reader,
    state: ChainState,
    stream: Stream,
) -> _Run:
    """Add rounds until the estimate meets `goal`."""

    def goes_on(carry: tuple[Array, _Run]) -> Array:
        rounds, estimate = carry[0], reader.conclude(*carry[1][:3])[0]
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
