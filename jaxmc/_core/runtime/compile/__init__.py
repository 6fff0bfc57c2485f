"""Compiles a call, or each of its phases, once for each program that the user's code traces to."""

from jaxmc._core.runtime.compile.call import hoisted, is_value_only, watch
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
    "analysis",
    "at_points",
    "compiled",
    "driver",
    "hoisted",
    "is_value_only",
    "phase",
    "result_shapes",
    "statistics",
    "watch",
]
