"""Error bars and a verdict on mixing, from sums over batches of consecutive draws."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.results.status import Status, flag
from jaxmc._core.trees import PyTree, as_float

_MIN_ESS = 100
_MAX_RHAT = 1.05
MANY_CHAINS = 100
_STEPS_TO_STRAY = 100  # over fewer, a sound chain may well stay in a tail
_STRETCHES = 12  # of a run, in each of which a stray chain has to be apart
_STRAY_MARGIN = 3  # of surprise, since chains linger longer in a tail than in the bulk
_MAX_WATCHED = 2048


class Mixing(NamedTuple):
    """For each quantity. One that never varied has an infinite `ess`."""

    ess: Array
    rhat: Array
    disagree: Array
    drifting: Array
    unchecked: Array

    @property
    def status(self) -> Array:
        return flag(Status.CHAINS_DISAGREE, self.disagree | self.drifting) | flag(
            Status.TOO_FEW_DRAWS, self.unchecked
        )

    @property
    def ess_status(self) -> Array:
        return flag(Status.LOW_ESS, ~(self.ess >= _MIN_ESS))

    @property
    def lowest_ess(self) -> Array:
        """NaN if nothing varied."""
        return jnp.where(jnp.isinf(self.ess).all(), jnp.nan, self.ess.min())


class Past(NamedTuple):
    num_warmup: Array
    has_moved: Array | bool = False  # whether the density has changed since, and shifted the chains
    num_steps: Array | int = 0  # that the draws span, if they are spaced out


def coordinates(position: PyTree) -> Array:
    """Join all leaves as floats [quantities, chains]."""
    return jnp.concatenate(
        [as_float(x.reshape(-1, x.shape[-1])) for x in jax.tree.leaves(position)]
    )


def watched(position: PyTree) -> Array:
    """Pick evenly spaced `coordinates` of each leaf, for work that recurs every few steps."""

    def pick(leaf: Array) -> Array:
        flat = leaf.reshape(-1, leaf.shape[-1])
        return as_float(flat[:: max(-(-len(flat) // _MAX_WATCHED), 1)])

    return jnp.concatenate([pick(leaf) for leaf in jax.tree.leaves(position)])


def count_batches(num_chains: int) -> int:
    """Batches for each chain: a power of two that makes about a thousand in all."""
    return min(max(2 ** round(math.log2(1024 / num_chains)), 8), 256)


def judge(sums: Array, sizes: Array, midway: Array, past: Past, tests: int = 0) -> Mixing:
    """Judge chains by the sums of their standardised draws.

    Args:
        sums: [batches, quantities, chains], of draws with overall mean 0 and variance 1 or 0.
        sizes: [batches], the draws of one chain in each batch. Empty ones come last.
        midway: [quantities, chains], the values halfway through the warm-up, in the same units.
        past: What came before the draws.
        tests: How many of the quantities the verdict will read; all by default.
    """
    _, quantities, chains = sums.shape
    draws, surprise = sizes.sum(), _surprise(tests or quantities)

    # Split R-hat, from the share of the variance that lies between half chains.
    early = jnp.cumsum(sizes) - sizes / 2 < draws / 2
    parts = jnp.stack([early, ~early]).astype(sums.dtype)
    lengths = jnp.sum(parts * sizes, axis=1)[:, None, None]
    means = jnp.sum(parts[:, :, None, None] * sums, axis=1) / jnp.maximum(lengths, 1)
    between = jnp.minimum(jnp.sum(lengths * means**2, axis=0).mean(-1) / draws, 1)
    half, freedom = draws / 2, 2 * chains - 1
    excess = (1 - 1 / half) * between * (1 + 1 / freedom) / (1 - between) - 1 / half
    noise = 2 * (math.sqrt(surprise / freedom) + surprise / freedom) / half  # of a chi-square
    measurable = draws >= 4
    apart = measurable & (excess > _MAX_RHAT**2 - 1 + noise)

    # Many chains have an error bar so small that a drift matters long before R-hat shows it.
    drifting = (chains >= 16) & (draws >= 2) & is_nonzero(means[1] - means[0], surprise)
    # Many short chains differ by right. They only have to have forgotten the warm-up's middle.
    forgot = (chains >= MANY_CHAINS) & (past.num_warmup >= 10)
    forgot &= _is_unrelated(sums.sum(0) / draws, midway, surprise, past.has_moved)
    is_long = jnp.maximum(draws, past.num_steps) >= _STEPS_TO_STRAY
    strays = is_long & _has_stray(sums, sizes, surprise)
    return Mixing(
        ess=1 / _variance_of_mean(sums / draws, jnp.sum(sizes > 0)),
        rhat=jnp.where(measurable, jnp.sqrt(jnp.maximum(1 + excess, 0)), jnp.nan),
        disagree=(apart & ~forgot) | strays,
        drifting=drifting,
        unchecked=~measurable & ~forgot,
    )


def judge_draws(draws: Array, midway: Array, past: Past, count: Array | int) -> Mixing:
    """Judge the centre and the spread of the first `count` `draws` [draws, quantities, chains]."""
    valid = (jnp.arange(len(draws)) < count).astype(draws.dtype)
    length = -(-len(draws) // count_batches(draws.shape[-1]))

    def batched(x: Array) -> Array:
        padded = jnp.pad(x, [(0, -len(x) % length)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(-1, length, *x.shape[1:]).sum(1)

    values, before = _centre_and_spread(draws, midway, valid)
    return judge(batched(valid[:, None, None] * values), batched(valid), before, past)


def has_forgotten(now: Array, before: Array, has_moved: bool = False) -> Array:
    """Whether many chains keep no trace of where they were. Both are [quantities, chains]."""
    (now,), before = _centre_and_spread(now[None], before, jnp.ones(1, now.dtype))
    return _is_unrelated(now, before, _surprise(len(now)), has_moved).all() & now.any(-1).all()


def _centre_and_spread(draws: Array, before: Array, valid: Array) -> tuple[Array, Array]:
    """The quantities and then their sizes, both standardised by the `valid` draws."""

    def average(x: Array) -> Array:
        return jnp.sum(valid[:, None, None] * x, axis=0).mean(-1, keepdims=True) / valid.sum()

    def standardize(x: Array, before: Array) -> tuple[Array, Array]:
        x, before = valid[:, None, None] * (x - x[0, :, :1]), before - x[0, :, :1]  # 0 if constant
        unit = jnp.abs(x).max((0, 2))[:, None]  # in which no square overflows
        x, before = (y / jnp.where(unit > 0, unit, 1) for y in (x, before))
        mean = average(x)
        spread = jnp.sqrt(average((x - mean) ** 2))
        scale = jnp.where(spread > 0, 1 / spread, 0)
        return (x - mean) * scale, (before - mean) * scale

    x, before = standardize(draws, before)
    # Capped, so that a heavy tail does not pass for a chain apart.
    size, size_before = standardize(jnp.minimum(jnp.abs(x), 3), jnp.minimum(jnp.abs(before), 3))
    return jnp.concatenate([x, size], axis=1), jnp.concatenate([before, size_before])


def _has_stray(sums: Array, sizes: Array, surprise: float) -> Array:
    """Test whether some chain was elsewhere all along, which R-hat dilutes by their number.

    If a share q of all stretches lies beyond some level, then whatever the tails, all m stretches
    of a sound chain do so with probability q^m. Correlated stretches count for fewer.
    """
    chains, used = sums.shape[-1], jnp.sum(sizes > 0)
    count = jnp.minimum(used, _STRETCHES)
    if len(sizes) > _STRETCHES:
        members = jnp.arange(len(sizes)) * count // used == jnp.arange(_STRETCHES)[:, None]
        sums, sizes = jnp.sum(members[:, :, None, None] * sums, 1), jnp.sum(members * sizes, 1)
    lengths = sizes[:, None, None]
    means, is_filled = sums * (1 / jnp.maximum(lengths, 1)), lengths > 0

    def share(holds: Callable[[Array], Array], first: int = 0) -> Array:
        def add(i: Array, total: Array) -> Array:  # in turn, so that no copy of all is stored
            return total + jnp.sum(holds(i), -1, sums.dtype) * (lengths[i, 0, 0] > 0)

        total = jax.lax.fori_loop(first, len(sums), add, jnp.zeros_like(sums[0, :, 0]))
        return total / ((count - first) * chains)

    above = jnp.min(means, 0, where=is_filled, initial=jnp.inf).max(-1, keepdims=True)
    below = jnp.max(means, 0, where=is_filled, initial=-jnp.inf).min(-1, keepdims=True)
    beyond = jnp.minimum(share(lambda i: means[i] >= above), share(lambda i: means[i] <= below))
    # From signs, which a far chain cannot dominate: normals switch with probability acos(ρ) / π.
    switches = share(lambda i: (means[i] > 0) != (means[i - 1] > 0), 1)
    independent = 1 + (count - 1) * jnp.tan(jnp.pi / 2 * jnp.minimum(switches, 0.5)) ** 2
    return -independent * jnp.log(beyond) > surprise + _STRAY_MARGIN + math.log(2 * chains)


def _surprise(quantities: int) -> float:
    """Each quantity's test fails by chance with a probability of about exp(-surprise)."""
    return 6 + math.log(quantities)


