"""The driver of `method="auto"`: temper, search for peaks, refine the proposal, and sample it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.counting import add_counts, counted
from jaxmc._core.jaxpr.staging import has_derivative
from jaxmc._core.random import keys
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.results.status import Findings, conclude
from jaxmc._core.runtime.compile import analysis, at_points, phase
from jaxmc._core.statistics.precision import flag_coarse
from jaxmc._core.trees import PyTree, as_pytree, ravel, take, unravel
from jaxmc.annealing._fitted import verdict
from jaxmc.annealing._fitted.ellipses import as_components, fit_ellipses
from jaxmc.annealing._fitted.harvest import Goal, Harvest, harvest
from jaxmc.annealing._fitted.learn import first_pool, refine, start_fit, temper
from jaxmc.annealing._fitted.peaks import find_peaks
from jaxmc.annealing._fitted.space import Space
from jaxmc.annealing._moves import strayed
from jaxmc.annealing._path import Path
from jaxmc.annealing._plan import Plan
from jaxmc.annealing._population import (
    BROKEN_WEIGHTS,
    OUT_OF_STAGES,
    Population,
    check_particles,
    checked_path,
    reference_faults,
)
from jaxmc.constraints._transform import ROUNDED_TO_BOUND
from jaxmc.distributions._interop.protocol import is_gaussian, standard_size
from jaxmc.importance._draws import spaced_indices
from jaxmc.mcmc._kernel import over_chains
from jaxmc.mcmc._monitors.events import NAN_PROPOSAL
from jaxmc.mcmc._monitors.floats import COARSE_POSITION

_ELLIPSES = 64
_MAX_WAVES = 32
_MOST_AT_ONCE = 2048  # climbers, and points that are checked; each is compared with all others
_MAX_ROUNDS = 400  # of tempering
_USUAL_STDERR, _USUAL_SWEEPS, _MAX_SWEEPS = 0.012, 60, 4000  # without and with a target
_ROWS = 16  # of points that an estimate keeps for its derivatives
_MATCHING_DRAWS = 1024


def fit_and_draw(
    key: Array,
    log_density: Callable[[PyTree], Array],
    reference: Any,
    constraints: Any,
    plan: Plan,
    f: Callable[[PyTree], PyTree] | None,
    num_kept: int | None,
) -> tuple[Path, Population]:
    """Give at least `num_kept` weighted points, which have no derivatives, and the means of `f`."""
    start_key, run_key = keys.split(keys.fast_key(key))
    path, matched, status = _start(start_key, log_density, reference, constraints, plan)
    dimension = len(matched[1]) if matched else standard_size(reference) or 0
    space = Space(path, matched, dimension, False, min(plan.num_chains, _MOST_AT_ONCE))
    space = space._replace(has_gradient=not plan.is_frugal and _has_gradient(space))
    values = f and Partial(_values, space, as_pytree(f))
    goal = Goal(
        (xp.inf if f else _USUAL_STDERR) if plan.target is None else plan.target,
        _USUAL_SWEEPS if plan.target is None else _MAX_SWEEPS,
        _ROWS if num_kept is None else -(-num_kept // plan.num_chains),
        values and partial(_at_points, values),
        _count_outputs(values, dimension) if values else 0,
        plan.progress,
    )
    population = detached(lambda: _run(run_key, space, plan, goal))
    return path, population._replace(status=population.status | status)


def _run(key: Array, space: Space, plan: Plan, goal: Goal) -> Population:
    first_key, temper_key, search_key, refine_key, harvest_key, check_key = keys.split(key, 6)
    space, pool, drawn, is_broken = first_pool(first_key, space, plan.num_chains)
    max_rounds = min(plan.schedule.max_stages, _MAX_ROUNDS)
    tempered, trail = temper(temper_key, space, start_fit(pool), max_rounds, plan.progress)
    # Without a gradient a climb costs twice the dimension as much.
    climbers, waves = (space.block, _MAX_WAVES) if space.has_gradient else (space.block // 8, 2)
    peaks, climbed = find_peaks(search_key, space, tempered, trail, climbers, waves, plan.progress)
    capacity = _ELLIPSES if space.has_gradient else _ELLIPSES // 4
    ellipses, measured = fit_ellipses(space, peaks, capacity)
    fit = refine(refine_key, space, tempered, as_components(ellipses), ellipses.log_mass)
    end = harvest(harvest_key, space, fit, goal)

    unseen = verdict.unseen_share(tempered, fit, ellipses, capacity)
    findings, doubt = verdict.judge(end, unseen)
    findings |= {
        BROKEN_WEIGHTS: is_broken,
        OUT_OF_STAGES: (tempered.power < 1) & ~is_broken,
        NAN_PROPOSAL: end.met_nan,
        "num_peaks": xp.sum(peaks.hits > 0),
    }
    population = _as_population(check_key, space, end, findings)
    spent = add_counts(drawn + climbed + measured, end.evaluations)
    return population._replace(
        stage=tempered.rounds,
        evaluations=add_counts(population.evaluations, spent),
        doubt=doubt,
        means=end.sums.mean_residuals if goal.f else None,
    )


def _as_population(key: Array, space: Space, end: Harvest, findings: Findings) -> Population:
    """Lay the kept points out by island, each of which weighs what its own bridge gives."""
    dimension, rows, _ = end.kept.shape
    z = xp.moveaxis(end.kept, 1, 2).reshape(dimension, -1)
    weights = xp.repeat(end.sums.weights, rows).reshape(NUM_GROUPS, -1)
    totals = xp.maximum(1 + end.sums.residuals[0], 1e-3)
    log_weights = xp.log(weights * (totals / totals.mean() / weights.mean(1))[:, None])
    typical = spaced_indices(xp.asarray(0.5, z.dtype), log_weights.ravel(), space.block)
    position, (status, details), cost = _place(key, space, z, typical)
    is_coarse = flag_coarse(z[:, typical], space.block, continuous=True) > 0
    findings = findings | {COARSE_POSITION: details[COARSE_POSITION.name] | is_coarse}
    if not (space.matched or is_gaussian(space.path.reference)):
        findings[verdict.FAR_TAIL] = (
            verdict.is_far_out(z[:, typical]) & ~details[ROUNDED_TO_BOUND.name]
        )
    found, causes = conclude(findings)
    log_z, one = end.level + end.sums.log_z[0], xp.ones_like(end.level)
    return Population(
        position, log_weights, log_z, one, xp.int32(0), cost, status | found, details | causes
    )


@partial(phase, is_brief=True)
def _place(key: Array, space: Space, z: Array, typical: Array) -> tuple[PyTree, PyTree, Array]:
    """Map `z` to the kernels' space, and run the checks of particles on the `typical` ones."""
    position = over_chains(space.position)(z)
    moved, spent = counted(lambda: strayed(key, space.path, take(position, (..., typical))))
    # A step that is sized by the way to another mode would take a spike for noise.
    squares = jnp.sum((z[:, typical, None] - z[:, None, typical[::4]]) ** 2, 0)
    near = typical[::4][jnp.argmin(jnp.where(squares > 0, squares, jnp.inf), 1)]
    equal = jnp.zeros(len(typical), z.dtype)
    found, cost = check_particles(space.path, moved, equal, take(position, (..., near)))
    return position, found, cost + spent


