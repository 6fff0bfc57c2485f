"""Takes a run through its warm-up and its draws, in stretches between two adaptations."""

import copy
import dataclasses
import math
from functools import partial
from typing import NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.checks import MAX_COUNT
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import (
    phase,
    result_shapes,
    statistics,
)
from jaxmc._core.runtime.devices import spread
from jaxmc._core.runtime.progress import steps_between_ticks, tick
from jaxmc._core.trees import PyTree, shapes_of, take, zeros_like
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._kernel import BLOCK, Info, reports
from jaxmc.mcmc._loop.map_learning import MapMode, lacks_map, learn_if_due, map_of
from jaxmc.mcmc._loop.program import Loop, describe_step, take_steps
from jaxmc.mcmc._loop.steps import Run, refit
from jaxmc.mcmc._loop.storage import Rows
from jaxmc.mcmc._loop.stranded import rescue
from jaxmc.mcmc._loop.tallies import EVENTS, as_run, as_state, kept_info
from jaxmc.mcmc._monitors.energy import EnergyTrace
from jaxmc.mcmc._monitors.mixing import watched
from jaxmc.mcmc._monitors.stalls import Stalls
from jaxmc.mcmc._monitors.unmoved import exempt
from jaxmc.mcmc._reparameterize.map import Map
from jaxmc.mcmc._state import EVALUATIONS, ChainState, Fresh
from jaxmc.mcmc._target import Model, constrained_rows, watch_start
from jaxmc.mcmc._verdict.reach import identity_terms
from jaxmc.mcmc._warmup.early_stop import stop_if_settled
from jaxmc.mcmc._warmup.schedule import next_adaptation


def whole_blocks(draws: int, thin: int) -> int:
    """Find the least multiple of `draws` whose steps fill their blocks."""
    return draws * BLOCK // math.gcd(draws * thin, BLOCK)


class Plan(NamedTuple):
    """What one call is to do."""

    source: Fresh | ChainState | None = None
    num_draws: int = 0
    map_mode: MapMode = MapMode.NEVER
    mesh: Mesh | None = None
    progress: bool = False
    max_steps: ArrayLike | None = None  # may stop it sooner, even within the warm-up


