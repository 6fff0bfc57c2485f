"""Weighted draws, expectations and log Z from an annealed population."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.arrays import xp
from jaxmc._core.checks import (
    check_callable,
    check_count,
    check_distribution,
    check_option,
    output_shape,
)
from jaxmc._core.complex_parts import in_parts
from jaxmc._core.gradients.boundary.stream import add_terms, judge_terms, start_terms
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.continuity.description import Description, describe_function
from jaxmc._core.gradients.order import lazy_score
from jaxmc._core.gradients.rules import held_constant
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.random.keys import check_key
from jaxmc._core.results.estimate import Estimate, make_estimate
from jaxmc._core.results.groups import student_factor
from jaxmc._core.results.status import report
from jaxmc._core.runtime.compile import analysis, at_points, driver, is_value_only, statistics
from jaxmc._core.runtime.devices import check_mesh
from jaxmc._core.statistics.moments import CONSTANT_OUTPUT, Moments, has_no_hits
from jaxmc._core.statistics.tails.aim import margins_of
from jaxmc._core.statistics.tails.probe import Reach, floats_of, probe
from jaxmc._core.statistics.tails.unseen import Tails, count_probes, judged, widen_for_chains
from jaxmc._core.trees import PyTree, as_float, as_pytree, is_traced, pick, select, take
from jaxmc.annealing._population import (
    Plan,
    Population,
    Schedule,
    anneal,
    effective_islands,
    rises_to_one,
)
from jaxmc.constraints._centred import may_hold_zero
from jaxmc.distributions._interop.protocol import draw
from jaxmc.importance._draws import WeightedDraws, weighted_draws
from jaxmc.mcmc._kernel import Kernel, count_chains
from jaxmc.mcmc._observable import Observable, values_at
from jaxmc.mcmc._options import kernel_or_default
from jaxmc.mcmc._reweighting import Reweighting
from jaxmc.mcmc._target import constrained_rows, guarded_density

LogDensity = Callable[[PyTree], Array]

_ORIGINS = 1024  # particles that show the shape of the density to the probes of its tails
_MOVES = 8  # evaluations that a particle costs at least, of which the probes get a share


def sample(
    key: Array,
    log_density: LogDensity,
    reference: Any,
    *,
    kernel: Kernel | None = None,
    constraints: Any = None,
    num_particles: int = 4096,
    num_steps: int = 2,
    method: str = "smc",
    schedule: ArrayLike | None = None,
    max_stages: int = 10_000,
    mesh: Mesh | None = None,
) -> WeightedDraws:
    """Weighted draws from a density, reached from a reference through tempered densities.

    The stages are reference^(1 - β) × density^β, as the power β rises from 0 to 1.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log density of one point. For a posterior it is the log
            prior plus the log likelihood.
        reference: A normalised distribution that covers every mode: a prior, or `model.uniform`.
        kernel: Moves the particles, and is tuned anew along the way. The default is that of
            `mcmc.sample`.
        constraints: As for `mcmc.sample`.
        num_particles: They are shared among 32 independent islands.
        num_steps: Steps of the kernel at each stage.
        method: "smc" is tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006). "ais"
            is annealed importance sampling (Neal 2001), which never resamples.
        schedule: The powers β, rising to 1. By default they adapt to the density.
        max_stages: The budget of an adaptive schedule.
        mesh: Devices to spread the islands over.

    Returns:
        `.draws` with leaves [num_particles, ...], and `.log_weights`, whose mean weight is an
        unbiased estimate of the normalising constant. They carry no gradient.

    >>> from jaxmc import distributions as dist
    >>> def two_modes(x):
    ...     return jnp.logaddexp(-((x + 10) ** 2) / 2, -((x - 10) ** 2) / 2 + jnp.log(4))
    >>> weighted = sample(jax.random.key(0), two_modes, dist.Normal(0.0, 10.0))
    >>> f"{jnp.mean(weighted.resample(jax.random.key(1), 4000) > 0):.1f}"
    '0.8'
    """
    kernel = _kernel(kernel, log_density, reference)
    plan = _plan(kernel, num_particles, num_steps, method, schedule, max_stages, mesh, constraints)
    return report(_sample(*_problem(key, log_density, reference), constraints, plan))


def log_normalizer(
    key: Array,
    log_density: LogDensity,
    reference: Any,
    *,
    kernel: Kernel | None = None,
    constraints: Any = None,
    num_particles: int = 4096,
    num_steps: int = 2,
    method: str = "smc",
    schedule: ArrayLike | None = None,
    max_stages: int = 10_000,
    mesh: Mesh | None = None,
) -> Estimate:
    """log Z, the log of the integral or sum of exp(`log_density`). The arguments are `sample`'s.

    The scalar estimate is the log of an unbiased one, and its error comes from independent islands
    (Vergé, Dubarry, Del Moral and Moulines 2015). Its gradient is the mean of that of
    `log_density` over the weighted draws.

    >>> from jaxmc import mrf
    >>> model = mrf.Ising(mrf.chain(50), -1.0)
    >>> kernel = mrf.BlockGibbs(model)
    >>> log_z = log_normalizer(jax.random.key(0), model.log_density, model.uniform, kernel=kernel)
    >>> f"{log_z.value:.0f}"
    '56'
    """
    kernel = _kernel(kernel, log_density, reference)
    plan = _plan(kernel, num_particles, num_steps, method, schedule, max_stages, mesh, constraints)
    return report(_log_normalizer(*_problem(key, log_density, reference), constraints, plan))


def expectation(
    key: Array,
    f: Callable[[PyTree], PyTree],
    log_density: LogDensity,
    reference: Any,
    *,
    kernel: Kernel | None = None,
    constraints: Any = None,
    num_particles: int = 4096,
    num_steps: int = 2,
    method: str = "smc",
    schedule: ArrayLike | None = None,
    max_stages: int = 10_000,
    mesh: Mesh | None = None,
) -> Estimate:
    """The mean of `f` over the weighted draws of `sample`, shaped like the output of `f`.

    Its error comes from independent islands, and its gradient from reweighting the draws.

    >>> from jaxmc import distributions as dist, mcmc
    >>> def two_modes(x):
    ...     return jnp.logaddexp(-((x + 10) ** 2) / 2, -((x - 10) ** 2) / 2 + jnp.log(4))
    >>> share = expectation(jax.random.key(0), lambda x: x > 0, two_modes, dist.Normal(0.0, 10.0),
    ...                     kernel=mcmc.RandomWalk(2.0))
    >>> f"{share.value:.1f}"
    '0.8'
    """
    check_callable("f", f)
    kernel = _kernel(kernel, log_density, reference)
    plan = _plan(kernel, num_particles, num_steps, method, schedule, max_stages, mesh, constraints)
    return report(_expectation(*_problem(key, log_density, reference), constraints, plan, f))


def _problem(key: Array, log_density: LogDensity, reference: Any) -> tuple[Array, LogDensity, Any]:
    check_key(key)
    check_callable("log_density", log_density)
    check_distribution("reference", reference)
    return key, log_density, reference


def _kernel(kernel: Kernel | None, log_density: LogDensity, reference: Any) -> Kernel:
    return kernel_or_default(kernel, log_density, lambda key: take(draw(reference, key, 1), 0))


def _plan(
    kernel: Kernel,
    num_particles: int,
    num_steps: int,
    method: str,
    schedule: Any,
    max_stages: int,
    mesh: Mesh | None,
    constraints: Any,
) -> Plan:
    check_option("method", method, ("smc", "ais"))
    num_particles = check_count("num_particles", num_particles, 32)
    check_mesh(mesh, "num_particles", num_particles)
    if schedule is not None:
        with jax.ensure_compile_time_eval():
            schedule = as_float(schedule)
            is_list = schedule.ndim == 1 and schedule.size > 0
            if not (is_list and (is_traced(schedule) or rises_to_one(schedule))):
                raise ValueError(
                    "schedule must be powers that rise from 0 to 1, such as "
                    f"jnp.linspace(0, 1, 100), got {schedule}"
                )
    num_steps = check_count("num_steps", num_steps)
    stages = Schedule(schedule, check_count("max_stages", max_stages), method == "smc")
    return Plan(kernel, stages, num_particles, num_steps, mesh, may_hold_zero(constraints))


def _judge(population: Population, draws: PyTree, log_weights: Array) -> WeightedDraws:
    weighted = weighted_draws(draws, log_weights, population.status)
    details = (
        weighted.details
        | population.details
        | {
            "num_stages": population.stage,
            "effective_islands": effective_islands(population.log_weights),
        }
    )
    return dataclasses.replace(weighted, details=details)


@driver
def _sample(
    key: Array, log_density: LogDensity, reference: Any, constraints: Any, plan: Plan
) -> WeightedDraws:
    def run() -> WeightedDraws:
        transform, population = anneal(key, log_density, reference, constraints, plan)
        rows = constrained_rows(transform, take(population.position, None))
        draws = jax.tree.map(lambda x: xp.moveaxis(x[0], -1, 0), rows)
        kept = take((draws, population.log_weights.ravel()), slice(plan.num_particles))
        weighted = _judge(population, *kept)
        log_weights = weighted.log_weights + population.log_scale
        return dataclasses.replace(weighted, log_weights=log_weights)

    return held_constant("annealing.sample", run)


@driver
def _log_normalizer(
    key: Array, log_density: LogDensity, reference: Any, constraints: Any, plan: Plan
) -> Estimate:
    transform, population = anneal(key, log_density, reference, constraints, plan)
    log_weights, level = population.log_weights.ravel(), population.log_scale
    verdict, surveys = _judge(population, None, log_weights), start_terms(None, None)
    if not is_value_only():
        position = _without_dead(population)
        first, fixed = pick(position, jnp.argmax(log_weights)), log_weights
        target, density = guarded_density(log_density, transform, take(first, (..., 0)), True)
        shared = lazy_score(target, first)  # a large term in the parameters alone cancels early
        log_weights, level = fixed + (lazy_score(target, position) - shared), level + shared[0]
        batch = shared, log_weights, position, fixed, fixed.size
        surveys, _, log_weights = add_terms(None, density, start_terms(None, density), *batch)
    totals = xp.exp(log_weights).reshape(plan.shape).mean(1)
    value, residuals = (level + xp.log(totals.mean()))[None], totals / totals.mean() - 1
    stderr = residuals.std(ddof=1)[None] / len(totals) ** 0.5
    estimate = make_estimate(
        value[0],
        value,
        stderr * student_factor(len(totals)),
        value[:, None] + residuals,
        ess=log_weights.size / (1 + log_weights.size * stderr[0] ** 2),
        num_evaluations=population.evaluations,
        status=verdict.status,
        details=verdict.details,
    )
    return judge_terms(estimate, surveys)


@driver
def _expectation(
    key: Array,
    log_density: LogDensity,
    reference: Any,
    constraints: Any,
    plan: Plan,
    f: Callable[[PyTree], PyTree],
) -> Estimate:
    transform, population = anneal(key, log_density, reference, constraints, plan)
    observable, (islands, size) = Observable(in_parts(f), log_density, transform), plan.shape
    position, log_weights = _without_dead(population), population.log_weights.ravel()
    found, is_safe = _describe(observable, take(position, (..., 0)))
    verdict, rows = _judge(population, None, log_weights), take(position, None)
    if is_value_only():
        surveys, values = start_terms(None, None), values_at(observable, rows)
    else:  # The particles are held fixed in the kernel's space, so a bound may be a parameter.
        weigher = Reweighting(observable, position, None)
        surveys, values, log_weights = weigher.weigh(
            weigher.empty_surveys(), rows, log_weights[None], jnp.bool(True), log_weights.size
        )
    values = values.reshape(-1, islands, size).transpose(2, 0, 1)
    moments = _moments(values, log_weights.reshape(islands, size).T)
    stderr = moments.group_stderr
    gains = xp.where(stderr > 0, xp.minimum(moments.stderr / stderr, 1), 1)
    ess = moments.ess * gains.min() ** 2
    tails = _probe_tails(observable, len(stderr), position, islands, is_safe)
    stderr, *unseen = widen_for_chains(*xp.stop_gradient((stderr, tails, moments, ess)))
    missed, cause = CONSTANT_OUTPUT(has_no_hits(found, moments, tails and tails.values))
    estimate = make_estimate(
        found.like,
        moments.mean,
        stderr * student_factor(islands),
        moments.replicates,
        ess=ess,
        num_evaluations=add_counts(population.evaluations, count_probes(tails)),
        status=verdict.status | moments.status,
        details=verdict.details | cause,
    )
    return judge_terms(judged(estimate, missed, *unseen), surveys)


def _without_dead(population: Population) -> PyTree:
    """Put the heaviest particle in the place of those of weight zero, where `f` may be NaN."""
    log_weights = population.log_weights.ravel()
    heaviest = pick(population.position, xp.argmax(log_weights))
    return select(log_weights > -xp.inf, population.position, heaviest)


@analysis
def _describe(observable: Observable, one: PyTree) -> tuple[Description, bool]:
    """Describe `f`, and tell whether it and the density may be run far from the particles."""
    point = jax.eval_shape(observable.point, one)
    output_shape("f", observable.f, point)
    found = describe_function(observable.f, point)
    return found, found.is_safe and find_jumps(observable.own_density, one).is_safe


@statistics
def _moments(values: Array, log_weights: Array) -> Moments:
    return Moments.empty(values.shape[1], values.shape[2], values.dtype).add(values, log_weights)


def _probe_tails(
    observable: Observable, num_outputs: int, position: PyTree, islands: int, is_safe: bool
) -> Tails | None:
    """Lay lines through particles of each island in turn, since neighbours may be copies."""
    count = count_chains(position)
    order = np.arange(count).reshape(islands, -1).T[:: max(count // _ORIGINS, 1)].ravel()
    origins = jax.tree.map(lambda x: xp.moveaxis(x, -1, 0)[order], xp.stop_gradient(position))
    density = as_pytree(observable.density)
    values, levels = partial(at_points, as_pytree(observable.values)), partial(at_points, density)
    margins, reach = [margins_of(observable.values)], Reach.of(count * _MOVES, is_safe)
    shape = floats_of(origins)
    return probe(values, num_outputs, levels, origins, shape, margins, reach, at_one=density)
