"""Code-carrier divergence: a delay that stands still while the Doppler shift says that it drifts.

Unfiltered chips at a whole number of samples each give the same samples until their edges pass the next one.
The delay is then a staircase with steps of one sample, while the carrier goes on turning. A tuning error also
gives Doppler without drift, and does no harm to the delay. So standing still is not enough: either the
steps must keep up with the Doppler shift, or the pilot must be such chips with its delay on the samples.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ddsdr.measure.integrity.block import Block
from ddsdr.measure.trajectory.continuity import HARMLESS_WANDER
from ddsdr.measure.trajectory.fit import Line, Trajectory
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import synthesize, turn, whole
from ddsdr.model.pilot import Pilot
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.probabilities import CLEAR_SIGMAS, LIKELY_SIGMAS, SURE_SIGMAS

_MOST_STD = 0.5 / CLEAR_SIGMAS  # in samples: a noisier row may be rounded to the wrong step
_MOST_DRIFT = 0.5  # samples from row to row: a faster staircase cannot be told from a ramp
_STILL_SHARE = 0.25  # of the drift that the Doppler shift implies
_STILL_SCATTER = 0.05  # in samples, beside the noise. A ramp scatters by 0.29 about its nearest steps
_LEAST_ROWS = 4
_LEAST_CHIPS = 7
_WEAKEST_CHIP = 0.5  # of the strongest, in a code that has two levels


class Divergence:
    """Fits the delay, modulo one sample, against the delay that the Doppler shift implies. All in samples."""

    def __init__(self, config: ReceiverConfig) -> None:
        self._pilot, self._rate = config.waveform.given, config.sample_rate
        self._harmless = HARMLESS_WANDER * self._rate / config.sampling.bandwidth
        self._restart()

    def check(self, block: Block) -> str | None:
        if block.carrier is None:
            return None
        self._add(block.measured, block.tracked, block.carrier)
        message = self._verdict()
        if block.is_last:
            self._restart()
        return message

    def _restart(self) -> None:
        self._fraction = Trajectory()
        self._origin = 0.0  # the delay from which fractions and steps are counted
        self._last = np.zeros((3, 0))  # the last row's time, drift and step
        self._implied = self._stepped = self._seconds = 0.0

    def _add(self, rows: Array, chosen: Array, carrier: float) -> None:
        chosen = chosen & (rows["delay_std_s"] * self._rate < _MOST_STD)
        chosen &= np.abs(rows["doppler_hz"]) >= LIKELY_SIGMAS * rows["doppler_floor_hz"]
        if not chosen.any():
            return
        delay, variances = (
            rows["delay_s"][chosen] * self._rate,
            (rows["delay_std_s"][chosen] * self._rate) ** 2,
        )
        if not self._last.size:
            self._origin = float(delay[variances.argmin()])
        levels = np.rint(delay - self._origin)
        new = np.array([rows["time_s"][chosen], -rows["doppler_hz"][chosen] / carrier * self._rate, levels])
        time, drift, level = np.hstack([self._last if self._last.size else new[:, :1], new])
        self._last = new[:, -1:]

        spans, steps = np.diff(time), np.diff(level)
        advances = spans * (drift[1:] + drift[:-1]) / 2
        counted = (np.abs(advances) < _MOST_DRIFT) & (np.abs(steps) <= 1)
        implied = self._implied + np.cumsum(advances * counted)
        self._fraction.add(implied[counted], (delay - self._origin - levels)[counted], variances[counted])
        self._implied = float(implied[-1])
        self._stepped += float(steps @ counted)
        self._seconds += float(spans @ counted)

    def _verdict(self) -> str | None:
        if self._fraction.count < _LEAST_ROWS or abs(self._implied) <= self._harmless:
            return None
        line = self._fraction.line()
        variance = self._fraction.count / line.weight
        is_still = (
            abs(line.slope) < min(_STILL_SHARE, 1 - SURE_SIGMAS * line.slope_std)
            and line.scatter**2 < 2 * variance + _STILL_SCATTER**2
        )
        if not is_still:
            return None
        keeps_up = self._stepped * self._implied > 0 and abs(self._stepped - self._implied) <= max(
            1, _STILL_SHARE * abs(self._implied)
        )
        if not (keeps_up or (self._is_on_a_sample(line) and self._has_whole_chips)):
            return None
        drift_ppm = self._implied / self._rate / self._seconds * 1e6
        return (
            f"the delay stands still{' between steps of one sample' * keeps_up}, though the Doppler says "
            f"that it drifts by {drift_ppm:+.3g} ppm. Unfiltered chips at a whole number of samples each do "
            "that, and the delay is then up to half a sample off. Filter them before they are sampled, or "
            "choose a sample rate that is no multiple of the chip rate"
            + ". If they are filtered, the Doppler is a tuning error and no speed"
            * (not keeps_up)
        )

    def _is_on_a_sample(self, line: Line) -> bool:
        """Or midway between two, if the pilot's time starts at a chip's edge and not at a sample."""
        return (
            abs(math.remainder(self._origin + line.mean, 0.5)) < CLEAR_SIGMAS * line.mean_std + self._harmless
        )

    @cached_property
    def _has_whole_chips(self) -> bool:
        samples = self._pilot.period * self._rate
        if not whole(samples):
            return False
        # Fewer chips than this could not fill the pilot's band.
        harmonics, power = self._pilot.frequencies * self._pilot.period, np.abs(self._pilot.coefficients) ** 2
        least = max(_LEAST_CHIPS, math.sqrt(np.average(harmonics**2, weights=power)))
        lengths = np.arange(1, int(samples / least) + 1)
        counts = round(samples) // lengths[round(samples) % lengths == 0]
        return any(_has_two_levels(self._pilot, int(count), start) for count in counts for start in (0, 0.5))


def _has_two_levels(pilot: Pilot, chips: int, start: float) -> bool:
    """Whether it has, in I or in Q, when it is sampled once in each of so many chips from `start` on."""
    advanced = pilot.coefficients * turn(pilot.frequencies * pilot.period * start / chips)
    values = synthesize(advanced, chips, chips)
    levels = np.abs(max(values.real, values.imag, key=np.std))
    return bool(levels.min() > _WEAKEST_CHIP * levels.max())
