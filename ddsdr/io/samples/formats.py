"""Tells a recording's format from its name and its first bytes."""

from __future__ import annotations

import difflib
import os
import sys
from contextlib import nullcontext, suppress
from pathlib import Path

from ddsdr.errors import InputError
from ddsdr.io.samples.byte_sources import ByteSource
from ddsdr.io.samples.containers import is_npy, is_sdriq, npy_datasets, sdriq_dataset
from ddsdr.io.samples.dataset import Dataset
from ddsdr.io.samples.digital_rf import PROPERTIES, digital_rf_dataset, digital_rf_files, is_digital_rf_file
from ddsdr.io.samples.gnuradio_meta import detached_header, is_meta_header, meta_dataset
from ddsdr.io.samples.hdf5 import HDF5_MAGIC
from ddsdr.io.samples.raw_names import raw_dataset
from ddsdr.io.samples.sigmf_metadata import read_metadata
from ddsdr.io.samples.sigmf_reader import (
    COLLECTION,
    DATA,
    META,
    archived_datasets,
    sigmf_datasets,
    with_ending,
)
from ddsdr.io.samples.unread_formats import HEAD_BYTES, refuse_unread_format
from ddsdr.io.samples.variables import holds_variables, split_variable, variable_dataset
from ddsdr.io.samples.wav_reader import is_wav, wav_dataset

_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.bz2", ".sigmf.zip")
_OTHER_ARCHIVES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.xz", ".tar.bz2")
_UNPACKERS = {".gz": "zcat", ".xz": "xzcat", ".bz2": "bzcat", ".zst": "zstdcat"}


def find_datasets(name: str | os.PathLike[str], *, as_raw: bool = False) -> list[Dataset]:
    """What a file, a SigMF stem, a Digital RF folder or "-" holds.

    Several datasets count as that many more channels. With `as_raw`, no header in the file is looked for.
    """
    if os.fspath(name) == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("'-' reads samples from standard input, but nothing is piped in")
        return [Dataset(ByteSource("standard input", None, lambda: nullcontext(sys.stdin.buffer)), "raw")]
    name, variable = split_variable(os.fspath(name))
    path = _existing(Path(name))
    if path.is_dir() or path.name == PROPERTIES:
        folder = path if path.is_dir() else path.parent
        if files := digital_rf_files(folder):
            return [digital_rf_dataset(folder, files)]
        raise InputError(f"{folder} is a folder; name a recording in it")
    if not path.is_file():
        return [raw_dataset(path)]  # a named pipe: a look at its first bytes would use them up
    lowered = path.name.lower()
    if lowered.endswith((META, COLLECTION)):
        return sigmf_datasets(path)
    if lowered.endswith(DATA):
        meta = with_ending(str(path.with_suffix("")), META)
        return sigmf_datasets(meta) if meta else [raw_dataset(path)]
    if lowered.endswith(_ARCHIVES + _OTHER_ARCHIVES):
        return archived_datasets(path)
    if meta := _metadata_naming(path):
        return sigmf_datasets(meta)
    if as_raw:
        return [raw_dataset(path)]
    with path.open("rb") as stream:
        head = stream.read(HEAD_BYTES)
    if is_wav(head):
        return [wav_dataset(path)]
    if is_npy(head):
        return npy_datasets(path)
    if is_sdriq(head):
        return [sdriq_dataset(path, head)]
    if head.startswith(HDF5_MAGIC) and is_digital_rf_file(path):
        return [digital_rf_dataset(path, [path])]
    if holds_variables(path, head):
        return [variable_dataset(path, head, variable)]
    if is_meta_header(head):
        if path.suffix != ".hdr":
            return [meta_dataset(path, None)]
        return [meta_dataset(path.with_suffix(""), path)]
    if headers := detached_header(path):
        return [meta_dataset(path, headers)]
    refuse_unread_format(str(path), head)
    _refuse_if_not_raw(path)
    return [raw_dataset(path)]


def _existing(path: Path) -> Path:
    if path.exists() and not path.is_dir():
        return path
    for stem in (
        str(path),
        str(path).removesuffix("."),
        str(path).removesuffix(".sigmf-"),
        str(path / path.name),
    ):
        for ending in (META, DATA, COLLECTION, *_ARCHIVES):
            if found := with_ending(stem, ending):
                return found
    if path.is_dir():
        return path
    if path.suffix == DATA and (meta := with_ending(str(path.with_suffix("")), META)):
        return meta  # which then says what is missing
    close = []
    with suppress(OSError):
        close = difflib.get_close_matches(path.name, os.listdir(path.parent), n=1, cutoff=0.8)
    raise InputError(f"{path}: no such file" + (f"; did you mean {path.parent / close[0]}?" if close else ""))


def _metadata_naming(path: Path) -> Path | None:
    """The SigMF metadata beside a file of another format, if it claims that file as its dataset."""
    meta = with_ending(str(path.with_suffix("")), META)
    if meta is None:
        return None
    try:
        fields = read_metadata(ByteSource.of_file(meta)).get("global", {})
    except InputError:
        return None  # not the file that was asked for
    return meta if fields.get("core:dataset") == path.name else None


def _refuse_if_not_raw(path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix in _UNPACKERS:
        raise InputError(
            f"{path} is compressed; unpack it, or pipe it in: {_UNPACKERS[suffix]} FILE | ddsdr COMMAND - ..."
        )
    if suffix in (".wav", ".npy", ".sdriq", ".h5", ".hdf5"):
        raise InputError(
            f"{path} has no {suffix} header, or a damaged one; to read it as raw samples, give --header-bytes"
        )
    if suffix in (".npz", ".csv", ".txt", ".json", ".yaml", ".yml", ".png", ".flac", ".mp3"):
        raise InputError(
            f"{path}: ddsdr reads samples from SigMF, WAV, .npy, .mat, HDF5, .sdriq and raw files, "
            f"not from {suffix}"
        )
