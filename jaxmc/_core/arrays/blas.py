"""Keeps the host's small matrices on one thread.

Threads of BLAS wait for each other by spinning, which beside other work slows a fit tenfold.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import threadpoolctl

_lock = threading.Lock()  # the number of threads is the whole process's


@functools.cache
def _libraries() -> list[Any]:
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def on_one_thread(fn: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **options: Any) -> Any:
        with _lock:
            before = [(library, library.get_num_threads()) for library in _libraries()]
            try:
                for library, _ in before:
                    library.set_num_threads(1)
                return fn(*args, **options)
            finally:
                for library, count in before:
                    library.set_num_threads(count)

    return call