def _variance_of_mean(shares: Array, batches: Array) -> Array:
    """Geyer's (1992) initial positive sequence, of batches centred on the mean of all chains.

    If the chains have not mixed, no lag is cut off, and this is the variance between the chains.
    """
    chains = shares.shape[-1]
    shares = jnp.pad(shares, [(0, len(shares) % 2), (0, 0), (0, 0)])
    # Lag by lag: the batches are few, and XLA's FFT fails on chains spread over CPU devices.
    lags, padded = jnp.arange(len(shares)), jnp.concatenate([shares, jnp.zeros_like(shares)])
    covariance = jax.lax.map(lambda lag: jnp.sum(shares * padded[lags + lag], -1), lags).sum(1).T
    pairs = covariance[:, 0::2] + covariance[:, 1::2]
    kept = jnp.cumsum((pairs <= 0).at[:, 0].set(False), axis=1) == 0
    total = 2 * jnp.sum(pairs, axis=1, where=kept) - covariance[:, 0]
    # Centring took a share of each product away, so more from a wide window of lags.
    beyond = jnp.maximum(batches - 2 * kept.sum(1), 0)
    window = 1 - beyond * (beyond + 1) / batches**2
    unbiased = jnp.maximum(total, covariance[:, 0] / 4) / (1 - window / chains)
    return (unbiased / float(chains) ** 2).astype(shares.dtype)


