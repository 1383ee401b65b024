"""Where the bytes of samples come from: a file, an array, or pieces of those read as one."""

from __future__ import annotations

import io
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from itertools import accumulate
from operator import itemgetter
from pathlib import Path
from typing import IO, Any, cast


@dataclass(frozen=True)
class ByteSource:
    """Bytes in a file, in an archive's member or from a pipe."""

    name: str  # for messages
    size: int | None  # None for a pipe, which is read once and cannot seek
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    path: Path | None = None  # of the file that holds just these bytes

    @classmethod
    def of_file(cls, path: Path) -> ByteSource:
        return cls(str(path), path.stat().st_size if path.is_file() else None, lambda: path.open("rb"), path)


Piece = tuple[ByteSource, int, int]  # with its first byte there, and its size


def spliced(name: str, pieces: Sequence[Piece]) -> ByteSource:
    """The pieces one after another. Only one of their sources is open at a time."""
    offsets = [0, *accumulate(map(itemgetter(2), pieces))]

    @contextmanager
    def open_stream() -> Iterator[IO[bytes]]:
        with ExitStack() as opened:
            yield cast(IO[bytes], _SplicedStream(pieces, offsets, opened))

    return ByteSource(name, offsets[-1], open_stream)


class _SplicedStream(io.RawIOBase):
    def __init__(self, pieces: Sequence[Piece], offsets: list[int], opened: ExitStack) -> None:
        self._pieces, self._offsets, self._opened = pieces, offsets, opened
        self._position = 0
        self._source: ByteSource | None = None
        self._stream: Any = None

    def seek(self, position: int, whence: int = io.SEEK_SET) -> int:
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        room = memoryview(buffer)
        index = bisect_right(self._offsets, self._position) - 1
        while room and index < len(self._pieces):
            source, first_byte, size = self._pieces[index]
            done = self._position - self._offsets[index]
            if done == size:
                index += 1
                continue
            if source is not self._source:
                self._opened.close()
                self._source, self._stream = source, self._opened.enter_context(source.open())
            self._stream.seek(first_byte + done)
            if not (received := self._stream.readinto(room[: size - done])):
                break  # the file has shrunk
            room = room[received:]
            self._position += received
        return len(buffer) - len(room)


def array_source(
    name: str,
    open_array: Callable[[], AbstractContextManager[Any]],
    length: int,
    frame_bytes: int,
    time_axis: int,
) -> ByteSource:
    """The interleaved samples of anything that slices like a vector or a matrix."""

    @contextmanager
    def open_stream() -> Iterator[IO[bytes]]:
        with open_array() as array:
            yield cast(IO[bytes], _ArrayStream(array, frame_bytes, time_axis))

    return ByteSource(name, length * frame_bytes, open_stream)


class _ArrayStream(io.RawIOBase):
    def __init__(self, array: Any, frame_bytes: int, time_axis: int) -> None:
        self._array, self._frame_bytes, self._time_axis = array, frame_bytes, time_axis
        self._position = 0

    def seek(self, position: int, whence: int = io.SEEK_SET) -> int:
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        first, skipped = divmod(self._position, self._frame_bytes)
        frames = slice(first, -(-(self._position + len(buffer)) // self._frame_bytes))
        block = self._array[frames] if self._time_axis == 0 else self._array[:, frames].T
        data = block.tobytes()[skipped : skipped + len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
