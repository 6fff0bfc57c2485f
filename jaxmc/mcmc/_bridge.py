"""log Z from stored draws, by a bridge to a normal density (Gronau et al. 2017).

The first half of each chain fits the normal, where there are no constraints. The second half and as
many draws of the normal make the bridge.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.checks import check_scalar_output, describe
from jaxmc._core.gradients.rules import detached
from jaxmc._core.random import keys
from jaxmc._core.results.estimate import Estimate
from jaxmc._core.results.groups import NUM_GROUPS
from jaxmc._core.results.status import Check, Status, conclude, is_invalid
from jaxmc._core.runtime.compile import at_points, driver, phase
from jaxmc._core.statistics.bridge import log_terms, solve
from jaxmc._core.trees import PyTree, is_float, matmul, ravel, take, unravel
from jaxmc.constraints._transform import Transform
from jaxmc.distributions._math.noise import normal
from jaxmc.mcmc._mixing import Past, judge_draws
from jaxmc.mcmc._normalizer import estimate_log_z
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._stored import OTHER_DENSITY, is_other_density, were_changed
from jaxmc.mcmc._target import density_at

LogDensity = Callable[[PyTree], Array]

_LEAST_SHARED = 100  # effective draws, on each side
_NO_OVERLAP = Check(
    "bridge_rests_on_few",
    Status.HEAVY_TAILS,
    "few draws lie where both the density and a normal fitted to it have mass, so the error bar is "
    "unreliable: take more draws, rewrite hierarchical scales, or use annealing.log_normalizer",
)


@driver
def stored_log_normalizer(
    key: Array, draws: PyTree, state: ChainState, status: Array, log_density: LogDensity
) -> Estimate:
    """For `draws` [chain, draw, ...] that led to `state`, and had this `status`."""
    draws, state = xp.stop_gradient((draws, state))
    chains, count = jax.tree.leaves(draws)[0].shape[:2]
    pieces = -(-NUM_GROUPS // chains)  # of each chain's second half
    length = count // 2 // pieces * pieces
    transform, x, like, is_other = _prepare(draws, state, log_density)
    dimension, size = len(x), chains * length
    if size < 2 * dimension or not length:
        raise ValueError(
            f"{chains} × {count} draws are too few for a bridge in {dimension} numbers"
        )
    fitted, kept = (y.reshape(dimension, -1) for y in (x[..., :-length], x[..., -length:]))

    def bridge() -> tuple[Array, Array, Array]:
        mean = fitted.mean(1, keepdims=True)
        root = xp.qr((fitted - mean).T / math.sqrt(fitted.shape[1]), mode="r").T
        fresh = normal(keys.fast_key(key), kept.shape, x.dtype)
        white = xp.hstack([fresh, xp.solve_triangular(root, kept - mean, lower=True)])
        levels = _levels(
            log_density, transform, like, xp.hstack([mean + matmul(root, fresh), kept])
        )
        levels = xp.where(xp.isnan(levels), -xp.inf, levels)  # as the chains took it
        ratios = (levels - levels[-1] + xp.sum(white**2, 0) / 2).reshape(2, -1)
        log_z = solve(ratios[0], ratios[1], 0.0)
        above, below = map(xp.exp, log_terms(ratios[0] - log_z, ratios[1] - log_z, 0 * log_z))
        volume = xp.log(xp.abs(xp.diagonal(root))).sum() + dimension / 2 * math.log(2 * math.pi)
        return log_z + volume + levels[-1], above / above.mean(), below / below.mean()

    level, above, below = detached(bridge)
    residuals = (above - below).reshape(chains * pieces, -1).mean(1)
    # Pieces of a slow chain are not independent, so its autocorrelation bounds the error too.
    series = below.reshape(chains, length).T[:, None]
    ess = xp.fmin(judge_draws(series, series[0], Past(xp.int32(0)), length).ess[0], size)
    variance = above.var() / size + below.var() / ess
    doubt = xp.sqrt(xp.maximum(variance - residuals.var(ddof=1) / len(residuals), 0))
    shared = xp.minimum(size / xp.mean(above**2), ess / xp.mean(below**2))
    is_valid = ~is_invalid(status)
    found, details = conclude(
        {
            OTHER_DENSITY: is_other & is_valid,
            _NO_OVERLAP: ~(shared > _LEAST_SHARED) & is_valid,
            "shared_draws": shared,
        }
    )
    totals = xp.maximum(1 + residuals, 1e-3)
    log_weights = xp.log(totals / totals.mean())[:, None] + xp.zeros(length // pieces, x.dtype)
    position = _unraveled(like, kept)
    verdict = {"num_evaluations": 2 * size, "status": status | found, "details": details}
    return estimate_log_z(log_density, transform, position, log_weights, level, doubt, **verdict)


@partial(phase, is_brief=True)
def _prepare(
    draws: PyTree, state: ChainState, log_density: LogDensity
) -> tuple[Transform, Array, PyTree, Array]:
    """Give a bijection, the draws [dimension, chain, draw] behind it, and one as a pytree."""
    one, now = take(draws, (0, 0)), jax.vmap(state.transform.point, -1)(state.current.position)
    is_other = were_changed(take(draws, (slice(None), -1)), now)
    if not all(map(is_float, jax.tree.leaves(one))):
        raise TypeError(
            f"a bridge needs floats, but the draws are {describe(one)}; use annealing instead"
        )
    check_scalar_output("log_density", log_density, one)
    transform = state.transform.as_bijection(one)
    x = jax.vmap(jax.vmap(lambda x: ravel(transform.unconstrain(x)), 0, 1), 0, 1)(draws)
    # A draw may have been rounded onto a bound.
    x = xp.where(xp.isfinite(x), x, xp.mean(x, (1, 2), keepdims=True, where=xp.isfinite(x)))
    is_other |= detached(lambda: is_other_density(log_density, state))
    return transform, x, transform.unconstrain(one), is_other


@phase
def _levels(log_density: LogDensity, transform: Transform, like: PyTree, x: Array) -> Array:
    return at_points(lambda x: density_at(log_density, transform, unravel(x, like)), x)


def _unraveled(like: PyTree, x: Array) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    ends = list(itertools.accumulate(y.size for y in leaves))
    parts = zip(xp.split(x, ends[:-1]), leaves, strict=True)
    return jax.tree.unflatten(
        structure, [y.reshape(*z.shape, -1).astype(z.dtype) for y, z in parts]
    )
