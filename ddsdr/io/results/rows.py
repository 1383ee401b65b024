"""Write estimates as they arrive: CSV, JSON Lines, .npy or SigMF annotations."""

from __future__ import annotations

import json
import struct
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from ddsdr.errors import InputError
from ddsdr.io.atomic import atomic_path
from ddsdr.io.results.row_text import format_rows
from ddsdr.model.arrays import Array

SUFFIXES = {"csv": ".csv", "jsonl": ".jsonl", "npy": ".npy", "sigmf": ".sigmf-meta"}
_FORMATS = {suffix: name for name, suffix in SUFFIXES.items()} | {".ndjson": "jsonl"}

# These can be ten orders of magnitude larger than their errors.
_LONG_COLUMNS = {
    "distance_m",
    "x_m",
    "y_m",
    "z_m",
    "time_s",
    "delay_s",
    "doppler_hz",
    "reference_delay_s",
    "range_m",
    "speed_mps",
    "phase_cycles",
    "displacement_m",
}


def choose_format(path: Path | None, asked: str | None) -> str:
    """The format to write, from `asked` or the file's extension. No path means standard output."""
    if path is None:
        if asked in ("npy", "sigmf"):
            raise InputError(f"the {asked} format needs a file; add -o NAME{SUFFIXES[asked]}")
        return asked or "csv"
    named = _FORMATS.get(path.suffix.lower())
    chosen = asked or named or ("csv" if path.suffix.lower() in ("", ".txt") else None)
    if chosen is None:
        raise InputError(
            f"cannot tell the format of '{path}'; end its name in {', '.join(SUFFIXES.values())}, "
            "or give --format"
        )
    if named not in (None, chosen) or (chosen == "sigmf" and path.suffix != SUFFIXES["sigmf"]):
        raise InputError(f"'{path}' is no name for the {chosen} format; end it in {SUFFIXES[chosen]}")
    return chosen


class RowWriter:
    """Writes batches of rows to a binary stream. The header waits for the first row."""

    def __init__(self, stream: BinaryIO) -> None:
        self.count = 0
        self._stream = stream

    def write(self, rows: Array) -> None:
        if len(rows):
            header = b"" if self.count else self._header(rows)
            self._stream.write(header + self._body(rows))
            self._stream.flush()  # a program reading a live pipe should not wait for a buffer to fill
            self.count += len(rows)

    def finish(self, template: Array) -> None:
        """Complete the output. `template` has the rows' dtype, and gives the header if there were none."""
        if not self.count:
            self._stream.write(self._header(template))
        self._close(template)
        self._stream.flush()

    def _header(self, rows: Array) -> bytes:
        return b""

    def _body(self, rows: Array) -> bytes:
        raise NotImplementedError

    def _close(self, template: Array) -> None:
        """Write whatever depends on the last row."""


class CsvWriter(RowWriter):
    def _header(self, rows: Array) -> bytes:
        return (",".join(_names(rows)) + "\n").encode()

    def _body(self, rows: Array) -> bytes:
        return format_rows(rows, ["", *[","] * (len(_names(rows)) - 1), "\n"], _digits(rows))


class JsonLinesWriter(RowWriter):
    def _body(self, rows: Array) -> bytes:
        return _json_objects(rows, _names(rows), "", "\n")


class NpyWriter(RowWriter):
    """The header has a fixed size, so that the number of rows can be filled in at the end."""

    def _header(self, rows: Array) -> bytes:
        description = np.lib.format.dtype_to_descr(rows.dtype)
        text = f"{{'descr': {description!r}, 'fortran_order': False, 'shape': ({self.count:20d},)}}"
        magic = np.lib.format.magic(1, 0)
        text += " " * (-(len(magic) + 2 + len(text) + 1) % 64) + "\n"
        return magic + struct.pack("<H", len(text)) + text.encode("ascii")

    def _body(self, rows: Array) -> bytes:
        return rows.tobytes()

    def _close(self, template: Array) -> None:
        self._stream.seek(0)
        self._stream.write(self._header(template))


