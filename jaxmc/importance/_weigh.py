"""From one chunk of weighted draws to the terms that are averaged."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.fusion import materialize
from jaxmc._core.gradients import replace_uncounted, score
from jaxmc._core.trees import PyTree, ravel
from jaxmc.importance._goal import LOG_NEGLIGIBLE, Goal
from jaxmc.importance._streams import Batch
from jaxmc.importance._targets import Outputs


class Integrand(NamedTuple):
    """What is averaged."""

    f: Callable[[PyTree], PyTree]
    # A draw to its point, and the log density whose score completes the point's derivatives
    locate: Callable[[PyTree], tuple[PyTree, Array]]
    goal: Goal
    outputs: Outputs
    covers_target: bool = False  # whether the mean weight is known to be 1
    any_scale: bool = False  # whether the weights are no probabilities, so none is negligible

    def evaluate(self, draw: PyTree) -> tuple[Array, Array]:
        point, log_density = self.locate(draw)
        return ravel(self.f(point)), log_density


class Tally(NamedTuple):
    """What the verdict and the baseline need, beside the moments. It has no derivatives."""

    log_size: Array  # [outputs], the largest log |w f| in the first chunk with a hit
    peaks: Array  # [outputs + 1, lanes], the largest log |w f| and log w in each lane
    hits: Array  # [outputs]
    unresolved: Array  # [outputs], the sum of |w f| where floats cannot resolve the draw
    wwf: Array  # [outputs]
    ww: Array

    @property
    def log_unit(self) -> Array:
        """w f is summed in this unit, which is 1 unless that would risk the range of floats."""
        is_extreme = (jnp.abs(self.log_size) > 20) & jnp.isfinite(self.log_size)
        return jnp.where(is_extreme, jnp.round(self.log_size), 0)


def _largest_finite(logs: Array) -> Array:
    return jnp.max(jnp.where(logs < jnp.inf, logs, -jnp.inf), axis=1)


def _derivatives_matter(logs: Array, log_weights: Array, log_size: Array) -> Array:
    """Which draws [n] have a term log |w f| or a weight that is not negligible, in any output."""
    logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)
    usual_weight = jax.nn.logsumexp(logs + log_weights, axis=1) - jax.nn.logsumexp(logs, axis=1)
    is_small = logs < log_size[:, None] + LOG_NEGLIGIBLE
    is_light = log_weights < usual_weight[:, None] + 2 * LOG_NEGLIGIBLE
    return ~jnp.all(is_small & is_light, axis=0)


def weigh(integrand: Integrand, batch: Batch, anchor: Array, tally: Tally, defended: bool) -> tuple:
    """The new tally, values [rows, n] and log weights [n] of one chunk.

    The rows are f if the estimate is self-normalised; else w f, w and the control, unweighted.
    A `defended` proposal sends some draws far beyond the target's mass.
    """
    goal, log_w, limits = integrand.goal, batch.log_weights, jnp.finfo(batch.log_weights.dtype)
    lowest, highest = math.log(limits.tiny) + math.log(limits.eps), int(math.log(limits.max))
    if not goal.normalized:
        counted = ~(log_w <= lowest + jnp.max(log_w))
    else:
        is_open = goal.is_log or goal.is_event or integrand.any_scale
        counted = ~(log_w <= (-jnp.inf if is_open else lowest))
    draws = materialize(replace_uncounted(batch.draws, counted, axis=-1))
    evaluate = jax.vmap(integrand.evaluate, -1, -1)
    values, log_density = evaluate(draws)
    values = materialize(values.astype(log_w.dtype))
    log_w = jnp.where(counted, log_w + score(log_density - anchor), -jnp.inf)

    fixed, fixed_log_w = lax.stop_gradient((values, log_w))
    log_f = fixed if goal.is_log else jnp.log(jnp.abs(fixed))
    logs = log_f + fixed_log_w
    log_size = jnp.where(tally.log_size == -jnp.inf, _largest_finite(logs), tally.log_size)
    tally = tally._replace(log_size=log_size)
    if goal.normalized:
        # Within a few floats of a limit, f's own arithmetic may break down, as in log(x * y).
        # That is overlooked where even the largest finite f would add next to nothing.
        headroom = log_size + 2 * LOG_NEGLIGIBLE - _largest_finite(log_f)
        is_slight = jnp.isfinite(headroom)[:, None] & (fixed_log_w < headroom[:, None])
        counted &= (log_f < jnp.inf) | ~is_slight
    if integrand.covers_target:
        # Heavy tails reach where the target has next to no mass, and f need not be defined there.
        typical = jnp.where(tally.log_size == -jnp.inf, 0, jnp.minimum(tally.log_size, 0))
        counted &= ~jnp.isnan(fixed) | (fixed_log_w > typical[:, None] + LOG_NEGLIGIBLE)
    logs = jnp.where(counted, logs, -jnp.inf)
    tally = tally._replace(
        peaks=jnp.maximum(tally.peaks, jnp.vstack([logs, fixed_log_w])),
        hits=tally.hits + jnp.sum(logs > -jnp.inf, axis=1, dtype=logs.dtype),
    )
    if defended:
        # Far out, f's derivative overflows sooner than f. Only derivatives compute this pass.
        matter = _derivatives_matter(logs, fixed_log_w, log_size)
        again, _ = evaluate(replace_uncounted(draws, matter, axis=-1))
        values = fixed + jnp.where(matter, score(materialize(again.astype(fixed.dtype))), 0)
    if not goal.normalized:
        return tally, values, log_w

    scaled = log_w - tally.log_unit[:, None]
    if goal.is_log:
        terms = jnp.exp(jnp.where(counted, values + scaled, -jnp.inf))
    else:
        cap = jnp.where(fixed == 0, highest // 2, highest)  # leaves room for a derivative
        terms = jnp.where(counted, values, 0) * jnp.exp(jnp.minimum(scaled, cap))
    w = jnp.exp(jnp.minimum(log_w, highest / 4))
    fixed_terms, fixed_w = lax.stop_gradient((terms, w))
    tally = tally._replace(
        unresolved=tally.unresolved + jnp.sum(jnp.abs(fixed_terms) * batch.unresolved, axis=1),
        wwf=tally.wwf + jnp.sum(fixed_w * fixed_terms, axis=1),
        ww=tally.ww + jnp.sum(fixed_w**2),
    )
    return tally, jnp.vstack([terms, w, batch.control]), jnp.zeros_like(w)
