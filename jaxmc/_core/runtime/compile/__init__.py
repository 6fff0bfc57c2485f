"""Compiles a call, or each of its phases, once for each program that the user's code traces to."""

from jaxmc._core.runtime.compile.call import NotBare, hoisted, is_value_only, watch
from jaxmc._core.runtime.compile.nested import at_values, traced_once
from jaxmc._core.runtime.compile.phases import (
    analysis,
    at_points,
    compiled,
    driver,
    phase,
    result_shapes,
    statistics,
)

__all__ = [
    "NotBare",
    "analysis",
    "at_points",
    "at_values",
    "compiled",
    "driver",
    "hoisted",
    "is_value_only",
    "phase",
    "result_shapes",
    "statistics",
    "traced_once",
    "watch",
]
