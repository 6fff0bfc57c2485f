"""Error bars and a verdict on mixing, from sums over batches of consecutive draws."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.results.status import Check, Findings, Status
from jaxmc._core.runtime import control
from jaxmc._core.trees import PyTree, as_float

_MIN_ESS = 100
_MAX_RHAT = 1.05
MANY_CHAINS = 100
_STEPS_FOR_OUTLIERS = 100  # over fewer, a sound chain may well stay in a tail
_STRETCHES = 12  # of a run, in each of which an outlier chain has to be apart
_OUTLIER_MARGIN = 3  # of surprise, since chains linger longer in a tail than in the bulk
_MAX_WATCHED = 2048

_HIGH_RHAT = Check(
    "high_rhat",
    Status.CHAINS_DISAGREE,
    "the chains disagree (high R-hat): run a longer warm-up and more draws; if there are several "
    "modes, or a wide tail, check that the density is proper and use tempering",
)
_OUTLIER_CHAIN = Check(
    "has_outlier_chain",
    Status.CHAINS_DISAGREE,
    "a chain stayed apart from the others for the whole run, in another mode or far out in a wide "
    "tail: check that the density is proper, and use tempering or more draws",
)
_DRIFT = Check(
    "drifts",
    Status.CHAINS_DISAGREE,
    "the chains still drift: run a longer warm-up, and check that the density is proper",
)
_TOO_SHORT = Check(
    "too_short",
    Status.TOO_FEW_DRAWS,
    "the chains are too short to tell whether they mix: ask for more draws",
)
_LOW_ESS = Check("low_ess", Status.LOW_ESS)
NEVER_VARIED = Check(
    "never_varied",
    Status.STUCK_CHAINS,
    "all draws are equal, as the chains stand still: use a smaller step or another start",
)


class Mixing(NamedTuple):
    """For each quantity. One that never varied has an infinite `ess`."""

    ess: Array
    rhat: Array
    is_apart: Array
    has_outlier: Array
    drifting: Array
    unchecked: Array

    @property
    def disagree(self) -> Array:
        return self.is_apart | self.has_outlier

    @property
    def findings(self) -> Findings:
        return {
            "rhat": xp.nanmax(self.rhat),
            _HIGH_RHAT: self.is_apart,
            _OUTLIER_CHAIN: self.has_outlier,
            _DRIFT: self.drifting,
            _TOO_SHORT: self.unchecked,
            _LOW_ESS: ~(self.ess >= _MIN_ESS),
        }

    @property
    def lowest_ess(self) -> Array:
        """NaN if nothing varied."""
        return xp.where(xp.isinf(self.ess).all(), xp.nan, self.ess.min())


class Past(NamedTuple):
    num_warmup: Array
    has_moved: Array | bool = False  # whether the density has changed since, and shifted the chains
    num_steps: Array | int = 0  # that the draws span, if they are spaced out


def coordinates(position: PyTree, rows: int = 0, most: int | None = None) -> Array:
    """Join all leaves as floats [..., quantities, chains], past so many axes of `rows`."""

    def pick(leaf: Array) -> Array:
        flat = leaf.reshape(*leaf.shape[:rows], math.prod(leaf.shape[rows:-1]), leaf.shape[-1])
        return as_float(flat[..., :: max(-(-flat.shape[-2] // most), 1) if most else 1, :])

    return xp.concatenate([pick(leaf) for leaf in jax.tree.leaves(position)], -2)


def watched(position: PyTree, rows: int = 0) -> Array:
    """Pick evenly spaced `coordinates` of each leaf, for work that recurs every few steps."""
    return coordinates(position, rows, _MAX_WATCHED)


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
    draws, surprise = sizes.sum(), least_surprise(tests or quantities)

    # Split R-hat, from the share of the variance that lies between half chains.
    early = xp.cumsum(sizes) - sizes / 2 < draws / 2
    parts = xp.stack([early, ~early]).astype(sums.dtype)
    lengths = xp.sum(parts * sizes, axis=1)[:, None, None]
    means = xp.sum(parts[:, :, None, None] * sums, axis=1) / xp.maximum(lengths, 1)
    between = xp.minimum(xp.sum(lengths * means**2, axis=0).mean(-1) / draws, 1)
    half, freedom = draws / 2, 2 * chains - 1
    excess = (1 - 1 / half) * between * (1 + 1 / freedom) / (1 - between) - 1 / half
    noise = 2 * (math.sqrt(surprise / freedom) + surprise / freedom) / half  # of a chi-square
    measurable = draws >= 4
    apart = measurable & (excess > _MAX_RHAT**2 - 1 + noise)

    # Many chains have an error bar so small that a drift matters long before R-hat shows it. A few
    # may drift exactly alike, by one hit of an event each.
    drifting = (chains >= 16) & (draws >= 2) & is_nonzero(means[1] - means[0], surprise)
    # Many short chains differ by right. They only have to have forgotten the warm-up's middle. With
    # no warm-up that is the start, of which chains that fell into two modes keep no trace.
    forgot = (chains >= MANY_CHAINS) & (past.num_warmup >= 10)
    forgot &= _is_unrelated(sums.sum(0) / draws, midway, surprise, past.has_moved)
    is_long = xp.maximum(draws, past.num_steps) >= _STEPS_FOR_OUTLIERS
    return Mixing(
        ess=1 / _variance_of_mean(sums / draws, xp.sum(sizes > 0)),
        rhat=xp.where(measurable, xp.sqrt(xp.maximum(1 + excess, 0)), xp.nan),
        is_apart=apart & ~forgot,
        has_outlier=is_long & _has_outlier(sums, sizes, surprise),
        drifting=drifting,
        unchecked=~measurable & ~forgot,
    )


def judge_draws(draws: Array, midway: Array, past: Past, count: Array | int) -> Mixing:
    """Judge the centre and the spread of the first `count` `draws` [draws, quantities, chains]."""
    valid = (xp.arange(len(draws)) < count).astype(draws.dtype)
    length = -(-len(draws) // count_batches(draws.shape[-1]))

    def batched(x: Array) -> Array:
        padded = xp.pad(x, [(0, -len(x) % length)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(-1, length, *x.shape[1:]).sum(1)

    values, before = _centre_and_spread(draws, midway, valid)
    return judge(batched(valid[:, None, None] * values), batched(valid), before, past)


def has_forgotten(now: Array, before: Array, has_moved: bool = False) -> Array:
    """Whether many chains keep no trace of where they were. Both are [quantities, chains]."""
    (now,), before = _centre_and_spread(now[None], before, xp.ones(1, now.dtype))
    return _is_unrelated(now, before, least_surprise(len(now)), has_moved).all() & now.any(-1).all()


def _centre_and_spread(draws: Array, before: Array, valid: Array) -> tuple[Array, Array]:
    """The quantities and then their sizes, both standardised by the `valid` draws."""

    def average(x: Array) -> Array:
        return xp.sum(valid[:, None, None] * x, axis=0).mean(-1, keepdims=True) / valid.sum()

    def standardize(x: Array, before: Array) -> tuple[Array, Array]:
        x, before = valid[:, None, None] * (x - x[0, :, :1]), before - x[0, :, :1]  # 0 if constant
        unit = xp.abs(x).max((0, 2))[:, None]  # in which no square overflows
        x, before = (y / xp.where(unit > 0, unit, 1) for y in (x, before))
        mean = average(x)
        spread = xp.sqrt(average((x - mean) ** 2))
        scale = xp.where(spread > 0, 1 / spread, 0)
        return (x - mean) * scale, (before - mean) * scale

    x, before = standardize(draws, before)
    # Capped, so that a heavy tail does not pass for a chain apart.
    size, size_before = standardize(xp.minimum(xp.abs(x), 3), xp.minimum(xp.abs(before), 3))
    return xp.concatenate([x, size], axis=1), xp.concatenate([before, size_before])


def _has_outlier(sums: Array, sizes: Array, surprise: float) -> Array:
    """Test whether some chain was elsewhere all along, which R-hat dilutes by their number.

    If a share q of all stretches lies beyond some level, then whatever the tails, all m stretches
    of a sound chain do so with probability q^m. Correlated stretches count for fewer.
    """
    chains, used = sums.shape[-1], xp.sum(sizes > 0)
    count = xp.minimum(used, _STRETCHES)
    if len(sizes) > _STRETCHES:
        members = xp.arange(len(sizes)) * count // used == xp.arange(_STRETCHES)[:, None]
        sums, sizes = xp.sum(members[:, :, None, None] * sums, 1), xp.sum(members * sizes, 1)
    lengths = sizes[:, None, None]
    means, is_filled = sums * (1 / xp.maximum(lengths, 1)), lengths > 0

    def share(holds: Callable[[Array], Array], first: int = 0) -> Array:
        def add(i: Array, total: Array) -> Array:  # in turn, so that no copy of all is stored
            return total + xp.sum(holds(i), -1, sums.dtype) * (lengths[i, 0, 0] > 0)

        total = control.fori_loop(first, len(sums), add, xp.zeros_like(sums[0, :, 0]))
        return total / ((count - first) * chains)

    above = xp.min(means, 0, where=is_filled, initial=xp.inf).max(-1, keepdims=True)
    below = xp.max(means, 0, where=is_filled, initial=-xp.inf).min(-1, keepdims=True)
    beyond = xp.minimum(share(lambda i: means[i] >= above), share(lambda i: means[i] <= below))
    # From signs, which a far chain cannot dominate: normals switch with probability acos(ρ) / π.
    switches = share(lambda i: (means[i] > 0) != (means[i - 1] > 0), 1)
    independent = 1 + (count - 1) * xp.tan(xp.pi / 2 * xp.minimum(switches, 0.5)) ** 2
    return -independent * xp.log(beyond) > surprise + _OUTLIER_MARGIN + math.log(2 * chains)


def least_surprise(quantities: int) -> float:
    """Each quantity's test fails by chance with a probability of about exp(-surprise)."""
    return 6 + math.log(quantities)


