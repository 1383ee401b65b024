"""What is sent, as the receiver needs to know it: continuous, pulsed, or in bursts.

A pulsed pilot fills only a gate in each period, and the samples outside that gate are not used. A burst is
one such pulse at any time. The ambiguity function |∫ s(t)·s*(t − τ)·exp(j2πνt) dt| of a chirp or a Zadoff-Chu
sequence has further peaks, at which a Doppler shift passes for a delay (Levanon and Mozeson, Radar Signals).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ddsdr.model.pilot import Pilot
from ddsdr.model.pulses import Pulse, pulse_train

_AMBIGUOUS_PEAK = 0.6  # of the main peak's amplitude
_FILLED_PREAMBLE = 0.55  # of its file: one that fills less is taken to be padded with zeros
_MOST_SHIFTS, _SHIFTS_AT_ONCE = 63, 8


@dataclass(frozen=True, eq=False)
class Waveform:
    """`pilot` is one whole period, with any pause. `given` is the same before it was padded to that period.

    Attributes:
        pulse: None if the pilot fills its period.
    """

    pilot: Pilot
    given: Pilot
    pulse: Pulse | None
    is_burst: bool = False

    @classmethod
    def of(cls, given: Pilot, period: float | None = None, is_burst: bool = False) -> Waveform:
        """`period` is the time from one pulse to the next, if `given` is a single pulse."""
        pilot = given if period is None else pulse_train(given, period)
        if is_burst:
            pilot = replace(pilot, coherent_periods=1)
        # The quiet part of a designed pilot is meant to be sent.
        pulse = Pulse.inside(given) if given.scenario is None else None
        if is_burst and pulse is not None and pulse.duration > _FILLED_PREAMBLE * given.period:
            pulse = None  # its short silence is sent too, and tells it from data
        if pulse is None and pilot.period > given.period:
            pulse = Pulse.whole(given)
        return cls(pilot, given, pulse, is_burst)

    @property
    def period(self) -> float:
        return self.pilot.period

    @property
    def is_pulsed(self) -> bool:
        return self.pulse is not None

    @property
    def onset(self) -> float:
        """When in its period the pilot begins, in seconds."""
        return 0.0 if self.pulse is None else self.pulse.onset

    @property
    def gate(self) -> float:
        """How long it lasts, in seconds."""
        return self.period if self.pulse is None else self.pulse.duration

    @property
    def has_ridge(self) -> bool:
        """Whether it is a chirp pulse, whose delay and Doppler shift are coupled."""
        return self.pulse is not None and self.pulse.has_ridge

    @cached_property
    def from_onset(self) -> Pilot:
        """What the replica is made of: the pilot, or its pulse followed by an equally long silence."""
        return self.pilot if self.pulse is None else self.pulse.padded(self.pilot)

    @cached_property
    def is_real(self) -> bool:
        """Whether the pilot equals its mirror image."""
        samples = self.pilot.samples(2 * self.pilot.coefficients.size / self.period)
        return bool(abs(np.mean(samples**2)) > 0.999 * self.pilot.power)

    @cached_property
    def first_ambiguity(self) -> float:
        """The least Doppler shift with an ambiguous peak, in cycles over the gate; or infinity."""
        pulse = self.pulse
        pilot = self.pilot if pulse is None else Pilot.from_samples(pulse.samples, 1 / pulse.step)
        coefficients = (pilot.coefficients / math.sqrt(pilot.power)).astype(np.complex64)
        count = coefficients.size
        shifted = sliding_window_view(np.pad(coefficients, (0, _MOST_SHIFTS + _SHIFTS_AT_ONCE)), count)
        for first in range(1, min(_MOST_SHIFTS + 2, count), _SHIFTS_AT_ONCE):
            overlaps = shifted[first : first + _SHIFTS_AT_ONCE] * coefficients.conj()
            peaks = np.abs(fft.fft(overlaps, fft.next_fast_len(2 * count, real=True))).max(axis=1)
            if peaks.max() > _AMBIGUOUS_PEAK:
                return first + int(np.argmax(peaks > _AMBIGUOUS_PEAK))
        return math.inf

    @property
    def has_ambiguous_peaks(self) -> bool:
        return math.isfinite(self.first_ambiguity)

    def ungated(self) -> Waveform:
        """The same with the pause as a part of it, since that is where a pulse's echoes lie."""
        return replace(self, pulse=None)
