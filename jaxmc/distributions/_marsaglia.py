"""Gamma draws by the method of Marsaglia and Tsang (2000), for whole arrays at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.hardware.control import materialize
from jaxmc.distributions._noise import Shape, normal_quantile, random_word_pairs, to_uniform
from jaxmc.distributions._search import lookup

# Over 95% of trials are accepted, so no draw ever needs this many rounds.
_MAX_ROUNDS = 100
# Draws that share a word of flags, and the least number of draws for which that pays.
_GROUP = 32
_MANY = 2048


def _trial(key: Array, a: Array, shape: Shape) -> Array:
    """One proposal for each draw, and +inf where it is rejected."""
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


def _repeat(
    pending: Callable[[Any], Array], step: Callable[..., Any], key: Array, state: Any
) -> Any:
    def unfinished(carry: tuple[Any, int]) -> Array:
        return pending(carry[0]).any() & (carry[1] < _MAX_ROUNDS)

    def advance(carry: tuple[Any, int]) -> tuple[Any, int]:
        return step(jax.random.fold_in(key, carry[1]), carry[0]), carry[1] + 1

    return lax.while_loop(unfinished, advance, (state, 0))[0]


def _few(key: Array, a: Array, shape: Shape) -> Array:
    def retry(key: Array, y: Array) -> Array:
        return jnp.where(y == jnp.inf, _trial(key, a, shape), y)

    return _repeat(lambda y: y == jnp.inf, retry, key, jnp.full(shape, jnp.inf, a.dtype))


def _many(key: Array, a: Array, shape: Shape) -> Array:
    """After one trial for all, each round retries only one rejected draw in each group."""
    first_key, retry_key = jax.random.split(key)
    size = math.prod(shape)
    groups = -(-size // _GROUP)
    if a.ndim:
        a = jnp.pad(jnp.broadcast_to(a, shape).ravel(), (0, _GROUP * groups - size), "edge")
    y = _trial(first_key, a, (_GROUP * groups,))
    rejected = (y == jnp.inf).reshape(_GROUP, groups).astype(jnp.uint32)
    flags = jnp.sum(rejected << jnp.arange(_GROUP, dtype=jnp.uint32)[:, None], 0, dtype=jnp.uint32)

    def retry(key: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        y, flags = state
        lowest = flags & -flags
        row = lax.population_count(lowest - 1).astype(int)  # past the end if no flag is set
        index = row * groups + jnp.arange(groups)
        new = _trial(key, lookup(a, jnp.minimum(index, len(y) - 1)) if a.ndim else a, (groups,))
        y = y.at[index].set(new, mode="drop", unique_indices=True)
        return y, jnp.where(new == jnp.inf, flags, flags ^ lowest)

    y, _ = _repeat(lambda state: state[1] != 0, retry, retry_key, (y, flags))
    return y[:size].reshape(shape)


def log_gamma_draws(key: Array, a: Array, shape: Shape) -> Array:
    """log(x / a) for draws x of Gamma(a, 1). The log does not underflow for small a."""
    y = (_few if math.prod(shape) < _MANY else _many)(key, a, shape)
    return y + jnp.log1p(jnp.where(a < 1, 2 / 3, -1 / 3) / a)
