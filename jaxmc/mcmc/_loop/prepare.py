"""How a new run begins, and how a resumed one does."""

import dataclasses
import functools
from collections.abc import Callable

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.densities import FLOOR
from jaxmc._core.jaxpr.counting import add_counts, counted
from jaxmc._core.random import keys
from jaxmc._core.results.status import Check, Status, flag
from jaxmc._core.runtime.compile import phase, statistics
from jaxmc._core.runtime.control import materialize
from jaxmc._core.trees import PyTree, cast_like, is_own, select, strongly_typed
from jaxmc.mcmc._continuous import ContinuousKernel
from jaxmc.mcmc._initialize.start import start
from jaxmc.mcmc._kernel import Kernel, State, all_finite, count_chains
from jaxmc.mcmc._loop.map_learning import with_room_for_map
from jaxmc.mcmc._monitors import unmoved, verdict
from jaxmc.mcmc._state import EVALUATIONS, ChainState, Plan
from jaxmc.mcmc._target import Model, evaluate, watch_start

POOLED_DENSITIES = Check(
    "pools_densities",
    Status.CHAINS_DISAGREE,
    "f or the log density changed, and the estimate pools draws from before and after: pass "
    "restart=True to estimate from the new draws alone",
)
_LEAST_CHANGE = 0.02  # nats, over the chains; a mean then moves by at most so many deviations


def prepare(plan: Plan, log_density: Callable[[PyTree], Array], kernel: Kernel) -> ChainState:
    """Make the state to step from, of a new run or a resumed one."""
    if isinstance(source := plan.source, ChainState):
        if plan.reparameterize:
            tuning = with_room_for_map(kernel, source.tuning, source.current.position, None)
            source = dataclasses.replace(source, tuning=tuning)
        return _refresh(source, Model(log_density, source.transform, kernel))
    start_key, key = keys.split(keys.fast_key(source.key))
    start_words, words = materialize([keys.words_of(start_key), keys.words_of(key)])
    transform, target, current, status, evaluations = start(
        keys.key_of(start_words),
        log_density,
        source.init,
        kernel,
        source.constraints,
        source.num_chains,
        plan.mesh,
        climbs=source.max_warmup > 0,
        centres=source.centres,
        wraps=kernel._has_trajectories and is_own(kernel),
    )
    model = Model(log_density, transform, kernel)
    if model.is_flat:
        tuning = kernel.init(target, current)
    else:
        tuning, evaluations = _init(model, current, target.units, evaluations)
    if (is_angle := transform.mark_wrapped(current.position)) is not None:
        tuning = tuning._replace(is_angle=xp.asarray(is_angle))
    if plan.reparameterize:
        tuning = with_room_for_map(kernel, tuning, current.position, source.max_warmup)
    zero = xp.int32(0)
    return ChainState(
        key=words,
        step=zero,
        num_warmup=xp.int32(source.max_warmup),
        current=strongly_typed(current),
        tuning=strongly_typed(tuning),
        midway=current.position,
        counts={EVALUATIONS: evaluations},
        counted=zero,
        monitors={} if source.clamped is None else unmoved.holding(source.clamped, current),
        restarted=zero,
        restarted_mass=xp.float32(0),
        status=status,
        transform=strongly_typed(transform),
        kernel=strongly_typed(kernel) if isinstance(kernel, ContinuousKernel) else None,
        stream=None,
        kernel_name=type(kernel).__name__,
        thin=source.thin,
    )


@functools.partial(phase, is_brief=True)
def _init(model: Model, state: State, units: PyTree, spent: Array) -> tuple[PyTree, Array]:
    """Return the first tuning, and the evaluations so far."""
    kernel, target = model.kernel, dataclasses.replace(model.target, units=units)
    watch_start(kernel, state.position)
    return counted(lambda: kernel.init(target, state), spent)


def _refresh(state: ChainState, model: Model) -> ChainState:
    """Recompute what the state caches, since the density may have changed between the calls."""
    old, evaluations = state.current, xp.int32(0)
    if not jax.tree.leaves(old[1:]):
        return _refreshed(state, old, evaluations)
    new, _, evaluations = evaluate(model, old.position)
    return _refreshed(state, cast_like(new, old), evaluations)


def has_density_changed(before: Array, now: Array) -> Array:
    """Tell whether the chains' log densities have changed by more than a constant."""
    rounding = 64 * xp.finfo(now.dtype).eps * xp.abs(now).max()
    change = now - before
    size = change.std() if len(change) > 1 else xp.abs(change[0])  # one chain cannot tell
    return size > _LEAST_CHANGE + rounding


@statistics
def _refreshed(state: ChainState, new: State, evaluations: Array) -> ChainState:
    old = state.current
    # A difference in rounding alone must not part the run from an unbroken one.
    same = xp.ones(count_chains(old.position), bool)
    for before, now in zip(jax.tree.leaves(old[1:]), jax.tree.leaves(new[1:]), strict=True):
        slack = 64 * xp.finfo(now.dtype).eps * xp.fmax(xp.nanmax(xp.abs(now)), 1)
        same &= (xp.abs(before - now) <= slack).reshape(-1, len(same)).all(0)
    status = state.status | flag(Status.INVALID_START, ~all_finite(new[:2]))
    if new.log_density is not None:
        is_cut_off = (new.log_density <= FLOOR) & (old.log_density > FLOOR)
        status |= flag(Status.INVALID_START, is_cut_off)
    # An estimate that goes on pools its draws, so it remembers any change of the density.
    if state.stream is None:
        status &= ~POOLED_DENSITIES.status.value
    elif new.log_density is not None:
        status |= POOLED_DENSITIES(has_density_changed(old.log_density, new.log_density))[0]
    # Once the warm-up is over, only an estimate that goes on keeps the earlier count.
    goes_on = (state.step <= state.num_warmup) | (state.stream is not None)
    state = state.having_spent(add_counts(state.spent * goes_on, evaluations))
    return verdict.resume(
        old, dataclasses.replace(state, current=select(same, old, new), status=status)
    )
