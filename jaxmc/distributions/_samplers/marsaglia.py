"""Gamma draws by the method of Marsaglia and Tsang (2000), for whole arrays at a time."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.runtime.control import materialize
from jaxmc.distributions._math.noise import Shape, normal_quantile, random_word_pairs, to_uniform
from jaxmc.distributions._samplers.rejection import accepted_draws


def _trial(key: Array, a: Array, shape: Shape) -> Array:
    """Make one proposal for each draw, and +inf where it is rejected."""
    words = materialize(random_word_pairs(key, shape, a.dtype))
    small = a < 1  # drawn as Gamma(a + 1) u^(1/a)
    d = jnp.where(small, a + 1, a) - 1 / 3
    t = normal_quantile(*to_uniform(words[0])) * lax.rsqrt(9 * d)
    log_root = jnp.log1p(t)
    series = -(t**4) * (1 / 4 - t * (1 / 5 - t / 6))
    direct = log_root - t * (1 - t * (1 / 2 - t / 3))
    log_acceptance = 3 * d * jnp.where(abs(t) < jnp.finfo(a.dtype).eps ** (1 / 6), series, direct)
    # In an accepted trial this is again the log of an independent uniform, so it serves as u.
    margin = jnp.log(to_uniform(words[1])[0]) - log_acceptance
    y = 3 * log_root + jnp.where(small, margin / a, 0)
    return jnp.where((t <= -1) | (margin > 0), jnp.inf, y)


def log_gamma_draws(key: Array, a: Array, shape: Shape) -> Array:
    """Return log(x / a) for draws x of Gamma(a, 1). The log does not underflow for small a."""
    y = accepted_draws(_trial, key, a, shape)
    return y + jnp.log1p(jnp.where(a < 1, 2 / 3, -1 / 3) / a)
