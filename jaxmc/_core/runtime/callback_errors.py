"""Carries an exception from a host callback, past XLA, to the call that ran the program."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from jaxmc._core.errors import MonteCarloError

T = TypeVar("T")

_MARK = "jaxmc relays exception number "
_KEPT = 8  # for calls in other threads; under the user's jit nobody collects them
_pending: dict[str, BaseException] = {}


class Retrace(ValueError):
    """The program was traced on a wrong guess, which has been corrected."""


def relayed(callback: Callable[..., T]) -> Callable[..., T]:
    @functools.wraps(callback)
    def run(*args: Any) -> T:
        try:
            return callback(*args)
        except BaseException as error:
            tag = f"{_MARK}{id(error)}."
            _pending[tag] = error
            for old in list(_pending)[:-_KEPT]:
                _pending.pop(old, None)
            logging.getLogger(jax.pure_callback.__module__).addFilter(_is_news)
            raise RuntimeError(f"{error!r}; {tag}") from error

    return run


def _is_news(record: logging.LogRecord) -> bool:
    """JAX logs each failed callback with its traceback, which would show ours twice."""
    return not (record.exc_info and _MARK in str(record.exc_info[1]))


def original(error: Exception) -> BaseException | None:
    """The exception behind an error of XLA's, if it was relayed."""
    return next((_pending.pop(tag) for tag in list(_pending) if tag in str(error)), None)


_FAILED_SOLVE = (
    "a solver in your function failed at a point that was tried, as it may far from the mass: pass "
    "throw=False to it, and return -inf from a log density where its result is not successful; or "
    "raise max_steps. It said: "
)


@contextlib.contextmanager
def explaining_solvers() -> Iterator[None]:
    """Black boxes and solvers raise from a callback, and the cause ends up below pages of JAX's."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if (own := original(error)) is not None:
            raise own from own.__cause__
        _, found, cause = str(error).rpartition("EquinoxRuntimeError: ")
        if not found:
            raise
        raise MonteCarloError(_FAILED_SOLVE + cause.partition("\n")[0]) from error
