"""From the user's density and constraints to the density that kernels see."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.arrays import on_host
from jaxmc._core.gradients.boundary.function import Followed
from jaxmc._core.gradients.boundary.terms import Kind
from jaxmc._core.jaxpr.counting import counted, evaluated
from jaxmc._core.runtime.compile import phase, result_shapes, traced_once, watch
from jaxmc._core.trees import PyTree, as_float, is_own, ravel, zeros_like
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._kernel import Kernel, State, Target, kernels_in, over_chains
from jaxmc.mcmc._pieces import in_pieces


def make_target(log_density: Callable[[PyTree], Array], transform: Transform) -> Target:
    """The density of the position that kernels move, for all chains."""
    all_chains = jax.jit(lambda position: _densities(log_density, transform, position))
    return Target(all_chains, over_chains(transform.point))


def _densities(log_density: Callable[[PyTree], Array], transform: Transform, z: PyTree) -> Array:
    return evaluated(in_pieces(functools.partial(density_at, log_density, transform), z))


class Model(NamedTuple):
    """What the phases of a run take in place of a `Target`, which is no pytree."""

    log_density: Callable[[PyTree], Array]
    transform: Transform
    kernel: Kernel

    @property
    def target(self) -> Target:
        all_chains = functools.partial(traced_once(_densities), self.log_density, self.transform)
        return Target(all_chains, over_chains(self.transform.point))

    @property
    def is_flat(self) -> bool:
        return self.kernel._is_flat and is_own(self.kernel)

    def levels(self, position: PyTree) -> Array:
        """Compute the log density of all chains. A bare call has a program for that already."""
        return evaluate(self, position).level if on_host() else self.target(position)


class Evaluation(NamedTuple):
    state: State
    level: Array  # the log density, which the state may lack
    cost: Array  # in evaluations


def evaluate(model: Model, position: PyTree) -> Evaluation:
    cached, level, cost = _evaluate(model, position)
    return Evaluation(cached._replace(position=position), level, cost)


def blank_evaluation(model: Model, position: PyTree) -> Evaluation:
    cached, level, cost = zeros_like(result_shapes(_evaluate, model, position))
    return Evaluation(cached._replace(position=zeros_like(position)), level, cost)


@phase
def _evaluate(model: Model, position: PyTree) -> tuple[State, Array, Array]:
    target = model.target
    watch_start(model.kernel, position)

    def both() -> tuple[State, Array]:
        state = model.kernel.evaluate(target, position)
        return state, target(position) if state.log_density is None else state.log_density

    (state, level), cost = counted(both)
    return state._replace(position=None), level, cost


def density_at(log_density: Callable[[PyTree], Array], transform: Transform, z: PyTree) -> Array:
    """Compute the density of the position `z` that a kernel moves, for one chain."""
    x, log_jacobian = transform.constrain(z)
    return _add_jacobian(log_density(x), log_jacobian)


def constrained_rows(transform: Transform, positions: PyTree) -> PyTree:
    """Map `positions` [rows, ..., chains] to the user's space."""
    return _constrained_rows(transform, positions) if any(transform.constraints) else positions


@phase
def _constrained_rows(transform: Transform, positions: PyTree) -> PyTree:
    return jax.vmap(over_chains(transform.point))(positions)


def rehearsal_target(is_plain: bool = True) -> Target:
    """Make a target of no interest, on which to trace a user's kernel."""
    return Target(over_chains(lambda x: jnp.sum(ravel(x))), power=1.0 if is_plain else 0.5)


def watch_start(kernel: Kernel, position: PyTree) -> None:
    """Make the program depend on how a user's kernel evaluates and starts."""
    if any(not is_own(x) for x in kernels_in(kernel)):
        watch(_rehearse_start, kernel, position)


def _rehearse_start(kernel: Kernel, position: PyTree) -> PyTree:
    state = kernel.evaluate(rehearsal_target(), position)
    return state, kernel.init(rehearsal_target(), state)


def guarded_density(
    log_density: Callable[[PyTree], Array], transform: Transform, one: PyTree, follows: bool
) -> tuple[Callable[[PyTree], Array], Followed]:
    """The density of `make_target`, for derivatives, and the user's part of it for one chain.

    `one` is a position of one chain. Positions are held fixed, so a bound that moves also sweeps
    them over the density's own steps.
    """
    own = Followed(
        "log_density",
        lambda z: log_density(transform.point(z)),
        one,
        Kind.LOG_DENSITY,
        follows=follows,
    )
    return jax.jit(over_chains(lambda z: _add_jacobian(own(z), transform.constrain(z)[1]))), own


def _add_jacobian(value: Array, log_jacobian: Array | float) -> Array:
    if isinstance(log_jacobian, float):
        return as_float(value)
    total = as_float(value) + log_jacobian
    # Beside a pole at a bound, the user's own arithmetic may round to +inf. A chain that took such
    # a point would stay for good. As NaN it is rejected, and counted after the warm-up.
    return jnp.where(
        log_jacobian == -jnp.inf, -jnp.inf, jnp.where(total == jnp.inf, jnp.nan, total)
    )
