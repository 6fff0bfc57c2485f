"""What the loop records for the verdict: the counts of events, and the monitors' records."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime.control import skip_unless
from jaxmc._core.runtime.memory import size_in_bytes
from jaxmc._core.trees import PyTree, select, zeros_like
from jaxmc.mcmc._kernel import Clock, Info, State, reports
from jaxmc.mcmc._loop.steps import Run
from jaxmc.mcmc._loop.storage import Rows
from jaxmc.mcmc._monitors import verdict
from jaxmc.mcmc._monitors.events import EVENTS
from jaxmc.mcmc._monitors.monitor import Step
from jaxmc.mcmc._monitors.reach import identity_terms
from jaxmc.mcmc._state import EVALUATIONS, ChainState
from jaxmc.mcmc._target import Model


def reset(model: Model, state: ChainState, info: Info, rounded: Array, *also: str) -> ChainState:
    """Begin anew, for steps with these shapes of their `info` and of their `rounded` marks."""
    events = reports(info, *EVENTS, *also) | ({"rounded": rounded} if rounded.size else {})
    counts = {name: xp.zeros(x.shape, xp.int32) for name, x in events.items()}
    if model.kernel._has_trajectories:
        counts |= zeros_like(identity_terms(state.current, state.midway))
    counts[EVALUATIONS] = state.counts[EVALUATIONS]
    state = dataclasses.replace(state, counts=counts, counted=xp.int32(0))
    return verdict.init(model, state, info)


class Record(NamedTuple):
    """The fields of `ChainState` by these names, and the latest draws."""

    midway: PyTree
    counts: dict[str, Array]
    monitors: dict[str, Any]  # only those that each step updates
    restarted: Array
    restarted_mass: Array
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
            monitors=verdict.update(self.monitors, Step(position, events, self.midway, counts)),
        )


def merge(states: list[Any]) -> ChainState:
    """Return the last of the `states` of consecutive runs, with the tallies of all."""
    last = states[-1]
    counts = {name: sum(x.counts.get(name, 0) for x in states) for name in last.counts}
    counted, monitors = sum(x.counted for x in states), verdict.merge([x.monitors for x in states])
    return dataclasses.replace(last, counts=counts, counted=counted, monitors=monitors)


def kept_info(keep: str | None, current: State, info: Info) -> Info:
    """Pick what is stored beside a draw: "info" as `Chains` holds it, "gradient", or nothing."""
    if keep != "info":
        return {"gradient": current.gradient} if keep else {}
    info = {name: x for name, x in info.items() if name not in reports(info, "left_support")}
    return info if current.log_density is None else info | {"log_density": current.log_density}


def as_run(state: ChainState) -> Run:
    counts = dict(state.counts)
    evaluations = counts.pop(EVALUATIONS)
    restarts = state.restarted, state.restarted_mass
    record = Record(state.midway, counts, verdict.carry(state.monitors), *restarts)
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
        monitors=before.monitors | record.monitors,
        restarted=record.restarted,
        restarted_mass=record.restarted_mass,
    )
