"""A delay that jumps at fixed intervals, where a transmit buffer that is no whole number of periods repeats.

Each seam adds the same step to the delay, modulo the period. The receiver may need longer than one buffer
to lock again, so a jump between two locked rows is some whole number of those steps.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddsdr.measure.integrity.block import Block
from ddsdr.measure.trajectory.breaks import POINT, Break, Cutter, points_of
from ddsdr.measure.trajectory.continuity import HARMLESS_WANDER, Crossing, Side
from ddsdr.model.arrays import Array
from ddsdr.model.sampling import Sampling
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.probabilities import LIKELY_SIGMAS, llr
from ddsdr.receiver.rows import join
from ddsdr.units import format_quantity

_REGULAR_LLR = llr(1e-4)  # that unrelated jumps fit one step and one interval
_LEAST_JUMPS, _MOST_JUMPS = 3, 8
_MOST_SEAMS = 12  # in one jump
_SIDE_POINTS = 64  # before a jump; they give the drift


class _Jumps(NamedTuple):
    """Each lies between its `earliest` and its `latest` time. All is in seconds."""

    earliest: Array
    latest: Array
    sizes: Array
    tolerances: Array


class Seams:
    """Tests whether all of the latest jumps fit one step and one interval."""

    def __init__(self, sampling: Sampling) -> None:
        self._sampling, self._period = sampling, sampling.period
        self._cutter = Cutter(sampling)
        self._line = np.zeros(0, POINT)  # the last points since a jump
        self._sides: deque[tuple[Array, Array]] = deque(maxlen=_MOST_JUMPS)

    def check(self, block: Block) -> str | None:
        rows, has_jumped = block.measured, False
        cuts = self._cutter.push(
            points_of(rows, rows, block.tracked, self._sampling, block.segment, block.carrier)
        )
        for after, points in cuts + (self._cutter.finish() if block.is_last else []):
            if after == Break.JUMP:
                self._sides.append((self._line, points[:1].copy()))
                has_jumped = True
            earlier = [] if after >= Break.LINE else [self._line]
            self._line = join([*earlier, points[-_SIDE_POINTS:]], POINT)[-_SIDE_POINTS:]
        if not has_jumped or len(self._sides) < _LEAST_JUMPS:
            return None
        jumps = _Jumps(*np.array([self._jump(*sides) for sides in self._sides]).T)
        for step, counts in self._steps(jumps):
            if (interval := _interval(jumps, counts)) is not None:
                return (
                    f"the delay jumps by {format_quantity(step, 's')} about every "
                    f"{format_quantity(interval, 's')}, as it does when the transmitter loops a buffer that "
                    "is no whole number of periods. Fill the buffer with whole periods, as ddsdr export "
                    "does. If it holds whole periods, samples are being dropped at that interval"
                )
        return None

    def _jump(self, before: Array, after: Array) -> tuple[float, float, float, float]:
        near = Side.of(before[::-1])
        crossing = Crossing(near, Side.of(after)._replace(drift=near.drift), self._period)
        bias = LIKELY_SIGMAS * math.hypot(before["floor"][-1], after["floor"][0])
        tolerance = crossing.tolerance() + bias + HARMLESS_WANDER / self._sampling.bandwidth
        half = self._sampling.duration / 2  # a seam may lie inside a locked row
        return before["time"][-1] - half, after["time"][0] + half, crossing.size, tolerance

    def _steps(self, jumps: _Jumps) -> Iterator[tuple[float, Array]]:
        """Each step of which all the jumps are multiples, and not by chance; with the seams in each jump."""
        sizes, tolerances = jumps.sizes, jumps.tolerances
        best, multiples = int(tolerances.argmin()), np.arange(1, _MOST_SEAMS + 1)
        for seams in range(1, _MOST_SEAMS + 1):
            gates = np.hypot(tolerances[:, None], tolerances[best] * multiples / seams)
            for step in wrap((sizes[best] + self._period * np.arange(seams)) / seams, self._period):
                fits = np.abs(wrap(sizes[:, None] - step * multiples, self._period)) <= gates
                if not fits.any(axis=1).all():
                    continue
                counts = fits.argmax(axis=1) + 1
                chances = np.minimum(2 * counts * gates[np.arange(len(sizes)), counts - 1] / self._period, 1)
                steps_tried = seams * (seams + 1) / 2
                if -np.log(np.delete(chances, best)).sum() - math.log(steps_tried) > _REGULAR_LLR:
                    yield float(step), counts


def _interval(jumps: _Jumps, counts: Array) -> float | None:
    """The time from seam to seam that puts so many seams into each jump; None if there is none.

    The first seam of any one jump comes after its earliest time, and the last of any other before its latest.
    Each such pair bounds the interval, from above or from below.
    """
    last = np.cumsum(counts)
    seams = last[:, None] - (last - counts + 1)
    seconds = np.subtract.outer(jumps.latest, jumps.earliest)
    longest = (seconds[seams > 0] / seams[seams > 0]).min()
    shortest = (seconds[seams < 0] / seams[seams < 0]).max()
    return float(shortest + longest) / 2 if 0 < shortest <= longest else None
