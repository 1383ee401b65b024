"""The chunks of a WAV file, whatever its sizes say."""

from __future__ import annotations

import re
import struct
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ddsdr.errors import InputError, warn
from ddsdr.io.samples.dataset import MAX_CAPTURES, warn_if_cut_short

_MAX_LEADING_CHUNKS = 1000
_HEADER_BYTES = 8
_KEPT_BYTES = 2**14  # of a chunk that is not samples
_NAME = re.compile(rb"[A-Za-z0-9_][ -~]{3}")
_SCRAP_BYTES = 64  # a tail this short that starts like a chunk is one, cut off
# A writer that cannot go back leaves 0, or a size just about 2 or 4 GiB.
_PLACEHOLDER_REACH = 2**13
_MOST_GROUP_CHUNKS = 4
_FIRST_LOOK_GROUPS, _MOST_LOOK_BYTES = 16, 2**22


class Chunk(NamedTuple):
    """One chunk, or several of one name and size at even steps."""

    name: bytes
    starts: range  # of the bodies
    size: int
    bodies: bytes  # the start of each, joined; empty for samples

    @property
    def end(self) -> int:
        """Of the last body."""
        return self.starts[-1] + self.size


def leading_chunks(stream: IO[bytes], order: str) -> list[Chunk]:
    """Up to and with the first that holds samples. Raises KeyError or struct.error if there is none."""
    chunks = [_read_chunk(stream, order, 12)]
    while chunks[-1].name != b"data":
        if len(chunks) > _MAX_LEADING_CHUNKS:
            raise KeyError("data")
        chunks.append(_read_chunk(stream, order, chunks[-1].end + chunks[-1].size % 2))
    return chunks


def from_first_samples(path: Path, stream: IO[bytes], order: str, first: Chunk, length: int) -> list[Chunk]:
    """The first data chunk at its true size, and the chunks after it."""
    chunks, unexplained = _chain(path, stream, order, first, length)
    samples = [chunk for chunk in chunks if chunk.name == b"data"]
    reach = _PLACEHOLDER_REACH
    no_size = min(first.size, abs(first.size - 2**31) // reach, abs(first.size - 2**32) // reach) == 0
    if unexplained and len(samples) == 1 and b"RIFF" not in unexplained:
        present = length - first.starts[0]
        if not no_size and (present - first.size) % 2**32:  # else the size merely wrapped
            warn(
                f"{path} goes on for {present - first.size:,} bytes past the size in its header; "
                "they are read as samples"
            )
        return [first._replace(size=present)]
    if unexplained:
        what = "a second WAV file" if b"RIFF" in unexplained else "no WAV chunks"
        warn(f"the last {length - samples[-1].end:,} bytes of {path} are {what}, and are not read")
    elif not no_size:
        warn_if_cut_short(path, samples[-1].size, length - samples[-1].starts[-1])
    return chunks


def _read_chunk(stream: IO[bytes], order: str, position: int) -> Chunk:
    stream.seek(position)
    name, size = struct.unpack(f"{order}4sI", stream.read(_HEADER_BYTES))
    start = position + _HEADER_BYTES
    return Chunk(name, range(start, start + 1), size, stream.read(_kept_bytes(name, size)))


def _kept_bytes(name: bytes, size: int) -> int:
    return 0 if name == b"data" else min(size, _KEPT_BYTES)


def _chain(path: Path, stream: IO[bytes], order: str, first: Chunk, length: int) -> tuple[list[Chunk], bytes]:
    """The chunks that follow one another from `first`, and the first four bytes of what then is none."""
    chunks = [first]
    samples, count = first, 1  # the latest data chunk, and the number of chunks
    group: list[Chunk] = []  # those after it
    while (position := chunks[-1].end + chunks[-1].size % 2) + _HEADER_BYTES <= length:
        chunk = _read_chunk(stream, order, position)
        if chunks[-1].size % 2 and not _NAME.fullmatch(chunk.name):
            unpadded = _read_chunk(stream, order, position - 1)
            chunk = unpadded if _NAME.fullmatch(unpadded.name) else chunk
        is_tag = chunk.name.startswith(b"ID3") or (chunk.name.startswith(b"TAG") and length - position == 128)
        if not _NAME.fullmatch(chunk.name) or chunk.name == b"RIFF" or is_tag:
            return chunks, b"" if is_tag else chunk.name
        if chunk.name != b"data" and chunk.end > length:
            return chunks, b"" if length - position < _SCRAP_BYTES else chunk.name
        if count > 2 * MAX_CAPTURES:
            raise InputError(f"{path} has over {MAX_CAPTURES:,} data chunks; split it")
        chunks.append(chunk)
        group.append(chunk)
        count += 1
        if chunk.name == b"data":
            if chunk.size == samples.size and len(group) <= _MOST_GROUP_CHUNKS:
                repeats = _repeats(stream, order, group, chunk.end - samples.end)
                chunks += repeats
                count += sum(len(each.starts) for each in repeats)
            samples, group = chunks[-1], []
    return chunks, b""


def _repeats(stream: IO[bytes], order: str, group: list[Chunk], stride: int) -> list[Chunk]:
    """The copies of a group that follow it, with other bodies. A recorder may write millions."""
    origin = group[-1].end - stride
    places = [chunk.starts[0] - origin for chunk in group]
    bodies: list[list[bytes]] = [[] for _ in group]
    stream.seek(group[-1].end)
    count = 0
    while count < MAX_CAPTURES and (wanted := min(count + _FIRST_LOOK_GROUPS, _MOST_LOOK_BYTES // stride)):
        raw = np.frombuffer(stream.read(wanted * stride), np.uint8)
        rows = raw[: len(raw) // stride * stride].reshape(-1, stride)
        is_copy = np.ones(len(rows), bool)
        for chunk, place in zip(group, places, strict=True):
            header = np.frombuffer(struct.pack(f"{order}4sI", chunk.name, chunk.size), np.uint8)
            is_copy &= (rows[:, place - _HEADER_BYTES : place] == header).all(axis=1)
        copies = rows if is_copy.all() else rows[: is_copy.argmin()]
        for chunk, place, kept in zip(group, places, bodies, strict=True):
            kept.append(copies[:, place : place + _kept_bytes(chunk.name, chunk.size)].tobytes())
        count += len(copies)
        if len(copies) < wanted:
            break
    if not count:
        return []
    firsts = [chunk.starts[0] + stride for chunk in group]
    return [
        Chunk(chunk.name, range(first, first + count * stride, stride), chunk.size, b"".join(kept))
        for chunk, first, kept in zip(group, firsts, bodies, strict=True)
    ]
