"""Acquires, follows, and searches again wherever lock is lost."""

from __future__ import annotations

import math

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import messages
from ddsdr.receiver.acquisition.acquirer import is_inverted
from ddsdr.receiver.acquisition.lock import (
    LEAST_PERIODS,
    LONGER,
    Lock,
    Refusal,
    drift_may_settle,
    lock_on,
    on_longer_block,
)
from ddsdr.receiver.acquisition.selection import are_apart, with_paths
from ddsdr.receiver.channel.pull_in import Block
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.history import History
from ddsdr.receiver.loop.follow import LEAST_EN0
from ddsdr.receiver.loop.hypothesis import Hypothesis, PathState
from ddsdr.receiver.rows import blank_rows, join
from ddsdr.receiver.tracking.scheduler import JUDGING_CELLS, Plan, SearchScheduler
from ddsdr.receiver.tracking.track import ActiveTrack

_GOOD_SCORE = 10.0  # what a window is advised to reach
_HIGH_LIKENESS = 0.7
_LONGEST_PAUSE = 2**20  # samples: after a longer one a search costs less than following the silence
_LOOKED_STEPS = 64
_MIRROR_EVERY = 16  # failed searches
_SURE_FREQUENCY = 0.15  # turns in a slice: known worse than this, a longer search has to find it


