"""The tracking channel: one pilot, from its acquisition through every loss of lock.

    SEARCH ──a lock──▶ VERIFY ──confirmed──▶ TRACK ⇄ COAST
       ▲                  │                            │
       └──────────────────┴────────────lost────────────┘

In SEARCH the `scheduler` says when the acquirer tries which plan. In the other states the loop runs, and the
lock detector moves between them. A window that no track covers gives an unlocked row.
"""

from __future__ import annotations

import enum
import math

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical, messages
from ddsdr.receiver.acquisition.acquirer import LONGER_BLOCK, Acquirer, Attempt
from ddsdr.receiver.acquisition.first_dwell import read_lock
from ddsdr.receiver.acquisition.lock import Lock, Reason, Refusal
from ddsdr.receiver.acquisition.selection import RESOLVED_CELLS
from ddsdr.receiver.channel.dwell import Dwell
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.history import History
from ddsdr.receiver.loop.hypothesis import Hypothesis, PathState
from ddsdr.receiver.rows import blank_rows, join
from ddsdr.receiver.tracking.scheduler import SearchScheduler
from ddsdr.receiver.tracking.track import ActiveTrack

_ADVISED_EN0 = 10.0  # of a window
_HIGH_SIDELOBE = 0.7  # a squared correlation
_LONGEST_PAUSE = 2**20  # samples: after a longer one, a search costs less than coasting


class State(enum.Enum):
    SEARCH = enum.auto()
    VERIFY = enum.auto()  # the lock detector has yet to confirm the track, so its rows are held back
    TRACK = enum.auto()
    COAST = enum.auto()  # the pilot seems to be gone, and the loop runs on its prediction


