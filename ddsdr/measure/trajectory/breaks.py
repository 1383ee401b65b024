"""Cut one path's locked rows where its stretch ends or its delay jumps, however they are batched."""

from __future__ import annotations

import enum
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddsdr.errors import MOST_DECIBELS
from ddsdr.measure.trajectory.continuity import NEIGHBOURS, Crossing, Side, Steps
from ddsdr.model.arrays import Array
from ddsdr.model.sampling import Sampling
from ddsdr.receiver.probabilities import JUMP_SIGMAS

_REMEMBERED = 256  # points whose drift is carried over an outage
_STD_SPAN = (1e-30, 1e30)  # keeps weights finite

_COLUMNS = {
    "time": "time_s",
    "delay": "delay_s",
    "delay_std": "delay_std_s",
    "floor": "delay_floor_s",
    "doppler": "doppler_hz",
    "doppler_std": "doppler_std_hz",
    "doppler_floor": "doppler_floor_hz",
    "phase": "phase_cycles",
    "snr_db": "snr_db",
    "misfit_db": "misfit_db",
    "stretch": "stretch",
}
# What is kept of a row. `whole` is the whole periods taken off its delay to keep it on its line.
POINT = np.dtype(
    [
        (name, "f8")
        for name in (
            *_COLUMNS,
            "whole",
            "segment",
            "carrier",
            "delay_weight",
            "doppler_weight",
            "phase_weight",
        )
    ]
)


def points_of(
    measured: Array, reported: Array, chosen: Array, sampling: Sampling, segment: int, carrier: float | None
) -> Array:
    """The `chosen` rows as reported, weighted as measured: a path relative to itself has no error."""
    points = np.zeros(np.count_nonzero(chosen), POINT)
    for name, column in _COLUMNS.items():
        points[name] = reported[column][chosen]
    points["floor"] = np.nan_to_num(points["floor"])
    points["segment"], points["carrier"] = segment, carrier or 0.0
    for name, column in (("delay_weight", "delay_std_s"), ("doppler_weight", "doppler_std_hz")):
        points[name] = np.nan_to_num(measured[column][chosen], nan=1.0).clip(*_STD_SPAN) ** -2.0
    snr = 10 ** (np.nan_to_num(points["snr_db"]).clip(-MOST_DECIBELS, MOST_DECIBELS) / 10)
    band = min(sampling.bandwidth, sampling.rate)  # below Nyquist the noise folds
    points["phase_weight"] = 2 * snr * band * sampling.duration * (2 * np.pi) ** 2
    return points


class Break(enum.IntEnum):
    """What parts a piece from the one before. Each implies those above it."""

    NONE = 0
    STRETCH = 1  # the carrier's cycles are counted afresh, but the delay runs on
    LINE = 2  # the two must not be averaged
    JUMP = 3  # because the delay jumped


class Cut(NamedTuple):
    after: Break
    points: Array


class Cutter:
    """Holds back the last few points, because a step is judged by those on both sides of it.

    Args:
        independent: each window has a delay of its own (aligned estimates), so a step is not a jump.
        wrapped: the delays are given modulo the period.
    """

    def __init__(self, sampling: Sampling, *, independent: bool = False, wrapped: bool = False) -> None:
        self._sampling, self._period = sampling, sampling.period
        self._independent, self._wrapped = independent, wrapped
        self._tail = np.zeros(0, POINT)
        self._done = 0  # points of the tail that have been handed on
        self._line = np.zeros(0, POINT)  # the last of those since a jump
        self._whole = 0.0

    def push(self, points: Array) -> list[Cut]:
        return list(self._cut(points, last=False))

    def finish(self) -> list[Cut]:
        return list(self._cut(np.zeros(0, POINT), last=True))

    def _cut(self, points: Array, last: bool) -> Iterator[Cut]:
        points = _joined(self._tail, points)
        if self._wrapped and len(points):
            self._unwrap(points, max(len(self._tail), 1))
        first = self._done
        stop = max(first, len(points) - (0 if last else NEIGHBOURS))
        kept = max(0, stop - NEIGHBOURS - 1)
        self._tail, self._done = points[kept:].copy(), stop - kept
        if first == stop:
            return
        steps = Steps(points, self._sampling)
        is_suspect = np.r_[True, steps.broken if self._independent else ~steps.plain | steps.sudden]
        cuts = np.flatnonzero(is_suspect[first + 1 : stop]) + first + 1
        for start, end in zip([first, *cuts], [*cuts, stop], strict=True):
            after = self._judge(points, steps, start) if is_suspect[start] else Break.NONE
            if after >= Break.LINE:
                self._line, self._whole = self._line[:0], 0.0
            piece = points[start:end].copy()
            piece["delay"] -= self._whole
            piece["whole"] += self._whole
            self._line = _joined(self._line, piece[-_REMEMBERED:])[-_REMEMBERED:]
            yield Cut(after, piece)

    def _unwrap(self, points: Array, known: int) -> None:
        given = points["delay"][known - 1 :] + points["whole"][known - 1 :]
        periods = np.cumsum(np.round(np.diff(given) / self._period))
        points["whole"][known:] = points["whole"][known - 1] + periods * self._period
        points["delay"][known:] -= points["whole"][known:]

    def _judge(self, points: Array, steps: Steps, index: int) -> Break:
        """What lies before the point at `index`. Takes up any whole periods by which it is off the line."""
        if not len(self._line):
            return Break.LINE
        step = index - 1
        retuned = points["carrier"][index] != points["carrier"][step]
        least = Break.LINE if retuned else Break.STRETCH if steps.broken[step] else Break.NONE
        if self._independent:
            return least
        if steps.plain[step] and abs(steps.size[step]) < self._period / 2:
            return Break.JUMP
        before = Side.of(self._line[::-1])
        if len(self._line) < 2 and not math.isnan(steps.drift[step]):
            before = before._replace(
                drift=float(steps.drift[step]), drift_std=before.std / self._sampling.duration
            )
        after = Side.of(points[index : index + 1])
        after = after._replace(delay=after.delay - self._whole, drift=before.drift)
        crossing = Crossing(before, after, self._period)
        tolerance = crossing.tolerance(sigmas=JUMP_SIGMAS) + steps.bias[step]
        if abs(crossing.size) > tolerance:
            return Break.JUMP
        if tolerance > self._period / 4:
            return Break.LINE  # a jump would not show
        self._whole += crossing.whole_periods
        return max(least, Break.STRETCH) if crossing.whole_periods else least


def _joined(first: Array, second: Array) -> Array:
    # As plain numbers: NumPy copies records field by field, many times slower.
    return np.concatenate([first.view("f8"), second.view("f8")]).view(POINT)
