"""The clutter's frequency offset. Two synthesizers on one crystal may still round differently.

All clutter then rotates at a few hertz. With c_m the correlation of period m with one of them, the offset is
the frequency that maximizes |Σ w_m·c_m·exp(−j2π·f·t_m)|, where the Hann window w keeps targets out of it. It
is measured frame by frame and taken off the samples that follow, so speeds count from the clutter.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import ramp, turn
from ddsdr.receiver import empirical
from ddsdr.receiver.cancellers.clutter import frame_seconds
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.history import Findings
from ddsdr.receiver.probabilities import SURE_SIGMAS

_LEAST_CYCLES = 1e-3  # in a frame: the canceller follows less by itself
_LEAST_SHARE = 0.5  # of what repeats from period to period, that rotates steadily
_MEMORY = 8  # frames
_NEWTON_STEPS = 3


class ClutterOffset:
    """Only the first frame waits for its measurement."""

    def __init__(self, findings: Sequence[Findings], config: ReceiverConfig, first: int) -> None:
        self._findings = findings
        self._rate, self._repeat = config.sampling.rate, config.repeat
        self._frame = math.ceil(frame_seconds(config) * self._rate / self._repeat) * self._repeat
        self._buffer, self._done, self._start = SampleBuffer(first), first, first
        self._offsets: list[float] = []  # in cycles per sample
        self._frequency = self._phase = 0.0  # in force from `_start` on

    def push(self, samples: Array, last: bool) -> list[Array]:
        buffer, pieces = self._buffer, []
        buffer.append(samples)
        while self._done < buffer.end:
            end = min(self._start + self._frame, buffer.end)
            is_whole, is_first = end == self._start + self._frame, not self._offsets
            if is_first and not (is_whole or last):
                break
            if is_first:
                self._measure(end)
            piece = buffer.take(self._done, end - self._done)
            if self._frequency or self._phase:
                rotation = ramp(-self._frequency, piece.size, self._done - self._start, np.complex64)
                piece = piece * rotation * np.complex64(turn(-self._phase))
            pieces.append(piece)
            self._done = end
            if is_whole:
                self._phase = (self._phase + self._frequency * self._frame) % 1
                if not is_first:
                    self._measure(end)
                self._start = end
        buffer.forget_before(self._start)
        return pieces

    def _measure(self, end: int) -> None:
        count = (end - self._start) // self._repeat
        repeats = self._buffer.take(self._start, count * self._repeat).reshape(count, self._repeat)
        offset = _steady_rotation(repeats) / self._repeat if count > 2 else 0.0
        is_clutter = abs(offset) * self._rate <= empirical.MOST_CLUTTER_OFFSET_HZ
        self._offsets = [*self._offsets[1 - _MEMORY :], offset * is_clutter]
        typical = float(np.median(self._offsets))
        self._frequency = typical if abs(typical) * self._frame > _LEAST_CYCLES else 0.0
        for each in self._findings:
            each.clutter_offset_hz = self._frequency * self._rate


def _steady_rotation(repeats: Array) -> float:
    """In cycles from one row to the next; 0 unless their strongest signal rotates steadily."""
    count = len(repeats)
    others = np.arange(count) != count // 2  # that one's noise correlates with itself
    times = (np.arange(count) - (count - 1) / 2)[others]
    matches = (repeats @ repeats[count // 2].conj()).astype(complex)[others]
    weights = np.cos(np.pi * times / count) ** 2
    centred = times - np.average(times, weights=weights)
    frequency = float(np.angle(np.vdot(matches[:-1], matches[1:]))) / (2 * np.pi)
    for _ in range(_NEWTON_STEPS):
        still = weights * matches * turn(-frequency * times)
        slope = (centred @ still / (still.sum() + 1e-300)).imag / np.average(centred**2, weights=weights)
        frequency += float(np.clip(slope / (2 * np.pi), -0.5 / count, 0.5 / count))
    power, steady = np.mean(np.abs(matches) ** 2), abs(np.mean(matches * turn(-frequency * times))) ** 2
    if steady <= _LEAST_SHARE * power:
        return 0.0
    std = math.sqrt(max(power / steady - 1, 0.0) * 6 / count**3) / (2 * np.pi)
    return frequency if abs(frequency) > min(SURE_SIGMAS * std, 0.05 / count) else 0.0
