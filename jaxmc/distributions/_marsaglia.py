"""Gamma draws by the method of Marsaglia and Tsang (2000), for whole arrays at a time."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.distributions._noise import Shape, normal_quantile, random_words, to_uniform

# Over 95% of trials are accepted, so no draw ever needs this many.
_MAX_ROUNDS = 40


def log_gamma_draws(key: Array, a: Array, shape: Shape) -> Array:
    """log(x / a) for draws x of Gamma(a, 1). The log does not underflow for small a."""
    trial_key, boost_key = jax.random.split(key)
    small = a < 1  # drawn as Gamma(a + 1) u^(1/a)
    d = jnp.where(small, a + 1, a) - 1 / 3
    c = lax.rsqrt(9 * d)

    def trial(state: tuple[Array, int]) -> tuple[Array, int]:
        y, rounds = state
        words = random_words(jax.random.fold_in(trial_key, rounds), (2, *shape), a.dtype)
        z = normal_quantile(*to_uniform(words[0]))
        t = c * z
        log_root = jnp.log1p(t)
        series = -(t**4) * (1 / 4 - t * (1 / 5 - t / 6))
        exact = log_root - t * (1 - t * (1 / 2 - t / 3))
        remainder = jnp.where(abs(t) < jnp.finfo(a.dtype).eps ** (1 / 6), series, exact)
        rejected = (t <= -1) | (to_uniform(words[1])[0] > jnp.exp(3 * d * remainder))
        return jnp.where((y == jnp.inf) & ~rejected, 3 * log_root, y), rounds + 1

    y, _ = lax.while_loop(
        lambda state: jnp.any(state[0] == jnp.inf) & (state[1] < _MAX_ROUNDS),
        trial,
        (jnp.full(shape, jnp.inf, a.dtype), 0),
    )
    boost = jnp.log(to_uniform(random_words(boost_key, shape, a.dtype))[0]) / a
    return y + jnp.log1p(jnp.where(small, 2 / 3, -1 / 3) / a) + jnp.where(small, boost, 0)
