"""The search for the largest ratio of a density to its proposal."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.checks import check_count
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.random.keys import fast_key
from jaxmc._core.results.status import Check, Status, Verdict, flag, nan_if_invalid, report
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.trees import PyTree, is_float, partition, select, take
from jaxmc.distributions._checks import agreement
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._interop.foreign import confined_density
from jaxmc.rejection._envelope import (
    LogDensity,
    check_problem,
    point_of,
    ratios,
    stretched,
)

NUM_CLIMBERS = 16
_NUM_DRAWS = 4096
_MARGIN = 0.005
# An acceptance rate below e**-25 is beyond any budget, and mostly means that there is no bound.
_HOPELESS = 25.0

_NO_OVERLAP = Check(
    "zero_at_all_proposals",
    Status.INVALID_WEIGHTS,
    "the density was zero or NaN at every proposal: use a proposal that overlaps it",
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Bound(Verdict):
    """The result of `find_log_bound`. It is a pytree.

    Attributes:
        log_bound: log M, with a margin of 0.5%; NaN if invalid. It carries no gradient.
        position: Where the ratio was largest.
        acceptance_rate: A rough forecast for this bound.
        status: An int32 of `Status` bits; 0 if all is well.
        details: The figures behind the verdict, by name.
    """

    log_bound: Array
    position: PyTree
    acceptance_rate: Array
    status: Array
    details: dict[str, Array]


def find_log_bound(
    key: Array, log_density: LogDensity, proposal: Any, *, num_steps: int = 200
) -> Bound:
    """Search for the least log M with `log_density(x) <= log M + proposal.log_prob(x)`.

    The best of 4096 draws and far points climb the ratio for `num_steps`, by random moves and by
    the gradient, if there is one. Integer coordinates stay as drawn. A search can miss a narrow
    peak, which is why `sample` still checks the bound. A ratio that grows without limit is an
    error.

    >>> from jaxmc.distributions import Normal
    >>> target, proposal = Normal(0.0, 1.0), Normal(0.0, 2.0)
    >>> bound = find_log_bound(jax.random.key(0), target.log_prob, proposal)
    >>> print(f"{jnp.exp(bound.log_bound):.2f}")
    2.01
    """
    check_problem(key, log_density, proposal)
    num_steps = check_count("num_steps", num_steps)
    return report(_find_log_bound(key, confined_density(log_density), proposal, num_steps))


@compiled
def _find_log_bound(key: Array, log_density: LogDensity, proposal: Any, num_steps: int) -> Bound:
    bound = detached(lambda: search(fast_key(key), log_density, proposal, num_steps))
    status = bound.status | protocol.faults(proposal) | agreement.faults(proposal).shape
    log_bound = nan_if_invalid(status, bound.log_bound)
    return dataclasses.replace(bound, log_bound=log_bound, status=status)


def search(key: Array, log_density: LogDensity, proposal: Any, num_steps: int) -> Bound:
    batch = chunk_size(footprint(log_density, point_of(log_density, proposal)))
    draw_key, climb_key = jax.random.split(key)

    def height(x: PyTree) -> Array:
        return ratios(log_density, proposal, x).certain

    draws = protocol.draw(proposal, draw_key, _NUM_DRAWS)
    points = stretched(draws) if protocol.is_trusted(proposal) else draws
    points = jax.tree.map(lambda *x: jnp.concatenate(x), draws, points)
    heights = lax.map(height, points, batch_size=batch).reshape(2, _NUM_DRAWS)
    # The best of each of several batches lie further apart than the best of all.
    batches = heights.reshape(NUM_CLIMBERS, -1)
    starts = take(points, batches.argmax(1) + batches.shape[1] * jnp.arange(NUM_CLIMBERS))
    tops, top_heights = climb(climb_key, height, starts, draws, num_steps)

    position, highest = take(tops, top_heights.argmax()), top_heights.max()
    log_bound = ratios(log_density, proposal, position).log_ratio + _MARGIN
    log_rate = jax.nn.logsumexp(heights[0], b=1 / _NUM_DRAWS) - log_bound
    status, cause = _NO_OVERLAP(highest == -jnp.inf)
    status |= flag(Status.UNBOUNDED_RATIO, (highest > -jnp.inf) & ~(log_rate > -_HOPELESS))
    details = {"largest_log_ratio": highest} | cause
    return Bound(nan_if_invalid(status, log_bound), position, jnp.exp(log_rate), status, details)


def _with_slopes(fn: Callable[[PyTree], Array], example: PyTree) -> Callable[[PyTree], PyTree]:
    """`fn` with its gradient: in reverse mode, or else forward, or else zeros."""

    def forward(x: PyTree) -> tuple[Array, PyTree]:
        return fn(x), jax.jacfwd(fn)(x)

    for attempt in (jax.value_and_grad(fn), forward):
        # A while loop has no reverse mode, and a callback has neither.
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):
            jax.eval_shape(attempt, example)
            return attempt
    return lambda x: (fn(x), jax.tree.map(jnp.zeros_like, x))


def climb(
    key: Array, height: Callable[[PyTree], Array], starts: PyTree, draws: PyTree, num_steps: int
) -> tuple[PyTree, Array]:
    """Raise `height` from each of `starts`, in steps scaled to the spread of `draws`.

    Gradient moves alternate with random ones, which get along kinks and edges of the support. Each
    kind has a length of its own, which grows with a success and shrinks with a failure.
    """
    # The mean distance between neighbours in a short run is a scale that heavy tails leave usable.
    scales = [jnp.abs(jnp.diff(x[:17], axis=0)).mean(0) for x in partition(draws, is_float)[0]]

    def one(key: Array, start: PyTree) -> tuple[PyTree, Array]:
        floats, combine = partition(start, is_float)
        if not floats:
            return start, height(start)
        evaluate = _with_slopes(lambda floats: height(combine(floats)), floats)

        def step(state: PyTree, index: Array) -> tuple[PyTree, None]:
            here, lengths = state
            floats, (level, slopes) = here
            keys = jax.random.split(jax.random.fold_in(key, index), len(floats))
            kind = index % 2
            directions = [
                jnp.where(kind == 0, jnp.nan_to_num(g * s), jax.random.normal(k, g.shape, g.dtype))
                for g, s, k in zip(slopes, scales, keys, strict=True)
            ]
            size = jnp.max(jnp.array([jnp.abs(d).max() for d in directions]))
            moved = [
                (x + lengths[kind] * s * (d / jnp.maximum(size, 1e-30))).astype(x.dtype)
                for x, s, d in zip(floats, scales, directions, strict=True)
            ]
            there = moved, evaluate(moved)
            is_better = there[1][0] > level
            factor = jnp.where(is_better, 2.0, jnp.where(kind == 0, 0.4, 0.8))
            return (select(is_better, there, here), lengths.at[kind].multiply(factor)), None

        state = (floats, evaluate(floats)), jnp.full(2, 0.1)
        floats, (level, _) = lax.scan(step, state, jnp.arange(2 * num_steps))[0][0]
        return combine(floats), level

    return jax.vmap(one)(jax.random.split(key, len(jax.tree.leaves(starts)[0])), starts)
