"""What a part of the verdict is."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.results.status import Findings
from jaxmc._core.runtime.control import only_if
from jaxmc._core.trees import PyTree
from jaxmc.mcmc._kernel import Info, State
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._target import Model

T = TypeVar("T")

_EVERY = 256  # steps between two audits, for chains that are resumed for a few steps at a time


class Step(NamedTuple):
    position: PyTree
    info: Info
    midway: PyTree
    is_counted: Array  # false in the warm-up


class Turn(NamedTuple):
    """The draws of one pass through the compiled loop."""

    model: Model
    state: ChainState  # after them
    points: Callable[[], PyTree]  # in the user's space, with leaves [rows, ..., chains]
    filled: Array  # rows


class Monitor(NamedTuple):
    """Functions of a record, which is kept in `ChainState.monitors`. Each may be left out.

    Attributes:
        judge: Gives the checks and their figures.
        init: Makes the record, from the shapes of a step's info; or None if the monitor does not
            apply. Without `init` it always applies, and its record is None.
        update: Adds a step, in the compiled loop. That holds the record in the form of `carry`.
        add_turn: Adds what is read from whole runs of draws, and undoes `carry`.
        merge: Pools the records of consecutive calls. With it, each call begins a new one.
        resume: Follows any change of the density since an old `State`. It also gives `midway`.
        audit: Evaluates the density at points of its own, at the end of a call. It gives the new
            record, findings that no record keeps, and the count of evaluations.
    """

    judge: Callable[[Any, ChainState], Findings] | None = None
    init: Callable[[Model, ChainState, Info], Any] | None = None
    update: Callable[[Any, Step], Any] | None = None
    carry: Callable[[Any], Any] = lambda record: record
    add_turn: Callable[[Any, Turn], Any] | None = None
    merge: Callable[[Any, Any], Any] | None = None
    resume: Callable[[Any, State, ChainState], tuple[Any, PyTree]] | None = None
    audit: Callable[[Any, Model, ChainState], tuple[Any, Findings, Array | int]] | None = None


def renew_if_due(
    record: T, state: ChainState, renew: Callable[[], tuple[T, Array]]
) -> tuple[T, Findings, Array]:
    """Audit in the first call after the warm-up, and then only every so many steps."""
    begin = state.step - state.counted
    is_due = (begin <= state.num_warmup) | (begin // _EVERY < state.step // _EVERY)
    record, cost = only_if(is_due, lambda _: renew(), (record, xp.int32(0)))
    return record, {}, cost
