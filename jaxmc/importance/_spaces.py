"""Standard spaces: how unit normals z become points, and fitting a proposal in one."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.doubts import doubt
from jaxmc._core.gradients.rules import detached, warn_if_differentiated
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.results.status import Status, flag
from jaxmc._core.statistics.precision import spacing
from jaxmc._core.statistics.stopping import Target
from jaxmc._core.trees import PyTree, ravel
from jaxmc.distributions import Uniform
from jaxmc.distributions._checks.pathwise import choose_estimator, needs_score
from jaxmc.distributions._interop import protocol
from jaxmc.importance._draws import kish_ess
from jaxmc.importance._estimate.samplers import Stream, quasi_stream
from jaxmc.importance._fitting.budget import mixture_size, split, split_for_tolerance
from jaxmc.importance._fitting.objective import LOG_NEGLIGIBLE, Goal
from jaxmc.importance._fitting.stages import Learned, learn
from jaxmc.importance._proposal.mixture import Blend
from jaxmc.importance._targets import Function, example_point, followed_density, reference_for

_MIN_FIT_ESS = 10
KINK = doubt(
    "draws_cross_kink",
    "the second derivative may miss a term, since the draws move across a kink that is not "
    "followed, such as a sort or a corner between steps: smooth it, or take differences of the "
    "gradient",
)


class Space(NamedTuple):
    dimension: int
    point: PyTree  # the shapes of one
    # z to what an estimate keeps of it, the log of the target over the unit normal, and whether
    # floats cannot resolve the point
    place: Callable[[Array], tuple[PyTree, Array, Array]]
    # What was kept to the point, and the log density whose score completes its derivatives
    locate: Callable[[PyTree], tuple[PyTree, Array]]
    point_at: Callable[[Array], PyTree]  # z to the point, with its slopes in z
    density: Followed | None = None  # that log density, if its steps need boundary terms
    gap: Callable[[Array], Array] = spacing  # the least change in z that the points resolve


def _gap(p: Any) -> Callable[[Array], Array]:
    """Most maps go through the normal cdf, which is coarse about 1/2, and some near 1 too."""
    if protocol.is_gaussian(p) or isinstance(p, Uniform):
        return spacing
    if protocol.has_users_inverse(p):
        return _gap_below_one
    return lambda z: spacing(jnp.maximum(abs(z), 1))


def _gap_below_one(z: Array) -> Array:
    """Take one float of the cdf at the median of `z` [n, dimension], not out in its far tail."""
    over_density = 2 * jnp.exp(jnp.clip(jnp.median(z, 0), 0, 6) ** 2 / 2)
    return spacing(jnp.maximum(abs(z), over_density))


def foreign_space(reference: Any, target: Any, follows: bool = False) -> Space:
    """The standard space of `reference`, for a target that is something else."""
    point = example_point(reference)
    log_target, density = followed_density(target, point, follows)

    def place(z: Array) -> tuple[PyTree, Array, Array]:
        x = protocol.from_standard(reference, z)
        return x, log_target(x) - protocol.log_prob(reference, x), jnp.bool(False)

    dimension = protocol.standard_size(reference) or 0
    point_at = partial(protocol.from_standard, reference)
    gap = _gap(reference)
    return Space(dimension, point, place, lambda x: (x, log_target(x)), point_at, density, gap)


def own_space(key: Array, p: Any, f: Followed | None, budget: int) -> Space:
    """The standard space of `p`. Derivatives move the draws if `f` is given and it suits."""
    reference, follows = reference_for(key, p), f is not None and f.is_in_cells
    if reference is not p:
        return foreign_space(reference, p, follows)
    point, dimension = example_point(p), protocol.standard_size(p) or 0
    point_at = partial(protocol.from_standard, p)

    def place(z: Array) -> tuple[Array, Array, Array]:
        return z, 0 * z[0], jnp.bool(False)  # under vmap, JAX leaves a plain 0 off the user's mesh

    def hold(z: Array) -> tuple[PyTree, Array]:
        x = detached(lambda: protocol.from_standard(p, z))
        return x, log_target(x)

    def move(z: Array) -> tuple[PyTree, Array]:
        def moved() -> tuple[PyTree, Array]:
            return choose(*protocol.reparameterize_standard(p, z))

        return warn_if_differentiated(KINK, moved, 2, None, kinks) if misses_kinks else moved()

    if f is None or needs_score(f, p, point):
        log_target, density = followed_density(p, point, follows)
        return Space(dimension, point, place, hold, point_at, density, _gap(p))
    (choose, misses_kinks), kinks = choose_estimator(f, p, point, budget), f.kink_movers
    return Space(dimension, point, place, move, point_at, None, _gap(p))


def evaluator(space: Space, f: Function) -> Callable[[Array], tuple[Array, Array]]:
    """The function of z that `learn` asks for."""

    def evaluate(z: Array) -> tuple[Array, Array]:
        kept, log_target, _ = space.place(z)
        return ravel(f(space.locate(kept)[0])), log_target

    return evaluate


def fit_status(goal: Goal, values: Array, log_weights: Array, worst_nan: Array) -> Array:
    """The verdict on a fit, from its last draws and from the heaviest one where f was NaN."""
    log_terms, _ = goal.terms(values, log_weights)
    ess = kish_ess(goal.log_weights(log_terms))
    typical = jnp.min(goal.log_sizes(log_terms))
    if goal.normalized:
        typical = jnp.minimum(typical, 0)
    bad_weights = ~jnp.isfinite(jnp.max(log_weights))
    return (
        flag(Status.INVALID_WEIGHTS, bad_weights)
        | flag(Status.NONFINITE_VALUE, worst_nan > typical + LOG_NEGLIGIBLE)
        | flag(Status.NO_HITS, jnp.all(log_terms[: len(values)] == -jnp.inf))
        | flag(Status.NOT_CONVERGED, (ess > 0) & (ess < _MIN_FIT_ESS))
    )


class Prepared(NamedTuple):
    stream: Stream
    learned: Learned
    spent: int
    status: Array


def prepare(
    key: Array,
    space: Space,
    f: Function,
    goal: Goal,
    budget: int,
    tolerance: Target,
    mesh: Mesh | None,
) -> Prepared:
    """Fit a proposal with part of `budget`, and lay out fresh draws for the rest."""
    fit_key, draw_key = jax.random.split(key)
    stages, remaining = (split if tolerance is None else split_for_tolerance)(budget)
    sizes = mixture_size(space.dimension, stages.size)
    start = Blend.initial(space.dimension, *sizes, jnp.result_type(float))
    learned = detached(lambda: learn(fit_key, evaluator(space, f), goal, start, stages, mesh=mesh))
    pool = learned.pool
    status = fit_status(goal, pool.sample.values, pool.log_weights, learned.heaviest_nan)
    elements = footprint(f, space.point)
    maps = space.place, space.point_at, space.gap
    stream = quasi_stream(draw_key, *maps, learned.blend, remaining, elements, tolerance, mesh)
    return Prepared(stream, learned, stages.cost, status & ~Status.NO_HITS.value)
