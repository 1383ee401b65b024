"""Streams the samples of any recording as complex64, with flat memory."""

from __future__ import annotations

import copy
import hashlib
import math
import os
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import IO, Any, NamedTuple
from weakref import WeakSet

import numpy as np

from ddsdr.errors import (
    InputError,
    require_count,
    require_finite,
    require_flag,
    require_path,
    require_positive,
    warn,
)
from ddsdr.io.samples.containers import is_npy
from ddsdr.io.samples.dataset import LEAST_FILLER_RUN, Dataset, Segment, segments_of, warn_of_torn_sample
from ddsdr.io.samples.datatypes import COMMON_DATATYPES, Datatype, parse_datatype
from ddsdr.io.samples.formats import find_datasets
from ddsdr.io.samples.parts import in_order, joined
from ddsdr.io.samples.sample_checks import PROBE_BYTES, clipped_share, likelier_datatype
from ddsdr.io.samples.stamps import Gap
from ddsdr.io.samples.unread_formats import HEAD_BYTES, refuse_unread_format
from ddsdr.io.samples.wav_reader import is_wav
from ddsdr.units import format_quantity

_MAX_BLOCK_BYTES = 2**25  # however many channels lie between one channel's samples
_PIPE_SECONDS, _LEAST_PIPE_SAMPLES = 0.02, 256


class Chunk(NamedTuple):
    samples: np.ndarray  # complex64
    offset: int  # index in the file of its first sample
    gap: float | None  # at a boundary, the seconds lost before it (0.0 if unknown); else None
    carrier: float | None


def open_recording(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    datatype: str | None = None,
    sample_rate: float | None = None,
    channel: int = 0,
    start: float | None = None,
    duration: float | None = None,
    verify_hash: bool = False,
    need_rate: bool = True,
    real_channels: bool = False,
    num_channels: int | None = None,
    header_bytes: int | None = None,
    ignore_timestamps: bool = False,
) -> Recording:
    """Open a SigMF, WAV, .npy, MATLAB, HDF5, Digital RF, .sdriq, File Meta Sink or raw recording.

    Args:
        path: The file. Either file of a SigMF pair, or their stem, will do. "run.mat:rx" names a variable,
            and "-" standard input. A list names the parts of a recording that its recorder split, in order.
        datatype: A SigMF datatype such as "ci16_le"; supplies or overrides the file's.
        sample_rate: In Hz; supplies or overrides the file's.
        channel: Counted from 0, and on through the recordings of a collection or an archive.
        start: Seconds of samples to skip.
        duration: Seconds of samples to read; by default, all the rest.
        verify_hash: Check SigMF's core:sha512 first, which reads the whole file once more.
        need_rate: If False, a missing sample rate is an error only once it is used.
        real_channels: A stereo file holds two real channels, as sound does, and not I and Q.
        num_channels: How many are interleaved in a raw file; default 1.
        header_bytes: Bytes to skip before the first sample. The file is then read as raw.
        ignore_timestamps: Count samples, and take no time stamp or core:global_index for a gap.

    Returns:
        The chosen channel and part, to `read` whole or in `chunks`.

    Example:
        >>> np.arange(2000, dtype="<i2").tofile("rx.bin")
        >>> with ddsdr.open_recording("rx.bin", datatype="ci16_le", sample_rate=1e6, start=1e-4) as recording:
        ...     print(recording, recording.read().shape)
        <Recording 'rx.bin': 900 ci16_le samples at 1 MS/s> (900,)
    """
    names = _names(path)
    require_flag("real_channels", real_channels)
    require_flag("ignore_timestamps", ignore_timestamps)
    asked = None if datatype is None else parse_datatype(datatype)
    channel = require_count("--channel", channel, least=0)
    if num_channels is not None:
        num_channels = require_count("--num-channels", num_channels)
    if header_bytes is not None:
        header_bytes = require_count("--header-bytes", header_bytes, least=0)
    try:
        parts = _parts(names, num_channels, header_bytes)
        if asked is not None:  # it sets the size of a sample, which joining needs
            parts = [[part.read_as(asked) for part in each] for each in parts]
        datasets = [joined(each).read_as(asked, real_channels=real_channels) for each in parts]
    except OSError as error:
        raise InputError(f"{error.filename or names[0]}: {error.strerror}") from None
    number, index = _find_channel(datasets, channel, names[0], num_channels)
    dataset = datasets[number]
    if sample_rate is None:
        sample_rate = dataset.sample_rate
        if sample_rate and dataset.rate_doubt:
            warn(f"{names[0]} is read at {sample_rate:.10g} S/s, but {dataset.rate_doubt}")
    else:
        sample_rate = require_positive("--sample-rate", sample_rate)
        stated = None if dataset.rate_doubt else dataset.sample_rate
        if stated and not math.isclose(sample_rate, stated, rel_tol=1e-12):
            warn(f"{names[0]} is marked as {stated:.10g} S/s; using {sample_rate:.10g}, as asked")
    if dataset.datatype is None or (need_rate and sample_rate is None):
        raise _missing(dataset, rate_too=need_rate and sample_rate is None)
    recording = Recording(
        dataset, dataset.datatype, sample_rate, index, start, duration, not ignore_timestamps
    )
    recording.channels = sum(each.distinct_channels for each in datasets)
    recording.paths = list(dict.fromkeys(file for each in datasets for file in each.paths))
    if verify_hash:
        recording.hash_verified = all([_verify_hash(part) for part in parts[number]])
    return recording


