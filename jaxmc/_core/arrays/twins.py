"""The functions of `xp` that NumPy lacks, or defines in another way than JAX."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import lax

from jaxmc._core.arrays.host_array import (
    HostArray,
    WeakArray,
    apply_ufunc,
    on_plain_arrays,
    promote,
    to_host_array,
)


def _nextafter(x: Any, toward: Any) -> Any:
    """Take the step by arithmetic in float64, whose bits a TPU cannot read.

    A little over half a gap rounds to the neighbour. No step is less than the least normal float.
    """
    if jnp.result_type(x, toward) != np.float64:
        return jnp.nextafter(x, toward)
    info = np.finfo(np.float64)
    share, tiny, most = (float(y) for y in (info.epsneg * (1 + info.eps), info.tiny, info.max))
    step = jnp.maximum(share * jnp.minimum(jnp.abs(x), most), tiny)
    return jnp.clip(toward, jnp.minimum(x - step, most), jnp.maximum(x + step, -most))


HOST: dict[str, Callable[..., Any]] = {}
# A lower triangle is all that either library reads.
TRACED: dict[str, Callable[..., Any]] = {
    "cholesky": functools.partial(lax.linalg.cholesky, symmetrize_input=False),
    "eigh": functools.partial(jnp.linalg.eigh, symmetrize_input=False),
    "fft": jnp.fft.fft,  # and not the module of that name
    "nextafter": _nextafter,
    "xor_reduce": jnp.bitwise_xor.reduce,
}


def _twin(fn: Callable[..., Any]) -> Callable[..., Any]:
    HOST[fn.__name__] = fn
    return fn


def _plain_twin(fn: Callable[..., Any]) -> Callable[..., Any]:
    HOST[fn.__name__] = on_plain_arrays(fn)
    return fn


@_twin
def asarray(x: Any, dtype: Any = None) -> HostArray:
    array = to_host_array(x, type(x) in (int, float, WeakArray))
    if dtype is None:
        return array
    return to_host_array(np.asarray(x, dtype)) if type(x) is int else array.astype(dtype)


@_twin
def full(shape: Any, fill_value: Any, dtype: Any = None) -> HostArray:
    fill = asarray(fill_value, dtype)
    return np.full(shape, np.asarray(fill)).view(type(fill))


@_twin
def where(condition: Any, if_true: Any, if_false: Any) -> HostArray:
    both, weak = promote((if_true, if_false))
    return to_host_array(np.where(np.asarray(condition), *both), weak)


@_twin
def clip(x: Any, min: Any = None, max: Any = None) -> HostArray:
    x = x if min is None else apply_ufunc(np.maximum, x, min)
    return x if max is None else apply_ufunc(np.minimum, x, max)


@_twin
def append(x: Any, more: Any, axis: int | None = None) -> HostArray:
    return to_host_array(np.append(*promote((x, more))[0], axis=axis))  # type: ignore[call-overload]


@_twin
def broadcast_to(x: Any, shape: Any) -> HostArray:
    x = asarray(x)
    return np.broadcast_to(np.asarray(x), shape).view(type(x))


def _joining(join: Callable[..., Any]) -> Callable[..., Any]:
    return lambda arrays, *args, **options: to_host_array(
        join(promote(list(arrays))[0], *args, **options)
    )


def _multiplying(product: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b, *axes, precision=None: to_host_array(product(*promote((a, b))[0], *axes))


HOST |= {x.__name__: _joining(x) for x in (np.concatenate, np.stack, np.hstack, np.vstack)}
HOST |= {"column_stack": _joining(np.column_stack), "array": asarray}
HOST |= {"matmul": _multiplying(np.matmul), "tensordot": _multiplying(np.tensordot)}
HOST |= {x.__name__: on_plain_arrays(x) for x in (scipy.fft.fft, scipy.fft.rfft, scipy.fft.irfft)}
HOST["vecdot"] = _multiplying(np.vecdot)
HOST["xor_reduce"] = on_plain_arrays(np.bitwise_xor.reduce)
HOST["rsqrt"] = lambda x: 1 / apply_ufunc(np.sqrt, x)
HOST["complex"] = on_plain_arrays(
    lambda real, imag: np.stack([real, imag], -1).view(np.result_type(real, np.complex64))[..., 0]
)


@_plain_twin
def unstack(x: Any, axis: int = 0) -> list[Any]:
    return list(np.moveaxis(x, axis, 0))


@_plain_twin
def argsort(x: Any, axis: int = -1, *, stable: bool = True) -> Any:
    return np.argsort(x, axis, stable=stable)


@_plain_twin
def take_along_axis(x: Any, indices: Any, axis: int, mode: str | None = None) -> Any:
    return np.take_along_axis(x, indices.clip(0, x.shape[axis] - 1) if mode else indices, axis)


@_twin
def log1p(x: Any) -> HostArray:
    """Correct the log of the rounded sum. NumPy's own has no vector instructions on most CPUs."""
    if type(x) is not HostArray or x.dtype != np.float32 or x.size < 512:
        return apply_ufunc(np.log1p, x)
    rounded, most = np.asarray(x) + 1, np.finfo(np.float32).eps
    lost = (np.asarray(x) - (rounded - 1)) / rounded
    return to_host_array(np.log(rounded) + np.fmin(np.fmax(lost, -most), most))


