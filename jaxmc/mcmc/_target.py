"""From the user's density and constraints to the density that kernels see."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.boundary.terms import Kind
from jaxmc._core.jaxpr.counting import evaluated
from jaxmc._core.trees import PyTree, as_float, take
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._kernel import Target, over_chains


def make_target(log_density: Callable[[PyTree], Array], transform: Transform) -> Target:
    """The density of the position that kernels move, for all chains."""

    def one_chain(position: PyTree) -> Array:
        x, log_jacobian = transform.constrain(position)
        return _add_jacobian(log_density(x), log_jacobian)

    all_chains = jax.jit(lambda position: evaluated(over_chains(one_chain)(position)))
    return Target(all_chains, over_chains(lambda z: transform.constrain(z)[0]))


def guarded_density(
    log_density: Callable[[PyTree], Array], transform: Transform, one: PyTree, follows: bool
) -> tuple[Callable[[PyTree], Array], Followed]:
    """The density of `make_target`, for derivatives, and the user's part of it for one chain.

    `one` is a position of one chain. Positions are held fixed, so a bound that moves also sweeps
    them over the density's own steps.
    """
    own = Followed(
        "log_density",
        lambda z: log_density(transform.constrain(z)[0]),
        one,
        Kind.LOG_DENSITY,
        follows=follows,
    )
    return jax.jit(over_chains(lambda z: _add_jacobian(own(z), transform.constrain(z)[1]))), own


def for_one_chain(target: Callable[[PyTree], Array]) -> Callable[[PyTree], Array]:
    return lambda position: target(take(position, (..., None)))[0]


def _add_jacobian(value: Array, log_jacobian: Array | float) -> Array:
    if isinstance(log_jacobian, float):
        return as_float(value)
    return jnp.where(log_jacobian == -jnp.inf, -jnp.inf, as_float(value) + log_jacobian)
