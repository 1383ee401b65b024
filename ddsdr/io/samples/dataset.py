"""What every format's reader hands back: where the samples lie and what is known about them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddsdr.errors import InputError, warn
from ddsdr.io.samples.byte_sources import ByteSource, Piece, spliced
from ddsdr.io.samples.datatypes import Datatype
from ddsdr.io.samples.stamps import Gap, StampClock

MAX_CHANNELS = 4096
MAX_CAPTURES = 2**21
LEAST_FILLER_RUN = 16  # fewer samples at the least integer may be clipped ones

_OVERRULED_SECONDS = 0.5  # a computer's clock is not this late by chance
_PROBES, _PROBE_FRAMES = 64, 2**14


class Capture(NamedTuple):
    """One entry of SigMF's `captures`."""

    start: int = 0
    header_bytes: int = 0
    carrier: float | None = None
    global_index: int | None = None
    time_ns: int | None = None
    time_digits: int = 9  # after the seconds' decimal point

    @classmethod
    def at_computer_time(cls, time_ns: int | None, carrier: float | None) -> Capture:
        """The start of a file. A recorder reads the clock when it gets round to it, so trust only seconds."""
        return cls(carrier=carrier, time_ns=time_ns, time_digits=0)


@dataclass(frozen=True)
class Segment:
    """Samples with no gap and no change of frequency among them."""

    start: int
    stop: int | None  # None: until the pipe ends
    carrier: float | None
    boundary: Gap | None  # None before the first

    @property
    def gap(self) -> float | None:
        """At a boundary, the seconds lost before it, or 0 if unknown."""
        return None if self.boundary is None else self.boundary.seconds or 0.0


