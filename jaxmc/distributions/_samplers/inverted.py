"""Inversion by a numerical solve, with gradients that hold across gaps in the support."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.random.keys import fast_key
from jaxmc._core.runtime.control import materialize
from jaxmc.distributions._base import Univariate
from jaxmc.distributions._math.noise import Shape, normal_tails, random_words, to_uniform
from jaxmc.distributions._math.search import count_at_most
from jaxmc.distributions._samplers.implicit import previous_float


class Inverted(Univariate):
    """A scalar distribution whose quantile is found by `_solve`, and differentiated implicitly.

    The pathwise derivative cannot see mass that moves across a gap in the support, or a deep
    valley. So for estimators the line is cut at those: the piece that a draw falls in counts as a
    discrete choice, and its place in the piece is pathwise. Any fixed cuts keep that unbiased.
    """

    low: Array
    high: Array

    @property
    def _shape(self) -> Shape:
        return ()

    @property
    def _dtype(self) -> Any:
        return self.low.dtype

    def _solve(self, u: Array, v: Array) -> Array:
        """Return the quantile, with no regard to derivatives."""
        raise NotImplementedError

    def _solve_for_draws(self, u: Array, v: Array) -> Array:
        return self._solve(u, v)

    def _with_implicit_gradient(self, x: Array, u: Array, v: Array) -> Array:
        """Return the fixed quantile `x`, with its derivatives."""
        raise NotImplementedError

    def _density(self, x: Array) -> Array:
        """Return the density of the continuous part."""
        raise NotImplementedError

    def _isolated_atom(self, x: Array) -> Array:
        """Return the log mass of an atom with no density on either side of it, else 0."""
        return jnp.zeros_like(x)

    def _invert(self, u: Array, v: Array) -> Array:
        return self._with_implicit_gradient(detached(lambda: self._solve(u, v)), u, v)

    def _levels_from(self, key: Array, shape: Shape) -> tuple[Array, Array]:
        return to_uniform(materialize(random_words(key, shape, self._dtype)))

    def _draw(self, key: Array, shape: Shape) -> Array:
        u, v = self._levels_from(key, shape)
        return self._with_implicit_gradient(detached(lambda: self._solve_for_draws(u, v)), u, v)

    def _cuts(self) -> Array:
        """Find sorted points in gaps and valleys, between quantiles, padded with repeats."""
        ends = self._solve_for_draws(*normal_tails(jnp.linspace(-4.5, 4.5, 128, dtype=self._dtype)))
        points = jnp.linspace(ends[:-1], ends[1:], 9)
        density = self._density(points)
        lowest = 1 + jnp.argmin(density[1:-1], 0, keepdims=True)
        point, depth = (jnp.take_along_axis(x, lowest, 0)[0] for x in (points, density))
        is_cut = (depth <= 0.5 * jnp.minimum(density[0], density[-1])) & (ends[:-1] < ends[1:])
        return lax.cummax(jnp.where(is_cut, point, -jnp.inf))

    def _reparameterize_by_piece(self, x: Array, u: Array, v: Array) -> tuple[Array, Array]:
        cuts = detached(self._cuts)
        below, above = self._tails(jnp.pad(cuts, 1, constant_values=(-jnp.inf, jnp.inf)))
        piece = count_at_most(cuts, previous_float(x))
        start = jnp.where(below < above, below, -above)  # differs from the cdf by a constant
        masses = jnp.where(above[:-1] < below[:-1], -jnp.diff(above), jnp.diff(below))
        mass = jnp.where(masses > 0, masses, 1)[piece]
        fraction = lax.stop_gradient(jnp.where(u < v, u - below[piece], above[piece] - v) / mass)
        shift = score(start[piece] + fraction * mass)
        atom = self._isolated_atom(x)
        draws = self._finalize_draws(self._with_implicit_gradient(x, u + shift, v - shift))
        return draws, jnp.where(atom < 0, atom, jnp.log(mass))

    def _reparameterize(self, key: Array, n: int) -> tuple[Array, Array]:
        u, v = self._levels_from(fast_key(key), (n,))
        return self._reparameterize_by_piece(detached(lambda: self._solve_for_draws(u, v)), u, v)

    def _reparameterize_standard(self, z: Array) -> tuple[Array, Array]:
        u, v = normal_tails(z.reshape(()).astype(self._dtype))
        return self._reparameterize_by_piece(detached(lambda: self._solve(u, v)), u, v)