class TrackingChannel:
    """With `subtracts`, it also gives the samples less the pilot, through `left`."""

    def __init__(self, config: ReceiverConfig, first: int, history: History, subtracts: bool = False) -> None:
        self._config, self._sampling, self._history = config, config.sampling, history
        self._span = self._sampling.periods * self._sampling.samples_per_period
        self._buffer = SampleBuffer(first)
        self._left = SampleBuffer(first) if subtracts else None
        self._cleaned: list[Array] = []
        self._first = first
        self._cursor = first  # where the next search starts
        self._next_row = float(first)  # where the next window without a row starts
        self._failures = 0
        self._scheduler = SearchScheduler(config)
        self._due: list[Plan] = []
        self._plan: Plan | None = None  # the one that found the track
        self._track: ActiveTrack | None = None
        self._ended: tuple[int, PathState] | None = None  # where the last one was lost, and its course
        self._pause = 0
        self._seems_weak, self._noise_share = False, 1.0
        self._undecided: Refusal | None = None  # waits for a longer block
        self._doubt = ""  # said if no other search settles it
        if history.sightings:
            self._scheduler.start_again(history.sightings[min(history.sightings)].doppler)

    @property
    def loudness(self) -> float:
        """The pilot's power over that of all else; 0 while it is not followed."""
        return self._track.hypothesis.loudness if self._track is not None and self._track.confirmed else 0.0

    @property
    def power(self) -> float:
        track = self._track
        return 0.0 if track is None else track.hypothesis.paths[0].power * self._config.pilot.power

    def left(self) -> Array:
        """The next samples that are done with, less the pilot wherever it was followed."""
        cleaned, self._cleaned = self._cleaned, []
        return np.concatenate([np.zeros(0, np.complex64), *cleaned])

    @property
    def is_due(self) -> bool:
        """False while a track only waits for more samples."""
        return self._track is None or self._track.awaited <= self._buffer.end

    def add(self, samples: Array) -> None:
        """Take in samples, and leave the work to the next `push`."""
        self._buffer.append(samples)
        if self._left is not None:
            self._left.append(samples.copy())

    def push(self, samples: Array, last: bool) -> Array:
        self.add(samples)
        parts: list[Array] = []
        while self._search(parts, last) if self._track is None else self._follow(self._track, parts, last):
            pass
        if last:
            parts.append(self._unlocked_until(self._buffer.end))
        needed = self._cursor if self._track is None else self._track.oldest
        needed = self._buffer.end if last else needed - math.ceil(self._sampling.samples_per_period / 2) - 64
        self._buffer.forget_before(needed)
        if self._left is not None:
            self._cleaned.append(self._left.take(self._left.start, self._buffer.start - self._left.start))
            self._left.forget_before(needed)
        return join(parts)

    def _follow(self, track: ActiveTrack, parts: list[Array], last: bool) -> bool:
        rows = track.advance(self._buffer, last)
        if len(rows):
            # Framing may move by part of a window, but the stream's partial first period is no lost window.
            slack = 0 if self._next_row == self._first else self._span / 2
            parts += [self._unlocked_until(int(rows["sample"][0]) + slack), rows]
            self._next_row = float(rows["sample"][-1]) + self._span
        if self._seems_weak and (len(rows) or track.lost or last):
            # Only now, since the pilot may have begun at the very end of the searched block.
            self._history.say(self._weakness(track.now), topic="weak")
            self._seems_weak = False
        if not track.lost:
            return False
        self._track = None
        if track.refusal is not None:
            self._history.failure = messages.refused(self._config, track.refusal)
        if track.confirmed:
            self._ended = track.settled_until, track.now.paths[0]
            # Past the period that may be torn.
            self._cursor = max(
                track.settled_until + round(self._sampling.samples_per_period), self._cursor + 1
            )
            self._failures, self._due = 0, []
            self._scheduler.start_again(track.hypothesis.paths[0].frequency * self._sampling.rate)
            if self._scheduler.rest_after_loss(self._cursor):
                self._history.say(messages.restless(self._config))
        else:
            self._history.failure = self._history.failure or messages.unsteady(self._config)
            assert self._plan is not None
            self._fail(self._plan, 1)
        return True

    def _search(self, parts: list[Array], last: bool) -> bool:
        buffer, per_period = self._buffer, self._sampling.samples_per_period
        available = buffer.end - self._cursor
        if not self._due:
            if available < (round(per_period) if last else self._scheduler.reach):
                return False
            steps, self._due = self._scheduler.next_search(
                buffer.take(self._cursor, min(available, _LOOKED_STEPS * self._scheduler.reach)), last
            )
            self._cursor += steps * self._scheduler.step
            parts.append(self._unlocked_until(self._cursor))
            return bool(steps or self._due)
        plan = self._due[0]
        wanted = round(max(plan.periods, LEAST_PERIODS) * per_period)
        if available < (LONGER * wanted if self._undecided else wanted + 2) and not last:
            return False
        block = Block(buffer.take(self._cursor, min(wanted, available)), self._cursor)
        detector = self._scheduler.detector(plan, block.samples.size + 2)
        detection = detector.detect(block.samples, self._config.pfa / (2 * len(self._scheduler.plans)))
        if detection.candidate is None:
            never_seen = not self._history.sightings and self._failures % _MIRROR_EVERY == 0
            if (
                never_seen
                and detector.cost < JUDGING_CELLS
                and is_inverted(detector, block.samples, detection)
            ):
                self._refuse(Refusal("inverted"))
            self._history.failure = self._history.failure or messages.no_peak(self._config)
            self._fail(plan, 0)
            return True
        found = self._undecided or lock_on(self._config, detection.candidate, block)
        self._undecided = None
        if isinstance(found, Refusal) and drift_may_settle(found):
            if available < LONGER * wanted and not last:
                self._undecided = found
                return False
            found = on_longer_block(found, Block(buffer.take(self._cursor, LONGER * wanted), self._cursor))
        if isinstance(found, Refusal):
            self._refuse(found)
            if found.reason in ("inverted", "outside"):
                del self._due[1:]
            self._fail(plan, LONGER if drift_may_settle(found) else 1)
        elif self._is_vague(found) and self._due[-1].periods > plan.periods:
            self._fail(plan, 1)
        else:
            # The threshold stays where it is through a silence. The track earns the rest on fresh samples,
            # so that pfa holds for all the searches together.
            share = (self._failures + 1) * (self._failures + 2) / 2
            debt = max(math.log(share) - (detection.score - detection.threshold), 0.0)
            self._start(found, plan, debt)
        return True

    def _is_vague(self, lock: Lock) -> bool:
        hypothesis = lock.hypothesis
        length = min(hypothesis.slice_periods(), self._sampling.periods) * hypothesis.period
        return math.sqrt(hypothesis.paths[0].frequency_variance) * length > _SURE_FREQUENCY

    def _start(self, lock: Lock, plan: Plan, debt: float) -> None:
        detector = self._scheduler.detector(
            self._scheduler.about_zero(plan), lock.dwell.block.samples.size + 2
        )
        lock = with_paths(lock, detector, self._span)
        history, self._noise_share = self._history, lock.analysis.noise_share
        history.failure, history.first_sample, self._doubt = self._weakness(lock.hypothesis), self._cursor, ""
        self._seems_weak = bool(history.failure)
        if lock.likeness > _HIGH_LIKENESS:
            history.say(messages.HIGH_SIDELOBES)
        self._pause = self._pause_before(lock)
        self._track = ActiveTrack(lock, detector, self._cursor, debt, history, self._left, self._pause)
        self._plan = plan

    def _weakness(self, hypothesis: Hypothesis) -> str:
        score = hypothesis.window_en0 / self._noise_share
        enough = math.ceil(_GOOD_SCORE / score * self._sampling.periods)
        return messages.too_weak(self._config, enough) if score < LEAST_EN0 else ""

    def _pause_before(self, lock: Lock) -> int:
        """If the pilot is back where its last track would be, the silence to sit out from now on."""
        if self._ended is None:
            return 0
        (lost_at, old), hypothesis = self._ended, lock.hypothesis
        pause = max(2 * (lock.dwell.block.end - lost_at), self._pause)
        if pause > _LONGEST_PAUSE or are_apart(hypothesis, old, hypothesis.paths[0], hypothesis.period):
            return 0
        return pause

    def _refuse(self, refusal: Refusal) -> None:
        history, message = self._history, messages.refused(self._config, refusal)
        history.failure = message
        if refusal.reason in ("inverted", "ambiguous"):
            self._doubt = message
        elif refusal.reason == "outside" and history.sightings:
            history.say(message, topic="outside")

    def _fail(self, plan: Plan, judgings: int) -> None:
        plan.pay(judgings)
        self._failures += 1
        self._due = self._due[1:]
        if not self._due:
            self._cursor += self._scheduler.step
            self._history.say(self._doubt)
            self._history.failure = self._doubt or self._history.failure

    def _unlocked_until(self, end: float) -> Array:
        """Rows for the windows before `end` that no track covers."""
        count = max(
            0, math.floor((min(end, self._buffer.end + self._span / 2) + 0.5 - self._next_row) / self._span)
        )
        starts = np.floor(self._next_row + np.arange(count) * self._span + 0.5).astype(np.int64)
        self._next_row += count * self._span
        return blank_rows(starts, self._sampling.length, self._sampling.rate)
