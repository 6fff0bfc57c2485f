"""The ratio of a density to its proposal, and where it may be largest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core import checks
from jaxmc._core.densities import floored
from jaxmc._core.random.keys import check_key
from jaxmc._core.trees import PyTree, as_float, is_float
from jaxmc.distributions._interop import protocol

LogDensity = Callable[[PyTree], Array]

# Where the log density is this far below its peak, no sample of any size has a draw.
NEGLIGIBLE = 50.0
NUM_TAIL_PROBES = 128


class Ratios(NamedTuple):
    log_density: Array
    log_ratio: Array  # -inf outside the support; NaN if a density is
    certain: Array  # the least that `log_ratio` can be, given rounding; never NaN


def check_problem(key: Array, log_density: Any, proposal: Any) -> None:
    check_key(key)
    checks.check_callable("log_density", log_density)
    checks.check_distribution("proposal", proposal)


def point_of(log_density: LogDensity, proposal: Any) -> PyTree:
    """The shapes of one draw, after a check that `log_density` takes it."""
    point = protocol.example_draw(proposal)
    checks.check_scalar_output("log_density", log_density, point)
    return point


def level(log_density: LogDensity, x: PyTree) -> Array:
    return floored(as_float(log_density(x)))


def ratios(log_density: LogDensity, proposal: Any, x: PyTree) -> Ratios:
    """Compare the densities at one point."""
    p, q = level(log_density, x), floored(protocol.log_prob(proposal, x))
    log_ratio = jnp.where((p == -jnp.inf) | (q == -jnp.inf), -jnp.inf, p - q)
    rounding = 4 * jnp.finfo(log_ratio.dtype).eps * (jnp.abs(p) + jnp.abs(q))
    certain = jnp.where(jnp.isinf(log_ratio), log_ratio, log_ratio - rounding)
    return Ratios(p, log_ratio, jnp.where(jnp.isnan(certain), -jnp.inf, certain))


def stretched(draws: PyTree) -> PyTree:
    """The draws [n, ...] moved from their mean by factors of 1 to 32, to reach into the tails."""

    def stretch(leaf: Array) -> Array:
        factors = 32 ** jnp.linspace(0, 1, len(leaf), dtype=leaf.dtype)
        center = leaf.mean(0)
        return center + jnp.expand_dims(factors, range(1, leaf.ndim)) * (leaf - center)

    return jax.tree.map(lambda leaf: stretch(leaf) if is_float(leaf) else leaf, draws)


def worst_in_tails(key: Array, log_density: LogDensity, proposal: Any) -> Array:
    """The largest log ratio at a few far points.

    A proposal whose tails are too light seldom visits the place where its envelope breaks.
    """
    if not protocol.is_trusted(proposal):
        return jnp.array(-jnp.inf)
    points = stretched(protocol.draw(proposal, key, NUM_TAIL_PROBES))
    found = jax.vmap(lambda x: ratios(log_density, proposal, x))(points)
    usable = jnp.isfinite(found.log_ratio)
    peak = jnp.max(found.log_density, where=usable, initial=-jnp.inf)
    return jnp.max(
        found.certain, where=usable & (found.log_density > peak - NEGLIGIBLE), initial=-jnp.inf
    )
