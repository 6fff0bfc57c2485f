"""NumPy arrays that follow JAX's rules: they never change, and they promote types as JAX does."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_PYTHON_TYPES = {"b": bool, "i": int, "u": int, "f": float, "c": complex}


class HostArray(np.ndarray):
    """Where NumPy would raise, as for an index out of bounds, JAX gives the answer."""

    def __array_ufunc__(  # type: ignore[override]
        self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any
    ) -> Any:
        if method == "__call__" and not options:
            return apply_ufunc(ufunc, *inputs)
        return on_plain_arrays(getattr(ufunc, method))(*inputs, **options)

    def __getitem__(self, index: Any) -> Any:
        try:
            return np.asarray(np.asarray(self)[index]).view(type(self))
        except (IndexError, jax.errors.TracerArrayConversionError):
            return _from_jax(jnp.asarray(self)[index])

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __pow__(self, power: Any) -> Any:  # type: ignore[override]
        if type(power) is int and power in (2, 4, 8):  # ten times as fast as NumPy's power
            return self * self if power == 2 else (self * self) ** (power // 2)
        return (
            NotImplemented if isinstance(power, jax.Array) else apply_ufunc(np.power, self, power)
        )

    def astype(self, dtype: Any, **_: Any) -> "HostArray":  # type: ignore[override]
        x, dtype = np.asarray(self), canonical(dtype)
        if x.dtype.kind == "f" and dtype.kind in "iu":  # NaN is 0, and the rest saturates
            limits = np.iinfo(dtype)
            x = np.clip(
                np.nan_to_num(x.astype(float)), limits.min, np.nextafter(limits.max + 1.0, 0)
            )
        return np.asarray(x, dtype).view(HostArray)

    @property
    def at(self) -> "_Update":
        return _Update(self, None)


class WeakArray(HostArray):
    """Made from Python numbers alone, so it takes the precision of whatever it meets."""


class _Update:
    def __init__(self, array: HostArray, index: Any) -> None:
        self.array, self.index = array, index

    def __getitem__(self, index: Any) -> "_Update":
        return _Update(self.array, index)

    def set(self, values: Any) -> Any:
        return self._apply("set", np.ndarray.__setitem__, values)

    def add(self, values: Any) -> Any:
        return self._apply("add", np.add.at, values)

    def _apply(self, name: str, write: Callable[..., None], values: Any) -> Any:
        new = np.array(self.array)
        try:
            write(new, jax.tree.map(_plain, self.index), np.asarray(values, new.dtype))
        except (IndexError, jax.errors.TracerArrayConversionError):
            return _from_jax(getattr(jnp.asarray(self.array).at[self.index], name)(values))
        return new.view(HostArray)


def canonical(dtype: Any) -> np.dtype:
    """Narrow `dtype` to 32 bits, unless JAX has 64 enabled."""
    return jax.dtypes.canonicalize_dtype(dtype)


def is_weak(x: Any) -> bool:
    return type(x) is WeakArray or (type(x) is not HostArray and jax.typeof(x).weak_type)


def to_host_array(x: Any, weak: bool = False) -> Any:
    x = np.asarray(x)
    return (x if x.itemsize < 8 else np.asarray(x, canonical(x.dtype))).view(
        WeakArray if weak else HostArray
    )


def _from_jax(x: jax.Array) -> Any:
    return x if isinstance(x, jax.core.Tracer) else to_host_array(jax.device_get(x))


def _plain(x: Any) -> Any:
    if isinstance(x, HostArray):
        return np.asarray(x)
    return type(x)(map(_plain, x)) if type(x) in (list, tuple) else x


def on_plain_arrays(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function of NumPy's take and return host arrays."""

    def call(*args: Any, **options: Any) -> Any:
        options = options and {name: _plain(x) for name, x in options.items()}
        result = fn(*map(_plain, args), **options)
        if isinstance(result, (list, tuple)):
            return (list if isinstance(result, list) else tuple)(map(to_host_array, result))
        return to_host_array(result)

    return call


