"""Independent distributions in a pytree."""

import functools
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import check_distribution, describe, is_distribution
from jaxmc._core.trees import PyTree
from jaxmc.distributions._combinators.composite import Composite, log_probs
from jaxmc.distributions._interop import protocol


class Product(Composite):
    """Independent distributions in any pytree. A draw has the same structure.

    >>> from jaxmc.distributions import Bernoulli, Normal
    >>> p = Product({"x": Normal(jnp.zeros(2), 1.0), "heads": Bernoulli(0.5)})
    >>> jax.tree.map(jnp.shape, p.sample(jax.random.key(0), (3,)))
    {'heads': (3,), 'x': (3, 2)}
    """

    _is_gaussian = True

    def __init__(self, distributions: PyTree) -> None:
        self.distributions = distributions
        if not self._parts():
            raise ValueError(f"Product needs at least one distribution, got {distributions!r}")
        for p in self._parts():
            check_distribution("each leaf of a Product", p)

    def log_prob(self, x: PyTree) -> Array:
        """Return the log density: a scalar for one draw, and one for each on leading axes."""
        structure = self._structure()
        try:
            values = structure.flatten_up_to(x)
        except (TypeError, ValueError):
            raise ValueError(
                f"expected a draw of structure {structure}, got {describe(x)}"
            ) from None
        return functools.reduce(operator.add, map(log_probs, self._parts(), values))

    @property
    def _pathwise(self) -> bool:  # type: ignore[override]
        return all(map(protocol.is_pathwise, self._parts()))

    def _parts(self) -> list[Any]:
        return jax.tree.leaves(self.distributions, is_leaf=is_distribution)

    def _structure(self) -> Any:
        return jax.tree.structure(self.distributions, is_leaf=is_distribution)

    def _with_keys(self, fn: Callable[..., Any], key: Array, n: int) -> list[Any]:
        parts = self._parts()
        return [fn(p, k, n) for p, k in zip(parts, jax.random.split(key, len(parts)), strict=True)]

    def _join(self, results: list[tuple[PyTree, Array]]) -> tuple[PyTree, Array]:
        draws, terms = zip(*results, strict=True)
        return self._structure().unflatten(draws), functools.reduce(operator.add, terms)

    def _draw(self, key: Array, n: int) -> PyTree:
        return self._structure().unflatten(self._with_keys(protocol.draw, key, n))

    def _reparameterize(self, key: Array, n: int) -> tuple[PyTree, Array]:
        return self._join(self._with_keys(protocol.reparameterize, key, n))

    def _standard_size(self) -> int | None:
        return None if (sizes := self._sizes()) is None else sum(sizes)

    def _reparameterize_standard(self, z: Array) -> tuple[PyTree, Array]:
        pieces = jnp.split(z, np.cumsum(self._sizes() or [])[:-1])
        return self._join(list(map(protocol.reparameterize_standard, self._parts(), pieces)))

    def _to_standard(self, x: PyTree) -> Array:
        values = self._structure().flatten_up_to(x)
        return jnp.concatenate(list(map(protocol.to_standard, self._parts(), values)))

    def _with_offsets(self, free: PyTree) -> Self:
        return self._replace(
            distributions=self._structure().unflatten(self._parts_with_offsets(free))
        )


def slow_leaves(p: Any) -> list[bool]:
    """Tell, for each leaf of a draw, whether it comes from a part with no quick map of normals."""
    if isinstance(p, Product):
        return [x for part in p._parts() for x in slow_leaves(part)]
    return [not protocol.has_quick_map(p)] * len(jax.tree.leaves(protocol.example_draw(p)))
