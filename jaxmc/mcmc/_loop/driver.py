"""Takes a run through its warm-up and its draws, in stretches between two adaptations."""

import copy
import math
from functools import cache, partial

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.checks import MAX_COUNT
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import statistics
from jaxmc._core.runtime.devices import spread
from jaxmc._core.runtime.progress import steps_between_ticks, tick
from jaxmc._core.trees import PyTree, shapes_of, zeros_like
from jaxmc.mcmc._kernel import BLOCK, Clock, Info
from jaxmc.mcmc._loop import tallies
from jaxmc.mcmc._loop.adaptations import list_adaptations
from jaxmc.mcmc._loop.map_learning import step_as_learned
from jaxmc.mcmc._loop.program import Loop, describe_step, take_steps
from jaxmc.mcmc._loop.steps import Run
from jaxmc.mcmc._loop.storage import Rows
from jaxmc.mcmc._loop.tallies import as_run, as_state, kept_info
from jaxmc.mcmc._monitors import verdict
from jaxmc.mcmc._monitors.monitor import Turn
from jaxmc.mcmc._state import ChainState, Fresh, Plan
from jaxmc.mcmc._target import Model, constrained_rows
from jaxmc.mcmc._warmup.schedule import next_due


def whole_blocks(draws: int, thin: int) -> int:
    """Find the least multiple of `draws` whose steps fill their blocks."""
    return draws * BLOCK // math.gcd(draws * thin, BLOCK)


class Driver:
    """Steps the chains of one call, from `state` on.

    Its blocks are shorter if it has few steps, those of a `Fresh` source's warm-up included.
    """

    def __init__(self, model: Model, state: ChainState, plan: Plan) -> None:
        self.plan, self.first_step, self.num_steps = plan, state.step, plan.num_draws * state.thin
        self.limit = MAX_COUNT if plan.max_steps is None else state.step + plan.max_steps
        num_warmup = plan.source.max_warmup if isinstance(plan.source, Fresh) else 0
        self.total = num_warmup + self.num_steps
        self.loop = Loop.of(model, state, min(self.total, BLOCK), plan.mesh)
        self.warm_up = list_adaptations(model.kernel, state, plan)
        self.info, self.rounded = describe_step(self.loop, state.key, self.loop.pack(as_run(state)))

    def from_step(self, step: Array) -> "Driver":
        """Copy it, to count the progress of its draws from `step`."""
        later = copy.copy(self)
        later.first_step = step
        return later

    def reset_counts(self, state: ChainState, *also: str) -> ChainState:
        return tallies.reset(self.loop.model, state, self.info, self.rounded, *also)

    def draw(
        self, state: ChainState, count: Array, room: int, keep: str | None, constrains: bool = False
    ) -> tuple[ChainState, PyTree, Info]:
        """Step through whatever warm-up is left and through `count` draws, of at most `room`.

        Return their positions, in the user's space if it `constrains`, and their `kept_info`, with
        leaves [room, ..., chains]. Warm-up and sampling share a loop, so the model compiles once.
        """
        loop, run = self.loop, self.loop.pack(as_run(state))
        info = kept_info(keep, run.state, zeros_like(self.info))
        rows = Rows.filled(room + 1, *spread((run.state.position, info), loop.mesh, -1))
        steps = partial(take_steps, loop, keep, state.key, state.step)

        def stop(run: Run) -> Array:
            end = xp.maximum(state.step, run.num_warmup) + count * state.thin
            return xp.minimum(end, self.limit)

        def stretch(run: Run) -> Run:
            for adaptation in self.warm_up.before:
                run = adaptation.apply(run)
            run = step_as_learned(steps, run, xp.minimum(self._next_pause(run.clock), stop(run)))
            for adaptation in self.warm_up.after:
                run = adaptation.apply(run)
            self._show_progress(run.clock)
            return run

        run = run._replace(record=run.record._replace(rows=rows))
        run = control.while_loop(lambda run: run.step < stop(run), stretch, run)
        positions, info = statistics(Rows.read)(run.record.rows, room, shapes_of(info))
        positions, after = loop.unpacked(positions), as_state(loop.unpack(run), state)
        points = cache(lambda: constrained_rows(state.transform, positions))
        turn = Turn(loop.model, after, points, (after.counted - state.counted) // state.thin)
        return verdict.add_turn(turn), points() if constrains else positions, info

    def _next_pause(self, clock: Clock) -> Array:
        due = next_due(clock, dict.fromkeys(x.is_due for parts in self.warm_up for x in parts))
        if not self.plan.progress:
            return xp.where(clock.in_warmup, due, MAX_COUNT)
        gap = BLOCK * -(-steps_between_ticks(self.total) // BLOCK)
        due = xp.where(clock.in_warmup, xp.minimum(due, clock.num_warmup), MAX_COUNT)
        return xp.minimum(due, (clock.step // gap + 1) * gap)

    def _show_progress(self, clock: Clock) -> None:
        if self.plan.progress:
            done = clock.step - xp.maximum(self.first_step, clock.num_warmup)
            tick("warm-up", clock.step, clock.num_warmup, self.plan.mesh, MAX_COUNT)
            tick("sampling", done, self.num_steps, self.plan.mesh, MAX_COUNT)