def _variance_of_mean(shares: Array, batches: Array) -> Array:
    """Geyer's (1992) initial positive sequence, of batches centred on the mean of all chains.

    If the chains have not mixed, no lag is cut off, and this is the variance between the chains.
    """
    chains = shares.shape[-1]
    shares = xp.pad(shares, [(0, len(shares) % 2), (0, 0), (0, 0)])
    # Lag by lag: few are kept, and XLA's FFT fails on chains spread over CPU devices.
    lags, padded = xp.arange(len(shares)), xp.concatenate([shares, xp.zeros_like(shares)])

    def covariance(lag: Array | int) -> Array:
        return xp.sum(shares * padded[lags + lag], 0).sum(-1)

    def add_pair(carry: PyTree) -> PyTree:
        lag, is_kept, kept, total = carry
        pair = covariance(lag) + covariance(lag + 1)
        is_kept &= (lag == 0) | (pair > 0)
        return lag + 2, is_kept, kept + is_kept, total + xp.where(is_kept, 2 * pair, 0)

    variance = covariance(0)
    first = xp.int32(0), xp.ones(len(variance), bool), xp.zeros(len(variance), xp.int32), -variance
    *_, kept, total = control.while_loop(lambda c: (c[0] < len(lags)) & c[1].any(), add_pair, first)
    # Centring took a share of each product away, so more from a wide window of lags.
    beyond = xp.maximum(batches - 2 * kept, 0)
    window = 1 - beyond * (beyond + 1) / batches**2
    # The floor is for draws that alternate, whose total may be negative.
    unbiased = xp.maximum(total, variance / 4) / (1 - window / chains)
    return (unbiased / float(chains) ** 2).astype(shares.dtype)


