"""Which entries of a directory are jaxmc's saves. A name alone proves nothing."""

import contextlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxmc.checkpoint._writer import remove_if_empty

MANIFEST = "manifest.json"
_HEADER = b'{"format": "jaxmc"'
_SAVE = re.compile(r"save-([0-9]+)(\.partial)?")
# What Orbax writes, for saves that do not list their files, such as unfinished ones.
_ORBAX = re.compile(
    r"arrays(\.orbax-checkpoint-tmp[-0-9]*)?(/ocdbt\.process_[0-9]+)?"
    r"(/(_METADATA|_CHECKPOINT_METADATA|_sharding|commit_success\.txt|manifest\.ocdbt"
    r"|array_metadatas(/process_[0-9]+)?|d(/[0-9a-f]{32})?)(\.__lock)?)?"
)


def candidates(path: Path) -> list[Path]:
    """List the entries that are named like saves, whoever made them, oldest first."""
    return sorted((x for x in path.glob("save-*") if _SAVE.fullmatch(x.name)), key=_number)


def next_save(path: Path) -> Path:
    return path / f"save-{max(map(_number, candidates(path)), default=-1) + 1}"


def latest(path: Path) -> Path | None:
    """Find the save to read: the newest written here, or else a copy, or else a damaged one."""
    whole = [x for x in reversed(candidates(path)) if not x.suffix]
    tests = is_ours, lambda x: manifest(x) is not None, _is_damaged
    return next((x for test in tests for x in whole if test(x)), None)


def manifest(save: Path) -> dict[str, Any] | None:
    """Read jaxmc's manifest, or give None if there is none. One that is cut short is empty."""
    try:
        text = (save / MANIFEST).read_bytes()
    except OSError:
        return None
    try:
        found = json.loads(text)
    except ValueError:
        return {} if text.startswith(_HEADER) else None
    return found if isinstance(found, dict) and found.get("format") == "jaxmc" else None


def is_ours(save: Path) -> bool:
    """Tell whether jaxmc made this folder, under this name. A link or a copy is the user's."""
    if save.is_symlink() or not save.is_dir():
        return False
    if (found := manifest(save)) is not None:
        return bool(found.get("name", save.stem) == save.stem)
    with contextlib.suppress(OSError):
        return bool(save.suffix) and _is_unfinished(save)
    return False


def contents(save: Path) -> list[str]:
    return [x.relative_to(save).as_posix() for x in _walk(save)]


def remove(save: Path) -> None:
    """Delete what jaxmc wrote to one of its saves. Anything else stays, with its folders."""
    listed = (manifest(save) or {}).get("files")
    with contextlib.suppress(OSError):  # the next save tries again, since the manifest goes last
        for name in contents(save):
            entry = save / name
            if entry.is_symlink() or not (name in listed if listed else _ORBAX.fullmatch(name)):
                continue
            if entry.is_dir():
                remove_if_empty(entry)
            else:
                entry.unlink()
        (save / MANIFEST).unlink(missing_ok=True)
        save.rmdir()


def _is_unfinished(save: Path) -> bool:
    """Tell whether it holds only what a save writes before its manifest can be recognised."""
    return all(
        _HEADER.startswith((save / name).read_bytes())
        if name == MANIFEST
        else _ORBAX.fullmatch(name)
        for name in contents(save)
    )


def _is_damaged(save: Path) -> bool:
    """Recognise a save that has lost its manifest. It is reported, never deleted."""
    if not save.is_dir():
        return False
    return (save / "arrays" / "manifest.ocdbt").exists() or (
        (save / MANIFEST).is_file() and _is_unfinished(save)
    )


def _walk(folder: Path) -> Iterator[Path]:
    """Yield all that is inside, each folder after its entries. Links are not followed."""
    for name in os.listdir(folder):
        entry = folder / name
        if entry.is_dir() and not entry.is_symlink():
            yield from _walk(entry)
        yield entry


def _number(save: Path) -> int:
    return int(save.stem.removeprefix("save-"))