def _names(path: Any) -> list[str]:
    given = path if isinstance(path, list | tuple) and path else [path]
    for each in given:
        require_path(each)
    return [os.fspath(each) for each in given]


def _parts(names: list[str], num_channels: int | None, header_bytes: int | None) -> list[list[Dataset]]:
    """For each dataset of the recording, its part in each file."""
    files: dict[str, list[Dataset]] = {}
    for name in names:
        found = find_datasets(name, as_raw=header_bytes is not None)
        # A wildcard gives both files of a SigMF pair, which are one part.
        files.setdefault(found[0].source.name, [each.laid_out(num_channels, header_bytes) for each in found])
    if len({len(found) for found in files.values()}) > 1:
        raise InputError(
            f"{names[0]} and the files after it differ in their channels; join only files that are alike"
        )
    return [list(each) for each in zip(*(files[name] for name in in_order(list(files))), strict=True)]


def _find_channel(
    datasets: list[Dataset], channel: int, name: str, num_channels: int | None
) -> tuple[int, int]:
    """Which dataset has the channel, and its number there."""
    channels = 0
    for number, dataset in enumerate(datasets):
        if channel < channels + dataset.distinct_channels:
            return number, channel - channels
        channels += dataset.distinct_channels
    has = "only channel 0" if channels == 1 else f"channels 0 to {channels - 1}"
    if datasets[0].equal_channels:
        has += " (its two channels are equal, and count as one)"
    elif datasets[0].stereo_is_iq and channels == 1 and channel == 1:
        has += " (a stereo pair is read as I and Q, unless --datatype names a real type)"
    elif datasets[0].format == "raw" and num_channels is None:
        has += " (for interleaved channels, give --num-channels)"
    raise InputError(f"there is no channel {channel}: {name} has {has}")


