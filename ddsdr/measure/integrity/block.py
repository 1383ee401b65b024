"""What every check takes, and how the stream of rows is cut for it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ddsdr.measure.trajectory.fit import Trajectory
from ddsdr.model.arrays import Array
from ddsdr.receiver.rows import join


class Block(NamedTuple):
    """The same rows as measured and as reported, from between two breaks of the capture.

    Attributes:
        reference: the reference channel's row for each, if there is such a channel.
        carrier: in hertz, if known.
        segment: counts the breaks before these rows.
        is_last: a break or the end follows.
    """

    measured: Array
    reported: Array
    reference: Array | None
    carrier: float | None = None
    segment: int = 0
    is_last: bool = False

    @property
    def tracked(self) -> Array:
        """Which rows are path 0's, and locked."""
        return (self.measured["path"] == 0) & (self.measured["locked"] == 1)


class Reblocker:
    """Makes blocks of one length, so that no verdict depends on how the samples were pushed."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._held: list[list[Array]] = []
        self._count = 0

    def push(self, block: Block) -> Iterator[Block]:
        tables = [each for each in (block.measured, block.reported, block.reference) if each is not None]
        if len(block.measured):
            self._held.append([table.copy() for table in tables])  # the caller may change its rows
            self._count += len(block.measured)
        if self._count < self._length and not block.is_last:
            return
        tables = [join((held[n] for held in self._held), table.dtype) for n, table in enumerate(tables)]
        whole = self._count - self._count % self._length
        rest = [table[whole:] for table in tables]
        self._held, self._count = ([], 0) if block.is_last else ([rest], self._count - whole)
        for first in range(0, whole, self._length):
            yield _with_rows(block, [table[first : first + self._length] for table in tables], False)
        if block.is_last:
            yield _with_rows(block, rest, True)


def _with_rows(block: Block, tables: list[Array], is_last: bool) -> Block:
    measured, reported, *reference = tables
    return Block(measured, reported, next(iter(reference), None), block.carrier, block.segment, is_last)


def mean_of(rows: Array, value: str, std: str, floor: str) -> tuple[float, float]:
    """The weighted mean of a column and its error, of which the floor does not average down."""
    variances, trajectory = rows[std] ** 2, Trajectory()
    if len(rows) == 1 or not variances.all():
        return float(rows[value].mean()), float(rows[std].max())
    trajectory.add(rows["time_s"], rows[value], (variances - rows[floor] ** 2).clip(0), 1 / variances)
    line = trajectory.line()
    return line.mean, math.hypot(line.mean_std, float((rows[floor] / variances).sum()) / line.weight)
