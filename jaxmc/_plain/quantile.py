"""Quantiles of a function of independent draws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.gradients.boundary import bandwidth, kernels
from jaxmc._core.gradients.order import is_differentiated, refuse_derivative
from jaxmc._core.gradients.outcome import Outcome, with_outcome
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.results.estimate import Estimate, make_estimate
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.results.status import Check, Status, flag, report
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.control import materialize
from jaxmc._core.runtime.memory import check_memory, size_in_bytes
from jaxmc._core.statistics.precision import flag_coarse
from jaxmc._core.statistics.quantiles import Bracket, Levels, bracket, check_level
from jaxmc._core.trees import PyTree, ravel, to_last_axis
from jaxmc._plain.expectation import expectation
from jaxmc._plain.histogram import Histogram
from jaxmc.distributions._interop import protocol

Function = Callable[[PyTree], PyTree]

_MIN_BEYOND = 50  # draws, for a derivative: its band holds only a part of them
_FEW_FOR_SLOPE = Check(
    "few_draws_for_derivative",
    Status.TOO_FEW_DRAWS,
    f"a derivative needs {_MIN_BEYOND} draws past the quantile, and has too few: raise num_samples",
)
_SECOND = "a quantile has first derivatives only; take differences of those"


def quantile(key: Array, f: Function, p: Any, level: ArrayLike, *, num_samples: int) -> Estimate:
    """Estimate the least y with P(f(x) ≤ y) ≥ `level` for x from `p`, in bounded memory.

    The error is from the order statistics around it (Woodruff 1952). The derivative is that of
    the probability over the density there (Hong 2009), and takes further draws; at an atom of
    `f(x)` it is NaN.

    Args:
        key: A PRNG key.
        f: A function of one draw. It may return a pytree of arrays.
        p: A distribution.
        level: A number strictly between 0 and 1, or an array of them.
        num_samples: The number of draws.

    Returns:
        An `Estimate` whose leaves have the shape of `level`, and then that of the output of `f`.

    >>> from jaxmc.distributions import Normal
    >>> risk = quantile(jax.random.key(0), lambda x: -x, Normal(), 0.99, num_samples=10**6)
    >>> f"{risk:.1f}"
    '2.3 ± 0.0'
    """
    check_key(key)
    checks.check_callable("f", f)
    checks.check_distribution("p", p)
    count = checks.check_count("num_samples", num_samples)
    return report(_quantile(key, f, p, check_level(level), count))


@compiled
def _quantile(key: Array, f: Function, p: Any, levels: Levels, count: int) -> Estimate:
    key, slope_key = jax.random.split(fast_key(key))
    like, (tail, sign), columns = levels.spread_over(
        checks.output_shape("f", f, protocol.example_draw(p))
    )

    def rows(x: PyTree) -> Array:
        return sign * ravel(f(x))[columns]

    held = lax.stop_gradient(tail)
    histogram, has_nan = detached(lambda: _count(key, rows, p, held, count))
    found = bracket(histogram.quantile, held, count)
    shares = histogram.shares_below(held)
    residuals = found.slope[:, None] * (shares.mean(1, keepdims=True) - shares)

    # As for any threshold, the band narrows with more draws, and more so in a tail.
    reach = held * jnp.minimum(1.2 * (held * count) ** (-1 / 7), 0.8)
    sides = histogram.quantile(held + reach), histogram.quantile(held - reach)
    band = jnp.minimum(sides[0] - found.value, found.value - sides[1])
    chosen = detached(lambda: _choose_bandwidth(key, rows, p, count, found.value, band))
    moves, outcome = _follow(slope_key, rows, p, tail, count, found, band * chosen.share, residuals)
    replicates = sign[:, None] * (found.value[:, None] + residuals + moves)
    is_moved = is_differentiated(moves)
    is_starved, cause = _FEW_FOR_SLOPE(is_moved & (held * count < _MIN_BEYOND))
    is_rough = is_moved & jnp.any(chosen.is_rough | found.is_atom)
    status = found.status | protocol.faults(p) | flag(Status.NONFINITE_VALUE, has_nan)
    # Draws on a coarse grid of floats would pass for atoms, with no error at all.
    few = to_last_axis(lax.stop_gradient(protocol.draw(p, key, NUM_GROUPS)))
    status |= flag_coarse(few, count, jumps=True)
    estimate = make_estimate(
        like,
        sign * (found.value + moves.mean(1)),
        found.stderr,
        replicates,
        ess=count,
        num_evaluations=count,
        status=status | is_starved,
        details=cause,
    )
    return with_outcome(estimate, outcome, Outcome(rough_near_threshold=is_rough))


def _chunks(key: Array, rows: Function, p: Any, count: int) -> tuple[Function, int, int]:
    """Return a function from a chunk's index to its values [rows, size], that size and groups."""
    groups = min(NUM_GROUPS, count)
    size = min(groups * -(-chunk_size(footprint(rows, protocol.example_draw(p))) // groups), count)

    @jax.jit
    def chunk(index: Array) -> Array:
        draws = materialize(protocol.draw(p, jax.random.fold_in(key, index), size))
        return materialize(jax.vmap(rows, 0, 1)(draws))

    return chunk, size, groups


def _choose_bandwidth(
    key: Array, rows: Function, p: Any, count: int, value: Array, band: Array
) -> bandwidth.Bandwidth:
    """Choose a share of each row's `band` about its `value`."""
    chunk, size, _ = _chunks(key, rows, p, count)

    def sums(depths: Array) -> Array:
        each = bandwidth.try_kernels(lambda u, _: kernels.smooth(u), depths, jnp.ones_like(depths))
        return bandwidth.in_blocks(each)

    def of_chunk(index: Array) -> Array:
        return jax.vmap(sums)((chunk(index) - value[:, None]) / band[:, None])

    indices = jnp.arange(-(-count // size), dtype=jnp.int32)
    return jax.vmap(bandwidth.choose)(lax.map(of_chunk, indices).sum(0))


def _count(key: Array, rows: Function, p: Any, tail: Array, count: int) -> tuple[Histogram, Array]:
    """The histogram of `count` draws, and whether any of them gave a NaN."""
    chunk, size, groups = _chunks(key, rows, p, count)
    num_chunks = -(-count // size)

    def add(carry: tuple[Histogram, Array], index: Array) -> tuple[tuple[Histogram, Array], None]:
        values = chunk(index)
        return (
            carry[0].add(values, count - index * size),
            carry[1] | jnp.isnan(values).any(),
        ), None

    first = chunk(jnp.int32(0))
    empty = Histogram.around(first, tail, groups, num_chunks)
    check_memory(f"{len(tail)} quantiles", 4 * size_in_bytes(empty), "ask for fewer at a time")
    start = empty.add(first, size), jnp.isnan(first).any()
    return lax.scan(add, start, jnp.arange(1, num_chunks, dtype=jnp.int32))[0]


def _follow(
    key: Array,
    rows: Function,
    p: Any,
    tail: Array,
    count: int,
    found: Bracket,
    width: Array,
    residuals: Array,
) -> tuple[Array, Outcome]:
    """Return zeros [rows, groups] with each group's derivative of the quantile.

    The probability below it, smoothed over `width`, has to stay at `tail`. Nothing of this is
    computed for the value.
    """
    thresholds = found.value + found.stderr * jnp.array([[-1], [1]], width.dtype)

    def smoothed(x: PyTree) -> Array:
        depths = jnp.clip((thresholds - rows(x)) / width, -1, 1)
        return jnp.stack([kernels.smooth_step(depths), kernels.smooth(depths) / width])

    means = expectation(key, smoothed, p, num_samples=count)
    below, density = means._replicates.reshape(2, *thresholds.shape, -1)
    excess, density = below - tail[:, None], lax.stop_gradient(density)
    height = density.mean(-1, keepdims=True)
    shift = -excess.mean(-1, keepdims=True) / height
    low, high = shift - (excess + shift * density) / height
    # The derivative is taken where the quantile was found, so it shares that error.
    drift = (high - low).mean(1, keepdims=True) / 2 * (residuals / found.stderr[:, None])
    outcome = Outcome(*(means.details[name] for name in Outcome._fields))
    return score(refuse_derivative((low + high) / 2 + drift, 2, _SECOND)), outcome