class Recording:
    """One channel of a recording, or a part of it. Made by `open_recording`.

    Attributes:
        datatype: The SigMF name of the stored samples. Integers are scaled so that full scale is 1.
        is_complex: False when the samples' imaginary parts are zero because the file is real.
        channels: How many the file has.
        length: Samples in the chosen part; None for a pipe.
        first_sample: Index in the file of the chosen part's first sample.
        carrier: Centre frequency in Hz at that sample, if known.
        carrier_modulus: The frequency in Hz at which the file's field for the carrier overflows, if it can.
        boundaries: The breaks that the file declares in the chosen part, by the first sample after each.
        metadata: The SigMF metadata; empty for other formats.
        paths: Every file that belongs to the recording.
        bare_file: The file of samples, if it is one file with no header before or among them.
    """

    def __init__(
        self,
        dataset: Dataset,
        datatype: Datatype,
        sample_rate: float | None,
        channel: int,
        start: float | None,
        duration: float | None,
        use_stamps: bool = True,
    ) -> None:
        self._dataset, self._datatype, self._channel = dataset, datatype, channel
        self._frame_bytes = dataset.frame_bytes
        self._readers: WeakSet[Generator[Chunk, None, None]] = WeakSet()
        self._pipe_used = self._datatype_checked = self._clipping_settled = False
        self._taken_for_equal = dataset.equal_channels
        self.name, self.format = dataset.source.name, dataset.format
        self.datatype, self.is_complex = datatype.name, datatype.is_complex
        self.channels, self.metadata, self.paths = dataset.channels, dataset.metadata, list(dataset.paths)
        self.known_rate, self.carrier_modulus = sample_rate, dataset.carrier_modulus
        self.hash_verified = False
        self._source, captures, total = dataset.source, dataset.captures, None
        if dataset.source.size is not None:
            self._source, captures = dataset.without_headers()
            total = (self._source.size or 0) // self._frame_bytes
        self.bare_file = self._source.path
        stamp_rate = dataset.sample_rate if dataset.rate_is_measured else sample_rate
        segments = segments_of(self.name, captures, total, stamp_rate, use_stamps)
        self.first_sample, self._stop = self._part(start, duration, total)
        self.length = None if dataset.source.size is None else int(self._stop) - self.first_sample
        self.segments = [
            segment
            for segment in segments
            if segment.start < self._stop and (segment.stop is None or segment.stop > self.first_sample)
        ]
        self.carrier = _carrier(self.segments[0])
        self.boundaries: dict[int, Gap] = {
            each.start: each.boundary for each in self.segments[1:] if each.boundary
        }

    def __repr__(self) -> str:
        length = "a stream of" if self.length is None else f"{self.length:,}"
        rate = f" at {format_quantity(self.known_rate, 'S/s', 6)}" if self.known_rate else ""
        return f"<Recording {self.name!r}: {length} {self.datatype} samples{rate}>"

    @property
    def sample_rate(self) -> float:
        """In Hz."""
        if self.known_rate is None:
            raise _missing(self._dataset, rate_too=True)
        return self.known_rate

    def chunks(self, size: int = 2**18) -> Iterator[Chunk]:
        """The samples in pieces of at most `size`, none of which spans a boundary."""
        size = min(require_count("size", size), _MAX_BLOCK_BYTES // self._frame_bytes)
        if self.length is None:  # a pipe's samples must not wait for a whole chunk
            size = min(size, max(round(_PIPE_SECONDS * self.sample_rate), _LEAST_PIPE_SAMPLES))
        if self._pipe_used:
            raise InputError(f"{self.name} can be read only once; save it to a file first")
        self._pipe_used = self.length is None
        reader = self._stream(size)
        self._readers.add(reader)
        return reader

    def read(self) -> np.ndarray:
        """All the chosen samples in one array, across any boundaries."""
        if self.length is None:
            return np.concatenate([chunk.samples for chunk in self.chunks()])
        samples = np.empty(self.length, np.complex64)
        for chunk in self.chunks():
            first = chunk.offset - self.first_sample
            samples[first : first + len(chunk.samples)] = chunk.samples
        return samples

    def with_carrier_raised(self, hertz: float) -> Recording:
        """A copy whose carriers are all that much higher. Closing either closes both."""
        raised = copy.copy(self)
        raised.segments = [
            replace(each, carrier=each.carrier and each.carrier + hertz) for each in self.segments
        ]
        raised.carrier = _carrier(raised.segments[0])
        return raised

    def close(self) -> None:
        for reader in list(self._readers):
            if not reader.gi_running:  # type: ignore[attr-defined]
                reader.close()

    def __enter__(self) -> Recording:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def _part(self, start: float | None, duration: float | None, total: int | None) -> tuple[int, float]:
        """The first sample and the one past the last, which is infinite for an endless pipe."""
        end = math.inf if total is None else total
        first = 0
        if start:
            if require_finite("--start", start) < 0:
                raise InputError(f"--start must not be negative, and is {start:g} s")
            first = round(min(start * self.sample_rate, 2**62))
            if first >= end:
                raise InputError(
                    f"--start {start:g} s is past the end: {self.name} lasts {end / self.sample_rate:g} s"
                )
        if duration is None:
            return first, end
        count = round(min(require_positive("--duration", duration) * self.sample_rate, 2**62))
        if count == 0:
            raise InputError(
                f"--duration {duration:g} s is less than one sample ({1 / self.sample_rate:g} s)"
            )
        return first, min(first + count, end)

    def _stream(self, size: int) -> Generator[Chunk, None, None]:
        try:
            with self._source.open() as stream:
                for segment in self.segments:
                    yield from self._stream_segment(stream, segment, size)
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror or error}") from None

    def _stream_segment(self, stream: IO[bytes], segment: Segment, size: int) -> Iterator[Chunk]:
        offset = max(segment.start, self.first_sample)
        stop = min(self._stop, math.inf if segment.stop is None else segment.stop)
        gap = None if segment is self.segments[0] else segment.gap
        byte = offset * self._frame_bytes
        if self.length is None:
            byte += self._dataset.captures[0].header_bytes
            while byte and (skipped := len(stream.read(min(byte, 2**20)))):
                byte -= skipped
        else:
            stream.seek(byte)
        while offset < stop:
            wanted = int(min(size, stop - offset))
            raw = _read_bytes(stream, wanted * self._frame_bytes)
            count, torn = divmod(len(raw), self._frame_bytes)
            if count < wanted and self.length is not None:
                raise InputError(f"{self.name} shrank while it was being read")
            if count == 0 and offset == self.first_sample:
                raise InputError(f"{self.name} holds no samples" + (" after --start" if offset else ""))
            if torn:
                warn_of_torn_sample(self.name, torn, self._frame_bytes)
            if count:
                yield Chunk(self._decode(raw[: len(raw) - torn], offset), offset, gap, _carrier(segment))
            if count < wanted:
                return
            offset, gap = offset + count, None

    def _decode(self, raw: np.ndarray, offset: int) -> np.ndarray:
        if offset == 0 and self.length is None:
            self._require_raw(raw[:HEAD_BYTES].tobytes())
        if self._dataset.channels > 1:
            sample = np.dtype((np.void, self._datatype.sample_bytes))
            if self._taken_for_equal:
                self._check_still_equal(raw.view(sample), offset)
            raw = raw.view(sample)[self._channel :: self._dataset.channels].copy().view(np.uint8)
        numbers = self._datatype.unpack(raw)
        if self._dataset.has_filler and (lost := _filler_runs(numbers, self._datatype)).any():
            samples = self._datatype.to_samples(numbers)
            samples[lost] = np.nan
            return samples
        self._check(raw, numbers, offset)
        samples = self._datatype.to_samples(numbers)
        return samples if self._dataset.scale == 1 else samples * np.float32(self._dataset.scale)

    def _require_raw(self, head: bytes) -> None:
        if is_wav(head) or is_npy(head):
            raise InputError(
                f"{self.name} carries a WAV or .npy file; pipe raw samples only, or name the file"
            )
        if not self._dataset.captures[0].header_bytes:
            refuse_unread_format(self.name, head)

    def _check_still_equal(self, stored: np.ndarray, offset: int) -> None:
        if (differing := np.flatnonzero(stored[::2] != stored[1::2])).size:
            self._taken_for_equal = False
            warn(
                f"the two channels of {self.name} were taken for equal, but differ at sample "
                f"{offset + differing[0]:,}; only the first is read. Give --datatype {self.datatype} for two "
                f"channels, or c{self.datatype[1:]} for I and Q"
            )

    def _check(self, raw: np.ndarray, numbers: np.ndarray, offset: int) -> None:
        if not self._datatype_checked:
            self._datatype_checked = True
            likelier = likelier_datatype(raw, self._datatype)
            if likelier is not None:
                self._clipping_settled = True  # it would only be a symptom
                advice = (
                    f"they look like {likelier}. Try --datatype {likelier}"
                    if likelier
                    else "check --datatype"
                )
                warn(f"the samples of {self.name} do not look like {self.datatype}; {advice}")
        if not self._clipping_settled and (share := clipped_share(numbers)):
            self._clipping_settled = True
            last = offset + len(numbers) // self._datatype.components - 1
            warn(
                f"{self.name} is clipped: {share:.1%} of the values in samples {offset} to {last} "
                "sit at the extremes. Lower the gain"
            )


