"""The list of monitors, and the loops over it. The checks of the draws are in `_mixing.py`."""

import dataclasses
from collections.abc import Iterator
from functools import reduce
from typing import Any

from jax import Array

from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.results.status import Findings, conclude
from jaxmc.mcmc._kernel import Info, State
from jaxmc.mcmc._monitors import (
    conditionals,
    energy,
    events,
    floats,
    lag,
    reach,
    stalls,
    unmoved,
    valleys,
)
from jaxmc.mcmc._monitors.monitor import Monitor, Step, Turn
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._target import Model

# By the names of their records. `checkpoint/_schema.py` names those that are stored.
MONITORS: dict[str, Monitor] = {
    "events": events.MONITOR,  # divergences, stuck chains, NaN, tempering's round trips
    "floats": floats.MONITOR,  # values that are not finite, rounding, angles
    "reach": reach.MONITOR,  # the gradient's identities
    "energy": energy.MONITOR,  # the E-BFMI
    "stalls": stalls.MONITOR,  # chains that stand still in a tail
    "lag": lag.MONITOR,  # many chains behind a density that moves
    "has_moved": unmoved.MONITOR,  # coordinates that no chain moved
    "mismatches": conditionals.MONITOR,  # conditionals of another density
    "cut_off": valleys.MONITOR,  # a few of many chains behind a valley
}

Records = dict[str, Any]


def _active(records: Records) -> Iterator[tuple[str, Monitor, Any]]:
    for name, monitor in MONITORS.items():
        if name in records or monitor.init is None:
            yield name, monitor, records.get(name)


def _having(state: ChainState, records: Records) -> ChainState:
    records = {name: x for name, x in (state.monitors | records).items() if x is not None}
    return dataclasses.replace(state, monitors=records)


def init(model: Model, state: ChainState, info: Info) -> ChainState:
    due = {name: x for name, x in MONITORS.items() if x.merge or name not in state.monitors}
    return _having(state, {name: x.init(model, state, info) for name, x in due.items() if x.init})


def carry(records: Records) -> Records:
    return {name: x.carry(record) for name, x, record in _active(records) if x.update}


def update(carried: Records, step: Step) -> Records:
    return {name: x.update(record, step) for name, x, record in _active(carried) if x.update}


def add_turn(turn: Turn) -> ChainState:
    active = _active(turn.state.monitors)
    return _having(turn.state, {name: x.add_turn(y, turn) for name, x, y in active if x.add_turn})


def merge(parts: list[Records]) -> Records:
    return {
        name: reduce(x.merge, (part[name] for part in parts if name in part)) if x.merge else last
        for name, x, last in _active(parts[-1])
        if x.init
    }


def resume(old: State, state: ChainState) -> ChainState:
    for name, monitor, record in _active(state.monitors):
        if monitor.resume:
            record, midway = monitor.resume(record, old, state)
            state = dataclasses.replace(_having(state, {name: record}), midway=midway)
    return state


def audit(model: Model, state: ChainState) -> tuple[ChainState, Findings]:
    findings: Findings = {}
    for name, monitor, record in _active(state.monitors):
        if monitor.audit:
            record, found, cost = monitor.audit(record, model, state)
            state = _having(state, {name: record}).having_spent(add_counts(state.spent, cost))
            findings |= found
    return state, findings


def judge(state: ChainState) -> tuple[Array, dict[str, Array]]:
    found = (x.judge(record, state) for _, x, record in _active(state.monitors) if x.judge)
    status, details = conclude({key: x for findings in found for key, x in findings.items()})
    return status | state.status, details