@dataclass(frozen=True)
class Dataset:
    source: ByteSource
    format: str
    datatype: Datatype | None = None
    sample_rate: float | None = None
    channels: int = 1
    captures: tuple[Capture, ...] = (Capture(),)
    trailing_bytes: int = 0
    stereo_is_iq: bool = False  # two real channels are I and Q, unless the caller says otherwise
    equal_channels: bool = False  # the two stored channels are one
    scale: float = 1.0  # puts full scale at 1, where the samples do not fill their words
    carrier_modulus: float | None = None  # the carrier's field overflows at this many hertz
    rate_is_measured: bool = False  # from the stamps, which therefore keep to it whatever the caller gives
    rate_doubt: str = ""  # what to tell a caller who gives no sample rate
    has_filler: bool = False  # a run of the least integer stands for lost samples
    sha512: str | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    paths: tuple[Path, ...] = ()

    def __post_init__(self) -> None:
        if not 1 <= self.channels <= MAX_CHANNELS:
            raise InputError(
                f"{self.source.name} claims {self.channels} channels; ddsdr reads 1 to {MAX_CHANNELS}"
            )

    @property
    def distinct_channels(self) -> int:
        return 1 if self.equal_channels else self.channels

    @property
    def frame_bytes(self) -> int:
        """Of one sample of every channel."""
        assert self.datatype is not None
        return self.channels * self.datatype.sample_bytes

    def laid_out(self, channels: int | None, header_bytes: int | None) -> Dataset:
        """With the layout that the caller gives for a raw file."""
        if self.format == "raw":
            captures = (self.captures[0]._replace(header_bytes=header_bytes or 0),)
            return replace(self, channels=channels or 1, captures=captures)
        if header_bytes or channels not in (None, self.channels):
            flag = "--header-bytes" if header_bytes else "--num-channels"
            raise InputError(
                f"{flag} is for raw files, and {self.source.name} states its own layout; leave it out"
            )
        return self

    def read_as(self, asked: Datatype | None, *, real_channels: bool = False) -> Dataset:
        """With the caller's datatype in force, and real channels paired where they are I and Q."""
        stated = self.datatype
        if stated is None:
            return replace(self, datatype=asked)
        paired = replace(stated, is_complex=True)
        if asked is None and self.stereo_is_iq and self.channels == 2 and not stated.is_complex:
            if self._channels_are_equal(stated.sample_bytes):
                return replace(self, equal_channels=True)
            asked = stated if real_channels else paired
        if asked is None or asked == stated:
            return self
        if asked == paired and self.channels % 2 == 0:
            return replace(self, datatype=paired, channels=self.channels // 2)
        warn(f"{self.source.name} is marked as {stated.name}; reading it as {asked.name}, as asked")
        return replace(self, datatype=asked, scale=1.0)

    def _channels_are_equal(self, sample_bytes: int) -> bool:
        """Judged from places spread over the file. Silence in both is no evidence."""
        first = self.captures[0].header_bytes
        if self.source.size is None or any(capture.header_bytes for capture in self.captures[1:]):
            return False
        frames = (self.source.size - self.trailing_bytes - first) // (2 * sample_bytes)
        varies = False
        with self.source.open() as stream:
            for start in range(0, frames, max(frames // _PROBES, _PROBE_FRAMES)):
                stream.seek(first + start * 2 * sample_bytes)
                raw = stream.read(min(_PROBE_FRAMES, frames - start) * 2 * sample_bytes)
                left, right = np.frombuffer(raw, np.uint8).reshape(-1, 2, sample_bytes).swapaxes(0, 1)
                if not np.array_equal(left, right):
                    return False
                varies = varies or bool((left != left[0]).any())
        return varies

    def without_headers(self) -> tuple[ByteSource, tuple[Capture, ...]]:
        """The whole samples that are really in a file, and the captures that start among them."""
        source, frame_bytes = self.source, self.frame_bytes
        assert source.size is not None
        end = source.size - self.trailing_bytes
        pieces: list[Piece] = []
        sample, byte = 0, self.captures[0].header_bytes  # where the next piece starts
        present = 1
        for capture in self.captures[1:]:
            size = (capture.start - sample) * frame_bytes
            if byte + size + capture.header_bytes + frame_bytes > end:
                end = min(end, byte + size)  # what follows is at most a header
                break
            if capture.header_bytes:
                pieces.append((source, byte, size))
                sample, byte = capture.start, byte + size + capture.header_bytes
            present += 1
        count, torn = divmod(max(end - byte, 0), frame_bytes)
        length = sample + count
        if length == 0:
            raise InputError(f"{source.name} holds no samples ({source.size} bytes)")
        if torn:
            warn_of_torn_sample(source.name, torn, frame_bytes)
        if self.captures[-1].start >= length:
            warn(
                f"{source.name} ends after {length} samples, but its metadata starts a capture at "
                f"sample {self.captures[-1].start}; the file may be cut short. Reading what is there"
            )
        pieces.append((source, byte, count * frame_bytes))
        samples = spliced(source.name, pieces) if byte else replace(source, size=count * frame_bytes)
        return samples, self.captures[:present]


def segments_of(
    name: str, captures: Sequence[Capture], length: int | None, sample_rate: float | None, use_stamps: bool
) -> list[Segment]:
    """`length` samples, cut where their captures declare a gap or another frequency."""
    gaps = _declared_gaps(name, captures, sample_rate) if use_stamps else {}
    segments = [Segment(0, length, captures[0].carrier, None)]
    for number, capture in enumerate(captures[1:], 1):
        last, gap = segments[-1], gaps.get(number)
        carrier = last.carrier if capture.carrier is None else capture.carrier
        if last.start == capture.start:
            gap = gap or last.boundary  # of a capture with no samples, which is dropped
        if carrier != last.carrier:
            gap = replace(gap or Gap(), retuned=True)
        if gap:
            segments[-1] = replace(last, stop=capture.start)
            segments.append(Segment(capture.start, length, carrier, gap))
    return [segment for segment in segments if segment.stop != segment.start]


def _declared_gaps(
    name: str, captures: Sequence[Capture], sample_rate: float | None
) -> dict[int, Gap | None]:
    """By the capture's number. A count of samples wins over a time."""
    first = captures[0]
    ahead = 0 if first.global_index is None else first.global_index - first.start
    counted: dict[int, Gap | None] = {}
    stamped, stamps = [], []
    for number, capture in enumerate(captures):
        if capture.global_index is not None:
            lost = capture.global_index - capture.start - ahead
            ahead += lost
            counted[number] = Gap(lost / sample_rate if lost > 0 and sample_rate else None) if lost else None
        if capture.time_ns is not None:
            stamped.append(number)
            stamps.append((capture.start + ahead, capture.time_ns))
    if not sample_rate:
        return counted
    clock = StampClock(sample_rate, 10.0 ** -max((captures[n].time_digits for n in stamped), default=9))
    timed = {number: gap for number, gap in zip(stamped, clock.gaps(stamps), strict=True) if gap}
    for number, gap in timed.items():
        if number in counted and (gap.seconds or 0) > _OVERRULED_SECONDS:
            warn(
                f"{name}: at sample {captures[number].start:,} core:datetime counts "
                f"{gap.seconds:.6g} s more than core:global_index; going by the index"
            )
            break
    return timed | counted


def warn_of_torn_sample(name: str, torn: int, frame_bytes: int) -> None:
    warn(f"{name} ends in a torn sample ({torn} of {frame_bytes} bytes), which is left out")


def warn_if_cut_short(path: Path, promised: int, present: int) -> None:
    if promised > present:
        warn(f"{path} is cut short: its header promises {promised} bytes of samples, and {present} are there")
