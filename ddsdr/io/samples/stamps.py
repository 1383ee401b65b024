"""The one rule that turns time stamps, of a file's captures or a radio's tags, into gaps.

A stamp is evidence. It declares a gap only if it is further from the count of samples than the stamps'
own digits and scatter explain. `ddsdr.measure` then holds each gap against the pilot's timing.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median

import numpy as np

JITTER_SAMPLES = 1.5  # drivers round a stamp to either neighbouring sample

_SCATTER_FACTOR = 6  # times the median error: four standard deviations
_MOST_SCATTER = 0.1  # seconds; a longer step back is no computer's latency
_CLOCK_ERROR = 1e-4  # between a computer's clock and a radio's
_LONGEST_GAP = 30 * 86400.0  # seconds; past this the clock was set, and a double loses the nanoseconds
_MILLISECOND_NS = 10**6
_LEAST_ROUND_STAMPS = 3  # this many in whole milliseconds were rounded, whatever zeros follow
_BASELINE_STAMPS = 5
_SCATTER_STAMPS = 31
_STEADY_SAMPLES = 1 / 16  # stamps that keep this close to the count say nothing new


@dataclass(frozen=True)
class Gap:
    """A break in the samples, as the recorder declares it.

    Attributes:
        seconds: the time lost; None if nothing tells it, as when a stamp runs backwards.
        doubt: how far off `seconds` may be; 0 if it is good to a sample.
        retuned: the radio changed its frequency here.
        overflow: the radio says that samples were lost, whatever the stamps say.
        withdraws: this stamp shows that the last gap's was wild.
    """

    seconds: float | None = None
    doubt: float = 0.0
    retuned: bool = False
    overflow: bool = False
    withdraws: bool = False


class StampClock:
    """Is given the stamps of one stream in order, and tells the gaps that they declare.

    Args:
        sample_rate: in hertz.
        resolution: the worth of the stamps' last digit, in seconds.
    """

    def __init__(self, sample_rate: float, resolution: float = 0.0) -> None:
        self.resolution = resolution
        self._rate = sample_rate
        self._anchor = (0, 0)  # sample and time of the first stamp since the last jump
        self._last_sample = 0
        self._lags: deque[float] = deque(maxlen=_BASELINE_STAMPS)  # of the latest stamps, from the anchor
        self._errors: deque[float] = deque(maxlen=_SCATTER_STAMPS)
        self._last_jump = 0.0  # of the previous stamp, if it was out of tolerance
        self._round_stamps: int | None = 0  # None once one has digits below a millisecond

    def gap_before(self, sample: int, time_ns: int) -> Gap | None:
        """The gap that a stamp declares at this sample, or None if the stream runs on."""
        self._note_digits(time_ns)
        tolerance = self.tolerance(sample - self._last_sample)
        lag = self._lag(self._anchor, (sample, time_ns))
        jump = lag - median(self._lags) if self._lags else None
        earlier, self._last_jump, self._last_sample = self._last_jump, 0.0, sample
        if jump is not None and abs(jump) <= tolerance:
            self._lags.append(lag)
            self._errors.append(abs(jump))
            return None
        self._anchor, self._lags = (sample, time_ns), deque([0.0], _BASELINE_STAMPS)
        if jump is None:
            return None
        if -_MOST_SCATTER < jump < 0:
            self._errors.append(-jump)  # no loss makes time run backwards
        if earlier and abs(jump + earlier) <= tolerance:
            return Gap(withdraws=True)
        self._last_jump = jump
        if not 0 < jump <= _LONGEST_GAP:
            return Gap()
        return Gap(jump, tolerance if self.is_loose else 0.0)

    @property
    def is_loose(self) -> bool:
        """Whether the stamps are too coarse or too scattered to count samples by."""
        return self._spread > JITTER_SAMPLES / self._rate

    def tolerance(self, samples: int) -> float:
        """The seconds by which a stamp may be off, this many samples after the last."""
        if not self.is_loose:
            # Stamps that are seen to jitter can be off to one side and then to the other.
            return (JITTER_SAMPLES + any(error * self._rate > 0.5 for error in self._errors)) / self._rate
        return self._spread + (0.5 + _CLOCK_ERROR * samples) / self._rate

    def gaps(self, stamps: Sequence[tuple[int, int]]) -> list[Gap | None]:
        """`gap_before` for all (sample, time) of a file, where later stamps help to judge earlier ones."""
        gaps: list[Gap | None] = [None] * len(stamps)
        lags = np.array([self._lag(stamps[0], stamp) for stamp in stamps])
        chosen = worth_judging(lags * self._rate).tolist()
        for index, gap in zip(chosen, self._judge([stamps[index] for index in chosen]), strict=True):
            gaps[index] = gap
        return gaps

    def _judge(self, stamps: Sequence[tuple[int, int]]) -> list[Gap | None]:
        for _, time_ns in stamps:
            self._note_digits(time_ns)
        if self._round_stamps is not None and self._round_stamps < _LEAST_ROUND_STAMPS:
            self._round_stamps = None
        steps = [self._lag(*pair) for pair in pairwise(stamps)]
        most = self.tolerance(0)
        self._errors.extend(abs(step) for step in reversed(steps) if -_MOST_SCATTER < step <= most)
        return [
            None if self._is_wild(stamps, index) else self.gap_before(*stamp)
            for index, stamp in enumerate(stamps)
        ]

    def _is_wild(self, stamps: Sequence[tuple[int, int]], index: int) -> bool:
        """Whether both neighbours of a stamp agree with each other, and not with it."""
        if not 0 < index < len(stamps) - 1:
            return False
        before, stamp, after = stamps[index - 1 : index + 2]
        return (
            abs(self._lag(before, after))
            <= self.tolerance(after[0] - before[0])
            < abs(self._lag(before, stamp))
        )

    @property
    def _spread(self) -> float:
        rounded = (self._round_stamps or 0) >= _LEAST_ROUND_STAMPS
        scatter = _SCATTER_FACTOR * median(self._errors) if self._errors else 0.0
        digits = max(self.resolution, _MILLISECOND_NS * 1e-9 * rounded)
        # Rounding alone scatters the stamps too, and is not counted twice.
        return digits if max(self._errors, default=0.0) <= digits else max(digits, scatter)

    def _note_digits(self, time_ns: int) -> None:
        if self._round_stamps is not None:
            self._round_stamps = None if time_ns % _MILLISECOND_NS else self._round_stamps + 1

    def _lag(self, before: tuple[int, int], after: tuple[int, int]) -> float:
        """The seconds that the stamps count between two samples, over those that the samples fill."""
        return (after[1] - before[1]) / 1e9 - (after[0] - before[0]) / self._rate


def worth_judging(lags: np.ndarray) -> np.ndarray:
    """The indices of the stamps near either end, or near a change in their lag behind the count of samples.

    A file can have millions of stamps, and the others would leave a `StampClock` as it is.
    """
    levels = np.rint(lags / _STEADY_SAMPLES)
    changes = np.r_[0, np.flatnonzero(np.diff(levels)), len(lags) - 1]
    reach = _SCATTER_STAMPS + _BASELINE_STAMPS  # all that the clock remembers
    indices = np.arange(len(lags))
    is_near = np.searchsorted(changes, indices - reach) < np.searchsorted(changes, indices + reach)
    return np.flatnonzero(is_near)
