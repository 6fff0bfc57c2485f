"""The conditional of a discrete block, by trying every value."""

import functools
import itertools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import check_count
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.trees import PyTree, is_float, is_traced
from jaxmc.mcmc._kernel import Clock, Info, Kernel, State, Target, count_chains


class Enumerate(Kernel):
    """Draw each coordinate in turn from its exact conditional, found from the log density alone.

    Args:
        values: The values [K] that every coordinate can take, or K for 0 to K - 1.

    A step evaluates the log density K times for each coordinate (Geman and Geman 1984).

    >>> from jaxmc import mcmc
    >>> chains = mcmc.sample(jax.random.key(0), jnp.log, 1, kernel=Enumerate([1, 2, 3]))
    >>> f"{jnp.mean(chains.draws == 3):.1f}"
    '0.5'
    """

    def __init__(self, values: Any) -> None:
        if isinstance(values, numbers.Number):
            values = np.arange(check_count("values", values))
        values = jnp.asarray(values) if is_traced(values) else np.asarray(values)
        if values.ndim != 1 or not values.size:
            raise ValueError(f"values must be a count or a list of scalars, got {values}")
        if not is_traced(values):
            if len(np.unique(values)) < len(values):
                raise ValueError(f"values must be distinct, got {values}")
            if values.dtype.kind in "iu":  # the narrowest type shows which positions can hold them
                values = values.astype(np.min_scalar_type(min(values.min(), -1 - values.max())))
        self.values = values

    def init(self, target: Target, state: State) -> None:
        for leaf in jax.tree.leaves(state.position):
            if not is_float(leaf) and not np.can_cast(self.values.dtype, leaf.dtype):
                raise TypeError(
                    f"a start of {leaf.dtype} cannot hold values of {self.values.dtype}; "
                    "give it a wider type"
                )

    def step(
        self, key: Array, target: Target, state: State, tuning: None, clock: Clock
    ) -> tuple[State, None, Info]:
        met_nan = jnp.zeros(count_chains(state.position), bool)
        count = len(jax.tree.leaves(state.position))
        for index, leaf_key in enumerate(jax.random.split(key, count)):
            state, leaf_nan = self._sweep(leaf_key, target, state, index)
            met_nan |= leaf_nan
        return state, None, {"nan_density": met_nan}

    def _sweep(self, key: Array, target: Target, state: State, index: int) -> tuple[State, Array]:
        """Update every coordinate of one leaf."""
        leaves, structure = jax.tree.flatten(state.position)
        leaf = leaves[index]
        values = jnp.asarray(self.values).astype(leaf.dtype)
        batch_size = min(len(values), chunk_size(sum(x.size for x in leaves)))

        def position(flat: Array) -> PyTree:
            new = [*leaves[:index], flat.reshape(leaf.shape), *leaves[index + 1 :]]
            return jax.tree.unflatten(structure, new)

        def update(carry: tuple[Array, Array], turn: tuple[Array, Array]) -> tuple[PyTree, Array]:
            (flat, _), (row, uniform) = carry, turn
            trials = lax.map(
                lambda value: target(position(flat.at[row].set(value))),
                values,
                batch_size=batch_size,
            )
            is_nan = jnp.isnan(trials)
            chosen = choose(uniform, jnp.where(is_nan, -jnp.inf, trials))
            log_density = jnp.take_along_axis(trials, chosen[None], axis=0)[0]
            return (flat.at[row].set(values[chosen]), log_density), is_nan.any(0)

        flat = leaf.reshape(-1, leaf.shape[-1])
        turns = jnp.arange(len(flat)), 1 - jax.random.uniform(key, flat.shape)
        (flat, log_density), met_nan = lax.scan(update, (flat, state.log_density), turns)
        return State(position(flat), log_density), met_nan.any(0)


def choose(uniform: Array, logits: Array) -> Array:
    """Indices [...] drawn from `logits` [K, ...] by inversion of `uniform` [...] in (0, 1]."""
    if len(logits) > 8:
        weights = jnp.exp(logits - logits.max(0))
        # Rounding in the running sum must not pick an index of weight zero.
        totals = jnp.where(weights > 0, lax.associative_scan(jnp.add, weights), 0)
        return jnp.argmax(totals >= uniform * totals.max(0), axis=0)
    # Written out, a few classes compile to one fused loop.
    top = functools.reduce(jnp.maximum, logits)
    *partial, total = itertools.accumulate(jnp.exp(row - top) for row in logits)
    passed = (x < uniform * total for x in partial)
    return sum(passed, jnp.zeros(uniform.shape, jnp.int32))
