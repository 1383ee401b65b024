"""Tells somebody's recording or text, which cannot be made again, from a file that ddsdr wrote."""

from __future__ import annotations

import codecs
import functools
import hashlib
import json
import re
from pathlib import Path
from typing import Any

RECORDER = "ddsdr"  # SigMF's core:recorder, and a WAV file's software
WAV_SIGNATURE = b"ISFT\x06\0\0\0" + RECORDER.encode() + b"\0"
MAT_TITLE = b"MATLAB 5.0 MAT-file, a channel's profile by " + RECORDER.encode()  # how its header begins
ANNOTATIONS_TITLE = "Estimates of delay and Doppler in "

_HEAD_BYTES = 4096
_MAX_METADATA_BYTES = 2**28
_PICTURES = (b"\x89PNG", b"%PDF", b"\xff\xd8\xff")
_TEXT_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_TEXT_SUFFIXES = (".csv", ".txt", ".json", ".jsonl", ".yaml", ".yml")
_LEAST_ASCII_SHARE = 0.9
_CALIBRATION = re.compile(rb'"format"\s*:\s*"ddsdr-calibration"')
# How JSON begins, and a table with more columns than a filter's.
_RESULT_TEXT = re.compile(rb'\s*\{\s*"|(?:"?[a-z]\w*"?[,;]){3,}"?[a-z]\w*"?\r?\n')
_RESULT_SUFFIXES = (".csv", ".json", ".jsonl", ".ndjson", ".png", ".svg", ".pdf")
_FILTER_OR_CHIPS = re.compile(rb"(?i)freq|[01]{16}|(?:[-+]?[01][,;\s]+){4}")
_RESULT_BINARY = (*_PICTURES, b"\x93NUMPY", b"PK", MAT_TITLE)


def is_foreign_recording(path: Path) -> bool:
    """Whether an existing file may hold, or describe, samples that ddsdr did not write.

    Raw samples have no mark. So any file counts that is not text, a picture or one of ddsdr's own.
    """
    try:
        head = _head(path)
        return bool(head) and not _is_replaceable(path, head)
    except OSError:
        return True


def is_result_or_calibration(path: Path) -> bool:
    return is_result(path) or bool(_CALIBRATION.search(_ascii(_head(path))))


def is_result(path: Path) -> bool:
    """Whether a file that is no recording passes for a table, summary or picture, which can be made again.

    A scenario, a filter's table, a code, a calibration, a script or a note does not.
    """
    head = _head(path)
    text = _ascii(head)
    if _CALIBRATION.search(text) or path.suffix.lower() in (".yaml", ".yml"):  # YAML can be written as JSON
        return False
    if head.startswith(_RESULT_BINARY) or _RESULT_TEXT.match(text):
        return True
    return path.suffix.lower() in _RESULT_SUFFIXES and not _FILTER_OR_CHIPS.search(text)


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(_HEAD_BYTES)


def _ascii(text: bytes) -> bytes:
    """What is ASCII in any Unicode encoding."""
    return re.sub(rb"[^\x01-\x7f]", b"", text)


def _is_replaceable(path: Path, head: bytes) -> bool:
    suffix = path.suffix.lower()
    if suffix == ".sigmf-meta":
        return _is_annotations(head) or bool(_own_fields(path))
    if suffix == ".sigmf-data":
        # A radio may have recorded over the samples of a pair that ddsdr wrote.
        stated, status = _own_fields(path.with_suffix(".sigmf-meta")).get("core:sha512"), path.stat()
        return bool(stated) and stated == _sha512(path.resolve(), status.st_size, status.st_ctime_ns)
    if suffix == ".sigmf-collection":
        return False
    if head[8:12] == b"WAVE":
        return WAV_SIGNATURE in head
    if head.startswith(b"\x93NUMPY"):
        return b"('delay_s'," in head  # rows of estimates
    if head.startswith(b"PK"):
        return b"delay_s.npy" in head  # a profile's arrays
    if head.startswith(b"MATLAB ") and b"\0" in head:
        return head.startswith(MAT_TITLE)
    if head.startswith(_PICTURES) or (suffix in _TEXT_SUFFIXES and head.startswith(_TEXT_MARKS)):
        return True
    ascii_bytes = len(re.findall(rb"[\t\n\r -~]", head))
    return ascii_bytes >= _LEAST_ASCII_SHARE * len(head)


def _is_annotations(head: bytes) -> bool:
    """Told from the start of the file, which may be too long to parse."""
    return f'"core:description": "{ANNOTATIONS_TITLE}'.encode() in head


def _own_fields(meta: Path) -> dict[str, Any]:
    """The global fields of a recording that ddsdr wrote; empty for any other file."""
    try:
        fields = json.loads(meta.read_bytes())["global"] if meta.stat().st_size <= _MAX_METADATA_BYTES else {}
        return dict(fields) if fields["core:recorder"] == RECORDER else {}
    except (OSError, ValueError, RecursionError, LookupError, TypeError):
        return {}


@functools.lru_cache(maxsize=8)  # an output is checked before the work, and again when it is written
def _sha512(path: Path, *_version: int) -> str:
    digest = hashlib.sha512()
    with path.open("rb") as stream:
        while block := stream.read(2**20):
            digest.update(block)
    return digest.hexdigest()
