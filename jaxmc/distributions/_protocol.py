"""How the methods use a distribution: the library's own, or any with `sample` and `log_prob`."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import describe
from jaxmc._core.compile import hoisted
from jaxmc._core.gradients import detached
from jaxmc._core.keys import call_with_key
from jaxmc._core.status import Status, Verdict, flag
from jaxmc._core.trees import PyTree, is_float, is_own, partition, take
from jaxmc.distributions._base import Distribution


def draw(p: Any, key: Array, n: int) -> PyTree:
    """`n` independent draws, on the leading axis of each leaf."""
    draws = p.sample(key, (n,)) if is_own(p) else _foreign_draws(p, key, n)
    if any(jnp.shape(leaf)[:1] != (n,) for leaf in jax.tree.leaves(draws)):
        raise ValueError(
            f"{type(p).__name__}.sample(key, ({n},)) must return {n} draws on the leading axis, "
            f"got {describe(draws)}"
        )
    return draws


@hoisted
def _foreign_draws(p: Any, key: Array, n: int) -> PyTree:
    def sample(key: Array) -> PyTree:
        if "seed" in inspect.signature(p.sample).parameters:  # Distrax and TensorFlow Probability
            return p.sample(seed=key, sample_shape=(n,))
        return p.sample(key, (n,))

    return call_with_key(sample, key)


def example_draw(p: Any) -> PyTree:
    """The shapes and dtypes of one draw."""
    return jax.eval_shape(lambda: take(draw(p, jax.random.key(0), 1), 0))


def log_prob(p: Any, x: PyTree) -> Array:
    """The scalar log density of one draw."""
    return jnp.sum(p.log_prob(x)) if is_own(p) else _foreign_log_prob(p, x)


@hoisted
def _foreign_log_prob(p: Any, x: PyTree) -> Array:
    total = jnp.sum(p.log_prob(x))
    if type(p).__module__.startswith("numpyro."):  # its densities may run on past their support
        return jnp.where(jnp.all(p.support(x)), total, -jnp.inf)
    return total


def standard_size(p: Any) -> int | None:
    """How many unit normals `from_standard` takes, or None if `p` has no such map."""
    return p._standard_size() if isinstance(p, Distribution) else None


def from_standard(p: Any, z: Array) -> PyTree:
    """One draw of `p` from independent unit normals `z` [standard_size(p)].

    Tails are exact to |z| = 12.9 in float32 and 37.5 in float64, where their probability
    underflows. Further out the draw stays finite and in the support.
    """
    return p._from_standard(z)


def to_standard(p: Any, x: PyTree) -> Array:
    """Undo `from_standard`. Raises NotImplementedError, when traced, if that is not one-to-one."""
    if not isinstance(p, Distribution):
        raise NotImplementedError(f"a {type(p).__name__} is no known map of normals")
    return p._to_standard(x)


def is_pathwise(p: Any) -> bool:
    """Whether draws are known to be continuous, differentiable functions of all parameters."""
    return isinstance(p, Distribution) and p._pathwise


def reparameterize(p: Any, key: Array, n: int) -> tuple[PyTree, Array]:
    """Draws [n, ...], pathwise where that is valid, and the log_prob [n] of the other choices."""
    if isinstance(p, Distribution) and hasattr(p, "_reparameterize"):
        return p._reparameterize(key, n)
    if is_pathwise(p):
        return draw(p, key, n), jnp.zeros(n)
    draws = detached(lambda: draw(p, key, n))
    return draws, jax.vmap(lambda x: log_prob(p, x))(draws)


def reparameterize_standard(p: Any, z: Array) -> tuple[PyTree, Array]:
    """As `reparameterize`, for the one draw `from_standard(p, z)`."""
    if hasattr(p, "_reparameterize_standard"):
        return p._reparameterize_standard(z)
    if is_pathwise(p):
        return from_standard(p, z), jnp.zeros(())
    x = detached(lambda: from_standard(p, z))
    return x, log_prob(p, x)


def invalid(p: Any) -> Array:
    """Whether a parameter is invalid, as a scalar. Foreign objects are taken to be valid."""
    return p._invalid() if isinstance(p, Distribution) else jnp.asarray(False)


def piles_up(p: Any) -> bool:
    """Whether `p`, or a part of it, can have much mass past the last float before 0 or 1."""

    def does(node: Any) -> bool:
        return isinstance(node, Distribution) and node._piles_up

    return any(map(does, jax.tree.leaves(p, is_leaf=does)))


def faults(p: Any) -> Array:
    """The status that `p` passes on to a result: its parameters, and its parts' own verdicts."""
    status = flag(Status.INVALID_PARAMETER, invalid(p))
    for part in jax.tree.leaves(p, is_leaf=lambda node: isinstance(node, Verdict)):
        status |= part.status if isinstance(part, Verdict) else 0
    return status


def unconstrain(p: Any) -> tuple[PyTree, Callable[[PyTree], Any]]:
    """Free float arrays, and a function from any values of them to a valid distribution.

    For the library's distributions they are offsets from `p`, which start at zero and have no
    units: locations move in steps of the scale, positive parameters by factors. The support stays
    fixed. For a foreign pytree they are its float leaves.
    """
    if isinstance(p, Distribution):
        return p._free(), p._moved
    return partition(p, lambda x: isinstance(x, jax.Array | np.ndarray | float) and is_float(x))
