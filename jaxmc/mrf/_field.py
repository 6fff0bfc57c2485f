"""What all fields share: the density, clamping, and the uniform law of their states."""

import copy
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.random.keys import fast_key
from jaxmc._core.trees import Node, as_float, is_float, is_traced
from jaxmc.mrf._graph import Graph


class Field(Node):
    """A law p(s) ∝ exp(-energy(s) / temperature) on a graph. It is a pytree."""

    _static = ("num_states",)

    def __init__(
        self, graph: Graph, couplings: Array, field: Array, temperature: ArrayLike, num_states: int
    ) -> None:
        if np.ndim(temperature):
            raise ValueError(
                f"temperature must be a scalar, got shape {list(np.shape(temperature))}; "
                "use jax.vmap for several"
            )
        if not is_traced(temperature) and not np.asarray(temperature) > 0:
            raise ValueError(f"temperature must be positive, got {temperature}")
        self.graph, self.couplings, self.field = graph, couplings, field
        self.temperature, self.num_states = as_float(temperature), num_states
        self._clamped: Any = None  # [sites] of booleans
        self._observed: Any = None

    def energy(self, state: ArrayLike) -> Array:
        """Return one state's energy; +inf if it breaks a clamp or holds an impossible value."""
        flat = self._flatten(state)
        return jnp.where(self._allows(flat), -self._negative_energy(flat), jnp.inf)

    def log_density(self, state: ArrayLike) -> Array:
        """Return -energy / temperature for one state. It is not normalised."""
        flat = self._flatten(state)
        return jnp.where(self._allows(flat), self._negative_energy(flat) * self._coldness, -jnp.inf)

    def random_state(self, key: Array) -> Array:
        """Return a state drawn uniformly, with the clamped sites at their values."""
        return self.uniform.sample(key)

    @property
    def uniform(self) -> "UniformStates":
        """The distribution of `random_state`: the reference from which to anneal."""
        return UniformStates(self)

    def clamp(self, sites: ArrayLike, values: ArrayLike) -> Self:
        """This model with some sites held at observed values. Both arguments may be traced.

        `sites` is either a list of site numbers, with one value or a value for each, or a boolean
        mask shaped like a state, with one value or a whole state of them.

        >>> from jaxmc import mrf
        >>> model = mrf.Ising(mrf.chain(5), 1.0).clamp([0, 4], [1, -1])
        >>> model.random_state(jax.random.key(0))[::4].tolist()
        [1, -1]
        """
        shape, count = self.graph.shape, self.graph.num_sites
        with jax.ensure_compile_time_eval():
            index, given = jnp.asarray(sites), jnp.asarray(values)
            is_mask = index.dtype == bool
            integers = jnp.issubdtype(index.dtype, jnp.integer) or not index.size
            if not (index.shape == shape if is_mask else integers and index.ndim <= 1):
                raise ValueError(
                    f"sites must be a list of site numbers or a boolean mask {list(shape)}, got "
                    f"{index.dtype}{list(index.shape)}"
                )
            if given.shape not in ((), index.shape):
                raise ValueError(
                    f"values must be a scalar or shaped like sites, {list(index.shape)}, got "
                    f"{list(given.shape)}"
                )
            # An impossible value allows no state at all, so it cannot pass unnoticed when traced.
            given = jnp.where(self._is_value(given), given, _IMPOSSIBLE).astype(self._narrow_dtype)
            if is_mask:
                mask, observed = index.ravel(), jnp.broadcast_to(given, shape).ravel()
            else:
                index = index.astype(int)
                mask = jnp.zeros(count, bool).at[index].set(True)
                observed = jnp.zeros(count, self._narrow_dtype).at[index].set(given)
                bad = jnp.any((index < -count) | (index >= count) | (observed[index] != given))
                mask, observed = mask | bad, jnp.where(bad, _IMPOSSIBLE, observed)
            broken = jnp.any(mask & (observed == _IMPOSSIBLE))
        if not is_traced(broken) and broken:
            raise ValueError(
                f"clamp needs sites below {count}, each with one value out of "
                f"{np.asarray(self._values(np.arange(self.num_states)))}"
            )
        model = copy.copy(self)
        model._clamped = mask if self._clamped is None else mask | self._clamped
        model._observed = jnp.where(mask, observed, self._hold(observed))
        return model

    @property
    def _narrow_dtype(self) -> Any:
        return jnp.int8 if self.num_states < 128 else jnp.int32

    @property
    def _coldness(self) -> Array:
        return 1 / jnp.where(self.temperature > 0, self.temperature, jnp.nan)

    def _flatten(self, state: ArrayLike) -> Array:
        state = jnp.asarray(state)
        if state.shape != self.graph.shape:
            raise ValueError(
                f"a state must have shape {list(self.graph.shape)}, got {list(state.shape)}; "
                "use jax.vmap for several"
            )
        return widened(state.ravel(), jnp.int32)

    def _hold(self, flat: Array) -> Array:
        """Return states [..., sites] with the clamped sites at their values."""
        return flat if self._clamped is None else jnp.where(self._clamped, self._observed, flat)

    def _allows(self, flat: Array) -> Array:
        return jnp.all(self._is_value(flat) & (self._hold(flat) == flat), axis=-1)

    def _values(self, labels: Any) -> Any:
        """Return the values that the labels 0 to num_states - 1 stand for."""
        return labels

    def _is_value(self, x: Array) -> Array:
        return (x >= 0) & (x < self.num_states) & (x == jnp.round(x))

    def _negative_energy(self, flat: Array) -> Array:
        """Return minus the energy of an allowed state [sites]."""
        raise NotImplementedError

    def _local_field(self, slots: Array, neighbours: Array) -> Array:
        """Return the local field from the edges at `slots` [...], given values [..., chains]."""
        raise NotImplementedError

    def _draw(self, uniform: Array, local_field: Array, sites: Array, coldness: Array) -> Array:
        """Draw values [rows, chains] for `sites` [rows], given their total local field."""
        raise NotImplementedError


_IMPOSSIBLE = -2


def widened(state: Array, dtype: Any) -> Array:
    """Widen booleans and integers to hold all values of `dtype`."""
    return state if is_float(state) else state.astype(jnp.promote_types(state.dtype, dtype))


class UniformStates(Node):
    """The uniform distribution over the states that a model allows."""

    is_flat = True  # tells annealing that its path is a power of the target

    def __init__(self, model: Field) -> None:
        self.model = model

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        model, graph = self.model, self.model.graph
        labels = jax.random.randint(fast_key(key), (*shape, graph.num_sites), 0, model.num_states)
        return model._hold(model._values(labels).astype(jnp.int32)).reshape(*shape, *graph.shape)

    def log_prob(self, x: ArrayLike) -> Array:
        model, graph = self.model, self.model.graph
        flat = jnp.reshape(x, (*jnp.shape(x)[: -len(graph.shape)], graph.num_sites))
        free = graph.num_sites - (0 if model._clamped is None else model._clamped.sum())
        return jnp.where(model._allows(flat), -free * jnp.log(model.num_states), -jnp.inf)
