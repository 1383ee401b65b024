"""Files that are one header and then samples: NumPy's .npy and SDRangel's .sdriq."""

from __future__ import annotations

import struct
import tokenize
import zlib
from pathlib import Path

import numpy as np

from ddsdr.errors import InputError, warn
from ddsdr.io.samples.byte_sources import ByteSource
from ddsdr.io.samples.dataset import MAX_CHANNELS, Capture, Dataset, warn_if_cut_short
from ddsdr.io.samples.datatypes import Datatype, datatype_of

# Rate, carrier, start time, bits, filler, and a CRC-32 of those (SDRangel's sdrbase/dsp/filerecord.h).
_SDRIQ = struct.Struct("<IQQIII")
_SDRIQ_WORD_BITS = {16: 16, 24: 32}
_SDRIQ_MOST_SECONDS = 10**11  # early versions count seconds, and later ones milliseconds


def is_npy(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def is_sdriq(head: bytes) -> bool:
    if len(head) < _SDRIQ.size:
        return False
    *_, bits, _, check = _SDRIQ.unpack_from(head)
    return bits in _SDRIQ_WORD_BITS and check == zlib.crc32(head[: _SDRIQ.size - 4])


def sdriq_dataset(path: Path, head: bytes) -> Dataset:
    rate, carrier, start, bits, _, _ = _SDRIQ.unpack_from(head)
    start_ns = start * (10**6 if start > _SDRIQ_MOST_SECONDS else 10**9) or None
    capture = Capture.at_computer_time(start_ns, float(carrier))
    word_bits = _SDRIQ_WORD_BITS[bits]
    return Dataset(
        ByteSource.of_file(path),
        "SDRangel",
        Datatype(True, "i", word_bits),
        float(rate) or None,
        captures=(capture._replace(header_bytes=_SDRIQ.size),),
        scale=2.0 ** (word_bits - bits),
        paths=(path,),
    )


def npy_datasets(path: Path) -> list[Dataset]:
    """A vector is one channel. In a matrix the longer axis is time; two real columns are I and Q."""
    with path.open("rb") as stream:
        try:
            old = np.lib.format.read_magic(stream) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            shape, fortran_order, dtype = read_header(stream)
        except (ValueError, SyntaxError, tokenize.TokenError):
            raise InputError(f"{path}: the .npy header is damaged or cut short") from None
        header_bytes = stream.tell()
    if dtype.kind not in "cfiu" or len(shape) not in (1, 2):
        raise InputError(
            f"{path} holds {dtype!s:.60} of shape {shape}; samples are a vector or a matrix of numbers"
        )
    datatype = datatype_of(dtype, str(path))
    slow, fast = (*(shape[::-1] if fortran_order else shape), 1)[:2]
    if slow * fast <= 0:
        raise InputError(f"{path} holds no samples")
    if min(slow, fast) > MAX_CHANNELS:
        raise InputError(f"{path} has shape {shape}, and ddsdr reads at most {MAX_CHANNELS} channels")
    present = path.stat().st_size - header_bytes
    promised = slow * fast * dtype.itemsize
    warn_if_cut_short(path, promised, present)
    if trailing_bytes := max(present - promised, 0):
        warn(f"the last {trailing_bytes:,} bytes of {path} lie past its array, and are not read")
    source = ByteSource.of_file(path)
    if slow >= fast:
        captures = (Capture(header_bytes=header_bytes),)
        return [Dataset(source, ".npy", datatype, None, fast, captures, trailing_bytes, True, paths=(path,))]
    if slow == 2 and not datatype.is_complex:
        warn(f"{path} is read as two real channels; if they are I and Q, save I + 1j*Q instead")
    run = fast * dtype.itemsize  # each channel lies in one piece
    return [
        Dataset(
            source,
            ".npy",
            datatype,
            captures=(Capture(header_bytes=header_bytes + channel * run),),
            trailing_bytes=max(present - (channel + 1) * run, 0),
            paths=(path,),
        )
        for channel in range(slow)
    ]
