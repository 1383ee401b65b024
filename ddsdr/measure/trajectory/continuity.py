"""The test of continuity: whether a delay runs on across a break, or jumps.

The delay on one side is carried across along its drift. It runs on if

    |delay after − delay before − drift·t| < k·√(σ² + (σ_drift·t)²) + the allowance for a change of the drift.

This is the gate of a tracker (Blackman and Popoli, Design and Analysis of Modern Tracking Systems). It serves
both an outage between rows and a gap that a recorder declares.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddsdr.measure.trajectory.fit import Line, Trajectory
from ddsdr.model.arrays import Array
from ddsdr.model.sampling import Sampling
from ddsdr.receiver.probabilities import CLEAR_SIGMAS, JUMP_SIGMAS, LIKELY_SIGMAS, SURE_SIGMAS

ANCHOR_POINTS = 4  # next to a break; their median is the delay there
NEIGHBOURS = 2  # steps on each side that say what a step should have been
HARMLESS_WANDER = 0.01  # of 1/B: real hardware moves this much, and a strong signal shows it
_CLOCK_DRIFT_STD = 1e-4  # if nothing is known of it
_MOST_CLOCK_DRIFT = 1e-3  # only motion in sound is faster, and that lasts for more than one step
# Unseen in a break, the drift may change by this share of itself, and by 6 m/s at the speed of light.
_WANDER_SHARE, _WANDER = 0.02, 2e-8
_FEW_WINDOWS = 16  # over a longer outage the neighbouring steps are too noisy a guide


class Side(NamedTuple):
    """The delay on one side of a break.

    Attributes:
        acceleration: the size of the drift's change in each second, if it clearly has one.
        length: the seconds of track that the drift rests on.
    """

    time: float
    delay: float
    std: float
    drift: float = 0.0
    drift_std: float = _CLOCK_DRIFT_STD
    acceleration: float = 0.0
    length: float = 0.0

    @classmethod
    def of(cls, points: Array, *, assumes_clock: bool = False) -> Side:
        """From points in order of their distance from the break.

        With `assumes_clock`, a drift that is measured worse than any clock's is taken to be unknown.
        """
        side = cls(0.0, 0.0, float(np.median(noise_std(points[:ANCHOR_POINTS]))))
        if len(points) >= 2:
            line = _line(points)
            is_vague = line.slope_std > _CLOCK_DRIFT_STD and abs(line.slope) < SURE_SIGMAS * line.slope_std
            if not (assumes_clock and is_vague):
                side = side._replace(drift=line.slope, drift_std=line.slope_std)
        if len(points) >= 4:
            near, far = map(_line, np.array_split(points, 2))
            change, length = abs(near.slope - far.slope), float(np.ptp(points["time"]))
            if change > CLEAR_SIGMAS * math.hypot(near.slope_std, far.slope_std):
                side = side._replace(acceleration=2 * change / length, length=length)
        anchors = points[:ANCHOR_POINTS]
        time = float(np.median(anchors["time"]))
        delay = float(np.median(anchors["delay"] - side.drift * (anchors["time"] - time)))
        return side._replace(time=time, delay=delay)


class Crossing:
    """From one side of a break to the other. `lost` is always the seconds that the times do not count.

    Attributes:
        size: of the delay's jump if nothing was lost, modulo the period.
        whole_periods: in seconds, the rest of that jump.
    """

    def __init__(self, before: Side, after: Side, period: float) -> None:
        self._before, self._period, self._seconds = before, period, after.time - before.time
        self._std, self.drift = math.hypot(before.std, after.std), before.drift
        jump = after.delay - before.delay - before.drift * self._seconds
        self.size = math.remainder(jump, period)
        self.whole_periods = period * round((jump - self.size) / period)
        change = abs(after.drift - before.drift) - SURE_SIGMAS * math.hypot(before.drift_std, after.drift_std)
        self.drift_std = math.hypot(before.drift_std, max(change, 0.0) / 2)

    def mismatch(self, lost: float) -> float:
        """The delay's jump if so many seconds are counted as lost."""
        return math.remainder(self.size + lost * (1 - self.drift), self._period)

    def std(self, lost: float = 0.0) -> float:
        return math.hypot(self._std, self.drift_std * (self._seconds + lost))

    def tolerance(self, lost: float = 0.0, sigmas: float = SURE_SIGMAS) -> float:
        before, seconds = self._before, self._seconds + lost
        wander = _WANDER + _WANDER_SHARE * abs(self.drift) + before.acceleration * (seconds + before.length)
        return sigmas * self.std(lost) + wander * seconds


class Steps:
    """The same test from each point to the next, with the drift that the steps around it show.

    Attributes:
        broken: the stretch ends here.
        plain: it does not, and few windows are missing.
        drift: the median of the plain steps around, which one jump does not move; NaN if there are none.
        bias: by how much the points' bias and harmless wander may change.
        sudden: a plain step that neither noise nor the steps around explain.
    """

    def __init__(self, points: Array, sampling: Sampling) -> None:
        self.size, self.span = np.diff(points["delay"]), np.diff(points["time"])
        self.broken = (np.diff(points["stretch"]) != 0) | (np.diff(points["segment"]) != 0)
        self.plain = ~self.broken & (self.span > 0) & (self.span < _FEW_WINDOWS * sampling.duration)
        noise, floor = noise_std(points) ** 2, points["floor"] ** 2
        random = JUMP_SIGMAS * np.sqrt(noise[1:] + noise[:-1])
        self.bias = LIKELY_SIGMAS * np.sqrt(floor[1:] + floor[:-1]) + HARMLESS_WANDER / sampling.bandwidth

        slopes = np.where(self.plain, self.size / np.where(self.plain, self.span, 1), np.nan)
        padded = np.pad(slopes, (NEIGHBOURS, NEIGHBOURS + 1), constant_values=np.nan)
        around = sliding_window_view(padded, 2 * NEIGHBOURS + 1)[:-1]
        self.drift = _median(around)
        spread = _median(np.abs(around - self.drift[:, None]))
        by_drift = np.maximum(self.span / sampling.duration - 1, 0) * random / 2  # from its own noise
        tolerance = random + self.bias + by_drift + LIKELY_SIGMAS * spread * self.span
        self.sudden = np.abs(self.size - self.drift * self.span) > tolerance
        # Where jumps are too frequent for a median, as between two paths, they still do not last.
        beside = around[:, [NEIGHBOURS - 1, NEIGHBOURS + 1]] * slopes[:, None]
        lasts = (beside > slopes[:, None] ** 2 / 4).any(axis=1) | np.isnan(beside).any(axis=1)
        self.sudden |= ~lasts & (np.abs(self.size) > random + self.bias + _MOST_CLOCK_DRIFT * self.span)
        self.sudden &= self.plain


def noise_std(points: Array) -> Array:
    """The part of each delay's error that is independent from row to row."""
    return np.sqrt(np.maximum(points["delay_std"] ** 2 - points["floor"] ** 2, 0))


def _line(points: Array) -> Line:
    trajectory = Trajectory()
    trajectory.add(points["time"], points["delay"], noise_std(points) ** 2, points["delay_weight"])
    return trajectory.line()


def _median(rows: Array) -> Array:
    """Of each row, without its NaN. Many times faster than `nanmedian` on short rows."""
    ordered, each = np.sort(rows, axis=1), np.arange(len(rows))
    count = np.count_nonzero(ordered == ordered, axis=1)
    return np.asarray((ordered[each, (count - 1) // 2] + ordered[each, count // 2]) / 2)
