"""Members of tar (plain, gzip, bzip2, xz) and zip archives, read in place: nothing is unpacked to disk."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import posixpath
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

from ddsdr.errors import InputError
from ddsdr.io.samples.byte_sources import ByteSource

MAX_ARCHIVE_MEMBERS = 10_000
MAX_ARCHIVE_EXPANSION = 100  # times the archive's size; noise alone keeps real captures under 10
FREE_ARCHIVE_BYTES = 2**30  # up to here any ratio passes, since a noise-free pilot packs very well

_MAX_HEADER_BYTES = 2**20
_SMALL_MEMBER_BYTES = 2**15
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError)
_BAD_ZIP_DIRECTORY = (NotImplementedError, UnicodeDecodeError)


def archive_members(path: Path) -> dict[str, ByteSource]:
    """The archive's regular files, by name. Its kind is told from its content."""
    with path.open("rb") as stream:
        magic = stream.read(6)
    with _reporting_damage(path):
        if magic.startswith(b"PK"):
            return _zip_members(path)
        opener = next((opener for start, opener in _DECOMPRESSORS.items() if magic.startswith(start)), open)
        return _tar_members(path, opener)


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, *_BAD_ZIP_DIRECTORY) as error:
        raise InputError(f"{path} is damaged, cut short, or not a tar or zip archive ({error})") from None


def _check_limits(path: Path, members: int, expanded: int) -> None:
    if members > MAX_ARCHIVE_MEMBERS:
        raise InputError(f"{path} has over {MAX_ARCHIVE_MEMBERS} members; unpack the recording you need")
    if expanded > max(FREE_ARCHIVE_BYTES, MAX_ARCHIVE_EXPANSION * path.stat().st_size):
        raise InputError(
            f"{path} expands to {expanded / 2**30:.3g} GiB or more, over the limit of "
            f"{MAX_ARCHIVE_EXPANSION} times its size; if you trust it, unpack it and name the recording"
        )


def _member_name(name: str) -> str:
    return posixpath.normpath(name.replace("\\", "/"))


def _zip_members(path: Path) -> dict[str, ByteSource]:
    @contextmanager
    def open_member(member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
        with _reporting_damage(path), zipfile.ZipFile(path) as archive:
            try:
                stream = archive.open(member)
            except RuntimeError:  # NotImplementedError is one too
                raise InputError(
                    f"{path} is encrypted or packed by an unusual method; unpack it first"
                ) from None
            with stream:
                yield stream

    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
    _check_limits(path, len(members), sum(member.file_size for member in members))
    return {
        _member_name(member.filename): ByteSource(
            f"{path}:{member.filename}", member.file_size, partial(open_member, member)
        )
        for member in members
    }


class _HeaderReader:
    """Keeps tarfile, while it lists an archive, from loading a header of any claimed size."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self.seek, self.tell = stream, stream.seek, stream.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_HEADER_BYTES:
            raise tarfile.ReadError(f"a header of {size} bytes")
        return self._stream.read(size)


def _tar_members(path: Path, opener: Any) -> dict[str, ByteSource]:
    @contextmanager
    def open_member(member: tarfile.TarInfo) -> Iterator[IO[bytes]]:
        with (
            _reporting_damage(path),
            opener(path, "rb") as stream,
            tarfile.TarFile(fileobj=stream) as archive,
        ):
            yield cast(IO[bytes], archive.extractfile(member))

    sources = {}
    expanded = 0
    with opener(path, "rb") as stream, tarfile.TarFile(fileobj=cast(Any, _HeaderReader(stream))) as archive:
        # A member's size is checked before the next step of the loop decompresses past it.
        for count, member in enumerate(archive, 1):
            expanded += member.offset_data - member.offset + member.size
            _check_limits(path, count, expanded)
            if not member.isfile():
                continue
            reopen: Any = partial(open_member, member)
            if member.size <= _SMALL_MEMBER_BYTES:  # metadata: coming back would decompress all before it
                reopen = partial(io.BytesIO, cast(IO[bytes], archive.extractfile(member)).read())
            sources[_member_name(member.name)] = ByteSource(f"{path}:{member.name}", member.size, reopen)
        stream.read(_MAX_HEADER_BYTES)  # past tar's padding, to where the decompressor checks its checksum
    return sources