@_plain_twin
def nanargmax(x: Any) -> Any:
    return -1 if np.isnan(x).all() else np.nanargmax(x)


@_plain_twin
def nanmax(x: Any, axis: Any = None, **options: Any) -> Any:
    return np.fmax.reduce(x, axis, **options)


@_plain_twin
def nanmin(x: Any, axis: Any = None, **options: Any) -> Any:
    return np.fmin.reduce(x, axis, **options)


@_plain_twin
def mean(
    x: Any, axis: Any = None, dtype: Any = None, keepdims: Any = False, where: Any = True
) -> Any:
    """NumPy's own warns of an empty slice."""
    x = np.asarray(x)
    dtype = dtype or (x.dtype if x.dtype.kind in "fc" else np.float32)
    total = np.sum(x, axis, dtype, keepdims=keepdims, where=where)
    if where is True:
        return total / (x.size // max(total.size, 1))
    return total / np.sum(np.broadcast_to(where, x.shape), axis, dtype, keepdims=keepdims)


@_plain_twin
def nanmean(x: Any, axis: Any = None) -> Any:
    return mean(x, axis, where=~np.isnan(x))


@_plain_twin
def var(x: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    squares = mean(np.abs(x - mean(x, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    count = np.size(x) // max(np.size(squares), 1)
    return squares * (count / (count - ddof) if count > ddof else np.nan)


@_plain_twin
def std(x: Any, axis: Any = None, **options: Any) -> Any:
    return np.sqrt(var(x, axis, **options))


@_plain_twin
def cummax(x: Any, axis: int = 0) -> Any:
    return np.maximum.accumulate(x, axis)


@_plain_twin
def cummin(x: Any, axis: int = 0) -> Any:
    return np.minimum.accumulate(x, axis)


@_plain_twin
def top_k(x: Any, k: int) -> tuple[Any, Any]:
    indices = np.argsort(-x, -1, kind="stable")[..., :k]
    return np.take_along_axis(x, indices, -1), indices.astype(np.int32)


@_plain_twin
def one_hot(indices: Any, count: int, dtype: Any = float) -> Any:
    return (np.asarray(indices)[..., None] == np.arange(count)).astype(dtype)


@_plain_twin
def logsumexp(x: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    x = np.where(where, x, -np.inf)
    top = np.max(x, axis, keepdims=True, initial=-np.inf)
    top = np.where(np.isfinite(top), top, 0)
    total = np.log(np.sum(np.exp(x - top), axis, keepdims=True)) + top
    return total if keepdims else total.squeeze(axis)


@_plain_twin
def softmax(x: Any, axis: int = -1, *, where: Any = True) -> Any:
    x = np.where(where, x, -np.inf)
    weights = np.exp(x - x.max(axis, keepdims=True))
    return np.where(where, weights / weights.sum(axis, keepdims=True), 0)


@_plain_twin
def solve_triangular(a: Any, b: Any, *, lower: bool = False, trans: Any = 0) -> Any:
    a = np.tril(a) if lower else np.triu(a)
    return np.linalg.solve(a.mT if trans else a, b)


@_plain_twin
def cho_solve(factor: tuple[Any, bool], b: Any) -> Any:
    root = factor[0] if factor[1] else factor[0].mT
    return solve_triangular(root, solve_triangular(root, b, lower=True), lower=True, trans=1)


@_plain_twin
def dynamic_update_slice_in_dim(x: Any, update: Any, start: Any, axis: int) -> Any:
    new, size = np.array(x), update.shape[axis]
    start = np.clip(start + x.shape[axis] * (start < 0), 0, x.shape[axis] - size)
    np.moveaxis(new, axis, 0)[start : start + size] = np.moveaxis(update, axis, 0)
    return new


@_plain_twin
def dynamic_update_index_in_dim(x: Any, update: Any, index: Any, axis: int) -> Any:
    return dynamic_update_slice_in_dim(x, np.expand_dims(update, axis), index, axis)


@_plain_twin
def reduce_precision(x: Any, exponent_bits: int, mantissa_bits: int) -> Any:
    fraction, exponent = np.frexp(x)
    return np.ldexp(np.round(fraction * 2 ** (mantissa_bits + 1)), exponent - mantissa_bits - 1)


@_plain_twin
def bitcast_convert_type(x: Any, dtype: Any) -> Any:
    return x.view(dtype)


@_plain_twin
def mulhi(a: Any, b: Any) -> Any:
    return (np.asarray(a, np.uint64) * np.asarray(b, np.uint64) >> np.uint64(32)).astype(np.uint32)


for _method in (mean, var, std):
    setattr(HostArray, _method.__name__, HOST[_method.__name__])
