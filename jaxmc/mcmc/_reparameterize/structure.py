"""Finds which coordinates set the scales and the locations of the others.

Arrays are [dim, draws]. The size of a coordinate's gradient is the root of its precision.
"""

from typing import NamedTuple

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime import control
from jaxmc._core.trees import matmul

MAX_PARENTS = 3
_SHORTLIST = 128  # candidates for scales, which keeps the cost linear in the dimension
_NOISE, _SIGNAL = 9, 16  # squared z-scores: of one correlation, and of what a scale must add to it


class Structure(NamedTuple):
    scales: Array  # indices
    parents: Array  # [dim, parents], indices into `scales`
    has_parent: Array  # [dim, parents]
    slopes: Array  # [dim, parents], of log |gradient| in each parent
    hubs: Array  # indices, the most central first
    is_mapped: Array  # [dim]


class _Regression(NamedTuple):
    """Covariances of responses and predictors, given the predictors that were chosen so far."""

    cross: Array  # [responses, predictors]
    gram: Array  # [predictors, predictors]
    variance: Array  # [responses, 1]

    @property
    def explained(self) -> Array:
        """Squared partial correlations. A predictor that the chosen ones imply explains nothing."""
        left = xp.diag(self.gram)
        return xp.where(left > 1e-3, self.cross**2 / (left * xp.maximum(self.variance, 1e-3)), 0)

    def slopes(self, k: Array) -> Array:
        return self.cross[:, k, None] / xp.maximum(self.gram[k, k], 1e-3)

    def given(self, k: Array) -> "_Regression":
        row, slopes = self.gram[k], self.slopes(k)
        gram = self.gram - row[:, None] * row / xp.maximum(row[k], 1e-3)
        return _Regression(
            self.cross - slopes * row, gram, self.variance - slopes * self.cross[:, k, None]
        )


def find_structure(x: Array, g: Array, weights: Array, num_scales: int, num_hubs: int) -> Structure:
    """From standardised draws `x`, their gradients `g`, and `weights` [draws] of 0 or 1."""
    count, dim = weights.sum(), len(x)

    def centered(y: Array) -> Array:
        return (y - xp.sum(weights * y, 1, keepdims=True) / count) * weights / xp.sqrt(count)

    log_size = xp.log(xp.abs(g) + xp.finfo(g.dtype).eps)
    typical = xp.sum(weights * log_size, 1, keepdims=True) / count
    sizes, white = centered(xp.logaddexp(log_size, typical - 4)), centered(x)
    shortlist = xp.arange(dim) if dim <= _SHORTLIST else _most_related(white, sizes, _SHORTLIST)
    is_other = xp.arange(dim)[:, None] != shortlist
    predictors, variance = white[shortlist], xp.sum(sizes**2, 1, keepdims=True)
    whole = _Regression(
        is_other * matmul(sizes, predictors.T), matmul(predictors, predictors.T), variance
    )

    def add_scale(left: _Regression, _: None) -> tuple[_Regression, tuple[Array, ...]]:
        explained = is_other * left.explained
        gains = xp.maximum(count * explained - _NOISE, 0).sum(0)
        # A scale is not mapped, so it must explain more than the chosen ones explain of it.
        gains -= count * (1 - left.variance / xp.maximum(variance, 1e-3))[shortlist, 0]
        k = xp.argmax(gains)
        is_scale = gains[k] > _SIGNAL + dim / 16  # noise alone adds a little for each coordinate
        new = jax.tree.map(lambda a, b: xp.where(is_scale, a, b), left.given(k), left)
        return new, (k, is_scale, explained[:, k].mean(), left.slopes(k).mean())

    chosen, is_scale, shares, usual_slopes = control.scan(add_scale, whole, length=num_scales)[1]
    scales = shortlist[chosen].astype(xp.int32)
    is_mapped = is_scale[0] & ~xp.any(is_scale & (xp.arange(dim)[:, None] == scales), 1)

    # Where data dominate, a coordinate hardly shows its scale until the neck. So each gets parents,
    # significant or not, and those that many others have come first.
    def add_parent(state: tuple[_Regression, Array], _: None) -> tuple:
        left, is_open = state
        k = xp.argmax(xp.where(is_open, left.explained[0] + shares, -1))
        slope = xp.where(
            count * left.explained[0, k] > _NOISE, left.slopes(k)[0, 0], usual_slopes[k]
        )
        return (left.given(k), is_open.at[k].set(False)), (k, is_open[k], slope * is_open[k])

    def parents_of(cross: Array, variance: Array) -> tuple[Array, Array, Array]:
        own = _Regression(cross[None], whole.gram[chosen][:, chosen], variance[None])
        return control.scan(add_parent, (own, is_scale), length=min(MAX_PARENTS, num_scales))[1]

    parents, has_parent, slopes = control.vmap(parents_of)(whole.cross[:, chosen], variance)
    even = centered(g * xp.exp(-xp.sum(slopes[:, :, None] * x[scales][parents], 1) - typical))
    # A scale is no hub: a mean that followed it would leave the neck.
    even *= is_mapped[:, None] / xp.maximum(xp.norm(even, axis=1, keepdims=True), 1e-9)
    return Structure(
        scales, parents, has_parent, slopes, _most_related(even, even, num_hubs), is_mapped
    )


def _most_related(rows: Array, others: Array, count: int) -> Array:
    """The `rows` with the largest sums of squared products with the `others`."""
    if len(others) <= others.shape[1]:
        scores = xp.sum(matmul(rows, others.T) ** 2, 1)
    else:
        scores = xp.sum(matmul(rows, matmul(others.T, others)) * rows, 1)
    return xp.top_k(scores, count)[1].astype(xp.int32)
