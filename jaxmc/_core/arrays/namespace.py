"""`xp`: the functions of `jax.numpy`, and a few from its neighbours, each with a NumPy twin."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special
import numpy as np
import scipy.special
from jax import lax

from jaxmc._core.arrays import twins
from jaxmc._core.arrays.blas import on_one_thread
from jaxmc._core.arrays.host_array import apply_ufunc, on_plain_arrays, to_host_array
from jaxmc._core.arrays.mode import on_host

_JAX = jnp, jnp.linalg, jnp.fft, jax.scipy.linalg, jax.nn, jax.scipy.special, lax
_NUMPY = np, np.linalg, scipy.special
_SHARED = {"finfo", "iinfo", "result_type", "promote_types", "issubdtype", "shape", "ndim", "size"}
_BLAS = {*np.linalg.__all__, "cho_solve", "solve_triangular"} - {"diagonal", "outer", "norm"}


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        traced = twins.TRACED.get(name) or _first(_JAX, name)
        if name in _SHARED or not callable(traced):
            found = traced
        elif name in ("stop_gradient", "optimization_barrier"):
            found = lambda tree: tree if on_host() else traced(tree)  # noqa: E731
        elif isinstance(traced, type):
            found = _ScalarType(traced) if isinstance(traced, type(jnp.int32)) else traced
        else:
            found = _dispatch(traced, on_one_thread(_twin(name)) if name in _BLAS else _twin(name))
        setattr(self, name, found)
        return found


class _ScalarType:
    """Such as `xp.int32`, which is both a dtype and a constructor."""

    def __init__(self, kind: Any) -> None:
        self.dtype = kind.dtype
        self._make = _dispatch(kind, lambda x: twins.asarray(x, kind.dtype))

    def __call__(self, x: Any) -> Any:
        return self._make(x)


def _first(modules: tuple[Any, ...], name: str) -> Any:
    for module in modules:
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(f"xp has no {name}")


def _twin(name: str) -> Callable[..., Any]:
    if name in twins.HOST:
        return twins.HOST[name]
    fn = _first(_NUMPY, name)
    return functools.partial(apply_ufunc, fn) if isinstance(fn, np.ufunc) else on_plain_arrays(fn)


def _dispatch(traced: Callable[..., Any], twin: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **options: Any) -> Any:
        if not on_host() or _is_on_device(args):
            return traced(*args, **options)
        try:
            return twin(*args, **options)
        except (np.linalg.LinAlgError, IndexError):  # JAX gives NaN, or clamps the index
            return jax.tree.map(to_host_array, jax.device_get(traced(*args, **options)))

    return call


def _is_on_device(args: Any) -> bool:
    """Tell whether an argument was too large to fetch. Then JAX does the work, where it is."""
    for x in args:
        if not isinstance(x, (np.ndarray, int, float)) and (
            isinstance(x, jax.Array) or (isinstance(x, (list, tuple)) and _is_on_device(x))
        ):
            return True
    return False


xp: Any = _Namespace()
