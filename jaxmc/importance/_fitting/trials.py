"""The last stages of a fit try each family of proposals, and the one that errs least is kept."""

import math

import jax.numpy as jnp
from jax import Array

from jaxmc.importance._fitting.budget import Stages
from jaxmc.importance._fitting.objective import Goal
from jaxmc.importance._fitting.pool import Pool

SCRAMBLES = 8  # in each stage


def _block_size(points: int) -> int:
    """The run of a scramble's points whose error a trial measures.

    Runs are Sobol nets too. The spread of eight whole scrambles is too noisy to choose by.
    """
    return max(points // 4, min(points, 16))


def trial_error(
    goal: Goal, pool: Pool, pool_ratio: Array, values: Array, log_weights: Array, control: Array
) -> tuple[Array, Array]:
    """The log variance of one draw of a trial, and the log of the gain from Sobol points."""
    pooled, _ = goal.terms(pool.sample.values, pool.log_weights)
    log_sizes, points = goal.log_sizes(pooled), len(control) // SCRAMBLES
    log_terms, signs = goal.terms(values, log_weights)
    terms = signs * jnp.exp(jnp.minimum(log_terms - log_sizes, 20))
    residuals = terms - terms.mean(1, keepdims=True) * control / control.mean()
    second = jnp.sum(terms**2) / len(control)
    noise = points * jnp.finfo(terms.dtype).eps ** 2 * second
    variance = jnp.sum(residuals**2) / len(control) + noise
    block = _block_size(points)
    sums = residuals.reshape(len(terms), -1, block, SCRAMBLES).sum(2)
    scrambled = jnp.sum(sums**2) / (len(control) - block) + noise

    # A trial that missed a peak looks quiet. The pool knows better.
    squares = jnp.exp(2 * (pooled - log_sizes) + pool.log_sampling - pool_ratio)
    missed = jnp.maximum(jnp.sum(squares) / len(pool_ratio) / second, 1)
    return jnp.log(variance * missed), jnp.log(jnp.minimum(scrambled / variance, 1))


def best_trial(log_variances: Array, log_gains: Array, stages: Stages) -> Array:
    """The trial with the least error at the final size, from the figures of `trial_error`."""
    # The gain from Sobol points grows as a power of their number.
    growth = math.log(stages.final_points) / math.log(_block_size(stages.size // SCRAMBLES))
    errors = log_variances + growth * log_gains
    return jnp.argmin(jnp.where(jnp.isnan(errors), jnp.inf, errors))