def _threshold(surprise: float, chains: int) -> float:
    """About the value that Student's t exceeds with probability exp(-surprise)."""
    freedom = max(chains - 1, 1)
    return math.sqrt(freedom * math.expm1(2 * surprise / freedom))


def is_nonzero(differences: Array, surprise: float) -> Array:
    chains = differences.shape[-1]
    stderr = differences.std(-1) / math.sqrt(max(chains - 1, 1))
    return jnp.abs(differences.mean(-1)) > _threshold(surprise, chains) * stderr


def _is_unrelated(now: Array, before: Array, surprise: float, has_moved: Array | bool) -> Array:
    """Whether `now` has forgotten `before`, and any bias in it. Both are [quantities, chains]."""
    chains = now.shape[-1]
    covariance = jnp.mean(now * (before - before.mean(-1, keepdims=True)), axis=-1)
    correlation = covariance / jnp.maximum(now.std(-1) * before.std(-1), 1e-30)
    noise = _threshold(surprise, chains) / math.sqrt(chains)
    # A crowd sees even the slight bias of a warm-up that still adapts. What is left of that shift
    # is its product with the correlation. At the top of that one's own 95% interval, it has to stay
    # under half a standard error.
    left = jnp.abs(jnp.mean(now - before, axis=-1)) * (jnp.abs(correlation) + 2 / math.sqrt(chains))
    has_shifted = is_nonzero(now - before, surprise) & (left > 0.5 / math.sqrt(chains))
    return (correlation <= max(0.1, noise)) & (has_moved | ~has_shifted) & jnp.isfinite(covariance)
