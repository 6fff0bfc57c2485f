"""Fresh PRNG keys, as a distribution."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.random.keys import fast_key
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._math.noise import Shape


def _as_keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")  # which every sampler takes


class Key(Distribution):
    """A fresh typed PRNG key for each draw, for an `f` that simulates for itself.

    Derivatives hold the key fixed, and treat what `f` draws from it as they do other draws. Its
    `log_prob` is 0, and it combines with others in a `Product`.

    >>> import jaxmc
    >>> def walk(key):
    ...     return jax.random.normal(key, (10,)).sum() ** 2
    >>> f"{jaxmc.expectation(jax.random.key(0), walk, Key(), num_samples=100_000).value:.0f}"
    '10'
    """

    def _log_prob(self, x: Array) -> Array:
        return jnp.zeros(x.shape)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return _as_keys(jax.random.key_data(jax.random.split(fast_key(key), shape)))

    def _standard_size(self) -> int:
        return 2

    def _from_standard(self, z: Array) -> Array:
        """Use the bits of `z` as a key, since any two distinct keys give independent streams."""
        bits = lax.bitcast_convert_type(lax.stop_gradient(z).astype(jnp.float32), jnp.uint32)
        return _as_keys(bits)
