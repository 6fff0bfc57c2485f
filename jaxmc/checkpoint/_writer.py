"""One writer for a directory: one call at a time, and of its processes the first."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxmc.checkpoint._errors import CheckpointError, in_use, not_written

_MESSAGE_BYTES = 2048
_held: set[int] = set()  # the descriptors of the directories that this process has locked


def on_first_process(action: Callable[[], object]) -> None:
    """Act on the first process, while the others wait. If it fails, all raise."""
    if jax.process_count() == 1:
        action()
        return
    message = ""
    try:
        if jax.process_index() == 0:
            action()
    except BaseException as error:
        message = str(error) or repr(error)
        raise
    finally:
        padded = message.encode(errors="replace")[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES)
        shared = multihost_utils.broadcast_one_to_all(np.frombuffer(padded, np.uint8))
    if message := np.asarray(shared, np.uint8).tobytes().decode(errors="replace").strip():
        raise CheckpointError(message)


@contextlib.contextmanager
def reserved(path: Path) -> Iterator[None]:
    """Make the directory and keep other writers out. If it is new and stays empty, it goes."""

    def reserve() -> None:
        try:
            missing = [x for x in (path, *path.parents) if not x.exists()]
            path.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_locked(path))
        except OSError as error:
            raise not_written(path, error) from error
        stack.callback(remove_if_empty, *missing)

    with contextlib.ExitStack() as stack:
        on_first_process(reserve)
        yield


def remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()


if sys.platform == "win32":
    _locked = contextlib.nullcontext
else:
    import fcntl

    @contextlib.contextmanager
    def _locked(path: Path) -> Iterator[None]:
        """Take the system's lock on the directory, which needs no file and dies with us."""
        descriptor = os.open(path, os.O_RDONLY)
        _held.add(descriptor)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise in_use(path) from None
            except OSError:
                pass  # a file system without locks, where a run notices another at its next save
            yield
        finally:
            _held.discard(descriptor)
            os.close(descriptor)

    def _release() -> None:
        """Release the locks in a forked worker, which would hold them for as long as it lives."""
        while _held:
            os.close(_held.pop())

    os.register_at_fork(after_in_child=_release)
