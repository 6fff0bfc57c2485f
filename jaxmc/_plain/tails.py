"""What the tails add to the error bar of a derivative on Sobol points.

That bar is the spread of a few scrambles. Most of their error comes from their outermost points,
and it is too short in just those runs in which none of them got far.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.masking import mask_branches
from jaxmc._core.gradients.order import lazy_score
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.jaxpr.staging import has_derivative
from jaxmc._core.runtime.compile import is_value_only
from jaxmc._core.runtime.control import scan
from jaxmc._core.statistics.tails.unseen import Tails
from jaxmc._core.trees import PyTree, is_float, partition, ravel, take
from jaxmc._plain.designs import Draws
from jaxmc._plain.source import Source
from jaxmc.distributions._math.noise import normal

_SHARE = 0.45  # of the tails' error; the scrambles' own spread holds the rest


def tail_terms(
    key: Array,
    tails: Tails | None,
    f: Followed,
    mean: Array,
    draws: Draws,
    source: Source,
    count: Array | int,
) -> Array | float:
    """Return zeros [outputs, groups] whose derivatives sum to 0, and spread as in the `tails`."""
    _, groups, rows, _ = source.layout
    if tails is None or tails.points is None or groups < 2 or is_value_only():
        return 0.0
    points = tails.points.T

    def deviations(z: Array) -> Array:
        log_weights: Array | float = 0.0
        if placement := source.placement:
            z, log_weights = detached(lambda: jax.vmap(lambda z: placement.place(z, True))(z))
        x, log_prob = draws.draw(z, len(z))
        terms = (jax.vmap(f)(x) - mean) * jnp.exp(score(log_prob) + log_weights)[:, None]
        return jnp.where(detached(lambda: _is_at_cusp(f, x))[:, None], jnp.nan, terms)

    def spread() -> Array:
        chunks = -(-len(points) // (rows * groups))
        batches = jnp.resize(points, (chunks, -(-len(points) // chunks), points.shape[1]))
        masked = mask_branches(deviations, batches[0], always=True)  # f may overflow far out
        terms = scan(lambda _, z: (None, masked(z)), None, batches, remat=True)[1]
        terms = terms.reshape(-1, len(mean))[: len(points)].T.reshape(-1, *tails.weights.shape)
        noise = normal(jax.random.fold_in(key, 1), (tails.masses.size, groups), terms.dtype)
        noise = (noise - noise.mean(1, keepdims=True)) / noise.std(1, ddof=1, keepdims=True)
        return tails.sketch(terms, count, noise) * _SHARE * (groups / count) ** 0.5

    return lazy_score(spread).astype(mean.dtype)


def _is_at_cusp(f: Followed, points: PyTree) -> Array:
    """Find where `f` has an infinite slope. Rounding puts the end of a line right on a cusp."""

    def is_infinite(x: PyTree) -> Array:
        floats, combine = partition(x, is_float)
        slopes = jax.grad(lambda floats: f.plain(combine(floats)).sum())(floats)
        return ~jnp.isfinite(ravel([jnp.zeros(0), slopes])).all()

    if f.found.is_safe and has_derivative(is_infinite, take(points, 0)):
        return jax.vmap(is_infinite)(points)
    return jnp.zeros(1, bool)
