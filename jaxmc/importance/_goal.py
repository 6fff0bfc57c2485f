"""What a proposal is fitted to: the density proportional to |f| p, approached by tempering."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.importance._draws import kish_ess

# A self-normalised estimate needs the mean weight too, also where f equals its mean.
_NORMALIZER_PRIORITY = 0.1
# A NaN from f is overlooked at draws with less than this share of a typical weight.
LOG_NEGLIGIBLE = math.log(1e-5)


class Goal(NamedTuple):
    """How to read what the user's function returns."""

    normalized: bool = True
    is_log: bool = False  # it gives log f
    is_event: bool = False  # it gives g, and f is the indicator of g < 0

    def terms(
        self, values: Array, log_weights: Array, level: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """log |w f| and the sign of f, from `values` [outputs, n]. NaN and inf count as 0."""
        log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
        if self.is_event:
            return jnp.where(values < level, log_weights, -jnp.inf), jnp.ones_like(values)
        if not self.normalized:
            weights = jax.nn.softmax(log_weights)
            values -= jnp.sum(jnp.where(jnp.isfinite(values), values, 0) * weights, 1)[:, None]
            values = jnp.vstack([values, jnp.ones_like(weights)])
        logs = (values if self.is_log else jnp.log(jnp.abs(values))) + log_weights
        signs = jnp.ones_like(values) if self.is_log else jnp.where(values < 0, -1.0, 1.0)
        return jnp.where(logs < jnp.inf, logs, -jnp.inf), signs.astype(values.dtype)

    def log_sizes(self, log_terms: Array) -> Array:
        """The log of each output's unit, [outputs, 1], so that all count alike."""
        sizes = jax.nn.logsumexp(log_terms, axis=1, keepdims=True) - math.log(log_terms.shape[1])
        sizes = jnp.where(sizes == -jnp.inf, 0, sizes)
        return sizes if self.normalized else sizes.at[-1].add(-math.log(_NORMALIZER_PRIORITY))

    def log_weights(self, log_terms: Array) -> Array:
        """Weights [n] that lead to the proposal with the least sum of relative variances."""
        if len(log_terms) == 1:
            return log_terms[0]
        return log_norm(log_terms - self.log_sizes(log_terms))


def log_norm(log_terms: Array) -> Array:
    return jax.nn.logsumexp(2 * log_terms, axis=0) / 2


def relative_variance(log_weights: Array, log_ratio: Array | float = 0.0) -> Array:
    """The variance of one weight over its squared mean; inf if all are zero.

    It is for a proposal whose density is lower by `log_ratio` than that of these draws.
    """
    log_total = jax.nn.logsumexp(log_weights)
    second = len(log_weights) * jnp.sum(jnp.exp(2 * (log_weights - log_total) + log_ratio))
    return jnp.where(log_total == -jnp.inf, jnp.inf, jnp.maximum(second - 1, 0))


def heaviest_nan(values: Array, log_weights: Array) -> Array:
    """The largest log weight of a draw at which the function is NaN."""
    return jnp.max(jnp.where(jnp.isnan(values).any(0), log_weights, -jnp.inf))


def temper(log_weights: Array, ess: float) -> tuple[Array, Array]:
    """The weights to the highest power up to 1 that leaves `ess` draws, and that power.

    The tempered weights lead to a density part way from the proposal to the goal (Korba and Portier
    2022). Where few draws have any weight, half of them are enough.
    """
    wanted = jnp.minimum(ess, jnp.sum(log_weights > -jnp.inf) / 2)
    log_weights -= jnp.maximum(jnp.max(log_weights), jnp.finfo(log_weights.dtype).min)

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        weights = jnp.exp(jnp.exp(middle) * log_weights)
        enough = weights.sum() ** 2 >= wanted * jnp.sum(weights**2)
        return jnp.where(enough, middle, bounds[0]), jnp.where(enough, bounds[1], middle)

    zero = jnp.zeros((), log_weights.dtype)
    num_steps = jnp.where(kish_ess(log_weights) >= wanted, 0, 9)
    low, _ = lax.fori_loop(0, num_steps, halve, (zero - 24, zero))
    power = jnp.where(num_steps == 0, 1, jnp.exp(low))
    return power * log_weights, power
