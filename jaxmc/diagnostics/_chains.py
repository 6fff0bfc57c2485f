"""Convergence diagnostics of Markov chains.

Unless said otherwise they follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Each takes
an array [chain, draw, ...] or a pytree of them, and returns [...] for each. The result is NaN where
it cannot be estimated: for under four draws, or draws that are all equal or not finite.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import on_host, to_host_array, xp
from jaxmc._core.checks import check_count
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.compile import driver, statistics
from jaxmc._core.runtime.control import map_in_parallel
from jaxmc._core.trees import PyTree, as_float

_TAILS = 0.05, 0.95
_FEW_LAGS = 32
_CHUNKS_IN_BLOCK = 4  # so that a block of long chains still reads whole cache lines


def rhat(x: PyTree) -> PyTree:
    """Rank-normalised split R-hat, the larger of the bulk's and the tails'. Good under 1.01.

    >>> x = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(rhat(x) < 1.01), bool(rhat(x.at[0].add(1.0)) > 1.05)
    (True, True)
    """
    return _for_each("rhat", x)


def ess_bulk(x: PyTree) -> PyTree:
    """The effective sample size of the rank-normalised draws, which measures their centre.

    >>> bool(ess_bulk(jax.random.normal(jax.random.key(0), (4, 1000))) > 3000)
    True
    """
    return _for_each("ess_bulk", x)


def ess_tail(x: PyTree) -> PyTree:
    """The lower of the effective sample sizes of the 5% and 95% quantiles.

    >>> bool(ess_tail(jax.random.normal(jax.random.key(0), (4, 1000))) > 3000)
    True
    """
    return _for_each("ess_tail", x)


def mcse(x: PyTree) -> PyTree:
    """The Monte Carlo standard error of the mean.

    >>> f"{mcse(jax.random.normal(jax.random.key(0), (4, 2500))):.2f}"
    '0.01'
    """
    return _for_each("mcse", x)


def nested_rhat(x: PyTree, num_superchains: int) -> PyTree:
    """R-hat for many short chains, down to one draw each (Margossian et al. 2024).

    Consecutive chains form a superchain, and its chains have to share their start.

    >>> bool(nested_rhat(jax.random.normal(jax.random.key(0), (512, 1)), 4) < 1.02)
    True
    """
    count = check_count("num_superchains", num_superchains, minimum=2)
    return jax.tree.map(lambda leaf: _nested_rhat(leaf, count), x)


def bfmi(energy: Array) -> Array:
    """The E-BFMI of each chain, from HMC's `energy` [chain, draw]. Poor under 0.3.

    Source: Betancourt (2016), Diagnosing suboptimal cotangent disintegrations.

    >>> bool(bfmi(jax.random.normal(jax.random.key(0), (4, 1000))).min() > 1.5)
    True
    """
    return _bfmi(energy)


def summarize(x: Array) -> dict[str, Array]:
    """Compute the mean, the spread and all diagnostics of each coordinate, from one sort."""

    def table(x: Array) -> dict[str, Array]:
        ranks, (mean, unit, scaled) = _rank(x), _standardize(x)
        ordered = _sort(x) if x.shape[-1] % 2 else ranks.values
        q5, q95 = (_quantile(ordered, level).astype(mean.dtype) for level in _TAILS)
        return {"mean": mean, "sd": unit * scaled.std((1, 2)), "q5": q5, "q95": q95} | {
            "mcse": _where_known(x, lambda: _mcse(unit, scaled)),
            "ess_bulk": _where_known(x, lambda: _ess(ranks.scores)),
            "ess_tail": _where_known(x, lambda: _ess_tail(x, ordered)),
            "rhat": _where_known(x, lambda: _rhat(ranks)),
        }

    return _in_blocks(table, _as_draws(x))


# Here and below, `x` is [coordinate, chain, draw].
_DIAGNOSTICS: dict[str, Callable[[Array], Array]] = {
    "rhat": lambda x: _rhat(_rank(x)),
    "ess_bulk": lambda x: _ess(_rank(x).scores),
    "ess_tail": lambda x: _ess_tail(x, _sort(x)),
    "mcse": lambda x: _mcse(*_standardize(x)[1:]),
}


def _for_each(name: str, draws: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: _of_leaf(name, leaf), draws)


@driver
def _of_leaf(name: str, leaf: Array) -> Array:
    if on_host() and jax.default_backend() == "cpu":  # NumPy sorts several times as fast as XLA
        return _diagnose(name, to_host_array(jax.device_get(leaf)))
    return statistics(_diagnose)(name, leaf)


def _diagnose(name: str, leaf: Array) -> Array:
    leaf = _as_draws(leaf)
    if not leaf.size:
        return xp.full(leaf.shape[2:], xp.nan, leaf.dtype)
    return _in_blocks(lambda x: _where_known(x, lambda: _DIAGNOSTICS[name](x)), leaf)


def _in_blocks(fn: Callable[[Array], PyTree], leaf: Array) -> PyTree:
    """Apply `fn` to the coordinates of `leaf` [chain, draw, ...], a few at a time."""
    (chains, draws), shape, count = leaf.shape[:2], leaf.shape[2:], math.prod(leaf.shape[2:])
    rows = leaf.reshape(-1, count).T
    blocks = -(-count // chunk_size(chains * draws // _CHUNKS_IN_BLOCK))
    indices = np.resize(np.arange(count), (blocks, -(-count // blocks)))
    results = map_in_parallel(lambda i: fn(rows[i].reshape(-1, chains, draws)), indices)
    return jax.tree.map(lambda y: y.ravel()[:count].reshape(shape), results)


def _where_known(x: Array, diagnostic: Callable[[], Array]) -> Array:
    if x.shape[-1] < 4:
        return xp.full(len(x), xp.nan, x.dtype)
    is_known = xp.isfinite(x).all((1, 2)) & (x != x[:, :1, :1]).any((1, 2))
    return xp.where(is_known, diagnostic(), xp.nan)


@driver
@statistics
def _nested_rhat(x: Array, count: int) -> Array:
    x = _as_draws(x)
    if len(x) % count:
        raise ValueError(f"{len(x)} chains do not divide into {count} superchains")
    grouped = (x - x[0, 0]).reshape(count, -1, *x.shape[1:])
    means = grouped.mean(2)
    within = _variance(means, 1) + _variance(grouped, 2).mean(1)
    return xp.sqrt(1 + _variance(means.mean(1), 0) / within.mean(0))


@driver
@statistics
def _bfmi(energy: Array) -> Array:
    energy = _as_draws(energy)
    return xp.mean(xp.diff(energy, axis=1) ** 2, axis=1) / xp.var(energy, axis=1, ddof=1)


def _as_draws(x: Array) -> Array:
    x = xp.asarray(x)
    if x.ndim < 2:
        raise ValueError(f"draws must be [chain, draw, ...], got shape {x.shape}; use x[None]")
    # Large integers would be merged by rounding.
    return as_float(x - x.min((0, 1)) if xp.issubdtype(x.dtype, xp.integer) else x)


class _Ranks(NamedTuple):
    """The draws of the split chains."""

    values: Array  # [coordinate, draws], rising
    order: Array  # their indices among all the draws of the block
    scores: Array  # [coordinate, chain, draw], their normal scores


def _rank(x: Array) -> _Ranks:
    x = _split(x) if x.shape[-1] > 1 else x
    order = _argsort(x.reshape(len(x), -1), stable=False)
    values = x.ravel()[order]
    return _Ranks(values, order, _normal_scores(values, order).reshape(x.shape))


def _argsort(rows: Array, stable: bool) -> Array:
    """Find the indices into `rows.ravel()` that sort each row."""
    return xp.argsort(rows, stable=stable) + xp.arange(len(rows))[:, None] * rows.shape[1]


def _normal_scores(values: Array, order: Array) -> Array:
    """Put the scores of sorted `values` at the indices `order`. Ties share their mean rank."""
    size = values.shape[1]
    ranks, rises = xp.arange(size, dtype=xp.int32), values[:, 1:] != values[:, :-1]
    bounds = xp.pad(rises, [(0, 0), (1, 1)])
    first = xp.cummax(bounds[:, :-1] * ranks, 1)
    last = size - 1 - xp.cummax(bounds[:, :0:-1] * ranks, 1)[:, ::-1]
    # Of the ranks 1, 1.5, 2 and so on. The upper half is mirrored, as floats near 1 are coarse.
    lower = xp.ndtri((ranks.astype(values.dtype) / 2 + 5 / 8) / (size + 1 / 4))
    table = xp.concatenate([lower, -lower[-2::-1]])
    return xp.zeros(values.size, values.dtype).at[order].set(table[first + last])


def _rhat(ranks: _Ranks) -> Array:
    def classic(z: Array) -> Array:
        return xp.sqrt(1 - 1 / z.shape[-1] + _variance(z.mean(2), 1) / _variance(z, 2).mean(1))

    half = ranks.values.shape[1] // 2
    values, order = (xp.hstack([x[:, half - 1 :: -1], x[:, half:]]) for x in ranks[:2])
    # The distances from the median are now two sorted runs, which a stable sort only has to merge.
    distances = xp.abs(values - (values[:, :1] / 2 + values[:, half, None] / 2))
    merged = _argsort(distances, stable=True)
    folded = _normal_scores(distances.ravel()[merged], order.ravel()[merged])
    return xp.fmax(classic(ranks.scores), classic(folded.reshape(ranks.scores.shape)))


def _ess_tail(x: Array, ordered: Array) -> Array:
    def ess(level: float) -> Array:
        # The lower draw gives the same events as interpolation, without its rounding.
        below = _split(x <= ordered[:, int(level * (ordered.shape[1] - 1)), None, None])
        is_constant = below.all((1, 2)) | ~below.any((1, 2))
        return xp.where(is_constant, below[0].size, _ess(below.astype(x.dtype)))

    return xp.minimum(*map(ess, _TAILS))


def _mcse(unit: Array, scaled: Array) -> Array:
    return unit * scaled.std((1, 2), ddof=1) / xp.sqrt(_ess(_split(scaled)))


def _standardize(x: Array) -> tuple[Array, Array, Array]:
    """Compute the mean, the largest deviation from it, and the deviations in that unit."""
    mean = x.mean((1, 2), dtype=xp.promote_types(xp.result_type(float), x.dtype))
    x = x - mean.astype(x.dtype)[:, None, None]
    unit = xp.maximum(xp.abs(x).max((1, 2)), xp.finfo(x.dtype).tiny)
    return mean, unit, x / unit[:, None, None]


def _sort(x: Array) -> Array:
    return xp.sort(x.reshape(len(x), -1))


def _quantile(ordered: Array, level: float) -> Array:
    index, share = divmod(level * (ordered.shape[1] - 1), 1)
    low, high = ordered[:, int(index)], ordered[:, int(index) + (share > 0)]
    return xp.where(xp.isnan(ordered[:, -1]), xp.nan, low + share * (high - low))


def _variance(x: Array, axis: int) -> Array:
    return xp.var(x, axis, ddof=min(1, x.shape[axis] - 1))


def _split(x: Array) -> Array:
    """Halve the chains. A middle draw is left out."""
    half = x.shape[-1] // 2
    even = xp.concatenate([x[..., :half], x[..., -half:]], -1) if x.shape[-1] % 2 else x
    return even.reshape(len(x), -1, half)


def _ess(x: Array) -> Array:
    """Sum Geyer's initial monotone sequence, on autocorrelations pooled over the chains."""
    n, size, means = x.shape[-1], x[0].size, x.mean(2)
    x, between = x - means[..., None], _variance(means, 1)[:, None]

    def in_pairs(products: Array) -> Array:
        """Turn the mean of Σ x[i] x[i + lag] into autocorrelations [coordinate, pair, 2]."""
        within, total = products[:, :1] / (n - 1), products[:, :1] / n + between
        return (1 - (within - products / n) / total).at[:, 0].set(1).reshape(len(x), -1, 2)

    rho = None
    if on_host() and n > 4 * _FEW_LAGS:  # most sequences end early, and then need no FFT
        sums = [xp.vecdot(x[..., lag:], x[..., : n - lag]) for lag in range(_FEW_LAGS)]
        rho = in_pairs(xp.stack(sums, -1).mean(1))
    if rho is None or (rho.sum(2) > 0).all(1).any():
        length = 2 ** math.ceil(math.log2(2 * n))
        spectrum = xp.rfft(x, length)
        power = (spectrum.real**2 + spectrum.imag**2).mean(1)
        rho = in_pairs(xp.irfft(power, length)[:, : 2 * max((n - 1) // 2, 1)])
    pairs, lags = rho.sum(2), xp.arange(rho.shape[1])
    last = xp.argmax((pairs <= 0).at[:, -1].set(True), 1)[:, None]
    extra = xp.where(pairs >= 0, rho[..., 0], xp.maximum(rho[..., 0], 0))
    terms = xp.where(lags < last, 2 * xp.cummin(pairs, 1), xp.where(lags == last, extra, 0))
    return size / xp.maximum(terms.sum(1) - 1, 1 / math.log10(size))
