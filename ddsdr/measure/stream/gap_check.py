"""Holds a declared gap against the pilot's own timing: its delay must run on across the break."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ddsdr.io.samples.stamps import Gap
from ddsdr.measure.trajectory.breaks import points_of
from ddsdr.measure.trajectory.continuity import Crossing, Side, Steps
from ddsdr.model.arrays import Array
from ddsdr.model.sampling import Sampling
from ddsdr.units import format_quantity

MOST_ROWS = 8192  # give the drift

_LEAST_DRIFT_ROWS, _DRIFT_SECONDS = 16, 1.0  # older rows say little about a path that moves
_VAGUE = 0.25  # of a period; a wider tolerance is met by chance
_SURE_SAMPLES = 0.15  # an error under this leaves no doubt about a whole number of samples


@dataclass(frozen=True)
class Verdict:
    """What to do at a declared gap.

    Attributes:
        lost: the samples to count as lost; None to go on as if unbroken.
        shift: seconds to add to later delays, where whole samples do not bring them into line.
        std: the standard deviation in seconds that later delays gain.
        by_pilot: later delays are tied to the earlier ones by the pilot, whatever lay between.
        warning: what to tell the user, if anything.
    """

    lost: int | None
    shift: float = 0.0
    std: float = 0.0
    by_pilot: bool = False
    warning: str = ""

    @property
    def consequence(self) -> str:
        return f"the error of later delays grows by {format_quantity(self.std, 's')}" if self.std else ""


class GapCheck:
    """Judges the gaps of one stream, whose rate is `sample_rate`, by rows of this `sampling`."""

    def __init__(self, sampling: Sampling, sample_rate: float) -> None:
        self._sampling, self._period, self._rate = sampling, sampling.period, sample_rate

    def verdict(self, gap: Gap, before: Array, after: Array) -> Verdict:
        """`before` and `after` are locked rows, with those after it timed as if nothing was lost."""
        if not len(before) or not len(after):
            return self._unchecked(gap, matters=len(before) > 0)
        lost = self._whole(gap.seconds or 0.0)
        earlier = self._side(before, is_before=True)
        later = [self._side(after[after["path"] == n], is_before=False) for n in np.unique(after["path"])]
        crossings = [Crossing(earlier, each, self._period) for each in later]
        # Of paths about as strong, another may come first after the break.
        crossing = min(crossings, key=lambda crossing: min(abs(crossing.size), abs(crossing.mismatch(lost))))
        mismatch, slack = abs(crossing.mismatch(lost)), 0.5 / self._rate
        near = crossing.tolerance(0) + slack
        fits = gap.seconds is not None and mismatch <= crossing.tolerance(lost) + slack
        # The delay cannot tell a gap of whole periods from none, and then the stamp is believed.
        may_be_none = near < _VAGUE * self._period and abs(crossing.size) <= near + slack
        if may_be_none and not (fits and min(mismatch, abs(self._wrap(lost))) <= near):
            return self._no_gap(gap, crossing)
        if gap.seconds is None:
            return self._unchecked(gap, matters=True)
        if fits and not gap.doubt:
            if crossing.tolerance(lost) < _VAGUE * self._period:
                return Verdict(round(lost * self._rate))
            return self._unchecked(gap, matters=True, why="it is too long for the pilot's timing to confirm")
        if fits and crossing.std(lost) > gap.doubt:
            return self._unchecked(gap, matters=True)
        return self._carried(gap, crossing, lost)

    def _unchecked(self, gap: Gap, *, matters: bool, why: str = "") -> Verdict:
        """`matters` if there are earlier delays, which later ones will be compared with."""
        lost = round((gap.seconds or 0.0) * self._rate)
        if gap.seconds is None:
            return Verdict(0, warning=f"{_claim(gap)}; no time is counted as lost, and delays may jump here")
        if not gap.doubt or not matters:
            return Verdict(lost, warning=f"{_claim(gap)}; {why}" if why else _claim(gap) * gap.overflow)
        std = min(2 * gap.doubt, self._period) / math.sqrt(12)
        warning = f"{_claim(gap)}, and the pilot's timing cannot tell its length"
        return Verdict(lost, std=std, warning=warning)

    def _no_gap(self, gap: Gap, crossing: Crossing) -> Verdict:
        warning = f"{_claim(gap)}, but the pilot runs on unbroken; no time is counted as lost"
        if abs(crossing.size) > crossing.tolerance(
            0
        ):  # a decimator that believed the stamp has moved its grid
            return Verdict(0, -crossing.size, crossing.std(0), True, warning)
        return Verdict(0 if gap.retuned or gap.overflow else None, by_pilot=True, warning=warning)

    def _carried(self, gap: Gap, crossing: Crossing, declared: float) -> Verdict:
        """The gap nearest to the declared one over which the delay runs on."""
        mismatch = crossing.mismatch(declared)
        lost = declared - mismatch / (1 - crossing.drift)
        if lost < -0.5 / self._rate:
            lost += self._period / (1 - crossing.drift)
        whole = max(self._whole(lost), 0.0)
        # The gap is known only modulo the period, and the delay drifts on in the rest of it.
        unknown = math.hypot(crossing.drift, crossing.drift_std) * (gap.doubt or declared) / math.sqrt(3)
        std, shift = math.hypot(crossing.std(lost), unknown), -crossing.mismatch(whole)
        # Only a period of whole samples leaves the gap whole samples, whichever multiple of it was missed.
        countable = whole == declared or math.isclose(self._whole(self._period), self._period, rel_tol=1e-12)
        if countable and std < _SURE_SAMPLES / self._rate and abs(shift) <= crossing.tolerance(lost):
            std = shift = 0.0
            if whole == declared and not gap.overflow:
                return Verdict(round(whole * self._rate), by_pilot=True)
        if gap.retuned:  # the new frequency may truly have another delay
            std = math.hypot(std, mismatch)
        warning = (
            f"{_claim(gap)}, but the pilot's timing fits {_seconds(whole)}, give or take whole periods. "
            "Later delays are carried on from the earlier ones"
        )
        return Verdict(round(whole * self._rate), shift, std, True, warning)

    def _side(self, rows: Array, is_before: bool) -> Side:
        """From the rows next to the break, as far as the first jump or long outage."""
        points = points_of(rows, rows, np.ones(len(rows), bool), self._sampling, 0, None)
        points["stretch"] = points["floor"] = 0  # the track that is found after a gap has another bias
        steps, order = Steps(points, self._sampling), -1 if is_before else 1
        points, ends = points[::order], np.flatnonzero((steps.sudden | ~steps.plain)[::order])
        recent = np.count_nonzero(np.abs(points["time"] - points["time"][0]) <= _DRIFT_SECONDS)
        count = min(max(_LEAST_DRIFT_ROWS, int(recent)), ends.min(initial=len(points)) + 1)
        return Side.of(points[:count], assumes_clock=True)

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
