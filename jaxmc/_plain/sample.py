"""Independent draws, or one scramble of Sobol points."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core import checks
from jaxmc._core.random.keys import check_key, fast_key
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.memory import IN_PARTS, check_peak
from jaxmc._core.trees import PyTree
from jaxmc._plain.designs import check_has_map
from jaxmc._sobol import Sobol
from jaxmc.distributions._interop import protocol


def sample(key: Array, p: Any, *, num_samples: int, qmc: bool = False) -> PyTree:
    """Draw from a distribution. Continuous draws are differentiable in its parameters.

    Args:
        key: A PRNG key.
        p: A distribution.
        num_samples: The number of draws.
        qmc: Use scrambled Sobol points (Owen 1995), which are most even at a power of two. Each
            follows `p`, but they are not independent: for an error bar, use several keys.

    Returns:
        The draws, with leaves [num_samples, ...].

    >>> from jaxmc.distributions import Uniform
    >>> x = sample(jax.random.key(0), Uniform(0.0, 4.0), num_samples=4, qmc=True)
    >>> sorted(x.astype(int).tolist())
    [0, 1, 2, 3]
    """
    check_key(key)
    checks.check_distribution("p", p)
    checks.check_option("qmc", qmc, (False, True))
    if qmc:
        check_has_map(p)
    return _sample(key, p, checks.check_count("num_samples", num_samples), bool(qmc))


@compiled
def _sample(key: Array, p: Any, count: int, qmc: bool) -> PyTree:
    def draw() -> PyTree:
        if not qmc:
            return protocol.draw(p, fast_key(key), count)
        sobol = Sobol(fast_key(key), protocol.standard_size(p) or 0, count, 1)
        z = sobol.normal(jnp.arange(count))[:, 0]
        return jax.vmap(lambda z: protocol.from_standard(p, z))(z)

    size = sum(leaf.size for leaf in jax.tree.leaves(protocol.example_draw(p)))
    check_peak(f"{count} draws", draw, count * size, IN_PARTS)
    return draw()
