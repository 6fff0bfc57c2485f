"""Fits the proposal: along falling temperatures, and then with the peaks that a search adds.

A round weighs the points of the last sweep, refits the proposal to them, and sweeps again.
"""

from typing import NamedTuple

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.runtime.progress import tick
from jaxmc._core.statistics.bridge import bridge
from jaxmc._core.trees import ravel, select
from jaxmc.annealing._fitted.sweep import FRESH, Chains, sweep
from jaxmc.annealing._path import STAND_IN, floor_for, next_power
from jaxmc.distributions._math.noise import normal
from jaxmc.importance._draws import kish_ess, spaced_indices
from jaxmc.importance._fitting.em import improve
from jaxmc.importance._proposal.axes import AxisMap, fit_axes
from jaxmc.importance._proposal.components import Components
from jaxmc.importance._proposal.mixture import Blend
from jaxmc.importance._proposal.reductions import log_total
from jaxmc.importance._search.landscape import Landscape, cleaned

_BINS = 128  # of the map of each axis
_LEAST_AXES = 0.05  # their share of the draws
_KEPT_ESS = 0.3  # of the points' effective number, by a step in the power
_MAX_DRAWS_FOR_A_HIT = 64  # in sweeps
_PATIENCE = 4  # rounds at one power, while the chains carry over half of the weight
_MIN_ROUNDS, _MAX_ROUNDS = 2, 16  # at the target
_SETTLED = 0.02  # a change of log Z in a round
_GOOD_RELIANCE = 0.19  # it is 1 / (1 + FRESH) for a perfect proposal


class Pool(NamedTuple):
    z: Array  # [dimension, n]
    ratio: Array
    log_weights: Array  # their sum estimates Z at the present power
    reliance: Array  # the share of that which the chains carry


class Fit(NamedTuple):
    pool: Pool
    chains: Chains
    blend: Blend
    axes_share: Array
    power: Array
    rounds: Array  # in all
    waited: Array  # rounds at this power
    change: Array  # of log Z in the last round
    evaluations: Array