@partial(phase, is_brief=True)
def _start(
    key: Array, log_density: Callable[[PyTree], Array], reference: Any, constraints: Any, plan: Plan
) -> tuple[Path, tuple[PyTree, Array] | None, Array]:
    path = checked_path(log_density, reference, constraints, plan)

    def match() -> tuple[PyTree, Array]:  # by quantiles, since the moments may not exist
        position = path.start(key, _MATCHING_DRAWS)[0]
        levels = jnp.array([0.16, 0.5, 0.84])
        low, middle, high = jnp.quantile(over_chains(ravel)(position), levels, axis=1)
        return unravel(middle, take(position, (..., 0))), jnp.where(high > low, (high - low) / 2, 1)

    matched = None if standard_size(reference) else detached(match)
    return path, matched, detached(lambda: reference_faults(reference))


@analysis
def _has_gradient(space: Space) -> bool:
    return has_derivative(jax.grad(space.log_ratio), jnp.zeros(space.dimension))


def _values(space: Space, f: Callable[[PyTree], PyTree], z: Array) -> Array:
    return ravel(f(space.path.transform.point(space.position(z))))


@analysis
def _count_outputs(values: Callable[[Array], Array], dimension: int) -> int:
    return int(jax.eval_shape(values, jnp.zeros(dimension)).size)


@phase
def _at_points(values: Callable[[Array], Array], z: Array) -> Array:
    return at_points(values, z)
