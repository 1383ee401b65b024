"""The headers of GNU Radio's File Meta Sink, among the samples or in NAME.hdr.

Each is a serialized PMT dictionary of fixed size, then one of extras (gr-blocks, file_meta_sink_impl.cc).
"""

from __future__ import annotations

import math
import re
import struct
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import IO, NamedTuple

from ddsdr.errors import InputError, warn
from ddsdr.io.samples.byte_sources import ByteSource
from ddsdr.io.samples.dataset import MAX_CAPTURES, Capture, Dataset, warn_if_cut_short
from ddsdr.io.samples.datatypes import Datatype
from ddsdr.io.samples.stamps import JITTER_SAMPLES

_HEADER_BYTES = 149
_MAX_EXTRA_BYTES = 2**20
_START = re.compile(rb"[\x07\x09]\x07\x02\x00.{0,140}rx_rate", re.DOTALL)
_NUMBERS = {b"\x03": ">i", b"\x04": ">d", b"\x0b": ">Q", b"\x0d": ">q"}  # by PMT's serial tag
_TRUE, _TWO_TUPLE = b"\x00", b"\x0c\x00\x00\x00\x02"
_COMPONENTS = {
    0: ("i", 8),
    1: ("i", 16),
    2: ("i", 32),
    3: ("i", 64),
    4: ("i", 64),
    5: ("f", 32),
    6: ("f", 64),
}
_COMPUTED_NS = 2  # a stamp this near the sink's own sum is that sum
_USUAL_SEGMENT = 10**6  # items; the sink's default
_SIMPLE_TERMS = 100  # a relative rate is a ratio of small numbers, or one over a whole number


class _Header(NamedTuple):
    length: int  # with the extras
    data_bytes: int
    layout: tuple[Datatype, int, float]  # the datatype, bytes an item, sample rate
    time_ns: int
    carrier: float | None


def is_meta_header(head: bytes) -> bool:
    return bool(_START.match(head))


def detached_header(path: Path) -> Path | None:
    """The file of headers that belongs to a file of samples, if there is one."""
    headers = Path(f"{path}.hdr")
    if not headers.is_file():
        return None
    with headers.open("rb") as stream:
        return headers if is_meta_header(stream.read(_HEADER_BYTES)) else None


def meta_dataset(path: Path, detached: Path | None) -> Dataset:
    with (detached or path).open("rb") as stream:
        headers = list(_headers(stream, detached or path, inline=detached is None))
    if not headers:
        raise InputError(f"{detached or path}: the File Meta Sink's header is damaged or cut short")
    datatype, item_bytes, rate = headers[0].layout
    if any(header.layout != headers[0].layout for header in headers if header.data_bytes):
        raise InputError(
            f"{path} changes its sample rate or type on the way; record each to a file of its own"
        )
    inline_bytes = 0 if detached else sum(header.length for header in headers)
    stated, present = sum(header.data_bytes for header in headers), path.stat().st_size - inline_bytes
    warn_if_cut_short(path, stated, present)
    # The last header says 0 until the sink is closed. Otherwise a longer file has a header that is damaged.
    unread = max(present - stated, 0) if headers[-1].data_bytes and not detached else 0
    if unread:
        warn(f"the last {unread:,} bytes of {path} follow no readable header, and are not read")
    clock_rate = _other_clock_rate(headers)
    rate_doubt = ""
    if clock_rate:
        rate_doubt = (
            f"its times count {clock_rate:.10g} S/s, as a File Meta Sink's do with a relative rate of "
            f"{clock_rate / rate:.6g}; they are not taken for gaps. Give the true rate as --sample-rate"
        )
    if present == stated and not headers[-1].data_bytes and len(headers) > 1:
        unread = 0 if detached else headers[-1].length
        headers.pop()
    return Dataset(
        source=ByteSource.of_file(path),
        format="File Meta Sink",
        datatype=datatype,
        sample_rate=rate or None,
        channels=item_bytes // datatype.sample_bytes,
        captures=tuple(_captures(headers, clock_rate or rate, inline=detached is None)),
        rate_doubt=rate_doubt,
        trailing_bytes=unread,
        stereo_is_iq=True,
        paths=(path, detached) if detached else (path,),
    )


