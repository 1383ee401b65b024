"""Holds a declared gap against the pilot's own timing: its delay must run on across the break."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddsdr.io.samples.stamps import Gap
from ddsdr.measure.trajectory.trend import Trend
from ddsdr.model.arrays import Array
from ddsdr.units import format_quantity

ANCHOR_ROWS = 4  # next to the break; their median is the delay there
MOST_ROWS = 8192  # give the drift

_LEAST_DRIFT_ROWS, _DRIFT_SECONDS = 16, 1.0  # older rows say little about a path that moves
_UNKNOWN_DRIFT = 1e-4
_SIGMAS = 5.0
_JUMP_SAMPLES = 0.25  # a step this far beyond the noise is a loss or another path, and no drift
# Unseen in a gap, the drift may change by this share of itself, and by 6 m/s at the speed of light.
_WANDER_SHARE, _WANDER = 0.02, 2e-8
_VAGUE = 0.25  # of a period; a wider tolerance is met by chance
_SURE_SAMPLES = 0.15  # an error under this leaves no doubt about a whole number of samples


@dataclass(frozen=True)
class Verdict:
    """What to do at a declared gap.

    Attributes:
        lost: the samples to count as lost; None to go on as if unbroken.
        shift: seconds to add to later delays, where whole samples do not bring them into line.
        doubt: the standard deviation in seconds that later delays gain.
        by_pilot: later delays are tied to the earlier ones by the pilot, whatever lay between.
        warning: what to tell the user, if anything.
    """

    lost: int | None
    shift: float = 0.0
    doubt: float = 0.0
    by_pilot: bool = False
    warning: str = ""

    @property
    def consequence(self) -> str:
        return f"the error of later delays grows by {format_quantity(self.doubt, 's')}" if self.doubt else ""


class _Course(NamedTuple):
    """The delay on one side of a break."""

    time: float
    delay: float
    std: float
    drift: float
    drift_std: float


class _Step(NamedTuple):
    """How the delay jumps at a break if nothing was lost, and how well it can be carried across."""

    size: float
    std: float
    seconds: float  # between the rows on either side
    drift: float
    drift_std: float
    wander: float

    def std_over(self, lost: float) -> float:
        return math.hypot(self.std, self.drift_std * (self.seconds + lost))

    def tolerance(self, lost: float) -> float:
        return _SIGMAS * self.std_over(lost) + self.wander * (self.seconds + lost)


class GapCheck:
    """Judges the gaps of one stream, whose pilot has `period` seconds and whose rate is `sample_rate`."""

    def __init__(self, period: float, sample_rate: float) -> None:
        self._period, self._rate = period, sample_rate

    def verdict(self, gap: Gap, before: Array, after: Array) -> Verdict:
        """`before` and `after` are locked rows, with those after it timed as if nothing was lost."""
        if not len(before) or not len(after):
            return self._unchecked(gap, matters=len(before) > 0)
        lost = self._whole(gap.seconds or 0.0)
        earlier = self._course(before[::-1])
        steps = [
            self._step(earlier, self._course(after[after["path"] == n])) for n in np.unique(after["path"])
        ]
        # Of paths about as strong, another may come first after the break.
        step = min(steps, key=lambda step: min(abs(step.size), abs(self._mismatch(step, lost))))
        mismatch, slack = abs(self._mismatch(step, lost)), 0.5 / self._rate
        near = step.tolerance(0) + slack
        fits = gap.seconds is not None and mismatch <= step.tolerance(lost) + slack
        # The delay cannot tell a gap of whole periods from none, and then the stamp is believed.
        may_be_none = near < _VAGUE * self._period and abs(step.size) <= near + slack
        if may_be_none and not (fits and min(mismatch, abs(self._wrap(lost))) <= near):
            return self._no_gap(gap, step)
        if gap.seconds is None:
            return self._unchecked(gap, matters=True)
        if fits and not gap.doubt:
            if step.tolerance(lost) < _VAGUE * self._period:
                return Verdict(round(lost * self._rate))
            return self._unchecked(gap, matters=True, why="it is too long for the pilot's timing to confirm")
        if fits and step.std_over(lost) > gap.doubt:
            return self._unchecked(gap, matters=True)
        return self._carried(gap, step, lost)

    def _unchecked(self, gap: Gap, *, matters: bool, why: str = "") -> Verdict:
        """`matters` if there are earlier delays, which later ones will be compared with."""
        lost = round((gap.seconds or 0.0) * self._rate)
        if gap.seconds is None:
            return Verdict(0, warning=f"{_claim(gap)}; no time is counted as lost, and delays may jump here")
        if not gap.doubt or not matters:
            return Verdict(lost, warning=f"{_claim(gap)}; {why}" if why else _claim(gap) * gap.overflow)
        doubt = min(2 * gap.doubt, self._period) / math.sqrt(12)
        warning = f"{_claim(gap)}, and the pilot's timing cannot tell its length"
        return Verdict(lost, doubt=doubt, warning=warning)

    def _no_gap(self, gap: Gap, step: _Step) -> Verdict:
        warning = f"{_claim(gap)}, but the pilot runs on unbroken; no time is counted as lost"
        if abs(step.size) > step.tolerance(0):  # a decimator that believed the stamp has moved its grid
            return Verdict(0, -step.size, step.std_over(0), True, warning)
        return Verdict(0 if gap.retuned or gap.overflow else None, by_pilot=True, warning=warning)

    def _carried(self, gap: Gap, step: _Step, declared: float) -> Verdict:
        """The gap nearest to the declared one over which the delay runs on."""
        mismatch = self._mismatch(step, declared)
        lost = declared - mismatch / (1 - step.drift)
        if lost < -0.5 / self._rate:
            lost += self._period / (1 - step.drift)
        whole = max(self._whole(lost), 0.0)
        # The gap is known only modulo the period, and the delay drifts on in the rest of it.
        unknown = math.hypot(step.drift, step.drift_std) * (gap.doubt or declared) / math.sqrt(3)
        doubt, shift = math.hypot(step.std_over(lost), unknown), -self._mismatch(step, whole)
        # Only a period of whole samples leaves the gap whole samples, whichever multiple of it was missed.
        countable = whole == declared or math.isclose(self._whole(self._period), self._period, rel_tol=1e-12)
        if countable and doubt < _SURE_SAMPLES / self._rate and abs(shift) <= step.tolerance(lost):
            doubt = shift = 0.0
            if whole == declared and not gap.overflow:
                return Verdict(round(whole * self._rate), by_pilot=True)
        if gap.retuned:  # the new frequency may truly have another delay
            doubt = math.hypot(doubt, mismatch)
        warning = (
            f"{_claim(gap)}, but the pilot's timing fits {_seconds(whole)}, give or take whole periods. "
            "Later delays are carried on from the earlier ones"
        )
        return Verdict(round(whole * self._rate), shift, doubt, True, warning)

    def _course(self, rows: Array) -> _Course:
        """From rows in order of their distance from the break, as far as the first jump."""
        times, delays, stds = rows["time_s"], rows["delay_s"], rows["delay_std_s"]
        count = max(_LEAST_DRIFT_ROWS, np.count_nonzero(np.abs(times - times[0]) <= _DRIFT_SECONDS))
        if len(rows) > 2:
            rises, runs = np.diff(delays[:count]), np.diff(times[:count])
            noise = _SIGMAS * np.hypot(stds[1:], stds[:-1])[: len(rises)]
            jumps = np.abs(rises - np.median(rises / runs) * runs) > noise + _JUMP_SAMPLES / self._rate
            count = int(jumps.argmax()) + 1 if jumps.any() else count
        times, delays, stds = times[:count], delays[:count], stds[:count]
        trend = Trend()
        trend.add(times - times[0], delays - delays[0], stds)
        drift, drift_std = trend.slope, trend.slope_std
        if not (drift_std < _UNKNOWN_DRIFT or abs(drift) > _SIGMAS * drift_std):
            drift, drift_std = 0.0, _UNKNOWN_DRIFT
        at_break = (delays - drift * (times - times[0]))[:ANCHOR_ROWS]
        return _Course(
            times[0], float(np.median(at_break)), float(np.median(stds[:ANCHOR_ROWS])), drift, drift_std
        )

    def _step(self, before: _Course, after: _Course) -> _Step:
        seconds = after.time - before.time
        size = self._wrap(after.delay - before.delay - before.drift * seconds)
        change = abs(after.drift - before.drift) - _SIGMAS * math.hypot(before.drift_std, after.drift_std)
        drift_std = math.hypot(before.drift_std, max(change, 0.0) / 2)
        wander = _WANDER + _WANDER_SHARE * abs(before.drift)
        return _Step(size, math.hypot(before.std, after.std), seconds, before.drift, drift_std, wander)

    def _mismatch(self, step: _Step, lost: float) -> float:
        """The delay's jump if `lost` seconds are counted."""
        return self._wrap(step.size + lost * (1 - step.drift))

    def _wrap(self, seconds: float) -> float:
        return math.remainder(seconds, self._period)

    def _whole(self, seconds: float) -> float:
        return round(seconds * self._rate) / self._rate


def _claim(gap: Gap) -> str:
    if gap.seconds is None:
        return "the clock is set or runs backwards"
    if not gap.seconds:
        return "the radio reports an overflow of unknown length"
    return f"a gap of {'about ' * (gap.doubt > 0)}{_seconds(gap.seconds)} is declared"


def _seconds(value: float) -> str:
    return format_quantity(value, "s", 7)
