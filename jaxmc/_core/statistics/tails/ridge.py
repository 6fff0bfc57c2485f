"""The direction in which a density falls most slowly, such as that of a wide component.

A line that is off that ridge by a degree leaves it long before its end.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.jaxpr.staging import has_derivative
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import analysis, phase, traced_once
from jaxmc._core.trees import matmul

_RADIUS = 100  # standard deviations
_STARTS, _STEPS = 4, 16
RIDGE_COST = _STARTS * _STEPS  # evaluations
_DAMPING = 0.7  # so that the steps converge although the covariance is rough


def find_ridge(log_density: Callable[[Array], Array], draws: Array) -> Array:
    """Climb the density on a sphere far around the `draws` [m, dim], in their own metric.

    In that metric a gradient step is Newton's for each narrow direction, and leaves a wide one
    almost as it is. The result is about one standard deviation long, or 0 without a gradient.
    """
    centre = draws[0] + xp.mean(draws - draws[0], 0)
    root = (draws - centre) / len(draws) ** 0.5  # of the covariance
    if not _has_gradient(log_density, centre):
        return xp.zeros_like(centre)

    def climb(u: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        u /= xp.norm(u, axis=1, keepdims=True)
        directions = matmul(u, root)
        levels, slopes = _levels_and_slopes(log_density, centre + _RADIUS * directions)
        return u + _DAMPING / _RADIUS * matmul(slopes, root.T), (levels, directions)

    noise = np.random.default_rng(0).normal(size=(_STARTS, draws.shape[1])).astype(draws.dtype)
    start = matmul(noise / xp.maximum(xp.abs(root).max(0), xp.finfo(root.dtype).tiny), root.T)
    levels, directions = control.scan(climb, start, length=_STEPS)[1]
    best = xp.argmax(xp.where(xp.isfinite(levels), levels, -xp.inf))
    return xp.nan_to_num(directions.reshape(-1, len(centre))[best])


@partial(phase, is_brief=True)
@traced_once
def _levels_and_slopes(log_density: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(log_density))(x)


@analysis
def _has_gradient(log_density: Callable[[Array], Array], x: Array) -> bool:
    return has_derivative(partial(_levels_and_slopes, log_density), xp.tile(x, (_STARTS, 1)))
