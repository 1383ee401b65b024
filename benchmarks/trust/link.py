"""A simulated link, and what a right answer on it is."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

import ddsdr
from benchmarks.trust.correlator import peak_delay
from ddsdr.simulation.filters import ANALOG_ORDER
from ddsdr.units import SPEED_OF_LIGHT


class Ray(NamedTuple):
    """A path that may be reported, from the time `start` to the time `end` of the capture."""

    delay: float
    doppler: float
    drift: float = 0.0
    drift_rate: float = 0.0
    doppler_rate: float = 0.0
    start: float = -math.inf
    end: float = math.inf

    @classmethod
    def of(cls, effects: dict[str, Any], later: float = 0.0, faster: float = 0.0) -> Ray:
        """The direct path of `simulate`, or one that is so many seconds later and so many m/s faster."""
        wave_speed, carrier = effects.get("propagation_speed", SPEED_OF_LIGHT), effects.get("carrier", 0.0)
        drift = (effects.get("speed", 0.0) + faster) / wave_speed + effects.get("crystal_ppm", 0.0) * 1e-6
        drift_rate = effects.get("acceleration", 0.0) / wave_speed
        doppler = effects.get("doppler", 0.0) - carrier * drift
        return cls(effects["delay"] + later, doppler, drift, drift_rate, -carrier * drift_rate)

    def delay_at(self, time: Any) -> Any:
        return self.delay + self.drift * time + self.drift_rate * time**2 / 2

    def doppler_at(self, time: Any) -> Any:
        return self.doppler + self.doppler_rate * time

    def around_loss(self, time: float, seconds: float) -> list[Ray]:
        """After samples are lost, the capture's time lags, and so the pilot seems to come earlier."""
        after = self._replace(
            delay=self.delay_at(seconds) - seconds,
            doppler=self.doppler_at(seconds),
            drift=self.drift + self.drift_rate * seconds,
            start=time,
        )
        return [self._replace(end=time), after]


@dataclass
class Link:
    """A capture, what its user would tell ddsdr, and the truth.

    Attributes:
        effects: the arguments of `simulate`, which describe the link.
        rays: the right answers; none if the pilot is absent.
        window: the seconds that one row covers.
        expected_rows: that the capture has room for.
        en0_db: in one window, of the weakest path that is asked for.
        replica: one period as it arrives, pauses included, before any filter that ddsdr is not told of.
        compared: whether a plain correlator can measure this link.
        filter_delays: the least and the most delay that may be put down to such a filter.
        correlator_delay: what that filter and the hardware add to a plain correlator's delay.
        oscillator: its phase noise in cycles, at each sample.
        loopback: a capture to calibrate with, and its cable's delay.
    """

    pilot: ddsdr.Pilot
    samples: np.ndarray
    rate: float
    options: dict[str, Any]
    effects: dict[str, Any]
    rays: list[Ray]
    window: float
    expected_rows: int
    en0_db: float
    replica: ddsdr.Pilot
    compared: bool = True
    filter_delays: tuple[float, float] = (0.0, 0.0)
    correlator_delay: float = 0.0
    oscillator: np.ndarray | None = None
    loopback: tuple[np.ndarray, float] | None = None
    notes: list[str] = field(default_factory=list)

    def wander(self, times: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """The oscillator's own frequency in each span, which no receiver can tell from motion."""
        if self.oscillator is None:
            return np.zeros(len(times))
        slopes = []
        for first, stop in np.rint([times - spans / 2, times + spans / 2] * np.array(self.rate)).T:
            phase = self.oscillator[max(int(first), 0) : int(stop)]
            centred = np.arange(len(phase)) - (len(phase) - 1) / 2
            slopes.append(self.rate * (centred @ phase) / (centred @ centred))
        return np.array(slopes)


def resolution(pilot: ddsdr.Pilot) -> float:
    """1/B of the flat spectrum that has the pilot's RMS bandwidth, in seconds; at least 1/B itself."""
    power = np.abs(pilot.coefficients) ** 2
    centred = pilot.frequencies - np.average(pilot.frequencies, weights=power)
    return max(1 / pilot.bandwidth, 1 / math.sqrt(12 * np.average(centred**2, weights=power)))


def analog_delays(replica: ddsdr.Pilot, bandwidth: float, doppler: float) -> list[float]:
    """An analog filter's delay is not one number, since it changes across the band.

    These are its value as a plain correlator weighs the band, as a matched and an equalized one do, and at
    the band's centre.
    """
    zeros, poles, gain = signal.butter(ANALOG_ORDER, np.pi * bandwidth, analog=True, output="zpk")
    response = signal.freqs_zpk(zeros, poles, gain, 2 * np.pi * (replica.frequencies + doppler))[1]
    spectrum = np.abs(replica.coefficients) ** 2 * response
    peaks = [peak_delay(replica, spectrum * np.abs(response) ** power) for power in (0, 1, -1)]
    return [*(math.remainder(peak, replica.period) for peak in peaks), float(-np.sum(1 / poles).real)]


def oscillator_phase(effects: dict[str, Any], rate: float, count: int) -> np.ndarray:
    """The phase noise that `simulate` draws from this seed, in cycles, as it shows on a bare carrier."""
    carrier = ddsdr.Pilot([0, 1, 0], period=16 / rate, bandwidth=rate)
    drawn = {name: effects[name] for name in ("seed", "phase_noise_dbc")}
    samples = ddsdr.simulate(carrier, periods=count / 16, sample_rate=rate, **drawn)
    return np.unwrap(np.angle(samples).astype(float)) / (2 * np.pi)
