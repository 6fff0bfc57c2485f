"""Fits controls to the end of the warm-up, and subtracts them from later draws."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff.boundary.function import Followed
from jaxmc._core.autodiff.continuity.equations import contains
from jaxmc._core.autodiff.dormant import dormant
from jaxmc._core.autodiff.primitives import score
from jaxmc._core.autodiff.staging import stage
from jaxmc._core.trees import PyTree, ravel, take
from jaxmc.mcmc._continuous import flatten
from jaxmc.mcmc._controls import validity
from jaxmc.mcmc._controls.polynomials import Controls, Polynomials
from jaxmc.mcmc._kernel import Clock, over_chains
from jaxmc.mcmc._kernels.hamiltonian import Tuning
from jaxmc.mcmc._loop.state import ChainState
from jaxmc.mcmc._warmup.schedule import CROWD


class Corrector:
    """For `f` and `density` of one chain's position, and the `target` of all that they make."""

    def __init__(self, f: Followed, density: Followed, target: Callable[[PyTree], Array]) -> None:
        self.f, self.density, self.target = f, density, target
        self.outputs = jax.jit(over_chains(lambda x: ravel(f.plain(x))))

    def empty(self, state: ChainState) -> Controls | None:
        """None if the kernel keeps no gradients, or the controls could not be trusted."""
        tuning = state.tuning
        if not (
            isinstance(tuning, Tuning) and tuning.window and validity.may_be_smooth(self.density)
        ):
            return None
        controls = Controls.empty(tuning, len(jax.eval_shape(self.outputs, state.midway)))
        equations = self.f.found.staged.jaxpr.eqns
        is_forward = not any(contains(x, "custom_vjp_call".__eq__) for x in equations)
        has_slopes = is_forward and self.f.found.is_safe and not self.f.found.is_flat
        return None if controls.is_matched and not has_slopes else controls

    def fit(self, state: ChainState, like: Controls, total: int) -> Controls:
        window, current = state.tuning.window, state.current
        slots, _, chains = window.values[0].shape
        kept = np.s_[..., :: max(slots * chains // CROWD, 1)]
        weights = window.weights(Clock(state.step, state.num_warmup))[kept]
        now, unflatten = flatten(take(current.position, kept))
        # The user's functions must not see the zeros of a slot that was never filled.
        x, g = take(window.values, kept)
        x = jnp.where(weights > 0, x, now)
        values = lax.map(lambda x: self.outputs(unflatten(x)), x)
        controls = self._polynomials(state).fit(like, x, g, values, weights, total)

        def target(x: Array) -> Array:
            return self.target(unflatten(x))

        place = now, current.gradient[kept], state.tuning.metric.scale
        is_valid = validity.has_own_gradient(self.density, target, *place)
        is_valid &= validity.has_no_step(self.density, x, unflatten)
        return controls._replace(is_valid=is_valid)

    def is_differentiable(self, controls: Controls) -> bool:
        """Whether their derivatives have mean zero too. At a kink the gradient takes a step."""
        found = self.density.found
        return found.is_safe and not any(found.move(found.kinks)) and not controls.is_matched

    def explained(
        self, state: ChainState, controls: Controls, positions: PyTree, gradients: Array
    ) -> Array:
        """The controls' part [rows, outputs, chains] of f at `positions` [rows, ..., chains]."""
        if self.is_differentiable(controls):
            target = stage(self.target, take(positions, 0)).fn
            gradients += dormant(_gradients, (target, positions), gradients, 1, target)
        x = jax.vmap(lambda position: flatten(position)[0])(positions)
        return jax.vmap(self._polynomials(state).predict, (None, 0, 0))(controls, x, gradients)

    def _polynomials(self, state: ChainState) -> Polynomials:
        unflatten = flatten(take(state.current.position, np.s_[..., :1]))[1]
        return Polynomials(state.tuning, lambda x: self.outputs(unflatten(x)).astype(x.dtype))


def _gradients(target: Callable[[PyTree], Array], positions: PyTree) -> Array:
    def gradient(position: PyTree) -> Array:
        x, unflatten = flatten(position)
        return jax.grad(lambda x: target(unflatten(x)).sum())(x)

    return score(jax.vmap(gradient)(positions))
