"""The parts of a warm-up that act between stretches of steps. `_warmup/schedule.py` says when.

The step size adapts at every step, and so within the kernel.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.arrays import xp
from jaxmc._core.runtime.compile import statistics
from jaxmc._core.runtime.devices import spread
from jaxmc._core.trees import PyTree
from jaxmc.mcmc._initialize.scouts import mark_scouts
from jaxmc.mcmc._kernel import NUM_WARMUP, Clock, Kernel
from jaxmc.mcmc._loop.map_learning import can_learn_map, learn_map
from jaxmc.mcmc._loop.steps import Run, refit
from jaxmc.mcmc._loop.stranded import can_rescue, rescue
from jaxmc.mcmc._state import ChainState, Fresh, Plan
from jaxmc.mcmc._warmup.early_stop import stop_if_settled
from jaxmc.mcmc._warmup.schedule import is_refit_due, is_rescue_due, may_stop_early

Rule = Callable[[Clock], Array]


class Adaptation(NamedTuple):
    is_due: Rule  # where the steps have to pause for it
    apply: Callable[[Run], Run]  # at any pause; it changes nothing unless it is due


class WarmUp(NamedTuple):
    """A run that stops at a pause has applied only those `after`, and resumes with the others."""

    before: list[Adaptation]  # each stretch
    after: list[Adaptation]


def list_adaptations(kernel: Kernel, state: ChainState, plan: Plan) -> WarmUp:
    before, after = [Adaptation(is_refit_due, partial(_refit, kernel))], []
    if can_learn_map(state.tuning):
        before.append(Adaptation(is_refit_due, partial(_learn_map, state.current.position)))
    # Other kernels hardly ever forget their place within a block.
    has_open_end = isinstance(plan.source, Fresh) and plan.source.num_warmup is None
    if stops_early := has_open_end and kernel._has_trajectories:
        after.append(Adaptation(may_stop_early, _stop_early))
    if can_rescue(state.current, state.tuning):
        is_due = partial(_is_rescue_due, state.current.gradient is not None, stops_early)
        scouts = mark_scouts(state.transform, state.current.position)
        after.append(Adaptation(is_due, partial(_rescue, is_due, plan.mesh, scouts)))
    return WarmUp(before, after)


def _refit(kernel: Kernel, run: Run) -> Run:
    return run._replace(tuning=statistics(refit)(kernel, run.tuning, run.clock))


def _learn_map(like: PyTree, run: Run) -> Run:
    return run._replace(tuning=learn_map(run.tuning, like, run.clock))


def _stop_early(run: Run) -> Run:
    num_warmup, midway = stop_if_settled(run.state.position, run.record.midway, run.clock)
    return run._replace(num_warmup=num_warmup, record=run.record._replace(midway=midway))


def _is_rescue_due(has_gradient: bool, stops_early: bool, clock: Clock) -> Array:
    is_due = is_rescue_due(clock, has_gradient)
    if stops_early:  # a warm-up that has just been cut short will not reach the usual time
        is_due |= (2 * clock.step == clock.num_warmup) & (clock.num_warmup < NUM_WARMUP)
    return is_due


def _rescue(is_due: Rule, mesh: Mesh | None, scouts: np.ndarray, run: Run) -> Run:
    moved = rescue(spread(run.state, mesh, -1), run.tuning, run.clock, is_due(run.clock), scouts)
    record = run.record._replace(
        restarted=run.record.restarted + moved.num_moved,
        restarted_mass=xp.maximum(run.record.restarted_mass, moved.mass),
    )
    return run._replace(state=moved.state, tuning=moved.tuning, record=record)
