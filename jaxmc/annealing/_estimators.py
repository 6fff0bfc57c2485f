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
    output_shape,
)
from jaxmc._core.complex_parts import in_parts
from jaxmc._core.gradients.boundary.stream import judge_terms, start_terms
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.continuity.description import Description, describe_function
from jaxmc._core.gradients.rules import held_constant
from jaxmc._core.jaxpr.counting import add_counts
from jaxmc._core.results.estimate import Estimate, make_estimate
from jaxmc._core.results.groups import student_factor
from jaxmc._core.results.status import report
from jaxmc._core.runtime.compile import analysis, at_points, driver, is_value_only, statistics
from jaxmc._core.runtime.progress import interruptible
from jaxmc._core.statistics.moments import CONSTANT_OUTPUT, Moments, has_no_hits
from jaxmc._core.statistics.stopping import flag_missed
from jaxmc._core.statistics.tails.aim import margins_of
from jaxmc._core.statistics.tails.probe import Reach, floats_of, probe
from jaxmc._core.statistics.tails.unseen import Tails, count_probes, judged, widen_for_chains
from jaxmc._core.trees import PyTree, as_pytree, take
from jaxmc.annealing._fitted.run import fit_and_draw
from jaxmc.annealing._islands import anneal
from jaxmc.annealing._plan import Plan, make_plan
from jaxmc.annealing._population import Population, effective_islands
from jaxmc.constraints._transform import Transform
from jaxmc.importance._draws import WeightedDraws, weighted_draws
from jaxmc.mcmc._kernel import Kernel, count_chains
from jaxmc.mcmc._normalizer import estimate_log_z, without_dead
from jaxmc.mcmc._observable import Observable, values_at
from jaxmc.mcmc._reweighting import Reweighting
from jaxmc.mcmc._target import constrained_rows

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
    num_steps: int | None = None,
    method: str = "auto",
    schedule: ArrayLike | None = None,
    max_stages: int = 10_000,
    mesh: Mesh | None = None,
    target_stderr: float | None = None,
    progress: bool = False,
) -> WeightedDraws:
    """Weighted draws from a density, reached from a reference through tempered densities.

    The stages are reference^(1 - β) × density^β, as the power β rises from 0 to 1.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log density of one point. For a posterior it is the log
            prior plus the log likelihood.
        reference: A normalised distribution that covers every mode: a prior, or `model.uniform`.
        kernel: Moves the particles, and is tuned anew along the way. The default of "smc" and
            "ais" is that of `mcmc.sample`.
        constraints: As for `mcmc.sample`.
        num_particles: They are shared among 32 independent islands.
        num_steps: Steps of the kernel at each stage: 2, or 10 for a black box without a gradient.
        method: "smc" is tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006). "ais"
            is annealed importance sampling (Neal 2001), which never resamples. "auto" fits a
            proposal along the way, climbs to the peaks that it missed, and bridges to the density
            (Meng and Wong 1996). It is "smc" for discrete states, in over 40 dimensions, and with
            a `kernel`, `num_steps`, a `schedule` or a `mesh`.
        schedule: The powers β, rising to 1. By default they adapt to the density.
        max_stages: The budget of an adaptive schedule.
        mesh: Devices to spread the islands over.
        target_stderr: Of log Z, or of an expectation. A fitted proposal is sampled until it is
            met. The other methods only flag a miss.
        progress: Whether a fitted proposal shows bars.

    Returns:
        `.draws` with leaves [num_particles, ...], and `.log_weights`, whose mean weight estimates
        the normalising constant, with no bias for "smc" and "ais" unless a spike was
        added. They carry no gradient. `.modes` gives the place and the share of each mode.

    >>> from jaxmc import distributions as dist
    >>> def two_modes(x):
    ...     return jnp.logaddexp(-((x + 10) ** 2) / 2, -((x - 10) ** 2) / 2 + jnp.log(4))
    >>> weighted = sample(jax.random.key(0), two_modes, dist.Normal(0.0, 10.0))
    >>> f"{jnp.mean(weighted.resample(jax.random.key(1), 4000) > 0):.1f}"
    '0.8'
    """
    options = num_particles, num_steps, method, schedule, max_stages, mesh, target_stderr, progress
    plan = make_plan(key, log_density, reference, kernel, constraints, *options)
    with interruptible(progress):
        return report(_sample(key, log_density, reference, constraints, plan))


