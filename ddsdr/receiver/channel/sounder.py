"""A stream as blocks of whole periods, each with its lead fitted, so that any part can be folded."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import messages
from ddsdr.receiver.channel.appraise import USUAL_PATHS
from ddsdr.receiver.channel.fold import Fold
from ddsdr.receiver.channel.resolve import StillPaths
from ddsdr.receiver.follow.confirmation import CONFIRMING_EVIDENCE
from ddsdr.receiver.follow.history import History
from ddsdr.receiver.follow.lookout import Lookout, Plan
from ddsdr.receiver.follow.reading import read
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.front.cleaning import Front
from ddsdr.receiver.loop.hypothesis import Hypothesis, Windows
from ddsdr.receiver.search.detector import usual_periods
from ddsdr.receiver.search.detectors import fitting_detector
from ddsdr.receiver.search.lock import (
    LEAST_PERIODS,
    LONGER,
    Lock,
    Refusal,
    beside,
    drift_may_settle,
    lock_on,
    on_longer_block,
    with_hidden_echoes,
)
from ddsdr.receiver.search.rehearsal import Block, Rehearsal, rehearse
from ddsdr.receiver.search.survey import is_inverted
from ddsdr.receiver.settings import Settings

_BLOCK_SAMPLES, _BLOCK_SECONDS = 2**18, 1.0
_FAST_SPACINGS = 4  # harmonics each way, at least, in the search for a fast echo
_FADED = 0.25  # of the lead's power at its lock: below it another path may be the strongest


class _WholePeriods(Settings):
    """A pulse is taken with the silence after it, since that is where its echoes lie."""

    pulse = None


@dataclass(frozen=True, eq=False)
class Sounding:
    """One block. `slices` are those in which the pilot was heard; a new lock begins a new `stretch`."""

    rehearsal: Rehearsal
    slices: Array
    stretch: int

    @property
    def hypothesis(self) -> Hypothesis:
        return self.rehearsal.hypothesis

    @property
    def samples(self) -> tuple[int, int]:
        return int(self.slices["start"][0, 0]), int(self.slices["end"][-1, 0])

    @property
    def periods(self) -> range:
        """In the lead's count, which holds through a stretch."""
        return range(*(round(self.hypothesis.first_period(sample)) for sample in self.samples))

    @property
    def dc_harmonic(self) -> int | None:
        """The number of the harmonic that was taken away with DC, if one lies on it."""
        scene, hypothesis = self.rehearsal.scene, self.hypothesis
        if not scene.fit_dc:
            return None
        number = (scene.dc_frequency - hypothesis.courses[0].frequency) * scene.cycle
        return round(number) if abs(number - round(number)) * len(self.periods) < 2 else None

    def samples_of(self, first: int, stop: int) -> tuple[int, int]:
        """Where these periods begin and end."""
        low, high = (_boundary(self.hypothesis, period) for period in (first, stop))
        return max(round(low), self.samples[0]), min(round(high), self.samples[1])

    def fold(self, start: int, end: int) -> Fold | None:
        """Of these samples; None if none of them could be used."""
        slices, rehearsal = self._within(start, end), self.rehearsal
        if not slices["used"].any():
            return None
        slices["start"], slices["end"] = np.maximum(slices["start"], start), np.minimum(slices["end"], end)
        return Fold(self.hypothesis, rehearsal.scene, slices, rehearsal.block.samples, rehearsal.block.first)

    def lead(self, start: int, end: int) -> tuple[Array, float] | None:
        """The lead's row in the middle of these samples, and the residual's power that its errors rest on."""
        slices = self._within(start, end)
        used = np.flatnonzero(slices["used"][:, 0])
        if not used.size:
            return None
        slices = slices[used[0] : used[-1] + 1]
        scene = self.rehearsal.scene._replace(
            origin=int(slices["period"][0, 0]), window_periods=int(slices["periods"][:, 0].sum())
        )
        measured = Windows(slices.shape[1], 1e9 * scene.cell).push(scene, slices, ending=True)[0]
        ahead = (start + end) / 2 - measured["time"]
        measured["time"] += ahead
        measured["delay"] += self.hypothesis.courses[0].drift * ahead
        measured["phase"] += measured["frequency"] * ahead
        return read(self.hypothesis, measured[:1]), float(measured["noise"][0])

    def _within(self, start: int, end: int) -> Array:
        lead = self.slices[:, 0]
        first, stop = np.searchsorted(lead["end"], start, "right"), np.searchsorted(lead["start"], end)
        return np.array(self.slices[first:stop])


