"""The controls of polynomials, and the blend of them that predicts each output.

For a polynomial P and the gradient g of a smooth log density, ΔP + g·∇P has mean zero (Mira, Solgi
and Imparato 2013). For a normal density, these span the polynomials of the same degree.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxmc._core.runtime.control import when
from jaxmc._core.trees import matmul
from jaxmc.mcmc._kernels.hamiltonian import Tuning
from jaxmc.mcmc._warmup.schedule import centered, cross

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
            shape, inverse = (terms,), jnp.zeros((dim, dim), dtype)
        slopes = jnp.zeros((outputs, *shape), dtype)
        return Controls(
            jnp.zeros((dim, 1), dtype), inverse, slopes, jnp.zeros(outputs, dtype), jnp.bool(False)
        )

    @property
    def is_matched(self) -> bool:
        return self.slopes.ndim == 3


class Polynomials(NamedTuple):
    """Points `x` and their gradients `g` are [dim, chains]."""

    tuning: Tuning
    f: Callable[[Array], Array]  # from [dim, 1] to [outputs, 1]

    def fit(
        self, like: Controls, x: Array, g: Array, values: Array, weights: Array, total: int
    ) -> tuple[Controls, Array]:
        """Least squares on arrays with a further leading axis, for a mean of `total` draws.

        The second result is the map from `centered` values to slopes, [slots, terms, chains].
        """
        if not like.is_matched:
            x, g = jax.vmap(self._mapped)(x, g)
        controls = like._replace(centre=_mean(x, weights)[:, None])
        condition = jnp.ones((), x.dtype)  # by which the whitening magnifies rounding
        if like.inverse is not None:
            metric, eye = self.tuning.metric, jnp.eye(len(like.inverse), dtype=x.dtype)
            controls = controls._replace(inverse=(inverse := metric.whiten(eye)))
            condition = matmul(jnp.abs(inverse), jnp.abs(metric.color(eye))).max()
        terms, values = jax.vmap(self._terms, (None, 0, 0))(controls, x, g), values.astype(x.dtype)
        deviations = centered(values, weights)
        if like.is_matched:
            fitter = jax.vmap(_fitter, (1, None), 1)(terms, weights)
            slopes = jnp.sum(fitter * deviations[:, :, None], (0, 3))[:, None]
        else:
            slopes = cross(deviations, fitter := _fitter(terms, weights))

        mean = _mean(values, weights)
        spread = _mean(jnp.abs(values - mean[:, None]), weights)
        rounding = jnp.finfo(x.dtype).eps * (jnp.abs(mean) + condition * spread) / 2
        # Enough noise is left to hide the rounding, which an error bar from draws cannot see.
        slopes = (slopes.T * jnp.maximum(1 - _ABOVE_ROUNDING * rounding * total**0.5 / spread, 0)).T
        slopes, fitter = (jnp.where(jnp.isfinite(y), y, 0) for y in (slopes, fitter))
        return controls._replace(slopes=slopes, rounding=rounding), fitter

    def predict(self, controls: Controls, x: Array, g: Array) -> Array:
        """The part of the outputs that the controls explain, [outputs, chains]."""
        terms = self._terms(controls, *((x, g) if controls.is_matched else self._mapped(x, g)))
        return matmul(controls.slopes, terms).reshape(len(controls.slopes), -1)

    def _mapped(self, x: Array, g: Array) -> tuple[Array, Array]:
        if (learned := self.tuning.map) is None:
            return x, g

        def straightened() -> tuple[Array, Array]:
            z = learned.inverse(x)
            return z, learned.linearize(z)[2](g)

        return when(learned.is_used, straightened, (x, g))

    def _terms(self, controls: Controls, x: Array, g: Array) -> Array:
        metric, offset = self.tuning.metric, x - controls.centre
        force = metric.whiten_gradient(g)
        if controls.inverse is not None:
            white, (i, j) = matmul(controls.inverse, offset), np.triu_indices(len(x))
            products = white[i] * force[j] + white[j] * force[i] + 2 * (i == j)[:, None]
            return jnp.concatenate([force, products])
        if not controls.is_matched:
            return jnp.concatenate([force, offset * g + 1])
        steps = metric.color(force), metric.scale * (offset * g + 1)
        matched = lax.stop_gradient(self.matched(controls.centre, *steps))
        return jnp.where(jnp.isfinite(matched), matched, 0)  # f may have no slope at the centre

    def matched(self, centre: Array, first: Array, second: Array) -> Array:
        """Two sums of those terms for each output, weighted by its slopes and its curvatures.

        They are exact for a quadratic without cross terms, and their cost is linear in `dim`.
        """
        f, scale = self.f, self.tuning.metric.scale

        def along(first: Array, second: Array) -> Array:
            def slope(x: Array, step: Array) -> Array:
                return jax.jvp(f, (x,), (step[:, None],))[1]

            curvature = jax.jvp(lambda x: slope(x, second), (centre,), (scale,))[1]
            return jnp.concatenate([slope(centre, first), curvature], 1)

        return jax.vmap(along, -1, -1)(first, second)


def _mean(x: Array, weights: Array) -> Array:
    return jnp.sum(weights / weights.sum() * x, (0, 2))


def _fitter(terms: Array, weights: Array) -> Array:
    """The pseudo-inverse of the `centered` terms. Both are [slots, terms, chains]."""
    terms = centered(terms, weights)
    size = jnp.abs(terms).max((0, 2))[:, None]
    size = jnp.where(size > 0, size, 1)
    gram, eye = cross(terms / size, terms / size), jnp.eye(len(size), dtype=size.dtype)
    ridge = 10 * len(size) * jnp.finfo(gram.dtype).eps * jnp.maximum(gram, 1) * eye
    root = lax.linalg.cholesky(gram + ridge, symmetrize_input=False)
    return matmul(cho_solve((root, True), eye) / size, terms / size)
