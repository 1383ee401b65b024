"""Output files that appear whole or not at all, and never in an input's place."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ddsdr.errors import InputError


def refuse_overwrite(path: str | Path, inputs: Iterable[str | Path]) -> None:
    """Raise if `path` is one of the inputs, under any name or link."""
    if os.path.isfile(path) and any(os.path.exists(each) and os.path.samefile(path, each) for each in inputs):
        raise InputError(f"{path} is an input and would be overwritten; choose another output name")


@contextmanager
def atomic_path(path: str | Path, inputs: Iterable[str | Path] = ()) -> Iterator[Path]:
    """An empty file with the same suffix, which replaces `path` if the block ends without an error."""
    path = Path(path)
    refuse_overwrite(path, inputs)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name for the output")
    if path.exists() and not path.is_file():
        yield path  # a pipe or a device must be written to, not replaced
        return
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}; create it first")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only; choose another output name")
    temporary = target.with_name(f".ddsdr-{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another folder") from None
    try:
        yield temporary
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
