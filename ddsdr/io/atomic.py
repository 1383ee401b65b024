"""Output files that appear whole or not at all, and never in place of an input or somebody's recording."""

from __future__ import annotations

import functools
import os
import platform
import re
import shutil
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ddsdr.errors import NO_ROOM, InputError, require_flag
from ddsdr.io.ownership import is_foreign_recording, is_result
from ddsdr.units import format_quantity

_TEMPORARY = re.compile(r"\.ddsdr-(?:([0-9a-f]{8})-([0-9]{1,9})-)?[0-9a-f]{12}(?:\.[^.]*)?")
_ABANDONED_SECONDS = 7 * 86400  # for a temporary file whose writer cannot be looked up


def listed_paths(paths: Iterable[str | Path]) -> list[str | Path]:
    """A lone name stands for itself, and not for its letters."""
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def refuse_overwrite(
    path: str | Path,
    inputs: Iterable[str | Path],
    *,
    force: bool | None = None,
    may_replace: Callable[[Path], bool] = is_result,
) -> None:
    """Raise if a result must not replace `path`: an input, somebody's recording, or a file of another kind.

    `force` allows all but the first. It is None for a command that has no --force to suggest.
    """
    _refuse_input_or_recording(path, inputs, force)
    if not force and os.path.isfile(path) and os.path.getsize(path) and not may_replace(Path(path)):
        raise InputError(
            f"{path} is another kind of file than this output, and would be lost; {_cure(force)}"
        )


def _refuse_input_or_recording(path: str | Path, inputs: Iterable[str | Path], force: bool | None) -> None:
    """An input is told under any name or link."""
    if not os.path.isfile(path):
        return
    if any(os.path.exists(each) and os.path.samefile(path, each) for each in listed_paths(inputs)):
        raise InputError(f"{path} is an input and would be overwritten; choose another output name")
    if not require_flag("force", force) and is_foreign_recording(Path(path)):
        raise InputError(f"{path} looks like a recording that ddsdr did not write; {_cure(force)}")


def _cure(force: bool | None) -> str:
    otherwise = "delete it first" if force is None else "replace it with --force"
    return f"choose another output name, or {otherwise}"


def check_output(path: str | Path, inputs: Iterable[str | Path] = (), *, force: bool | None = None) -> None:
    """Raise now for whatever would keep `atomic_path` from writing `path`."""
    path = Path(path)
    _refuse_input_or_recording(path, inputs, force)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name for the output")
    if _is_pipe_or_device(path):
        return
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}; create it first")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only; choose another output name")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {path}: its folder is read-only; choose another folder")


def require_room(path: Path, size: int) -> None:
    """Raise unless `size` bytes fit on the disk. A length without its unit would otherwise fill it."""
    if _is_pipe_or_device(path):
        return
    free = shutil.disk_usage(Path(os.path.realpath(path)).parent).free
    if size > free:
        raise InputError(
            f"{path} would take {format_quantity(size, 'B')}, and {format_quantity(free, 'B')} are free on "
            "the disk; check the length, the rate and their units"
        )


@contextmanager
def atomic_path(
    path: str | Path, inputs: Iterable[str | Path] = (), *, force: bool | None = None
) -> Iterator[Path]:
    """An empty file with the same suffix, which replaces `path` if the block ends without an error."""
    path = Path(path)
    check_output(path, inputs, force=force)
    with _naming_if_full(path):
        if _is_pipe_or_device(path):
            yield path  # it must be written to, not replaced
            return
        target = Path(os.path.realpath(path))
        _clear_abandoned(target.parent)
        name = f".ddsdr-{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:12]}{path.suffix}"
        temporary = target.with_name(name)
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


def _is_pipe_or_device(path: Path) -> bool:
    return path.exists() and not path.is_file()


@contextmanager
def _naming_if_full(path: Path) -> Iterator[None]:
    """A failed write names no file, or the temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM and (not error.filename or _TEMPORARY.search(str(error.filename))):
            error.filename = str(path)
        raise


@functools.cache
def _machine() -> str:
    """Stands for this host and container, within which a process number has a meaning."""
    name = platform.node()
    with suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(os.fsencode(name)):08x}"


@functools.lru_cache(maxsize=64)  # once a folder, however many outputs go into it
def _clear_abandoned(folder: Path) -> None:
    """Delete the temporary files of runs that were killed."""
    with suppress(OSError):
        for match in filter(None, map(_TEMPORARY.fullmatch, os.listdir(folder))):
            with suppress(OSError):
                if _is_abandoned(folder / match[0], match[1], match[2]):
                    (folder / match[0]).unlink()


def _is_abandoned(path: Path, machine: str | None, process: str) -> bool:
    if machine != _machine() or os.name != "posix":
        return time.time() - path.stat().st_mtime > _ABANDONED_SECONDS
    try:
        os.kill(int(process), 0)  # signal 0 only asks whether it exists
    except ProcessLookupError:
        return True
    return False
