"""log Z as an estimate, with the derivatives that weighted draws of the density give it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.gradients.boundary.stream import add_terms, judge_terms, start_terms
from jaxmc._core.gradients.order import lazy_score
from jaxmc._core.results.estimate import Estimate, make_estimate
from jaxmc._core.results.groups import student_factor
from jaxmc._core.runtime.compile import is_value_only
from jaxmc._core.trees import PyTree, pick, select, take
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._target import guarded_density


def without_dead(position: PyTree, log_weights: Array) -> PyTree:
    """Put the heaviest point in the place of those of weight zero, where a function may be NaN."""
    log_weights = log_weights.ravel()
    return select(log_weights > -xp.inf, position, pick(position, xp.argmax(log_weights)))


def estimate_log_z(
    log_density: Callable[[PyTree], Array],
    transform: Transform,
    position: PyTree,
    log_weights: Array,
    level: Array,
    doubt: Array | float,
    **verdict: Any,
) -> Estimate:
    """Z is exp(`level`) times the mean weight. `log_weights` is [independent groups, points].

    The `doubt` is an error that the spread of the groups does not show.
    """
    shape, log_weights, surveys = log_weights.shape, log_weights.ravel(), start_terms(None, None)
    if not is_value_only():
        position = without_dead(position, log_weights)
        first, fixed = pick(position, jnp.argmax(log_weights)), log_weights
        target, density = guarded_density(log_density, transform, take(first, (..., 0)), True)
        shared = lazy_score(target, first)  # a large term in the parameters alone cancels early
        log_weights, level = fixed + (lazy_score(target, position) - shared), level + shared[0]
        batch = shared, log_weights, position, fixed, fixed.size
        surveys, _, log_weights = add_terms(None, density, start_terms(None, density), *batch)
    totals = xp.exp(log_weights).reshape(shape).mean(1)
    value, residuals = (level + xp.log(totals.mean()))[None], totals / totals.mean() - 1
    stderr = xp.hypot(xp.stop_gradient(residuals).std(ddof=1)[None] / len(totals) ** 0.5, doubt)
    estimate = make_estimate(
        value[0],
        value,
        stderr * student_factor(len(totals)),
        value[:, None] + residuals,
        ess=log_weights.size / (1 + log_weights.size * stderr[0] ** 2),
        **verdict,
    )
    return judge_terms(estimate, surveys)
