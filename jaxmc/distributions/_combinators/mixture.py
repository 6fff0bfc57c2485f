"""Finite mixtures."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._core.checks import check_distribution, describe
from jaxmc._core.gradients.order import refuse_derivative
from jaxmc._core.gradients.rules import detached
from jaxmc._core.jaxpr.choices import unless_scored
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.trees import PyTree, is_float, take
from jaxmc.distributions._base import (
    Distribution,
    Univariate,
    as_point,
    call_compiled,
    mask_invalid,
)
from jaxmc.distributions._combinators.composite import Composite, log_probs
from jaxmc.distributions._families.categorical import Categorical
from jaxmc.distributions._interop import protocol
from jaxmc.distributions._math.search import first_float
from jaxmc.distributions._math.special import up_to_one
from jaxmc.distributions._samplers.implicit import implicit_by_cdf

# Up to this many components, it is cheapest to handle each in turn.
_FEW = 4
# A larger derivative is about to overflow float32, and would spoil the others.
_MAX_LOG_RATIO = 80.0
_FIXED_CHOICE = (
    "the draws of a Mixture carry no gradient in its weights: differentiate jaxmc.expectation, or "
    "pass the weights through jax.lax.stop_gradient"
)


def _are_alike(components: Sequence[Any]) -> bool:
    """Tell whether they are the library's own, and differ only in the values of their arrays."""

    def layout(p: Any) -> Any:
        leaves, structure = jax.tree.flatten(p)
        return structure, [jax.typeof(x) if isinstance(x, Array) else object() for x in leaves]

    first = layout(components[0])
    return all(isinstance(p, Distribution) and layout(p) == first for p in components)


def _check_draws(components: Sequence[Any]) -> None:
    distinct = components[:1] if _are_alike(components) else components
    draws = [protocol.example_draw(p) for p in distinct]
    first, *others = (jax.tree.map(lambda x: (x.shape, is_float(x)), draw) for draw in draws)
    for kind, draw in zip(others, draws[1:], strict=True):
        if kind != first:
            raise ValueError(
                f"all components must draw the same shape, and all floats or all integers, got "
                f"{describe(draws[0])} and {describe(draw)}; FromCDF mixes atoms with a density"
            )


def _choose(index: Array, options: Sequence[PyTree]) -> PyTree:
    """Take each entry from the option that `index` names."""

    def choose(*leaves: Array) -> Array:
        dtype = jnp.result_type(*leaves)
        which = jnp.expand_dims(jnp.maximum(index, 0), range(index.ndim, leaves[0].ndim))
        cases = (leaf.astype(dtype) for leaf in leaves)
        return lax.select_n(jnp.broadcast_to(which, leaves[0].shape), *cases)

    return jax.tree.map(choose, *options)


