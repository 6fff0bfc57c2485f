"""Takes a run through its warm-up and its draws, and keeps the counts that its verdict reads."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.runtime.control import skip_unless
from jaxmc._core.runtime.devices import spread
from jaxmc._core.runtime.memory import size_in_bytes
from jaxmc._core.runtime.progress import tick
from jaxmc._core.trees import PyTree, select
from jaxmc.mcmc._kernel import BLOCK, Info, Kernel, State, Target, over_chains, reports
from jaxmc.mcmc._kernels.hamiltonian import HamiltonianKernel
from jaxmc.mcmc._loop.state import EVALUATIONS, ChainState, Fresh
from jaxmc.mcmc._loop.steps import LearningStepper, Run, Stepper
from jaxmc.mcmc._loop.storage import Rows
from jaxmc.mcmc._reparameterize.learning import Effort, lacks_map, map_of
from jaxmc.mcmc._verdict.energy import EnergyTrace, add_energy
from jaxmc.mcmc._verdict.mixing import watched
from jaxmc.mcmc._verdict.reach import identity_terms
from jaxmc.mcmc._verdict.stalls import Stalls
from jaxmc.mcmc._verdict.unmoved import add_moves, exempt
from jaxmc.mcmc._warmup.early_stop import settle
from jaxmc.mcmc._warmup.stranded import rescue

_COUNTED = ("accepted", "diverged", "nan_density", "round_trip", "wrong_target")


class Record(NamedTuple):
    """The fields of `ChainState` by these names, and the latest draws."""

    midway: PyTree
    counts: dict[str, Array]
    energy: tuple[Array, ...] | None  # its rows, which apart take no launch of their own
    restarted: Array
    restarted_mass: Array | None
    has_moved: list[Array | None] | None
    rows: Rows | None = None


def whole_blocks(draws: int, thin: int) -> int:
    """The least multiple of `draws` whose steps fill their blocks."""
    return draws * BLOCK // math.gcd(draws * thin, BLOCK)


def full_info(current: State, info: Info) -> Info:
    """What `Chains` holds."""
    info = {name: x for name, x in info.items() if name not in reports(info, "left_support")}
    return info if current.log_density is None else info | {"log_density": current.log_density}


class Plan(NamedTuple):
    """What one call is to do."""

    source: Fresh | ChainState | None = None
    num_draws: int = 0
    effort: Effort = Effort.NONE
    mesh: Mesh | None = None
    progress: bool = False
    max_steps: ArrayLike | None = None  # may stop it sooner, even within the warm-up


class Driver:
    """Steps the chains of one call, from `state` on.

    Its blocks are shorter if it has few steps, those of a `Fresh` source's warm-up included.
    """

    def __init__(
        self, kernel: Kernel, target: Target, state: ChainState, plan: Plan | None = None
    ) -> None:
        source, num_draws, effort, self.mesh, self.progress, max_steps = plan or Plan()
        learns = map_of(state.tuning) is not None
        self.stepper = (LearningStepper if learns else Stepper)(kernel, target)
        self.only_looks = effort is Effort.LOOK and not learns
        self.watch = lambda position: watched(target.constrain(position))
        self.size = size_in_bytes(state.current.position)
        self.is_rounded = over_chains(state.transform.is_rounded)
        self.first_step, self.num_steps = state.step, num_draws * state.thin
        self.limit = None if max_steps is None else state.step + max_steps
        fresh = source if isinstance(source, Fresh) else None
        self.length = min((fresh.max_warmup if fresh else 0) + self.num_steps, BLOCK)
        # Other kernels hardly ever forget their place within a block.
        self.is_crowd = fresh and fresh.num_warmup is None and isinstance(kernel, HamiltonianKernel)
        self.blank_info = self.stepper.blank_info(state.key, _as_run(state))

    def reset_counts(self, state: ChainState, *also: str) -> ChainState:
        info = self.blank_info
        counts = {name: x.astype(jnp.int32) for name, x in reports(info, *_COUNTED, *also).items()}
        if (rounded := jax.eval_shape(self.is_rounded, state.current.position)).size:
            counts["rounded"] = jnp.zeros(rounded.shape, jnp.int32)
        counts |= jax.tree.map(jnp.zeros_like, self._terms(state.current, state.midway))
        counts[EVALUATIONS] = state.counts[EVALUATIONS]
        energy = EnergyTrace.empty(info["energy"]) if "energy" in info else None
        point = jax.eval_shape(self.watch, state.current.position)
        stalls = Stalls.none(len(point), point.dtype) if "diverged" in counts else None
        return dataclasses.replace(
            state, counts=counts, counted=jnp.int32(0), energy=energy, stalls=stalls
        )

    def draw(
        self,
        state: ChainState,
        count: Array | int,
        room: int,
        keep: Callable[[State, Info], Info] | None,
    ) -> tuple[ChainState, PyTree, Info]:
        """Step through whatever warm-up is left and through `count` draws, of at most `room`.

        Returns their positions and what `keep` picks, with leaves [room, ..., chains]. Warm-up and
        sampling share one loop body, so the model is compiled once.
        """

        def begin(run: Run) -> Array:
            return jnp.maximum(state.step, run.clock.num_warmup)

        def stop(run: Run) -> Array:
            end = begin(run) + count * state.thin
            end = end if self.limit is None else jnp.minimum(end, self.limit)
            return jnp.where(lacks_map(run.tuning), 0, end) if self.only_looks else end

        def kept(current: State, info: Info) -> tuple[PyTree, Info]:
            info = keep(current, info) if keep else {}
            return spread((current.position, info), self.mesh, -1)

        def observe(run: Run, current: State, info: Info, is_wanted: Array) -> Record:
            # Every step writes to the row of the coming draw, and the last one to write is kept.
            taken = run.step - begin(run)
            row = jnp.where(is_wanted, jnp.maximum(taken, 0) // state.thin, room)
            is_last = (taken >= 0) & ((taken + 1) % state.thin == 0)
            rows = skip_unless(
                is_last, lambda x: x.write(row, *kept(current, info)), run.record.rows, self.size
            )
            return self._tally(run, current, info, is_wanted)._replace(rows=rows)

        run = _as_run(state, Rows.filled(room + 1, *kept(state.current, self.blank_info)))
        run = self.stepper.advance(state.key, run, stop, observe, self._pause, self.length)
        positions, info = run.record.rows.read(room, kept(state.current, self.blank_info)[1])
        after = _as_state(run, state)
        if state.stalls is not None:
            drawn = (after.counted - state.counted) // state.thin
            stalls = state.stalls.add(jax.vmap(self.watch)(positions), drawn)
            after = dataclasses.replace(after, stalls=stalls)
        if after.has_moved:
            held = self.stepper.kernel._held(after.current.position, after.tuning)
            after = dataclasses.replace(after, has_moved=exempt(after.has_moved, held))
        return after, positions, info

    def _tally(self, run: Run, current: State, info: Info, is_wanted: Array) -> Record:
        old, clock = run.record, run.clock
        counts = is_wanted & ~clock.in_warmup
        events = (
            info | {"rounded": self.is_rounded(current.position)} | self._terms(current, old.midway)
        )
        is_midway = is_wanted & (clock.step == clock.num_warmup // 2)
        return old._replace(
            midway=skip_unless(
                is_midway, partial(select, is_midway, current.position), old.midway, self.size
            ),
            counts={
                name: n + jnp.where(counts, events[name], False) for name, n in old.counts.items()
            },
            energy=old.energy and add_energy(old.energy, info["energy"], counts),
            has_moved=old.has_moved and add_moves(old.has_moved, current.position, old.midway),
        )

    def _terms(self, current: State, midway: PyTree) -> dict[str, Array]:
        is_hamiltonian = isinstance(self.stepper.kernel, HamiltonianKernel)
        return identity_terms(current, midway) if is_hamiltonian else {}

    def _pause(self, run: Run) -> Run:
        has_settled: Array | bool = False
        if self.is_crowd:
            num_warmup, midway = settle(run.state.position, run.record.midway, run.clock)
            has_settled = num_warmup < run.clock.num_warmup
            run = run._replace(num_warmup=num_warmup, record=run.record._replace(midway=midway))
        clock = run.clock
        moved = rescue(spread(run.state, self.mesh, -1), run.tuning, clock, has_settled)
        if self.progress:
            done = clock.step - jnp.maximum(self.first_step, clock.num_warmup)
            tick("warm-up", clock.step, clock.num_warmup, self.mesh, BLOCK)
            tick("sampling", done, self.num_steps, self.mesh, BLOCK)
        record = run.record._replace(restarted=run.record.restarted + moved.num_moved)
        if record.restarted_mass is not None:
            record = record._replace(restarted_mass=jnp.maximum(record.restarted_mass, moved.mass))
        return run._replace(state=moved.state, tuning=moved.tuning, record=record)


def _as_run(state: ChainState, rows: Rows | None = None) -> Run:
    counts = dict(state.counts)
    evaluations = counts.pop(EVALUATIONS)
    energy = state.energy and tuple(state.energy.rows)
    restarts = state.restarted, state.restarted_mass
    record = Record(state.midway, counts, energy, *restarts, state.has_moved, rows)
    return Run(state.step, state.num_warmup, state.current, state.tuning, evaluations, record)


def _as_state(run: Run, before: ChainState) -> ChainState:
    record, num_warmup = run.record, jnp.asarray(run.num_warmup)
    return dataclasses.replace(
        before,
        step=run.step,
        num_warmup=num_warmup,
        current=run.state,
        tuning=run.tuning,
        midway=record.midway,
        counts=record.counts | {EVALUATIONS: run.evaluations},
        counted=before.counted + jnp.maximum(run.step - jnp.maximum(before.step, num_warmup), 0),
        energy=record.energy and EnergyTrace(jnp.stack(record.energy)),
        restarted=record.restarted,
        restarted_mass=record.restarted_mass,
        has_moved=record.has_moved,
    )
