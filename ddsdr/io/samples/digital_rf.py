"""MIT Haystack's Digital RF: a channel's folder of HDF5 files, or one of those files.

Each file has its samples in `rf_data`. Each row of `rf_data_index` starts an unbroken block of them, and
holds its index since the epoch and its row in `rf_data`.
"""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddsdr.errors import InputError
from ddsdr.io.samples.byte_sources import ByteSource, Piece, array_source, spliced
from ddsdr.io.samples.dataset import LEAST_FILLER_RUN, Capture, Dataset
from ddsdr.io.samples.datatypes import Datatype, datatype_of_array
from ddsdr.io.samples.hdf5 import hdf5_array, hdf5_file

PROPERTIES = "drf_properties.h5"

_SAMPLES, _INDEX = "rf_data", "rf_data_index"
_FILES = "rf@*.h5"  # one that is still being written starts with "tmp."
_SCAN_ROWS = 2**16


class _Layout(NamedTuple):
    datatype: Datatype
    channels: int
    sample_rate: float
    is_padded: bool  # every file is full length, and has filler where samples are missing


class _Block(NamedTuple):
    global_index: int  # of its first sample
    source: ByteSource
    row: int
    length: int


def is_digital_rf_file(path: Path) -> bool:
    with hdf5_file(path) as file:
        return _SAMPLES in file and _INDEX in file


def digital_rf_files(folder: Path) -> list[Path]:
    """In order, those of a channel, of one of its folders, or of the one channel in a top folder."""
    files = [*folder.glob(_FILES), *folder.glob(f"*/{_FILES}")]
    if not files:
        channels = sorted(each.parent for each in folder.glob(f"*/{PROPERTIES}"))
        if len(channels) > 1:
            raise InputError(
                f"{folder} holds {len(channels)} Digital RF channels; name one, such as {channels[0]}"
            )
        files = [file for channel in channels for file in channel.glob(f"*/{_FILES}")]
    return sorted(files, key=lambda file: [int(digits) for digits in re.findall("[0-9]+", file.stem)])


def digital_rf_dataset(name: Path, files: list[Path]) -> Dataset:
    layouts, blocks = zip(*map(_read_file, files), strict=True)
    datatype, channels, rate, is_padded = layouts[0]
    if len(set(layouts)) > 1:
        raise InputError(f"{name} changes its sample rate or type on the way; name files of one kind")
    frame_bytes = channels * datatype.sample_bytes
    notes = sorted(files[0].absolute().parent.parent.glob("metadata/*/*@*.h5"))
    carriers = _carriers(notes)
    retunes = sorted(carriers)
    pieces: list[Piece] = []
    captures, sample = [], 0
    for block in (block for each in blocks for block in each):
        start, stop = block.global_index, block.global_index + block.length
        for index in (start, *retunes[bisect_right(retunes, start) : bisect_left(retunes, stop)]):
            carrier = carriers[retunes[max(bisect_right(retunes, index) - 1, 0)]] if retunes else None
            captures.append(Capture(sample + index - start, carrier=carrier, global_index=index))
        pieces.append((block.source, block.row * frame_bytes, block.length * frame_bytes))
        sample += block.length
    return Dataset(
        source=spliced(str(name), pieces),
        format="Digital RF",
        datatype=datatype,
        sample_rate=rate or None,
        channels=channels,
        captures=tuple(captures) or (Capture(),),
        has_filler=is_padded,
        paths=(*files, *notes),
    )


def _read_file(path: Path) -> tuple[_Layout, list[_Block]]:
    with hdf5_file(path) as file:
        samples, stated = file[_SAMPLES], file[_SAMPLES].attrs
        datatype = datatype_of_array(samples.dtype)
        if datatype is None or samples.ndim not in (1, 2):
            raise ValueError(f"its {_SAMPLES} is no table of samples")
        length, channels = (*samples.shape, 1)[:2]
        layout = _Layout(datatype, channels, _sample_rate(stated), bool(stated.get("is_continuous", 0)))
        indices, rows = np.asarray(file[_INDEX]).T.tolist()
        if rows[0] != 0 or any(start > stop for start, stop in pairwise([*rows, length])):
            raise ValueError(f"its {_INDEX} does not fit its samples")
        first, end = _recorded_rows(samples, datatype) if layout.is_padded else (0, length)
    frame_bytes = channels * datatype.sample_bytes
    source = array_source(str(path), partial(hdf5_array, path, _SAMPLES), length, frame_bytes, time_axis=0)
    blocks = []
    for index, (row, next_row) in zip(indices, pairwise([*rows, length]), strict=True):
        start, stop = max(row, first), min(next_row, end)
        if start < stop:
            blocks.append(_Block(index + start - row, source, start, stop - start))
    return layout, blocks


def _sample_rate(stated: Any) -> float:
    def number(name: str) -> float:
        return float(np.ravel(stated.get(name, 0))[0])

    if denominator := number("sample_rate_denominator"):
        return number("sample_rate_numerator") / denominator
    return number("samples_per_second")  # as older versions wrote it


def _recorded_rows(samples: Any, datatype: Datatype) -> tuple[int, int]:
    """The first row and the one past the last, without the filler at a padded file's ends."""

    def recorded(start: int, stop: int) -> np.ndarray:
        stored = np.ascontiguousarray(samples[start:stop])
        numbers = datatype.unpack(stored.reshape(-1).view(np.uint8)).reshape(len(stored), -1)
        return start + np.flatnonzero(~datatype.is_filler(numbers).all(axis=1))

    first, end = 0, len(samples)
    starts = range(0, end, _SCAN_ROWS)
    if end and not len(recorded(0, LEAST_FILLER_RUN)):
        found = (recorded(start, start + _SCAN_ROWS) for start in starts)
        first = next((int(rows[0]) for rows in found if len(rows)), end)
    if first < end and not len(recorded(max(end - LEAST_FILLER_RUN, 0), end)):
        found = (recorded(start, start + _SCAN_ROWS) for start in reversed(starts))
        end = next(int(rows[-1]) + 1 for rows in found if len(rows))
    return first, end


def _carriers(notes: list[Path]) -> dict[int, float]:
    """By the index from which each holds. Subchannels on different frequencies give 0, for unknown."""
    carriers = {}
    for note in notes:
        with hdf5_file(note) as file:
            for index, fields in file.items():
                if index.isdecimal() and "center_frequencies" in fields:
                    values = np.unique(fields["center_frequencies"][()])
                    carriers[int(index)] = float(values[0]) if len(values) == 1 else 0.0
    return carriers
