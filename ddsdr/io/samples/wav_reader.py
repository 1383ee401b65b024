"""The samples of a WAV file, and what its recorder says of them."""

from __future__ import annotations

import math
import re
import struct
from itertools import chain, repeat
from pathlib import Path

import numpy as np

from ddsdr.errors import InputError
from ddsdr.io.samples.auxi import CARRIER_MODULUS, auxi_carrier, auxi_start_ns
from ddsdr.io.samples.byte_sources import ByteSource, Piece, spliced
from ddsdr.io.samples.dataset import Capture, Dataset
from ddsdr.io.samples.datatypes import Datatype
from ddsdr.io.samples.kiwi import STAMP_BYTES, with_kiwi_stamps
from ddsdr.io.samples.wav_chunks import Chunk, from_first_samples, leading_chunks

PCM, FLOAT = 1, 3

_EXTENSIBLE = 0xFFFE
_STORED = {(PCM, 8), (PCM, 16), (PCM, 24), (PCM, 32), (FLOAT, 32), (FLOAT, 64)}
# SDR#, SDR++ and HDSDR write the carrier after a date, as in ..._20240501_120000Z_1575420kHz_IQ.wav.
_SDR_SHARP_NAME = re.compile(r"(?:_\d{8}_\d{6}Z?|^baseband)_(\d+)(k?)Hz")
_KIWI_NAME = re.compile(r"\d{8}T\d{6}Z_(\d+)(?:_.*)?_iq\.wav")  # as kiwirecorder.py names its files


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def wav_dataset(path: Path) -> Dataset:
    file, length = ByteSource.of_file(path), path.stat().st_size
    with path.open("rb") as stream:
        order = ">" if stream.read(12).startswith(b"RIFX") else "<"
        try:
            chunks = leading_chunks(stream, order)
            bodies = {chunk.name: chunk.bodies for chunk in chunks}
            encoding, channels, rate, _, _, bits = struct.unpack_from(f"{order}HHIIHH", bodies[b"fmt "])
            if encoding == _EXTENSIBLE:
                (encoding,) = struct.unpack_from(f"{order}I", bodies[b"fmt "], 24)
            if b"ds64" in bodies:
                chunks[-1] = chunks[-1]._replace(size=struct.unpack_from("<Q", bodies[b"ds64"], 8)[0])
        except (struct.error, KeyError):
            raise InputError(f"{path}: the WAV header is damaged or cut short before the samples") from None
        bits = 8 * math.ceil(bits / 8)
        if (encoding, bits) not in _STORED:
            raise InputError(
                f"{path} is a compressed WAV (format {encoding}, {bits} bits); convert it to PCM or float"
            )
        chunks[-1:] = from_first_samples(path, stream, order, chunks[-1], length)
    kind = "f" if encoding == FLOAT else "u" if bits == 8 else "i"
    frame_bytes = max(channels, 1) * bits // 8
    pieces = _pieces(file, length, chunks, frame_bytes)
    auxi = next((chunk.bodies for chunk in chunks if chunk.name == b"auxi"), b"")
    carrier, may_have_wrapped = _carrier(path.name, auxi)
    dataset = Dataset(
        source=spliced(file.name, pieces),
        format="WAV",
        datatype=Datatype(False, kind, bits, order == ">" and bits > 8),
        sample_rate=float(rate) or None,
        channels=channels,
        captures=(Capture.at_computer_time(auxi_start_ns(auxi), carrier),),
        stereo_is_iq=True,
        carrier_modulus=CARRIER_MODULUS if may_have_wrapped else None,
        paths=(path,),
    )
    stamps = [each for each in chunks if each.name == b"kiwi" and each.size == STAMP_BYTES]
    if not stamps:
        return dataset
    # Each stamp dates the first sample of the data chunk that follows it.
    first_samples = np.cumsum([0] + [size for _, _, size in pieces]) // frame_bytes
    places = np.fromiter(chain.from_iterable(each.starts for each in stamps), np.int64)
    following = np.searchsorted([start for _, start, _ in pieces], places)
    return with_kiwi_stamps(dataset, first_samples[following], b"".join(each.bodies for each in stamps))


def _pieces(file: ByteSource, length: int, chunks: list[Chunk], frame_bytes: int) -> list[Piece]:
    """The whole samples of each data chunk, and all that the file holds of the last."""
    samples = [chunk for chunk in chunks if chunk.name == b"data"]
    pieces: list[Piece] = []
    for chunk in samples:
        pieces += zip(repeat(file), chunk.starts, repeat(chunk.size - chunk.size % frame_bytes))
    start = samples[-1].starts[-1]
    pieces[-1] = (file, start, min(samples[-1].size, length - start))
    return pieces


def _carrier(name: str, auxi: bytes) -> tuple[float | None, bool]:
    """The carrier, and whether it comes from a field of 32 bits."""
    named = _carrier_in_name(name)
    stated, has_32_bits = auxi_carrier(auxi)
    if not stated or (has_32_bits and (named or 0) >= CARRIER_MODULUS):
        return named, False
    return stated, has_32_bits


def _carrier_in_name(name: str) -> float | None:
    if match := _SDR_SHARP_NAME.search(name):
        return float(match[1]) * (1e3 if match[2] else 1)
    match = _KIWI_NAME.fullmatch(name)
    return float(match[1]) if match else None
