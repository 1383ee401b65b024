"""Feeds samples to the receivers across breaks: declared gaps, once the pilot has judged them, and NaN.

At a declared gap the samples are held back while a second receiver, the probe, finds the pilot in them. So
the receivers that report are told only of gaps that stand, and a false one costs no row. Of several pilots,
one that is locked judges for all.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ddsdr.errors import InputError, warn
from ddsdr.io.samples.recording import Chunk
from ddsdr.io.samples.stamps import Gap
from ddsdr.measure.stream.gap_check import MOST_ROWS, GapCheck, Verdict
from ddsdr.measure.stream.nan_runs import NanRuns
from ddsdr.measure.trajectory.continuity import ANCHOR_POINTS
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import whole
from ddsdr.receiver import ROW
from ddsdr.receiver.bank import Bank
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.error_budget import ErrorBudget, Term
from ddsdr.receiver.rows import join

if TYPE_CHECKING:
    from ddsdr.receiver.channel.dwell import Dwell

# The probe gives up after this many windows or seconds, whichever is longer, and within a bound on memory.
_PROBE_WINDOWS, _PROBE_SECONDS, _MOST_HELD_SAMPLES = 256, 0.05, 2**23
_PROBE_PIECE = 2**15
_MOST_WARNINGS = 5
_NO_ROWS = np.zeros(0, ROW)


class Step(NamedTuple):
    """One pilot's new rows in each channel.

    Attributes:
        start: the sample at which their unbroken stretch began.
        lost_s: how far their `time_s` is ahead of the count of samples.
        is_last: no more rows of that stretch follow.
        is_boundary: that is because of a break, and not the end.
        dwells: in each channel, those behind the rows, if they are kept; each with its lock's number.
        tuned_to: the radio's new frequency after them, if it changes.
    """

    pilot: int
    rows: list[Array]
    start: int
    lost_s: float
    dwells: list[list[tuple[int, Dwell]]]
    is_last: bool = False
    is_boundary: bool = False
    tuned_to: float | None = None


@dataclass(frozen=True)
class _Correction:
    """From the receivers' rows to those handed on: seconds to add, and the delay's added error."""

    time: float = 0.0
    delay: float = 0.0
    std: float = 0.0


@dataclass
class _Hold:
    gap: Gap
    tuned_to: float | None
    probe: Bank
    samples: list[Sequence[Array]] = field(default_factory=list)
    count: int = 0
    found: Array = field(default_factory=lambda: _NO_ROWS)


class Feed:
    """A bank for each channel. Each method gives the steps that it completes, and must be run through.

    Args:
        channels: each pilot's configuration in the measured channel, then in the reference if there is one.
        length: the samples to come, if known.
        aligned: the receivers do not search, so the pilot cannot judge a gap. Nor can bursts.
        relative: delays will be taken between channels or paths, and so do not rest on any gap's length.
    """

    def __init__(
        self,
        channels: Sequence[Sequence[ReceiverConfig]],
        *,
        first_sample: int = 0,
        length: int | None = None,
        aligned: bool = False,
        relative: bool = False,
    ) -> None:
        self.banks = [Bank(configs, aligned=aligned, first_sample=first_sample) for configs in channels]
        samplings, sample_rate = [config.sampling for config in channels[0]], channels[0][0].sample_rate
        self._configs, self._rate, self._periods = (
            channels[0],
            sample_rate,
            [each.period for each in samplings],
        )
        bursts = channels[0][0].waveform.is_burst
        self._can_judge, self._bursts, self._relative = not (aligned or bursts), bursts, relative
        self._judge = 0
        self._untied: set[int] = set()  # pilots whose delay was lost in a gap that the judge's period counted
        window = max(each.duration for each in samplings)
        self._nan = NanRuns(first_sample, length, round(window * sample_rate))
        held_seconds = max(_PROBE_WINDOWS * window, _PROBE_SECONDS)
        self._most_held = min(held_seconds * sample_rate, _MOST_HELD_SAMPLES)
        self._hold: _Hold | None = None
        self._next = self._start = first_sample  # indices of the next sample, and of the stretch's first
        self._lost = 0  # samples that are not in the stream
        self._unreported = 0  # NaN samples that the receivers have yet to hear of
        self._is_open = False  # samples were pushed since the last break
        self._correction = _Correction()
        # The judge's latest locked rows of one stretch as its receiver gave them, their start and correction.
        self._track, self._track_start, self._track_correction = _NO_ROWS, -1, self._correction
        self._on_trust: tuple[int, float] | None = None  # the last gap, if only its stamp vouches: lost, std
        self._unanswered: deque[Array] = deque()  # the latest samples of a stretch with no locked row yet
        self._unanswered_count = self._warnings = 0

    def failure_of(self, pilot: int) -> str | None:
        """Why that pilot has no locked row; None if it has one."""
        for bank, where in zip(self.banks, ("", "in the reference channel, "), strict=False):
            if not bank.pilots[pilot].detected:
                return where + bank.pilots[pilot].failure
        return None

    def push_chunks(self, chunks: Sequence[Chunk], boundaries: Mapping[int, Gap]) -> Iterator[Step]:
        """One chunk of each channel of a recording, whose declared gaps are `boundaries`."""
        if chunks[0].gap is not None:
            yield from self.gap(boundaries[chunks[0].offset], chunks[0].carrier)
        yield from self.push([chunk.samples for chunk in chunks])

    def push(self, channels: Sequence[Array]) -> Iterator[Step]:
        """`channels` holds equally many samples of each."""
        if (hold := self._hold) is None:
            yield from self._push_runs(channels)
            return
        hold.samples.append(channels)
        for first in range(0, len(channels[0]), _PROBE_PIECE):
            piece = channels[0][first : first + _PROBE_PIECE]
            rows = hold.probe.push(np.where(np.isfinite(piece), piece, 0))[self._judge]
            hold.found = join([hold.found, _locked(rows)])
            hold.count += len(piece)
            if np.count_nonzero(hold.found["path"] == 0) >= ANCHOR_POINTS or hold.count >= self._most_held:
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
            self._probe_the_unanswered()
            if not self._can_judge or not len(self._track):
                yield from self._apply(gap, tuned_to, self._verdict(gap, _NO_ROWS))
            else:
                self._hold = _Hold(gap, tuned_to, self._new_probe(self._next + self._lost))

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

    def _new_probe(self, first_sample: int) -> Bank:
        configs = [
            replace(each, verbose=False, keeps_dwells=False) if each.verbose or each.keeps_dwells else each
            for each in self._configs
        ]
        return Bank(configs, first_sample=first_sample)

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

    def _probe_the_unanswered(self) -> None:
        """Find the track in a stretch so young that its receiver still holds all its rows."""
        if self._unanswered and not self._unreported:
            probe = self._new_probe(self._next + self._lost - self._unanswered_count)
            pushed = [*map(probe.push, self._unanswered), probe.gap()]
            found = [_anchors(join(rows)) for rows in zip(*pushed, strict=True)]
            if any(map(len, found)):
                self._judge = self._best_judge(found)
                self._track, self._track_correction = found[self._judge], self._correction

    def _best_judge(self, found: Sequence[Array]) -> int:
        """Of the pilots with locked rows, the strongest of those whose period tells most about a gap."""
        locked = [index for index, rows in enumerate(found) if len(rows)]
        return max(locked, key=lambda index: (self._periods[index], found[index]["snr_db"][-1]))

    def _verdict(self, gap: Gap, after: Array) -> Verdict:
        return GapCheck(self._configs[self._judge].sampling, self._rate).verdict(gap, self._track, after)

    def _untie_other_periods(self) -> None:
        """A gap is known only modulo the judge's period, which says nothing of an unrelated one."""
        judge = self._periods[self._judge]
        if not (self._relative or self._bursts):
            self._untied |= {index for index, period in enumerate(self._periods) if not whole(judge / period)}

    def _skip_to(self, sample: int) -> None:
        self._unreported += sample - self._next
        self._next = sample

    def _settle(self, verdict: Verdict | None = None) -> Iterator[Step]:
        """Decide on the gap that waits, with what the probe has found so far, and push the held samples."""
        hold, self._hold = self._hold, None
        if hold is None:
            return
        if verdict is None:
            if len(hold.found) < ANCHOR_POINTS:
                hold.found = join([hold.found, _locked(hold.probe.gap()[self._judge])])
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
            self._untie_other_periods()
        if verdict.lost and not verdict.by_pilot:
            self._on_trust = (verdict.lost, self._correction.std)
        if not self._relative:
            earlier = self._track_correction if verdict.by_pilot else self._correction
            std = math.hypot(earlier.std, verdict.std)
            self._correction = replace(self._correction, delay=earlier.delay + verdict.shift, std=std)
        if not verdict.by_pilot and (gap.retuned or gap.seconds is None):
            self._track = _NO_ROWS  # what follows need not be the same path

    def _withdraw(self, gap: Gap, tuned_to: float | None) -> Iterator[Step]:
        """A receiver's time cannot go back. So it goes on to whole periods, and the rows' time goes back."""
        if self._on_trust is None:
            yield from self._apply(gap, tuned_to, Verdict(0 if gap.retuned else None))
            return
        lost, std = self._on_trust
        period = self._periods[self._judge]
        more = round(-lost % (period * self._rate))
        warning = (
            f"the stamps take back the last gap, of {lost / self._rate:.7g} s; the rows since then count it"
        )
        yield from self._apply(gap, tuned_to, Verdict(more, warning=warning))
        seconds, before = (lost + more) / self._rate, self._correction
        delay = 0.0 if self._relative else before.delay - math.remainder(seconds, period)
        delay = before.delay - seconds if self._bursts else delay
        self._untie_other_periods()
        self._correction, self._on_trust = _Correction(before.time - seconds, delay, std), None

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
        correction, steps, dwells = self._correction, [], [bank.take_dwells() for bank in self.banks]
        for pilot, rows in enumerate(zip(*channels, strict=True)):
            std = self._periods[pilot] / math.sqrt(12) if pilot in self._untied else correction.std
            if std or correction != _Correction():
                for each in rows:
                    each["time_s"] += correction.time
                    each["delay_s"] += correction.delay
                    ErrorBudget.of(each).add(Term.TIMING, delay=std**2).write(each)
            lost_s = self._lost / self._rate + correction.time
            steps.append(Step(pilot, list(rows), self._start, lost_s, dwells, **ending))
        return steps

    def _keep_track(self, pilots: list[Array]) -> None:
        found = [_anchors(rows[-MOST_ROWS:]) for rows in pilots]
        if not any(map(len, found)):
            return
        best, judge = self._best_judge(found), self._judge
        is_lost = len(pilots[judge]) and not len(found[judge])
        if self._track_start != self._start or is_lost or self._periods[best] > self._periods[judge]:
            self._judge, self._track = best, _NO_ROWS
        self._track = join([self._track, found[self._judge]])[-MOST_ROWS:]
        self._track_start, self._track_correction = self._start, self._correction

    def _warn(self, message: str) -> None:
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS:
            warn(f"at sample {self._next:,} {message}")


def _locked(rows: Array) -> Array:
    return rows[rows["locked"] == 1]


def _anchors(rows: Array) -> Array:
    return rows[(rows["locked"] == 1) & (rows["path"] == 0)][-MOST_ROWS:]
