"""The derivatives of a mean over fixed draws. A bare call has none, and builds none of this."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.boundary.stream import Surveys, add_terms, start_terms
from jaxmc._core.gradients.order import derivative_only, is_differentiated, lazy_score
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.jaxpr.staging import has_derivative, stage
from jaxmc._core.trees import PyTree, ravel, take
from jaxmc.mcmc._continuous import flatten, gradient_of
from jaxmc.mcmc._controls.polynomials import Controls
from jaxmc.mcmc._kernel import over_chains
from jaxmc.mcmc._observable import Observable
from jaxmc.mcmc._target import guarded_density


class Reweighting:
    """Evaluates `f` and the density again, this time with their derivatives.

    `constraints` are the caller's own, which may be traced; with None, those of `observable` serve.
    """

    def __init__(self, observable: Observable, position: PyTree, constraints: Any) -> None:
        one, (f, log_density, transform) = take(position, (..., 0)), observable
        if constraints is not None:
            transform = transform.with_bounds(constraints, observable.point(one))
        self.first = take(position, (..., slice(1)))
        self.f = followed = Followed("f", lambda x: f(transform.point(x)), one)
        self.target, self.density = guarded_density(log_density, transform, one, self.f.is_in_cells)
        self.outputs = jax.jit(over_chains(lambda x: ravel(followed(x))))
        # Less one reference value, a large term in the parameters alone cancels early.
        self.reference = lazy_score(self.target, self.first)

    def empty_surveys(self) -> Surveys:
        return start_terms(self.f, self.density)

    def weigh(
        self, surveys: Surveys, positions: PyTree, log_weights: Array, kept: Array, total: int
    ) -> tuple[Surveys, Array, Array]:
        """Return the surveys, and the values and log weights of some draws, of `total` in all."""
        log_weights = lazy_score(jax.vmap(self.target), positions) - self.reference + log_weights
        values = jax.vmap(self.outputs)(positions)
        if surveys.has_surfaces:
            rows, chains = log_weights.shape
            fixed = jnp.where(kept, log_weights, -jnp.inf)
            batch: tuple[Array, Array, PyTree, Array] = jax.tree.map(
                _join_rows, (values, log_weights, positions, fixed)
            )
            surveys, *added = add_terms(self.f, self.density, surveys, *batch, total)
            values, log_weights = (
                jnp.moveaxis(x.reshape(*x.shape[:-1], chains, rows), -1, 0) for x in added
            )
        return surveys, values, log_weights

    def follows(self, controls: Controls) -> bool:
        """Tell whether the controls have derivatives."""
        return not controls.is_matched and self._has_second_derivative

    def is_controlled(self, controls: Controls) -> Array | bool:
        """Tell whether those have mean zero too. Where a kink moves, they lack a term."""
        found, parameters = self.density.found, self.density.inputs[1]
        movers = itertools.compress(parameters, found.move(found.kinks))
        is_still = ~is_differentiated(list(movers))
        return self.follows(controls) and is_still

    def moving(self, positions: PyTree, gradients: Array) -> Array:
        """Give the density's `gradients` at `positions` their derivatives in its parameters."""

        def slopes(target: Any, positions: PyTree) -> Array:
            return score(jax.vmap(functools.partial(gradient_of, target))(positions))

        target = stage(self.target, take(positions, 0)).fn
        return gradients + derivative_only(slopes, (target, positions), gradients, 1, target)

    @functools.cached_property
    def _has_second_derivative(self) -> bool:
        point, unflatten = flatten(self.first)
        curvature = jax.grad(lambda x: gradient_of(self.target, unflatten(x)).sum())
        return self.density.found.is_safe and has_derivative(curvature, point)


def _join_rows(x: Array) -> Array:
    """From [rows, ..., chains] to [..., chains * rows], where a device's chains stay together."""
    return jnp.moveaxis(x, 0, -1).reshape(*x.shape[1:-1], -1)
