"""Quantiles of stored draws, with the error that their autocorrelation leaves."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.gradients.rules import held_constant
from jaxmc._core.results.estimate import Estimate, make_estimate
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.results.status import is_invalid
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.statistics.quantiles import Levels, bracket
from jaxmc._core.trees import PyTree, ravel, take
from jaxmc.mcmc._mixing import Past, judge_draws


@compiled
def stored_quantile(draws: PyTree, levels: Levels, status: Array) -> Estimate:
    """For `draws` [chain, draw, ...] that had this `status`."""

    def run() -> Estimate:
        like, (tails, signs), columns = levels.spread_over(take(draws, (0, 0)))
        table = jax.vmap(jax.vmap(ravel, 0, 1), 0, 1)(draws)  # [outputs, chain, draw]

        def one_row(row: tuple[Array, Array, Array]) -> tuple[Array, ...]:
            tail, sign, column = row
            value, stderr, residuals, ess, faults = _lower_quantile(sign * table[column], tail)
            return sign * value, stderr, sign * (value + residuals), ess, faults

        *estimate, ess, faults = lax.map(one_row, (tails, signs, columns))
        own = jnp.where(is_invalid(status), 0, jnp.bitwise_or.reduce(faults))
        return make_estimate(like, *estimate, ess=ess.min(), num_evaluations=0, status=status | own)

    return held_constant("mcmc.sample", run)


def _lower_quantile(x: Array, tail: Array) -> tuple[Array, ...]:
    """Of draws [chain, draw]. The ESS is that of lying below it (Vehtari et al. 2021)."""
    ordered = jnp.sort(x.ravel(), stable=False)

    def at(level: Array) -> Array:
        return ordered[jnp.clip(jnp.ceil(level * x.size).astype(int) - 1, 0, x.size - 1)]

    # At the last atom, all draws lie below it or on it.
    is_below = jnp.where(at(tail) < ordered[-1], x <= at(tail), x < at(tail)).astype(x.dtype)
    events = is_below.T[:, None]
    ess = judge_draws(events, events[0], Past(jnp.int32(0)), len(events)).ess[0]
    ess = jnp.where(jnp.isfinite(ess), ess, x.size)
    found = bracket(at, tail, ess)
    pieces = min(-(-NUM_GROUPS // len(x)), x.shape[1])  # of each chain
    whole = is_below[:, : x.shape[1] // pieces * pieces]
    shares = whole.reshape(len(x) * pieces, -1).mean(1)
    return found.value, found.stderr, found.slope * (shares.mean() - shares), ess, found.status
