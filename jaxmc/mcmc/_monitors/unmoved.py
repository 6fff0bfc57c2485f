"""Coordinates that no chain has ever moved, on which all chains agree for no good reason."""

from functools import partial

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.results.status import Check, Findings, Status
from jaxmc._core.runtime.compile import phase
from jaxmc._core.trees import PyTree, is_float
from jaxmc.mcmc._kernel import Info, Kernel, State
from jaxmc.mcmc._monitors.monitor import Monitor, Step, Turn
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._target import Model, watch_start

Marks = list[Array | None]  # booleans for each leaf that the kernel moves in place

_UNMOVED = Check(
    "has_unmoved_coordinate",
    Status.STUCK_CHAINS,
    "no chain ever moved some coordinate from its start, so its other values, and any mode that "
    "they lead to, went unseen: start the chains at different values of it, with a function of a "
    "key as init; update it together with the coordinates that pin it; or, if it is a constant, "
    "take it out of the position",
)


def _init(model: Model, state: ChainState, info: Info) -> Marks | None:
    pairs = zip(jax.tree.leaves(state.midway), state.transform.free, strict=True)
    marks = [None if is_free else _is_structural(x) for x, is_free in pairs]
    return None if all(state.transform.free) else marks


def holding(clamped: Array, state: State) -> dict[str, Marks]:
    """Begin the record of a field whose `clamped` sites no kernel can move."""
    sites = state.position
    return {"has_moved": [xp.zeros_like(sites, bool) | clamped.reshape(*sites.shape[:-1], 1)]}


def _update(has_moved: Marks, step: Step) -> Marks:
    triples = zip(has_moved, *map(jax.tree.leaves, (step.position, step.midway)), strict=True)
    return [None if marks is None else marks | (new != old) for marks, new, old in triples]


def _add_turn(has_moved: Marks, turn: Turn) -> Marks:
    return _exempt(turn.model.kernel, has_moved, turn.state.current.position, turn.state.tuning)


@partial(phase, is_brief=True)
def _exempt(kernel: Kernel, has_moved: Marks, position: PyTree, tuning: PyTree) -> Marks:
    """Mark the coordinates that are held constant by right."""
    watch_start(kernel, position)
    pairs = zip(has_moved, jax.tree.leaves(kernel._held(position, tuning)), strict=True)
    return [None if marks is None else marks | is_held for marks, is_held in pairs]


def _judge(has_moved: Marks, state: ChainState) -> Findings:
    count = sum(xp.sum(~marks.any(-1), dtype=xp.int32) for marks in jax.tree.leaves(has_moved))
    return {"unmoved_coordinates": count, _UNMOVED: count > 0}


def _is_structural(leaf: Array) -> Array:
    """Mark the upper triangle of a square matrix, where factors and correlations have constants."""
    shape = leaf.shape[-3:-1]
    if not (is_float(leaf) and leaf.ndim > 2 and shape[0] == shape[1]):
        return xp.zeros_like(leaf, bool)
    return xp.zeros_like(leaf, bool) | ~np.tri(shape[0], k=-1, dtype=bool)[..., None]


MONITOR = Monitor(_judge, _init, _update, add_turn=_add_turn)
