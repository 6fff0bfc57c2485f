"""A checkpoint on disk: a manifest and arrays, replaced as a whole or not at all.

Each save is a numbered directory. It gets its name by a rename once it has been read back, and only
then are the earlier ones removed.
"""

import hashlib
import json
import os
import shutil
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core.extras import require
from jaxmc.checkpoint import _folders as folders
from jaxmc.checkpoint._errors import CheckpointError, not_written

FORMAT_VERSION = 2
VALUE, RUN, DRAWS = "a value from checkpoint.save", "a checkpointed run", "the draws of a run"


class Save(NamedTuple):
    version: int  # of the format
    content: dict[str, Any]  # JSON data
    arrays: list[np.ndarray]


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"expected a path, got {path!r:.60}; check the order of the arguments")
    if "://" in os.fspath(path):
        raise ValueError(f"checkpoints need a local or mounted file system, got {path}")
    if Path(path).is_file():
        raise CheckpointError(f"{path} is a file, but a checkpoint is a directory")
    return Path(path).resolve()


def orbax() -> Any:
    return require("orbax.checkpoint", "checkpoint", "jaxmc.checkpoint")


def digest(content: Any, arrays: list[np.ndarray]) -> str:
    """Take a SHA-256 of JSON data and arrays."""
    total = hashlib.sha256(json.dumps(content, sort_keys=True).encode())
    for array in arrays:
        total.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return total.hexdigest()


def kind(content: Any) -> str:
    return RUN if "settings" in content else VALUE if "tree" in content else DRAWS


def check_kind(path: Path, wanted: str) -> None:
    """Raise if `path` holds a checkpoint that one of the `wanted` kind must not replace."""
    save = folders.latest(path)
    if manifest := save and folders.manifest(save):
        _check_version(path, manifest)
        if (found := kind(manifest.get("content", ()))) != wanted:
            raise CheckpointError(
                f"{path} holds {found}, which {wanted} would replace: use another directory"
            )


def write(path: Path, content: Any, arrays: list[np.ndarray]) -> None:
    """Store JSON data and arrays. The caller is the directory's only writer."""
    try:
        check_kind(path, kind(content))
        save = folders.next_save(path)
        earlier = list(filter(folders.is_ours, folders.candidates(path)))
        for entry in earlier:
            if entry.suffix:  # left by a process that died, and its space may be needed
                folders.remove(entry)
        _publish(save, content, arrays)
    except (CheckpointError, ImportError, MemoryError):
        raise
    except Exception as error:  # Orbax and TensorStore raise many kinds, bare `Exception` too
        raise not_written(path, error) from error
    for entry in earlier:
        if not entry.suffix:
            folders.remove(entry)


def _publish(save: Path, content: Any, arrays: list[np.ndarray]) -> None:
    """Make the folder `save`, whole, readable and on the disk, or leave nothing."""
    folder = save.with_suffix(".partial")
    folder.mkdir(parents=True)
    try:
        if stored := {str(index): array for index, array in enumerate(arrays) if array.size}:
            with _checkpointer() as checkpointer:
                checkpointer.save(folder / "arrays", stored)
        files = folders.contents(folder)
        manifest = {
            "format": "jaxmc",
            "format_version": FORMAT_VERSION,
            "name": save.name,
            "files": files,
            "sha256": digest(content, arrays),
            "arrays": [{"dtype": array.dtype.name, "shape": array.shape} for array in arrays],
            "content": content,
        }
        (folder / folders.MANIFEST).write_text(json.dumps(manifest))
        _flush(*(folder / name for name in (*files, folders.MANIFEST)), folder)
        _read(folder)
        folder = folder.rename(save)
        _flush(save.parent)
    except BaseException:
        _abandon(folder)
        raise


def _abandon(folder: Path) -> None:
    """Remove a folder until it stays away: writes that Orbax has begun may make it again."""
    for _ in range(20):
        shutil.rmtree(folder, ignore_errors=True)
        time.sleep(0.2)
        if not folder.exists():
            return


def read(path: Path) -> Save:
    """Read what `write` stored last, and verify its checksum. It takes no lock."""
    orbax()
    while True:
        entries, save = folders.candidates(path), folders.latest(path)
        try:
            if save is not None:
                return _read(save)
        except (CheckpointError, PermissionError, MemoryError):
            raise
        except Exception as error:
            if folders.latest(path) == save:
                raise CheckpointError(
                    f"the checkpoint at {path} is truncated or damaged ({error!s:.200}): restore "
                    "it from a copy, or remove it to start afresh"
                ) from error
        if save is None and folders.candidates(path) == entries:
            raise FileNotFoundError(f"there is no checkpoint at {path}")
        # Otherwise a writer has replaced the save meanwhile.


def _read(save: Path) -> Save:
    manifest = json.loads((save / folders.MANIFEST).read_bytes())
    _check_version(save.parent, manifest)
    arrays = [np.empty(**entry) for entry in manifest["arrays"]]
    restore_args = orbax().RestoreArgs(restore_type=np.ndarray)
    if wanted := {str(i): restore_args for i, array in enumerate(arrays) if array.size}:
        with _checkpointer() as checkpointer:
            stored = checkpointer.restore(save / "arrays", restore_args=wanted)
        arrays = [np.asarray(stored.get(str(i), x), x.dtype) for i, x in enumerate(arrays)]
    if digest(manifest["content"], arrays) != manifest["sha256"]:
        raise ValueError("its checksum is wrong")
    return Save(manifest["format_version"], manifest["content"], arrays)


def _check_version(path: Path, manifest: dict[str, Any]) -> None:
    if (version := manifest.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise CheckpointError(
            f"{path} has format version {version}, but this jaxmc reads only up to "
            f"{FORMAT_VERSION}: upgrade jaxmc to the version that wrote it, or a later one"
        )


def _checkpointer() -> Any:
    """Make a checkpointer that involves no other process."""
    ocp, index = orbax(), jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=index, active_processes={index})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _flush(*paths: Path) -> None:
    """Wait for the disk, so that a power cut is no worse than a kill."""
    for path in paths if os.name == "posix" else ():
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
