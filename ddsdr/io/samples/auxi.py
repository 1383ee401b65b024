"""A WAV file's `auxi` chunk: binary, as in SDRangel's wavfilerecord.h, or SDR Console's XML."""

from __future__ import annotations

import re
import struct
from datetime import datetime, timezone

CARRIER_MODULUS = 2.0**32

_BINARY = struct.Struct("<8H16xI")  # the start and the stop as Windows SYSTEMTIMEs, and the carrier


def auxi_carrier(body: bytes) -> tuple[float | None, bool]:
    """The carrier in hertz, and whether its field has only 32 bits."""
    if text := _xml(body):
        match = re.search(rb'RadioCenterFreq="(\d{1,12})"', text)
        return float(match[1]) if match else None, False
    if len(body) < _BINARY.size:
        return None, False
    return float(_BINARY.unpack_from(body)[-1]), True


def auxi_start_ns(body: bytes) -> int | None:
    """When the recording began, in the recorder's own time zone."""
    if _xml(body) or len(body) < _BINARY.size:
        return None
    year, month, _, day, hour, minute, second, milliseconds, _ = _BINARY.unpack_from(body)
    try:
        start = datetime(year, month, day, hour, minute, second, tzinfo=timezone.utc)
    except ValueError:
        return None
    return int(start.timestamp()) * 10**9 + milliseconds * 10**6


def _xml(body: bytes) -> bytes:
    text = body.replace(b"\0", b"")  # it is UTF-16
    return text if b"<?xml" in text[:8] else b""
