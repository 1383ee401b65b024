"""The part of an annotations file that describes the recording."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from ddsdr.errors import InputError
from ddsdr.io.ownership import ANNOTATIONS_TITLE
from ddsdr.io.samples.datatypes import parse_datatype
from ddsdr.io.samples.recording import Recording
from ddsdr.io.samples.sigmf_writer import EXTENSION_NAME, EXTENSION_VERSION

_SIGMF_VERSION = "1.2.0"
_SIGMF_MAX_HERTZ = 1e12


def describe_dataset(recording: Recording, path: Path) -> dict[str, Any]:
    """`global` and `captures` for a new metadata file at `path`.

    They are built afresh, because the recording's own metadata need not be valid. SigMF can point only to
    bare samples of one of its datatypes in the same folder, and not to another recording's .sigmf-data.
    For any other recording the file is marked as metadata only.
    """
    stored = parse_datatype(recording.datatype)
    source, own_data = recording.bare_file, path.with_suffix(".sigmf-data")
    if not stored.is_in_sigmf or sum(each.suffix == ".sigmf-meta" for each in recording.paths) > 1:
        source = None
    fields: dict[str, Any] = {
        "core:version": _SIGMF_VERSION,
        "core:datatype": stored.widened_for_sigmf().name,
        "core:sample_rate": recording.sample_rate,
        "core:num_channels": recording.channels,
        "core:description": ANNOTATIONS_TITLE + Path(recording.name).name,
        "core:extensions": [{"name": EXTENSION_NAME, "version": EXTENSION_VERSION, "optional": True}],
    }
    if own_data.exists():
        if not (source and own_data.samefile(source)):
            raise InputError(f"{path} would describe another recording, {own_data}; choose another name")
    elif source and _can_name(source, path):
        fields["core:dataset"] = source.name
    else:
        fields["core:metadata_only"] = True
    if source and (torn := source.stat().st_size % (recording.channels * stored.sample_bytes)):
        fields["core:trailing_bytes"] = torn

    captures: list[dict[str, Any]] = []
    for segment in recording.segments:
        capture: dict[str, Any] = {"core:sample_start": segment.start}
        if segment.carrier is not None and abs(segment.carrier) <= _SIGMF_MAX_HERTZ:
            capture["core:frequency"] = segment.carrier
        captures.append(capture)
    return {"global": fields, "captures": captures}


def _can_name(source: Path, metadata: Path) -> bool:
    """Whether core:dataset may name `source`. The specification keeps it for files of other formats."""
    plain = source.suffix.lower() != ".sigmf-data" and not re.search(r'[\\:*?"<>|]', source.name)
    return plain and source.parent.samefile(metadata.parent)
