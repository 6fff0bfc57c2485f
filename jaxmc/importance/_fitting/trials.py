"""The last stages of a fit try each family of proposals, and the one that errs least is kept."""

import math

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc.importance._fitting.budget import Stages
from jaxmc.importance._fitting.objective import Objective
from jaxmc.importance._fitting.pool import Pool

SCRAMBLES = 8  # in each stage


def _block_size(points: int) -> int:
    """The run of a scramble's points whose error a trial measures.

    Runs are Sobol nets too. The spread of eight whole scrambles is too noisy to choose by.
    """
    return max(points // 4, min(points, 16))


def trial_error(
    objective: Objective,
    pool: Pool,
    pool_ratio: Array,
    values: Array,
    log_weights: Array,
    control: Array,
) -> tuple[Array, Array]:
    """The log variance of one draw of a trial, and the log of the gain from Sobol points."""
    pooled, _ = objective.terms(pool.sample.values, pool.log_weights)
    log_sizes, points = objective.log_sizes(pooled), len(control) // SCRAMBLES
    log_terms, signs = objective.terms(values, log_weights)
    terms = signs * xp.exp(xp.minimum(log_terms - log_sizes, 20))
    residuals = terms - terms.mean(1, keepdims=True) * control / control.mean()
    second = xp.sum(terms**2) / len(control)
    noise = points * xp.finfo(terms.dtype).eps ** 2 * second
    variance = xp.sum(residuals**2) / len(control) + noise
    block = _block_size(points)
    sums = residuals.reshape(len(terms), -1, block, SCRAMBLES).sum(2)
    scrambled = xp.sum(sums**2) / (len(control) - block) + noise

    # A trial that missed a peak looks quiet. The pool knows better.
    squares = xp.exp(2 * (pooled - log_sizes) + pool.log_sampling - pool_ratio)
    missed = xp.maximum(xp.sum(squares) / len(pool_ratio) / second, 1)
    return xp.log(variance * missed), xp.log(scrambled / variance)


def best_trial(log_variances: Array, log_gains: Array, stages: Stages) -> Array:
    """The trial with the least error at the final size, from the figures of `trial_error`."""
    # The gain from Sobol points grows as a power of their number.
    growth = math.log(stages.final_points) / math.log(_block_size(stages.size // SCRAMBLES))
    errors = log_variances + growth * log_gains
    return xp.argmin(xp.where(xp.isnan(errors), xp.inf, errors))
