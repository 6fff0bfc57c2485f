"""What a jaxpr's equations and variables are, as far as continuity goes."""

import itertools
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

_KINKS = {"max", "min", "abs", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort"}
_JAX = os.path.dirname(jax.__file__) + os.sep
_SMOOTH_FILES = ("special.py", "linalg.py")
_SMOOTH_FUNCTIONS = {"hypot", "sinc"}
_ROUGH_FUNCTIONS = {"gammasgn", "matrix_rank", "lu", "lu_factor", "slogdet"}


def is_continuous(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return dtype is not None and bool(jnp.issubdtype(dtype, jnp.inexact))


def is_number(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "biuf"


def hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def only_recasts(equation: Any) -> bool:
    """Whether the output holds the same numbers as the input, in another dtype or shape."""
    if equation.primitive.name == "convert_element_type":
        return is_continuous(equation.outvars[0]) or not is_continuous(equation.invars[0])
    return equation.primitive.name == "broadcast_in_dim" and not equation.invars[0].aval.shape


def is_smooth(equation: Any) -> bool:
    """Whether the user called a JAX function that switches formulas but is continuous."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    inside = itertools.takewhile(
        lambda x: x.file_name.startswith(_JAX) and "trace_to_jaxpr" not in x.function_name, frames
    )
    found = [
        frame.function_name
        for frame in inside
        if frame.file_name.endswith(_SMOOTH_FILES) or frame.function_name in _SMOOTH_FUNCTIONS
    ]
    return bool(found) and found[-1] not in _ROUGH_FUNCTIONS


def is_interpolation(equation: Any) -> bool:
    """Whether this is `jnp.interp` without `left`, `right` or `period`."""
    return equation.params.get("name") == "_interp" and len(equation.invars) == 3


def has_kink(equation: Any) -> bool:
    """Whether the derivative of this continuous operation jumps."""
    if equation.primitive.name == "custom_jvp_call":
        body = next(iter(jaxprs_in_params(equation.params)))
        return body.debug_info.func_name in ("relu", "relu6")
    return equation.primitive.name in _KINKS
