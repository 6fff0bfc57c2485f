"""What a proposal is fitted to: the density proportional to |f| p, approached by tempering."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from jaxmc._core.arrays import xp
from jaxmc._core.trees import PyTree, ravel
from jaxmc.importance._draws import gentle_power, kish_ess
from jaxmc.importance._proposal.reductions import log_total

# A self-normalised estimate needs the mean weight too, also where f equals its mean.
_NORMALIZER_PRIORITY = 0.1
# A NaN from f is overlooked at draws with less than this share of a typical weight.
LOG_NEGLIGIBLE = math.log(1e-5)


class Objective(NamedTuple):
    """How to read what the user's function returns."""

    normalized: bool = True
    is_log: bool = False  # it gives log f
    is_event: bool = False  # it gives g, and f is the indicator of g < 0

    def log_of(self, f: Callable[[PyTree], PyTree]) -> Callable[[PyTree], Array]:
        """Give log |f| [outputs], as a function of one point."""
        return Partial(_log_f, self.is_log, f)

    def terms(
        self, values: Array, log_weights: Array, level: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """log |w f| and the sign of f, from `values` [outputs, n]. NaN and inf count as 0."""
        log_weights = xp.where(log_weights < xp.inf, log_weights, -xp.inf)
        if self.is_event:
            return xp.where(values < level, log_weights, -xp.inf), xp.ones_like(values)
        if not self.normalized:
            weights = xp.softmax(log_weights)
            values -= xp.sum(xp.where(xp.isfinite(values), values, 0) * weights, 1)[:, None]
            values = xp.vstack([values, xp.ones_like(weights)])
        logs = (values if self.is_log else xp.log(xp.abs(values))) + log_weights
        signs = xp.ones_like(values) if self.is_log else xp.where(values < 0, -1.0, 1.0)
        return xp.where(logs < xp.inf, logs, -xp.inf), signs.astype(values.dtype)

    def log_sizes(self, log_terms: Array) -> Array:
        """The log of each output's unit, [outputs, 1], so that all count alike."""
        sizes = xp.logsumexp(log_terms, axis=1, keepdims=True) - math.log(log_terms.shape[1])
        sizes = xp.where(sizes == -xp.inf, 0, sizes)
        return sizes if self.normalized else sizes.at[-1].add(-math.log(_NORMALIZER_PRIORITY))

    def log_weights(self, log_terms: Array) -> Array:
        """Weights [n] that lead to the proposal with the least sum of relative variances."""
        if len(log_terms) == 1:
            return log_terms[0]
        return log_total(2 * (log_terms - self.log_sizes(log_terms))) / 2


def _log_f(is_log: bool, f: Callable[[PyTree], PyTree], x: PyTree) -> Array:
    return ravel(f(x)) if is_log else xp.log(xp.abs(ravel(f(x))))


def relative_variance(log_weights: Array, log_ratio: Array | float = 0.0) -> Array:
    """The variance of one weight over its squared mean; inf if all are zero.

    It is for a proposal whose density is lower by `log_ratio` than that of these draws.
    """
    top = xp.max(log_weights)
    second = len(log_weights) * xp.sum(xp.exp(2 * (log_weights - top) + log_ratio))
    ratio = second / xp.sum(xp.exp(log_weights - top)) ** 2
    return xp.where(top == -xp.inf, xp.inf, xp.maximum(ratio - 1, 0))


def heaviest_nan(values: Array, log_weights: Array) -> Array:
    """The largest log weight of a draw at which the function is NaN."""
    return xp.max(xp.where(xp.isnan(values).any(0), log_weights, -xp.inf))


def temper(log_weights: Array, ess: float) -> tuple[Array, Array, Array]:
    """The weights to the highest power up to 1 that leaves `ess` draws; that power; their ESS.

    The tempered weights lead to a density part way from the proposal to the goal (Korba and Portier
    2022). Where few draws have any weight, half of them are enough. The largest weight is 1.
    """
    wanted = xp.minimum(ess, xp.sum(log_weights > -xp.inf, dtype=log_weights.dtype) / 2)
    log_weights -= xp.maximum(xp.max(log_weights), xp.finfo(log_weights.dtype).min)
    power = gentle_power(0.0, log_weights, wanted, -24, 9)  # to 5%
    return power * log_weights, power, xp.maximum(kish_ess(log_weights), wanted)
