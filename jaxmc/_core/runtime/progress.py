"""Progress bars for compiled loops. Without `progress=True` a program holds no host callback."""

import contextlib
import dataclasses
import functools
import logging
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.arrays import is_tracing, on_host
from jaxmc._core.extras import require
from jaxmc._core.runtime.devices import call_on_each_device, can_call_back, check_callbacks
from jaxmc._core.strictness import lenient

# A callback costs as much as a hundred cheap steps, but Ctrl-C is only heard in one.
_UPDATES = 200
_MAX_STRIDE = 512


@dataclasses.dataclass
class _Display:
    bars: dict[str, Any] = dataclasses.field(default_factory=dict)
    has_ticked: bool = False
    is_interrupted: bool = False
    stopped_mesh: Mesh | None = None


_display = _Display()


def new_bar(label: str, total: int, done: int = 0) -> Any:
    """A tqdm bar of the kind that suits the terminal or the notebook."""
    return _tqdm().tqdm(desc=label, total=total, initial=done)


def _tqdm() -> Any:
    return require("tqdm.auto", "progress", "progress=True")


def steps_between_ticks(total: int) -> int:
    return min(max(total // _UPDATES, 1), _MAX_STRIDE)


def tick(
    label: str, done: Array, total: Array | int, mesh: Mesh | None = None, stride: int = 1
) -> None:
    """From inside a loop, show that `done` of `total` steps are done. Ignored out of that range.

    It is called after at most `stride` steps. A loop that is spread over a `mesh` must pass it, or
    Ctrl-C would stop one device alone.
    """
    _tqdm()
    if on_host():
        if 0 < done <= total and _show(label, done, total):
            raise KeyboardInterrupt
        return
    check_callbacks("in a compiled loop, progress=True")
    done, total = _furthest(jnp.asarray(done), jnp.asarray(total))
    gap = jnp.clip(total // _UPDATES, 1, _MAX_STRIDE)
    due = (done % gap < stride) | (done <= stride) | (done == total)

    def update() -> None:
        show, flag = functools.partial(_show, label), jax.ShapeDtypeStruct((), bool)
        stop = jax.pure_callback(show, flag, done, total)
        halt = functools.partial(_stop, mesh)
        lax.cond(stop, lambda: call_on_each_device(halt, mesh), lambda: None)

    lax.cond(due & (done > 0) & (done <= total), update, lambda: None)


@jax.custom_batching.custom_vmap
def _furthest(done: Array, total: Array) -> tuple[Array, Array]:
    """Under `vmap`, one bar serves the whole batch."""
    return done, total


@_furthest.def_vmap
def _furthest_of_batch(_size: int, _batched: Any, done: Array, total: Array) -> Any:
    return _furthest(jnp.max(done), jnp.max(total)), (False, False)


def _show(label: str, done_array: Array, total_array: Array | int) -> np.bool_:
    done, total = (int(x) for x in jax.device_get((done_array, total_array)))
    _display.has_ticked = True
    bar = _display.bars.get(label)
    if bar is None or bar.n > done or bar.total != total:
        _close(label)
        bar = _display.bars[label] = new_bar(label, total)
    bar.update(done - bar.n)
    if done == total:
        _close(label)
    return np.bool_(_display.is_interrupted)


def _close(label: str) -> None:
    if label in _display.bars:
        _display.bars.pop(label).close()


def _stop(mesh: Mesh | None) -> None:
    """An error in a callback is the one way out of a compiled loop."""
    if _display.is_interrupted:
        _display.stopped_mesh = mesh
        raise KeyboardInterrupt


def _on_interrupt(*_: Any) -> None:
    # Raised at once, it would land somewhere in JAX's callback, or leave the devices running.
    _display.is_interrupted = True
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not _display.has_ticked:
        raise KeyboardInterrupt


def _is_handler(handler: Any) -> bool:
    """Tell whether this is the thread that hears Ctrl-C, and by this `handler`."""
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and signal.getsignal(signal.SIGINT) is handler


def run_interruptibly(program: Any, *arguments: Any) -> Any:
    """Call a jitted `program`, from another thread if this one has to hear Ctrl-C meanwhile.

    On several devices the callbacks have threads of their own, and no handler runs in the caller's.
    """
    if is_tracing() or not _is_handler(_on_interrupt):
        return program(*arguments)
    # JAX's settings belong to this thread, so the other gets a finished executable.
    executable, has_x64 = program.lower(*arguments).compile(), jax.enable_x64.value

    def run() -> Any:
        with jax.enable_x64(has_x64), lenient():
            return jax.block_until_ready(executable(*arguments))

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(run).result()


def _is_news(_: logging.LogRecord) -> bool:
    return not _display.is_interrupted


@contextlib.contextmanager
def interruptible(progress: bool = True) -> Iterator[None]:
    """Around a bare call and the wait for its result: Ctrl-C ends the loop at its next tick."""
    if not (progress and _is_handler(signal.default_int_handler)):
        yield
        return
    logger = logging.getLogger(jax.debug.callback.__module__)  # it reports a failed callback
    logger.addFilter(_is_news)
    _display.has_ticked, _display.stopped_mesh = False, None
    try:
        signal.signal(signal.SIGINT, _on_interrupt)
        yield
    except Exception:
        if not _display.is_interrupted:
            raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        logger.removeFilter(_is_news)
        was_interrupted, _display.is_interrupted = _display.is_interrupted, False
        for label in list(_display.bars):
            _close(label)
    if was_interrupted:
        # JAX waits for each device's last callback at exit, so that must be one that succeeds.
        if can_call_back():
            jax.jit(lambda: call_on_each_device(lambda: None, _display.stopped_mesh))()
        raise KeyboardInterrupt
