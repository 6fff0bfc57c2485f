"""Distributions made of others, which may be foreign."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.checks import check_distribution, describe, is_distribution
from jaxmc._core.gradients import detached
from jaxmc._core.trees import PyTree
from jaxmc.distributions import _protocol as protocol
from jaxmc.distributions._base import Distribution, Univariate, as_point, call_compiled, spoil
from jaxmc.distributions._discrete import Categorical
from jaxmc.distributions._implicit import follow_cdf
from jaxmc.distributions._noise import Shape
from jaxmc.distributions._search import first_float


def _one_draw(p: Any) -> PyTree:
    """The shapes and dtypes of one draw."""
    return jax.eval_shape(
        lambda: jax.tree.map(lambda leaf: leaf[0], protocol.draw(p, jax.random.key(0), 1))
    )


def _log_probs(p: Any, x: PyTree) -> Array:
    """The log density of each draw on the leading axes of `x`."""
    if isinstance(p, Distribution):
        return p.log_prob(x)
    x = jax.tree.map(jnp.asarray, x)
    fn = functools.partial(protocol.log_prob, p)
    for _ in range(jax.tree.leaves(x)[0].ndim - jax.tree.leaves(_one_draw(p))[0].ndim):
        fn = jax.vmap(fn)
    return fn(x)


class _Composite(Distribution):
    def _parts(self) -> list[Any]:
        raise NotImplementedError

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

    def _free(self) -> PyTree:
        return [protocol.unconstrain(p)[0] for p in self._parts()]

    def _moved_parts(self, free: PyTree) -> list[Any]:
        return [protocol.unconstrain(p)[1](x) for p, x in zip(self._parts(), free, strict=True)]

    def _sizes(self) -> list[int] | None:
        sizes: list[Any] = [protocol.standard_size(p) for p in self._parts()]
        return None if None in sizes else sizes


class Product(_Composite):
    """Independent distributions in any pytree. A draw has the same structure.

    >>> from jaxmc.distributions import Bernoulli, Normal
    >>> p = Product({"x": Normal(jnp.zeros(2), 1.0), "heads": Bernoulli(0.5)})
    >>> jax.tree.map(jnp.shape, p.sample(jax.random.key(0), (3,)))
    {'heads': (3,), 'x': (3, 2)}
    """

    def __init__(self, distributions: PyTree) -> None:
        self.distributions = distributions
        if not self._parts():
            raise ValueError(f"Product needs at least one distribution, got {distributions!r}")
        for p in self._parts():
            check_distribution("each leaf of a Product", p)

    def log_prob(self, x: PyTree) -> Array:
        """The log density: a scalar for one draw, and one for each on leading axes."""
        structure = self._structure()
        try:
            values = structure.flatten_up_to(x)
        except (TypeError, ValueError):
            raise ValueError(
                f"expected a draw of structure {structure}, got {describe(x)}"
            ) from None
        return functools.reduce(operator.add, map(_log_probs, self._parts(), values))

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
        draws, log_probs = zip(*results, strict=True)
        return self._structure().unflatten(draws), functools.reduce(operator.add, log_probs)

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

    def _moved(self, free: PyTree) -> Self:
        return self._replace(distributions=self._structure().unflatten(self._moved_parts(free)))


def _choose(index: Array, options: Sequence[PyTree]) -> PyTree:
    """For each entry of `index`, that option's entry."""

    def choose(*leaves: Array) -> Array:
        dtype = jnp.result_type(*leaves)
        which = jnp.expand_dims(jnp.maximum(index, 0), range(index.ndim, leaves[0].ndim))
        cases = (leaf.astype(dtype) for leaf in leaves)
        return lax.select_n(jnp.broadcast_to(which, leaves[0].shape), *cases)

    return jax.tree.map(choose, *options)


