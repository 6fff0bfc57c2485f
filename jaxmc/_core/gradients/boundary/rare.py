"""Thresholds and steep slopes that too few draws come near."""

import jax.numpy as jnp
from jax import Array

from jaxmc._core.gradients.boundary.survey import Survey

FEW = 10  # draws


def few_cross(survey: Survey) -> Array:
    """Tell whether thresholds lie in a tail, so far out that hardly any draw is past one."""
    past, counts = survey.counts.min(0), jnp.maximum(survey.counts.sum(0), 1)
    mean_log = survey.logs.sum(0) / counts
    typical, nearest = jnp.exp(mean_log), 1 / survey.closeness.max(0)
    spread = typical * jnp.sqrt(jnp.maximum(survey.squares.sum(0) / counts - mean_log**2, 0))
    # Draws that thin out toward a threshold, and get two thirds of the way, are likely to pass it.
    # Those that end within 2.5 of their spread have met the end of their support.
    is_in_reach = typical - nearest > jnp.maximum(2.5 * spread, 2 * nearest)
    are_few = jnp.sum(past + survey.ties) < jnp.minimum(FEW, survey.seen / 100)
    return are_few & jnp.any((past > 0) | is_in_reach)


def few_on_ramps(survey: Survey, total: Array | float) -> Array:
    """Tell whether under ten of `total` draws fall where the margins of sigmoids are within 2."""
    typical = jnp.exp(survey.logs / jnp.maximum(survey.counts, 1))
    shares = 2 * jnp.min(survey.counts / typical, 0) / survey.seen
    is_steep = (shares > 0) & (typical.min(0) > FEW)
    return is_steep.any() & (shares.sum() * total < FEW)
