"""Fits a `Map` to draws and their gradients.

If x given the rest is N(m, 1 / P), then √P (x - m) + gradient / √P is zero at every point. So least
squares on that residual need no draws from the neck, nor chains that have converged.
"""

from functools import partial

import numpy as np
from jax import Array

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.runtime import control
from jaxmc._core.trees import cast_like, matmul, select, take
from jaxmc.mcmc._reparameterize.map import Map, blend, slopes_of_mean, width_and_basis
from jaxmc.mcmc._reparameterize.structure import Structure, find_structure

_STEPS = 20
_ALL_DRAWS = 256  # dimensions, beyond which it is fitted to a half or a third of the draws
_EXACT = 1e-6  # a mean square of the residual below which the priors no longer fade
_DRAWS_EACH = 4  # draws that are worth an independent one
# Normal priors, in standardised units. They fade where a fit is exact. Were both terms of the
# precision free to slope, the steps would crawl along a valley.
_LEVEL_SD, _FLAT_SD, _SLOPE_SD, _MEAN_SD = 5.0, 0.1, 2.0, 10.0
_BATCHES, _BATCH_ON_HOST = 16, 16  # how many of them a program has, and the size of the host's


def fit_map(like: Map, x: Array, g: Array, weights: Array, is_open: Array | bool = True) -> Map:
    """From draws `x` and gradients `g`, both [dim, draws], with `weights` [draws] of 0 or 1.

    It moves and reads only the coordinates [dim, 1] that `is_open` marks.
    """
    dim, count = len(x), weights.sum()
    centre = xp.sum(weights * x, 1, keepdims=True) / count
    spread = xp.sum(weights * xp.abs(x - centre), 1, keepdims=True) / count * np.sqrt(np.pi / 2)
    spread = xp.where(spread > 0, spread, 1).astype(x.dtype)
    x, g = is_open * weights * (x - centre) / spread, is_open * weights * g * spread
    found = find_structure(x, g, weights, len(like.scales), len(like.hubs))
    found = found._replace(is_mapped=(found.is_mapped[:, None] & is_open)[:, 0])

    # Finding a scale takes all draws. Its coefficients need fewer, and take most of the time.
    few = take((x, g, weights), np.s_[..., :: min(-(-dim // _ALL_DRAWS), 3)])
    fit = partial(_fit_structure, found, centre, spread, *few)
    return control.only_if(found.is_mapped.any(), fit, Map.identity(dim, x.dtype))


def _fit_structure(
    found: Structure, centre: Array, spread: Array, x: Array, g: Array, weights: Array, like: Map
) -> Map:
    """Fit the coefficients, to draws and gradients in units of the `spread`."""
    dim = len(x)

    def with_ones(features: Array) -> Array:
        return xp.concatenate([xp.ones_like(features[:, :1]), features], 1)

    # Once its dependants are mapped, a hub drags them along, and its gradient gains theirs.
    def fit_batch(hub_gradients: Array, batch: tuple[Array, Array]) -> tuple[Array, list[Array]]:
        i, counts = batch
        is_hub = found.hubs == i[:, None]
        is_before = (xp.cumsum(is_hub, 1) == 0) & found.is_mapped[found.hubs]
        parents = with_ones(found.has_parent[i][..., None] * x[found.scales[found.parents[i]]])
        hubs = with_ones(is_before[..., None] * x[found.hubs])
        gradient = g[i] + matmul(is_hub.astype(x.dtype), hub_gradients)
        log_precision, mean = _fit_conditionals(
            x[i], gradient, parents, hubs, found.slopes[i], weights
        )
        mean *= (with_ones(is_before) & found.is_mapped[i][:, None])[:, None]
        basis = width_and_basis(_terms(log_precision, parents))[1]
        slopes = blend([b[:, None] for b in basis], mean[..., 1:, None].swapaxes(0, 1))
        gains = xp.sum(gradient[:, None] * slopes, 0, where=counts[:, None, None])
        return hub_gradients + gains, [log_precision, mean]

    hub_gradients, fitted = xp.zeros_like(x[found.hubs]), []
    for batches in _schedule(dim, found.hubs):
        hub_gradients, coefficients = control.scan(fit_batch, hub_gradients, batches)
        fitted.append([y.reshape(-1, *y.shape[2:]) for y in (*batches, *coefficients)])
    indices, counts, *coefficients = (xp.concatenate(parts) for parts in zip(*fitted, strict=True))
    place = xp.argmax(counts & (indices == found.hubs[:, None]), 1)
    order = xp.arange(dim).at[found.hubs].set(place.astype(int))
    log_precision, mean = (y[order].swapaxes(0, 1) for y in coefficients)
    slots = found.has_parent[:, :, None] & (
        found.parents[:, :, None] == np.arange(len(like.scales))
    )
    slopes = xp.sum(log_precision[:, :, 1:, None] * slots, 2)
    is_mapped = found.is_mapped[:, None]
    mean = (spread * mean).at[0, :, :1].add(centre * is_mapped)
    log_precision = xp.concatenate([log_precision[:, :, :1], slopes], axis=2)
    scales, hubs = ((i[:, None] == np.arange(dim)) / spread.T for i in (found.scales, found.hubs))
    return cast_like(Map(centre, scales, hubs, log_precision, mean, is_mapped), like)


def _schedule(dim: int, hubs: Array) -> list[tuple[Array, Array]]:
    """List batches of coordinates, and which count: all but the hubs, then those in reverse."""
    size = min(dim, _BATCH_ON_HOST) if on_host() else -(-dim // _BATCHES)
    ordinary = xp.arange(-(-dim // size) * size).reshape(-1, size)
    first = (
        xp.minimum(ordinary, dim - 1),
        (ordinary < dim) & xp.all(ordinary[:, :, None] != hubs, 2),
    )
    if on_host():
        return [first, (hubs[::-1, None], xp.ones((len(hubs), 1), bool))]
    # Batches of one size are compiled once.
    last = xp.tile(hubs[::-1, None], size), np.tile(np.arange(size) == 0, (len(hubs), 1))
    return [(xp.vstack([first[0], last[0]]), xp.vstack([first[1], last[1]]))]


def _terms(coefficients: Array, features: Array) -> Array:
    """Combine [batch, terms, features] and [batch, features, draws] to [terms, batch, draws]."""
    return matmul(coefficients, features).swapaxes(0, 1)


def _fit_conditionals(
    x: Array, g: Array, parents: Array, hubs: Array, slopes: Array, weights: Array
) -> tuple[Array, Array]:
    """Fit the coefficients of `parents` and of `hubs`, by Levenberg and Marquardt's method.

    Each array but the `weights` leads with a batch of coordinates.
    """
    size, count, split = len(x), weights.sum(), 2 * parents.shape[1]

    def unpack(free: Array) -> tuple[Array, Array]:
        return free[:, :split].reshape(size, 2, -1), free[:, split:].reshape(size, 3, -1)

    def linearize(free: Array) -> tuple[Array, Array, Array]:
        """Compute the loss, its gradient and its Gauss-Newton Hessian."""
        rows = _residual_and_slopes(x, g, parents, hubs, *unpack(free)) * weights
        products = matmul(rows, rows.mT) / count
        square, offset = products[:, -1, -1:] + _EXACT, (free - start) / prior_sd
        gain = count / _DRAWS_EACH / square
        loss = count / _DRAWS_EACH * xp.log(square) / 2 + xp.sum(offset**2, 1, keepdims=True) / 2
        hessian = gain[..., None] * products[:, :-1, :-1] + np.diag(prior_sd**-2)
        return loss, gain * products[:, -1, :-1] + offset / prior_sd, hessian

    def step(state: tuple, is_held: Array) -> tuple[tuple, None]:
        best, trial, damping = state
        found = trial, *linearize(trial)
        is_better = found[1] < best[1]
        best = (
            *select(is_better, found[:3], best[:3]),
            xp.where(is_better[..., None], found[3], best[3]),
        )
        free, _, gradient, hessian = best
        damping = xp.maximum(damping * xp.where(is_better, 0.2, 8), 2e-6)
        unit = xp.rsqrt(xp.diagonal(hessian, axis1=1, axis2=2))
        damped = (
            unit[..., None] * hessian * unit[:, None]
            + xp.where(is_held, 1e6, damping)[..., None] * eye
        )
        move = xp.cho_solve((xp.cholesky(damped), True), (unit * gradient)[..., None])[..., 0]
        return (best, free - unit * move, damping), None

    # One term of the precision starts flat, and the other steeper than their sum.
    even = g * xp.exp(-matmul(slopes[:, None], parents[:, 1:])[:, 0])
    level = xp.log(xp.sum(weights * even**2, 1, keepdims=True) / count / 2 + 1e-6)
    no_means = xp.zeros((size, 3 * hubs.shape[1]), x.dtype)
    start = xp.hstack([level, 0 * slopes, level, 3 * slopes, no_means])
    sds, sizes = [_LEVEL_SD, _FLAT_SD, _LEVEL_SD, _SLOPE_SD, _MEAN_SD], [1, slopes.shape[1]] * 2
    prior_sd = np.repeat(sds, [*sizes, no_means.shape[1]]).astype(x.dtype)
    eye, each = np.eye(len(prior_sd), dtype=x.dtype), xp.ones_like(level)
    worst = start, xp.inf * each, 0 * start, each[..., None] * eye
    held = np.zeros((_STEPS, len(prior_sd)), bool)
    held[0, :split] = True  # the mean first, or its error would mislead the precision
    return unpack(control.scan(step, (worst, start, 0.005 * each), xp.asarray(held))[0][0][0])


def _residual_and_slopes(
    x: Array, g: Array, parents: Array, hubs: Array, log_precision: Array, mean: Array
) -> Array:
    """Stack the residual's slope in each coefficient, and last itself: [batch, rows, draws]."""
    (width, basis), means = width_and_basis(_terms(log_precision, parents)), _terms(mean, hubs)
    offset, force = (x - blend(basis, means)) / width, g * width
    of_both = (offset - force) / 2
    of_steep = of_both * basis[1] - slopes_of_mean(basis, means) / width
    slopes = [slope[:, None] * parents for slope in (of_both - of_steep, of_steep)]
    slopes += [(-b / width)[:, None] * hubs for b in basis]
    return xp.concatenate([*slopes, (offset + force)[:, None]], 1)