class TrackingChannel:
    """Is pushed samples at the receiver's rate, from the index `first` on.

    Args:
        cancels: also give the samples less the pilot, through `take_residual`.
    """

    def __init__(self, history: History, first: int, cancels: bool = False) -> None:
        self.state = State.SEARCH
        self._config, self._history = history.config, history
        self._period = self._config.sampling.samples_per_period
        self._window = self._config.sampling.periods * self._period
        self._buffer = SampleBuffer(first)
        self._residual = SampleBuffer(first) if cancels else None
        self._acquirer = Acquirer(history)
        self._scheduler = SearchScheduler(self._config, self._acquirer, first)
        self._first = first
        self._next_row = float(first)  # where the next window without a row starts
        self._rows: list[Array] = []
        self._residuals: list[Array] = []
        self._dwells: list[tuple[int, Dwell]] = []
        self._track: ActiveTrack | None = None
        self._lost_at: tuple[int, PathState] | None = None  # where the last track ended, and its state there
        self._longest_pause = 0
        self._seems_weak = False
        self._warning = ""  # of a refusal, which is given if no other plan locks
        if history.last_seen:
            self._scheduler.start_again(first, history.last_seen[min(history.last_seen)].doppler)

    @property
    def snr(self) -> float:
        """The pilot's power over that of all else; 0 while it is not tracked."""
        return self._track.hypothesis.snr if self._track and self._track.is_confirmed else 0.0

    @property
    def power(self) -> float:
        return self._track.hypothesis.strongest.power * self._config.pilot.power if self._track else 0.0

    @property
    def has_work(self) -> bool:
        """False while a track only waits for more samples."""
        return self._track is None or self._track.awaited <= self._buffer.end

    def add(self, samples: Array) -> None:
        """Take in samples, and leave the work to the next `push`."""
        self._buffer.append(samples)
        if self._residual is not None:
            self._residual.append(samples.copy())

    def push(self, samples: Array, last: bool) -> Array:
        """The rows that are now certain."""
        self.add(samples)
        while self._search(last) if self._track is None else self._follow(self._track, last):
            pass
        if last:
            self._unlocked_until(self._buffer.end)
        needed = self._scheduler.cursor if self._track is None else self._track.oldest
        self._forget_before(self._buffer.end if last else needed - math.ceil(self._period / 2) - 64)
        rows, self._rows = self._rows, []
        return join(rows)

    def take_residual(self) -> Array:
        """The next samples that are done with, less the pilot wherever it was tracked."""
        pieces, self._residuals = self._residuals, []
        return np.concatenate([np.zeros(0, np.complex64), *pieces])

    def take_dwells(self) -> list[tuple[int, Dwell]]:
        """The next locked dwells, each with the number of its lock, if the configuration keeps them."""
        dwells, self._dwells = self._dwells, []
        return dwells

    def _enter(self, state: State, sample: float, reason: str) -> None:
        if state is not self.state:
            before, self.state = self.state, state
            self._history.log(sample, lambda: f"{before.name} -> {state.name}: {reason}")

    def _search(self, last: bool) -> bool:
        """One step of the search; false if it needs more samples."""
        scheduler = self._scheduler
        if scheduler.due is None:
            has_moved = scheduler.advance(self._buffer, last)
            self._unlocked_until(scheduler.cursor)
            return has_moved
        mirror_cells = 0 if self._history.last_seen else scheduler.mirror_cells
        attempt = self._acquirer.attempt(
            scheduler.due, self._buffer, scheduler.cursor, last, scheduler.pfa, mirror_cells
        )
        if attempt is None:
            return False
        scheduler.note_cost(attempt.detector)
        outcome = attempt.outcome
        if isinstance(outcome, Refusal) and outcome.best_guess and self._config.profiling:
            self._history.warn(outcome.message(self._config))
            outcome = outcome.best_guess
        if outcome is None:
            self._history.failure = self._history.failure or messages.no_peak(self._config)
            self._fail(0)
        elif isinstance(outcome, Refusal):
            self._refuse(outcome, attempt)
        else:
            self._start(outcome, attempt)
        return True

    def _refuse(self, refusal: Refusal, attempt: Attempt) -> None:
        history, message = self._history, refusal.message(self._config)
        history.failure = message
        if refusal.reason in (Reason.INVERTED, Reason.AMBIGUOUS):
            self._warning = message
        elif refusal.reason is Reason.OUTSIDE and history.last_seen:
            history.warn(message, topic="outside")
        if refusal.reason in (Reason.INVERTED, Reason.OUTSIDE) and attempt.detection.candidate:
            self._scheduler.skip_other_plans()
        self._fail(LONGER_BLOCK if attempt.took_longer_block else int(bool(attempt.detection.candidate)))

    def _fail(self, verified_blocks: int) -> None:
        self._scheduler.fail(verified_blocks)
        if self._scheduler.due is None:
            self._history.warn(self._warning)
            self._history.failure = self._warning or self._history.failure

    def _start(self, lock: Lock, attempt: Attempt) -> None:
        history, first = self._history, self._scheduler.cursor
        plan = self._scheduler.about_zero(attempt.plan)
        lock = self._acquirer.with_paths(lock, plan, self._window)
        history.failure = self._weakness(lock.hypothesis, lock.analysis.noise_share)
        history.first_sample, history.locks = first, history.locks + 1
        self._seems_weak, self._warning = bool(history.failure), ""
        if lock.sidelobe > _HIGH_SIDELOBE:
            history.warn(messages.HIGH_SIDELOBES)
        self._longest_pause = self._pause_to_coast(lock)
        penalty = self._scheduler.penalty(attempt.detection)
        self._track = ActiveTrack(
            lock, history, self._acquirer, plan, first, penalty, self._longest_pause, self._residual
        )
        self._enter(State.VERIFY, first, f"paths to track: {len(lock.hypothesis.paths)}")
        history.log(first, lambda: f"errors of the first dwell {read_lock(lock)[1]}")

    def _follow(self, track: ActiveTrack, last: bool) -> bool:
        """One dwell of the track; false if it needs more samples, or there are none left."""
        rows = track.advance(self._buffer, last)
        if rows is None:
            return False
        if len(rows):
            # Framing may move by part of a window, but the stream's partial first period is no lost window.
            slack = 0 if self._next_row == self._first else self._window / 2
            self._unlocked_until(int(rows["sample"][0]) + slack)
            self._rows.append(rows)
            self._next_row = float(rows["sample"][-1]) + self._window
        self._dwells += [(self._history.locks, dwell) for dwell in track.take_dwells()]
        if self._seems_weak and (len(rows) or track.end_reason or track.is_finished):
            # Only now, since the pilot may have begun at the very end of the searched block.
            self._history.warn(self._weakness(track.now, track.noise_share), topic="weak")
            self._seems_weak = False
        if self.state is State.VERIFY and track.is_confirmed:
            self._enter(State.TRACK, self._scheduler.cursor, "the lock detector has confirmed it")
        if track.end_reason:
            self._lose(track)
        elif track.is_confirmed and track.is_coasting:
            self._enter(State.COAST, track.settled_until, "the slices speak against the pilot")
        elif track.is_confirmed:
            self._enter(State.TRACK, track.settled_until, "the pilot is back")
        return self._track is None or not track.is_finished

    def _lose(self, track: ActiveTrack) -> None:
        history, scheduler, self._track = self._history, self._scheduler, None
        self._enter(State.SEARCH, track.settled_until, track.end_reason)
        if track.refusal is not None:
            history.failure = track.refusal.message(self._config)
        if not track.is_confirmed:
            history.failure = history.failure or messages.unsteady(self._config)
            self._fail(1)
            return
        self._lost_at = track.settled_until, track.now.strongest
        past_the_torn_period = max(track.settled_until + round(self._period), scheduler.cursor + 1)
        scheduler.start_again(past_the_torn_period, track.hypothesis.doppler)
        if scheduler.rest_after_loss():
            history.warn(messages.restless(self._config))

    def _weakness(self, hypothesis: Hypothesis, noise_share: float) -> str:
        en0 = hypothesis.window_en0 / noise_share
        enough = math.ceil(_ADVISED_EN0 / en0 * self._config.sampling.periods)
        return messages.too_weak(self._config, enough) if en0 < empirical.LEAST_EN0 else ""

    def _pause_to_coast(self, lock: Lock) -> int:
        """If the pilot is back where its last track would be, the silence to coast through from now on."""
        if self._lost_at is None:
            return 0
        (sample, old), hypothesis = self._lost_at, lock.hypothesis
        pause = max(2 * (lock.dwell.block.end - sample), self._longest_pause)
        has_moved = hypothesis.cells_apart(old, hypothesis.strongest, hypothesis.period) > RESOLVED_CELLS
        return 0 if pause > _LONGEST_PAUSE or has_moved else pause

    def _unlocked_until(self, end: float) -> None:
        """Add rows for the windows before `end` that no track covers."""
        end, sampling = min(end, self._buffer.end + self._window / 2), self._config.sampling
        count = max(0, math.floor((end + 0.5 - self._next_row) / self._window))
        starts = np.floor(self._next_row + np.arange(count) * self._window + 0.5).astype(np.int64)
        self._next_row += count * self._window
        self._rows.append(blank_rows(starts, sampling.length, sampling.rate))

    def _forget_before(self, sample: int) -> None:
        self._buffer.forget_before(sample)
        if (residual := self._residual) is not None:
            self._residuals.append(residual.take(residual.start, self._buffer.start - residual.start))
            residual.forget_before(sample)
