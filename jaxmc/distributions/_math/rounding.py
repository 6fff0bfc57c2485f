"""Mass that lies past the last float before 0 or 1, as it does for shapes well under 1.

Draws from there are rounded onto that float, which makes it an atom.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.gradients.rules import detached
from jaxmc._core.results.status import Status, flag
from jaxmc._core.runtime.control import when
from jaxmc._core.trees import PyTree, is_float, pick

Function = Callable[[PyTree], Array]

_PROBES = 8
_INSIDE = 2**16  # times the first float: a point just inside it
# Of a standard error. The derivative's bias is several times the value's.
_TOLERANCE = 0.25


def _is_first(x: Array) -> Array:
    return x == jnp.finfo(x.dtype).tiny


def _is_last(x: Array) -> Array:
    return x == 1 - jnp.finfo(x.dtype).epsneg


def log_pile(x: Array, at_zero: Array, at_one: Array | float = 1.0) -> Array:
    """Return what a log density with these shapes gains at the floats next to 0 and 1."""
    low, high = jnp.minimum(at_zero, 1), jnp.minimum(at_one, 1)
    # The last float stands for distances up to 1.5 of its own.
    upper = (high - 1) * jnp.log(1.5) - jnp.log(high)
    return jnp.where(_is_first(x), -jnp.log(low), 0) + jnp.where(_is_last(x), upper, 0)


def _at_ends(x: Array) -> tuple[Array, Array]:
    """Find the draws that were rounded. Other libraries round to 0, and to a float short of 1."""
    return _is_first(x) | (x == 0), (x >= 1 - jnp.finfo(x.dtype).eps) & (x < 1)


def _inward(x: Array) -> Array:
    if not is_float(x):
        return x
    (at_zero, at_one), inside = _at_ends(x), _INSIDE * float(jnp.finfo(x.dtype).tiny)
    return jnp.where(at_zero, inside, jnp.where(at_one, 1 - 16 * (1 - x), x))


def near_ends(point: PyTree) -> Array:
    """Mark the entries on or near the floats next to 0 and 1, where a density may miss mass."""
    found = [
        (_is_last(x) | (x > 0) & (x <= _INSIDE * float(jnp.finfo(x.dtype).tiny))).ravel()
        for x in filter(is_float, jax.tree.leaves(point))
    ]
    return jnp.concatenate([jnp.zeros(0, bool), *found])


def _is_rounded(points: PyTree, weights: Array) -> Array:
    rounded = jnp.zeros(len(weights), bool)
    for x in filter(is_float, jax.tree.leaves(points)):
        rounded |= jnp.logical_or(*_at_ends(x)).reshape(-1, len(weights)).any(0)
    return rounded & (weights > 0)


def rounding_cost(points: PyTree, weights: Array) -> Array:
    """Count the evaluations that `rounding_bias` makes."""
    return 2 * _PROBES * _is_rounded(points, weights).any().astype(jnp.int32)


def rounding_bias(
    f: Function, points: PyTree, weights: Array, log_ratio: Function | None = None
) -> Array:
    """Estimate what rounding does to the weighted sum of `f` [outputs] over `points` [..., n].

    It is the weight of the rounded draws, times the change in `f` when a few are moved inward.
    `log_ratio` is that of the weights, given if a density in it may not count the rounded mass.
    """
    points, weights = lax.stop_gradient((points, weights))
    rounded = _is_rounded(points, weights)
    lanes = rounded & (jnp.arange(len(weights)) % _PROBES == jnp.arange(_PROBES)[:, None])

    def change(lane: Array) -> Array:
        x = jax.tree.map(lambda leaf: leaf[..., 0], pick(points, jnp.argmax(lane)))
        pair = jax.tree.map(lambda leaf: jnp.stack([leaf, _inward(leaf)]), x)
        here, inside = jax.vmap(f)(pair)
        if log_ratio is not None:
            inside *= jnp.exp(jnp.diff(jax.vmap(log_ratio)(pair)))
        return jnp.where(lane.any(), jnp.abs(inside - here), 0).astype(weights.dtype)

    def bias() -> Array:
        mean = jax.vmap(change)(lanes).sum(0) / lanes.any(1).sum(dtype=weights.dtype)
        return mean * jnp.sum(weights, where=rounded)

    return detached(lambda: when(rounded.any(), bias, jnp.zeros_like(jax.eval_shape(bias))))


def flag_bias(bias: Array, stderr: Array) -> Array:
    return flag(Status.UNRESOLVED_INTEGRAL, bias > _TOLERANCE * stderr)


def flag_weights(log_ratio: Function, points: PyTree, weights: Array) -> Array:
    """Tell whether rounding biases the total of `weights`, which sum to 1, beyond its own noise."""
    bias = rounding_bias(lambda _: jnp.ones(1, weights.dtype), points, weights, log_ratio)
    return flag_bias(bias, jnp.linalg.norm(weights))
