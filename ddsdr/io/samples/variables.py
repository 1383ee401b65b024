"""One variable of a MATLAB or HDF5 file, served as interleaved samples."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import numpy as np

from ddsdr.errors import InputError, warn
from ddsdr.io.samples.byte_sources import ByteSource
from ddsdr.io.samples.dataset import Dataset
from ddsdr.io.samples.datatypes import Datatype, datatype_of

_WITH_VARIABLE = re.compile(r"(.+?\.(?:mat|h5|hdf5?|he5)):(.+)", re.I | re.DOTALL)
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER_BYTES = 512  # before the HDF5 of a version 7.3 file
_COMPLEX_FIELDS = {("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")}
_LEAST_SAMPLES = 16  # a shorter variable is a setting, unless it is asked for
_MOST_LIKELY_CHANNELS = 8
_NAMES_SHOWN = 12


class _Variable(NamedTuple):
    shape: tuple[int, ...]
    datatype: Datatype
    open: Callable[[], AbstractContextManager[Any]]  # gives something that slices like an array


def split_variable(name: str) -> tuple[str, str | None]:
    """FILE.mat:VARIABLE as its two parts, unless a file has that very name."""
    match = _WITH_VARIABLE.fullmatch(name)
    return (match[1], match[2]) if match and not Path(name).exists() else (name, None)


def holds_variables(path: Path, head: bytes) -> bool:
    return head.startswith((_HDF5, b"MATLAB ")) or path.suffix.lower() == ".mat"


def variable_dataset(path: Path, head: bytes, asked: str | None) -> Dataset:
    """A vector is one channel. In a matrix the longer axis is time; two real channels are I and Q."""
    asked = asked and asked.strip("/")
    is_hdf5 = head.startswith(_HDF5) or head.startswith(_HDF5, _MATLAB_HEADER_BYTES)
    variables = _hdf5_variables(path) if is_hdf5 else _matlab_variables(path)
    name = _choose(path, variables, asked)
    shape, datatype, open_array = variables[name]
    channels = int(np.prod(shape)) // max(shape)
    if channels > _MOST_LIKELY_CHANNELS:
        warn(
            f"{path}:{name} is read as {channels} channels of {max(shape):,} samples; "
            "if they are frames of one channel, save them as one vector"
        )

    @contextmanager
    def open_stream() -> Iterator[IO[bytes]]:
        with open_array() as array:
            yield cast(IO[bytes], _Interleaved(array, channels * datatype.sample_bytes))

    source = ByteSource(f"{path}:{name}", max(shape) * channels * datatype.sample_bytes, open_stream)
    kind = "HDF5" if head.startswith(_HDF5) else "MATLAB"
    return Dataset(source, kind, datatype, channels=channels, stereo_is_iq=True, paths=(path,))


def _choose(path: Path, variables: dict[str, _Variable], asked: str | None) -> str:
    if asked in variables:
        return str(asked)
    long = {name: each for name, each in variables.items() if max(each.shape) >= _LEAST_SAMPLES}
    if not long:
        raise InputError(f"{path} holds no vector or matrix of {_LEAST_SAMPLES} or more numbers")
    names = sorted(long, key=lambda name: -max(long[name].shape))
    if not asked:
        if len(names) == 1:
            return names[0]
        # Samples beside their time axis leave no doubt.
        first, *others = [name for name in names if long[name].datatype.is_complex] or [""]
        if first and not others and max(long[first].shape) == max(long[names[0]].shape):
            return first
    listed = ", ".join(f"{name!r} ({'×'.join(map(str, long[name].shape))})" for name in names[:_NAMES_SHOWN])
    cause = f"has no samples named {asked!r}" if asked else "has several variables that may be the samples"
    raise InputError(f"{path} {cause}; name one of {listed}, as in {f'{path}:{names[0]}'!r}")


def _samples_in(array: Any, open_array: Callable[[], AbstractContextManager[Any]]) -> _Variable | None:
    dtype, shape = array.dtype, array.shape or ()
    fields = tuple(name.lower() for name in dtype.names or ())
    is_pair = fields in _COMPLEX_FIELDS and dtype == np.dtype([(name, dtype[0]) for name in dtype.names])
    number = dtype[0] if is_pair else dtype
    if number.kind not in ("fi" if is_pair else "cfiu") or len(shape) not in (1, 2) or 0 in shape:
        return None
    try:
        return _Variable(shape, datatype_of(number, "", paired=is_pair), open_array)
    except InputError:
        return None


def _matlab_variables(path: Path) -> dict[str, _Variable]:
    """Up to version 7, in which variables are compressed whole, and so are read into memory."""
    from scipy.io import loadmat, whosmat

    try:
        numeric = [
            name for name, _, kind in whosmat(path) if kind not in ("char", "cell", "logical", "sparse")
        ]
        arrays = dict(_matlab_arrays(loadmat(path, variable_names=numeric)))
        # MATLAB stores whole doubles as small integers. SciPy can undo that, but then drops imaginary parts.
        narrowed = [name for name, array in arrays.items() if array.dtype.kind in "iu"]
        if narrowed:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tops = [name.partition(".")[0] for name in narrowed]
                widened = dict(_matlab_arrays(loadmat(path, variable_names=tops, mat_dtype=True)))
            arrays |= {name: widened[name] for name in narrowed}
    except MemoryError:
        raise
    except Exception as error:  # SciPy's reader raises whatever the bytes lead it to
        raise InputError(
            f"{path} is damaged, or no binary MAT-file ({error!s:.80}); in Octave, save with -v7"
        ) from None
    found = {name: _samples_in(array, partial(nullcontext, array)) for name, array in arrays.items()}
    return {name: variable for name, variable in found.items() if variable}


def _matlab_arrays(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in values.items():
        if not isinstance(value, np.ndarray) or name.startswith("__"):
            continue
        if value.dtype.names and value.size == 1:
            fields = dict(zip(value.dtype.names, value.item(), strict=True))
            yield from _matlab_arrays(fields, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _hdf5_variables(path: Path) -> dict[str, _Variable]:
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{path} is HDF5, as MATLAB 7.3 files are, and reading it needs h5py; run 'pip install h5py'"
        ) from None

    @contextmanager
    def open_array(name: str) -> Iterator[Any]:
        with h5py.File(path, "r") as file:
            yield file[name]

    variables = {}

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or name.startswith("#"):  # MATLAB's cells and objects
            return
        kind = node.attrs.get("MATLAB_class")
        if kind not in (b"char", b"logical") and (found := _samples_in(node, partial(open_array, name))):
            variables[name if kind is None else name.replace("/", ".")] = found

    try:
        with h5py.File(path, "r") as file:
            file.visititems(visit)
    except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged, cut short or still being written ({error!s:.80})") from None
    return variables


class _Interleaved(io.RawIOBase):
    """An array's bytes with time as the slow axis, fetched a slice at a time."""

    def __init__(self, array: Any, frame_bytes: int) -> None:
        self._array, self._frame_bytes, self._position = array, frame_bytes, 0

    def seek(self, position: int, whence: int = io.SEEK_SET) -> int:
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        first, skipped = divmod(self._position, self._frame_bytes)
        frames = slice(first, -(-(self._position + len(buffer)) // self._frame_bytes))
        shape = self._array.shape
        block = self._array[frames] if shape[0] >= shape[-1] else self._array[:, frames].T
        data = block.tobytes()[skipped : skipped + len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
