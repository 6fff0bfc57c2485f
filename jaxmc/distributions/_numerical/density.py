"""A distribution from any one-dimensional log density."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.checks import check_count
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.results.status import Status, Verdict, flag, is_invalid, report
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.control import materialize
from jaxmc.distributions._base import minus_inf_where
from jaxmc.distributions._math.search import count_at_most, lookup
from jaxmc.distributions._math.special import strictly_inside
from jaxmc.distributions._numerical.inversion import checked_bounds, checked_function, evaluate
from jaxmc.distributions._numerical.mass_search import locate_mass
from jaxmc.distributions._numerical.table import place_in_cell, refine, rule, tail_masses, u_error
from jaxmc.distributions._samplers.implicit import Function, elementwise, implicit_by_density
from jaxmc.distributions._samplers.inverted import Inverted

# Errors in u above which a density counts as unresolved, and as beyond use.
_DOUBTFUL = {"float32": 1e-4, "float64": 1e-8}
_INVALID = 0.01


def _rank(u: Array, v: Array) -> Array:
    """Return an integer that grows with u, and keeps the precision of the smaller of the pair."""
    bits = lax.bitcast_convert_type(jnp.minimum(u, v), f"uint{jnp.finfo(u.dtype).bits}")
    return jnp.where(u < v, bits, ~bits)


class FromDensity(Inverted, Verdict):
    """The distribution on [low, high] whose density is proportional to exp(log_density(x)).

    The constructor tabulates the quantile on the device, so a draw costs a search and a
    polynomial (Derflinger, Hörmann and Leydold 2010). Derivatives are implicit.

    Args:
        log_density: a function of one scalar, -inf where there is no mass.
        low, high: scalar bounds, which may be infinite.
        points: places of narrow peaks, steps or poles. A peak far narrower than its distance from
            zero, on top of a broad background, can be missed unless it is named here.
        num_cells: the size of the table: 512 in float32 and 2048 in float64, and at least 256.

    `u_error` estimates the largest |cdf(quantile(u)) - u|, and `log_normalizer` is log Z. `status`,
    `ok` and `check()` tell of a density that was not resolved, as for an `Estimate`.

    >>> p = FromDensity(lambda x: -(x**4))
    >>> print(f"{p.quantile(0.9):.4f} {p.log_normalizer:.4f}", bool(p.u_error < 1e-6))
    0.7763 0.5949 True
    """

    u_error: Array
    log_normalizer: Array
    _centre: Array
    _edges: Array
    _below: Array
    _above: Array
    _ranks: Array
    _coefficients: Array

    def __init__(
        self,
        log_density: Function,
        low: ArrayLike = -math.inf,
        high: ArrayLike = math.inf,
        *,
        points: ArrayLike | Sequence[float] = (),
        num_cells: int | None = None,
    ) -> None:
        self.low, self.high = checked_bounds(low, high)
        self._function = checked_function("log_density", log_density, self._dtype)
        default = 512 if self._dtype == jnp.float32 else 2048
        cells = check_count("num_cells", default if num_cells is None else num_cells, minimum=256)
        vars(self).update(_tabulate(self, jnp.asarray(points, self._dtype).ravel(), cells))
        report(self)

    @property
    def details(self) -> dict[str, Array]:  # type: ignore[override]
        return {"u_error": self.u_error}

    def _valid(self) -> Array:
        return ~jnp.isnan(self.log_normalizer)

    def _support(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _differentiable_log_density(self, x: Array) -> Array:
        return evaluate("log_density", self._function, x)

    def _at(self, x: Array) -> Array:
        """Return the user's log density, without its derivatives where it is not finite."""
        value = detached(lambda: elementwise(self._function, x))
        finite = jnp.isfinite(value)
        live = self._differentiable_log_density(jnp.where(finite, x, self._centre))
        return value + score(jnp.where(finite, live, 0))

    def _integral(self, start: Array, end: Array, log_unit: Array) -> Array:
        """Return the mass between two points of one cell, over exp(log_unit)."""
        nodes, weights = (
            jnp.expand_dims(x, range(1, start.ndim + 1)) for x in rule(self._dtype)[:2]
        )
        width = end - start
        size = lax.stop_gradient(jnp.where(width == 0, 1, abs(width)))
        heights = self._at(start + width * nodes) - log_unit
        heights = jnp.where((heights < jnp.inf) & (width != 0), heights, -jnp.inf)
        return width / size * jnp.sum(weights * jnp.exp(heights + jnp.log(size)), 0)

    def _boundary_terms(self, log_unit: Array) -> Array:
        """Return zeros, with the derivatives of the mass that each moving bound sweeps over."""
        bounds = jnp.stack([self.low, self.high])
        finite = jnp.isfinite(bounds)
        fixed = lax.stop_gradient(jnp.where(finite, bounds, self._centre))
        # A pole that moves with its bound has no derivative that a fixed table could give.
        is_pole = detached(lambda: elementwise(self._function, fixed)) == jnp.inf
        steps = [
            score(bound * jnp.where(is_pole[k], jnp.nan, 1))
            for k, bound in enumerate(self._support())
        ]
        step = jnp.where(finite, jnp.stack(steps), 0)
        simpson = np.array([[0, 1 / 6], [0.5, 4 / 6], [1, 1 / 6]], step.dtype)
        heights = self._at(strictly_inside(fixed, self.low, self.high) + step * simpson[:, :1])
        heights = jnp.where(finite & ~is_pole & (heights < jnp.inf), heights - log_unit, -jnp.inf)
        return score(step * jnp.sum(jnp.exp(heights) * simpson[:, 1:], 0))

    def _log_density(self, x: Array) -> Array:
        beyond = (x < self.low) | (x > self.high) | jnp.isinf(x)
        return minus_inf_where(
            beyond, x, self._at(jnp.where(beyond, self._centre, x)) - self.log_normalizer
        )

    def _density(self, x: Array) -> Array:
        return jnp.exp(self._log_density(x))

    def _tail(self, x: Array, lower: Array) -> Array:
        """Return the mass below x if `lower`, else above it."""
        edges = self._edges
        x = jnp.where(x < edges[0], edges[0], jnp.where(x > edges[-1], edges[-1], x))
        edge = count_at_most(edges[1:-1], x) + ~lower
        part = self._integral(lookup(edges, edge), x, self.log_normalizer)
        return jnp.where(lower, lookup(self._below, edge) + part, lookup(self._above, edge) - part)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        lower = x <= self._edges[jnp.sum(self._below < self._above) - 1]
        tail = self._tail(x, lower)
        tail = jnp.where(x <= self._edges[0], 0, jnp.where(x >= self._edges[-1], 0, tail))
        return jnp.where(lower, tail, 1 - tail), jnp.where(lower, 1 - tail, tail)

    def _from_table(self, u: Array, v: Array) -> tuple[Array, Array, Array]:
        """Return the interpolated quantile, and the edges of its cell."""
        levels = materialize(jnp.concatenate([self._below, -self._above]))
        cell = count_at_most(self._ranks, _rank(u, v))
        lower = u < v
        index = jnp.where(lower, cell, cell + len(self._below))
        first, last = lookup(levels, index), lookup(levels, index + 1)
        share = (jnp.where(lower, u, -v) - first) / (last - first)
        place = place_in_cell([lookup(row, cell) for row in self._coefficients], share)
        start, end = lookup(self._edges, cell), lookup(self._edges, cell + 1)
        return start + (end - start) * jnp.where(place > 0, jnp.minimum(place, 1), 0), start, end

    def _solve_for_draws(self, u: Array, v: Array) -> Array:
        return self._from_table(u, v)[0]

    def _solve(self, u: Array, v: Array) -> Array:
        """Read the table, which is precise in u, and refine the tails by a Newton step."""
        x, start, end = self._from_table(u, v)
        tail, goal = self._tail(x, u < v), jnp.minimum(u, v)
        step = jnp.where(u < v, 1, -1) * jnp.log(goal / tail) * tail / self._density(x)
        polish = (goal < 1e-3) & (x + step > start) & (x + step < end)
        return jnp.where(
            u == 0, self.low, jnp.where(v == 0, self.high, x + jnp.where(polish, step, 0))
        )

    def _with_implicit_gradient(self, x: Array, u: Array, v: Array) -> Array:
        lower, fixed = u < v, detached(lambda: self._log_density(x))
        movable = (u > 0) & (v > 0) & (abs(fixed) < -math.log(jnp.finfo(x.dtype).tiny))
        safe = jnp.where(movable, x, self._centre)
        tail = self._tail(safe, lower)
        shortfall = jnp.where(movable, jnp.where(lower, u - tail, tail - v), 0)
        moved = implicit_by_density(
            lambda x: self._differentiable_log_density(x) - self.log_normalizer, safe, shortfall
        )
        bound = jnp.where(u == 0, self.low, jnp.where(v == 0, self.high, 0))
        return x + score(moved + bound)


