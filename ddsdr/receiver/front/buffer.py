"""Samples by their absolute index, kept until they are no longer needed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ddsdr.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Block:
    """Samples at the receiver's rate, of which the first has the index `first`."""

    samples: Array
    first: int

    @property
    def end(self) -> int:
        return self.first + self.samples.size


class SampleBuffer:
    def __init__(self, start: int) -> None:
        self.start = self.end = start
        self._parts: list[Array] = []

    @classmethod
    def of(cls, block: Block) -> SampleBuffer:
        buffer = cls(block.first)
        buffer.append(block.samples)
        return buffer

    def append(self, samples: Array) -> None:
        """Keeps a reference: the caller must not change `samples` afterwards.

        Pieces that lie one after the other in memory are joined, so that `take` need not copy them.
        """
        if not samples.size:
            return
        if self.start == self.end:
            self._parts = []
        self.end += samples.size
        joined = _joined(self._parts[-1], samples) if self._parts else None
        if joined is None:
            self._parts.append(samples)
        else:
            self._parts[-1] = joined

    @property
    def samples(self) -> Array:
        if len(self._parts) != 1:
            self._parts = [np.concatenate([np.empty(0, np.complex64), *self._parts])]
        return self._parts[0]

    def take(self, start: int, count: int) -> Array:
        """Up to `count` samples; a view, where they came in one piece."""
        pieces, offset = [], start - self.start
        for part in self._parts:
            if offset < part.size and offset + count > 0:
                pieces.append(part[max(offset, 0) : offset + count])
            offset -= part.size
        return pieces[0] if len(pieces) == 1 else np.concatenate([np.empty(0, np.complex64), *pieces])

    def block(self, start: int, count: int) -> Block:
        return Block(self.take(start, count), start)

    def windows(self, starts: Array, length: int) -> Array:
        return np.asarray(self.samples[(starts - self.start)[:, None] + np.arange(length)])

    def forget_before(self, index: int) -> None:
        index = min(index, self.end)
        while index > self.start:
            count = min(index - self.start, self._parts[0].size)
            self._parts[:1] = [self._parts[0][count:]] if count < self._parts[0].size else []
            self.start += count


def _joined(first: Array, second: Array) -> Array | None:
    """One view of both, if the second follows the first within one array."""
    owner = first.base
    if owner is not second.base or not isinstance(owner, np.ndarray) or first.dtype != second.dtype:
        return None
    contiguous = owner.flags.c_contiguous and first.flags.c_contiguous and second.flags.c_contiguous
    if not contiguous or first.ctypes.data + first.nbytes != second.ctypes.data:
        return None
    return np.ndarray(first.size + second.size, first.dtype, owner, first.ctypes.data - owner.ctypes.data)


class SharedStore:
    """Copies pieces to lie one after the other, so that many buffers can share them without a copy each."""

    _SAMPLES = 2**22

    def __init__(self) -> None:
        self._free = np.empty(0, np.complex64)

    def put(self, samples: Array) -> Array:
        if samples.size > self._free.size:
            self._free = np.empty(max(self._SAMPLES, samples.size), np.complex64)
        placed, self._free = self._free[: samples.size], self._free[samples.size :]
        placed[:] = samples
        return placed
