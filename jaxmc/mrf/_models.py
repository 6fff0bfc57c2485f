"""Ising, Potts and general pairwise models."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.checks import check_count
from jaxmc._core.trees import as_float, is_traced, matmul
from jaxmc.mcmc._kernels.enumerate import choose
from jaxmc.mrf._field import Field
from jaxmc.mrf._graph import Graph


class Ising(Field):
    """Spins of ±1 with the energy -Σ J s_i s_j - Σ h_i s_i (Ising 1925). States are int32.

    Args:
        edges: Integers [E, 2], or a graph such as `mrf.lattice(shape)`. Repeated edges add.
        couplings: J, a scalar or [E].
        field: h, a scalar or shaped like a state, in which case it sets the number of sites.
        temperature: The density is proportional to exp(-energy / temperature).

    >>> model = Ising([[0, 1], [1, 2]], 1.0, 0.5, temperature=2.0)
    >>> float(model.energy(jnp.array([1, 1, 1]))), float(model.log_density(jnp.array([1, 1, 1])))
    (-3.5, 1.75)
    """

    def __init__(
        self, edges: Any, couplings: ArrayLike, field: ArrayLike = 0.0, temperature: ArrayLike = 1.0
    ) -> None:
        graph = _as_graph(edges, _shape(field))
        couplings = _parameter("couplings", couplings, (), (graph.num_edges,), finite=True)
        field = _parameter("field", field, (), graph.shape, finite=True)
        super().__init__(graph, couplings, field, temperature, 2)

    def _values(self, labels: Any) -> Any:
        return 2 * labels - 1

    def _is_value(self, x: Array) -> Array:
        return jnp.abs(x) == 1

    def _negative_energy(self, flat: Array) -> Array:
        first, second = _ends(self.graph, flat)
        return _weigh(self.couplings, first * second) + _weigh(self.field, flat)

    def _local_field(self, slots: Array, neighbours: Array) -> Array:
        return _at_slots(self, slots)[..., None] * neighbours

    def _bias(self, sites: Array) -> Array:
        return self.field.ravel().at[sites].get(mode="clip")

    def _draw(self, uniform: Array, local_field: Array, sites: Array, coldness: Array) -> Array:
        mean = jnp.tanh(coldness * (local_field + self._bias(sites)[:, None]))
        return jnp.where(2 * uniform - 1 < mean, jnp.int8(1), jnp.int8(-1))


class _Labels(Field):
    """Sites that take the values 0 to num_states - 1. Local fields are [..., K, rows, chains]."""

    def _bias(self, sites: Array) -> Array:
        table = jnp.broadcast_to(self.field, (*self.field.shape[:-1], self.num_states))
        return table.reshape(-1, self.num_states).at[sites].get(mode="clip").T

    def _field_term(self, flat: Array) -> Array:
        if not self.field.ndim:
            return self.field * flat.size
        table = self.field.reshape(-1, self.num_states)
        return table.at[jnp.arange(flat.size), flat.astype(int)].get(mode="clip").sum()

    def _draw(self, uniform: Array, local_field: Array, sites: Array, coldness: Array) -> Array:
        return choose(uniform, coldness * (local_field + self._bias(sites)[..., None]))


class Potts(_Labels):
    """Labels 0 to K - 1 with the energy -Σ J [s_i = s_j] - Σ h[i, s_i] (Potts 1952).

    Args:
        edges: As for `Ising`.
        couplings: J, a scalar or [E]. -inf forbids equal neighbours.
        field: h, a scalar, [K], or shaped like a state with a last axis of K.
        temperature: As for `Ising`.
        num_states: K, if the field does not give it.

    >>> float(Potts([[0, 1], [1, 2]], 1.0, num_states=3).energy(jnp.array([2, 2, 0])))
    -1.0
    """

    def __init__(
        self,
        edges: Any,
        couplings: ArrayLike,
        field: ArrayLike = 0.0,
        temperature: ArrayLike = 1.0,
        *,
        num_states: int | None = None,
    ) -> None:
        if num_states is None and not _shape(field):
            raise TypeError("Potts needs num_states, or a field with one entry for each state")
        k = check_count("num_states", _shape(field)[-1] if num_states is None else num_states, 2)
        graph = _as_graph(edges, _shape(field)[:-1])
        couplings = _parameter("couplings", couplings, (), (graph.num_edges,))
        field = _parameter("field", field, (), (k,), (*graph.shape, k))
        super().__init__(graph, couplings, field, temperature, k)

    def _negative_energy(self, flat: Array) -> Array:
        first, second = _ends(self.graph, flat)
        return jnp.where(first == second, self.couplings, 0).sum() + self._field_term(flat)

    def _local_field(self, slots: Array, neighbours: Array) -> Array:
        labels = jnp.arange(self.num_states, dtype=neighbours.dtype)[:, None, None]
        weights = _at_slots(self, slots)[..., None, :, None]
        return jnp.where(neighbours[..., None, :, :] == labels, weights, 0)


class Pairwise(_Labels):
    """Labels 0 to K - 1 with the energy -Σ J[e, s_i, s_j] - Σ h[i, s_i], for edges e = (i, j).

    Args:
        edges: As for `Ising`.
        couplings: J, [K, K] or [E, K, K]. It need not be symmetric. -inf forbids a pair.
        field: As for `Potts`.
        temperature: As for `Ising`.

    >>> hard_core = Pairwise([[0, 1]], [[0.0, 0.0], [0.0, -jnp.inf]], [0.0, 0.5])
    >>> float(hard_core.energy(jnp.array([0, 1]))), float(hard_core.energy(jnp.array([1, 1])))
    (-0.5, inf)
    """

    def __init__(
        self, edges: Any, couplings: ArrayLike, field: ArrayLike = 0.0, temperature: ArrayLike = 1.0
    ) -> None:
        if len(_shape(couplings)) < 2:
            raise ValueError(
                f"couplings must be [K, K] or [E, K, K], got {list(_shape(couplings))}"
            )
        k = check_count("the number of states", _shape(couplings)[-1], 2)
        graph = _as_graph(edges, _shape(field)[:-1])
        couplings = _parameter("couplings", couplings, (k, k), (graph.num_edges, k, k))
        field = _parameter("field", field, (), (k,), (*graph.shape, k))
        super().__init__(graph, couplings, field, temperature, k)

    def _negative_energy(self, flat: Array) -> Array:
        ends = _ends(self.graph, flat.astype(int))
        index = ends if self.couplings.ndim == 2 else (jnp.arange(self.graph.num_edges), *ends)
        return self.couplings.at[index].get(mode="clip").sum() + self._field_term(flat)

    def _local_field(self, slots: Array, neighbours: Array) -> Array:
        tables = jnp.moveaxis(_at_slots(self, slots), -2, -3)  # [..., own, rows, neighbour's]
        index = neighbours[..., None, :, :].astype(jnp.int32)
        if self.num_states <= 8:  # a choice among few vectorises, and a gather does not
            columns = (tables[..., k, None] for k in range(self.num_states))
            terms = (jnp.where(index == k, x, 0) for k, x in enumerate(columns))
            return functools.reduce(jnp.add, terms)
        return jnp.take_along_axis(tables, index, axis=-1, mode="clip")


def _ends(graph: Graph, flat: Array) -> tuple[Array, Array]:
    """Return the values at the first and at the second site of each edge."""
    first, second = (flat.at[graph.edges[:, i]].get(mode="promise_in_bounds") for i in (0, 1))
    return first, second


def _weigh(weights: Array, terms: Array) -> Array:
    return matmul(jnp.broadcast_to(weights.ravel(), terms.shape), terms.astype(weights.dtype))


def _at_slots(model: Field, slots: Array) -> Array:
    """Return the coupling of each slot, as seen from its own site; zero for padding."""
    count, is_table = model.graph.num_edges, isinstance(model, Pairwise)
    couplings, second = model.couplings, slots >= count
    if couplings.ndim in (1, 3) and count:
        couplings = couplings.at[slots - count * second].get(mode="clip")
    elif couplings.ndim in (1, 3):
        couplings = couplings.sum(0)
    if is_table:
        slots, second = slots[..., None, None], second[..., None, None]
        couplings = jnp.where(second, couplings.mT, couplings)
    return jnp.where(slots < 2 * count, couplings, 0)


def _shape(value: Any) -> tuple[int, ...]:
    return jnp.asarray(value).shape if isinstance(value, list | tuple) else jnp.shape(value)


def _as_graph(edges: Any, shape: tuple[int, ...]) -> Graph:
    return edges if isinstance(edges, Graph) else Graph(edges, shape or None)


def _parameter(name: str, value: Any, *shapes: tuple[int, ...], finite: bool = False) -> Array:
    if _shape(value) not in shapes:
        allowed = " or ".join(str(list(shape)) for shape in shapes)
        raise ValueError(f"{name} must have shape {allowed}, got {list(_shape(value))}")
    if not is_traced(value):
        known = np.asarray(value, float)
        if not np.all(np.isfinite(known) if finite else known < np.inf):
            raise ValueError(f"{name} must be finite{'' if finite else ' or -inf'}, got {known}")
    return as_float(value)
