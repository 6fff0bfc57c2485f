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
from jaxmc._core.random import keys
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.results.status import Findings, conclude
from jaxmc._core.runtime.compile import analysis, at_points, phase
from jaxmc._core.statistics.precision import flag_coarse
from jaxmc._core.trees import PyTree, as_pytree, ravel, take, unravel
from jaxmc.annealing._fitted import verdict
from jaxmc.annealing._fitted.bend import bend
from jaxmc.annealing._fitted.harvest import Goal, Harvest, harvest
from jaxmc.annealing._fitted.learn import first_pool, refine, start_fit, temper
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
from jaxmc.distributions._math.noise import normal
from jaxmc.importance._draws import spaced_indices
from jaxmc.importance._search.ellipses import as_components, fit_ellipses, unseen_share
from jaxmc.importance._search.landscape import Landscape, is_differentiable
from jaxmc.importance._search.peaks import Effort, Known, Peaks, find_peaks
from jaxmc.mcmc._kernel import over_chains
from jaxmc.mcmc._monitors.events import NAN_PROPOSAL
from jaxmc.mcmc._monitors.floats import COARSE_POSITION

_PEAKS, _ELLIPSES = 128, 64
_MAX_WAVES, _PATIENCE, _PROBES = 32, 3, 64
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
    space = Space(path, matched)
    log_ratio = Partial(Space.log_ratio, space)
    has_gradient = not plan.is_frugal and is_differentiable(log_ratio, dimension)
    land = Landscape(log_ratio, dimension, has_gradient, min(plan.num_chains, _MOST_AT_ONCE))
    values = f and Partial(_values, space, as_pytree(f))
    goal = Goal(
        (xp.inf if f else _USUAL_STDERR) if plan.target is None else plan.target,
        _USUAL_SWEEPS if plan.target is None else _MAX_SWEEPS,
        _ROWS if num_kept is None else -(-num_kept // plan.num_chains),
        values and partial(_at_points, values),
        _count_outputs(values, dimension) if values else 0,
        plan.progress,
    )
    population = detached(lambda: _run(run_key, space, land, plan, goal))
    return path, population._replace(status=population.status | status)


def _run(key: Array, space: Space, land: Landscape, plan: Plan, goal: Goal) -> Population:
    first_key, temper_key, search_key, refine_key, harvest_key, check_key = keys.split(key, 6)
    pool, floor, drawn, is_broken = first_pool(first_key, land, plan.num_chains)
    space = space._replace(path=space.path._replace(floor=floor))
    land = land._replace(log_ratio=Partial(Space.log_ratio, space))
    max_rounds = min(plan.schedule.max_stages, _MAX_ROUNDS)
    tempered, trail = temper(temper_key, land, start_fit(pool), max_rounds, plan.progress)
    # Without a gradient a climb costs twice the dimension as much.
    climbers, waves = (land.block, _MAX_WAVES) if land.has_gradient else (land.block // 8, 2)
    effort = Effort(
        climbers, waves, _PATIENCE, _PROBES, _PEAKS, space.shapes, progress=plan.progress
    )
    known = Known(tempered.blend, xp.logsumexp(tempered.pool.log_weights))
    peaks, climbed = find_peaks(search_key, land, known, partial(_starts, trail), effort)
    capacity = _ELLIPSES if land.has_gradient else _ELLIPSES // 4
    # The climbers' masses are rough, and many are of one mode, so all are tried if it is cheap.
    tried = peaks if land.has_gradient else take(peaks, slice(capacity))
    ellipses, measured = fit_ellipses(land, tried, capacity)
    fit = refine(refine_key, land, tempered, as_components(ellipses), ellipses.log_mass)
    if land.has_gradient:  # or else evaluations are dear
        fit = bend(keys.fold_in(key, 6), land, fit)
    end = harvest(harvest_key, land, fit, goal)

    shares = fit.blend.weights[len(tempered.blend.weights) :]
    unseen = unseen_share(known, ellipses, shares, capacity)
    findings, doubt = verdict.judge(end, unseen)
    findings |= {
        BROKEN_WEIGHTS: is_broken,
        OUT_OF_STAGES: (tempered.power < 1) & ~is_broken,
        NAN_PROPOSAL: end.met_nan,
        "num_peaks": xp.sum(peaks.hits > 0),
    }
    population = _as_population(check_key, space, land.block, end, findings)
    spent = add_counts(drawn + climbed + measured, end.evaluations)
    return population._replace(
        stage=tempered.rounds,
        evaluations=add_counts(population.evaluations, spent),
        doubt=doubt,
        means=end.sums.mean_residuals if goal.f else None,
    )


def _starts(trail: Array, key: Array, count: int, _: Peaks) -> tuple[Array, int]:
    """Draw from the reference, and from a `trail` [dimension, n] of draws at all temperatures."""
    far_key, trail_key = keys.split(key)
    places = keys.uniform(trail_key, (count // 8,), trail.dtype) * trail.shape[1]
    far = normal(far_key, (count - len(places), len(trail)), trail.dtype)
    return xp.vstack([trail[:, places.astype(xp.int32)].T, far]), 0


def _as_population(
    key: Array, space: Space, checked: int, end: Harvest, findings: Findings
) -> Population:
    """Lay the kept points out by island, each of which weighs what its own bridge gives."""
    dimension, rows, _ = end.kept.shape
    z = xp.moveaxis(end.kept, 1, 2).reshape(dimension, -1)
    weights = xp.repeat(end.sums.weights, rows).reshape(NUM_GROUPS, -1)
    totals = xp.maximum(1 + end.sums.residuals[0], 1e-3)
    log_weights = xp.log(weights * (totals / totals.mean() / weights.mean(1))[:, None])
    typical = spaced_indices(xp.asarray(0.5, z.dtype), log_weights.ravel(), checked)
    position, (status, details), cost = _place(key, space, z, typical)
    is_coarse = flag_coarse(z[:, typical], checked, continuous=True) > 0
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


def _values(space: Space, f: Callable[[PyTree], PyTree], z: Array) -> Array:
    return ravel(f(space.path.transform.point(space.position(z))))


@analysis
def _count_outputs(values: Callable[[Array], Array], dimension: int) -> int:
    return int(jax.eval_shape(values, jnp.zeros(dimension)).size)


@phase
def _at_points(values: Callable[[Array], Array], z: Array) -> Array:
    return at_points(values, z)
