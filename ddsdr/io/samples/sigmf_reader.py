"""Joins SigMF metadata to its data, in a folder or an archive, alone or in a collection."""

from __future__ import annotations

import posixpath
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ddsdr.errors import InputError
from ddsdr.io.samples.archives import archive_members
from ddsdr.io.samples.byte_sources import ByteSource
from ddsdr.io.samples.dataset import MAX_CHANNELS, Dataset
from ddsdr.io.samples.datatypes import parse_datatype
from ddsdr.io.samples.sigmf_metadata import (
    captures_of,
    read_metadata,
    sample_rate_of,
    warn_of_required_extensions,
)

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"

Finder = Callable[[str], ByteSource | None]  # a file by its relative name


def with_ending(stem: str, ending: str) -> Path | None:
    """The file of that stem and ending, which some systems write in capitals."""
    return next((Path(stem + end) for end in (ending, ending.upper()) if Path(stem + end).is_file()), None)


def sigmf_datasets(path: Path) -> list[Dataset]:
    """The recording of a metadata file, or those of a collection."""

    def find(name: str) -> ByteSource | None:
        stem, ending = posixpath.splitext(name)
        found = with_ending(str(path.parent / stem), ending)
        return ByteSource.of_file(found) if found else None

    return _datasets(path.name, ByteSource.of_file(path), find)


def archived_datasets(path: Path) -> list[Dataset]:
    """An archive's recordings: in its collection's order if it has one, else by name."""
    members = archive_members(path)
    visible = sorted(name for name in members if not posixpath.basename(name).startswith("._"))  # macOS
    collections = [name for name in visible if name.lower().endswith(COLLECTION)]
    names = collections or [name for name in visible if name.lower().endswith(META)]
    if not names:
        raise InputError(f"{path} holds no {META} file; unpack it and name the file of samples")
    lowered = {name.lower(): source for name, source in members.items()}

    def find(name: str) -> ByteSource | None:
        return members.get(name) or lowered.get(name.lower())

    datasets = [dataset for name in names for dataset in _datasets(name, members[name], find)]
    return [replace(dataset, format="SigMF archive", paths=(path,)) for dataset in datasets]


def _datasets(name: str, source: ByteSource, find: Finder) -> list[Dataset]:
    metadata = read_metadata(source)
    if "global" in metadata:
        return [_dataset(name, source, metadata, find)]
    streams = metadata["collection"].get("core:streams")
    if not isinstance(streams, list) or not 1 <= len(streams) <= MAX_CHANNELS:
        raise InputError(
            f"{source.name} is a collection, and core:streams must list 1 to {MAX_CHANNELS} recordings"
        )
    datasets = []
    for stream in streams:
        stream_name, stream_source = _find_stream(stream, name, source, find)
        stream_metadata = read_metadata(stream_source)
        if "global" not in stream_metadata:
            raise InputError(
                f"{source.name} lists another collection, {stream_source.name}; name a recording"
            )
        dataset = _dataset(stream_name, stream_source, stream_metadata, find)
        datasets.append(replace(dataset, format="SigMF collection", paths=dataset.paths + _paths(source)))
    return datasets


def _find_stream(stream: Any, name: str, collection: ByteSource, find: Finder) -> tuple[str, ByteSource]:
    if isinstance(stream, dict):
        stream = stream.get("name")
    elif isinstance(stream, list) and stream:  # SigMF 1.0 wrote [name, hash]
        stream = stream[0]
    if not isinstance(stream, str):
        raise InputError(f"{collection.name}: an entry of core:streams has no name")
    stem = _inside(stream).removesuffix(META).removesuffix(DATA)
    base = posixpath.basename(stem)
    for candidate in (stem, base, f"{base}/{base}"):
        full_name = posixpath.join(posixpath.dirname(name), candidate + META)
        if source := find(full_name):
            return full_name, source
    raise InputError(
        f"{collection.name} is a collection that lists {stream!r}, but {base + META!r} is not beside it"
    )


def _inside(name: str) -> str:
    """A name from metadata, kept from leading out of the metadata's folder."""
    name = posixpath.normpath(name.replace("\\", "/").replace("\0", ""))
    return posixpath.basename(name) if name.startswith(("/", "../")) or ":" in name[:2] else name


def _dataset(name: str, source: ByteSource, metadata: dict[str, Any], find: Finder) -> Dataset:
    fields = metadata["global"]
    own_name = posixpath.splitext(posixpath.basename(name))[0] + DATA
    data_name = _inside(fields["core:dataset"]) if "core:dataset" in fields else own_name
    data = find(posixpath.join(posixpath.dirname(name), data_name))
    if data is None and fields.get("core:metadata_only"):
        raise InputError(
            f"{source.name} holds metadata only (core:metadata_only): there are no samples to read"
        )
    if data is None:
        raise InputError(
            f"{source.name} has no samples: its data file {data_name!r} is missing; put it beside it"
        )
    warn_of_required_extensions(metadata, source.name)
    datatype = fields.get("core:datatype")
    return Dataset(
        source=data,
        format="SigMF",
        datatype=parse_datatype(datatype, f"{source.name}: core:datatype") if datatype else None,
        sample_rate=sample_rate_of(metadata, source.name),
        channels=fields.get("core:num_channels", 1),
        captures=captures_of(metadata, source.name),
        trailing_bytes=fields.get("core:trailing_bytes", 0),
        stereo_is_iq=data_name.lower().endswith(".wav"),
        sha512=fields.get("core:sha512"),
        metadata=metadata,
        paths=_paths(source, data),
    )


def _paths(*sources: ByteSource) -> tuple[Path, ...]:
    return tuple(source.path for source in sources if source.path)