def _threshold(surprise: float, chains: int) -> float:
    """About the value that Student's t exceeds with probability exp(-surprise)."""
    freedom = max(chains - 1, 1)
    return math.sqrt(freedom * math.expm1(2 * surprise / freedom))


def is_nonzero(differences: Array, surprise: float) -> Array:
    chains = differences.shape[-1]
    stderr = differences.std(-1) / math.sqrt(max(chains - 1, 1))
    return xp.abs(differences.mean(-1)) > _threshold(surprise, chains) * stderr


def _is_unrelated(now: Array, before: Array, surprise: float, has_moved: Array | bool) -> Array:
    """Whether `now` has forgotten `before`, and any bias in it. Both are [quantities, chains]."""
    chains = now.shape[-1]
    covariance = xp.mean(now * (before - before.mean(-1, keepdims=True)), axis=-1)
    correlation = covariance / xp.maximum(now.std(-1) * before.std(-1), 1e-30)
    noise = _threshold(surprise, chains) / math.sqrt(chains)
    # Many chains show even the slight bias of a warm-up that adapts. What is left of that shift
    # is its product with the correlation. At the top of that one's own 95% interval, it has to stay
    # under half a standard error.
    left = xp.abs(xp.mean(now - before, axis=-1)) * (xp.abs(correlation) + 2 / math.sqrt(chains))
    has_shifted = is_nonzero(now - before, surprise) & (left > 0.5 / math.sqrt(chains))
    return (correlation <= max(0.1, noise)) & (has_moved | ~has_shifted) & xp.isfinite(covariance)
