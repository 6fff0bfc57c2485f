"""The proposal family that is fitted by default."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core import checks
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.runtime.memory import IN_PARTS, check_peak
from jaxmc._core.trees import Node, PyTree
from jaxmc.distributions._base import as_shape, call_compiled
from jaxmc.distributions._interop import protocol
from jaxmc.importance._fitting.budget import mixture_size
from jaxmc.importance._fitting.stages import FAMILIES
from jaxmc.importance._proposal.flow import MAX_DIMENSION
from jaxmc.importance._proposal.mixture import MAX_COMPONENTS, Blend


class Adaptive(Node):
    """A proposal for `fit_proposal`, in the space where `reference` is a unit normal.

    It holds a mixture of Student-like ellipses and a map of each axis, as in vegas. The fit keeps
    whichever does best, or `reference` itself. If that is poor and the budget is large, it goes on
    to a mixture of normalising flows. It is defensive (Hesterberg 1995): 1/32 of the draws come
    from `reference`, so weights against that are at most 32, and 1/64 have heavier tails.

    Args:
        reference: One of `jaxmc.distributions`. It gives the support, the shape of a draw and a
            first guess of the scale; until fitted, the proposal equals it.
        num_components: The size of the mixture; by default 8, or fewer above 16 dimensions.
        rank: The directions in which each component may be correlated; by default all of them up
            to 24 dimensions, and 8 beyond. Every axis has its own scale besides.
        family: "mixture", "axes" or "flow" to force that form, or "auto". A flow takes up to 40
            dimensions.

    >>> from jaxmc.distributions import Normal
    >>> Adaptive(Normal(jnp.zeros(3), 10.0)).sample(jax.random.key(0), (5,)).shape
    (5, 3)
    """

    _static = ("family",)

    def __init__(
        self,
        reference: Any,
        *,
        num_components: int | None = None,
        rank: int | None = None,
        family: str = "auto",
    ) -> None:
        dimension = protocol.standard_size(reference)
        if not dimension:
            raise TypeError(
                "reference must be a known map of normals: build it from jaxmc.distributions, got "
                f"{reference!r:.80}"
            )
        checks.check_option("family", family, FAMILIES)
        if family == "flow" and dimension > MAX_DIMENSION:
            raise ValueError(f"a flow takes at most {MAX_DIMENSION} dimensions, got {dimension}")
        count, default_rank = mixture_size(dimension)
        if num_components is not None:
            count = checks.check_count("num_components", num_components)
        if count > MAX_COMPONENTS:
            raise ValueError(f"num_components must be at most {MAX_COMPONENTS}, got {count}")
        rank = default_rank if rank is None else min(checks.check_count("rank", rank), dimension)
        self.reference, self.family = reference, family
        self._blend = Blend.initial(dimension, count, rank, jnp.result_type(float))

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> PyTree:
        """Independent draws, with `shape` ahead of the shape of one draw."""
        check_key(key)
        return call_compiled(self._sample, key, as_shape(shape))

    def log_prob(self, x: PyTree) -> Array:
        """The log density: a scalar for one draw, and one for each on leading axes.

        A discrete or mixture `reference` leaves it without a closed form. The functions of
        `jaxmc.importance` do not need it.
        """
        return call_compiled(self._log_prob, x, self.reference.log_prob(x))

    def _draw(self, key: Array, n: int) -> tuple[PyTree, Array]:
        """Draws [n, ...], and the log of their density over that of `reference`."""
        z = self._blend.draw(key, n)
        draws = jax.vmap(lambda z: protocol.from_standard(self.reference, z), 1)(z)
        return draws, self._blend.densities(z).log_ratio

    def _sample(self, key: Array, shape: tuple[int, ...]) -> PyTree:
        n = math.prod(shape)

        def draw() -> PyTree:
            return self._draw(fast_key(key), n)[0]

        check_peak(f"{n} draws", draw, n * self._blend.components.loc.size, IN_PARTS)
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), draw())

    def _log_prob(self, x: PyTree, log_reference: Array) -> Array:
        shape = log_reference.shape
        flat = jax.tree.map(lambda x: jnp.reshape(x, (-1, *jnp.shape(x)[len(shape) :])), x)
        z = jax.vmap(lambda x: protocol.to_standard(self.reference, x), out_axes=1)(flat)
        total = log_reference + self._blend.densities(z).log_ratio.reshape(shape)
        return jnp.where(log_reference == -jnp.inf, -jnp.inf, total)


def fitted_as(reference: Any, blend: Blend, family: str = "auto") -> Adaptive:
    fitted = object.__new__(Adaptive)
    fitted.reference, fitted.family, fitted._blend = reference, family, blend
    return fitted