class AnnotationWriter(RowWriter):
    """One annotation for each locked row, after the `global` and `captures` of `metadata`."""

    def __init__(self, stream: BinaryIO, metadata: dict[str, Any], window_samples: int) -> None:
        super().__init__(stream)
        self._metadata = metadata
        self._window_samples = window_samples
        self._latest_start = 0
        self._any_written = False

    def _header(self, rows: Array) -> bytes:
        text = json.dumps({key: self._metadata[key] for key in ("global", "captures")}, indent=2)
        return (text.removesuffix("\n}") + ',\n  "annotations": [').encode()

    def _body(self, rows: Array) -> bytes:
        kept = rows[rows["locked"] == 1]
        if not len(kept):
            return b""
        values = [name for name in _names(rows) if name not in ("sample", "locked")]
        fields = [("core:sample_start", "i8"), ("core:sample_count", "i8")]
        table = np.empty(len(kept), fields + [(name, rows.dtype[name]) for name in values])
        # SigMF wants starts in order and inside the file, whatever the framing did.
        starts = np.maximum.accumulate(np.maximum(kept["sample"], self._latest_start))
        self._latest_start = int(starts[-1])
        table["core:sample_start"] = starts
        table["core:sample_count"] = self._window_samples
        for name in values:
            table[name] = kept[name]
        keys = [name if ":" in name else f"ddsdr:{name}" for name in _names(table)]
        text = _json_objects(table, keys, ",\n    ", "", first='"core:label": "pilot", ')
        after_another, self._any_written = self._any_written, True
        return text if after_another else text[1:]

    def _close(self, template: Array) -> None:
        self._stream.write(b"\n  ]\n}\n")


@contextmanager
def open_results(
    path: Path | None,
    file_format: str,
    template: Array,
    *,
    inputs: Iterable[Path] = (),
    metadata: dict[str, Any] | None = None,
    window_samples: int = 0,
) -> Iterator[RowWriter]:
    """A writer of rows like `template`. A file appears, whole, only when the block ends without an error.

    Args:
        path: None for standard output.
        metadata, window_samples: for annotations: the recording they describe, and each one's length.
    """
    with _destination(path, inputs) as stream:
        if file_format == "sigmf":
            if metadata is None:
                raise ValueError("annotations need the recording's metadata")
            writer: RowWriter = AnnotationWriter(stream, metadata, window_samples)
        else:
            writer = {"csv": CsvWriter, "jsonl": JsonLinesWriter, "npy": NpyWriter}[file_format](stream)
        yield writer
        writer.finish(template)


class _TextStdout:
    """For a standard output that takes only text, as in a notebook."""

    def write(self, data: bytes) -> None:
        sys.stdout.write(data.decode("ascii"))

    def flush(self) -> None:
        sys.stdout.flush()


@contextmanager
def _destination(path: Path | None, inputs: Iterable[Path]) -> Iterator[BinaryIO]:
    if path is None:
        sys.stdout.flush()
        yield getattr(sys.stdout, "buffer", None) or cast(BinaryIO, _TextStdout())
    else:
        with atomic_path(path, inputs=tuple(inputs)) as temporary, temporary.open("wb") as stream:
            yield stream


def _json_objects(rows: Array, keys: Iterable[str], before: str, after: str, first: str = "") -> bytes:
    leading, *others = keys
    separators = [f'{before}{{{first}"{leading}": ', *(f', "{key}": ' for key in others), f"}}{after}"]
    return format_rows(rows, separators, _digits(rows), missing="null")


def _names(rows: Array) -> tuple[str, ...]:
    return rows.dtype.names or ()


def _digits(rows: Array) -> list[int]:
    return [13 if name in _LONG_COLUMNS else 9 for name in _names(rows)]