def log_normalizer(
    key: Array,
    log_density: LogDensity,
    reference: Any,
    *,
    kernel: Kernel | None = None,
    constraints: Any = None,
    num_particles: int = 4096,
    num_steps: int | None = None,
    method: str = "auto",
    schedule: ArrayLike | None = None,
    max_stages: int = 10_000,
    mesh: Mesh | None = None,
    target_stderr: float | None = None,
    progress: bool = False,
) -> Estimate:
    """log Z, the log of the integral or sum of exp(`log_density`). The arguments are `sample`'s.

    The error of the scalar estimate comes from independent islands (Vergé, Dubarry, Del Moral and
    Moulines 2015). Its gradient is the mean of that of `log_density` over the weighted draws.

    >>> from jaxmc import mrf
    >>> model = mrf.Ising(mrf.chain(50), -1.0)
    >>> kernel = mrf.BlockGibbs(model)
    >>> log_z = log_normalizer(jax.random.key(0), model.log_density, model.uniform, kernel=kernel)
    >>> f"{log_z.value:.0f}"
    '56'
    """
    options = num_particles, num_steps, method, schedule, max_stages, mesh, target_stderr, progress
    plan = make_plan(key, log_density, reference, kernel, constraints, *options)
    with interruptible(progress):
        return report(_log_normalizer(key, log_density, reference, constraints, plan))


def expectation(
    key: Array,
    f: Callable[[PyTree], PyTree],
    log_density: LogDensity,
    reference: Any,
    *,
    kernel: Kernel | None = None,
    constraints: Any = None,
    num_particles: int = 4096,
    num_steps: int | None = None,
    method: str = "auto",
    schedule: ArrayLike | None = None,
    max_stages: int = 10_000,
    mesh: Mesh | None = None,
    target_stderr: float | None = None,
    progress: bool = False,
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
    options = num_particles, num_steps, method, schedule, max_stages, mesh, target_stderr, progress
    plan = make_plan(key, log_density, reference, kernel, constraints, *options)
    with interruptible(progress):
        return report(_expectation(key, log_density, reference, constraints, plan, f))


def _anneal(
    key: Array,
    log_density: LogDensity,
    reference: Any,
    constraints: Any,
    plan: Plan,
    f: Callable[[PyTree], PyTree] | None = None,
    num_kept: int | None = None,
) -> tuple[Transform, Population]:
    problem = key, log_density, reference, constraints, plan
    path, population = fit_and_draw(*problem, f, num_kept) if plan.fits else anneal(*problem)
    return path.transform, population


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
        problem = key, log_density, reference, constraints, plan
        transform, population = _anneal(*problem, None, plan.num_particles)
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
    transform, population = _anneal(key, log_density, reference, constraints, plan)
    verdict = _judge(population, None, population.log_weights.ravel())
    estimate = estimate_log_z(
        log_density,
        transform,
        *population[:3],
        0.0 if population.doubt is None else population.doubt,
        num_evaluations=population.evaluations,
        status=verdict.status,
        details=verdict.details,
    )
    return flag_missed(estimate, plan.target)


@driver
def _expectation(
    key: Array,
    log_density: LogDensity,
    reference: Any,
    constraints: Any,
    plan: Plan,
    f: Callable[[PyTree], PyTree],
) -> Estimate:
    f = in_parts(f)
    transform, population = _anneal(key, log_density, reference, constraints, plan, f)
    observable, (islands, size) = (
        Observable(f, log_density, transform),
        population.log_weights.shape,
    )
    position, log_weights = without_dead(*population[:2]), population.log_weights.ravel()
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
    mean, replicates, stderr = moments.mean, moments.replicates, moments.group_stderr
    if population.means:  # The value is from all the draws, and its derivatives from those kept.
        better, residuals = population.means
        mean += xp.stop_gradient(better - mean)
        replicates += xp.stop_gradient(better[:, None] + residuals - replicates)
        stderr = residuals.std(1, ddof=1) / islands**0.5
    if population.doubt is not None:  # a mode that was missed may lie as far off as any draw
        stderr = xp.hypot(stderr, population.doubt * moments.stderr * xp.sqrt(moments.ess))
    gains = xp.where(stderr > 0, xp.minimum(moments.stderr / stderr, 1), 1)
    ess = moments.ess * gains.min() ** 2
    tails = _probe_tails(observable, len(stderr), position, islands, is_safe)
    stderr, *unseen = widen_for_chains(*xp.stop_gradient((stderr, tails, moments, ess)))
    missed, cause = CONSTANT_OUTPUT(has_no_hits(found, moments, tails and tails.values))
    estimate = make_estimate(
        found.like,
        mean,
        stderr * student_factor(islands),
        replicates,
        ess=ess,
        num_evaluations=add_counts(population.evaluations, count_probes(tails)),
        status=verdict.status | moments.status,
        details=verdict.details | cause,
    )
    return judge_terms(flag_missed(judged(estimate, missed, *unseen), plan.target), surveys)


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
