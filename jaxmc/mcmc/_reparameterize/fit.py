"""Fits a `Map` to draws and their gradients.

If x given the rest is N(m, 1 / P), then √P (x - m) + gradient / √P is zero at every point. So least
squares on that residual need no draws from the neck, nor chains that have converged.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxmc._core.trees import matmul, select
from jaxmc.mcmc._reparameterize.map import Map, blend, width_and_basis
from jaxmc.mcmc._reparameterize.structure import find_structure

_STEPS = 20
_EXACT = 1e-6  # a mean square of the residual below which the priors no longer fade
_DRAWS_EACH = 4  # draws that are worth an independent one
# Normal priors, in standardised units. They fade where a fit is exact. Were both terms of the
# precision free to slope, the steps would crawl along a valley.
_LEVEL_SD, _FLAT_SD, _SLOPE_SD, _MEAN_SD = 5.0, 0.1, 2.0, 10.0
_BATCHES = 16  # of coordinates that are fitted at once


def fit_map(like: Map, x: Array, g: Array, weights: Array) -> Map:
    """From draws `x` and gradients `g`, both [dim, draws], with `weights` [draws] of 0 or 1."""
    dim, count = len(x), weights.sum()
    centre = jnp.sum(weights * x, 1, keepdims=True) / count
    spread = jnp.sum(weights * jnp.abs(x - centre), 1, keepdims=True) / count * np.sqrt(np.pi / 2)
    spread = jnp.where(spread > 0, spread, 1).astype(x.dtype)
    x, g = weights * (x - centre) / spread, weights * g * spread
    found = find_structure(x, g, weights, len(like.scales), len(like.hubs))
    ones = jnp.ones_like(x[0])

    def fit_coordinate(i: Array, hub_gradients: Array) -> tuple[Array, Array, Array]:
        is_hub = found.hubs == i
        is_before = (jnp.cumsum(is_hub) == 0) & found.is_mapped[found.hubs]
        parents = found.has_parent[i, :, None] * x[found.scales[found.parents[i]]]
        hubs = is_before[:, None] * x[found.hubs]
        gradient = g[i] + jnp.sum(is_hub[:, None] * hub_gradients, 0)
        features = jnp.vstack([ones, parents]), jnp.vstack([ones, hubs])
        log_precision, mean = _fit_conditional(x[i], gradient, *features, found.slopes[i], weights)
        mean *= jnp.append(True, is_before) * found.is_mapped[i]
        basis = width_and_basis(matmul(log_precision, features[0]))[1]
        return log_precision, mean, gradient * blend(basis, mean[:, 1:, None])

    # Once its dependants are mapped, a hub drags them along, and its gradient gains theirs.
    def fit_batch(hub_gradients: Array, batch: tuple[Array, Array]) -> tuple[Array, list[Array]]:
        indices, counts = batch
        *fitted, gains = jax.vmap(fit_coordinate, (0, None))(indices, hub_gradients)
        return hub_gradients + jnp.sum(gains, 0, where=counts[:, None, None]), fitted

    indices, counts = _schedule(dim, found.hubs)
    fitted = lax.scan(fit_batch, jnp.zeros_like(x[found.hubs]), (indices, counts))[1]
    place = jnp.argmax(counts.ravel() & (indices.ravel() == found.hubs[:, None]), 1)
    order = jnp.arange(dim).at[found.hubs].set(place.astype(int))
    log_precision, mean = (y.reshape(-1, *y.shape[2:])[order].swapaxes(0, 1) for y in fitted)

    slots = found.has_parent[:, :, None] & (
        found.parents[:, :, None] == np.arange(len(like.scales))
    )
    slopes = jnp.sum(log_precision[:, :, 1:, None] * slots, 2)
    is_mapped = found.is_mapped[:, None]
    mean = (spread * mean).at[0, :, :1].add(centre * is_mapped)
    log_precision = jnp.concatenate([log_precision[:, :, :1], slopes], axis=2)
    scales, hubs = ((i[:, None] == np.arange(dim)) / spread.T for i in (found.scales, found.hubs))
    return Map(centre, scales, hubs, log_precision, mean, is_mapped)


def _schedule(dim: int, hubs: Array) -> tuple[Array, Array]:
    """Batches of coordinates, and which entries count: all but the hubs, then those in reverse."""
    size = -(-dim // _BATCHES)
    ordinary = jnp.arange(-(-dim // size) * size).reshape(-1, size)
    counts = (ordinary < dim) & jnp.all(ordinary[:, :, None] != hubs, 2)
    indices = jnp.vstack([jnp.minimum(ordinary, dim - 1), jnp.tile(hubs[::-1, None], size)])
    return indices, jnp.vstack([counts, np.tile(np.arange(size) == 0, (len(hubs), 1))])


def _fit_conditional(
    x: Array, g: Array, parents: Array, hubs: Array, slopes: Array, weights: Array
) -> tuple[Array, Array]:
    """One coordinate's coefficients of `parents` and of `hubs`, by Levenberg and Marquardt."""
    count, split = weights.sum(), 2 * len(parents)

    def unpack(free: Array) -> tuple[Array, Array]:
        return free[:split].reshape(2, -1), free[split:].reshape(3, -1)

    def residuals(log_precisions: Array, means: Array) -> Array:
        width, basis = width_and_basis(log_precisions)
        return weights * ((x - blend(basis, means)) / width + g * width)

    def linearize(free: Array) -> tuple[Array, Array, Array]:
        """The loss, its gradient and its Gauss-Newton Hessian."""
        a, b = unpack(free)
        residual, pullback = jax.vjp(residuals, matmul(a, parents), matmul(b, hubs))
        partials = zip(pullback(jnp.ones_like(residual)), (parents, hubs), strict=True)
        rows = jnp.vstack([*((p[:, None] * f).reshape(-1, len(x)) for p, f in partials), residual])
        products = matmul(rows, rows.T) / count
        square, offset = products[-1, -1] + _EXACT, (free - start) / prior_sd
        gain = count / _DRAWS_EACH / square
        loss = count / _DRAWS_EACH * jnp.log(square) / 2 + jnp.sum(offset**2) / 2
        hessian = gain * products[:-1, :-1] + np.diag(prior_sd**-2)
        return loss, gain * products[-1, :-1] + offset / prior_sd, hessian

    def step(state: tuple, is_held: Array) -> tuple[tuple, None]:
        best, trial, damping = state
        found = trial, *linearize(trial)
        is_better = found[1] < best[1]
        free, _, gradient, hessian = best = select(is_better, found, best)
        damping = jnp.maximum(damping * jnp.where(is_better, 0.2, 8), 2e-6)
        unit = lax.rsqrt(jnp.diag(hessian))
        damped = unit[:, None] * hessian * unit + jnp.diag(jnp.where(is_held, 1e6, damping))
        root = lax.linalg.cholesky(damped, symmetrize_input=False)
        return (best, free - unit * cho_solve((root, True), unit * gradient), damping), None

    # One term of the precision starts flat, and the other steeper than their sum.
    even = g * jnp.exp(-matmul(slopes, parents[1:]))
    level = jnp.log(jnp.sum(weights * even**2) / count / 2 + 1e-6)
    start = jnp.hstack([level, 0 * slopes, level, 3 * slopes, jnp.zeros(3 * len(hubs), x.dtype)])
    sds, sizes = [_LEVEL_SD, _FLAT_SD, _LEVEL_SD, _SLOPE_SD, _MEAN_SD], [1, len(slopes)] * 2
    prior_sd = np.repeat(sds, [*sizes, 3 * len(hubs)]).astype(x.dtype)
    worst = start, jnp.array(jnp.inf, x.dtype), 0 * start, jnp.eye(len(start), dtype=x.dtype)
    held = np.zeros((_STEPS, len(start)), bool)
    held[0, :split] = True  # the mean first, or its error would mislead the precision
    return unpack(
        lax.scan(step, (worst, start, jnp.array(0.005, x.dtype)), jnp.array(held))[0][0][0]
    )
