"""Whether Stein's identity holds: the density has no step, and its gradient is its own.

A step that one draw in a million would meet still shifts a mean by more than the error that the
controls leave. So the draws themselves cannot settle this.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.gradients.boundary.sites import Sites, shiftable
from jaxmc._core.gradients.boundary.terms import Kind, Surfaces
from jaxmc._core.gradients.continuity.findings import Jumps
from jaxmc._core.jaxpr.counting import evaluated
from jaxmc._core.jaxpr.custom_rules import without_rules
from jaxmc._core.trees import PyTree

_STRETCH = 3  # takes the outermost of some hundred draws to 9 standard deviations
_ROUNDING = 100  # spacings of floats, by which two ways to a gradient may differ


def can_probe(found: Jumps) -> bool:
    """Whether each step is at a threshold that can be read."""
    return {site.origin for site in found.steps} <= shiftable(found.staged.jaxpr)


def has_no_step(found: Jumps, x: Array, unflatten: Callable[[Array], PyTree]) -> Array:
    """Whether each comparison goes one way at draws `x` [slots, dim, chains], and far beyond."""
    sites = Sites({site.origin for site in found.steps})
    steps = Surfaces(found.staged.jaxpr, sites, Kind.LOG_DENSITY, 1)
    if not steps.count:
        return jnp.bool(True)
    centre = x.mean((0, 2))[:, None]
    is_stretched = np.indices(x[:, :1].shape).sum(0) % 2 == 1

    def sides(x: Array) -> Array:
        margins = steps.all_margins((found.staged.constants, []), unflatten(x))
        margins = jnp.concatenate([evaluated(margins[:1]), margins[1:]])
        return jnp.stack([margins < 0, margins == 0, margins > 0]).any(-1)

    seen = jax.lax.map(sides, jnp.where(is_stretched, centre + _STRETCH * (x - centre), x))
    return jnp.all(seen.any(0).sum(0) <= 1)


def is_gradient(g: Array, target: Callable[[Array], Array], x: Array, scale: Array) -> Array:
    """Whether `g` is the slope of `target` at `x`, both [dim, chains], without custom rules."""

    step = scale * np.random.default_rng(0).normal(size=x.shape).astype(x.dtype)
    try:
        value, slope = jax.jvp(lambda x: evaluated(without_rules(target)(x)[0]), (x,), (step,))
    except (NotImplementedError, ValueError):  # the rule stood in for one that JAX lacks
        return jnp.bool(False)
    slack = _ROUNDING * jnp.finfo(x.dtype).eps * (jnp.abs(g * step).sum(0) + jnp.abs(value) ** 0.5)
    return jnp.mean(jnp.abs(slope - jnp.sum(g * step, 0)) <= slack, dtype=x.dtype) > 0.9
