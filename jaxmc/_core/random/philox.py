"""Philox 4x32-10 (Salmon et al. 2011), with the 32-bit stream of JAX's `philox4x32` keys.

JAX 0.10 cannot compile `lax.mulhi`, and so its own Philox, for several devices.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.extend.random import define_prng_impl
from jax.interpreters import mlir

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.jaxpr.primitives import elementwise

_MULTIPLIERS = np.uint32(0xD2511F53), np.uint32(0xCD9E8D57)
_KEY_STEPS = np.uint32(0x9E3779B9), np.uint32(0xBB67AE85)


def _lower_high_word(context: Any, a: Any, b: Any) -> Any:
    """For several devices, through a product of double width, which is a little slower."""
    if getattr(context.module_context.axis_context, "num_devices", None) == 1:
        return mlir.lower_fun(lax.mulhi, multiple_results=False)(context, a, b)
    width = a.type.element_type.width
    wide = ir.RankedTensorType.get(a.type.shape, ir.IntegerType.get_unsigned(2 * width))
    product = stablehlo.multiply(stablehlo.convert(wide, a), stablehlo.convert(wide, b))
    shift = ir.DenseElementsAttr.get_splat(wide, ir.IntegerAttr.get(wide.element_type, width))
    high = stablehlo.shift_right_logical(product, stablehlo.constant(shift))
    return [stablehlo.convert(a.type, high)]


_high_word = elementwise("high_word", lax.mulhi)
mlir.register_lowering(_high_word, _lower_high_word)


def high_word(a: Array, b: Any) -> Array:
    """The upper 32 bits of the product of two uint32 arrays."""
    return xp.mulhi(a, b) if on_host() else _high_word.bind(*jnp.broadcast_arrays(a, b))


def _hash(key: Array, *counter: Any) -> tuple[Array, ...]:
    return (_ten_rounds if on_host() else _compiled_rounds)(key, *counter)


def _ten_rounds(key: Array, *counter: Array) -> tuple[Array, ...]:
    (k0, k1), (x0, x1, x2, x3), (m0, m1) = key, xp.broadcast_arrays(*counter), _MULTIPLIERS
    for _ in range(10):
        x0, x1, x2, x3 = high_word(x2, m1) ^ x1 ^ k0, x2 * m1, high_word(x0, m0) ^ x3 ^ k1, x0 * m0
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return x0, x1, x2, x3


_compiled_rounds = jax.jit(_ten_rounds)


def _count(shape: tuple[int, ...]) -> Array:
    if math.prod(shape) > 2**32:
        raise ValueError(f"at most 2**32 random numbers can be made at once, got shape {shape}")
    if on_host():
        return xp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    strides = [np.uint32(math.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    terms = (lax.broadcasted_iota(np.uint32, shape, axis) * s for axis, s in enumerate(strides))
    return functools.reduce(jnp.add, terms, jnp.zeros(shape, np.uint32))


_ZERO = np.uint32(0)


def split_words(key: Array, shape: tuple[int, ...]) -> Array:
    return xp.stack(_hash(key, _ZERO, _ZERO, _ZERO, _count(shape))[:2], axis=-1)


def fold_into_words(key: Array, data: Any) -> Array:
    return xp.stack(_hash(key, _ZERO, _ZERO, _ZERO, xp.asarray(data, np.uint32))[:2])


def bits_of_words(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    x0, x1, x2, x3 = _hash(key, _ZERO, _count(shape), _ZERO, _ZERO)
    if width == 64:
        return x0.astype(np.uint64) << 32 | x1
    return (x0 ^ x1 ^ x2 ^ x3).astype(f"uint{width}")


PHILOX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="philox4x32")),
    split=split_words,
    random_bits=bits_of_words,
    fold_in=fold_into_words,
    name="jaxmc_philox",
    tag="jaxmc",
)
