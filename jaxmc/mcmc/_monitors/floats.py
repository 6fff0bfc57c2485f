"""The checks at the end of a run that evaluate the density at points of their own."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.counting import add_counts, counted
from jaxmc._core.results.status import run_checks
from jaxmc._core.runtime.compile import at_points, phase, statistics
from jaxmc._core.runtime.control import only_if
from jaxmc._core.statistics.precision import NUM_PROBES, flag_coarse, flag_noisy
from jaxmc._core.trees import PyTree
from jaxmc.constraints._sets import Circle
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._kernel import count_chains
from jaxmc.mcmc._monitors import valleys
from jaxmc.mcmc._monitors.conditionals import mismatches
from jaxmc.mcmc._monitors.reach import UNREACHED, misses_identities
from jaxmc.mcmc._noise import numbered_key
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._target import Model, watch_start

_EVERY = 256  # steps between two audits, for chains that are resumed for a few steps at a time
_STEPS_TO_CROSS = 16  # over fewer, a sound chain may well stay behind a valley
_TYPICAL_ESS = 30_000  # of a run with the defaults


class Audit(NamedTuple):
    state: ChainState  # with new `mismatches` and `cut_off`, which `faults` reads
    status: Array
    details: dict[str, Array]
    cost: Array  # in evaluations


def audit(model: Model, state: ChainState) -> Audit:
    state, cost = _renew(model, state)
    transform, position = state.transform, state.current.position
    status, details = run_checks((UNREACHED, misses_identities(state, model.log_density)))
    if any(transform.free):
        status |= statistics(_flag_coarse)(_scalars(transform, position))
        status |= flag_noisy(model.levels, position, transform.only_free(state.midway))
        cost = add_counts(cost, NUM_PROBES * count_chains(position))
    if any(isinstance(x, Circle) for x in transform.constraints):
        is_cut, entry = _check_angles(model.log_density, transform, position)
        status, details = status | is_cut, details | entry
    return Audit(state, status, details, cost)


def _renew(model: Model, state: ChainState) -> tuple[ChainState, Array]:
    position = state.current.position

    def renew(found: PyTree) -> PyTree:
        errors, cut_off, cost = found
        if errors is not None:
            errors, cost = _mismatches(numbered_key(~state.key, state.step), model, position)
        if cut_off is not None:
            is_comparable = state.step - state.num_warmup // 2 >= _STEPS_TO_CROSS
            is_comparable &= ~xp.asarray(state.past.has_moved)
            count = valleys.count_cut_off(model.levels, state.transform, position, state.midway)
            cut_off = is_comparable * count
            cost = add_counts(cost, valleys.EVALUATIONS_A_CHAIN * count_chains(position))
        return errors, cut_off, cost

    if state.mismatches is None and state.cut_off is None:
        return state, xp.int32(0)
    begin = state.step - state.counted
    is_due = (begin <= state.num_warmup) | (begin // _EVERY < state.step // _EVERY)
    errors, cut_off, cost = only_if(is_due, renew, (state.mismatches, state.cut_off, xp.int32(0)))
    return dataclasses.replace(state, mismatches=errors, cut_off=cut_off), cost


def _flag_coarse(scalars: list[Array]) -> Array:
    return flag_coarse(scalars, _TYPICAL_ESS, continuous=True)


@partial(phase, is_brief=True)
def _mismatches(key: Array, model: Model, position: PyTree) -> tuple[dict[str, Array], Array]:
    watch_start(model.kernel, position)
    return counted(lambda: mismatches(key, model.kernel, model.target, position))


def _scalars(transform: Transform, position: PyTree) -> list[Array]:
    if not any(transform.constraints):
        return jax.tree.leaves(transform.only_free(position))
    return at_points(Partial(Transform.scalars, transform), position)


@partial(phase, is_brief=True)
def _check_angles(
    log_density: Any, transform: Transform, position: PyTree
) -> tuple[Array, dict[str, Array]]:
    return transform.check_angles(log_density, position, xp.zeros(count_chains(position)))
