"""The settings of JAX under which code is traced.

Strict modes check the user's code, while the library's own relies on NumPy's rules. The matrix
products of both keep all their bits.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax


class Rules(NamedTuple):
    rank_promotion: str
    dtype_promotion: str

    @staticmethod
    def current() -> "Rules":
        return Rules(jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value)

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with (
            jax.numpy_rank_promotion(self.rank_promotion),
            jax.numpy_dtype_promotion(self.dtype_promotion),
        ):
            yield


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Give the highest precision to matrix products for which the user chose none.

    `vmap` turns a matrix times a vector into a product of two matrices, whose operands a GPU
    rounds to 11 bits and a TPU to 8. That changes the model by far more than any error bar.
    """
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """Around the library's own code, also as a decorator. It holds for this thread alone.

    What the user hands to a call may go to the device, as that is what the call asks for.
    """
    rules = Rules("allow", "standard")
    with rules.applied(), full_precision(), jax.transfer_guard_host_to_device("allow"):
        yield