class Sounder:
    """Is pushed the samples of one channel. Each method gives the soundings that it completes.

    Attributes:
        failure: why the last search found no pilot.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self._lookout = settings, Lookout(settings)
        sampling = settings.sampling
        self._period = sampling.samples_per_period
        wanted = min(_BLOCK_SAMPLES, _BLOCK_SECONDS * sampling.rate) / self._period
        self._block_periods = max(LEAST_PERIODS, int(wanted))
        self._stretch, self._locked_power, self._history = -1, 0.0, History()
        self.failure = ""
        self.begin(0)

    def begin(self, first_sample: int) -> None:
        """Start an unbroken run. `first_sample` counts the samples that were lost too."""
        self._front = Front([self._settings], [self._history], first_sample)
        self._buffer = SampleBuffer(self._front.first_output)
        self.cursor = self._buffer.start  # all before it has been sounded, at the receiver's rate
        self._hypothesis: Hypothesis | None = None
        self._due: list[Plan] = []
        self._lookout.start_again(None)

    def push(self, samples: Array) -> Iterator[Sounding]:
        return self._take(self._front.push(samples, last=False), last=False)

    def end(self) -> Iterator[Sounding]:
        return self._take(self._front.push(np.zeros(0, np.complex64), last=True), last=True)

    def _take(self, samples: Array, last: bool) -> Iterator[Sounding]:
        self._buffer.append(samples)
        while True:
            if self._hypothesis is None:
                if not self._search(last):
                    break
            elif (block := self._next_block(self._hypothesis, last)) is None:
                break
            elif (sounding := self._sound(self._hypothesis, block)) is not None:
                yield sounding
        self._buffer.forget_before(self.cursor)

    def _next_block(self, hypothesis: Hypothesis, last: bool) -> Block | None:
        # A period that lacks a sample or two at either end still counts as whole.
        slack = min(2 / self._period, 0.1)
        first = math.ceil(hypothesis.first_period(self.cursor) - slack)
        count = math.floor(hypothesis.first_period(self._buffer.end) + slack) - first
        if count >= 1.5 * self._block_periods:
            count = self._block_periods
        elif not last or count < 1:
            self.failure = self.failure or messages.NO_WHOLE_WINDOW
            return None
        start = max(math.ceil(_boundary(hypothesis, first)), self.cursor)
        end = min(math.floor(_boundary(hypothesis, first + count)) + 1, self._buffer.end)
        return Block(self._buffer.take(start, end - start), start)

    def _sound(self, hypothesis: Hypothesis, block: Block) -> Sounding | None:
        rehearsal = rehearse(hypothesis, block)
        if len(hypothesis.courses) > 1 and not (rehearsal and rehearsal.fold.still.all()):
            hypothesis = replace(hypothesis, courses=hypothesis.courses[:1])
            rehearsal = rehearse(hypothesis, block)
        heard = slice(0, 0) if rehearsal is None else _heard(rehearsal.slices[:, 0])
        if rehearsal is not None and heard.stop:
            start, end = rehearsal.slices["start"][heard.start, 0], rehearsal.slices["end"][heard.stop - 1, 0]
            if end - start < 0.9 * block.samples.size:  # the rest would spoil the fit
                part = Block(self._buffer.take(int(start), int(end - start)), int(start))
                rehearsal = rehearse(hypothesis, part)
                heard = slice(0, 0) if rehearsal is None else _heard(rehearsal.slices[:, 0])
        if rehearsal is None or not heard.stop:
            self.failure = messages.unsteady(self._settings)
            self._lose(hypothesis, self.cursor + self._lookout.step)
            return None
        slices = rehearsal.slices[heard].copy()
        # Fitted slice by slice, DC would take a part of every echo with it.
        slices["dc"] = np.average(slices["dc"][:, 0], weights=slices["used"][:, 0])
        sounding = Sounding(rehearsal, slices, self._stretch)
        end, after = sounding.samples[1], rehearsal.hypothesis
        if end < block.end - self._period / 2:
            self._lose(after, end + round(self._period))  # past the period that may be torn
        elif after.courses[0].power < _FADED * self._locked_power:
            self._lose(after, block.end)
        else:
            self.cursor, self._hypothesis = (
                block.end,
                replace(after, replica=after.replica.near(after.courses[0].frequency * after.rate)),
            )
        return sounding if len(sounding.periods) else None

    def _lose(self, hypothesis: Hypothesis, cursor: int) -> None:
        self.cursor, self._hypothesis = min(cursor, self._buffer.end), None
        self._lookout.start_again(hypothesis.courses[0].frequency * hypothesis.rate)

    def _search(self, last: bool) -> bool:
        """One step of the lookout's searches; false if more samples are needed."""
        available, lookout = self._buffer.end - self.cursor, self._lookout
        if not self._due:
            if available < (round(self._period) if last else lookout.reach):
                return False
            steps, self._due = lookout.next_search(self._buffer.take(self.cursor, available), last)
            self.cursor += steps * lookout.step
            return bool(steps or self._due)
        wanted = round(max(self._due[0].periods, LEAST_PERIODS) * self._period)
        if available < (LONGER if self._settings.needs_drift else 1) * wanted + 2 and not last:
            return False
        plan = self._due.pop(0)
        lock = self._lock(plan, Block(self._buffer.take(self.cursor, min(wanted, available)), self.cursor))
        if lock is not None:
            if self._settings.undersampled:  # there an echo's pull on the lead swings with the timing
                lock = with_hidden_echoes(lock)
            self._hypothesis, self._due = _ungated(lock.hypothesis), []
            self._stretch, self._locked_power = self._stretch + 1, lock.hypothesis.courses[0].power
            self.failure = ""
            return True
        plan.credit = min(plan.credit, 4 * plan.cost) - plan.cost
        if not self._due:
            self.cursor += min(lookout.step, available)
        return True

    def _lock(self, plan: Plan, block: Block) -> Lock | None:
        settings = self._settings
        detector = self._lookout.detector(plan, block.samples.size + 2)
        detection = detector.detect(block.samples, settings.pfa / (2 * len(self._lookout.plans)))
        if detection.candidate is None:
            if not self.failure:
                inverted = self._stretch < 0 and is_inverted(detector, block.samples, detection)
                self.failure = (
                    messages.refused(settings, Refusal("inverted"))
                    if inverted
                    else messages.no_peak(settings)
                )
            return None
        found = lock_on(settings, detection.candidate, block)
        if isinstance(found, Refusal) and drift_may_settle(found):
            longer = self._buffer.take(block.first, LONGER * block.samples.size)
            found = on_longer_block(found, Block(longer, block.first))
        if not isinstance(found, Refusal):
            return found
        self.failure = messages.refused(settings, found)
        if found.lock is not None:
            self._history.say(self.failure)
        return found.lock