class Mixture(Composite):
    """A draw from `components[k]`, with probability proportional to `weights[k]`.

    Components are any distributions whose draws have one shape. Estimators such as
    `jaxmc.expectation` differentiate in the weights too. `sample` alone cannot, and refuses.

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
        _check_draws(components)

    @property
    def weights(self) -> Array:
        return self._choice.probs

    def log_prob(self, x: PyTree) -> Array:
        """Return the log density: a scalar for one draw, and one for each on leading axes."""
        return call_compiled(self._log_prob, x)

    def cdf(self, x: ArrayLike) -> Array:
        """Return P(X ≤ x) for each coordinate, if the components are univariate."""
        return call_compiled(self._cdf, as_point(x))

    def quantile(self, u: ArrayLike) -> Array:
        """Return the least x with cdf(x) ≥ u for each coordinate, by bisection."""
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

        terms = self._each(tails)
        below, above = jnp.sum(terms * jnp.expand_dims(self.weights, range(1, terms.ndim)), 0)
        return up_to_one(below / (below + above), above), above / (below + above)

    def _cdf(self, x: Array) -> Array:
        return mask_invalid(~self._invalid() & ~jnp.isnan(x), self._tails(x)[0])

    def _quantile(self, u: Array) -> Array:
        like = jax.eval_shape(self._cdf, u)
        u = jnp.broadcast_to(u, like.shape).astype(like.dtype)

        def reached(x: Array) -> Array:
            below, above = self._tails(x)
            return jnp.where(u <= 0.5, below >= u, above <= 1 - u)

        ends = jnp.full_like(u, jnp.inf)
        x = detached(lambda: first_float(reached, -ends, ends))
        if all(hasattr(p, "quantile") for p in self.components):
            limits = self._each(lambda p: p.quantile(jnp.round(u)))
            used = jnp.expand_dims(self.weights > 0, range(1, limits.ndim))
            limits = jnp.where(used, limits, limits[jnp.argmax(self.weights)])
            x = jnp.where(u == 0, limits.min(0), jnp.where(u == 1, limits.max(0), x))
        x = lax.stop_gradient(x)
        moving = implicit_by_cdf(lambda x: self._tails(x)[0], x, u, (u > 0) & (u < 1))
        return mask_invalid(~self._invalid() & (u >= 0) & (u <= 1), moving)

    def _parts(self) -> list[Any]:
        return [self._choice, *self.components]

    def _log_prob(self, x: PyTree) -> Array:
        terms = self._each(lambda p: log_probs(p, x))
        logits, weights = (
            jnp.expand_dims(w, range(1, terms.ndim)) for w in (self._choice.logits, self.weights)
        )
        total = jax.nn.logsumexp(terms + logits, 0)
        # The log of a weight of zero has no derivative, so such a component is added outside it.
        unused = (logits == -jnp.inf) & jnp.isfinite(terms) & jnp.isfinite(total)
        log_ratios = jnp.minimum(jnp.where(unused, terms - total, -jnp.inf), _MAX_LOG_RATIO)
        added = jnp.log1p(jnp.sum(weights * jnp.exp(log_ratios), 0))
        return mask_invalid(~self._invalid(), total + score(added))

    def _invalid(self) -> Array:
        return self._choice._invalid() | self._each(protocol.invalid).any()

    def _stacked(self) -> Any:
        """Stack many like components, so that the program does not grow. Else return None."""
        if len(self.components) > _FEW and _are_alike(self.components):
            return jax.tree.map(lambda *leaves: jnp.stack(leaves), *self.components)
        return None

    def _each(self, fn: Callable[[Any], Array]) -> Array:
        if (stacked := self._stacked()) is not None:
            return jax.vmap(fn)(stacked)
        return jnp.stack([fn(p) for p in self.components])

    def _to_gather(self) -> Any:
        """Return the batch, if fetching parameters for a draw costs less than drawing from all."""
        first = self.components[0]
        if (stacked := self._stacked()) is None:
            return None
        parameters = sum(leaf.size for leaf in jax.tree.leaves(first))
        everything = len(self.components) * (protocol.standard_size(first) or 1)
        return stacked if parameters <= 4 * everything else None

    def _mask_invalid(self, draws: PyTree) -> PyTree:
        return jax.tree.map(functools.partial(mask_invalid, ~self._invalid()), draws)

    def _draw(self, key: Array, n: int) -> PyTree:
        def plain(p: Any, key: Array, n: int) -> tuple[PyTree, Array]:
            return protocol.draw(p, key, n), jnp.zeros(n)

        choice = unless_scored(lambda x: refuse_derivative(x, 1, _FIXED_CHOICE), self._choice)
        return self._replace(_choice=choice)._reparameterize(key, n, plain)[0]

    def _reparameterize(
        self, key: Array, n: int, draw: Callable[..., PyTree] = protocol.reparameterize
    ) -> tuple[PyTree, Array]:
        choice_key, key = jax.random.split(key)
        index, log_weight = draw(self._choice, choice_key, n)
        if (stacked := self._to_gather()) is not None:
            one_each = jax.vmap(lambda p, key: take(draw(p, key, 1), 0))
            draws, log_prob = one_each(take(stacked, index), jax.random.split(key, n))
        else:
            pairs = zip(self.components, jax.random.split(key, len(self.components)), strict=True)
            draws, log_prob = _choose(index, [draw(*pair, n) for pair in pairs])
        return self._mask_invalid(draws), log_weight + log_prob

    def _standard_size(self) -> int | None:
        return None if (sizes := self._sizes()) is None else 1 + max(sizes[1:])

    def _reparameterize_standard(self, z: Array) -> tuple[PyTree, Array]:
        index, log_weight = protocol.reparameterize_standard(self._choice, z[:1])

        def one(p: Any) -> tuple[PyTree, Array]:
            return protocol.reparameterize_standard(p, z[1 : 1 + p._standard_size()])

        if (stacked := self._to_gather()) is not None:
            x, log_prob = one(take(stacked, index))
        else:
            x, log_prob = _choose(index, list(map(one, self.components)))
        return self._mask_invalid(x), log_weight + log_prob

    def _with_offsets(self, free: PyTree) -> Self:
        choice, *components = self._parts_with_offsets(free)
        return self._replace(_choice=choice, components=components)
