"""The one receiver behind the command, the Monte Carlo run and the GNU Radio block, for one pilot or many."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ddsdr.errors import InputError, require_count, require_finite, require_flag, warn
from ddsdr.model.arrays import Array
from ddsdr.receiver import messages
from ddsdr.receiver.acquisition.period import look_length, period_advice
from ddsdr.receiver.cancellers.chain import Front, sharing_a_front
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.history import History
from ddsdr.receiver.probabilities import SURE_SIGMAS
from ddsdr.receiver.rows import join, unlock
from ddsdr.receiver.samples import checked_samples, require_signal

if TYPE_CHECKING:
    from ddsdr.receiver.channel.dwell import Dwell
    from ddsdr.receiver.tracking.channel import TrackingChannel

_PIECE = 2**20
_WIDEST_SCALE = 1e17  # beyond it, the squares of samples leave single precision
_MOSTLY_LOCKED = 0.75  # of the windows: with fewer, the pilot's period may be wrong


class PilotStatus:
    """How one pilot has fared so far."""

    def __init__(self, config: ReceiverConfig) -> None:
        self.config, self.history = config, History(config)
        self.windows = self.locked = 0
        self.verdict = ""  # on the whole run, which counts for more than the last search's failure

    @property
    def detected(self) -> bool:
        """Whether any row so far was locked."""
        return self.locked > 0

    @property
    def failure(self) -> str:
        """Why no row was locked, and what to try; empty once one was."""
        return "" if self.detected else self.verdict or self.history.failure or messages.NO_WHOLE_WINDOW


class _Estimators(Protocol):
    def push(self, samples: Array, last: bool) -> list[Array]:
        """The rows of each pilot."""


class _Estimator(Protocol):
    def push(self, samples: Array, last: bool) -> Array: ...


class _Independent(NamedTuple):
    estimators: Sequence[_Estimator]

    def push(self, samples: Array, last: bool) -> list[Array]:
        return [each.push(samples, last) for each in self.estimators]


class Bank:
    """Measures several pilots in one pass. The other arguments are those of `Receiver`.

    `push`, `gap` and `finish` give one array of rows for each pilot, and `pilots` says how each has fared.
    """

    def __init__(
        self, configs: Sequence[ReceiverConfig], *, aligned: bool = False, first_sample: int = 0
    ) -> None:
        self._configs, self._aligned = configs, require_flag("aligned", aligned)
        for flag, is_set in (("first-path", configs[0].first_path), ("bursts", configs[0].waveform.is_burst)):
            if aligned and is_set:
                raise InputError(
                    f"--aligned estimates each window by itself, which --{flag} cannot; leave out one of them"
                )
        self.pilots = [PilotStatus(config) for config in configs]
        self._groups = sharing_a_front(configs)
        self._next_index = require_count("first_sample", first_sample, 0)
        self._lost = self._longest_run = 0
        self._any_nonzero = self._finished = False
        may_be_absent = configs[0].waveform.is_burst or configs[0].remove_clutter
        self._checks_period = len(configs) == 1 and not (aligned or may_be_absent)
        self._head = SampleBuffer(0)  # the first samples, in case the period seems wrong
        self._lone_channel: TrackingChannel | None = None
        self._dwells: list[tuple[int, Dwell]] = []
        self._open()

    def push(self, samples: ArrayLike) -> list[Array]:
        """Keeps a reference: the caller must not change `samples` afterwards."""
        self._require_open()
        values = checked_samples(samples, self._next_index)
        self._next_index += values.size
        if not self._any_nonzero and values.size:
            peak = float(np.abs(values[:_PIECE:16]).max() or np.abs(values).max())
            self._any_nonzero = peak > 0
            if peak and not (self._aligned or 1 / _WIDEST_SCALE < peak < _WIDEST_SCALE):
                warn(messages.extreme_scale(peak))
        rows = [self._run(values[first : first + _PIECE], False) for first in range(0, values.size, _PIECE)]
        return [join(each[index] for each in rows) for index in range(len(self.pilots))]

    def gap(self, seconds: float = 0.0, skipped: int = 0) -> list[Array]:
        lost = round(require_finite("the gap", seconds) * self._configs[0].sample_rate)
        skipped = require_count("skipped", skipped, 0)
        rows = self._close()
        self._next_index += skipped
        self._lost += max(lost - skipped, 0)
        self._open()
        return rows

    def finish(self) -> list[Array]:
        rows = self._close()
        self._finished = True
        for config in self._configs:
            periods = 1 if config.profiling else config.sampling.periods
            require_signal(config, self._longest_run, self._any_nonzero, periods)
        status = self.pilots[0]
        found_but_refused = status.history.failure in (messages.AMBIGUOUS, messages.INVERTED)
        seldom_locked = status.locked < _MOSTLY_LOCKED * max(status.windows, 1)
        advice = _sweep_advice(status, self._head) if self._checks_period and status.locked <= 1 else ""
        if advice:  # in one period, echoes pass for a Doppler shift
            status.locked -= int(np.count_nonzero(rows[0]["locked"]))
            unlock(rows[0], np.ones(len(rows[0]), bool))
        elif self._checks_period and seldom_locked and not found_but_refused:
            advice = period_advice(status.config, self._head.samples)
        status.verdict = advice or status.verdict
        status.history.warn(advice)
        return rows

    def take_dwells(self) -> list[tuple[int, Dwell]]:
        """A lone pilot's next dwells, if they are kept, each with the number of its lock."""
        dwells, self._dwells = self._dwells, []
        return dwells

    def _open(self) -> None:
        self._run_start = self._next_index
        self._chains = []
        for group in self._groups:
            histories = [self.pilots[index].history for index in group]
            front = Front(histories, self._next_index + self._lost, cancels_tones=not self._aligned)
            self._chains.append((group, front, self._estimators(histories, front.first_output)))

    def _estimators(self, histories: list[History], first: int) -> _Estimators:
        # These load numba.
        from ddsdr.receiver.aligned.stage import AlignedStage
        from ddsdr.receiver.radar.stage import RadarStage
        from ddsdr.receiver.tracking.bursts import BurstStage
        from ddsdr.receiver.tracking.cancellation import CancellingChannels
        from ddsdr.receiver.tracking.channel import TrackingChannel

        if self._aligned:
            return _Independent([AlignedStage(history, first) for history in histories])
        if histories[0].config.waveform.is_burst:
            return _Independent(
                [
                    BurstStage(own, first, [each.config for each in histories if each is not own])
                    for own in histories
                ]
            )
        if histories[0].config.remove_clutter:
            return _Independent([RadarStage(history, first) for history in histories])
        if len(histories) > 1:
            return CancellingChannels(histories, first)
        self._lone_channel = TrackingChannel(histories[0], first)
        return _Independent([self._lone_channel])

    def _close(self) -> list[Array]:
        self._require_open()
        rows = self._run(np.zeros(0, np.complex64), True)
        self._longest_run = max(self._longest_run, self._next_index - self._run_start)
        return rows

    def _run(self, samples: Array, last: bool) -> list[Array]:
        rows = [join([])] * len(self.pilots)
        for group, front, estimators in self._chains:
            received = front.push(samples, last)
            if self._checks_period and not self._longest_run:
                self._head.append(received[: look_length(self._configs[0]) - self._head.end].copy())
            for index, found in zip(group, estimators.push(received, last), strict=True):
                rows[index] = self._stamp(found, self.pilots[index])
        if self._lone_channel is not None:
            self._dwells += self._lone_channel.take_dwells()
        return rows

    def _stamp(self, rows: Array, status: PilotStatus) -> Array:
        """Turn `sample` from the receiver's own count into the index of a pushed sample."""
        if len(rows):
            step = status.config.sample_rate / status.config.sampling.rate
            rows["sample"] = np.rint(rows["sample"] * step).astype(np.int64) - self._lost
            _unlock_outside_span(rows, status)
            status.windows += int(np.count_nonzero(rows["path"] == 0))
            status.locked += int(np.count_nonzero(rows["locked"]))
        return rows

    def _require_open(self) -> None:
        if self._finished:
            raise InputError("this receiver has finished; make a new one for more samples")


def _sweep_advice(status: PilotStatus, head: SampleBuffer) -> str:
    """A track needs a pilot that repeats. `head` has passed the front end."""
    from ddsdr.receiver.channel.sweep import find_sweep, sweep_length  # loads numba

    config = status.config
    config = replace(config, sample_rate=config.sampling.rate, frequency_offset=0.0, invert_spectrum=False)
    is_one_sweep = sweep_length(config) and find_sweep(config, head.block(0, head.end))
    return messages.PLAYED_ONCE if is_one_sweep else ""


def _unlock_outside_span(rows: Array, status: PilotStatus) -> None:
    """A span that was given holds for every path. One of 0 only says to make no search."""
    span = status.config.max_doppler
    if not span:
        return
    excess = np.where(rows["locked"] == 1, np.abs(rows["doppler_hz"]) - span, 0.0)
    outside = excess > SURE_SIGMAS * rows["doppler_std_hz"]
    if outside.any():
        status.verdict = messages.outside(status.config, float(np.median(rows["doppler_hz"][outside])))
        # Noise alone takes a row over the edge now and then.
        if (excess > 2 * SURE_SIGMAS * rows["doppler_std_hz"]).any():
            status.history.warn(status.verdict, topic="outside")
        unlock(rows, outside)
