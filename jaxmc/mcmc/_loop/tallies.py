"""What is recorded at each step, within the compiled loop: the draws, and the verdict's counts."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime.control import skip_unless
from jaxmc._core.runtime.memory import size_in_bytes
from jaxmc._core.trees import PyTree, select
from jaxmc.mcmc._kernel import Clock, Info, State, reports
from jaxmc.mcmc._loop.steps import Run
from jaxmc.mcmc._loop.storage import Rows
from jaxmc.mcmc._monitors.energy import EnergyTrace, add_energy
from jaxmc.mcmc._monitors.unmoved import add_moves
from jaxmc.mcmc._state import EVALUATIONS, ChainState

EVENTS = "accepted", "diverged", "nan_density", "round_trip", "wrong_target"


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


def kept_info(keep: str | None, current: State, info: Info) -> Info:
    """Pick what is stored beside a draw: "info" as `Chains` holds it, "gradient", or nothing."""
    if keep != "info":
        return {"gradient": current.gradient} if keep else {}
    info = {name: x for name, x in info.items() if name not in reports(info, "left_support")}
    return info if current.log_density is None else info | {"log_density": current.log_density}


def as_run(state: ChainState, rows: Rows | None = None) -> Run:
    counts = dict(state.counts)
    evaluations = counts.pop(EVALUATIONS)
    energy = state.energy and tuple(state.energy.rows)
    restarts = state.restarted, state.restarted_mass
    record = Record(state.midway, counts, energy, *restarts, state.has_moved, rows)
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
