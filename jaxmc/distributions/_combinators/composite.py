"""The base of products and mixtures, whose parts may be foreign."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.trees import PyTree
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.noise import Shape


def log_probs(p: Any, x: PyTree) -> Array:
    """Return the log density of each draw on the leading axes of `x`."""
    if isinstance(p, Distribution):
        return p.log_prob(x)
    x = jax.tree.map(jnp.asarray, x)
    fn = functools.partial(protocol.log_prob, p)
    for _ in range(jax.tree.leaves(x)[0].ndim - jax.tree.leaves(protocol.example_draw(p))[0].ndim):
        fn = jax.vmap(fn)
    return fn(x)


class Composite(Distribution):
    def _parts(self) -> list[Any]:
        raise NotImplementedError

    @property
    def _is_scored(self) -> bool:  # type: ignore[override]
        rough = [p for p in self._parts() if not protocol.is_pathwise(p)]
        return bool(rough) and all(isinstance(p, Distribution) and p._is_scored for p in rough)

    def _draw(self, key: Array, n: int) -> PyTree:
        raise NotImplementedError

    def _reparameterize_standard(self, z: Array) -> tuple[PyTree, Array]:
        raise NotImplementedError

    def _sample(self, key: Array, shape: Shape) -> PyTree:
        draws = self._draw(key, int(np.prod(shape)))
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), draws)

    def _from_standard(self, z: Array) -> PyTree:
        return self._reparameterize_standard(z)[0]

    def _invalid(self) -> Array:
        return functools.reduce(operator.or_, map(protocol.invalid, self._parts()))

    def _zero_offsets(self) -> PyTree:
        return [protocol.unconstrain(p)[0] for p in self._parts()]

    def _parts_with_offsets(self, free: PyTree) -> list[Any]:
        return [protocol.unconstrain(p)[1](x) for p, x in zip(self._parts(), free, strict=True)]

    def _sizes(self) -> list[int] | None:
        sizes: list[Any] = [protocol.standard_size(p) for p in self._parts()]
        return None if None in sizes else sizes
