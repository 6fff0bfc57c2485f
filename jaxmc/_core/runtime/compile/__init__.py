"""Compiles a call once for each program that the user's code traces to."""

from jaxmc._core.runtime.compile.call import hoisted, watch
from jaxmc._core.runtime.compile.programs import compiled

__all__ = ["compiled", "hoisted", "watch"]
