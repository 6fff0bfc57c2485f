"""From a stream of weighted draws to an `Estimate`, in constant memory."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.estimate import Estimate, make_estimate
from jaxmc._core.fusion import materialize
from jaxmc._core.gradients import replace_uncounted, score
from jaxmc._core.moments import Moments, accumulate, student_factor
from jaxmc._core.status import Status, flag
from jaxmc._core.trees import PyTree, pick, ravel, take
from jaxmc.diagnostics._pareto import tail_shape, tail_size
from jaxmc.importance._draws import MIN_DRAWS, has_heavy_tail
from jaxmc.importance._goal import LOG_NEGLIGIBLE, Goal
from jaxmc.importance._streams import Batch, Stream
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


class _Tally(NamedTuple):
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


def _weigh(integrand: Integrand, batch: Batch, anchor: Array, tally: _Tally) -> tuple:
    """The new tally, values [rows, n] and log weights [n] of one chunk.

    The rows are f if the estimate is self-normalised; else w f, w and the control, unweighted.
    """
    goal, log_w, limits = integrand.goal, batch.log_weights, jnp.finfo(batch.log_weights.dtype)
    lowest, highest = math.log(limits.tiny) + math.log(limits.eps), int(math.log(limits.max))
    if not goal.normalized:
        counted = ~(log_w <= lowest + jnp.max(log_w))
    else:
        is_open = goal.is_log or goal.is_event or integrand.any_scale
        counted = ~(log_w <= (-jnp.inf if is_open else lowest))
    draws = materialize(replace_uncounted(batch.draws, counted, axis=-1))
    values, log_density = jax.vmap(integrand.evaluate, -1, -1)(draws)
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


def _accumulate(integrand: Integrand, stream: Stream) -> tuple[_Tally, Moments]:
    batch = jax.jit(stream.batch)
    example = jax.eval_shape(batch, jnp.int32(0)).log_weights
    zeros = jnp.zeros(len(integrand.outputs.varies), example.dtype)
    peaks = jnp.full((len(zeros) + 1, *example.shape), -jnp.inf, zeros.dtype)
    anchor = zeros[0]
    if not integrand.goal.normalized:  # a large term in the parameters alone cancels against it
        first = batch(jnp.int32(0))
        heaviest = pick(first.draws, jnp.argmax(first.log_weights))
        _, anchor = integrand.locate(take(heaviest, (..., 0)))

    def chunk(tally: _Tally, index: Array) -> tuple[_Tally, Array, Array]:
        tally, values, log_w = _weigh(integrand, batch(index), anchor, tally)
        log_w = log_w.reshape(-1, stream.num_groups)
        return tally, values.reshape(len(values), *log_w.shape).swapaxes(0, 1), log_w

    empty = _Tally(zeros - jnp.inf, peaks, zeros, zeros, zeros, zeros[0])
    return accumulate(chunk, empty, stream.num_chunks, stream.num_draws)


def _plain_mean(moments: Moments, tally: _Tally, covers_target: bool) -> tuple[Array, Array]:
    """The mean of w f, and each group's residual, with the control variates applied."""
    mean, residuals = moments.mean, moments.residuals
    value, spread = mean[:-2], residuals[:-2]
    if covers_target:
        # The mean weight is 1 for all parameters, so its derivative is a baseline for the score.
        baseline = tally.wwf / jnp.maximum(tally.ww, jnp.finfo(value.dtype).tiny)
        value -= baseline * score(mean[-2])
        spread -= baseline[:, None] * score(residuals[-2])
    value /= mean[-1]
    return value, (spread - value[:, None] * residuals[-1]) / mean[-1]


def _scramble_error(
    moments: Moments, residuals: Array, value: Array, stream: Stream, jumps: bool
) -> Array:
    """The standard error from the spread of independent scrambles."""
    count, outputs = stream.num_groups, len(value)
    unit = jnp.maximum(jnp.max(jnp.abs(residuals), axis=1), jnp.finfo(value.dtype).tiny)
    error = unit * jnp.std(residuals / unit[:, None], axis=1, ddof=1) / math.sqrt(count)
    error *= student_factor(count)
    if jumps:
        # All scrambles may put equally many points past a jump. The error is still about one point.
        squares, fourths = moments.sums.wd2.sum(-1), moments.sums.wd4.sum(-1)
        typical = moments.unit * jnp.sqrt(fourths / jnp.where(squares > 0, squares, 1))
        step = jnp.where(moments.is_constant, jnp.abs(moments.mean), typical)[:outputs]
        error = jnp.maximum(error, step / stream.num_draws)
    return jnp.hypot(error, stream.rounding * value)


