"""The library's exception and warning, and how a warning reaches the user's own line."""

import contextlib
import inspect
import os
import traceback
import warnings
from pathlib import Path

import jax


class MonteCarloError(RuntimeError):
    """A result is invalid, or `check()` found it doubtful."""


class MonteCarloWarning(UserWarning):
    """A result is doubtful, or the draws show that its gradient cannot be had."""


def warn_caller(message: str) -> None:
    """Issue a `MonteCarloWarning` that points at the first caller outside jaxmc and JAX."""
    packages = [str(Path(path).parent) + os.sep for path in (jax.__file__, Path(__file__).parent)]
    level = 1
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if not frame.f_code.co_filename.startswith((*packages, contextlib.__file__)):
            break
        level += 1
    warnings.warn(message, MonteCarloWarning, stacklevel=level)
