"""Opens HDF5 files, with h5py if it is there."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ddsdr.errors import InputError

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"


@contextmanager
def hdf5_file(path: Path) -> Iterator[Any]:
    """The open file. Whatever a damaged one makes the block raise becomes an `InputError`."""
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{path} is HDF5, as MATLAB 7.3 and Digital RF files are, and reading it needs h5py; "
            "run 'pip install h5py'"
        ) from None
    try:
        with h5py.File(path, "r") as file:
            yield file
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged, cut short or still being written ({error!s:.80})") from None


@contextmanager
def hdf5_array(path: Path, name: str) -> Iterator[Any]:
    import h5py

    with h5py.File(path, "r") as file:
        yield file[name]
