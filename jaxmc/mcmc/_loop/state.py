"""What a run carries from call to call, and how a new or a resumed run begins."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.densities import FLOOR
from jaxmc._core.jaxpr.counting import add_counts, counted
from jaxmc._core.random.keys import fast_key
from jaxmc._core.results.status import Status, flag
from jaxmc._core.runtime.control import materialize
from jaxmc._core.trees import PyTree, cast_like, select, strongly_typed
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._continuous import ContinuousKernel
from jaxmc.mcmc._initialize.start import start
from jaxmc.mcmc._kernel import NUM_WARMUP, Kernel, State, Target, all_finite, count_chains
from jaxmc.mcmc._loop.lag import Lag
from jaxmc.mcmc._reparameterize.learning import Effort, equip
from jaxmc.mcmc._target import make_target
from jaxmc.mcmc._verdict.energy import EnergyTrace
from jaxmc.mcmc._verdict.mixing import MANY_CHAINS, Past
from jaxmc.mcmc._verdict.stalls import Stalls
from jaxmc.mcmc._verdict.unmoved import nothing_moved

# Among the counts. It alone covers the warm-up too, and a run of checkpoint format 1 may lack it.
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
    restarted_mass: Array | None = None
    lag: Lag | None = None  # of many chains behind a density that moves
    stalls: Stalls | None = None  # of a kernel whose trajectories can diverge
    has_moved: list[Array | None] | None = None  # for each coordinate that is not free, and chain
    mismatches: dict[str, Array] | None = None  # of the kernel's conditionals with the density
    cut_off: Array | None = None  # how many of many chains a valley parts from the rest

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
    num_warmup: int | None  # None for a crowd, which takes `NUM_WARMUP` steps at most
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
    effort: Effort,
) -> tuple[ChainState, Target]:
    """The state to step from, of a new run or a resumed one, and the target."""
    if isinstance(source, ChainState):
        target = make_target(log_density, source.transform)
        source = dataclasses.replace(source, tuning=equip(kernel, source.tuning, effort, None))
        return _refresh(source, kernel, target), target
    start_words, words = materialize(jax.random.key_data(jax.random.split(fast_key(source.key))))
    transform, target, current, status, evaluations = start(
        fast_key(start_words),
        log_density,
        source.init,
        kernel,
        source.constraints,
        source.num_chains,
        mesh,
        climbs=source.max_warmup > 0,
        centres=source.centres,
    )
    tuning, evaluations = counted(lambda: kernel.init(target, current), evaluations)
    zero, is_many = jnp.int32(0), source.num_chains >= MANY_CHAINS
    conditionals = kernel._conditionals(target, current.position)
    return ChainState(
        key=words,
        step=zero,
        num_warmup=jnp.int32(source.max_warmup),
        current=strongly_typed(current),
        tuning=strongly_typed(equip(kernel, tuning, effort, source.max_warmup)),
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
        restarted_mass=jnp.float32(0),
        lag=Lag.none(source.num_chains) if is_many else None,
        has_moved=None if all(transform.free) else nothing_moved(current.position, transform),
        mismatches=dict.fromkeys(conditionals, jnp.float32(0)) or None,
        cut_off=zero if is_many and any(transform.free) else None,
    ), target


def _refresh(state: ChainState, kernel: Kernel, target: Target) -> ChainState:
    """Recompute what the state caches, since the density may have changed between the calls."""
    old = state.current
    new, evaluations = counted(lambda: cast_like(kernel.evaluate(target, old.position), old))
    # A difference in rounding alone must not part the run from an unbroken one.
    same = jnp.ones(count_chains(old.position), bool)
    for before, now in zip(jax.tree.leaves(old[1:]), jax.tree.leaves(new[1:]), strict=True):
        slack = 64 * jnp.finfo(now.dtype).eps * jnp.fmax(jnp.nanmax(jnp.abs(now)), 1)
        same &= (jnp.abs(before - now) <= slack).reshape(-1, len(same)).all(0)
    status = state.status | flag(Status.INVALID_START, ~all_finite(new[:2]))
    if new.log_density is not None:
        is_cut_off = (new.log_density <= FLOOR) & (old.log_density > FLOOR)
        status |= flag(Status.INVALID_START, is_cut_off)
    # Once the warm-up is over, only an estimate that goes on keeps the earlier count.
    goes_on = (state.step <= state.num_warmup) | (state.stream is not None)
    earlier = state.counts.get(EVALUATIONS, state.step * len(same)) * goes_on
    counts = state.counts | {EVALUATIONS: add_counts(earlier, evaluations)}
    state = dataclasses.replace(state, current=select(same, old, new), counts=counts, status=status)
    if state.lag is None or state.stream is not None:  # an estimate that goes on is of one density
        return state
    lag, midway = state.lag.follow(old, state.current, state.midway, state.counted)
    return dataclasses.replace(state, lag=lag, midway=midway)
