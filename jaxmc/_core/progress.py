"""Progress bars for compiled loops. Without `progress=True` a program holds no host callback."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_UPDATES = 200  # for each bar at most, as a callback costs far more than a cheap step

_bars: dict[str, Any] = {}
_interrupted = threading.Event()


def tick(label: str, done: Array, total: Array | int) -> None:
    """From inside a loop, show that `done` of `total` steps are done. Ignored out of that range."""
    _tqdm()
    due = (done % jnp.maximum(total // _UPDATES, 1) == 0) | (done == 1) | (done == total)
    show = functools.partial(_show, label)
    lax.cond(
        due & (done > 0) & (done <= total),
        lambda: jax.debug.callback(show, done, total),
        lambda: None,
    )


def _tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install 'jaxmc[progress]'") from error
    return tqdm


def _show(label: str, done: np.ndarray, total: np.ndarray) -> None:
    if _interrupted.is_set():
        raise KeyboardInterrupt
    if not 0 < done <= total:
        return
    if label not in _bars or _bars[label].n > done:
        _bars[label] = _tqdm()(total=int(total), desc=label)
    _bars[label].update(int(done) - _bars[label].n)
    if done == total:
        _bars.pop(label).close()


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Around a bare call and the wait for its result: Ctrl-C ends the loop at its next tick."""
    _interrupted.clear()
    try:
        yield
    except KeyboardInterrupt:
        _interrupted.set()
        raise
