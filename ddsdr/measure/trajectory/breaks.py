"""Cut one path's locked rows where its stretch ends or its delay jumps, however they are batched."""

from __future__ import annotations

import enum
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddsdr.errors import MOST_DECIBELS
from ddsdr.model.arrays import Array
from ddsdr.model.sampling import Sampling
from ddsdr.receiver.fit.likelihood import wrap

HARMLESS_WANDER = 0.01  # of 1/B: real hardware moves this much, and a strong signal shows it
_NOISE_SIGMAS = 8.0
_FLOOR_SIGMAS = 3.0
_UNSTEADY_SPREADS = 3.0  # a step may differ from those around it by this much of their own spread
_BEND_SIGMAS = 4.0
_MOST_CLOCK_DRIFT = 1e-3  # only motion in sound is faster, and that lasts for more than one step
_NEIGHBOURS = 2  # steps on each side that say what a step should have been
_FEW_WINDOWS = 16  # over a longer outage the neighbouring steps are too noisy a guide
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
    STRETCH = 1  # the carrier's turns are counted afresh, but the delay runs on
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
        self._period, self._window = sampling.period, sampling.duration
        self._harmless = HARMLESS_WANDER / sampling.bandwidth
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
        stop = max(first, len(points) - (0 if last else _NEIGHBOURS))
        kept = max(0, stop - _NEIGHBOURS - 1)
        self._tail, self._done = points[kept:].copy(), stop - kept
        if first == stop:
            return
        steps = _Steps(points, self._window, self._harmless)
        doubtful = np.r_[True, steps.broken if self._independent else ~steps.plain | steps.sudden]
        cuts = np.flatnonzero(doubtful[first + 1 : stop]) + first + 1
        for start, end in zip([first, *cuts], [*cuts, stop], strict=True):
            after = self._judge(points, steps, start) if doubtful[start] else Break.NONE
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

    def _judge(self, points: Array, steps: _Steps, index: int) -> Break:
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
        drift, doubt = self._carried(float(steps.span[step]), float(steps.drift[step]))
        miss, slack = steps.size[step] - drift * steps.span[step], steps.slack[step] + doubt
        if abs(left := float(wrap(miss, self._period))) > slack:
            return Break.JUMP
        if slack > self._period / 4:
            return Break.LINE  # a jump would not show
        self._whole += round((miss - left) / self._period) * self._period
        return max(least, Break.STRETCH) if miss != left else least

    def _carried(self, span: float, nearby_drift: float) -> tuple[float, float]:
        """The drift at the line's end, and by how much it may mislead over `span` seconds."""
        line = self._line
        if len(line) < 2:
            if math.isnan(nearby_drift):
                return 0.0, _MOST_CLOCK_DRIFT * span
            return nearby_drift, _NOISE_SIGMAS * float(_noise(line)[0]) * span / self._window
        drift, std = _slope(line)
        doubt = _NOISE_SIGMAS * std * span
        if len(line) >= 4:
            (early, early_std), (late, late_std) = map(_slope, np.array_split(line, 2))
            if abs(late - early) > _BEND_SIGMAS * math.hypot(early_std, late_std):
                length = float(line["time"][-1] - line["time"][0])
                doubt += 2 * abs(late - early) * span * (span + length) / length
        return drift, doubt


class _Steps:
    """From each point to the next.

    Attributes:
        broken: the stretch ends here.
        plain: it does not, and few windows are missing.
        drift: the median of the plain steps around, which one jump does not move; NaN if there are none.
        sudden: a plain step that neither noise nor the steps around explain.
    """

    def __init__(self, points: Array, window: float, harmless: float) -> None:
        self.size, self.span = np.diff(points["delay"]), np.diff(points["time"])
        self.broken = (np.diff(points["stretch"]) != 0) | (np.diff(points["segment"]) != 0)
        self.plain = ~self.broken & (self.span > 0) & (self.span < _FEW_WINDOWS * window)
        noise, floor = _noise(points) ** 2, points["floor"] ** 2
        random = _NOISE_SIGMAS * np.sqrt(noise[1:] + noise[:-1])
        self.slack = random + _FLOOR_SIGMAS * np.sqrt(floor[1:] + floor[:-1]) + harmless

        slopes = np.where(self.plain, self.size / np.where(self.plain, self.span, 1), np.nan)
        padded = np.pad(slopes, (_NEIGHBOURS, _NEIGHBOURS + 1), constant_values=np.nan)
        around = sliding_window_view(padded, 2 * _NEIGHBOURS + 1)[:-1]
        self.drift = _median(around)
        spread = _median(np.abs(around - self.drift[:, None]))
        carried = np.maximum(self.span - window, 0) * random / (2 * window)  # the drift's own noise
        allowed = self.slack + carried + _UNSTEADY_SPREADS * spread * self.span
        self.sudden = np.abs(self.size - self.drift * self.span) > allowed
        # Where jumps are too frequent for a median, as between two paths, they still do not last.
        beside = around[:, [_NEIGHBOURS - 1, _NEIGHBOURS + 1]] * slopes[:, None]
        lasts = (beside > slopes[:, None] ** 2 / 4).any(axis=1) | np.isnan(beside).any(axis=1)
        self.sudden |= ~lasts & (np.abs(self.size) > self.slack + _MOST_CLOCK_DRIFT * self.span)
        self.sudden &= self.plain


def _noise(points: Array) -> Array:
    """The part of each delay's error that is independent from row to row."""
    return np.sqrt(np.maximum(points["delay_std"] ** 2 - points["floor"] ** 2, 0))


def _median(rows: Array) -> Array:
    """Of each row, without its NaN. Many times faster than `nanmedian` on short rows."""
    ordered, each = np.sort(rows, axis=1), np.arange(len(rows))
    count = np.count_nonzero(ordered == ordered, axis=1)
    return np.asarray((ordered[each, (count - 1) // 2] + ordered[each, count // 2]) / 2)


def _slope(points: Array) -> tuple[float, float]:
    time = points["time"] - points["time"].mean()
    share = time / (time @ time)
    return float(share @ (points["delay"] - points["delay"][0])), math.sqrt(share**2 @ _noise(points) ** 2)


def _joined(first: Array, second: Array) -> Array:
    # As plain numbers: NumPy copies records field by field, many times slower.
    return np.concatenate([first.view("f8"), second.view("f8")]).view(POINT)
