"""Samples as the bytes that a writer stores."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ddsdr.errors import InputError, warn
from ddsdr.io.atomic import require_room
from ddsdr.io.samples.datatypes import parse_datatype
from ddsdr.model.arrays import Array

_BLOCK_SAMPLES = 2**18


class Encoding:
    """A SigMF datatype, for writing. Integers map ±1 to ±2^(bits−1), as SigMF readers scale them."""

    def __init__(self, datatype: str) -> None:
        parsed = parse_datatype(datatype)
        if not parsed.is_in_sigmf:
            raise InputError(f"SigMF has no datatype {parsed.name}; use one such as cf32_le, ci16_le or ci8")
        self.name, self.is_complex, self.step = parsed.name, parsed.is_complex, rounding_step(datatype)
        self.component = np.dtype(f"{'>' if parsed.big_endian else '<'}{parsed.kind}{parsed.bits // 8}")

    def encode(self, samples: Array) -> tuple[Array, int]:
        """The values to store, and how many of them lay beyond full scale."""
        if np.iscomplexobj(samples) and not self.is_complex:
            raise InputError(f"{self.name} is real and the samples are complex; use c{self.name[1:]}")
        if self.is_complex:
            wide = np.ascontiguousarray(samples, np.result_type(samples, np.complex64))
            samples = wide.view(wide.real.dtype)
        with np.errstate(over="ignore"):
            values = np.ascontiguousarray(samples, float if self.step else self.component)
        if not np.isfinite(values).all():
            raise InputError(f"the samples hold NaN or values too large for {self.name}; check their level")
        if not self.step:
            return values, 0
        levels = np.rint(np.clip(values, -1, 1 - self.step) / self.step)
        if self.component.kind == "u":
            levels += 1 / self.step
        return levels.astype(self.component), int(np.count_nonzero(np.abs(values) > 1))


def rounding_step(datatype: str) -> float:
    """The distance between an integer type's levels, with full scale at 1; 0 for a float."""
    parsed = parse_datatype(datatype)
    return 0.0 if parsed.kind == "f" else 2.0 ** (1 - parsed.bits)


def encoded_blocks(
    samples: Array | Iterable[Array], encoding: Encoding, path: Path, length: int | None
) -> Iterator[tuple[int, bytes]]:
    """(channels, bytes) for each block. First checks that `length` samples fit on the disk of `path`."""
    if isinstance(samples, np.ndarray):
        length = len(samples) if samples.ndim else None
        samples = [samples]
    channels = written = clipped = 0
    for block in map(np.asarray, samples):
        width = block.shape[1] if block.ndim == 2 else 1
        if block.ndim not in (1, 2) or channels not in (0, width):
            raise InputError("samples must be NumPy arrays of shape (n,) or (n, channels), all equally wide")
        if length and not channels:
            require_room(path, length * width * (1 + encoding.is_complex) * encoding.component.itemsize)
        channels = width
        for first in range(0, len(block), _BLOCK_SAMPLES):
            values, beyond = encoding.encode(block[first : first + _BLOCK_SAMPLES])
            written += values.size
            clipped += beyond
            yield channels, values.tobytes()
    if not written:
        raise InputError("there are no samples to write")
    if clipped:
        warn(
            f"{clipped:,} of {written:,} values were clipped to fit {encoding.name}; "
            f"lower the level or use {encoding.name[0]}f32_le"
        )
