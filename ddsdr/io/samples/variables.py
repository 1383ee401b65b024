"""One variable of a MATLAB or HDF5 file, served as interleaved samples."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddsdr.errors import InputError, warn
from ddsdr.io.samples.byte_sources import array_source
from ddsdr.io.samples.dataset import Capture, Dataset
from ddsdr.io.samples.datatypes import Datatype, datatype_of_array
from ddsdr.io.samples.hdf5 import HDF5_MAGIC, hdf5_array, hdf5_file
from ddsdr.io.samples.variable_settings import stated_tuning

_WITH_VARIABLE = re.compile(r"(.+?\.(?:mat|h5|hdf5?|he5)):(.+)", re.I | re.DOTALL)
_MATLAB_HEADER_BYTES = 512  # before the HDF5 of a version 7.3 file
_LEAST_SAMPLES = 16  # a shorter variable is a setting, unless it is asked for
_MOST_LIKELY_CHANNELS = 8
_NAMES_SHOWN = 12


class _Variable(NamedTuple):
    shape: tuple[int, ...]
    datatype: Datatype
    open: Callable[[], AbstractContextManager[Any]]  # gives something that slices like an array


class _Contents(NamedTuple):
    variables: dict[str, _Variable]
    settings: dict[str, float]  # the single real numbers, by name


def split_variable(name: str) -> tuple[str, str | None]:
    """FILE.mat:VARIABLE as its two parts, unless a file has that very name."""
    match = _WITH_VARIABLE.fullmatch(name)
    return (match[1], match[2]) if match and not Path(name).exists() else (name, None)


def holds_variables(path: Path, head: bytes) -> bool:
    return head.startswith((HDF5_MAGIC, b"MATLAB ")) or path.suffix.lower() == ".mat"


def variable_dataset(path: Path, head: bytes, asked: str | None) -> Dataset:
    """A vector is one channel. In a matrix the longer axis is time; two real channels are I and Q."""
    asked = asked and asked.strip("/")
    is_hdf5 = head.startswith(HDF5_MAGIC) or head.startswith(HDF5_MAGIC, _MATLAB_HEADER_BYTES)
    variables, settings = _hdf5_contents(path) if is_hdf5 else _matlab_contents(path)
    name = _choose(path, variables, asked)
    shape, datatype, open_array = variables[name]
    channels = int(np.prod(shape)) // max(shape)
    if channels > _MOST_LIKELY_CHANNELS:
        warn(
            f"{path}:{name} is read as {channels} channels of {max(shape):,} samples; "
            "if they are frames of one channel, save them as one vector"
        )
    frame_bytes, time_axis = channels * datatype.sample_bytes, shape.index(max(shape))
    tuning = stated_tuning(settings, name)
    return Dataset(
        source=array_source(f"{path}:{name}", open_array, max(shape), frame_bytes, time_axis),
        format="HDF5" if head.startswith(HDF5_MAGIC) else "MATLAB",
        datatype=datatype,
        sample_rate=tuning.sample_rate,
        channels=channels,
        captures=(Capture(carrier=tuning.carrier),),
        stereo_is_iq=True,
        rate_doubt=tuning.doubt,
        paths=(path,),
    )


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
    datatype, shape = datatype_of_array(array.dtype), array.shape or ()
    if datatype is None or len(shape) not in (1, 2) or 0 in shape:
        return None
    return _Variable(shape, datatype, open_array)


def _settings_in(values: dict[str, Any]) -> dict[str, float]:
    return {
        name: float(np.ravel(value[()])[0])
        for name, value in values.items()
        if getattr(value, "size", 0) == 1 and value.dtype.kind in "fiu"
    }


def _matlab_contents(path: Path) -> _Contents:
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
    return _Contents({name: variable for name, variable in found.items() if variable}, _settings_in(arrays))


def _matlab_arrays(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in values.items():
        if not isinstance(value, np.ndarray) or name.startswith("__"):
            continue
        if value.dtype.names and value.size == 1:
            fields = dict(zip(value.dtype.names, value.item(), strict=True))
            yield from _matlab_arrays(fields, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _hdf5_contents(path: Path) -> _Contents:
    contents = _Contents({}, {})

    def visit(name: str, node: Any) -> None:
        kind = node.attrs.get("MATLAB_class")
        if name.startswith("#") or kind in (b"char", b"logical"):  # "#" holds MATLAB's cells and objects
            return
        shown = name if kind is None else name.replace("/", ".")
        values = {f"{shown}/{key}".lstrip("/"): value for key, value in _attributes(node)}
        if hasattr(node, "dtype"):  # a dataset, and no group
            values[shown] = node
            if found := _samples_in(node, partial(hdf5_array, path, name)):
                contents.variables[shown] = found
        contents.settings.update(_settings_in(values))

    with hdf5_file(path) as file:
        visit("", file)
        file.visititems(visit)
    return contents


def _attributes(node: Any) -> Iterator[tuple[str, Any]]:
    for key in node.attrs:
        with suppress(OSError, TypeError):  # of a type that h5py cannot read
            yield key, node.attrs[key]
