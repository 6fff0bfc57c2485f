"""The one loop that steps chains, and the state that it carries."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.devices import spread
from jaxmc._core.fusion import materialize
from jaxmc._core.keys import fast_key
from jaxmc._core.progress import tick
from jaxmc._core.status import Status, flag
from jaxmc._core.trees import PyTree, select
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._continuous import ContinuousKernel
from jaxmc.mcmc._energy import EnergyTrace
from jaxmc.mcmc._kernel import Clock, Info, Kernel, State, Target, count_chains
from jaxmc.mcmc._noise import numbered_key
from jaxmc.mcmc._rescue import rescue
from jaxmc.mcmc._start import all_finite, cast_like, make_target, start

_COUNTED = ("accepted", "diverged", "nan_density", "round_trip", "wrong_target")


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
    counts: dict[str, Array]  # of the events in `_COUNTED`, over `counted` steps after warm-up
    counted: Array
    energy: EnergyTrace | None
    restarted: Array
    status: Array
    transform: Transform
    kernel: Kernel | None  # kept only if it knows nothing of the model
    stream: PyTree  # the running sums of `expectation`, if any
    kernel_name: str = dataclasses.field(metadata={"static": True})
    thin: int = dataclasses.field(metadata={"static": True})


@dataclasses.dataclass(frozen=True)
class Driver:
    kernel: Kernel
    target: Target
    mesh: Mesh | None
    # The step at which this call's sampling begins and ends. No step is taken beyond the end.
    begin: Array
    end: Array
    progress: bool

    def __post_init__(self) -> None:
        # Traced once, for the shapes of its info and for the loop.
        object.__setattr__(self, "_move", jax.jit(lambda *args: self._step_kernel(*args)))

    def _step_kernel(self, key: Array, current: State, tuning: PyTree, clock: Clock) -> PyTree:
        step_key = numbered_key(key, clock.step)
        new, new_tuning, info = self.kernel.step(step_key, self.target, current, tuning, clock)
        return cast_like(new, current), cast_like(new_tuning, tuning), info

    def move(self, state: ChainState) -> tuple[State, PyTree, Info]:
        clock = Clock(state.step, state.num_warmup)
        return vars(self)["_move"](state.key, state.current, state.tuning, clock)

    def reset_counts(self, state: ChainState) -> ChainState:
        info = jax.eval_shape(self.move, state)[2]
        counted = (name for name in info if name.rpartition(".")[2] in _COUNTED)
        counts = {name: jnp.zeros(info[name].shape, jnp.int32) for name in counted}
        energy = EnergyTrace.empty(info["energy"]) if "energy" in info else None
        return dataclasses.replace(state, counts=counts, counted=jnp.int32(0), energy=energy)

    def step(self, state: ChainState) -> tuple[ChainState, Info]:
        clock = Clock(state.step, state.num_warmup)
        current, tuning, info = self.move(state)
        current, restarted = rescue(spread(current, self.mesh, -1), clock)
        if self.progress:
            tick("warm-up", state.step + 1, state.num_warmup, self.mesh)
            tick("sampling", state.step + 1 - self.begin, self.end - self.begin, self.mesh)
        return dataclasses.replace(
            state,
            step=state.step + 1,
            current=current,
            tuning=tuning,
            midway=select(state.step == state.num_warmup // 2, current.position, state.midway),
            counts={k: n + (info[k] & ~clock.in_warmup) for k, n in state.counts.items()},
            counted=state.counted + ~clock.in_warmup,
            energy=state.energy and state.energy.add(info["energy"], ~clock.in_warmup),
            restarted=state.restarted + restarted,
        ), info

    def draw(
        self, state: ChainState, count: int, record: Callable[[State, Info], PyTree]
    ) -> tuple[ChainState, PyTree]:
        """Take `count` draws, after whatever warm-up is left, and stack what `record` keeps.

        Warm-up and sampling share one loop body, so the model is compiled once.
        """
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.move, state)[2])

        def one_draw(state: ChainState, _: None) -> tuple[ChainState, PyTree]:
            stop = jnp.minimum(jnp.maximum(state.step, state.num_warmup) + state.thin, self.end)
            state, info = lax.while_loop(
                lambda carry: carry[0].step < stop,
                lambda carry: self.step(carry[0]),
                (state, blank),
            )
            return state, record(state.current, info)

        return lax.scan(one_draw, state, length=count)


@dataclasses.dataclass(frozen=True)
class Fresh:
    """How a new run starts."""

    key: Array
    init: Any
    constraints: Any
    num_chains: int
    num_warmup: int
    thin: int


jax.tree_util.register_dataclass(
    Fresh, ["key", "init", "constraints"], ["num_chains", "num_warmup", "thin"]
)


def prepare(
    source: Fresh | ChainState, log_density: Callable[[PyTree], Array], kernel: Kernel, mesh: Any
) -> tuple[ChainState, Target]:
    """The state to step from, of a new run or a resumed one, and the target."""
    if isinstance(source, ChainState):
        target = make_target(log_density, source.transform)
        return _refresh(source, kernel, target), target
    start_words, words = materialize(jax.random.key_data(jax.random.split(fast_key(source.key))))
    transform, target, current, status = start(
        fast_key(start_words),
        log_density,
        source.init,
        kernel,
        source.constraints,
        source.num_chains,
        mesh,
    )
    zero = jnp.int32(0)
    return ChainState(
        key=words,
        step=zero,
        num_warmup=jnp.int32(source.num_warmup),
        current=cast_like(current, current),
        tuning=jax.tree.map(_strong, kernel.init(target, current)),
        midway=current.position,
        counts={},
        counted=zero,
        energy=None,
        restarted=zero,
        status=status,
        transform=jax.tree.map(_strong, transform),
        kernel=jax.tree.map(_strong, kernel) if isinstance(kernel, ContinuousKernel) else None,
        stream=None,
        kernel_name=type(kernel).__name__,
        thin=source.thin,
    ), target


def _strong(leaf: Any) -> Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))


def _refresh(state: ChainState, kernel: Kernel, target: Target) -> ChainState:
    """Recompute what the state caches, since the density may have changed between the calls."""
    old = state.current
    new = cast_like(kernel.evaluate(target, old.position), old)
    # A difference in rounding alone must not part the run from an unbroken one.
    same = jnp.ones(count_chains(old.position), bool)
    for before, now in zip(jax.tree.leaves(old[1:]), jax.tree.leaves(new[1:]), strict=True):
        slack = 64 * jnp.finfo(now.dtype).eps * jnp.maximum(jnp.abs(now).max(), 1)
        same &= (jnp.abs(before - now) <= slack).reshape(-1, len(same)).all(0)
    status = state.status | flag(Status.INVALID_START, ~all_finite(new))
    return dataclasses.replace(state, current=select(same, old, new), status=status)
