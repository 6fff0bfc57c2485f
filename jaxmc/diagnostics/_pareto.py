"""The tail of importance weights: a generalised Pareto fit, and smoothing by it."""

import math

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.arrays import xp
from jaxmc._core.runtime.control import materialize
from jaxmc._core.strictness import lenient
from jaxmc._core.trees import as_float

_MIN_TAIL = 5


def tail_size(num_draws: int) -> int:
    """How many of the largest weights count as the tail."""
    return math.ceil(min(num_draws / 5, 3 * math.sqrt(num_draws)))


def _fit(excess: Array) -> tuple[Array, Array]:
    """Fit the shape and scale to `excess` [..., n], which descends. Zeros at its end do not count.

    This is the posterior mean over a grid (Zhang and Stephens 2009), pulled toward a shape of 0.5.
    """
    count = xp.sum(excess > 0, -1, keepdims=True)
    n = count.astype(excess.dtype)
    grid_size = 30 + xp.floor(xp.sqrt(n))
    places = xp.arange(1, 31 + math.isqrt(excess.shape[-1]), dtype=excess.dtype)
    quartile = xp.take_along_axis(excess, count - (count + 2) // 4, -1, mode="clip")
    rates = 1 / excess[..., :1] + (1 - xp.sqrt(grid_size / (places - 0.5))) / (3 * quartile)
    shapes = xp.log1p(-rates[..., None] * excess[..., None, :]).sum(-1) / n
    likelihood = n * (xp.log(-rates / shapes) - shapes - 1)
    usable = (places <= grid_size) & xp.isfinite(likelihood)
    rate = xp.sum(rates * xp.softmax(likelihood, where=usable), -1, keepdims=True)
    shape = xp.log1p(-rate * excess).sum(-1, keepdims=True) / n
    k = (n * shape + 5) / (n + 10)
    k = xp.where((count < _MIN_TAIL) | xp.isnan(k), xp.inf, k)
    return xp.where(count == 0, -xp.inf, k)[..., 0], (-shape / rate)[..., 0]


def _largest(x: Array, count: int) -> tuple[Array, Array]:
    """Run `top_k`. Without the fence XLA merges it with later slices, and sorts all of `x`."""
    return materialize(xp.top_k(x, count))


def _excess(largest: Array) -> tuple[Array, Array]:
    """Split weights with descending logs into their excess over the last, and the last."""
    weights = xp.exp(largest - largest[..., :1])
    return weights[..., :-1] - weights[..., -1:], weights[..., -1]


def tail_shape(log_weights: Array, size: int) -> Array:
    """Fit Pareto k to the `size` largest of `log_weights` [..., n]."""
    if size < _MIN_TAIL:
        return xp.full(log_weights.shape[:-1], xp.inf, log_weights.dtype)
    k, _ = _fit(_excess(_largest(log_weights, size + 1)[0])[0])
    return xp.where(xp.isfinite(xp.max(log_weights, -1)), k, xp.nan)


def _check(log_weights: ArrayLike) -> Array:
    array = as_float(log_weights)
    if array.ndim != 1:
        raise ValueError(
            f"log_weights must have one axis, got shape {array.shape}; vmap over the others"
        )
    return array


@lenient()
@jax.jit
def _pareto_k(log_weights: Array) -> Array:
    return tail_shape(xp.stop_gradient(log_weights), tail_size(log_weights.size))


def pareto_k(log_weights: ArrayLike) -> Array:
    """The shape of the tail of the importance weights whose logs are `log_weights` [n].

    The weights have about 1 / k finite moments: above 0.5 their variance is infinite, and above 0.7
    no practical number of draws is enough (Vehtari et al. 2024, Pareto smoothed importance
    sampling). It is -inf if the largest weights are all equal, +inf if fewer than five stand out,
    and NaN if a log weight is NaN or +inf.

    >>> log_weights = 0.8 * jax.random.exponential(jax.random.key(0), (100_000,))
    >>> bool(0.65 < pareto_k(log_weights) < 0.95)
    True
    """
    return _pareto_k(_check(log_weights))


@lenient()
@jax.jit
def _pareto_smooth(log_weights: Array) -> Array:
    size = tail_size(log_weights.size)
    if size < _MIN_TAIL:
        return log_weights
    largest, places = _largest(xp.stop_gradient(log_weights), size + 1)
    excess, threshold = _excess(largest)
    k, scale = _fit(excess)
    log_survival = xp.log((xp.arange(size, dtype=k.dtype) + 0.5) / xp.sum(excess > 0))
    quantiles = scale * xp.where(k == 0, -log_survival, xp.expm1(-k * log_survival) / k)
    change = xp.minimum(xp.log(threshold + quantiles), 0) - (largest[:-1] - largest[0])
    return log_weights.at[places[:-1]].add(xp.where(xp.isfinite(k) & (excess > 0), change, 0))


def pareto_smooth(log_weights: ArrayLike) -> Array:
    """`log_weights` [n] with the largest replaced by the quantiles of their fitted Pareto tail.

    That trades a little bias for less variance (Vehtari et al. 2024). The result is not normalised,
    and has the derivatives of the input.

    >>> log_weights = jax.random.normal(jax.random.key(0), (1000,)).at[0].set(20.0)
    >>> bool(pareto_smooth(log_weights).max() < 10)
    True
    """
    return _pareto_smooth(_check(log_weights))