def fastest_shift(sounding: Sounding, channel: StillPaths, least: float) -> float:
    """The Doppler shift from the lead's of the strongest echo that a still channel leaves; 0 if none.

    Args:
        least: the power, relative to the lead's, that the echo must have.
    """
    hypothesis, block = sounding.hypothesis, sounding.rehearsal.block
    settings, lead, rate = hypothesis.settings, hypothesis.courses[0], hypothesis.rate
    periods = min(usual_periods(settings), len(sounding.periods))
    start = sounding.samples[0] - block.first
    block = Block(block.samples[start : start + math.ceil(periods * hypothesis.period)], block.first + start)
    echoes = [
        beside(lead, channel.delays[index] * rate, abs(channel.gains[index]) ** 2)
        for index in np.argsort(-np.abs(channel.gains))[:USUAL_PATHS]
        if abs(channel.delays[index]) * channel.fold.width > 1
    ]
    rehearsal = rehearse(replace(hypothesis, courses=(lead, *echoes)), block)
    if rehearsal is None:
        return 0.0
    spacing, doppler = 1 / settings.pilot.period, lead.frequency * rate
    span = min(
        max(settings.likely_span, _FAST_SPACINGS * spacing),
        0.45 * settings.first_doppler_twin * spacing,
        rate / 4,
    )
    detector = fitting_detector(settings, periods, periods, block.samples.size + 2, span, doppler)
    found = detector.detect(rehearsal.left.samples, settings.pfa**2).candidate
    return found.doppler - doppler if found is not None and found.power > least * lead.power else 0.0


def _ungated(hypothesis: Hypothesis) -> Hypothesis:
    settings, replica = hypothesis.settings, hypothesis.replica
    if settings.pulse is None:
        return hypothesis
    whole = _WholePeriods(
        **{each.name: getattr(settings, each.name) for each in fields(settings) if each.init}
    )
    return replace(
        hypothesis, settings=whole, replica=replace(replica, form=whole.form(replica.form.doppler))
    )


def _boundary(hypothesis: Hypothesis, period: int) -> float:
    """The sample at which the lead begins this period."""
    lead = hypothesis.courses[0]
    return lead.time + (period - hypothesis.first_period(lead.time)) * hypothesis.period / (1 - lead.drift)


def _heard(lead: Array) -> slice:
    """The run of slices with the most evidence, if that confirms the pilot."""
    grown = np.r_[0.0, np.cumsum(lead["evidence"])]
    gained = grown - np.minimum.accumulate(grown)
    stop = int(np.argmax(gained))
    used = np.flatnonzero(lead["used"][:stop])
    used = used[used >= np.argmin(grown[: stop + 1])]
    return slice(used[0], used[-1] + 1) if used.size and gained[stop] >= CONFIRMING_EVIDENCE else slice(0, 0)
