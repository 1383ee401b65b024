"""The one receiver behind the command, the Monte Carlo run and the GNU Radio block, for one pilot or many."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ddsdr.errors import InputError, require_count, require_finite, require_flag, warn
from ddsdr.model.arrays import Array
from ddsdr.model.pilot import Pilot
from ddsdr.model.sampling import Sampling
from ddsdr.receiver import messages
from ddsdr.receiver.acquisition.period import look_length, period_advice
from ddsdr.receiver.blind_search import acquire_all
from ddsdr.receiver.cancellers.chain import Front, sharing_a_front
from ddsdr.receiver.config import SPAN_SIGMAS, ReceiverConfig, checked_samples
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.history import Findings, History
from ddsdr.receiver.rows import join, unlock

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ddsdr.receiver.options import ReceiverOptions

__all__ = ["Bank", "PilotStatus", "acquire_all"]

_PIECE = 2**20
_WIDEST_SCALE = 1e17  # beyond it, the squares of samples leave single precision
_MOSTLY_LOCKED = 0.75  # of the windows: with fewer, the pilot's period is in doubt


class PilotStatus:
    """How one pilot has fared so far."""

    def __init__(self, config: ReceiverConfig) -> None:
        self._config, self._history = config, History()
        self._windows = self._locked = 0
        self._verdict = ""

    @property
    def sampling(self) -> Sampling:
        """The window in use: its `rate`, `bandwidth`, `periods`, `length` and `duration`."""
        return self._config.sampling

    @property
    def pause(self) -> float:
        """The seconds of each period that a pulse leaves empty."""
        return self._config.pilot.period - self._config.gate

    @property
    def undersampled(self) -> bool:
        """Whether the pushed samples' own rate is below the bandwidth."""
        return self._config.undersampled

    @property
    def detected(self) -> bool:
        """Whether any row so far was locked."""
        return self._locked > 0

    @property
    def failure(self) -> str:
        """Why no row was locked, and what to try; empty once one was."""
        return "" if self.detected else self._verdict or self._history.failure or messages.NO_WHOLE_WINDOW

    @property
    def findings(self) -> Findings:
        """What else the receiver has seen: tones, an earlier path, the clutter filter's limit."""
        return self._history.findings

    def silence(self) -> None:
        """Give no warnings from now on."""
        self._history.silent = True


class Bank:
    """Measures several pilots in one pass. The arguments are those of `Receiver`, with a list of pilots.

    `push`, `gap` and `finish` give one array of rows for each pilot, and `receivers` says how each has fared.
    """

    def __init__(
        self,
        pilots: Sequence[Pilot],
        sample_rate: float,
        *,
        aligned: bool = False,
        first_sample: int = 0,
        **options: Unpack[ReceiverOptions],
    ) -> None:
        self._config = [ReceiverConfig(pilot, sample_rate, **options) for pilot in pilots]
        if require_flag("aligned", aligned):
            for config in self._config:
                config.require_alignable()
        self.receivers = [PilotStatus(config) for config in self._config]
        self._groups, self._aligned = sharing_a_front(self._config), aligned
        self._next_index = require_count("first_sample", first_sample, 0)
        self._lost = self._longest_run = 0
        self._any_nonzero = self._finished = False
        self._head = SampleBuffer(0)  # the first samples, should the period be in doubt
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
        return [join(each[index] for each in rows) for index in range(len(self.receivers))]

    def gap(self, seconds: float = 0.0, skipped: int = 0) -> list[Array]:
        lost = round(require_finite("the gap", seconds) * self._config[0].sample_rate)
        skipped = require_count("skipped", skipped, 0)
        rows = self._close()
        self._next_index += skipped
        self._lost += max(lost - skipped, 0)
        self._open()
        return rows

    def finish(self) -> list[Array]:
        rows = self._close()
        self._finished = True
        for config in self._config:
            config.require_signal(self._longest_run, self._any_nonzero, config.sampling.periods)
        status = self.receivers[0]
        found_but_refused = status._history.failure in (messages.AMBIGUOUS, messages.INVERTED)
        if (
            self._doubts_period
            and not found_but_refused
            and status._locked < _MOSTLY_LOCKED * max(status._windows, 1)
        ):
            advice = period_advice(self._config[0], self._head.samples)
            status._verdict = advice or status._verdict
            status._history.say(advice)
        return rows

    @property
    def _doubts_period(self) -> bool:
        return len(self._config) == 1 and not (self._aligned or self._config[0].bursts)

    def _open(self) -> None:
        from ddsdr.receiver.tracking.cancellation import stages_for  # loads numba

        self._run_start = self._next_index
        self._lines = []
        for group in self._groups:
            config, histories = (
                [self._config[i] for i in group],
                [self.receivers[i]._history for i in group],
            )
            front = Front(config, histories, self._next_index + self._lost, clean=not self._aligned)
            self._lines.append(
                (group, front, stages_for(config, histories, front.first_output, self._aligned))
            )

    def _close(self) -> list[Array]:
        self._require_open()
        rows = self._run(np.zeros(0, np.complex64), True)
        self._longest_run = max(self._longest_run, self._next_index - self._run_start)
        return rows

    def _run(self, samples: Array, last: bool) -> list[Array]:
        rows = [join([])] * len(self.receivers)
        for group, front, stages in self._lines:
            received = front.push(samples, last)
            if self._doubts_period and not self._longest_run:
                self._head.append(received[: look_length(self._config[0]) - self._head.end].copy())
            for index, found in zip(group, stages.push(received, last), strict=True):
                rows[index] = self._stamp(found, self.receivers[index])
        return rows

    def _stamp(self, rows: Array, status: PilotStatus) -> Array:
        """Turn `sample` from the receiver's own count into the index of a pushed sample."""
        if len(rows):
            config = status._config
            step = config.sample_rate / config.sampling.rate
            rows["sample"] = np.rint(rows["sample"] * step).astype(np.int64) - self._lost
            _bind(rows, status)
            status._windows += int(np.count_nonzero(rows["path"] == 0))
            status._locked += int(np.count_nonzero(rows["locked"]))
        return rows

    def _require_open(self) -> None:
        if self._finished:
            raise InputError("this receiver has finished; make a new one for more samples")


def _bind(rows: Array, status: PilotStatus) -> None:
    """A span that was given holds for every path."""
    span = status._config.max_doppler
    if span is None:
        return
    excess = np.where(rows["locked"] == 1, np.abs(rows["doppler_hz"]) - span, 0.0)
    outside = excess > SPAN_SIGMAS * rows["doppler_std_hz"]
    if outside.any():
        status._verdict = messages.outside(status._config, float(np.median(rows["doppler_hz"][outside])))
        # Noise alone takes a row over the edge now and then.
        if (excess > 2 * SPAN_SIGMAS * rows["doppler_std_hz"]).any():
            status._history.say(status._verdict, topic="outside")
        unlock(rows, outside)