def first_pool(key: Array, land: Landscape, count: int) -> tuple[Pool, Array, Array, Array]:
    """Draw from the reference until the density is met.

    Also give the density's floor, the count of evaluations, and whether the density is broken.
    """
    shape, dtype = (land.dimension, (FRESH + 1) * count), xp.result_type(float)

    def draw(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z = normal(keys.fold_in(key, state[0]), shape, dtype)
        return state[0] + 1, z, land.raw_ratios(z)

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        raw = state[2]
        is_flat = xp.all(raw == raw[0]) & (raw[0] < STAND_IN)
        return is_flat & (state[0] < _MAX_DRAWS_FOR_A_HIT)

    start = xp.int32(0), xp.zeros(shape, dtype), xp.full(shape[1], -xp.inf, dtype)
    tries, z, raw = control.while_loop(goes_on, draw, start)
    floor = floor_for(raw)
    raw = xp.where(raw <= floor, -xp.inf, raw)
    ratio = cleaned(raw)
    log_weights = xp.where(ratio > -xp.inf, -xp.log(tries.astype(dtype) * shape[1]), -xp.inf)
    is_broken = xp.any(raw != ratio) | xp.all(ratio == -xp.inf)
    pool = Pool(z, ratio, log_weights, xp.zeros((), dtype))
    return pool, floor, tries * land.cost(shape[1]), is_broken


def start_fit(pool: Pool) -> Fit:
    (dimension, size), dtype = pool.z.shape, pool.z.dtype
    count, zero = size // (FRESH + 1), xp.zeros((), dtype)
    num_components = max(min(4 * dimension, count // (2 * dimension), 24), 2)
    blend = Blend.initial(dimension, num_components, dimension, dtype)
    # All but the first are empty, and are filled by splits.
    weights = (xp.arange(num_components) == 0).astype(dtype)
    blend = blend._replace(axes=AxisMap.identity(dimension, dtype, _BINS), weights=weights)
    none = xp.int32(0)
    chains = Chains(pool.z[:, :count], pool.ratio[:count], zero + dimension**-0.25 / 2)
    return Fit(pool, chains, blend, zero + 0.5, zero, none, none, zero, none)


def temper(
    key: Array, land: Landscape, fit: Fit, max_rounds: Array | int, progress: bool
) -> tuple[Fit, Array]:
    """Raise the power to 1. Also give a trail [dimension, n] of draws from all the rounds."""

    def advance(state: tuple[Fit, Array]) -> tuple[Fit, Array]:
        fit, trail = state
        round_key, trail_key = keys.split(keys.fold_in(key, fit.rounds))
        is_ready = (fit.pool.reliance < 0.5) | (fit.waited >= _PATIENCE)
        higher = next_power(fit.power, fit.pool.log_weights, fit.pool.ratio, _KEPT_ESS)
        power = xp.where(is_ready, higher, fit.power)
        fit = _round(round_key, land, fit, power, len(fit.blend.weights))
        if progress:
            tick("tempering", xp.maximum(100 * fit.power**0.25, 1).astype(xp.int32), 100)
        is_replaced = keys.uniform(trail_key, trail.shape[1:], trail.dtype) * fit.rounds < 1
        return fit, xp.where(is_replaced, fit.pool.z, trail)

    def goes_on(state: tuple[Fit, Array]) -> Array:
        fit = state[0]
        return (fit.power < 1) & (fit.rounds < max_rounds) & xp.any(fit.pool.ratio > -xp.inf)

    return control.while_loop(goes_on, advance, (fit, fit.pool.z))


def refine(key: Array, land: Landscape, fit: Fit, ellipses: Components, log_mass: Array) -> Fit:
    """Add `ellipses` that keep their shapes, and fit at the target."""
    blend, num_free = fit.blend, len(fit.blend.weights)
    log_z = xp.maximum(xp.logsumexp(fit.pool.log_weights), xp.logsumexp(log_mass))
    components = jax.tree.map(lambda *x: xp.concatenate(x), blend.components, ellipses)
    masses = xp.exp(log_mass - log_z)
    weights = xp.concatenate([blend.weights, masses]) / (1 + masses.sum())
    # No point lies in a new mode yet, so EM alone would give its ellipse no weight, for good.
    claims = xp.concatenate([0 * blend.weights, weights[num_free:]])
    blend = _with_shares(blend._replace(components=components, weights=weights), fit.axes_share)

    def goes_on(fit: Fit) -> Array:
        is_poor = (fit.pool.reliance > _GOOD_RELIANCE) | (xp.abs(fit.change) > _SETTLED)
        is_alive = xp.any(fit.pool.ratio > -xp.inf)
        return is_alive & (fit.waited < xp.where(is_poor, _MAX_ROUNDS, _MIN_ROUNDS))

    def advance(fit: Fit) -> Fit:
        power, floors = xp.ones_like(fit.power), claims * 0.25**fit.waited
        return _round(keys.fold_in(key, fit.rounds), land, fit, power, num_free, floors)

    # The axes were judged without the new modes.
    axes_share = xp.maximum(fit.axes_share / (1 + masses.sum()), _LEAST_AXES)
    start = fit._replace(blend=blend, axes_share=axes_share, waited=xp.int32(0))
    return control.while_loop(goes_on, advance, start)


def _round(
    key: Array, land: Landscape, fit: Fit, power: Array, num_free: int, floors: Array | float = 0.0
) -> Fit:
    fit_key, sweep_key = keys.split(key)
    pool, count = fit.pool, len(fit.chains.ratio)
    step = xp.where(pool.ratio > -xp.inf, (power - fit.power) * pool.ratio, -xp.inf)
    log_weights = pool.log_weights + step
    offsets = keys.uniform(fit_key, (2,), pool.z.dtype)
    blend = _refit(offsets[0], fit.blend, pool.z, log_weights, num_free)
    weights = xp.maximum(blend.weights, floors)
    blend = _with_shares(blend._replace(weights=weights / weights.sum()), fit.axes_share)
    survivors = spaced_indices(offsets[1], log_weights, count)
    chains = Chains(pool.z[:, survivors], pool.ratio[survivors], fit.chains.step_size)
    points, step_size, _, cost = sweep(sweep_key, land, blend, power, chains, pool.reliance)
    chains = Chains(points.z[:, -count:], points.ratio[-count:], step_size)

    log_ratios = power * points.ratio - points.log_proposal
    log_weights = bridge(log_ratios[:-count], log_ratios[-count:])
    weights = xp.softmax(log_weights)
    # These points are new to both fits, so they show which of the two is the better.
    mixture = log_total(points.log_components + xp.log(blend.weights)[:, None])
    votes = xp.expit(points.log_axes - mixture + xp.logit(fit.axes_share))
    axes_share = xp.clip(xp.sum(xp.where(weights > 0, weights * votes, 0)), _LEAST_AXES, 0.9)
    change = xp.logsumexp(log_weights) - xp.logsumexp(pool.log_weights)
    spent = add_counts(fit.evaluations, cost)
    pool = Pool(points.z, points.ratio, log_weights, weights[-count:].sum())
    waited = xp.where(power > fit.power, 1, fit.waited + 1)
    return Fit(pool, chains, blend, axes_share, power, fit.rounds + 1, waited, change, spent)


def _refit(offset: Array, blend: Blend, z: Array, log_weights: Array, num_free: int) -> Blend:
    chosen = z[:, spaced_indices(offset, log_weights, z.shape[1] // 2)]
    ess = 1 / (1 / kish_ess(log_weights) + 0.5 / chosen.shape[1])
    components, weights = improve(chosen, ess, blend.components, blend.weights, num_free)
    axes = fit_axes(z, xp.softmax(log_weights), _BINS)
    new = blend._replace(components=components, weights=weights, axes=axes)
    return select(xp.isfinite(ravel(new)).all(), new, blend)  # a fit that broke down is dropped


def _with_shares(blend: Blend, axes_share: Array) -> Blend:
    """Divide the draws, so that no small mode starves."""
    evened = blend.weights**0.5
    weights = 0.7 * blend.weights + 0.3 * evened / evened.sum()
    return blend.mixing(axes_share, weights)