def promote(
    operands: Sequence[Any], ufunc: np.ufunc | None = None
) -> tuple[list[np.ndarray], bool]:
    """Cast `operands` to the type of their result. Also tell whether that is weak."""
    kinds = [x.dtype if type(x) is HostArray else _kind(x) for x in operands]
    dtype, weak = _result_type(ufunc, jax.enable_x64.value, *kinds)
    return [np.asarray(x, dtype) for x in operands], weak


def _kind(x: Any) -> Any:
    """Give the dtype, or for a weak type the Python class."""
    if type(x) in (int, float):
        return type(x)
    return _PYTHON_TYPES[x.dtype.kind] if type(x) is WeakArray else np.asarray(x).dtype


@functools.lru_cache(maxsize=None, typed=True)
def _result_type(ufunc: np.ufunc | None, _x64: bool, *kinds: Any) -> Any:
    examples = [kind(0) if isinstance(kind, type) else np.zeros((), kind) for kind in kinds]
    with jax.numpy_dtype_promotion("standard"):
        dtype, weak = jax.dtypes.result_type(*examples, return_weak_type_flag=True)
    takes_integers = not ufunc or any(loop.startswith(("i", "l", "q")) for loop in ufunc.types)
    if dtype.kind in "biu" and not takes_integers:
        dtype = np.dtype(np.float64 if dtype.itemsize == 8 else np.float32)
    return dtype, weak


def apply_ufunc(ufunc: np.ufunc, *operands: Any) -> Any:
    arrays, weak = promote(operands, ufunc)
    result = ufunc(*arrays)
    if ufunc.nout > 1:
        return tuple(map(to_host_array, result))
    result = np.asarray(result)
    return result.view(WeakArray if weak and result.dtype != bool else HostArray)


def _operator(name: str, ufunc: np.ufunc, kinds: str, is_reflected: bool = False) -> None:
    """Go past NumPy's dispatch, and past the promotion for `kinds` where NumPy's is the same.

    Each takes longer than most operations.
    """
    general = getattr(np.ndarray, name)

    def operate(self: Any, other: Any) -> Any:
        kind, dtype = type(other), self.dtype
        if type(self) is HostArray and dtype.char in kinds:
            if kind is HostArray and other.dtype is dtype:
                return np.asarray(general(np.asarray(self), np.asarray(other))).view(HostArray)
            if kind is _PYTHON_TYPES[dtype.kind] or (kind is int and dtype.kind == "f"):
                return np.asarray(general(np.asarray(self), other)).view(HostArray)
        if kind not in (HostArray, WeakArray, int, float):
            return general(self, other)
        return apply_ufunc(ufunc, other, self) if is_reflected else apply_ufunc(ufunc, self, other)

    setattr(HostArray, name, operate)


_ufunc: Any
for _name, _ufunc, _kinds in [
    ("add", np.add, "fdi"),
    ("sub", np.subtract, "fdi"),
    ("mul", np.multiply, "fdi"),
    ("truediv", np.divide, "fd"),
    ("floordiv", np.floor_divide, "i"),
    ("mod", np.remainder, "i"),
    ("and", np.bitwise_and, "?iI"),
    ("or", np.bitwise_or, "?iI"),
]:
    _operator(f"__{_name}__", _ufunc, _kinds)
    _operator(f"__r{_name}__", _ufunc, _kinds, is_reflected=True)
for _name, _ufunc in {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
}.items():
    _operator(f"__{_name}__", _ufunc, "fdi")
for _name in "all any argmax argmin cumsum max min prod sum".split():  # noqa: SIM905
    setattr(HostArray, _name, on_plain_arrays(getattr(np.ndarray, _name)))
for _name in "add sub mul truediv floordiv mod pow and or xor lshift rshift".split():  # noqa: SIM905
    setattr(HostArray, f"__i{_name}__", lambda self, other: NotImplemented)  # x += y makes a new x
