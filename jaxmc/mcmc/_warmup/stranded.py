"""Restarts, early in the warm-up, the chains that are stranded where there is no mass."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._core.hardware.control import only_if
from jaxmc._core.trees import PyTree, pick, select
from jaxmc.mcmc._continuous import flatten
from jaxmc.mcmc._kernel import BLOCK, Clock, State
from jaxmc.mcmc._kernels.evolution import Archive
from jaxmc.mcmc._kernels.hamiltonian import Tuning
from jaxmc.mcmc._warmup.schedule import StepSize

# Shares of the warm-up: late enough for a chain to have reached its mode, and early enough for
# the last metric to see none of its old draws.
_TIMES = (0.2, 0.38)
_MIN_WARMUP = 100
_NEGLIGIBLE = 8.0  # nats; a run of the default length would not spend ten draws on such a region
_LOG_WIDER = 7.0  # a thousandfold in each coordinate
_LOG_UNITS = 0.86  # -log E|z| - E log |z|, for a unit normal z


class Rescue(NamedTuple):
    state: State
    tuning: PyTree
    num_moved: Array
    mass: Array  # of the heaviest region that was left, over that of the best


def rescue(state: State, tuning: PyTree, clock: Clock, has_settled: Array | bool) -> Rescue:
    """After a block, move the chains whose region has next to no mass to the best one.

    A crowd that `has_settled` just now will not reach the usual times.
    """
    none = Rescue(state, tuning, jnp.int32(0), jnp.float32(0))
    is_blind = isinstance(tuning, Archive)
    if state.gradient is None and not is_blind:
        return none
    times, restart = (_TIMES[1:], _restart_blind) if is_blind else (_TIMES, _restart)
    blocks = (jnp.array(times) * clock.num_warmup).astype(jnp.int32) // BLOCK
    due = jnp.any(clock.step == BLOCK * blocks) & (clock.num_warmup >= _MIN_WARMUP)
    return only_if(due | has_settled, lambda x: restart(x.state, x.tuning, clock), none)


def _restart(state: State, tuning: PyTree, clock: Clock) -> Rescue:
    x, height, gradient = flatten(state.position)[0], state.log_density, state.gradient
    draws, gradients, weights = x[None], gradient[None], jnp.ones((1, 1, 1), x.dtype)
    if window := isinstance(tuning, Tuning) and tuning.window:
        (draws, gradients), weights = window.values, window.weights(clock)[..., :1]
    least, slack = _log_volumes(draws, gradients, weights / weights.sum())
    # In a funnel the volume changes with the height, and only the latest height is known.
    latest = -_log_size(gradient).sum(0)
    least, doubt = jnp.minimum(least, latest), jnp.abs(least - latest)
    best = jnp.nanargmax(height + least)
    # What correlations hide from both bounds cancels, as far as two regions are alike.
    best_mass, best_slack = pick((height + least, slack), best)
    log_mass = height + least + doubt - best_mass + jnp.maximum(slack - best_slack, 0)
    # The noise of one density and of the widths. Few draws cannot show the slack.
    margin = _NEGLIGIBLE + 3 * len(x) ** 0.5 + (12 + 3 * len(x)) / weights.sum()
    stranded = log_mass < -margin

    def moved(tree: PyTree) -> PyTree:
        return select(stranded, pick(tree, best), tree)

    if window:
        own = moved(tuning.step_size.log_own)
        step_size = StepSize(tuning.step_size.log_shared + own.mean(), own - own.mean())
        tuning = tuning._replace(
            step_size=step_size, window=window._replace(values=moved(window.values))
        )
    mass = jnp.max(jnp.where(stranded, jnp.exp(log_mass), 0)).astype(jnp.float32)
    return Rescue(moved(state), tuning, stranded.sum(dtype=jnp.int32), mass)


def _restart_blind(state: State, tuning: Archive, _: Clock) -> Rescue:
    """With no gradient to show a region's volume, each is given the benefit of a wide doubt."""
    dim, best = len(tuning.draws), jnp.nanargmax(state.log_density)
    log_mass = state.log_density - pick(state.log_density, best) + _LOG_WIDER * dim
    stranded = log_mass < -(_NEGLIGIBLE + 3 * dim**0.5)
    old = state, tuning.draws, tuning.step_size.log_own
    state, draws, own = select(stranded, pick(old, best), old)
    step_size = StepSize(tuning.step_size.log_shared + own.mean(), own - own.mean())
    mass = jnp.max(jnp.where(stranded, jnp.exp(log_mass), 0)).astype(jnp.float32)
    return Rescue(state, Archive(step_size, draws), stranded.sum(dtype=jnp.int32), mass)


def _log_volumes(draws: Array, gradients: Array, shares: Array) -> tuple[Array, Array]:
    """A lower bound on the log volume of each chain's region, and how far above it the upper lies.

    By Hadamard's inequality, the volume is between the product of the conditional widths, which
    the gradients show, and that of the marginal ones.
    """
    log_steepness = jnp.sum(jnp.where(shares > 0, shares * _log_size(gradients), 0), 0)
    spread = jnp.sum(shares * jnp.abs(draws - jnp.sum(shares * draws, 0)), 0)
    slack = _log_size(spread) + log_steepness + _LOG_UNITS
    return -log_steepness.sum(0), jnp.maximum(slack, 0).sum(0)


def _log_size(x: Array) -> Array:
    return jnp.log(jnp.abs(x) + jnp.finfo(x.dtype).tiny)
