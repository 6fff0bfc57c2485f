"""Fits controls to the end of the warm-up, and subtracts them from later draws."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.dormant import dormant
from jaxmc._core.gradients.primitives import is_differentiated, score
from jaxmc._core.gradients.rules import detached, lazy_score
from jaxmc._core.jaxpr.counting import counted
from jaxmc._core.jaxpr.equations import contains
from jaxmc._core.jaxpr.staging import has_derivative, stage
from jaxmc._core.trees import PyTree, ravel, select, take
from jaxmc.mcmc._continuous import flatten
from jaxmc.mcmc._controls import validity
from jaxmc.mcmc._controls.polynomials import Controls, Polynomials
from jaxmc.mcmc._kernel import Clock, over_chains
from jaxmc.mcmc._kernels.hamiltonian import Tuning
from jaxmc.mcmc._loop.state import ChainState
from jaxmc.mcmc._warmup.schedule import CROWD, centered, cross


class Corrector:
    """For `f` and `density` of one chain's position, and the `target` of all that they make.

    `model` is the jaxpr of the user's density, without the constraints. `position` gives shapes.
    """

    def __init__(
        self,
        f: Followed,
        density: Followed,
        target: Callable[[PyTree], Array],
        model: Any,
        position: PyTree,
    ) -> None:
        self.f, self.density, self.target = f, density, target
        self.outputs = jax.jit(over_chains(lambda x: ravel(f.plain(x))))
        self.one = take(position, np.s_[..., :1])  # not flattened yet: it may hold no float
        self.has_own_rules = validity.has_own_rules(model)

    def empty(self, state: ChainState) -> Controls | None:
        """None if the kernel keeps no gradients, or the controls could not be trusted."""
        tuning, found = state.tuning, self.density.found
        needs_probes = found.steps or found.trial or self.has_own_rules
        if not (isinstance(tuning, Tuning) and tuning.window):
            return None
        if not validity.can_probe(found) or (needs_probes and not found.is_safe):
            return None
        controls = Controls.empty(tuning, len(jax.eval_shape(self.outputs, state.midway)))
        return None if controls.is_matched and not self._has_curvature(state) else controls

    def _has_curvature(self, state: ChainState) -> bool:
        found, x = self.f.found, flatten(self.one)[0]
        is_forward = not any(contains(x, "custom_vjp_call".__eq__) for x in found.staged.jaxpr.eqns)
        is_open = is_forward and found.is_safe and not found.is_flat
        return is_open and has_derivative(self._polynomials(state).matched, x, x, x)

    def fit(
        self, state: ChainState, like: Controls, spent: Array | int, total: int
    ) -> tuple[Controls, Array]:
        """Controls for a mean of `total` draws, and the evaluations `spent` with their probes."""
        window, current = state.tuning.window, state.current
        slots, _, chains = window.values[0].shape
        kept = np.s_[..., :: max(slots * chains // CROWD, 1)]
        is_filled = (window.weights(Clock(state.step, state.num_warmup))[kept] > 0) & (
            state.step > 0
        )
        now, unflatten = flatten(take(current.position, kept))
        # The user's functions must not see the zeros of a slot that was never filled.
        x, g = select(is_filled, take(window.values, kept), (now, current.gradient[kept]))
        weights = (is_filled | ~is_filled.any()).astype(x.dtype)

        def regress() -> tuple[Controls, Array]:
            values = lax.map(lambda x: self.outputs(unflatten(x)), x)
            controls, fitter = self._polynomials(state).fit(like, x, g, values, weights, total)
            is_valid = validity.has_no_step(self.density, x, unflatten)
            if self.has_own_rules:
                place = now, state.tuning.metric.scale
                is_valid &= validity.is_gradient(
                    current.gradient[kept], lambda x: self.target(unflatten(x)), *place
                )
            return controls._replace(is_valid=is_valid), fitter

        (controls, fitter), spent = detached(lambda: counted(regress, spent))

        def leftover() -> Array:
            positions = jax.vmap(unflatten)(x)
            values = lax.map(over_chains(lambda x: ravel(self.f(x))), positions).astype(x.dtype)
            return cross(
                centered(values - self.explained(state, controls, positions, g), weights), fitter
            )

        # Slopes that follow the parameters are the controls of the derivatives.
        drift = lazy_score(leftover) if self._follows(controls) else 0
        return controls._replace(slopes=controls.slopes + drift), spent

    def is_differentiable(self, controls: Controls) -> Array | bool:
        """Whether their derivatives have mean zero too. Where a kink moves, they lack a term."""
        found, parameters = self.density.found, self.density.inputs[1]
        movers = itertools.compress(parameters, found.move(found.kinks))
        is_still = sum(is_differentiated(jnp.sum(x)) for x in movers) == 0
        return self._follows(controls) and is_still

    def _follows(self, controls: Controls) -> bool:
        return not controls.is_matched and self._has_second_derivative

    @functools.cached_property
    def _has_second_derivative(self) -> bool:
        point, unflatten = flatten(self.one)
        slope = jax.grad(lambda x: self.target(unflatten(x)).sum())
        return self.density.found.is_safe and has_derivative(
            jax.grad(lambda x: slope(x).sum()), point
        )

    def explained(
        self, state: ChainState, controls: Controls, positions: PyTree, gradients: Array
    ) -> Array:
        """The controls' part [rows, outputs, chains] of f at `positions` [rows, ..., chains]."""
        if self._follows(controls):
            target = stage(self.target, take(positions, 0)).fn
            gradients += dormant(
                lambda *x: score(gradients_at(*x)), (target, positions), gradients, 1, target
            )
        return self.predicted(state, controls, positions, gradients)

    def predicted(
        self, state: ChainState, controls: Controls, positions: PyTree, gradients: Array
    ) -> Array:
        """Compute `explained` without its derivatives."""
        x = jax.vmap(lambda position: flatten(position)[0])(positions)
        return jax.vmap(self._polynomials(state).predict, (None, 0, 0))(controls, x, gradients)

    def _polynomials(self, state: ChainState) -> Polynomials:
        unflatten = flatten(self.one)[1]
        return Polynomials(state.tuning, lambda x: self.outputs(unflatten(x)).astype(x.dtype))


def gradients_at(target: Callable[[PyTree], Array], positions: PyTree) -> Array:
    """[rows, dim, chains], at `positions` [rows, ..., chains]."""

    def gradient(position: PyTree) -> Array:
        x, unflatten = flatten(position)
        return jax.grad(lambda x: target(unflatten(x)).sum())(x)

    return jax.vmap(gradient)(positions)