@compiled
def _tabulate(p: FromDensity, hints: Array, num_cells: int) -> dict[str, Array]:
    """Compute the fields of `p`. The cells are held fixed, and their masses have derivatives."""

    def log_density(x: Array) -> Array:
        return elementwise(p._function, x)

    found = detached(lambda: locate_mass(log_density, p.low, p.high, hints, num_cells))
    cells = detached(lambda: refine(log_density, found.edges))
    edges, p = cells.edges, p._replace(_centre=found.centre)

    log_unit = found.log_mass
    masses = p._integral(edges[:-1], edges[1:], log_unit)
    boundary_terms = p._boundary_terms(log_unit)
    total = masses.sum() - boundary_terms[0] + boundary_terms[1]
    below, above = tail_masses(masses / total)
    below, above = below - boundary_terms[0] / total, above + boundary_terms[1] / total

    error = u_error(cells) + found.lost
    unusable = found.has_nan | cells.has_nan | ~(error < _INVALID) | ~jnp.isfinite(jnp.log(total))
    status = flag(Status.INVALID_PARAMETER, ~(p.low < p.high))
    status |= flag(Status.IMPROPER_DENSITY, unusable)
    status |= flag(Status.UNRESOLVED_DENSITY, error > _DOUBTFUL[edges.dtype.name])
    return {
        "status": status,
        "u_error": error,
        "log_normalizer": jnp.where(is_invalid(status), jnp.nan, log_unit + jnp.log(total)),
        "_centre": found.centre,
        "_edges": edges,
        "_below": below,
        "_above": above,
        "_ranks": lax.cummax(_rank(*lax.stop_gradient((below, above))))[1:-1],
        "_coefficients": cells.coefficients,
    }