class Driver:
    """Steps the chains of one call, from `state` on.

    Its blocks are shorter if it has few steps, those of a `Fresh` source's warm-up included.
    """

    def __init__(self, model: Model, state: ChainState, plan: Plan | None = None) -> None:
        source, num_draws, map_mode, mesh, self.progress, max_steps = plan or Plan()
        fresh = source if isinstance(source, Fresh) else None
        self.first_step, self.num_steps = state.step, num_draws * state.thin
        self.limit = MAX_COUNT if max_steps is None else state.step + max_steps
        self.total = (fresh.max_warmup if fresh else 0) + self.num_steps
        self.loop = Loop.of(model, state, min(self.total, BLOCK), mesh)
        self.stops_for_map = (
            map_mode is MapMode.ON_DEMAND and not on_host() and not map_of(state.tuning)
        )
        self.has_gradient = state.current.gradient is not None
        # Other kernels hardly ever forget their place within a block.
        self.stops_early = bool(fresh and fresh.num_warmup is None and self.loop.is_hamiltonian)
        self.info, self.rounded = describe_step(self.loop, state.key, self.loop.pack(as_run(state)))

    def from_step(self, step: Array) -> "Driver":
        """Copy it, to count the progress of its draws from `step`."""
        later = copy.copy(self)
        later.first_step = step
        return later

    def reset_counts(self, state: ChainState, *also: str) -> ChainState:
        events = reports(self.info, *EVENTS, *also)
        events |= {"rounded": self.rounded} if self.rounded.size else {}
        counts = {name: xp.zeros(x.shape, xp.int32) for name, x in events.items()}
        if self.loop.is_hamiltonian:
            counts |= zeros_like(identity_terms(state.current, state.midway))
        counts[EVALUATIONS] = state.counts[EVALUATIONS]
        energy = EnergyTrace.empty(self.info["energy"]) if "energy" in self.info else None
        stalls = None
        if "diverged" in counts:
            point = result_shapes(_watched_rows, state.transform, take(state.midway, None))
            stalls = Stalls.none(point.shape[1], point.dtype)
        return dataclasses.replace(
            state, counts=counts, counted=xp.int32(0), energy=energy, stalls=stalls
        )

    def draw(
        self, state: ChainState, count: Array | int, room: int, keep: str | None
    ) -> tuple[ChainState, PyTree, Info]:
        """Step through whatever warm-up is left and through `count` draws, of at most `room`.

        Returns their positions and `kept_info`, with leaves [room, ..., chains]. Warm-up and
        sampling share one loop, so the model is compiled once.
        """
        loop, run = self.loop._replace(keep=keep), self.loop.pack(as_run(state))
        info = kept_info(keep, run.state, zeros_like(self.info))
        rows = Rows.filled(room + 1, *spread((run.state.position, info), loop.mesh, -1))
        run = run._replace(record=run.record._replace(rows=rows))

        def stop(run: Run) -> Array:
            end = xp.minimum(
                xp.maximum(state.step, run.num_warmup) + count * state.thin, self.limit
            )
            return xp.where(lacks_map(run.tuning), 0, end) if self.stops_for_map else end

        def stretch(run: Run) -> Run:
            tuning = statistics(refit)(loop.model.kernel, run.tuning, run.clock)
            run = run._replace(tuning=learn_if_due(tuning, run.clock))
            run = self._steps(loop, state, run, xp.minimum(self._next_pause(run), stop(run)))
            return self._pause(run)

        run = control.while_loop(lambda run: run.step < stop(run), stretch, run)
        positions, info = statistics(Rows.read)(run.record.rows, room, shapes_of(info))
        positions, after = loop.unpacked(positions), as_state(loop.unpack(run), state)
        return _after_draws(loop.model, state, after, positions), positions, info

    def _next_pause(self, run: Run) -> Array:
        due = next_adaptation(run.clock, self.has_gradient, self.stops_early)
        if not self.progress:
            return xp.where(run.clock.in_warmup, due, MAX_COUNT)
        gap = BLOCK * -(-steps_between_ticks(self.total) // BLOCK)
        due = xp.where(run.clock.in_warmup, xp.minimum(due, run.num_warmup), MAX_COUNT)
        return xp.minimum(due, (run.step // gap + 1) * gap)

    def _steps(self, loop: Loop, state: ChainState, run: Run, until: Array) -> Run:
        """Step with the map if it is in use. Without it, the steps cost no more than plain ones."""
        if (learned := map_of(run.tuning)) is None:
            return take_steps(loop, state.key, state.step, run, until)

        def steps(by: Map | None, run: Run) -> Run:
            return _with_map(
                take_steps(loop, state.key, state.step, _with_map(run, by), until), None
            )

        run = control.only_if(~learned.is_used, partial(steps, None), _with_map(run, None))
        with jax.named_scope("mapped"):
            run = control.only_if(learned.is_used, partial(steps, learned), run)
        return _with_map(run, learned)

    def _pause(self, run: Run) -> Run:
        """End the warm-up early, move stranded chains, and show the progress."""
        has_settled: Array | bool = False
        mesh = self.loop.mesh
        if self.stops_early:
            num_warmup, midway = stop_if_settled(run.state.position, run.record.midway, run.clock)
            has_settled = num_warmup < run.clock.num_warmup
            run = run._replace(num_warmup=num_warmup, record=run.record._replace(midway=midway))
        clock = run.clock
        moved = rescue(spread(run.state, mesh, -1), run.tuning, clock, has_settled)
        if self.progress:
            done = clock.step - xp.maximum(self.first_step, clock.num_warmup)
            tick("warm-up", clock.step, clock.num_warmup, mesh, MAX_COUNT)
            tick("sampling", done, self.num_steps, mesh, MAX_COUNT)
        record = run.record._replace(
            restarted=run.record.restarted + moved.num_moved,
            restarted_mass=xp.maximum(run.record.restarted_mass, moved.mass),
        )
        return run._replace(state=moved.state, tuning=moved.tuning, record=record)


def _with_map(run: Run, learned: Map | None) -> Run:
    return run._replace(tuning=run.tuning._replace(map=learned))


def _after_draws(
    model: Model, before: ChainState, after: ChainState, positions: PyTree
) -> ChainState:
    """Add what the verdict reads from whole runs of draws."""
    if before.stalls is not None:
        drawn = (after.counted - before.counted) // before.thin
        points = _watched_rows(model.transform, positions)
        after = dataclasses.replace(
            after, stalls=statistics(Stalls.add)(before.stalls, points, drawn)
        )
    if after.has_moved:
        has_moved = _exempt_held(
            model.kernel, after.has_moved, after.current.position, after.tuning
        )
        after = dataclasses.replace(after, has_moved=has_moved)
    return after


@partial(phase, is_brief=True)
def _exempt_held(
    kernel: PyTree, has_moved: list[Array | None], position: PyTree, tuning: PyTree
) -> list[Array | None]:
    watch_start(kernel, position)
    return exempt(has_moved, kernel._held(position, tuning))


def _watched_rows(transform: Transform, positions: PyTree) -> Array:
    return statistics(watched)(constrained_rows(transform, positions), 1)
