"""A stream as blocks of whole periods, each with its lead fitted, so that any part can be folded."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import messages
from ddsdr.receiver.acquisition.acquirer import is_inverted
from ddsdr.receiver.acquisition.lock import (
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
from ddsdr.receiver.cancellers.chain import Front
from ddsdr.receiver.channel.analysis import USUAL_PATHS
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.channel.paths import PathModel
from ddsdr.receiver.channel.pull_in import Block, Dwell, pull_in
from ddsdr.receiver.channel.readout import read
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.detector import usual_periods
from ddsdr.receiver.detection.detectors import fitting_detector
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.history import History
from ddsdr.receiver.loop.hypothesis import Hypothesis, Windows
from ddsdr.receiver.tracking.lock_detector import CONFIRMING_EVIDENCE
from ddsdr.receiver.tracking.scheduler import Plan, SearchScheduler

_BLOCK_SAMPLES, _BLOCK_SECONDS = 2**18, 1.0
_FAST_SPACINGS = 4  # harmonics each way, at least, in the search for a fast echo
_FADED = 0.25  # of the lead's power at its lock: below it another path may be the strongest


class _WholePeriods(ReceiverConfig):
    """A pulse is taken with the silence after it, since that is where its echoes lie."""

    pulse = None


@dataclass(frozen=True, eq=False)
class Sounding:
    """One block. `slices` are those in which the pilot was heard; a new lock begins a new `stretch`."""

    dwell: Dwell
    slices: Array
    stretch: int

    @property
    def hypothesis(self) -> Hypothesis:
        return self.dwell.hypothesis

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
        loop, hypothesis = self.dwell.loop, self.hypothesis
        if not loop.fit_dc:
            return None
        number = (loop.dc_frequency - hypothesis.paths[0].frequency) * loop.cycle
        return round(number) if abs(number - round(number)) * len(self.periods) < 2 else None

    def samples_of(self, first: int, stop: int) -> tuple[int, int]:
        """Where these periods begin and end."""
        low, high = (_boundary(self.hypothesis, period) for period in (first, stop))
        return max(round(low), self.samples[0]), min(round(high), self.samples[1])

    def estimate(self, start: int, end: int) -> ChannelEstimate | None:
        """Of these samples; None if none of them could be used."""
        slices, dwell = self._within(start, end), self.dwell
        if not slices["used"].any():
            return None
        slices["start"], slices["end"] = np.maximum(slices["start"], start), np.minimum(slices["end"], end)
        return ChannelEstimate(self.hypothesis, dwell.loop, slices, dwell.block.samples, dwell.block.first)

    def strongest(self, start: int, end: int) -> tuple[Array, float] | None:
        """The lead's row in the middle of these samples, and the residual's power that its errors rest on."""
        slices = self._within(start, end)
        used = np.flatnonzero(slices["used"][:, 0])
        if not used.size:
            return None
        slices = slices[used[0] : used[-1] + 1]
        loop = self.dwell.loop._replace(
            origin=int(slices["period"][0, 0]), window_periods=int(slices["periods"][:, 0].sum())
        )
        measured = Windows(slices.shape[1], 1e9 * loop.cell).push(loop, slices, ending=True)[0]
        ahead = (start + end) / 2 - measured["time"]
        measured["time"] += ahead
        measured["delay"] += self.hypothesis.paths[0].drift * ahead
        measured["phase"] += measured["frequency"] * ahead
        return read(self.hypothesis, measured[:1]), float(measured["noise"][0])

    def _within(self, start: int, end: int) -> Array:
        strongest = self.slices[:, 0]
        first, stop = (
            np.searchsorted(strongest["end"], start, "right"),
            np.searchsorted(strongest["start"], end),
        )
        return np.array(self.slices[first:stop])


class Sounder:
    """Is pushed the samples of one channel. Each method gives the soundings that it completes.

    Attributes:
        failure: why the last search found no pilot.
    """

    def __init__(self, config: ReceiverConfig) -> None:
        self._config, self._scheduler = config, SearchScheduler(config)
        sampling = config.sampling
        self._period = sampling.samples_per_period
        wanted = min(_BLOCK_SAMPLES, _BLOCK_SECONDS * sampling.rate) / self._period
        self._block_periods = max(LEAST_PERIODS, int(wanted))
        self._stretch, self._locked_power, self._history = -1, 0.0, History()
        self.failure = ""
        self.begin(0)

    def begin(self, first_sample: int) -> None:
        """Start an unbroken run. `first_sample` counts the samples that were lost too."""
        self._front = Front([self._config], [self._history], first_sample)
        self._buffer = SampleBuffer(self._front.first_output)
        self.cursor = self._buffer.start  # all before it has been sounded, at the receiver's rate
        self._hypothesis: Hypothesis | None = None
        self._due: list[Plan] = []
        self._scheduler.start_again(None)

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
        dwell = pull_in(hypothesis, block)
        if len(hypothesis.paths) > 1 and not (dwell and dwell.estimate.still.all()):
            hypothesis = replace(hypothesis, paths=hypothesis.paths[:1])
            dwell = pull_in(hypothesis, block)
        heard = slice(0, 0) if dwell is None else _heard(dwell.slices[:, 0])
        if dwell is not None and heard.stop:
            start, end = dwell.slices["start"][heard.start, 0], dwell.slices["end"][heard.stop - 1, 0]
            if end - start < 0.9 * block.samples.size:  # the rest would spoil the fit
                part = Block(self._buffer.take(int(start), int(end - start)), int(start))
                dwell = pull_in(hypothesis, part)
                heard = slice(0, 0) if dwell is None else _heard(dwell.slices[:, 0])
        if dwell is None or not heard.stop:
            self.failure = messages.unsteady(self._config)
            self._lose(hypothesis, self.cursor + self._scheduler.step)
            return None
        slices = dwell.slices[heard].copy()
        # Fitted slice by slice, DC would take a part of every echo with it.
        slices["dc"] = np.average(slices["dc"][:, 0], weights=slices["used"][:, 0])
        sounding = Sounding(dwell, slices, self._stretch)
        end, after = sounding.samples[1], dwell.hypothesis
        if end < block.end - self._period / 2:
            self._lose(after, end + round(self._period))  # past the period that may be torn
        elif after.paths[0].power < _FADED * self._locked_power:
            self._lose(after, block.end)
        else:
            self.cursor, self._hypothesis = (
                block.end,
                replace(after, replica=after.replica.near(after.paths[0].frequency * after.rate)),
            )
        return sounding if len(sounding.periods) else None

    def _lose(self, hypothesis: Hypothesis, cursor: int) -> None:
        self.cursor, self._hypothesis = min(cursor, self._buffer.end), None
        self._scheduler.start_again(hypothesis.paths[0].frequency * hypothesis.rate)

    def _search(self, last: bool) -> bool:
        """One step of the lookout's searches; false if more samples are needed."""
        available, scheduler = self._buffer.end - self.cursor, self._scheduler
        if not self._due:
            if available < (round(self._period) if last else scheduler.reach):
                return False
            steps, self._due = scheduler.next_search(self._buffer.take(self.cursor, available), last)
            self.cursor += steps * scheduler.step
            return bool(steps or self._due)
        wanted = round(max(self._due[0].periods, LEAST_PERIODS) * self._period)
        if available < (LONGER if self._config.needs_drift else 1) * wanted + 2 and not last:
            return False
        plan = self._due.pop(0)
        lock = self._lock(plan, Block(self._buffer.take(self.cursor, min(wanted, available)), self.cursor))
        if lock is not None:
            if self._config.undersampled:  # there an echo's pull on the lead swings with the timing
                lock = with_hidden_echoes(lock)
            self._hypothesis, self._due = _ungated(lock.hypothesis), []
            self._stretch, self._locked_power = self._stretch + 1, lock.hypothesis.paths[0].power
            self.failure = ""
            return True
        plan.credit = min(plan.credit, 4 * plan.cost) - plan.cost
        if not self._due:
            self.cursor += min(scheduler.step, available)
        return True

    def _lock(self, plan: Plan, block: Block) -> Lock | None:
        config = self._config
        detector = self._scheduler.detector(plan, block.samples.size + 2)
        detection = detector.detect(block.samples, config.pfa / (2 * len(self._scheduler.plans)))
        if detection.candidate is None:
            if not self.failure:
                inverted = self._stretch < 0 and is_inverted(detector, block.samples, detection)
                self.failure = (
                    messages.refused(config, Refusal("inverted")) if inverted else messages.no_peak(config)
                )
            return None
        found = lock_on(config, detection.candidate, block)
        if isinstance(found, Refusal) and drift_may_settle(found):
            longer = self._buffer.take(block.first, LONGER * block.samples.size)
            found = on_longer_block(found, Block(longer, block.first))
        if not isinstance(found, Refusal):
            return found
        self.failure = messages.refused(config, found)
        if found.lock is not None:
            self._history.say(self.failure)
        return found.lock


