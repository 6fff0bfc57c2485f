"""Weighted draws, expectations and log Z from an annealed population."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.checks import (
    check_callable,
    check_count,
    check_distribution,
    check_option,
    check_scalar_output,
    output_shape,
)
from jaxmc._core.complex_parts import in_parts
from jaxmc._core.gradients.boundary.function import Followed, add_terms, judge_terms, start_terms
from jaxmc._core.gradients.rules import detached, held_constant, lazy_score
from jaxmc._core.jaxpr.counting import add_counts, counted
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.results.estimate import Estimate, make_estimate
from jaxmc._core.results.status import report
from jaxmc._core.runtime.compile import at_points, compiled
from jaxmc._core.runtime.devices import check_mesh
from jaxmc._core.statistics.moments import Moments, no_hits, student_factor
from jaxmc._core.statistics.tails.aim import margins_of
from jaxmc._core.statistics.tails.probe import Reach, floats_of, probe
from jaxmc._core.statistics.tails.unseen import Tails, count_probes, judged, widen_for_chains
from jaxmc._core.trees import PyTree, as_float, is_traced, pick, ravel, select, take
from jaxmc.annealing._moves import check_can_move
from jaxmc.annealing._path import Path
from jaxmc.annealing._population import Plan, Population, anneal, effective_islands, rises_to_one
from jaxmc.constraints._centred import may_hold_zero
from jaxmc.constraints._transform import Transform
from jaxmc.distributions._checks.agreement import probe_key
from jaxmc.distributions._interop.protocol import draw, example_draw, log_prob
from jaxmc.importance._draws import WeightedDraws, weighted_draws
from jaxmc.mcmc._kernel import Kernel, count_chains, over_chains
from jaxmc.mcmc._options import kernel_or_default
from jaxmc.mcmc._target import for_one_chain, guarded_density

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
    return report(_estimate(*_problem(key, log_density, reference), constraints, plan, None))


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
    return report(_estimate(*_problem(key, log_density, reference), constraints, plan, f))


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
    counts = check_count("num_steps", num_steps), check_count("max_stages", max_stages)
    return Plan(
        kernel, schedule, num_particles, *counts, method == "smc", mesh, may_hold_zero(constraints)
    )


def _path(log_density: LogDensity, reference: Any, constraints: Any, plan: Plan) -> Path:
    point, kernel = jax.tree.map(jnp.zeros_like, example_draw(reference)), plan.kernel
    check_can_move(kernel, "the reference", point)
    check_scalar_output("log_density", log_density, point)
    transform = Transform(constraints, point, kernel.free_leaves(point))
    if constraints is not None:
        start = detached(lambda: take(draw(reference, probe_key(0), 1), 0))
        transform = transform.fitted(
            lambda x: log_density(x) + log_prob(reference, x), start, plan.centres
        )
    return Path(log_density, reference, transform)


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


@compiled
def _sample(
    key: Array, log_density: LogDensity, reference: Any, constraints: Any, plan: Plan
) -> WeightedDraws:
    def run() -> WeightedDraws:
        path = _path(log_density, reference, constraints, plan)
        population = anneal(fast_key(key), path, plan)
        draws = jax.vmap(lambda z: path.transform.constrain(z)[0], -1)(population.position)
        kept = take((draws, population.log_weights.ravel()), slice(plan.num_particles))
        weighted = _judge(population, *kept)
        log_weights = weighted.log_weights + population.log_scale
        return dataclasses.replace(weighted, log_weights=log_weights)

    return held_constant("annealing.sample", run)


@compiled
def _estimate(
    key: Array,
    log_density: LogDensity,
    reference: Any,
    constraints: Any,
    plan: Plan,
    f: Callable[[PyTree], PyTree] | None,
) -> Estimate:
    """The expectation of `f`, or log Z if it is None."""
    f, path = f and in_parts(f), _path(log_density, reference, constraints, plan)
    population, evaluations = detached(lambda: counted(lambda: anneal(fast_key(key), path, plan)))
    fixed, (islands, size) = population.log_weights.ravel(), population.log_weights.shape
    verdict = _judge(population, None, fixed)

    # The particles are held fixed in the kernel's space, so a bound may be a parameter.
    heaviest = pick(population.position, jnp.argmax(fixed))
    position = select(fixed > -jnp.inf, population.position, heaviest)
    one = take(heaviest, (..., 0))
    point, guarded = path.transform.constrain(one)[0], None
    like = fixed[0] if f is None else output_shape("f", f, point)
    if f is not None:
        guarded = Followed("f", lambda z: ravel(f(path.transform.constrain(z)[0])), one)
    follows = guarded is None or guarded.is_in_cells
    target, density = guarded_density(log_density, path.transform, one, follows)
    level = lazy_score(target, heaviest)[0]
    log_weights = fixed + (lazy_score(target, position) - level)
    values = over_chains(guarded)(position) if guarded else level
    batch = values, log_weights, position, fixed, fixed.size
    surveys, values, log_weights = add_terms(
        guarded, density, start_terms(guarded, density), *batch
    )
    log_weights = log_weights.reshape(islands, size)

    status, unseen = verdict.status, None
    if f is None or guarded is None:
        totals = jnp.exp(log_weights).mean(1)
        value = (population.log_scale + level + jnp.log(totals.mean()))[None]
        residuals = totals / totals.mean() - 1
        replicates, stderr = value[:, None] + residuals, residuals.std(ddof=1)[None] / islands**0.5
        ess = fixed.size / (1 + fixed.size * stderr[0] ** 2)
    else:
        values = values.reshape(-1, islands, size).transpose(2, 0, 1)
        moments = Moments.empty(values.shape[1], islands, values.dtype).add(values, log_weights.T)
        value, replicates, stderr = moments.mean, moments.replicates, moments.group_stderr
        ess = (
            moments.ess
            * jnp.min(jnp.where(stderr > 0, jnp.minimum(moments.stderr / stderr, 1), 1)) ** 2
        )
        tails = _probe_tails(guarded, target, density, position, islands)
        status |= moments.status
        held = lax.stop_gradient((stderr, tails, moments, ess))
        stderr, *found = widen_for_chains(*held)
        unseen = no_hits(f, point, moments, tails and tails.values), *found
        evaluations = add_counts(evaluations, count_probes(tails))
    estimate = make_estimate(
        like,
        value,
        stderr * student_factor(islands),
        replicates,
        ess=ess,
        num_evaluations=evaluations,
        status=status,
        details=verdict.details,
    )
    return judge_terms(judged(estimate, *unseen) if unseen else estimate, surveys)


def _probe_tails(
    f: Followed, target: LogDensity, density: Followed, position: PyTree, islands: int
) -> Tails | None:
    """Lay lines through particles of each island in turn, since neighbours may be copies."""
    count = count_chains(position)
    order = np.arange(count).reshape(islands, -1).T[:: max(count // _ORIGINS, 1)].ravel()
    origins = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0)[order], lax.stop_gradient(position))
    reach = Reach.of(count * _MOVES, f.found.is_safe and density.found.is_safe)
    outputs = ravel(f.plain(take(origins, 0))).size
    values, levels = (
        partial(at_points, lambda x: ravel(f.plain(x))),
        partial(at_points, for_one_chain(target)),
    )
    return probe(values, outputs, levels, origins, floats_of(origins), [margins_of(f.plain)], reach)
