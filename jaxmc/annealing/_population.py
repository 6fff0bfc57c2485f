"""Weighted particles on islands, and the checks of their arguments and of where they ended."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.checks import check_scalar_output
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.counting import add_counts, counted
from jaxmc._core.results.status import (
    Check,
    Findings,
    Status,
    conclude,
)
from jaxmc._core.runtime.compile import phase
from jaxmc._core.statistics.precision import flag_coarse, flag_noisy
from jaxmc._core.trees import PyTree, pick, take
from jaxmc.annealing._moves import check_can_move, strayed
from jaxmc.annealing._path import Path
from jaxmc.annealing._plan import Plan, rises_to_one
from jaxmc.constraints._transform import ROUNDED_TO_BOUND, Transform, is_often_rounded
from jaxmc.distributions._checks import agreement
from jaxmc.distributions._interop.protocol import draw, example_draw, faults, log_prob
from jaxmc.importance._draws import kish_ess
from jaxmc.mcmc._initialize.start import check_population
from jaxmc.mcmc._kernel import over_chains
from jaxmc.mcmc._monitors.events import NAN_PROPOSAL, WRONG_KERNEL
from jaxmc.mcmc._monitors.floats import COARSE_POSITION, NOISY_DENSITY

_MOST_DRIFT = 4.5  # standard errors

OUT_OF_STAGES = Check(
    "out_of_stages",
    Status.NOT_CONVERGED,
    "the stages ran out, and the last one leapt to the target: raise max_stages, or use a "
    "reference that is closer to the target",
)
INVALID_SCHEDULE = Check(
    "invalid_schedule",
    Status.INVALID_PARAMETER,
    "the schedule must be powers that rise from 0 to 1, such as jnp.linspace(0, 1, 100)",
)
_LONE_ISLAND = Check(
    "lone_island",
    Status.INVALID_WEIGHTS,
    "the density was zero at the particles of all islands, or of all but one, which leaves no "
    "error bar: use a reference that overlaps it, or raise num_particles",
)
_LEFT_REFERENCE = Check(
    "left_reference",
    Status.NARROW_REFERENCE,
    "the density has mass outside the support of the reference, which never draws there: use a "
    "reference that covers it; or, if it is to end there, add the log prior to log_density or "
    "declare constraints",
)
_DRIFTS = Check(
    "particles_drift",
    Status.NOT_CONVERGED,
    "the particles still drift at the target, so there is mass that they have not reached, as in "
    "the neck of a funnel: raise num_steps, or use a reference that has that shape",
)
BROKEN_WEIGHTS = Check("has_broken_weights", Status.INVALID_WEIGHTS)
FEW_ISLANDS = Check("has_few_islands", Status.ISLANDS_DISAGREE)
_OF_STAGES = OUT_OF_STAGES, BROKEN_WEIGHTS, NAN_PROPOSAL, WRONG_KERNEL  # kept as bits


class Population(NamedTuple):
    position: PyTree  # leaves [..., particles], island after island
    log_weights: Array  # [islands, particles on each], less `log_scale`
    log_scale: Array
    power: Array
    stage: Array
    evaluations: Array
    status: Array
    details: dict[str, Array]  # of the checks at the end
    doubt: Array | None = None  # an error of log Z that the spread of the islands does not show
    # Of f over more draws than were kept: [outputs], and the residuals [outputs, islands].
    means: tuple[Array, Array] | None = None
    unmoved: Array | None = None  # the log ratios on arrival at the target

    def flagged(self, status: Array, details: dict[str, Array]) -> "Population":
        return self._replace(status=self.status | status, details=self.details | details)


def checked_path(
    log_density: Callable[[PyTree], Array], reference: Any, constraints: Any, plan: Plan
) -> Path:
    """Check the arguments, and choose the maps of the constraints."""
    point, kernel = jax.tree.map(jnp.zeros_like, example_draw(reference)), plan.kernel
    check_can_move(kernel, "the reference", point)
    check_scalar_output("log_density", log_density, point)
    check_population(plan.num_particles, point, "particles", plan.mesh)
    transform = Transform(constraints, point, kernel.free_leaves(point))
    if constraints is not None:
        first = detached(lambda: take(draw(reference, agreement.probe_key(0), 1), 0))
        transform = transform.fitted(
            lambda x: log_density(x) + log_prob(reference, x), first, plan.centres
        )
    return Path(log_density, reference, transform)


def reference_faults(reference: Any) -> Array:
    return faults(reference) | agreement.faults(reference).any


@partial(phase, is_brief=True)
def without_walls(key: Array, path: Path, plain: Path, old: Population) -> Population:
    """Map the particles to the space of the `plain` path, and look for mass beyond the walls."""
    position = over_chains(path.transform.point)(old.position)
    base, spent = counted(lambda: plain.ends(strayed(key, plain, position))[0], old.evaluations)
    status, details = _LEFT_REFERENCE((old.log_weights.ravel() > -jnp.inf) & (base == -jnp.inf))
    return old._replace(position=position, evaluations=spent).flagged(status, details)


def judge(path: Path, plan: Plan, population: Population, spent: Array) -> Population:
    """Add the checks at the end, and the evaluations that the pilot `spent`."""
    log_weights = population.log_weights
    (status, details), cost = check_particles(path, population.position, log_weights.ravel())
    findings: Findings = {x: population.status & x.status.value for x in _OF_STAGES}
    findings[INVALID_SCHEDULE] = ~rises_to_one(plan.schedule.powers)
    findings[_LONE_ISLAND] = xp.sum(xp.any(log_weights != -xp.inf, 1)) < 2
    drift, drift_cost = _drift(path, population.position, population.unmoved, log_weights)
    findings[_DRIFTS], cost = xp.abs(drift) > _MOST_DRIFT, cost + drift_cost
    findings["drift"] = drift
    found, causes = conclude(findings)
    return population._replace(
        evaluations=add_counts(add_counts(population.evaluations, spent), cost),
        status=population.status | status | found,
        details=details | causes,
    )


@partial(phase, is_brief=True)
def _drift(path: Path, position: PyTree, before: Array, log_weights: Array) -> tuple[Array, Array]:
    """Give the mean change of the log ratio at the target, in standard errors. It should be 0."""
    after, cost = counted(lambda: path.log_ratio(position).reshape(before.shape))
    changes = jnp.nan_to_num(after - before, posinf=0, neginf=0)
    sums = jnp.sum(jnp.exp(log_weights) * changes, 1)
    return jnp.nan_to_num(sums.mean() / sums.std(ddof=1)) * len(sums) ** 0.5, cost


@partial(phase, is_brief=True)
def check_particles(
    path: Path, position: PyTree, log_weights: Array, others: PyTree = None
) -> tuple[tuple[Array, dict[str, Array]], Array]:
    """Look for mass beyond the reference, an angle's turn or floats. Count the evaluations.

    Rounding is probed on the way to the `others`, or to the first particle.
    """
    transform, ess = path.transform, kish_ess(log_weights)

    def check() -> tuple[Array, dict[str, Array]]:
        cut, of_angles = transform.check_angles(path.log_density, position, log_weights)
        rounded = jnp.sum(path.is_rounded(position) * jax.nn.softmax(log_weights), -1)
        scalars = over_chains(transform.scalars)(position)
        found: Findings = {
            _LEFT_REFERENCE: (log_weights > -jnp.inf) & (path.ends(position)[0] == -jnp.inf),
            ROUNDED_TO_BOUND: is_often_rounded(rounded * ess, ess),
            COARSE_POSITION: flag_coarse(scalars, ess, continuous=True),
        }
        if any(transform.free):
            first = transform.only_free(pick(position, jnp.int32(0)) if others is None else others)
            found[NOISY_DENSITY] = flag_noisy(path.at(jnp.ones_like(ess)), position, first)
        status, details = conclude(found)
        return status | cut, details | of_angles

    return counted(check)


def do_islands_disagree(log_weights: Array) -> Array:
    return effective_islands(log_weights) < len(log_weights) / 2


def effective_islands(log_weights: Array) -> Array:
    return kish_ess(xp.logsumexp(log_weights, axis=1))
