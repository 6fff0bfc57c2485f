"""Gibbs updates that cross to the far side of the conditional, to suppress random walks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import check_callable, check_count, check_same_shapes
from jaxmc._core.runtime.compile import hoisted
from jaxmc._core.trees import PyTree, is_traced, take
from jaxmc.distributions import MultivariateNormal, Normal
from jaxmc.distributions._base import Univariate
from jaxmc.distributions._interop.protocol import draw, example_draw, log_prob
from jaxmc.mcmc._kernels.conditional import Conditional


class _Reversible(Conditional):
    """A move that is reversible for the conditional, so it can be corrected like a draw from it."""

    def __init__(self, conditional: Callable[[PyTree], Any]) -> None:
        check_callable("conditional", conditional)
        super().__init__(conditional, None)

    def _move(self, key: Array, law: Any, old: PyTree) -> PyTree:
        raise NotImplementedError

    @hoisted
    def _propose(self, key: Array, whole: PyTree, block: PyTree) -> tuple[PyTree, Array, Array]:
        law = self._law(whole)
        check_same_shapes(self._title, example_draw(law), block)
        new = self._move(key, law, block)
        return new, log_prob(law, block), log_prob(law, new)


class Overrelaxed(_Reversible):
    """Over-relaxation of a block whose conditional is Gaussian (Adler 1981).

    Args:
        conditional: `conditional(position)` returns a `Normal` or a `MultivariateNormal`.
        alpha: In (-1, 1): the new deviation from the conditional mean is `alpha` times the old
            one, plus noise. 0 is plain Gibbs; the stronger the correlations, the nearer -1 is best.

    >>> from jaxmc import mcmc
    >>> def log_density(p):
    ...     return -(p["a"] ** 2 - 1.6 * p["a"] * p["b"] + p["b"] ** 2) / 0.72
    >>> a = Overrelaxed(lambda p: Normal(0.8 * p["b"], 0.6), alpha=-0.5)
    >>> b = Overrelaxed(lambda p: Normal(0.8 * p["a"], 0.6), alpha=-0.5)
    >>> kernel = mcmc.Gibbs({"a": a, "b": b})
    >>> chains = mcmc.sample(jax.random.key(0), log_density, {"a": 0.0, "b": 0.0}, kernel=kernel)
    >>> f"{chains.draws['a'].std():.1f}"
    '1.0'
    """

    def __init__(self, conditional: Callable[[PyTree], Any], alpha: float = -0.9) -> None:
        if np.ndim(alpha) or not (is_traced(alpha) or -1 < alpha < 1):
            raise ValueError(f"alpha must be a number strictly between -1 and 1, got {alpha}")
        super().__init__(conditional)
        self.alpha = alpha

    def _move(self, key: Array, law: Any, old: PyTree) -> PyTree:
        if not isinstance(law, Normal | MultivariateNormal):
            raise TypeError(
                f"Overrelaxed needs a Normal or MultivariateNormal conditional, got "
                f"{type(law).__name__}; use OrderedOverrelaxed"
            )
        mean, fresh = law.loc, draw(law, key, 1)[0]
        return mean + self.alpha * (old - mean) + jnp.sqrt(1 - self.alpha**2) * (fresh - mean)


class OrderedOverrelaxed(_Reversible):
    """Ordered over-relaxation, for any conditional, continuous or discrete (Neal 1998).

    The old value is ranked among `num_draws` draws from the conditional, and replaced by the one
    of opposite rank. The coordinates of a univariate family, such as `Gamma`, are ranked apart.
    Any other distribution ranks whole draws by the sum of their coordinates.

    Args:
        conditional: `conditional(position)` returns the block's distribution.
        num_draws: 1 is plain Gibbs; more give stronger over-relaxation at a proportional cost.

    >>> from jaxmc import distributions as dist, mcmc
    >>> law = dist.Gamma(3.0, 1.0)
    >>> kernel = OrderedOverrelaxed(lambda x: law, num_draws=5)
    >>> f"{mcmc.sample(jax.random.key(0), law.log_prob, 1.0, kernel=kernel).draws.mean():.1f}"
    '3.0'
    """

    def __init__(self, conditional: Callable[[PyTree], Any], num_draws: int = 20) -> None:
        super().__init__(conditional)
        self.num_draws = check_count("num_draws", num_draws)

    def _move(self, key: Array, law: Any, old: PyTree) -> PyTree:
        draw_key, tie_key = jax.random.split(key)
        pool = jax.tree.map(
            lambda x, xs: jnp.concatenate([x[None], xs]), old, draw(law, draw_key, self.num_draws)
        )
        if isinstance(law, Univariate):
            heights = pool
        else:
            heights = sum(x.reshape(len(x), -1).sum(1) for x in jax.tree.leaves(pool))
        # Ties are ranked at random, which keeps the move reversible for discrete laws.
        order = jnp.lexsort([jax.random.bits(tie_key, heights.shape), heights], axis=0)
        rank = jnp.argmax(order == 0, axis=0, keepdims=True)
        chosen = jnp.take_along_axis(order, self.num_draws - rank, axis=0)
        if heights is pool:
            return jnp.take_along_axis(pool, chosen, axis=0)[0]
        return take(pool, chosen[0])