class Mixture(_Composite):
    """A draw from `components[k]`, with probability proportional to `weights[k]`.

    >>> from jaxmc.distributions import Normal
    >>> p = Mixture([0.3, 0.7], [Normal(-5.0, 1.0), Normal(5.0, 1.0)])
    >>> print(f"{p.log_prob(5.0):.4f}")
    -1.2756
    """

    _pathwise = False

    def __init__(self, weights: ArrayLike, components: Sequence[Any]) -> None:
        if not isinstance(components, Sequence):
            raise TypeError(f"components must be a list of distributions, got {components!r:.80}")
        for p in components:
            check_distribution("each component", p)
        self._choice = Categorical(weights)
        self.components = list(components)
        if self._choice._parameter.shape != (len(components),):
            raise ValueError(
                f"expected one weight for each of {len(components)} components, "
                f"got shape {self._choice._parameter.shape}"
            )

    @property
    def weights(self) -> Array:
        return self._choice.probs

    def log_prob(self, x: PyTree) -> Array:
        """The log density: a scalar for one draw, and one for each on leading axes."""
        return call_compiled(self._log_prob, x)

    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x) for each coordinate, if the components are univariate."""
        return call_compiled(self._cdf, as_point(x))

    def quantile(self, u: ArrayLike) -> Array:
        """The least x with cdf(x) ≥ u for each coordinate, by bisection."""
        return call_compiled(self._quantile, as_point(u))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        def tails(p: Any) -> Array:
            if isinstance(p, Univariate):
                return jnp.stack(p._tails(p._broadcast(x)))
            if isinstance(p, Mixture):
                return jnp.stack(p._tails(x))
            if not hasattr(p, "cdf"):
                raise TypeError(f"this Mixture has no cdf, as a {type(p).__name__} has none")
            return jnp.stack([p.cdf(x), 1 - p.cdf(x)])

        terms = [w * tails(p) for w, p in zip(self.weights, self.components, strict=True)]
        below, above = functools.reduce(operator.add, terms)
        return below / (below + above), above / (below + above)

    def _cdf(self, x: Array) -> Array:
        return spoil(~self._invalid() & ~jnp.isnan(x), self._tails(x)[0])

    def _quantile(self, u: Array) -> Array:
        like = jax.eval_shape(self._cdf, u)
        u = jnp.broadcast_to(u, like.shape).astype(like.dtype)

        def reached(x: Array) -> Array:
            below, above = self._tails(x)
            return jnp.where(u <= 0.5, below >= u, above <= 1 - u)

        ends = jnp.full_like(u, jnp.inf)
        x = detached(lambda: first_float(reached, -ends, ends))
        if all(hasattr(p, "quantile") for p in self.components):
            limits = jnp.stack([p.quantile(jnp.round(u)) for p in self.components])
            x = jnp.where(u == 0, limits.min(0), jnp.where(u == 1, limits.max(0), x))
        x = lax.stop_gradient(x)
        moving = follow_cdf(lambda x: self._tails(x)[0], x, u, (u > 0) & (u < 1))
        return spoil(~self._invalid() & (u >= 0) & (u <= 1), moving)

    def _parts(self) -> list[Any]:
        return [self._choice, *self.components]

    def _log_prob(self, x: PyTree) -> Array:
        terms = jnp.stack([_log_probs(p, x) for p in self.components], -1)
        return spoil(~self._invalid(), jax.nn.logsumexp(terms + self._choice.logits, -1))

    def _spoil(self, draws: PyTree) -> PyTree:
        return jax.tree.map(functools.partial(spoil, ~self._invalid()), draws)

    def _draw(self, key: Array, n: int) -> PyTree:
        return self._reparameterize(key, n)[0]

    def _reparameterize(self, key: Array, n: int) -> tuple[PyTree, Array]:
        keys = jax.random.split(key, len(self._parts()))
        (index, log_weight), *options = (
            protocol.reparameterize(p, k, n) for p, k in zip(self._parts(), keys, strict=True)
        )
        draws, log_prob = _choose(index, options)
        return self._spoil(draws), log_weight + log_prob

    def _standard_size(self) -> int | None:
        return None if (sizes := self._sizes()) is None else 1 + max(sizes[1:])

    def _reparameterize_standard(self, z: Array) -> tuple[PyTree, Array]:
        index, log_weight = protocol.reparameterize_standard(self._choice, z[:1])
        options = [
            protocol.reparameterize_standard(p, z[1 : 1 + p._standard_size()])
            for p in self.components
        ]
        x, log_prob = _choose(index, options)
        return self._spoil(x), log_weight + log_prob

    def _moved(self, free: PyTree) -> Self:
        choice, *components = self._moved_parts(free)
        return self._replace(_choice=choice, components=components)
