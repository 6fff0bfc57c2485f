"""Convergence diagnostics of Markov chains.

Unless said otherwise they follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Each takes
an array [chain, draw, ...] or a pytree of them, and returns [...] for each. The result is NaN where
it cannot be estimated: for under four draws, or draws that are all equal or not finite.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.scipy.stats import rankdata

from jaxmc._core.checks import check_count
from jaxmc._core.strictness import lenient
from jaxmc._core.trees import PyTree, as_float


def rhat(x: PyTree) -> PyTree:
    """Rank-normalised split R-hat, the larger of the bulk's and the tails'. Good under 1.01.

    >>> x = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> bool(rhat(x) < 1.01), bool(rhat(x.at[0].add(1.0)) > 1.05)
    (True, True)
    """
    return _for_each(_rhat, x)


def ess_bulk(x: PyTree) -> PyTree:
    """The effective sample size of the rank-normalised draws, which measures their centre.

    >>> bool(ess_bulk(jax.random.normal(jax.random.key(0), (4, 1000))) > 3000)
    True
    """
    return _for_each(_ess_bulk, x)


def ess_tail(x: PyTree) -> PyTree:
    """The lower of the effective sample sizes of the 5% and 95% quantiles.

    >>> bool(ess_tail(jax.random.normal(jax.random.key(0), (4, 1000))) > 3000)
    True
    """
    return _for_each(_ess_tail, x)


def mcse(x: PyTree) -> PyTree:
    """The Monte Carlo standard error of the mean.

    >>> f"{mcse(jax.random.normal(jax.random.key(0), (4, 2500))):.2f}"
    '0.01'
    """
    return _for_each(_mcse, x)


def nested_rhat(x: PyTree, num_superchains: int) -> PyTree:
    """R-hat for many short chains, down to one draw each (Margossian et al. 2024).

    Consecutive chains form a superchain, and its chains have to share their start.

    >>> bool(nested_rhat(jax.random.normal(jax.random.key(0), (512, 1)), 4) < 1.02)
    True
    """
    count = check_count("num_superchains", num_superchains, minimum=2)

    def nested(leaf: Array) -> Array:
        leaf = _as_draws(leaf)
        if len(leaf) % count:
            raise ValueError(f"{len(leaf)} chains do not divide into {count} superchains")
        grouped = (leaf - leaf[0, 0]).reshape(count, -1, *leaf.shape[1:])
        means = grouped.mean(2)
        within = _variance(means, 1) + _variance(grouped, 2).mean(1)
        return jnp.sqrt(1 + _variance(means.mean(1), 0) / within.mean(0))

    return jax.tree.map(nested, x)


def bfmi(energy: Array) -> Array:
    """The E-BFMI of each chain, from HMC's `energy` [chain, draw]. Poor under 0.3.

    Source: Betancourt (2016), Diagnosing suboptimal cotangent disintegrations.

    >>> bool(bfmi(jax.random.normal(jax.random.key(0), (4, 1000))).min() > 1.5)
    True
    """
    energy = _as_draws(energy)
    return jnp.mean(jnp.diff(energy, axis=1) ** 2, axis=1) / jnp.var(energy, axis=1, ddof=1)


def _autocovariance(x: Array) -> Array:
    """Σ x[i] x[i + lag] along the last axis, for every lag."""
    size = 2 ** math.ceil(math.log2(2 * x.shape[-1]))
    spectrum = jnp.fft.rfft(x, size)
    return jnp.fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[..., : x.shape[-1]]


def _as_draws(x: Array) -> Array:
    x = jnp.asarray(x)
    if x.ndim < 2:
        raise ValueError(f"draws must be [chain, draw, ...], got shape {x.shape}; use x[None]")
    # Large integers would be merged by rounding.
    return as_float(x - x.min((0, 1)) if jnp.issubdtype(x.dtype, jnp.integer) else x)


@lenient()
@functools.partial(jax.jit, static_argnums=0)
def _for_each(statistic: Callable[[Array], Array], draws: PyTree) -> PyTree:
    """Apply `statistic` of [chain, draw] to each coordinate."""

    def checked(x: Array) -> Array:
        known = jnp.all(jnp.isfinite(x)) & jnp.any(x != x[0, 0])
        return jnp.where(known, statistic(x), jnp.nan)

    def apply(leaf: Array) -> Array:
        leaf = _as_draws(leaf)
        if leaf.shape[1] < 4:
            return jnp.full(leaf.shape[2:], jnp.nan, leaf.dtype)
        columns = jnp.moveaxis(leaf.reshape(*leaf.shape[:2], -1), -1, 0)
        return lax.map(checked, columns).reshape(leaf.shape[2:])

    return jax.tree.map(apply, draws)


def _variance(x: Array, axis: int) -> Array:
    return jnp.var(x, axis, ddof=min(1, x.shape[axis] - 1))


def _split(x: Array) -> Array:
    half = x.shape[1] // 2
    return jnp.concatenate([x[:, :half], x[:, -half:]])


def _normal_scores(x: Array) -> Array:
    ranks = rankdata(x.ravel()).reshape(x.shape).astype(x.dtype)
    # From the nearer end, since a share close to 1 would round to it.
    nearer = jnp.minimum(ranks, x.size + 1 - ranks)
    return jnp.sign(x.size + 1 - 2 * ranks) * ndtri((nearer - 3 / 8) / (x.size + 1 / 4))


def _rhat(x: Array) -> Array:
    def classic(x: Array) -> Array:
        z = _normal_scores(x)
        return jnp.sqrt(1 - 1 / z.shape[1] + _variance(z.mean(1), 0) / _variance(z, 1).mean())

    x = _split(x)
    return jnp.nanmax(lax.map(classic, jnp.stack([x, jnp.abs(x - jnp.median(x))])))


def _ess(x: Array) -> Array:
    """Geyer's initial monotone sequence, on autocorrelations pooled over the chains."""
    n = x.shape[1]
    covariance = _autocovariance(x - x.mean(1, keepdims=True)).mean(0) / n
    within, total = covariance[0] * n / (n - 1), covariance[0] + _variance(x.mean(1), 0)
    rho = (1 - (within - covariance) / total).at[0].set(1)
    rho = rho[: 2 * max((n - 1) // 2, 1)].reshape(-1, 2)
    pairs = rho.sum(1)
    last = jnp.argmax((pairs <= 0).at[-1].set(True))
    kept = jnp.where(jnp.arange(len(pairs)) < last, lax.cummin(pairs), 0)
    extra = jnp.where(pairs[last] >= 0, rho[last, 0], jnp.maximum(rho[last, 0], 0))
    return x.size / jnp.maximum(2 * kept.sum() - 1 + extra, 1 / math.log10(x.size))


def _ess_bulk(x: Array) -> Array:
    return _ess(_normal_scores(_split(x)))


def _ess_tail(x: Array) -> Array:
    def ess(quantile: Array) -> Array:
        below = _split(x <= quantile)
        return jnp.where(jnp.all(below == below[0, 0]), below.size, _ess(below.astype(x.dtype)))

    # Between tied draws "lower" gives the same events as interpolation, without its rounding.
    return lax.map(ess, jnp.quantile(x, jnp.array([0.05, 0.95]), method="lower")).min()


def _mcse(x: Array) -> Array:
    x = x - x.mean()
    unit = jnp.abs(x).max()
    return unit * jnp.std(x / unit, ddof=1) / jnp.sqrt(_ess(_split(x / unit)))
