"""What a run keeps track of for its verdict: counts of events, and the parts in `_monitors`.

Each is `reset`, updated in the compiled loop by `Record.add` or after it by `add_draws`, and can be
merged over consecutive runs.
"""

import dataclasses
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime.compile import phase, result_shapes, statistics
from jaxmc._core.runtime.control import skip_unless
from jaxmc._core.runtime.memory import size_in_bytes
from jaxmc._core.trees import PyTree, select, take, zeros_like
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._kernel import Clock, Info, Kernel, State, reports
from jaxmc.mcmc._loop.steps import Run
from jaxmc.mcmc._loop.storage import Rows
from jaxmc.mcmc._mixing import watched
from jaxmc.mcmc._monitors.energy import EnergyTrace, add_energy
from jaxmc.mcmc._monitors.reach import identity_terms
from jaxmc.mcmc._monitors.stalls import Stalls
from jaxmc.mcmc._monitors.unmoved import add_moves, exempt
from jaxmc.mcmc._state import EVALUATIONS, ChainState
from jaxmc.mcmc._target import Model, constrained_rows, watch_start

EVENTS = "accepted", "diverged", "nan_density", "round_trip", "wrong_target"


def reset(model: Model, state: ChainState, info: Info, rounded: Array, *also: str) -> ChainState:
    """Begin anew, for steps with these shapes of their `info` and of their `rounded` marks."""
    events = reports(info, *EVENTS, *also) | ({"rounded": rounded} if rounded.size else {})
    counts = {name: xp.zeros(x.shape, xp.int32) for name, x in events.items()}
    if model.kernel._has_trajectories:
        counts |= zeros_like(identity_terms(state.current, state.midway))
    counts[EVALUATIONS] = state.counts[EVALUATIONS]
    energy, stalls = EnergyTrace.empty(info["energy"]) if "energy" in info else None, None
    if "diverged" in counts:
        point = result_shapes(_watched_rows, state.transform, take(state.midway, None))
        stalls = Stalls.none(point.shape[1], point.dtype)
    zero = xp.int32(0)
    return dataclasses.replace(state, counts=counts, counted=zero, energy=energy, stalls=stalls)


def _watched_rows(transform: Transform, positions: PyTree) -> Array:
    return watched(constrained_rows(transform, positions), 1)


class Record(NamedTuple):
    """The fields of `ChainState` by these names, and the latest draws."""

    midway: PyTree
    counts: dict[str, Array]
    energy: tuple[Array, ...] | None  # its rows, which apart take no launch of their own
    restarted: Array
    restarted_mass: Array
    has_moved: list[Array | None] | None
    rows: Rows | None = None

    def add(self, position: PyTree, events: Info, clock: Clock, is_wanted: Array) -> "Record":
        """Count the step that began at `clock`, and led to `position`."""
        counts = is_wanted & ~clock.in_warmup
        is_midway = is_wanted & (clock.step == clock.num_warmup // 2)
        mark, size = partial(select, is_midway, position), size_in_bytes(position)
        return self._replace(
            midway=skip_unless(is_midway, mark, self.midway, size),
            counts={
                name: n + jnp.where(counts, events[name], False) for name, n in self.counts.items()
            },
            energy=self.energy and add_energy(self.energy, events["energy"], counts),
            has_moved=self.has_moved and add_moves(self.has_moved, position, self.midway),
        )


def add_draws(model: Model, before: ChainState, after: ChainState, points: PyTree) -> ChainState:
    """Add what is read from whole runs of draws. The stalls take `points` in the user's space."""
    stalls, has_moved = before.stalls, after.has_moved
    if stalls is not None:
        drawn = (after.counted - before.counted) // before.thin
        stalls = statistics(Stalls.add)(stalls, statistics(watched)(points, 1), drawn)
    if has_moved:
        has_moved = _exempt_held(model.kernel, has_moved, after.current.position, after.tuning)
    return dataclasses.replace(after, stalls=stalls, has_moved=has_moved)


@partial(phase, is_brief=True)
def _exempt_held(
    kernel: Kernel, has_moved: list[Array | None], position: PyTree, tuning: PyTree
) -> list[Array | None]:
    watch_start(kernel, position)
    return exempt(has_moved, kernel._held(position, tuning))


def merge(states: list[ChainState]) -> ChainState:
    """Return the last of the `states` of consecutive runs, with the tallies of all."""
    last = states[-1]
    counts = {name: sum(x.counts.get(name, 0) for x in states) for name in last.counts}
    merged: dict[str, Any] = {"counts": counts, "counted": sum(x.counted for x in states)}
    for name in ("stalls", "energy"):
        if monitor := getattr(last, name):
            parts = filter(None, (getattr(x, name) for x in states))
            merged[name] = reduce(type(monitor).merge, parts)
    return dataclasses.replace(last, **merged)


def kept_info(keep: str | None, current: State, info: Info) -> Info:
    """Pick what is stored beside a draw: "info" as `Chains` holds it, "gradient", or nothing."""
    if keep != "info":
        return {"gradient": current.gradient} if keep else {}
    info = {name: x for name, x in info.items() if name not in reports(info, "left_support")}
    return info if current.log_density is None else info | {"log_density": current.log_density}


def as_run(state: ChainState) -> Run:
    counts = dict(state.counts)
    evaluations = counts.pop(EVALUATIONS)
    energy = state.energy and tuple(state.energy.rows)
    restarts = state.restarted, state.restarted_mass
    record = Record(state.midway, counts, energy, *restarts, state.has_moved)
    return Run(state.step, state.num_warmup, state.current, state.tuning, evaluations, record)


def as_state(run: Run, before: ChainState) -> ChainState:
    record, num_warmup = run.record, xp.asarray(run.num_warmup)
    return dataclasses.replace(
        before,
        step=run.step,
        num_warmup=num_warmup,
        current=run.state,
        tuning=run.tuning,
        midway=record.midway,
        counts=record.counts | {EVALUATIONS: run.evaluations},
        counted=before.counted + xp.maximum(run.step - xp.maximum(before.step, num_warmup), 0),
        energy=record.energy and EnergyTrace(xp.stack(record.energy)),
        restarted=record.restarted,
        restarted_mass=record.restarted_mass,
        has_moved=record.has_moved,
    )
