"""The random numbers of a step, from a single call of the generator.

Each call, and each split of a key, is ten rounds of Philox to compile and to run.
"""

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.random import keys
from jaxmc._core.runtime.control import materialize
from jaxmc.distributions._math.noise import normal_quantile, polynomial

# The normal quantile over s = 2u - 1, as a polynomial in -log(1 - s²), lowest order first.
_QUANTILE = (1.253437, 0.3271, 0.01845218, -0.005001822, 0.0004065132, -1.196031e-05)


def numbered_key(words: Array, index: Array | int) -> Array:
    """A key for each `index`, from the random `words` of one.

    Philox is built so that neighbouring keys give independent streams (Salmon et al. 2011).
    """
    return keys.key_of(words + xp.asarray(index).astype(np.uint32))


def stored_split(key: Array, count: int) -> Array:
    """Split `key`, and store the new ones. A CPU would derive them again wherever they are used."""
    words = materialize(jax.random.key_data(jax.random.split(key, count)))
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def step_noise(key: Array, like: Array, num_uniforms: int) -> tuple[Array, Array]:
    """Unit normals shaped `like` [dim, chains], and uniforms [num_uniforms, chains] in (0, 1)."""
    dim, chains = like.shape
    info = xp.finfo(like.dtype)
    words = keys.bits(key, (dim + num_uniforms, chains), f"uint{info.bits}")
    # The midpoints of a grid on (0, 1), which is exactly symmetric.
    cell = (words >> (info.bits - info.nmant)).astype(f"int{info.bits}")
    u = materialize((2 * cell + 1).astype(like.dtype) * float(info.eps / 2))
    return normal_quantile(u[:dim], 1 - u[:dim]), u[dim:]


def walk_noise(key: Array, like: Array) -> tuple[Array, Array]:
    """As `step_noise` with one uniform, at under half the cost: the normals have three digits.

    A random walk is exact for any steps that are symmetric, and these are so to the last bit.
    """
    dim, chains = like.shape
    words = materialize(keys.bits(key, ((dim + 1) // 2 + 1, chains), xp.uint32))
    halves = (words[1:] >> xp.array([0, 16], xp.uint32)[:, None, None]) & 0xFFFF
    cell = halves.reshape(-1, chains)[:dim].astype(xp.int32)
    signed = (2 * cell - 0xFFFF).astype(like.dtype) * 2.0**-16
    w = -xp.log((1 - signed) * (1 + signed))
    ratio = polynomial(_QUANTILE, w)
    return signed * ratio, (words[0].astype(like.dtype) + 0.5) * 2.0**-32
