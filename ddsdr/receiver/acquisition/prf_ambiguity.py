"""A pulse's Doppler shift: the turn between pulses gives it only modulo their rate."""

from __future__ import annotations

import math

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver.loop.hypothesis import Hypothesis, PathState

_MISFIT_ALONG = 0.3  # the share of a pulse's misfit that may pass for a frequency shift
_ONE_CRYSTAL = 0.9  # how likely the drift is to imply the shift, as motion or a crystal's error makes it
_CARRIER_DOUBT = 0.01  # of the shift
_TOOTH_DOUBT = 0.1  # of the teeth's spacing
_LONGEST_SLIDE = 0.25  # in turns over a chirp: its delay can follow one move of this size
_SEARCH_ERROR = 0.2  # in turns over a pulse: how well the search alone knows the shift
_ENDS_BIAS, _ENDS_NOISE = 0.07, 1.0  # in turns over a chirp; the second at an SNR of 0 dB
_CERTAIN = 1e-3  # the probability of another tooth
_FALL_OFF = 4  # a Student's t of so many degrees: a filter's slope can bias a chirp with no misfit to show


class PrfAmbiguity:
    """What the pulses of one path have said so far of which tooth of the comb it is on."""

    def __init__(self) -> None:
        self._weight = self._offset = self._floor = 0.0
        self._score = math.inf  # of one pulse

    def add(self, slices: Array, noise_share: float, gate: float) -> None:
        used = slices[slices["used"] == 1]  # several pulses together see the comb, not the tooth
        if len(used):
            weight = float(used["own_weight"].sum()) / noise_share
            self._weight += weight
            offset = np.average(used["own_frequency"] - used["frequency"], weights=used["own_weight"])
            self._offset += (float(offset) - self._offset) * weight / self._weight
            self._score = float(used["en0"].mean()) / noise_share
            self._floor = _MISFIT_ALONG * (1 - noise_share) * gate * float(np.mean(1 / used["own_weight"]))

    def move(self, frequency: float) -> None:
        self._offset -= frequency

    def nearest(self, hypothesis: Hypothesis, path_state: PathState) -> float:
        """The whole teeth by which the course's frequency should move, in turns per sample."""
        mean, variance = self._belief(hypothesis, path_state)
        config, teeth = hypothesis.config, round(mean * hypothesis.period)
        if config.has_ridge:
            most = math.ceil(_LONGEST_SLIDE * config.pilot.period / config.gate)
            teeth = min(max(teeth, -most), most)
        return teeth / hypothesis.period if mean**2 > 0.25 * variance else 0.0

    def doubt(self, hypothesis: Hypothesis, path_state: PathState) -> float:
        """The mean square of what the course's frequency lacks; 0 once the tooth is certain."""
        mean, variance = self._belief(hypothesis, path_state)
        return mean**2 + variance if (mean**2 + variance) * hypothesis.period**2 > _CERTAIN else 0.0

    def _belief(self, hypothesis: Hypothesis, path_state: PathState) -> tuple[float, float]:
        """The mean and the variance of what the course's frequency lacks, in turns per sample."""
        config, period, rate = hypothesis.config, hypothesis.period, hypothesis.rate
        span = config.possible_span / rate
        low, high = (
            math.ceil((-span - path_state.frequency) * period),
            math.floor((span - path_state.frequency) * period),
        )
        if low > high:
            return 0.0, 0.0
        shifts, variance = np.arange(low, high + 1) / period, self._floor
        variance += 1 / self._weight if self._weight else (_SEARCH_ERROR / (config.gate * rate)) ** 2
        if config.has_ridge:
            # Only a chirp's ends tell a shift from a delay. Filters reshape them, and noise can fake them.
            snr = self._score * hypothesis.replica.cell / config.gate
            variance += (_ENDS_BIAS**2 + (_ENDS_NOISE / snr) ** 2) / (config.gate * rate) ** 2
        squares = (shifts - self._offset) ** 2 / variance
        odds = -(_FALL_OFF + 1) / 2 * np.log1p(squares / _FALL_OFF) if config.has_ridge else -squares / 2
        if config.carrier:
            implied = -path_state.drift * config.carrier / rate
            doubt = (
                path_state.drift_variance * (config.carrier / rate) ** 2
                + (_CARRIER_DOUBT * implied) ** 2
                + (_TOOTH_DOUBT / period) ** 2
            )
            bell = np.exp(-((path_state.frequency + shifts - implied) ** 2) / (2 * doubt)) / math.sqrt(
                2 * math.pi * doubt
            )
            odds += np.log(_ONE_CRYSTAL * bell + (1 - _ONE_CRYSTAL) / (2 * span + 1 / period))
        weights = np.exp(odds - odds.max())
        mean = float(np.average(shifts, weights=weights))
        return mean, float(np.average((shifts - mean) ** 2, weights=weights))
