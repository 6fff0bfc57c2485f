"""The controls of polynomials, and the blend of them that predicts each output.

For a polynomial P and the gradient g of a smooth log density, ΔP + g·∇P has mean zero (Mira, Solgi
and Imparato 2013). For a normal density, these span the polynomials of the same degree.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import at_points, phase, statistics
from jaxmc._core.runtime.control import when
from jaxmc._core.trees import matmul
from jaxmc.mcmc._kernels.hamiltonian import Tuning
from jaxmc.mcmc._reparameterize.map import Map
from jaxmc.mcmc._reparameterize.rotation import Rotations, any_used, rotate
from jaxmc.mcmc._warmup.metric import Metric
from jaxmc.mcmc._warmup.window import as_columns, as_slots, centered, cross

_MAX_TERMS = 256  # which bounds the cost of a draw, for each output
_DRAWS_A_TERM = 4  # so that the noise of a fit adds at most a third to the variance
_ABOVE_ROUNDING = 3  # the least standard error, over the bias from floats


class Controls(NamedTuple):
    """What was fitted. The chains' tuning gives the coordinates, and is frozen by then."""

    centre: Array  # [dim, 1]
    inverse: Array | None  # of the metric's factor, if all products are among the terms
    slopes: Array  # [outputs, terms], or [outputs, 1, 2] if each output has terms of its own
    rounding: Array  # [outputs], a bound on the bias that floats leave
    is_valid: Array  # whether the density was found smooth

    @staticmethod
    def empty(tuning: Tuning, outputs: int) -> "Controls":
        """With the most terms that the warm-up's draws can fit."""
        assert tuning.window is not None
        (slots, dim, chains), dtype = tuning.window.values[0].shape, tuning.width.dtype
        room = min(slots * chains // _DRAWS_A_TERM, _MAX_TERMS)
        shape: tuple[int, ...] = (2 * dim,) if 2 * dim <= room else (1, 2)
        inverse = None
        if (terms := dim * (dim + 3) // 2) <= room:
            shape, inverse = (terms,), xp.zeros((dim, dim), dtype)
        slopes = xp.zeros((outputs, *shape), dtype)
        return Controls(
            xp.zeros((dim, 1), dtype), inverse, slopes, xp.zeros(outputs, dtype), xp.bool(False)
        )

    @property
    def is_matched(self) -> bool:
        return self.slopes.ndim == 3


class Polynomials(NamedTuple):
    """Points `x` and their gradients `g` are [rows, dim, chains]."""

    metric: Metric
    map: Map | None
    rotations: Rotations | None
    f: Callable[[Array], Array]  # from [dim] to [outputs]

    @statistics
    def fit(
        self, like: Controls, x: Array, g: Array, values: Array, weights: Array, total: int
    ) -> tuple[Controls, Array]:
        """Fit by least squares, for a mean of `total` draws.

        The second result is the map from `centered` values to slopes, [slots, terms, chains].
        """
        if not like.is_matched:
            x, g = self._mapped(x, g)
        controls = like._replace(centre=_mean(x, weights)[:, None])
        condition = xp.ones((), x.dtype)  # by which the whitening magnifies rounding
        if like.inverse is not None:
            metric, eye = self.metric, xp.eye(len(like.inverse), dtype=x.dtype)
            controls = controls._replace(inverse=(inverse := metric.whiten(eye)))
            condition = matmul(xp.abs(inverse), xp.abs(metric.color(eye))).max()
        terms, values = self._terms(controls, x, g), values.astype(x.dtype)
        deviations = centered(values, weights)
        if like.is_matched:
            each = control.vmap(lambda x: _fitter(x, weights))
            fitter = each(terms.swapaxes(0, 1)).swapaxes(0, 1)
            slopes = xp.sum(fitter * deviations[:, :, None], (0, 3))[:, None]
        else:
            slopes = cross(deviations, fitter := _fitter(terms, weights))

        mean = _mean(values, weights)
        spread = _mean(xp.abs(values - mean[:, None]), weights)
        rounding = xp.finfo(x.dtype).eps * (xp.abs(mean) + condition * spread) / 2
        # Enough noise is left to hide the rounding, which an error bar from draws cannot see.
        slopes = (slopes.T * xp.maximum(1 - _ABOVE_ROUNDING * rounding * total**0.5 / spread, 0)).T
        slopes, fitter = (xp.where(xp.isfinite(y), y, 0) for y in (slopes, fitter))
        return controls._replace(slopes=slopes, rounding=rounding), fitter

    def predict(self, controls: Controls, x: Array, g: Array) -> Array:
        """The part of the outputs that the controls explain, [rows, outputs, chains]."""
        terms = self._terms(controls, *((x, g) if controls.is_matched else self._mapped(x, g)))
        return matmul(controls.slopes, terms).reshape(len(x), len(controls.slopes), -1)

    def _mapped(self, x: Array, g: Array) -> tuple[Array, Array]:
        if (learned := self.map) is None:
            return x, g

        def straightened() -> tuple[Array, Array]:
            both = learned.straighten(*(rotate(self.rotations, as_columns(y)) for y in (x, g)))
            return as_slots(both[0], len(x)), as_slots(both[1], len(x))

        return when(learned.is_used | any_used(self.rotations), straightened, (x, g))

    def _terms(self, controls: Controls, x: Array, g: Array) -> Array:
        offset, force = x - controls.centre, self.metric.whiten_gradient(g)
        if controls.inverse is not None:
            white, (i, j) = matmul(controls.inverse, offset), np.triu_indices(x.shape[1])
            products = white[:, i] * force[:, j] + white[:, j] * force[:, i] + 2 * (i == j)[:, None]
            return xp.concatenate([force, products], 1)
        if not controls.is_matched:
            return xp.concatenate([force, offset * g + 1], 1)
        steps = self.metric.color(force), self.metric.scale * (offset * g + 1)
        terms = xp.stop_gradient(matched(self.f, controls.centre, self.metric.scale, *steps))
        return xp.where(xp.isfinite(terms), terms, 0)  # f may have no slope at the centre


@phase
def matched(
    f: Callable[[Array], Array], centre: Array, scale: Array, first: Array, second: Array
) -> Array:
    """Sum the terms `first` and `second` for each output, weighted by its slopes and curvatures.

    They are exact for a quadratic without cross terms, and their cost is linear in the dimension.
    """

    def slope(x: Array, step: Array) -> Array:
        return jax.jvp(lambda x: f(x).astype(x.dtype), (x,), (step,))[1]

    def along(steps: tuple[Array, Array]) -> Array:
        curvature = jax.jvp(lambda x: slope(x, steps[1]), (centre[:, 0],), (scale[:, 0],))[1]
        return xp.stack([slope(centre[:, 0], steps[0]), curvature], 1)

    return jax.vmap(lambda *steps: at_points(along, steps))(first, second)


def _mean(x: Array, weights: Array) -> Array:
    return xp.sum(weights / weights.sum() * x, (0, 2))


def _fitter(terms: Array, weights: Array) -> Array:
    """The pseudo-inverse of the `centered` terms. Both are [slots, terms, chains]."""
    terms = centered(terms, weights)
    size = xp.abs(terms).max((0, 2))[:, None]
    size = xp.where(size > 0, size, 1)
    gram, eye = cross(terms / size, terms / size), xp.eye(len(size), dtype=size.dtype)
    ridge = 10 * len(size) * xp.finfo(gram.dtype).eps * xp.maximum(gram, 1) * eye
    root = xp.cholesky(gram + ridge)
    return matmul(xp.cho_solve((root, True), eye) / size, terms / size)
