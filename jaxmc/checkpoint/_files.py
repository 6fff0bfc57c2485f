"""A checkpoint on disk: a manifest and arrays, replaced as a whole or not at all.

Each save is a numbered directory. It gets its name by a rename once it is complete, and only then
are the earlier ones removed.
"""

import hashlib
import json
import os
import re
import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxmc._core.extras import require

FORMAT_VERSION = 1
_SAVE = re.compile(r"save-(\d+)(\.partial)?")


class CheckpointError(ValueError):
    """A checkpoint is damaged, has another format, or belongs to another model."""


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


def latest(path: Path) -> Path | None:
    """The newest complete save, if there is one."""
    complete = [entry for entry in _saves(path) if not entry.suffix]
    return complete[-1] if complete else None


def digest(content: Any, arrays: list[np.ndarray]) -> str:
    """A SHA-256 of JSON data and arrays."""
    total = hashlib.sha256(json.dumps(content, sort_keys=True).encode())
    for array in arrays:
        total.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return total.hexdigest()


def write(path: Path, content: Any, arrays: list[np.ndarray]) -> None:
    """Store JSON data and arrays. Of several processes all must call this, and the first writes."""
    orbax()
    if jax.process_index() == 0:
        _write(path, content, arrays)
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("jaxmc.checkpoint")


def _write(path: Path, content: Any, arrays: list[np.ndarray]) -> None:
    earlier = _saves(path)
    partial = path / f"save-{_number(earlier[-1]) + 1 if earlier else 0}.partial"
    partial.mkdir(parents=True)
    if stored := {str(index): array for index, array in enumerate(arrays) if array.size}:
        with _checkpointer() as checkpointer:
            checkpointer.save(partial / "arrays", stored)
    manifest = {
        "format": "jaxmc",
        "format_version": FORMAT_VERSION,
        "sha256": digest(content, arrays),
        "arrays": [{"dtype": array.dtype.name, "shape": array.shape} for array in arrays],
        "content": content,
    }
    (partial / "manifest.json").write_text(json.dumps(manifest))
    _flush(*partial.rglob("*"), partial)
    partial.rename(partial.with_suffix(""))
    _flush(path)
    for entry in earlier:
        shutil.rmtree(entry)


def read(path: Path) -> tuple[Any, list[np.ndarray]]:
    """What `write` stored last, verified against its checksum."""
    restore_args = orbax().RestoreArgs(restore_type=np.ndarray)
    save = latest(path)
    if save is None:
        raise FileNotFoundError(f"there is no checkpoint at {path}")
    try:
        manifest = json.loads((save / "manifest.json").read_bytes())
        if (version := manifest["format_version"]) != FORMAT_VERSION:
            raise CheckpointError(
                f"{path} has format version {version}, but this jaxmc reads {FORMAT_VERSION}: "
                "use the jaxmc that wrote it"
            )
        arrays = [np.empty(**entry) for entry in manifest["arrays"]]
        if wanted := {str(i): restore_args for i, array in enumerate(arrays) if array.size}:
            with _checkpointer() as checkpointer:
                stored = checkpointer.restore(save / "arrays", restore_args=wanted)
            arrays = [np.asarray(stored.get(str(i), x), x.dtype) for i, x in enumerate(arrays)]
        if digest(manifest["content"], arrays) != manifest["sha256"]:
            raise ValueError("its checksum is wrong")
    except (CheckpointError, PermissionError, MemoryError):
        raise
    except Exception as error:  # Orbax and TensorStore raise many kinds, bare `Exception` too
        raise CheckpointError(
            f"the checkpoint at {path} is truncated or damaged ({error!s:.200}): restore it from "
            "a copy, or remove it to start afresh"
        ) from error
    return manifest["content"], arrays


def _checkpointer() -> Any:
    """One that involves no other process."""
    ocp, index = orbax(), jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=index, active_processes={index})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _saves(path: Path) -> list[Path]:
    return sorted((x for x in path.glob("save-*") if _SAVE.fullmatch(x.name)), key=_number)


def _number(save: Path) -> int:
    return int(save.stem.removeprefix("save-"))


def _flush(*paths: Path) -> None:
    """Wait for the disk, so that a power cut is no worse than a kill."""
    for path in paths if os.name == "posix" else ():
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
