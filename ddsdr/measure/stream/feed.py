"""Feeds samples to the receivers across breaks: declared gaps, once the pilot has judged them, and NaN.

At a declared gap the samples are held back while a second receiver, the scout, finds the pilot in them.
So the receivers that report are told only of gaps that stand, and a false one costs no row.
Of several pilots, one that is locked judges for all: the lead.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ddsdr.errors import InputError, warn
from ddsdr.io.samples.stamps import Gap
from ddsdr.measure.stream.gap_check import ANCHOR_ROWS, MOST_ROWS, GapCheck, Verdict
from ddsdr.measure.stream.nan_runs import NanRuns
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import whole
from ddsdr.receiver import ROW
from ddsdr.receiver.bank import Bank
from ddsdr.receiver.rows import join

# The scout gives up after this many windows or seconds, whichever is longer, and within a bound on memory.
_SCOUT_WINDOWS, _SCOUT_SECONDS, _MOST_HELD_SAMPLES = 256, 0.05, 2**23
_SCOUT_PIECE = 2**15
_MOST_WARNINGS = 5
_NO_ROWS = np.zeros(0, ROW)


class Step(NamedTuple):
    """One pilot's new rows in each channel.

    Attributes:
        start: the sample at which their unbroken stretch began.
        lost_s: how far their `time_s` is ahead of the count of samples.
        is_last: no more rows of that stretch follow.
        is_boundary: that is because of a break, and not the end.
        tuned_to: the radio's new frequency after them, if it changes.
    """

    pilot: int
    rows: list[Array]
    start: int
    lost_s: float
    is_last: bool = False
    is_boundary: bool = False
    tuned_to: float | None = None


@dataclass(frozen=True)
class _Correction:
    """From the receivers' rows to those handed on: seconds to add, and the delay's added error."""

    time: float = 0.0
    delay: float = 0.0
    doubt: float = 0.0


@dataclass
class _Hold:
    gap: Gap
    tuned_to: float | None
    scout: Bank
    samples: list[Sequence[Array]] = field(default_factory=list)
    count: int = 0
    found: Array = field(default_factory=lambda: _NO_ROWS)


class Feed:
    """A bank for each channel. Each method gives the steps that it completes, and must be run through.

    Args:
        new_bank: makes one whose first sample has the given index.
        new_reference: the same for the reference channel, if there is one.
        length: the samples to come, if known.
        aligned: the receivers do not search, so the pilot cannot judge a gap.
        bursts: nor can arrivals at any times. Their delay is their time.
        relative: delays will be taken between channels or paths, and so do not rest on any gap's length.
    """

    def __init__(
        self,
        new_bank: Callable[[int], Bank],
        new_reference: Callable[[int], Bank] | None,
        sample_rate: float,
        *,
        first_sample: int = 0,
        length: int | None = None,
        aligned: bool = False,
        bursts: bool = False,
        relative: bool = False,
    ) -> None:
        self.banks = [make(first_sample) for make in (new_bank, new_reference) if make]
        samplings = [receiver.sampling for receiver in self.banks[0].receivers]
        self._new_bank, self._rate, self._periods = new_bank, sample_rate, [each.period for each in samplings]
        self._can_judge, self._bursts, self._relative = not (aligned or bursts), bursts, relative
        self._lead = 0
        self._adrift: set[int] = set()  # pilots whose delay was lost in a gap that the lead's period counted
        window = max(each.duration for each in samplings)
        self._nan = NanRuns(first_sample, length, round(window * sample_rate))
        held_seconds = max(_SCOUT_WINDOWS * window, _SCOUT_SECONDS)
        self._most_held = min(held_seconds * sample_rate, _MOST_HELD_SAMPLES)
        self._hold: _Hold | None = None
        self._next = self._start = first_sample  # indices of the next sample, and of the stretch's first
        self._lost = 0  # samples that are not in the stream
        self._unreported = 0  # NaN samples that the receivers have yet to hear of
        self._is_open = False  # samples were pushed since the last break
        self._correction = _Correction()
        # The lead's latest locked rows of one stretch as its receiver gave them, their start and correction.
        self._track, self._track_start, self._track_correction = _NO_ROWS, -1, self._correction
        self._on_trust: tuple[int, float] | None = (
            None  # the last gap, if only its stamp vouches: lost, doubt
        )
        self._unanswered: deque[Array] = deque()  # the latest samples of a stretch with no locked row yet
        self._unanswered_count = self._warnings = 0

    def push(self, channels: Sequence[Array]) -> Iterator[Step]:
        """`channels` holds equally many samples of each."""
        if (hold := self._hold) is None:
            yield from self._push_runs(channels)
            return
        hold.samples.append(channels)
        for first in range(0, len(channels[0]), _SCOUT_PIECE):
            piece = channels[0][first : first + _SCOUT_PIECE]
            rows = hold.scout.push(np.where(np.isfinite(piece), piece, 0))[self._lead]
            hold.found = join([hold.found, _locked(rows)])
            hold.count += len(piece)
            if np.count_nonzero(hold.found["path"] == 0) >= ANCHOR_ROWS or hold.count >= self._most_held:
                yield from self._settle()
                return

    def gap(self, gap: Gap, tuned_to: float | None = None) -> Iterator[Step]:
        """The recorder declares a break before the next sample; `tuned_to` is its frequency from there on."""
        if gap.withdraws and self._hold is not None and not self._hold.gap.retuned:
            yield from self._settle(Verdict(None, warning="the stamp is wild, as the next one shows"))
            self._on_trust = None
        yield from self._settle()
        if gap.withdraws:
            yield from self._withdraw(gap, tuned_to)
        elif gap.retuned and gap.seconds is None:
            yield from self._apply(gap, tuned_to, Verdict(0))
        else:
            self._scout_the_unanswered()
            if not self._can_judge or not len(self._track):
                yield from self._apply(gap, tuned_to, self._verdict(gap, _NO_ROWS))
            else:
                self._hold = _Hold(gap, tuned_to, self._new_bank(self._next + self._lost))

    def flush(self) -> Iterator[Step]:
        """All rows that are held back. Later samples start a new stretch."""
        yield from self._settle()
        yield from self._break()

    def finish(self) -> Iterator[Step]:
        yield from self._settle()
        try:
            self._nan.require_mostly_finite(at_end=True)
        except InputError:
            yield from self._steps([bank.gap() for bank in self.banks], is_last=True)
            raise
        self._nan.tell_total()
        if self._warnings > _MOST_WARNINGS:
            warn(f"{self._warnings - _MOST_WARNINGS:,} more gaps were in doubt; consider --ignore-timestamps")
        yield from self._steps([bank.finish() for bank in self.banks], is_last=True)

    def _push_runs(self, channels: Sequence[Array]) -> Iterator[Step]:
        first = self._next
        for start, stop in self._nan.usable(channels):
            self._skip_to(first + start)
            if self._unreported:
                yield from self._break()
            self._next, self._is_open = first + stop, True
            yield from self._steps(
                [b.push(each[start:stop]) for b, each in zip(self.banks, channels, strict=True)]
            )
            self._keep_unanswered(channels[0][start:stop])
        self._skip_to(first + len(channels[0]))
        self._nan.require_mostly_finite(at_end=False)

    def _keep_unanswered(self, samples: Array) -> None:
        if not self._can_judge or self._track_start == self._start:
            self._unanswered.clear()
            self._unanswered_count = 0
            return
        self._unanswered.append(samples)
        self._unanswered_count += len(samples)
        while self._unanswered_count - len(self._unanswered[0]) >= self._most_held:
            self._unanswered_count -= len(self._unanswered.popleft())

    def _scout_the_unanswered(self) -> None:
        """Find the track in a stretch so young that its receiver still holds all its rows."""
        if self._unanswered and not self._unreported:
            scout = self._new_bank(self._next + self._lost - self._unanswered_count)
            pushed = [*map(scout.push, self._unanswered), scout.gap()]
            found = [_anchors(join(rows)) for rows in zip(*pushed, strict=True)]
            if any(map(len, found)):
                self._lead = self._best_judge(found)
                self._track, self._track_correction = found[self._lead], self._correction

    def _best_judge(self, found: Sequence[Array]) -> int:
        """Of the pilots with locked rows, the strongest of those whose period tells most about a gap."""
        locked = [index for index, rows in enumerate(found) if len(rows)]
        return max(locked, key=lambda index: (self._periods[index], found[index]["snr_db"][-1]))

    def _verdict(self, gap: Gap, after: Array) -> Verdict:
        return GapCheck(self._periods[self._lead], self._rate).verdict(gap, self._track, after)

    def _cast_adrift(self) -> None:
        """A gap is known only modulo the lead's period, which says nothing of an unrelated one."""
        lead = self._periods[self._lead]
        if not (self._relative or self._bursts):
            self._adrift |= {index for index, period in enumerate(self._periods) if not whole(lead / period)}

    def _skip_to(self, sample: int) -> None:
        self._unreported += sample - self._next
        self._next = sample

    def _settle(self, verdict: Verdict | None = None) -> Iterator[Step]:
        """Decide on the gap that waits, with what the scout has found so far, and push the held samples."""
        hold, self._hold = self._hold, None
        if hold is None:
            return
        if verdict is None:
            if len(hold.found) < ANCHOR_ROWS:
                hold.found = join([hold.found, _locked(hold.scout.gap()[self._lead])])
            verdict = self._verdict(hold.gap, hold.found)
        yield from self._apply(hold.gap, hold.tuned_to, verdict)
        for channels in hold.samples:
            yield from self._push_runs(channels)

    def _apply(self, gap: Gap, tuned_to: float | None, verdict: Verdict) -> Iterator[Step]:
        if verdict.warning:
            self._warn(
                verdict.warning
                + f"; {verdict.consequence}" * bool(verdict.consequence and not self._relative)
            )
        self._on_trust = None
        if verdict.lost is None:
            return
        yield from self._break(verdict.lost, tuned_to if gap.retuned else None)
        if verdict.lost and verdict.by_pilot and verdict.warning:
            self._cast_adrift()
        if verdict.lost and not verdict.by_pilot:
            self._on_trust = (verdict.lost, self._correction.doubt)
        if not self._relative:
            earlier = self._track_correction if verdict.by_pilot else self._correction
            doubt = math.hypot(earlier.doubt, verdict.doubt)
            self._correction = replace(self._correction, delay=earlier.delay + verdict.shift, doubt=doubt)
        if not verdict.by_pilot and (gap.retuned or gap.seconds is None):
            self._track = _NO_ROWS  # what follows need not be the same path

    def _withdraw(self, gap: Gap, tuned_to: float | None) -> Iterator[Step]:
        """A receiver's time cannot go back. So it goes on to whole periods, and the rows' time goes back."""
        if self._on_trust is None:
            yield from self._apply(gap, tuned_to, Verdict(0 if gap.retuned else None))
            return
        lost, doubt = self._on_trust
        period = self._periods[self._lead]
        more = round(-lost % (period * self._rate))
        warning = (
            f"the stamps take back the last gap, of {lost / self._rate:.7g} s; the rows since then count it"
        )
        yield from self._apply(gap, tuned_to, Verdict(more, warning=warning))
        seconds, before = (lost + more) / self._rate, self._correction
        delay = 0.0 if self._relative else before.delay - math.remainder(seconds, period)
        delay = before.delay - seconds if self._bursts else delay
        self._cast_adrift()
        self._correction, self._on_trust = _Correction(before.time - seconds, delay, doubt), None

    def _break(self, lost: int = 0, tuned_to: float | None = None) -> Iterator[Step]:
        seconds = (lost + self._unreported) / self._rate
        rows = [bank.gap(seconds, skipped=self._unreported) for bank in self.banks]
        steps = self._steps(rows, is_last=True, is_boundary=self._is_open, tuned_to=tuned_to)
        self._lost, self._unreported = self._lost + lost, 0
        self._start, self._is_open = self._next, False
        self._unanswered, self._unanswered_count = deque(), 0
        yield from steps

    def _steps(self, channels: list[list[Array]], **ending: Any) -> list[Step]:
        """From each channel's rows of each pilot."""
        self._keep_track(channels[0])
        correction, steps = self._correction, []
        for pilot, rows in enumerate(zip(*channels, strict=True)):
            doubt = self._periods[pilot] / math.sqrt(12) if pilot in self._adrift else correction.doubt
            if doubt or correction != _Correction():
                for each in rows:
                    each["time_s"] += correction.time
                    each["delay_s"] += correction.delay
                    for name in ("delay_std_s", "delay_floor_s"):
                        each[name] = np.hypot(each[name], doubt)
            lost_s = self._lost / self._rate + correction.time
            steps.append(Step(pilot, list(rows), self._start, lost_s, **ending))
        return steps

    def _keep_track(self, pilots: list[Array]) -> None:
        found = [_anchors(rows[-MOST_ROWS:]) for rows in pilots]
        if not any(map(len, found)):
            return
        best, lead = self._best_judge(found), self._lead
        is_lost = len(pilots[lead]) and not len(found[lead])
        if self._track_start != self._start or is_lost or self._periods[best] > self._periods[lead]:
            self._lead, self._track = best, _NO_ROWS
        self._track = join([self._track, found[self._lead]])[-MOST_ROWS:]
        self._track_start, self._track_correction = self._start, self._correction

    def _warn(self, message: str) -> None:
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS:
            warn(f"at sample {self._next:,} {message}")


def _locked(rows: Array) -> Array:
    return rows[rows["locked"] == 1]


def _anchors(rows: Array) -> Array:
    return rows[(rows["locked"] == 1) & (rows["path"] == 0)][-MOST_ROWS:]
