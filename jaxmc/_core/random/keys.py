"""PRNG keys: any kind comes in, and one fast kind is used inside."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.arrays import on_host, to_host_array, xp
from jaxmc._core.random.philox import PHILOX, bits_of_words, fold_into_words, split_words
from jaxmc._core.runtime.compile import hoisted

T = TypeVar("T")

# Philox compiles to one fused kernel. On CPUs JAX's default generator is a loop, several times
# slower for large draws and far slower for the small ones inside a scan.
_GENERATOR = PHILOX


def check_key(key: Any) -> None:
    """Raise unless `key` is one typed or legacy PRNG key."""
    if isinstance(key, Array | np.ndarray):
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        if typed or (key.dtype == jnp.uint32 and key.ndim > 0):
            if key.ndim == (0 if typed else 1):
                return
            raise ValueError(f"expected one PRNG key, got shape {key.shape}; vmap over many keys")
    raise TypeError(
        f"the first argument must be a PRNG key such as jax.random.key(0), got {key!r:.60}"
    )


def fast_key(key: Array) -> Array:
    """The library's own kind of key, determined by `key`, which must not be used again."""
    check_key(key)
    words = jax.random.key_data(key)
    if words.shape != (2,):
        # Other sizes are hashed by Threefry, whose result under vmap depends on each key alone.
        hashed = jax.random.key(0, impl="threefry2x32")
        for word in words:
            hashed = jax.random.fold_in(hashed, word)
        words = jax.random.key_data(hashed)
    elif jax.random.key_impl(key) == _GENERATOR:
        return key
    return key_of(words)


def words_of(key: Array) -> Array:
    """Return the words of a fast key, as `xp` takes them."""
    words = jax.random.key_data(key)
    return to_host_array(jax.device_get(words)) if on_host() else words


def key_of(words: Array) -> Array:
    """Undo `words_of`."""
    return jax.random.wrap_key_data(
        jax.device_put(np.asarray(words)) if on_host() else words, impl=_GENERATOR
    )


# The functions of `jax.random`, for fast keys. The host draws the same numbers by itself.


def split(key: Array, count: int = 2) -> list[Array]:
    if on_host():
        return list(map(key_of, split_words(words_of(key), (count,))))
    return list(jax.random.split(key, count))


def fold_in(key: Array, data: Array | int) -> Array:
    return (
        key_of(fold_into_words(words_of(key), data)) if on_host() else jax.random.fold_in(key, data)
    )


def bits(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    if on_host():
        return bits_of_words(words_of(key), 8 * np.dtype(dtype).itemsize, shape)
    return jax.random.bits(key, shape, dtype)


def uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    if not on_host():
        return jax.random.uniform(key, shape, dtype)
    info = xp.finfo(dtype)
    cells = bits(key, shape, f"uint{info.bits}") >> (info.bits - info.nmant)
    return cells.astype(dtype) * float(info.eps)


@hoisted
def call_with_key(fn: Callable[..., T], key: Array, *args: Any) -> T:
    """Call a user's sampler with a fast key, or with a Threefry key if it takes no other."""
    try:
        return fn(key, *args)
    except NotImplementedError:  # jax.random.poisson, for one
        words = jax.random.key_data(key)
        return fn(jax.random.wrap_key_data(words, impl="threefry2x32"), *args)


def hashed(words: Array) -> Array:
    """Scramble uint32 words as MurmurHash3's finaliser does, where there is no key to draw with."""
    words = (words ^ words >> 16) * jnp.uint32(0x85EBCA6B)
    return (words ^ words >> 13) * jnp.uint32(0xC2B2AE35)
