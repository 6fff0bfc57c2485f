"""One source for two array libraries.

`xp` is `jax.numpy` while anything is traced, and NumPy in the driver of a bare call, where each
operation of JAX's would compile a kernel of its own.
"""

from jaxmc._core.arrays.host_array import HostArray, is_weak, to_host_array
from jaxmc._core.arrays.mode import host_mode, is_tracing, on_host
from jaxmc._core.arrays.namespace import xp

__all__ = ["HostArray", "host_mode", "is_tracing", "is_weak", "on_host", "to_host_array", "xp"]