def _carrier(segment: Segment) -> float | None:
    return segment.carrier if segment.carrier and segment.carrier > 0 else None  # 0 stands for baseband


def _filler_runs(numbers: np.ndarray, datatype: Datatype) -> np.ndarray:
    """Which samples stand for lost ones."""
    is_filler = datatype.is_filler(numbers)
    if datatype.is_complex:
        is_filler = is_filler[::2] & is_filler[1::2]
    edges = np.flatnonzero(np.diff(is_filler, prepend=False, append=False)).reshape(-1, 2)
    lost = np.zeros(len(is_filler), bool)
    for start, stop in edges[edges[:, 1] - edges[:, 0] >= LEAST_FILLER_RUN]:
        lost[start:stop] = True
    return lost


def _read_bytes(stream: Any, count: int) -> np.ndarray:
    """`count` bytes, or fewer at the end, in a new array that the caller may keep."""
    raw = np.empty(count, np.uint8)
    filled = 0
    while filled < count and (received := stream.readinto(raw.data[filled:])):
        filled += received
    return raw[:filled]


def _missing(dataset: Dataset, *, rate_too: bool) -> InputError:
    lacks, cures = [], []
    if dataset.datatype is None:
        lacks.append("datatype (core:datatype)" if dataset.metadata else "datatype")
        cures.append(f"--datatype, such as {COMMON_DATATYPES}")
    if rate_too:
        lacks.append("sample rate (core:sample_rate)" if dataset.metadata else "sample rate")
        cures.append("--sample-rate, such as 2.4M")
    name = dataset.source.name
    hint = f" ({dataset.rate_doubt})" if rate_too and dataset.rate_doubt else ""
    if dataset.datatype is None and dataset.source.size is not None:
        with dataset.source.open() as stream:
            stream.seek(dataset.captures[0].header_bytes)
            if guess := likelier_datatype(_read_bytes(stream, PROBE_BYTES), None):
                hint = f". Its first samples look like {guess}, or r{guess[1:]} if they are real"
    orphan = name.lower().endswith(".sigmf-data") and not dataset.metadata
    cause = "has no .sigmf-meta file beside it to give" if orphan else "does not state"
    return InputError(f"{name} {cause} its {' or '.join(lacks)}; give {', and '.join(cures)}{hint}")


def _verify_hash(dataset: Dataset) -> bool:
    if not dataset.sha512:
        warn(f"{dataset.source.name} has no core:sha512, so there is no hash to check")
        return False
    digest = hashlib.sha512()
    with dataset.source.open() as stream:
        while block := stream.read(2**20):
            digest.update(block)
    if digest.hexdigest() != dataset.sha512.lower():
        raise InputError(
            f"{dataset.source.name} does not match the core:sha512 hash in its metadata: it is damaged or "
            "was changed. Fetch it again, or leave out --verify-hash"
        )
    return True
