"""From one chunk of weighted draws to the terms that are averaged."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.gradients.boundary.function import Followed, Surveys, add_terms
from jaxmc._core.gradients.rules import detached, lazy_score, replace_uncounted, score
from jaxmc._core.runtime.control import materialize, when
from jaxmc._core.statistics.precision import pick_typical
from jaxmc._core.trees import PyTree, ravel
from jaxmc.distributions._math.rounding import rounding_bias, rounding_cost
from jaxmc.importance._estimate.overflow import (
    derivatives_matter,
    extend,
    is_beyond,
    largest_finite,
    lost_mass,
)
from jaxmc.importance._estimate.resolution import Ends, unresolved_mass
from jaxmc.importance._estimate.samplers import Batch, Stream
from jaxmc.importance._fitting.objective import LOG_NEGLIGIBLE, Goal
from jaxmc.importance._targets import Outputs


class Integrand(NamedTuple):
    """What is averaged."""

    f: Callable[[PyTree], PyTree]
    # A draw to its point, and the log density whose score completes the point's derivatives
    locate: Callable[[PyTree], tuple[PyTree, Array]]
    goal: Goal
    outputs: Outputs
    followed: tuple[Followed, Followed | None]  # f and that density, for their boundary terms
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


class Findings(NamedTuple):
    """What the verdict and the baseline need, beside the moments. It has no derivatives."""

    log_size: Array  # [outputs], the largest log |w f| in the first chunk with a hit
    peaks: Array  # [outputs + 1, lanes], the largest log |w f| and log w in each lane
    hits: Array  # [outputs]
    log_largest: Array  # [outputs], the largest log |f|, which may be inf
    unresolved: Array  # [outputs], the sum of |w f| where floats cannot resolve the draw
    lost: Array  # [outputs], a bound on that sum where f was not finite
    rounding: Array  # [outputs], what draws rounded onto an end of the support do to it
    extent: Array | None  # for an integral, how far its terms reach; see `extend`
    wwf: Array  # [outputs]
    ww: Array
    typical: PyTree  # a draw for each group, chosen by its share of the result
    probes: Array  # evaluations of f beside those at the draws
    surveys: Surveys

    @property
    def log_unit(self) -> Array:
        """w f is summed in this unit, which is 1 unless that would risk the range of floats."""
        is_extreme = (jnp.abs(self.log_size) > 20) & jnp.isfinite(self.log_size)
        return jnp.where(is_extreme, jnp.round(self.log_size), 0)


class _Fixed(NamedTuple):
    """A chunk without its derivatives. Draws that do not count are replaced by one that does."""

    draws: PyTree
    values: Array  # [outputs, n]
    log_f: Array
    log_weights: Array  # [n]

    @property
    def log_terms(self) -> Array:
        return self.log_f + self.log_weights


def weigh(
    integrand: Integrand, stream: Stream, index: Array, anchor: Array, findings: Findings
) -> tuple:
    """The new findings, values [rows, n] and log weights [n] of the chunk at `index`.

    The rows are f if the estimate is self-normalised; else w f, w and the control, unweighted.
    """
    batch, goal = stream.batch(index), integrand.goal
    counted = _has_weight(integrand, batch.log_weights)
    draws = materialize(replace_uncounted(batch.draws, counted, axis=-1))
    values, log_density = jax.vmap(integrand.evaluate, -1, -1)(draws)
    values = materialize(values.astype(batch.log_weights.dtype))
    log_w = jnp.where(counted, batch.log_weights + score(log_density - anchor), -jnp.inf)

    held, held_log_w = lax.stop_gradient((values, log_w))
    fixed = _Fixed(draws, held, held if goal.is_log else jnp.log(jnp.abs(held)), held_log_w)
    log_size = jnp.where(
        findings.log_size == -jnp.inf, largest_finite(fixed.log_terms), findings.log_size
    )
    counted, findings = _excuse(
        integrand, stream, batch, fixed, counted, findings._replace(log_size=log_size)
    )
    log_terms = jnp.where(counted, fixed.log_terms, -jnp.inf)

    def choose() -> PyTree:
        shares = jnp.nan_to_num(log_terms - log_size[:, None], nan=-jnp.inf).max(0)
        return pick_typical(
            batch.draws, shares if goal.normalized else held_log_w, stream.num_groups
        )

    findings = findings._replace(
        peaks=jnp.maximum(findings.peaks, jnp.vstack([log_terms, held_log_w])),
        hits=findings.hits + jnp.sum(log_terms > -jnp.inf, axis=1, dtype=log_terms.dtype),
        log_largest=jnp.fmax(findings.log_largest, jnp.nanmax(fixed.log_f, axis=1)),
        typical=when(index == 0, choose, findings.typical),
    )
    if integrand.piles_up:
        findings = _rounding(integrand, fixed, findings)
    if stream.is_quasi:
        values = _differentiable_where(
            derivatives_matter(log_terms, held_log_w, log_size), integrand, fixed
        )
    if any(findings.surveys):
        points = jax.vmap(integrand.locate, -1, -1)(draws)[0]
        surveys, values, log_w = add_terms(
            *integrand.followed,
            findings.surveys,
            values,
            log_w,
            points,
            held_log_w,
            stream.num_draws,
        )
        findings = findings._replace(surveys=surveys)
    if not goal.normalized:
        return findings, values, log_w

    terms, w = _products(goal, values, log_w, counted, findings.log_unit)
    held_terms, held_w = lax.stop_gradient((terms, w))
    findings = _unresolved(integrand, batch, held_terms, findings)._replace(
        wwf=findings.wwf + jnp.sum(held_w * held_terms, axis=1), ww=findings.ww + jnp.sum(held_w**2)
    )
    return findings, jnp.vstack([terms, w, batch.control]), jnp.zeros_like(w)


def _has_weight(integrand: Integrand, log_weights: Array) -> Array:
    """The draws whose weight does not vanish in floats. NaN counts, so that it shows."""
    goal, limits = integrand.goal, jnp.finfo(log_weights.dtype)
    lowest = math.log(limits.tiny) + math.log(limits.eps)
    if not goal.normalized:
        return ~(log_weights <= lowest + jnp.max(log_weights))
    is_open = goal.is_log or goal.is_event or integrand.open_sides is not None
    return ~(log_weights <= (-jnp.inf if is_open else lowest))


def _excuse(
    integrand: Integrand,
    stream: Stream,
    batch: Batch,
    fixed: _Fixed,
    counted: Array,
    findings: Findings,
) -> tuple[Array, Findings]:
    """`counted`, less the draws far out where f need not be finite.

    A fitted proposal has heavy tails, which reach where the target has next to no mass.
    """
    is_nan = jnp.isnan(fixed.values)
    if integrand.covers_target:
        typical = jnp.where(findings.log_size == -jnp.inf, 0, jnp.minimum(findings.log_size, 0))
        counted &= ~is_nan | (fixed.log_weights > typical[:, None] + LOG_NEGLIGIBLE)
    if integrand.open_sides is not None and findings.extent is not None:
        extent = extend(findings.extent, batch.draws, fixed.log_terms, findings.log_size)
        counted &= ~(is_nan & is_beyond(extent, batch.draws, integrand.open_sides))
        findings = findings._replace(extent=extent)
    if stream.is_quasi and integrand.goal.normalized:
        broken = counted & ~(fixed.log_f < jnp.inf)
        lost = lost_mass(broken, fixed.log_f, fixed.log_weights, findings.log_unit)
        counted, findings = counted & ~broken, findings._replace(lost=findings.lost + lost)
    return counted, findings


def _differentiable_where(matter: Array, integrand: Integrand, fixed: _Fixed) -> Array:
    """The values, with derivatives only where they `matter`: far out, those overflow before f."""

    def evaluate(draws: PyTree) -> Array:  # only derivatives compute this pass
        return materialize(
            jax.vmap(integrand.evaluate, -1, -1)(draws)[0].astype(fixed.values.dtype)
        )

    again = lazy_score(evaluate, replace_uncounted(fixed.draws, matter, axis=-1))
    return fixed.values + jnp.where(matter, again, 0)


def _products(
    goal: Goal, values: Array, log_weights: Array, counted: Array, log_unit: Array
) -> tuple[Array, Array]:
    """w f in its unit, and w, both kept within the range of floats."""
    scaled, highest = log_weights - log_unit[:, None], int(math.log(jnp.finfo(values.dtype).max))
    if goal.is_log:
        terms = jnp.exp(jnp.where(counted, values + scaled, -jnp.inf))
    else:
        cap = jnp.where(values == 0, highest // 2, highest)  # leaves room for a derivative
        terms = jnp.where(counted, values, 0) * jnp.exp(jnp.minimum(scaled, cap))
    return terms, jnp.exp(jnp.minimum(log_weights, highest / 4))


def _rounding(integrand: Integrand, fixed: _Fixed, findings: Findings) -> Findings:
    """Add the bias from rounded draws: in the sum of w f, or of f if it is self-normalised."""
    points = integrand.points(fixed.draws)
    top = jnp.max(fixed.log_weights)
    weights = jnp.exp(fixed.log_weights - top)
    center = 0 if integrand.goal.normalized else jnp.average(fixed.values, 1, weights)

    def f(x: PyTree) -> Array:
        value = ravel(integrand.f(x))
        return jnp.exp(value + top - findings.log_unit) if integrand.goal.is_log else value - center

    bias = rounding_bias(f, points, weights, integrand.log_ratio)
    if not integrand.goal.normalized:
        bias *= len(weights) / weights.sum()
    elif not integrand.goal.is_log:
        bias *= jnp.exp(top - findings.log_unit)
    probes = findings.probes + rounding_cost(points, weights)
    return findings._replace(rounding=findings.rounding + bias, probes=probes)


def _unresolved(integrand: Integrand, batch: Batch, terms: Array, findings: Findings) -> Findings:
    """Add the part of `terms` that is within a float of an end, or far out."""
    if integrand.ends is None:
        return findings
    points = integrand.points(batch.draws)
    marked = batch.unresolved
    if integrand.open_sides is None:
        marked = jax.vmap(integrand.ends.are_met, -1)(points)
    mass, probes = unresolved_mass(integrand.ends, integrand.log_f, points, terms, marked)
    return findings._replace(unresolved=findings.unresolved + mass, probes=findings.probes + probes)
