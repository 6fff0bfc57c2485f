"""Steps of a user's optax optimiser."""

import jax
import jax.numpy as jnp
import optax

from jaxmc._core.compile import watch
from jaxmc._core.trees import PyTree, ravel


def watch_optimizer(optimizer: optax.GradientTransformation | None, free: PyTree) -> None:
    """Make the program depend on what the user's optimiser, if any, does to `free`."""
    if optimizer is not None:
        watch(_rehearse, optimizer, free)


def _rehearse(optimizer: optax.GradientTransformation, free: PyTree) -> PyTree:
    def loss(free: PyTree) -> jax.Array:
        return jnp.sum(ravel(free))

    update = optax.with_extra_args_support(optimizer).update
    return update(free, optimizer.init(free), free, value=loss(free), grad=free, value_fn=loss)
