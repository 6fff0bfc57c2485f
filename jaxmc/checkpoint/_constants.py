"""Records of arrays, which tell whether two are equal, or differ by rounding alone."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.runtime.devices import to_host

Record = dict[str, Any]  # JSON data

_SUMS = 64
_ROWS_AT_ONCE = 2**14
_SMALLEST_UNIT = 1e-30


def records(constants: list[Any]) -> list[Record]:
    distinct = {id(x): x for x in constants}
    found = {key: _record(_as_numpy(x)) for key, x in distinct.items()}
    return [found[id(x)] for x in constants]


def _as_numpy(constant: Any) -> np.ndarray:
    constant = constant[...] if isinstance(constant, jax.Ref) else constant
    if isinstance(constant, jax.Array) and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    array = np.asarray(to_host(constant))
    return np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype), order="C")


def _record(array: np.ndarray) -> Record:
    is_float = jnp.issubdtype(array.dtype, jnp.inexact)
    if is_float and np.isnan(array).any():  # the bits of a NaN depend on the processor
        array = np.where(np.isnan(array), array.dtype.type(np.nan), array)
    flat = array.reshape(-1)
    record: Record = {
        "type": f"{array.dtype}{list(array.shape)}",
        "sha256": hashlib.sha256(flat.view(np.uint8).data).hexdigest(),
    }
    return record | _sketch(flat.view(flat.real.dtype)) if is_float and flat.size else record


def _sketch(x: np.ndarray) -> Record:
    """Take randomly weighted sums, in which rounding averages out and one changed number shows.

    They are sums of asinh(x / unit). So a large number is held to its relative error, and one that
    cancellation has left near zero to the error of the numbers around it.
    """
    sample = np.abs(x[:: max(x.size // 4096, 1)].astype(np.float64))
    sample = np.sort(sample[np.isfinite(sample)])
    unit = max(sample[len(sample) // 4] if len(sample) else 0, _SMALLEST_UNIT)
    random = np.random.RandomState(0)  # NumPy promises that this stream never changes
    sums, rows = np.zeros(_SUMS), -(-x.size // _SUMS)
    for start in range(0, x.size, _SUMS * _ROWS_AT_ONCE):
        part = x[start : start + _SUMS * _ROWS_AT_ONCE].astype(np.float64)
        with np.errstate(over="ignore"):
            part = np.nan_to_num(np.arcsinh(part / unit), nan=2e3, posinf=1e3, neginf=-1e3)
        part = np.pad(part, (0, -part.size % _SUMS)).reshape(-1, _SUMS)
        sums += (random.uniform(0.5, 1.5, len(part)) * random.choice([-1, 1], len(part))) @ part
    # Two thirds of the digits have to agree.
    slack = float(jnp.finfo(jnp.promote_types(x.dtype, np.float32)).eps) ** (2 / 3)
    return {"sums": [float(np.log(unit)), *(sums[: x.size] / rows**0.5).tolist()], "slack": slack}


def is_equal(a: Record, b: Record) -> bool:
    return bool(a["type"] == b["type"] and a["sha256"] == b["sha256"])


def is_close(a: Record, b: Record) -> bool:
    """Tell whether two arrays could be one computation's result on two devices."""
    if a["type"] != b["type"] or "sums" not in a:
        return is_equal(a, b)
    return all(abs(x - y) <= a["slack"] for x, y in zip(a["sums"], b["sums"], strict=True))


def has_replaced_array(old: list[Record], new: list[Record]) -> bool:
    """Tell whether an array has given way to another of its type, in two programs of any form.

    Scalars, and tables that only one of them has, may belong to a library's formula.
    """

    def lacking(these: list[Record], those: list[Record]) -> set[str]:
        arrays = (x for x in these if not x["type"].endswith(("[]", "[1]")))
        return {x["type"] for x in arrays if not any(is_close(x, y) for y in those)}

    return bool(lacking(old, new) & lacking(new, old))
