"""Fits controls to the end of the warm-up, and subtracts them from later draws."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.continuity.findings import Jumps
from jaxmc._core.jaxpr.counting import counted
from jaxmc._core.jaxpr.custom_rules import has_backward_rule, has_own_derivative
from jaxmc._core.jaxpr.staging import has_derivative, stage
from jaxmc._core.runtime.compile import analysis, phase, statistics, traced_once
from jaxmc._core.trees import PyTree, is_float, partition, select, take
from jaxmc.mcmc._continuous import flatten, unflatten_like
from jaxmc.mcmc._controls import validity
from jaxmc.mcmc._controls.polynomials import Controls, Polynomials, matched
from jaxmc.mcmc._kernel import Clock
from jaxmc.mcmc._kernels.hamiltonian import Tuning
from jaxmc.mcmc._observable import Observable, values_at
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._target import make_target
from jaxmc.mcmc._warmup.window import ENOUGH_DRAWS


class Fit(NamedTuple):
    """The controls, and what they were fitted to. Arrays are [slots, ..., chains]."""

    controls: Controls
    spent: Array  # evaluations so far
    positions: PyTree
    gradients: Array
    weights: Array
    fitter: Array  # maps centred values to slopes


def empty_controls(observable: Observable, state: ChainState, outputs: int) -> Controls | None:
    """Return None if the kernel keeps no gradients, or the controls could not be trusted."""
    if not (isinstance(state.tuning, Tuning) and state.tuning.window):
        return None
    if state.tuning.is_angle is not None:  # polynomials are not periodic
        return None
    one, controls = take(state.midway, (..., 0)), Controls.empty(state.tuning, outputs)
    is_usable = _smoothness(observable, one).can_be_checked
    is_usable = is_usable and (not controls.is_matched or _has_curvature(observable, one))
    return controls if is_usable else None


@statistics
def fit_controls(
    observable: Observable, state: ChainState, like: Controls, spent: Array, total: int
) -> Fit:
    """Fit controls for a mean of `total` draws, and test whether they are valid."""
    window, current = state.tuning.window, state.current
    slots, _, chains = window.values[0].shape
    kept = np.s_[..., :: max(slots * chains // ENOUGH_DRAWS, 1)]
    is_filled = (window.weights(Clock(state.step, state.num_warmup))[kept] > 0) & (state.step > 0)
    now = flatten(take(current.position, kept))[0]
    # The user's functions must not see the zeros of a slot that was never filled.
    x, g = select(is_filled, take(window.values, kept), (now, current.gradient[kept]))
    weights = (is_filled | ~is_filled.any()).astype(x.dtype)
    positions = _unflatten_rows(take(current.position, kept), x)
    values = values_at(observable, positions)
    controls, fitter = _polynomials(observable, state).fit(like, x, g, values, weights, total)
    is_valid = xp.bool(True)
    if _smoothness(observable, take(state.midway, (..., 0))).needs_check:
        here = take(current.position, kept), current.gradient[kept], state.tuning.metric.scale
        is_valid, spent = _is_smooth(observable, x, *here, spent)
    return Fit(controls._replace(is_valid=is_valid), spent, positions, g, weights, fitter)


def explained(
    observable: Observable,
    state: ChainState,
    controls: Controls,
    positions: PyTree,
    gradients: Array,
) -> Array:
    """Compute what they explain of f, [rows, outputs, chains], at `positions` [rows, ...]."""
    floats = [x.reshape(len(x), -1, x.shape[-1]) for x in jax.tree.leaves(positions) if is_float(x)]
    return _polynomials(observable, state).predict(controls, xp.concatenate(floats, 1), gradients)


def _unflatten_rows(like: PyTree, x: Array) -> PyTree:
    """Put each row of `x` [rows, dim, chains] in the place of the floats of the position `like`."""
    rows = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (len(x), *leaf.shape)), like)
    floats, combine = partition(rows, is_float)
    return combine(
        unflatten_like([jax.ShapeDtypeStruct(y.shape[1:-1], y.dtype) for y in floats], x)
    )


def _polynomials(observable: Observable, state: ChainState) -> Polynomials:
    f = Partial(_of_vector, observable, take(state.midway, (..., 0)))
    return Polynomials(state.tuning.metric, state.tuning.map, state.tuning.rotations, f)


def _of_vector(observable: Observable, one: PyTree, x: Array) -> Array:
    unflatten = flatten(take(one, (..., None)))[1]
    return observable.values(take(unflatten(x[:, None]), (..., 0)))


class _Smoothness(NamedTuple):
    needs_check: bool
    can_be_checked: bool


@analysis
@traced_once
def _smoothness(observable: Observable, one: PyTree) -> _Smoothness:
    found, has_own_rules = _read_density(observable, one)
    needs_probes = bool(found.steps or found.trial or has_own_rules)
    can_probe = validity.can_probe(found) and (found.is_safe or not needs_probes)
    return _Smoothness(bool(found.steps or has_own_rules), can_probe)


def _read_density(observable: Observable, one: PyTree) -> tuple[Jumps, bool]:
    """Find its jumps, and whether the user wrote part of its derivative."""
    model = stage(observable.log_density, jax.eval_shape(observable.point, one)).jaxpr
    return find_jumps(observable.own_density, one).on_point(), has_own_derivative(model)


@analysis
def _has_curvature(observable: Observable, one: PyTree) -> bool:
    found, x = find_jumps(observable.values, one), flatten(take(one, (..., None)))[0]
    is_forward = not has_backward_rule(found.staged.jaxpr)
    terms = partial(matched, partial(_of_vector, observable, one))
    return (
        is_forward
        and found.is_safe
        and not found.is_flat
        and has_derivative(terms, x, x, x[None], x[None])
    )


@partial(phase, is_brief=True)
def _is_smooth(
    observable: Observable, x: Array, position: PyTree, gradient: Array, scale: Array, spent: Array
) -> tuple[Array, Array]:
    found, has_own_rules = _read_density(observable, take(position, (..., 0)))
    now, unflatten = flatten(position)

    def check() -> Array:
        is_valid = validity.has_no_step(found, x, unflatten)
        if has_own_rules:
            target = make_target(observable.log_density, observable.transform)
            is_valid &= validity.is_gradient(gradient, lambda x: target(unflatten(x)), now, scale)
        return is_valid

    return counted(check, spent)
