"""Small integers that a kernel moves as int8, and that the user sees as int32."""

import enum

import jax.numpy as jnp
from jax import Array

from jaxmc.constraints._sets import Constraint


class Storage(enum.Enum):
    """An answer of `Kernel.free_leaves`: the leaf is not free, and all its values fit in a byte."""

    BYTES = enum.auto()

    def __bool__(self) -> bool:
        return False


class Packed(Constraint):
    """Bytes move four times as fast through a sweep, but a product such as `s @ s` overflows."""

    def constrain(self, z: Array) -> tuple[Array, Array]:
        return z.astype(jnp.int32), jnp.zeros(())

    def unconstrain(self, x: Array) -> Array:
        # An invalid value must not wrap around to a valid one.
        return jnp.clip(x.astype(jnp.int32), -128, 127).astype(jnp.int8)
