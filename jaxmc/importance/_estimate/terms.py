"""From one chunk of weighted draws to the terms that are averaged."""

import math
from typing import NamedTuple

import jax
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.boundary.stream import Surveys, add_terms, start_terms
from jaxmc._core.gradients.order import lazy_score
from jaxmc._core.gradients.rules import detached, replace_uncounted
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.runtime.compile import analysis, phase
from jaxmc._core.runtime.control import materialize, when
from jaxmc._core.statistics.precision import pick_typical
from jaxmc._core.trees import PyTree, ravel, shapes_of
from jaxmc.distributions._math.rounding import rounding_bias, rounding_cost
from jaxmc.importance._estimate.integrand import Derivatives, Integrand
from jaxmc.importance._estimate.overflow import (
    derivatives_matter,
    extend,
    is_beyond,
    largest_finite,
    lost_mass,
)
from jaxmc.importance._estimate.resolution import unresolved_mass
from jaxmc.importance._estimate.samplers import Batch, Sampler, SobolSampler
from jaxmc.importance._fitting.objective import LOG_NEGLIGIBLE, Objective
from jaxmc.importance._targets import Function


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

    @staticmethod
    def empty(integrand: Integrand, sampler: Sampler) -> "Findings":
        draw, log_weight = _example(sampler)
        zeros = xp.zeros(integrand.outputs.count, log_weight.dtype)
        sides, derivatives = integrand.open_sides, integrand.derivatives
        return Findings(
            log_size=zeros - xp.inf,
            peaks=xp.full((len(zeros) + 1, sampler.size), -xp.inf, zeros.dtype),
            hits=zeros,
            log_largest=zeros - xp.inf,
            unresolved=zeros,
            lost=zeros,
            rounding=zeros,
            extent=None if sides is None else xp.full(sides.shape, -xp.inf, zeros.dtype),
            wwf=zeros,
            ww=zeros[0],
            typical=jax.tree.map(lambda x: xp.zeros((*x.shape, sampler.num_groups), x.dtype), draw),
            probes=xp.int32(0),
            surveys=start_terms(*(derivatives.followed if derivatives else (None, None))),
        )

    @property
    def log_unit(self) -> Array:
        """w f is summed in this unit, which is 1 unless that would risk the range of floats."""
        is_extreme = (xp.abs(self.log_size) > 20) & xp.isfinite(self.log_size)
        return xp.where(is_extreme, xp.round(self.log_size), 0)


@analysis
def _example(sampler: Sampler) -> tuple[PyTree, Array]:
    return shapes_of(jax.eval_shape(sampler.example))


class _Chunk(NamedTuple):
    """Evaluated draws. Those that do not count are replaced by one that does."""

    draws: PyTree
    points: PyTree
    values: Array  # [outputs, n]
    log_f: Array
    log_weights: Array  # [n]

    @property
    def log_terms(self) -> Array:
        return self.log_f + self.log_weights


def weigh(
    integrand: Integrand, sampler: Sampler, anchor: Array | float, findings: Findings, index: Array
) -> tuple[Findings, Array, Array]:
    """Return the new findings, and the values [rows, n] and log weights [n] of a chunk.

    The rows are f if the estimate is self-normalised; else w f, w and the control, unweighted.
    """
    batch, counted, chunk = _evaluate(integrand, sampler, sampler.propose(index), anchor)
    fixed, objective = xp.stop_gradient(chunk), integrand.objective
    log_size = xp.where(
        findings.log_size == -xp.inf, largest_finite(fixed.log_terms), findings.log_size
    )
    findings = findings._replace(log_size=log_size)
    counted, findings = _drop_broken(integrand, sampler, batch, fixed, counted, findings)
    log_terms = xp.where(counted, fixed.log_terms, -xp.inf)

    def choose() -> PyTree:
        shares = xp.nan_to_num(log_terms - log_size[:, None], nan=-xp.inf).max(0)
        shares = shares if objective.normalized else fixed.log_weights
        return pick_typical(batch.draws, shares, sampler.num_groups)

    findings = findings._replace(
        peaks=xp.maximum(findings.peaks, xp.vstack([log_terms, fixed.log_weights])),
        hits=findings.hits + xp.sum(log_terms > -xp.inf, axis=1, dtype=log_terms.dtype),
        log_largest=xp.fmax(findings.log_largest, xp.nanmax(fixed.log_f, axis=1)),
        typical=when(index == 0, choose, findings.typical),
    )
    if integrand.piles_up:
        bias, probes = _rounding(integrand, fixed, findings.log_unit)
        findings = findings._replace(
            rounding=findings.rounding + bias, probes=findings.probes + probes
        )
    values, log_w = chunk.values, chunk.log_weights
    if derivatives := integrand.derivatives:
        if isinstance(sampler, SobolSampler):
            matter = derivatives_matter(log_terms, fixed.log_weights, log_size)
            values = _differentiable_where(matter, derivatives, fixed)
        (f, density), count = derivatives.followed, sampler.budget.num_draws
        surveys, values, log_w = add_terms(
            f, density, findings.surveys, values, log_w, chunk.points, fixed.log_weights, count
        )
        findings = findings._replace(surveys=surveys)
    if not objective.normalized:
        return findings, values, log_w

    terms, w = _products(objective, values, log_w, counted, findings.log_unit)
    held_terms, held_w = xp.stop_gradient((terms, w))
    findings = _unresolved(integrand, batch, fixed.points, held_terms, findings)._replace(
        wwf=findings.wwf + xp.sum(held_w * held_terms, axis=1), ww=findings.ww + xp.sum(held_w**2)
    )
    return findings, xp.vstack([terms, w, batch.control]), xp.zeros_like(w)


