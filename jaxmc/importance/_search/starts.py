"""Where an integrand's climbers start. A narrow peak among wide ones has a small basin."""

from collections.abc import Callable

import jax
from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc.distributions._math.noise import normal
from jaxmc.importance._search.climb import climb, heights
from jaxmc.importance._search.landscape import Landscape
from jaxmc.importance._search.peaks import Peaks, Starts

_SHRUNK, _MOST_SHRUNK = 0.5, 0.3  # the share of tries that are drawn in, and how far
_TERM_STEPS = 32

# From a point and a uniform number to the `log_ratio` of the term of a sum that it picks.
LogTerm = Callable[[Array, Array], Array]


def unexplained_starts(
    land: Landscape, tries: int, key: Array, count: int, peaks: Peaks
) -> tuple[Array, int]:
    """Keep those of some `tries` whose slopes lead to no known peak.

    A slope costs far less than a climb. In many dimensions the reference draws only a far shell, so
    some tries are moved in from there: toward its centre, or toward a known peak.
    """
    noise_key, uniform_key = keys.split(key)
    noise = normal(noise_key, (tries, land.dimension), peaks.z.dtype)
    depth, pick = keys.uniform(uniform_key, (2, tries), noise.dtype)
    is_real = peaks.height > -xp.inf
    host = (2 * pick * is_real.sum()).astype(xp.int32)
    centres = xp.where(is_real[:, None], peaks.z, 0)[xp.minimum(host, len(is_real) - 1)]
    centres *= (host < is_real.sum())[:, None]
    kept = _MOST_SHRUNK ** xp.maximum(1 - depth / _SHRUNK, 0)
    z = centres + kept[:, None] * (noise - centres)
    height, slope = heights(land, z)

    def add(least: Array, peak: Peaks) -> tuple[Array, None]:
        gains = slope * (peak.z - z)
        against = xp.sum(xp.maximum(-gains, 0), 1) / xp.sum(xp.abs(gains), 1)
        return xp.where(peak.height > -xp.inf, xp.fmin(least, against), least), None

    against = xp.where(height > -xp.inf, control.scan(add, xp.ones_like(height), peaks)[0], -1)
    return z[xp.argsort(-against, stable=True)[:count]], land.cost_of_slopes(tries)


def starts_on_terms(
    log_term: LogTerm, dimension: int, others: Starts, key: Array, count: int, peaks: Peaks
) -> tuple[Array, Array]:
    """Put the tops of single terms among the `others`. A term's basin is the whole space."""
    (key, noise_key, pick_key, order_key), half = keys.split(key, 4), count // 2
    z, cost = others(key, count, peaks)
    picks = (xp.arange(half, dtype=z.dtype) + keys.uniform(pick_key, (), z.dtype)) / half
    # Each climber carries its pick as one more coordinate, which has no slope.
    land = Landscape(Partial(_with_pick, log_term), dimension + 1, True, half)
    starts = xp.hstack([normal(noise_key, (half, dimension), z.dtype), picks[:, None]])
    ends, climbed = climb(land, starts, xp.int32(_TERM_STEPS * half))
    best = count // 8  # the others that go first, and so are sure to be used
    tops = ends.z[xp.argsort(keys.uniform(order_key, (half,), z.dtype)), :-1]
    return xp.vstack([z[:best], tops, z[best : count - half]]), cost + climbed


def _with_pick(log_term: LogTerm, z: Array) -> Array:
    return log_term(z[:-1], jax.lax.stop_gradient(z[-1])) + z[-1] ** 2 / 2
