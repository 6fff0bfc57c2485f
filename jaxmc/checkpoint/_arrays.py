"""Arrays of any dtype, as arrays that Orbax can store."""

import ast
import re
import warnings
from typing import Any

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from jaxmc.checkpoint._errors import CheckpointError

_ORDINARY = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|bfloat16|complex(64|128)")


def pack(array: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Keep an ordinary array. Turn any other into bytes, and JSON data on how to read them."""
    dtype = array.dtype
    if dtype.isnative and _ORDINARY.fullmatch(dtype.name):
        return array, {}
    if not dtype.hasobject:
        with warnings.catch_warnings(action="ignore"):  # about metadata, which is dropped
            # The description keeps byte order and fields. JAX's small floats have a name alone.
            described: Any = dtype_to_descr(dtype) if dtype.isbuiltin != 2 else dtype.name
        if descr_to_dtype(described) == dtype:
            layout = {"dtype": repr(described), "shape": list(array.shape)}
            return np.frombuffer(array.tobytes(), np.uint8), layout
    raise CheckpointError(
        f"an array of dtype {dtype} cannot be saved: convert it to numbers, to text of a fixed "
        "width, or to a list"
    )


def unpack(array: np.ndarray, layout: dict[str, Any]) -> np.ndarray:
    if "dtype" not in layout:
        return array
    dtype = descr_to_dtype(ast.literal_eval(layout["dtype"]))
    if dtype.hasobject:
        raise CheckpointError("the checkpoint is damaged: it holds an array of Python objects")
    return np.ndarray(layout["shape"], dtype, buffer=bytearray(array.data))