def estimate(
    integrand: Integrand,
    stream: Stream,
    *,
    log: bool = False,
    spent: int = 0,
    status: Array | int = 0,
) -> Estimate:
    """Average over `stream`. `spent` evaluations and the faults in `status` came before."""
    tally, moments = _accumulate(integrand, stream)
    outputs, lanes = len(integrand.outputs.varies), tally.peaks.shape[1]
    size = min(tail_size(stream.num_draws), tail_size(lanes) * 4, math.ceil(lanes / 5))
    shapes = jax.vmap(lambda peaks: tail_shape(peaks, size))(tally.peaks)
    k, weights_k, fixed = shapes[:-1], shapes[-1], lax.stop_gradient(moments)
    if integrand.goal.normalized:
        value, residuals = _plain_mean(moments, tally, integrand.covers_target)
        missed = (tally.hits == 0) & integrand.outputs.varies
        kish = stream.num_draws / (1 + (stream.num_draws - 1) * (fixed.stderr / fixed.mean) ** 2)
        ess = jnp.fmax(kish[-2], jnp.nanmin(kish[:-2]))
        few = (tally.hits > 0) & (tally.hits < 10)
    else:
        value, residuals, k = moments.mean, moments.residuals, jnp.fmax(k, weights_k)
        missed = moments.is_constant & integrand.outputs.varies
        ess = fixed.ess
        few = ess < 9.5

    stderr = fixed.stderr[:outputs]
    if stream.is_quasi:
        held = lax.stop_gradient((residuals, value))
        stderr = _scramble_error(fixed, *held, stream, integrand.outputs.jumps)
    unresolved = tally.unresolved / stream.num_draws
    stderr = jnp.where(missed, jnp.inf, jnp.hypot(stderr, unresolved))

    variance_ess = fixed.variance_ess[:outputs]
    heavy = has_heavy_tail(k, size, variance_ess) | (variance_ess < 1.5)
    if stream.is_quasi:  # defended weights are bounded, so their tail harms only while it is sparse
        heavy &= variance_ess < 10
    largest_weight = jnp.max(tally.peaks[-1])
    bad_weights = ~jnp.isfinite(largest_weight)
    status |= (
        flag(Status.INVALID_WEIGHTS, bad_weights)
        | flag(Status.NONFINITE_VALUE, ~bad_weights & ~jnp.isfinite(value))
        | flag(Status.TOO_FEW_DRAWS, few | (stream.num_draws < MIN_DRAWS))
        | flag(Status.HEAVY_TAILS, heavy & ~few)
        | flag(Status.NO_HITS, missed)
        | flag(Status.UNRESOLVED_INTEGRAL, unresolved > 0.01 * (jnp.abs(value) + stderr))
    )

    shift = tally.log_unit * integrand.goal.normalized
    if log:
        stderr, residuals = stderr / value, residuals / value[:, None]
        value = jnp.log(value) + shift
    else:
        half = jnp.exp(shift / 2)  # the whole unit may be out of range when the value is not
        value, stderr = value * half * half, stderr * half * half
        residuals *= half[:, None]
        residuals *= half[:, None]
        limits = jnp.finfo(value.dtype)
        tiny = (shift < 0) & (jnp.maximum(jnp.abs(value), stderr) < limits.tiny / limits.eps**0.5)
        status |= flag(Status.OUT_OF_RANGE, tiny | jnp.isinf(value))
    return make_estimate(
        integrand.outputs.like,
        value,
        stderr,
        value[:, None] + residuals,
        ess=ess,
        num_evaluations=spent + stream.num_draws,
        status=jnp.asarray(status),
        details={"pareto_k": jnp.max(k), "weights_pareto_k": weights_k},
    )