def fastest_shift(sounding: Sounding, channel: PathModel, least: float) -> float:
    """The Doppler shift from the lead's of the strongest echo that a still channel leaves; 0 if none.

    Args:
        least: the power, relative to the lead's, that the echo must have.
    """
    hypothesis, block = sounding.hypothesis, sounding.dwell.block
    config, strongest, rate = hypothesis.config, hypothesis.paths[0], hypothesis.rate
    periods = min(usual_periods(config), len(sounding.periods))
    start = sounding.samples[0] - block.first
    block = Block(block.samples[start : start + math.ceil(periods * hypothesis.period)], block.first + start)
    echoes = [
        beside(strongest, channel.delays[index] * rate, abs(channel.gains[index]) ** 2)
        for index in np.argsort(-np.abs(channel.gains))[:USUAL_PATHS]
        if abs(channel.delays[index]) * channel.estimate.width > 1
    ]
    dwell = pull_in(replace(hypothesis, paths=(strongest, *echoes)), block)
    if dwell is None:
        return 0.0
    spacing, doppler = 1 / config.pilot.period, strongest.frequency * rate
    span = min(
        max(config.likely_span, _FAST_SPACINGS * spacing),
        0.45 * config.first_ambiguity * spacing,
        rate / 4,
    )
    detector = fitting_detector(config, periods, periods, block.samples.size + 2, span, doppler)
    found = detector.detect(dwell.left.samples, config.pfa**2).candidate
    return found.doppler - doppler if found is not None and found.power > least * strongest.power else 0.0


def _ungated(hypothesis: Hypothesis) -> Hypothesis:
    config, replica = hypothesis.config, hypothesis.replica
    if config.pulse is None:
        return hypothesis
    whole = _WholePeriods(**{each.name: getattr(config, each.name) for each in fields(config) if each.init})
    return replace(hypothesis, config=whole, replica=replace(replica, form=whole.form(replica.form.doppler)))


def _boundary(hypothesis: Hypothesis, period: int) -> float:
    """The sample at which the lead begins this period."""
    strongest = hypothesis.paths[0]
    return strongest.time + (period - hypothesis.first_period(strongest.time)) * hypothesis.period / (
        1 - strongest.drift
    )


def _heard(strongest: Array) -> slice:
    """The run of slices with the most evidence, if that confirms the pilot."""
    grown = np.r_[0.0, np.cumsum(strongest["log_likelihood_ratio"])]
    gained = grown - np.minimum.accumulate(grown)
    stop = int(np.argmax(gained))
    used = np.flatnonzero(strongest["used"][:stop])
    used = used[used >= np.argmin(grown[: stop + 1])]
    return slice(used[0], used[-1] + 1) if used.size and gained[stop] >= CONFIRMING_EVIDENCE else slice(0, 0)
