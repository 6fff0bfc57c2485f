"""Chooses among kernels of several widths, which one pass over the draws tries (Lepski 1991).

The widest that agrees with all narrower ones may still be biased by about its error. The next one
is used: it has a sixteenth of that bias on a smooth density, and its error bar holds the rest.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxmc._core.runtime.control import materialize

SHARES = 1.0, 1 / 2, 1 / 4, 1 / 10, 1 / 30, 1 / 100, 1 / 300  # of the band
NUM_SUMS = 2 * len(SHARES) + 2
BLOCKS = 32  # of draws, which stand for independent groups where there are none

_LEAST_IN_BAND = 28  # draws, below which a kernel's error is too skewed to judge by
# The chance that a kernel falsely disagrees with a wider one, on each side. That costs more the
# narrower it is, more if the next has too few draws to show its own error, and most in a refusal.
_NARROWS = np.array([3e-3, 3e-3, 3e-3, 3e-3, 3e-4, 1e-5, 1e-5])
_THINS, _FAILS = np.minimum(_NARROWS, 1e-4), np.array(1e-5)


class Bandwidth(NamedTuple):
    level: Array  # the index of its share
    is_rough: Array  # whether even the narrowest kernels that have enough draws disagree

    @property
    def share(self) -> Array:
        return jnp.asarray(SHARES)[self.level]


def try_kernels(
    kernel: Callable[[Array, Array], Array],
    depths: Array,
    weights: Array,
    least: Array | float = 0.0,
) -> Array:
    """Weigh draws at `depths` [n] in the band by each kernel, of a share no less than `least`.

    `kernel` takes the depths within its share, and that share. Returns [NUM_SUMS, n].
    """
    depths, weights = lax.stop_gradient((depths, weights))
    shares = [jnp.maximum(x, least) for x in SHARES]
    counts = (jnp.abs(depths) < 1) & jnp.isfinite(weights)
    depths, weights = materialize((jnp.where(counts, depths, 0), jnp.where(counts, weights, 0)))
    each = [weights * jnp.where(jnp.abs(depths) < x, kernel(depths / x, x) / x, 0) for x in shares]
    return jnp.stack([*each, *(x**2 for x in each), weights, weights**2])


def in_blocks(each: Array) -> Array:
    """Sum `try_kernels` over blocks of neighbours, since a chain's draws lie side by side."""
    return each.reshape(len(each), math.gcd(each.shape[1], BLOCKS), -1).sum(-1)


def choose(sums: Array) -> Bandwidth:
    """Choose from the sums [NUM_SUMS, groups] of `try_kernels` over independent groups."""
    count, groups = len(SHARES), sums.shape[1]
    if groups < 2:
        return Bandwidth(jnp.int32(1), jnp.bool(False))
    densities, squares, (size, size_squares) = sums[:count], sums[count:-2].sum(1), sums[-2:].sum(1)
    tiny = jnp.finfo(sums.dtype).tiny
    # A gap has fewer draws than the whole band leads one to expect, and a peak has more.
    expected = size * (size / (size_squares + tiny)) * jnp.asarray(SHARES, sums.dtype)
    counts = jnp.maximum(expected, 2.8 * densities.sum(1) * (densities.sum(1) / (squares + tiny)))
    is_judged = counts >= _LEAST_IN_BAND

    gaps = densities[:, None] - densities  # [wider, narrower, groups]
    # Stratified draws leave a narrow kernel few hits to vary by, and it may miss the large ones.
    least = jnp.maximum(squares, squares[0] / jnp.asarray(SHARES, sums.dtype))
    least *= jnp.minimum(2 * _LEAST_IN_BAND / (counts + tiny), 1)
    scores = gaps.sum(-1) ** 2 / (jnp.maximum(groups * gaps.var(-1, ddof=1), least) + tiny)
    scores = jnp.where(np.triu(np.ones((count, count), bool), 1) & is_judged, scores, 0)

    def disagree(chance: np.ndarray) -> Array:
        return scores > jnp.asarray(special.stdtrit(groups - 1, 1 - chance) ** 2, sums.dtype)

    last = jnp.max(jnp.where(is_judged, jnp.arange(count), 0))
    agrees = ~jnp.where(jnp.arange(count) < last, disagree(_NARROWS), disagree(_THINS)).any(1)
    level = jnp.minimum(jnp.argmax(agrees) + 1, count - 1).astype(jnp.int32)
    return Bandwidth(level, disagree(_FAILS)[jnp.maximum(last - 1, 0), last])
