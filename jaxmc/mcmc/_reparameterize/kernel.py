"""Runs a gradient kernel in the coordinates of a map. The chains' state stays in their own."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.trees import select
from jaxmc.mcmc._continuous import flatten
from jaxmc.mcmc._kernel import Clock, Info, Kernel, State, Target
from jaxmc.mcmc._kernels.hamiltonian import Tuning


class Mapped(Kernel):
    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def step(
        self, key: Array, target: Target, state: State, tuning: Tuning, clock: Clock
    ) -> tuple[State, Tuning, Info]:
        (x, unflatten), learned = flatten(state.position), tuning.map
        assert learned is not None

        def log_density(z: Array) -> Array:
            x, log_jacobian = learned.forward(z)
            value = target(unflatten(_without_nan_gradient(x)))
            return value + log_jacobian.astype(value.dtype)

        before = State(*learned.pull((x, state.log_density, _zero_if_nan(state.gradient))))
        after, tuning, info = self.kernel.step(key, Target(log_density), before, tuning, clock)
        x, value, gradient = learned.push(after)
        return select(info["accepted"], State(unflatten(x), value, gradient), state), tuning, info


def _zero_if_nan(x: Array) -> Array:
    return jnp.where(jnp.isnan(x), 0, x)


@jax.custom_vjp
def _without_nan_gradient(x: Array) -> Array:
    """The map would spread one coordinate's NaN to others, and further at each step."""
    return x


_without_nan_gradient.defvjp(lambda x: (x, None), lambda _, gradient: (_zero_if_nan(gradient),))
