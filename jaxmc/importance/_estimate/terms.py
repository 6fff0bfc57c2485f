"""From one chunk of weighted draws to the terms that are averaged."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.autodiff.rules import detached, lazy_score, replace_uncounted, score
from jaxmc._core.hardware.control import materialize, when
from jaxmc._core.resolution import pick_typical
from jaxmc._core.trees import PyTree, ravel
from jaxmc.distributions._rounding import rounding_bias, rounding_cost
from jaxmc.importance._estimate.overflow import (
    derivatives_matter,
    extend,
    is_beyond,
    largest_finite,
    lost_mass,
)
from jaxmc.importance._estimate.precision import Ends, unresolved_mass
from jaxmc.importance._estimate.streams import Batch, Stream
from jaxmc.importance._fitting.objective import LOG_NEGLIGIBLE, Goal
from jaxmc.importance._targets import Outputs


class Integrand(NamedTuple):
    """What is averaged."""

    f: Callable[[PyTree], PyTree]
    # A draw to its point, and the log density whose score completes the point's derivatives
    locate: Callable[[PyTree], tuple[PyTree, Array]]
    goal: Goal
    outputs: Outputs
    covers_target: bool = False  # whether the mean weight is known to be 1
    piles_up: bool = False  # whether draws may have been rounded onto an end of the support
    log_ratio: Callable[[PyTree], Array] | None = None  # of a point, for `rounding_bias`
    # For an integral, whose weights are no probabilities: which limits [2, dimension] are infinite
    open_sides: Array | None = None
    ends: Ends | None = None  # of the points, if f may have a pole at one
    log_density: Callable[[PyTree], Array] | None = None  # a user's formula, which may be noisy

    def evaluate(self, draw: PyTree) -> tuple[Array, Array]:
        point, log_density = self.locate(draw)
        return ravel(self.f(point)), log_density

    def points(self, draws: PyTree) -> PyTree:
        return detached(lambda: jax.vmap(self.locate, -1, -1)(draws)[0])

    def log_f(self, point: PyTree) -> Array:
        return self.goal.log_f(self.f, point)


class Tally(NamedTuple):
    """What the verdict and the baseline need, beside the moments. It has no derivatives."""

    log_size: Array  # [outputs], the largest log |w f| in the first chunk with a hit
    peaks: Array  # [outputs + 1, lanes], the largest log |w f| and log w in each lane
    hits: Array  # [outputs]
    unresolved: Array  # [outputs], the sum of |w f| where floats cannot resolve the draw
    lost: Array  # [outputs], a bound on that sum where f was not finite
    rounding: Array  # [outputs], what draws rounded onto an end of the support do to it
    extent: Array | None  # for an integral, how far its terms reach; see `extend`
    wwf: Array  # [outputs]
    ww: Array
    typical: PyTree  # a draw for each group, chosen by its share of the result
    probes: Array  # evaluations of f beside those at the draws

    @property
    def log_unit(self) -> Array:
        """w f is summed in this unit, which is 1 unless that would risk the range of floats."""
        is_extreme = (jnp.abs(self.log_size) > 20) & jnp.isfinite(self.log_size)
        return jnp.where(is_extreme, jnp.round(self.log_size), 0)


def _rounding(
    integrand: Integrand, draws: PyTree, values: Array, log_weights: Array, tally: Tally
) -> Tally:
    """Add the bias from rounded draws: in the sum of w f, or of f if it is self-normalised."""
    points = integrand.points(draws)
    top = jnp.max(log_weights)
    weights = jnp.exp(log_weights - top)
    center = 0 if integrand.goal.normalized else jnp.average(values, 1, weights)

    def f(x: PyTree) -> Array:
        value = ravel(integrand.f(x))
        return jnp.exp(value + top - tally.log_unit) if integrand.goal.is_log else value - center

    bias = rounding_bias(f, points, weights, integrand.log_ratio)
    if not integrand.goal.normalized:
        bias *= len(weights) / weights.sum()
    elif not integrand.goal.is_log:
        bias *= jnp.exp(top - tally.log_unit)
    probes = tally.probes + rounding_cost(points, weights)
    return tally._replace(rounding=tally.rounding + bias, probes=probes)


def _unresolved(integrand: Integrand, batch: Batch, terms: Array, tally: Tally) -> Tally:
    """Add the part of `terms` that is within a float of an end, or far out."""
    if integrand.ends is None:
        return tally
    points = integrand.points(batch.draws)
    marked = batch.unresolved
    if integrand.open_sides is None:
        marked = jax.vmap(integrand.ends.are_met, -1)(points)
    mass, probes = unresolved_mass(integrand.ends, integrand.log_f, points, terms, marked)
    return tally._replace(unresolved=tally.unresolved + mass, probes=tally.probes + probes)


def weigh(integrand: Integrand, stream: Stream, index: Array, anchor: Array, tally: Tally) -> tuple:
    """The new tally, values [rows, n] and log weights [n] of the chunk at `index`.

    The rows are f if the estimate is self-normalised; else w f, w and the control, unweighted.
    """
    batch = stream.batch(index)
    defended = stream.is_quasi  # so some draws go far beyond the target's mass
    goal, log_w, limits = integrand.goal, batch.log_weights, jnp.finfo(batch.log_weights.dtype)
    lowest, highest = math.log(limits.tiny) + math.log(limits.eps), int(math.log(limits.max))
    if not goal.normalized:
        counted = ~(log_w <= lowest + jnp.max(log_w))
    else:
        is_open = goal.is_log or goal.is_event or integrand.open_sides is not None
        counted = ~(log_w <= (-jnp.inf if is_open else lowest))
    draws = materialize(replace_uncounted(batch.draws, counted, axis=-1))
    evaluate = jax.vmap(integrand.evaluate, -1, -1)
    values, log_density = evaluate(draws)
    values = materialize(values.astype(log_w.dtype))
    log_w = jnp.where(counted, log_w + score(log_density - anchor), -jnp.inf)

    fixed, fixed_log_w = lax.stop_gradient((values, log_w))
    log_f = fixed if goal.is_log else jnp.log(jnp.abs(fixed))
    logs = log_f + fixed_log_w
    log_size = jnp.where(tally.log_size == -jnp.inf, largest_finite(logs), tally.log_size)
    tally = tally._replace(log_size=log_size)
    if integrand.covers_target:
        # Heavy tails reach where the target has next to no mass, and f need not be defined there.
        typical = jnp.where(tally.log_size == -jnp.inf, 0, jnp.minimum(tally.log_size, 0))
        counted &= ~jnp.isnan(fixed) | (fixed_log_w > typical[:, None] + LOG_NEGLIGIBLE)
    if integrand.open_sides is not None and tally.extent is not None:
        extent = extend(tally.extent, batch.draws, logs, log_size)
        counted &= ~(jnp.isnan(fixed) & is_beyond(extent, batch.draws, integrand.open_sides))
        tally = tally._replace(extent=extent)
    if defended and goal.normalized:
        broken = counted & ~(log_f < jnp.inf)
        counted &= ~broken
        lost = lost_mass(broken, log_f, fixed_log_w, tally.log_unit)
        tally = tally._replace(lost=tally.lost + lost)
    logs = jnp.where(counted, logs, -jnp.inf)
    tally = tally._replace(
        peaks=jnp.maximum(tally.peaks, jnp.vstack([logs, fixed_log_w])),
        hits=tally.hits + jnp.sum(logs > -jnp.inf, axis=1, dtype=logs.dtype),
    )

    def choose() -> PyTree:
        shares = jnp.nan_to_num(logs - log_size[:, None], nan=-jnp.inf).max(0)
        return pick_typical(
            batch.draws, shares if goal.normalized else fixed_log_w, stream.num_groups
        )

    tally = tally._replace(typical=when(index == 0, choose, tally.typical))
    if integrand.piles_up:
        tally = _rounding(integrand, draws, fixed, fixed_log_w, tally)
    if defended:
        # Far out, f's derivative overflows sooner than f. Only derivatives compute this pass.
        matter = derivatives_matter(logs, fixed_log_w, log_size)
        safe = replace_uncounted(draws, matter, axis=-1)
        again = lazy_score(lambda x: materialize(evaluate(x)[0].astype(fixed.dtype)), safe)
        values = fixed + jnp.where(matter, again, 0)
    if not goal.normalized:
        return tally, values, log_w

    scaled = log_w - tally.log_unit[:, None]
    if goal.is_log:
        terms = jnp.exp(jnp.where(counted, values + scaled, -jnp.inf))
    else:
        cap = jnp.where(fixed == 0, highest // 2, highest)  # leaves room for a derivative
        terms = jnp.where(counted, values, 0) * jnp.exp(jnp.minimum(scaled, cap))
    w = jnp.exp(jnp.minimum(log_w, highest / 4))
    fixed_terms, fixed_w = lax.stop_gradient((terms, w))
    tally = _unresolved(integrand, batch, fixed_terms, tally)._replace(
        wwf=tally.wwf + jnp.sum(fixed_w * fixed_terms, axis=1),
        ww=tally.ww + jnp.sum(fixed_w**2),
    )
    return tally, jnp.vstack([terms, w, batch.control]), jnp.zeros_like(w)