@phase
def _evaluate(
    integrand: Integrand, sampler: Sampler, proposed: PyTree, anchor: Array | float
) -> tuple[Batch, Array, _Chunk]:
    """Run the user's code on a chunk. Also tell which draws count."""
    batch = detached(lambda: sampler.place(proposed))
    counted, log_weights = _has_weight(integrand, batch.log_weights), batch.log_weights
    draws = materialize(replace_uncounted(batch.draws, counted, axis=-1))
    if derivatives := integrand.derivatives:
        points, log_density = jax.vmap(derivatives.locate, -1, -1)(draws)
        log_weights += score(log_density - anchor)
    else:
        points = jax.vmap(sampler.point_of, -1, -1)(draws)
    values = _values((derivatives or integrand).f, points, batch.log_weights.dtype)
    held = xp.stop_gradient(values)
    log_f = held if integrand.objective.is_log else xp.log(xp.abs(held))
    log_weights = xp.where(counted, log_weights, -xp.inf)
    return batch, counted, _Chunk(draws, points, values, log_f, log_weights)


def _values(f: Function, points: PyTree, dtype: DTypeLike) -> Array:
    return materialize(jax.vmap(lambda x: ravel(f(x)), -1, -1)(points).astype(dtype))


def _has_weight(integrand: Integrand, log_weights: Array) -> Array:
    """Mark the draws whose weight does not vanish in floats. NaN counts, so that it shows."""
    objective, limits = integrand.objective, xp.finfo(log_weights.dtype)
    lowest = math.log(limits.tiny) + math.log(limits.eps)
    if not objective.normalized:
        return ~(log_weights <= lowest + xp.max(log_weights))
    is_open = objective.is_log or objective.is_event or integrand.open_sides is not None
    return ~(log_weights <= (-xp.inf if is_open else lowest))


def _drop_broken(
    integrand: Integrand,
    sampler: Sampler,
    batch: Batch,
    fixed: _Chunk,
    counted: Array,
    findings: Findings,
) -> tuple[Array, Findings]:
    """Take out of `counted` the draws far out where f need not be finite.

    A fitted proposal has heavy tails, which reach where the target has next to no mass.
    """
    is_nan = xp.isnan(fixed.values)
    if integrand.covers_target:
        typical = xp.where(findings.log_size == -xp.inf, 0, xp.minimum(findings.log_size, 0))
        counted &= ~is_nan | (fixed.log_weights > typical[:, None] + LOG_NEGLIGIBLE)
    if integrand.open_sides is not None and findings.extent is not None:
        extent = extend(findings.extent, batch.draws, fixed.log_terms, findings.log_size)
        counted &= ~(is_nan & is_beyond(extent, batch.draws, integrand.open_sides))
        findings = findings._replace(extent=extent)
    if isinstance(sampler, SobolSampler) and integrand.objective.normalized:
        broken = counted & ~(fixed.log_f < xp.inf)
        lost = lost_mass(broken, fixed.log_f, fixed.log_weights, findings.log_unit)
        counted, findings = counted & ~broken, findings._replace(lost=findings.lost + lost)
    return counted, findings


def _differentiable_where(matter: Array, derivatives: Derivatives, fixed: _Chunk) -> Array:
    """Give the values derivatives only where they `matter`: far out, those overflow before f."""

    def evaluate(draws: PyTree) -> Array:  # only derivatives compute this pass
        points, _ = jax.vmap(derivatives.locate, -1, -1)(draws)
        return _values(derivatives.f, points, fixed.values.dtype)

    again = lazy_score(evaluate, replace_uncounted(fixed.draws, matter, axis=-1))
    return fixed.values + score(xp.where(matter, again, 0))


def _products(
    objective: Objective, values: Array, log_weights: Array, counted: Array, log_unit: Array
) -> tuple[Array, Array]:
    """Compute w f in its unit, and w, both within the range of floats."""
    scaled, highest = log_weights - log_unit[:, None], int(math.log(xp.finfo(values.dtype).max))
    if objective.is_log:
        terms = xp.exp(xp.where(counted, values + scaled, -xp.inf))
    else:
        cap = xp.where(values == 0, highest // 2, highest)  # leaves room for a derivative
        terms = xp.where(counted, values, 0) * xp.exp(xp.minimum(scaled, cap))
    return terms, xp.exp(xp.minimum(log_weights, highest / 4))


@phase
def _rounding(integrand: Integrand, fixed: _Chunk, log_unit: Array) -> tuple[Array, Array]:
    """Find the bias from rounded draws in the sum of w f, or of f, and count the evaluations."""
    top = xp.max(fixed.log_weights)
    weights = xp.exp(fixed.log_weights - top)
    center = 0 if integrand.objective.normalized else xp.average(fixed.values, 1, weights)

    def f(x: PyTree) -> Array:
        value = ravel(integrand.f(x))
        return xp.exp(value + top - log_unit) if integrand.objective.is_log else value - center

    bias = rounding_bias(f, fixed.points, weights, integrand.log_ratio)
    if not integrand.objective.normalized:
        bias *= len(weights) / weights.sum()
    elif not integrand.objective.is_log:
        bias *= xp.exp(top - log_unit)
    return bias, rounding_cost(fixed.points, weights)


def _unresolved(
    integrand: Integrand, batch: Batch, points: Array, terms: Array, findings: Findings
) -> Findings:
    """Add the part of `terms` that is within a float of an end, or far out."""
    if integrand.ends is None:
        return findings
    marked = integrand.ends.are_met(points) if integrand.open_sides is None else batch.unresolved
    mass, probes = unresolved_mass(integrand.ends, integrand.log_f, points, terms, marked)
    return findings._replace(unresolved=findings.unresolved + mass, probes=findings.probes + probes)
