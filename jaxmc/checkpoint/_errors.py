"""What can be wrong with a checkpoint, in the user's words."""

import errno
import os
from pathlib import Path

_CAUSES = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "the disk quota is used up",
    errno.EFBIG: "a file would exceed the size limit",
    errno.EROFS: "the file system is read-only",
    errno.EACCES: "the directory is read-only, or closed to this user",
    errno.EPERM: "the directory is read-only, or closed to this user",
}


class CheckpointError(ValueError):
    """A checkpoint is damaged, has a later format, or belongs to another model.

    Or it cannot be written: the directory is in use or read-only, or the disk is full.
    """


def another_model(path: Path, reason: str) -> CheckpointError:
    return CheckpointError(
        f"the checkpoint at {path} is from another model or run: {reason}. Use the same model, "
        "data and options, or another directory"
    )


def in_use(path: Path) -> CheckpointError:
    return CheckpointError(
        f"{path} is in use: another run or save is writing to it. Wait for that to end, or use "
        "another directory"
    )


def not_written(path: Path, error: BaseException) -> CheckpointError:
    return CheckpointError(
        f"no checkpoint could be written to {path}: {_cause(error) or f'{error!s:.300}'}. "
        "Any earlier one there is intact"
    )


def _cause(error: BaseException | None) -> str | None:
    if error is None:
        return None
    for code, cause in _CAUSES.items():
        # TensorStore passes on the system's words, but not its exception.
        if getattr(error, "errno", None) == code or os.strerror(code) in str(error):
            return f"{cause} ({os.strerror(code)})"
    return _cause(error.__cause__)
