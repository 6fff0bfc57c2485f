"""JAX's strict modes check the user's code. The library's own relies on NumPy's rules."""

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
def lenient() -> Iterator[None]:
    """Around the library's own code, also as a decorator. It holds for this thread alone.

    What the user hands to a call may go to the device, as that is what the call asks for.
    """
    with Rules("allow", "standard").applied(), jax.transfer_guard_host_to_device("allow"):
        yield