def _other_clock_rate(headers: list[_Header]) -> float | None:
    """The rate by which the sink kept its time, if that is not the rate in its headers.

    Until an rx_rate tag comes, the headers have the sink's Sample Rate as it was given, but its time moves on
    by that times its Relative Rate Change. This shows after each full segment.
    """
    _, item_bytes, rate = headers[0].layout
    full = max(header.data_bytes for header in headers)
    # The sink follows each full segment with a header, even the last. So these segments were cut by tags.
    if not rate or headers[-1].data_bytes == full:
        return None
    count = full // item_bytes
    steps = [
        after.time_ns - before.time_ns for before, after in pairwise(headers) if before.data_bytes == full
    ]
    steps = [step for step in steps if step > 0]
    if not steps or any(abs(step / 1e9 * rate - count) <= JITTER_SAMPLES for step in steps):
        return None
    usual = Counter(steps).most_common(1)[0][0]
    alike = [step for step in steps if abs(step - usual) <= _COMPUTED_NS]
    measured = count * len(alike) / sum(alike) * 1e9
    ratio = _simple_ratio(measured / rate)
    is_simple = bool(ratio) and abs(count / (rate * ratio) * 1e9 - usual) <= _COMPUTED_NS
    # One step alone may as well be a tag after a loss.
    is_untagged = headers[0].time_ns == 0 or count == _USUAL_SEGMENT
    if len(alike) > max(1, len(steps) / 2) or (is_simple and is_untagged):
        return rate * ratio if is_simple else measured
    return None


def _simple_ratio(ratio: float) -> float:
    if ratio < 1 / _SIMPLE_TERMS:
        return 1 / round(1 / ratio)
    return float(Fraction(ratio).limit_denominator(_SIMPLE_TERMS))


def _captures(headers: list[_Header], rate: float, inline: bool) -> Iterator[Capture]:
    """Only a time that came from a tag is a stamp.

    The sink starts at 0 and adds to its time, at `rate`, when a segment is full. At any other tag it repeats
    its time, and lags from then on.
    """
    _, item_bytes, _ = headers[0].layout
    sample = repeated = computed = 0
    for header in headers:
        is_own = header.time_ns == repeated or abs(header.time_ns - computed) <= _COMPUTED_NS
        yield Capture(
            sample, header.length * inline, header.carrier, time_ns=None if is_own else header.time_ns
        )
        count = header.data_bytes // item_bytes
        sample, repeated = sample + count, header.time_ns
        computed = repeated + (round(count / rate * 1e9) if rate else 0)


def _headers(stream: IO[bytes], path: Path, inline: bool) -> Iterator[_Header]:
    position = 0
    for _ in range(MAX_CAPTURES):
        stream.seek(position)
        try:
            header = _read_header(stream)
        except (KeyError, ValueError, OverflowError, struct.error):
            return
        yield header
        position += header.length + min(header.data_bytes, 2**62) * inline
    raise InputError(f"{path} has over {MAX_CAPTURES:,} headers; record it with fewer tags")


def _read_header(stream: IO[bytes]) -> _Header:
    fixed = stream.read(_HEADER_BYTES)
    length, kind, item_bytes, rate, data_bytes = (
        _number(_value(fixed, key)) for key in (b"strt", b"type", b"size", b"rx_rate", b"bytes")
    )
    datatype = Datatype(_value(fixed, b"cplx").startswith(_TRUE), *_COMPONENTS[int(kind)])
    if not (0 <= length - _HEADER_BYTES <= _MAX_EXTRA_BYTES and (rate == 0 or 1e-9 < rate < math.inf)):
        raise ValueError("not a header")
    if item_bytes <= 0 or item_bytes % datatype.sample_bytes or data_bytes < 0:
        raise ValueError("not whole samples")
    time = _value(fixed, b"rx_time").removeprefix(_TWO_TUPLE)
    time_ns = int(_number(time)) * 10**9 + round(_number(time[9:]) * 1e9)
    try:
        carrier: float | None = float(_number(_value(stream.read(int(length) - _HEADER_BYTES), b"rx_freq")))
    except (KeyError, ValueError, struct.error):
        carrier = None
    return _Header(int(length), int(data_bytes), (datatype, int(item_bytes), float(rate)), time_ns, carrier)


def _value(dictionary: bytes, key: bytes) -> bytes:
    """The bytes from a key's value on."""
    symbol = b"\x07\x02" + struct.pack(">H", len(key)) + key
    return dictionary[dictionary.index(symbol) + len(symbol) :]


def _number(value: bytes) -> float:
    number: float = struct.unpack_from(_NUMBERS[value[:1]], value, 1)[0]
    if not math.isfinite(number):
        raise ValueError("not finite")
    return number
