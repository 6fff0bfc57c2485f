"""The shape of a kernel's steps, and how it is fitted to the warm-up's draws."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime import control
from jaxmc._core.trees import matmul, select
from jaxmc.mcmc._warmup.window import as_columns, centered, cross

MAX_DENSE = 256  # dimensions; beyond them the metric is diagonal plus low rank
_RANK = 16
_Half = Callable[[Array], Array]


class Metric(NamedTuple):
    """A factor A = diag(scale) B of the inverse mass A Aᵀ, so that A⁻¹x is about white.

    B is the identity, or `core`, or `core` within the span of `basis` and the identity outside.
    """

    scale: Array  # [dim, 1]
    core: Array | None = None  # [rank, rank]
    basis: Array | None = None  # [dim, rank], orthonormal

    @staticmethod
    def adaptable(scale: Array, low_rank: bool) -> "Metric":
        """A diagonal metric with room for what a fit will add."""
        dim, dtype = len(scale), scale.dtype
        if 1 < dim <= MAX_DENSE:
            return Metric(scale, xp.eye(dim, dtype=dtype))
        if dim > 1 and low_rank:
            return Metric(scale, xp.eye(_RANK, dtype=dtype), xp.eye(dim, _RANK, dtype=dtype))
        return Metric(scale)

    def color(self, white: Array) -> Array:
        """A times `white` [dim, chains]."""
        return self.scale * (white if self.core is None else self._mix(self.core, white))

    def whiten_gradient(self, gradient: Array) -> Array:
        """Aᵀ times `gradient` [dim, chains]."""
        scaled = self.scale * gradient
        return scaled if self.core is None else self._mix(self.core.T, scaled)

    def whiten(self, x: Array) -> Array:
        """A⁻¹ times `x` [dim, chains]."""
        return x / self.scale if self.core is None else self._mix(xp.inv(self.core), x / self.scale)

    def _mix(self, core: Array, x: Array) -> Array:
        if self.basis is None:
            return matmul(core, x)
        inside = matmul(self.basis.T, x)
        return x + matmul(self.basis, matmul(core, inside) - inside)


class Whitening(NamedTuple):
    """A metric, and the whitened target along its widest direction."""

    metric: Metric
    width: Array  # the standard deviation
    misfit: Array  # 1 + the correlation of draws and gradients: 0 if normal, converged or not


def _variance(deviations: Array) -> Array:
    return xp.sum(deviations**2, 0).sum(-1, keepdims=True)


def _if_finite(new: Metric, old: Metric) -> Metric:
    finite = [xp.all(xp.isfinite(leaf)) for leaf in jax.tree.leaves(new)]
    return select(xp.all(xp.stack(finite)), new, old)


def fit_covariance(metric: Metric, draws: Array, weights: Array, count: Array) -> Metric:
    """The covariance of `draws` [slots, dim, chains], worth `count` independent ones."""
    x = centered(draws, weights) / metric.scale
    spread = xp.sqrt(_variance(x))
    usable = spread > 0
    # Noise in few draws would feed on itself: a scale set too small yields a smaller one.
    change = xp.log(xp.where(usable, spread, 1))
    change = change.mean() + (change - change.mean()) * count / (count + 4)
    scale = metric.scale * xp.exp(change - change.mean())
    if metric.core is None:
        return _if_finite(Metric(scale), metric)
    x = xp.where(usable, x / spread, 0)
    ridge = (len(scale) / count) ** 2 + 10 * len(scale) * xp.finfo(x.dtype).eps
    core = xp.cholesky(cross(x, x) + ridge * xp.eye(len(scale), dtype=x.dtype))
    # The volume of a step stays as it is, so that the tuned step size still fits.
    core /= xp.exp(xp.log(xp.diag(core)).mean())
    return _if_finite(Metric(scale, core), metric)


def fit_fisher(metric: Metric, draws: Array, gradients: Array, weights: Array) -> Whitening:
    """The metric that brings the target closest to N(0, I) in Fisher divergence.

    Its inverse mass is the geometric mean of Cov(x) and Cov(gradient)⁻¹, which is exact for a
    Gaussian even before the chains have converged (Seyboldt, Carlson and Carpenter, as in nutpie).
    """
    # Each draw's pull is capped, or one chain on a cliff would set the metric for all.
    log_size = xp.log1p(xp.sum((metric.scale * gradients) ** 2, axis=1, keepdims=True))
    weights = xp.where(xp.isfinite(log_size), weights, 0)
    typical = xp.sum(xp.where(weights > 0, log_size, 0)) / weights.sum()
    weights = xp.where(weights > 0, xp.exp(xp.minimum(typical + 3 - log_size, 0)), 0)
    x, g = centered(draws, weights) / metric.scale, centered(gradients, weights) * metric.scale

    # A smooth density has var(x) var(g) >= 1. The floor serves flat ones.
    ratio = _variance(x) / xp.maximum(_variance(g), 1e-2 / _variance(x))
    change = xp.where(ratio > 0, xp.clip(ratio**0.25, 1e-4, 1e4), 1)
    x, g, scale = x / change, g * change, metric.scale * change
    if metric.core is None:  # one dimension
        width = xp.sqrt(_variance(x).max())
        return Whitening(_if_finite(Metric(scale), metric), width, 0 * width)
    if metric.basis is None:
        core, _, width, misfit = _geometric_mean(x, g, weights.sum())
        return Whitening(_if_finite(Metric(scale, core), metric), width, misfit)
    # Directions that were picked for their variance overstate it, so other draws measure it.
    picked, measured = _halves(weights)
    basis = xp.concatenate([_principal(picked(y), _RANK // 2) for y in (x, g)], axis=1)
    basis = xp.qr(basis)[0]
    inside_x, inside_g = matmul(basis.T, x), matmul(basis.T, g)
    core, inverse, _, misfit = _geometric_mean(
        measured(inside_x), measured(inside_g), weights.sum() / 2
    )
    white = x + matmul(basis, matmul(inverse, inside_x) - inside_x)
    force = g + matmul(basis, matmul(core.T, inside_g) - inside_g)
    widest = _principal(picked(white), 1).T
    along = (measured(matmul(widest, y)) for y in (white, force))
    width = xp.fmax(_largest_width(*along), _largest_width(white, force))
    return Whitening(_if_finite(Metric(scale, core, basis), metric), width, misfit)


def _geometric_mean(x: Array, g: Array, count: Array) -> tuple[Array, ...]:
    """A square root of Cov(x) # Cov(g)⁻¹, its inverse, and the width and misfit that it leaves.

    The root tends to a rotation for few draws.
    """
    dim, both = x.shape[1], xp.concatenate([x, g], axis=1)
    joint = cross(both, both)
    cov_x, cov_g, eye = joint[:dim, :dim], joint[dim:, dim:], xp.eye(dim, dtype=x.dtype)
    ridge = eye * ((dim / count) ** 4 + 10 * xp.finfo(x.dtype).eps * cov_g.max())
    # Where the density is flat, the gradient says nothing, and the diagonal scale is kept.
    flat = eye * xp.where(cov_g < 1e-3 * cov_x, cov_x, 0)
    root = xp.cholesky(cov_g + ridge + flat)
    product = matmul(root.T, matmul(cov_x + ridge, root))
    values, vectors = xp.eigh(product)
    widths = xp.maximum(values, 1e-6 * values[-1]) ** 0.25
    rotated = xp.solve_triangular(root, vectors, lower=True, trans="T")
    widest = xp.sum(root * vectors[:, -1], 1, keepdims=True)
    misfit = 1 + xp.sum(widest * joint[:dim, dim:] * rotated[:, -1]) / widths[-1] ** 2
    return rotated * widths, matmul(vectors.T, root.T) / widths[:, None], widths[-1], misfit


def _halves(weights: Array) -> list[_Half]:
    """Make functions that keep alternate chains of `centered` draws, or slots of a lone chain.

    Each half gets its own centre. A common one would put the same error into both, and in many
    dimensions that would pass for a wide direction.
    """
    slots, _, chains = weights.shape
    odd = (xp.arange(chains) if chains > 1 else xp.arange(slots)[:, None, None]) % 2 == 1

    def keep(part: Array, x: Array) -> Array:
        share = xp.sum(part * weights)
        roots, x = xp.sqrt(part * weights / share), part * xp.sqrt(weights.sum() / share) * x
        return x - roots * xp.sum(roots * x, (0, 2), keepdims=True)

    return [partial(keep, odd), partial(keep, ~odd)]


def _principal(x: Array, rank: int) -> Array:
    """The leading directions of `x`, [dim, rank], by subspace iteration."""
    rows = as_columns(x)  # once, where each product would copy it

    def iterate(_: Array, basis: Array) -> Array:
        grown = matmul(rows, matmul(rows.T, basis))
        return xp.qr(grown)[0] if rank > 1 else grown / xp.norm(grown)

    # Any start does that is not orthogonal to the answer.
    start = xp.cos(xp.outer(xp.arange(1, x.shape[1] + 1), xp.arange(1, rank + 1)) * 2.4)
    return control.fori_loop(0, 8, iterate, start.astype(x.dtype))


def _largest_width(x: Array, g: Array) -> Array:
    """Find the largest deviation of a coordinate, less what chance adds among so many.

    Its covariance with the gradient is -1, and chance raises both alike.
    """
    excess = xp.maximum(-xp.sum(x * g, axis=(0, 2)), 1)
    return xp.sqrt(xp.max(_variance(x)[:, 0] / excess))
