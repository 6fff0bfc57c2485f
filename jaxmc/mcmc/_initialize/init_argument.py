"""The forms that a user's `init` may take."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.checks import describe
from jaxmc._core.random.keys import call_with_key
from jaxmc._core.strictness import lenient
from jaxmc._core.trees import Node, PyTree, is_number_list, to_last_axis
from jaxmc.mcmc._kernel import over_chains


class PerChain(Node):
    """Marks an `init` whose leaves [chain, ...] give each chain its own start.

    >>> from jaxmc import mcmc
    >>> init = PerChain(jnp.linspace(-1, 1, 8))
    >>> mcmc.sample(jax.random.key(0), lambda x: -x**2 / 2, init).draws.shape
    (8, 1000)
    """

    _is_data = True

    def __init__(self, positions: PyTree) -> None:
        self.positions = as_arrays(positions)
        sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(self.positions)}
        if len(sizes) != 1 or sizes == {()}:
            raise ValueError(f"each leaf must begin with the chain axis, got {describe(positions)}")


@lenient()
def as_arrays(position: PyTree) -> PyTree:
    def convert(leaf: Any) -> Array:
        if is_number_list(leaf) and all(type(x) is int for x in jax.tree.leaves(leaf)):
            return _weak_integers(leaf)
        return jnp.asarray(leaf)

    try:
        position = jax.tree.map(convert, position, is_leaf=is_number_list)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "init must be an array, a pytree of arrays or a function of a key, got "
            f"{position!r:.80}; check the order of the arguments"
        ) from error
    if not any(leaf.size for leaf in jax.tree.leaves(position)):
        raise ValueError(f"init must hold at least one number, got {position!r:.80}")
    return position


def _weak_integers(numbers: list[Any]) -> Array:
    """An array that, like a Python int, has not committed to being an integer."""
    parts = [_weak_integers(x) if isinstance(x, list) else jnp.asarray(x) for x in numbers]
    return lax.concatenate([part[None] for part in parts], 0)


def is_sampler(init: Any) -> bool:
    """Whether `init` is a function of a key, as opposed to a callable pytree such as a network."""
    return callable(init) and (
        isinstance(init, jax.tree_util.Partial) or jax.tree_util.all_leaves([init])
    )


def positions(init: Any, key: Array, num_chains: int) -> PyTree:
    """The starts that `init` gives, in the user's space, with leaves [..., chains]."""
    if isinstance(init, PerChain):
        return to_last_axis(init.positions)
    if is_sampler(init):
        keys = jax.random.split(key, num_chains)
        return over_chains(lambda k: as_arrays(call_with_key(init, k)))(keys)
    return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, num_chains)), init)
