"""What a run carries from call to call, and how a new or a resumed run begins."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.densities import FLOOR
from jaxmc._core.jaxpr.counting import add_counts, counted
from jaxmc._core.random import keys
from jaxmc._core.results.status import Status, flag
from jaxmc._core.runtime.compile import (
    phase,
    statistics,
)
from jaxmc._core.runtime.control import materialize
from jaxmc._core.trees import PyTree, cast_like, select, strongly_typed
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._continuous import ContinuousKernel
from jaxmc.mcmc._initialize.start import start
from jaxmc.mcmc._kernel import NUM_WARMUP, Kernel, State, all_finite, count_chains
from jaxmc.mcmc._loop.lag import Lag
from jaxmc.mcmc._reparameterize.learning import MapMode, with_room_for_map
from jaxmc.mcmc._target import Model, evaluate, watch_start
from jaxmc.mcmc._verdict.energy import EnergyTrace
from jaxmc.mcmc._verdict.mixing import MANY_CHAINS, Past
from jaxmc.mcmc._verdict.stalls import Stalls
from jaxmc.mcmc._verdict.unmoved import nothing_moved

# Among the counts. It alone covers the warm-up too.
EVALUATIONS = "evaluations"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ChainState:
    """Everything that `mcmc.resume` needs besides the log density. Its fields are private."""

    key: Array  # raw words, so that it can be stored
    step: Array
    num_warmup: Array
    current: State
    tuning: PyTree
    midway: PyTree  # the position halfway through the warm-up
    counts: dict[str, Array]  # of events such as "diverged", over `counted` steps after warm-up
    counted: Array
    energy: EnergyTrace | None
    restarted: Array
    status: Array
    transform: Transform
    kernel: Kernel | None  # kept only if it knows nothing of the model
    stream: PyTree  # the running sums of `expectation`, if any
    kernel_name: str = dataclasses.field(metadata={"static": True})
    thin: int = dataclasses.field(metadata={"static": True})
    restarted_mass: Array
    lag: Lag | None  # of many chains behind a density that moves
    stalls: Stalls | None  # of a kernel whose trajectories can diverge
    has_moved: list[Array | None] | None  # for each coordinate that is not free, and chain
    mismatches: dict[str, Array] | None  # of the kernel's conditionals with the density
    cut_off: Array | None  # how many of many chains a valley parts from the rest

    @property
    def past(self) -> Past:
        return Past(self.num_warmup, self.lag is not None and self.lag.has_moved, self.counted)


@dataclasses.dataclass(frozen=True)
class Fresh:
    """How a new run starts."""

    key: Array
    init: Any
    constraints: Any
    num_chains: int
    num_warmup: int | None  # None for 1024 chains or more, which take `NUM_WARMUP` steps at most
    thin: int
    centres: bool = True  # whether bounds may enclose zero

    @property
    def max_warmup(self) -> int:
        return NUM_WARMUP if self.num_warmup is None else self.num_warmup


jax.tree_util.register_dataclass(
    Fresh, ["key", "init", "constraints"], ["num_chains", "num_warmup", "thin", "centres"]
)


def prepare(
    source: Fresh | ChainState,
    log_density: Callable[[PyTree], Array],
    kernel: Kernel,
    mesh: Any,
    map_mode: MapMode,
) -> ChainState:
    """Make the state to step from, of a new run or a resumed one."""
    if isinstance(source, ChainState):
        source = dataclasses.replace(
            source, tuning=with_room_for_map(kernel, source.tuning, map_mode, None)
        )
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
        mesh,
        climbs=source.max_warmup > 0,
        centres=source.centres,
    )
    model = Model(log_density, transform, kernel)
    conditionals: list[str] = []
    if model.is_flat:
        tuning = kernel.init(target, current)
    else:
        tuning, evaluations, conditionals = _init(model, current, target.units, evaluations)
    zero, is_many = xp.int32(0), source.num_chains >= MANY_CHAINS
    return ChainState(
        key=words,
        step=zero,
        num_warmup=xp.int32(source.max_warmup),
        current=strongly_typed(current),
        tuning=strongly_typed(with_room_for_map(kernel, tuning, map_mode, source.max_warmup)),
        midway=current.position,
        counts={EVALUATIONS: evaluations},
        counted=zero,
        energy=None,
        restarted=zero,
        status=status,
        transform=strongly_typed(transform),
        kernel=strongly_typed(kernel) if isinstance(kernel, ContinuousKernel) else None,
        stream=None,
        kernel_name=type(kernel).__name__,
        thin=source.thin,
        restarted_mass=xp.float32(0),
        stalls=None,
        lag=Lag.none(source.num_chains) if is_many else None,
        has_moved=None if all(transform.free) else nothing_moved(current.position, transform),
        mismatches=dict.fromkeys(conditionals, xp.float32(0)) or None,
        cut_off=zero if is_many and any(transform.free) else None,
    )


@functools.partial(phase, is_brief=True)
def _init(
    model: Model, state: State, units: PyTree, spent: Array
) -> tuple[PyTree, Array, list[str]]:
    """Return the first tuning, the evaluations so far, and the names of the conditionals."""
    kernel, target = model.kernel, dataclasses.replace(model.target, units=units)
    watch_start(kernel, state.position)
    tuning, spent = counted(lambda: kernel.init(target, state), spent)
    return tuning, spent, list(kernel._conditionals(target, state.position))


def _refresh(state: ChainState, model: Model) -> ChainState:
    """Recompute what the state caches, since the density may have changed between the calls."""
    old, evaluations = state.current, xp.int32(0)
    if not jax.tree.leaves(old[1:]):
        return _refreshed(state, old, evaluations)
    new, _, evaluations = evaluate(model, old.position)
    return _refreshed(state, cast_like(new, old), evaluations)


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
    # Once the warm-up is over, only an estimate that goes on keeps the earlier count.
    goes_on = (state.step <= state.num_warmup) | (state.stream is not None)
    earlier = state.counts[EVALUATIONS] * goes_on
    counts = state.counts | {EVALUATIONS: add_counts(earlier, evaluations)}
    state = dataclasses.replace(state, current=select(same, old, new), counts=counts, status=status)
    if state.lag is None or state.stream is not None:  # an estimate that goes on is of one density
        return state
    lag, midway = state.lag.follow(old, state.current, state.midway, state.counted)
    return dataclasses.replace(state, lag=lag, midway=midway)
