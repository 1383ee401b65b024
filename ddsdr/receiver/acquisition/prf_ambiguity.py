"""A pulse train's Doppler shift: the phase from pulse to pulse gives it only modulo the PRF, 1/T0.

The phase's slope inside each pulse is unambiguous but coarse. Its mean over the pulses so far is the
likelihood in the `posterior` over the ambiguities. Until one of them is certain, their spread is a term of
the error budget. Where the loop has flipped data bits, half a PRF is ambiguous too, since it looks like a bit
that flips at every pulse.
"""

from __future__ import annotations

import math

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.acquisition.posterior import Posterior, doppler_log_prior
from ddsdr.receiver.loop.hypothesis import Hypothesis, PathState
from ddsdr.receiver.probabilities import DECISIVE_LLR

_LONGEST_MOVE = 0.25  # in cycles over a chirp: its delay can follow one move of this size
_SEARCH_ERROR = 0.2  # in cycles over a pulse: how well the search alone knows the shift
_BEYOND_SPAN = 2  # ambiguities that are weighed on each side


class PrfAmbiguity:
    """What the pulses of one path have said so far. Frequencies are in cycles per sample."""

    def __init__(self) -> None:
        self._weight = self._offset = self._bias_variance = 0.0
        self._en0 = math.inf  # of one pulse

    def add(self, slices: Array, noise_share: float, gate: float) -> None:
        pulses = slices[slices["used"] == 1]  # the frequency of several together is ambiguous itself
        if not len(pulses):
            return
        weight = float(pulses["own_weight"].sum()) / noise_share
        self._weight += weight
        offset = np.average(pulses["own_frequency"] - pulses["frequency"], weights=pulses["own_weight"])
        self._offset += (float(offset) - self._offset) * weight / self._weight
        self._en0 = float(pulses["en0"].mean()) / noise_share
        misfit = (1 - noise_share) * gate * float(np.mean(1 / pulses["own_weight"]))
        self._bias_variance = empirical.MISFIT_AS_FREQUENCY * misfit

    def move(self, shift: float) -> None:
        """The track's frequency has been moved by so much."""
        self._offset -= shift

    def correction(self, hypothesis: Hypothesis, path: PathState) -> float:
        """The whole ambiguities by which the path's frequency should move."""
        shifts, posterior = self._posterior(hypothesis, path)
        mean, waveform = posterior.mean(shifts), hypothesis.config.waveform
        spacing = _spacing(hypothesis)
        count = round(mean / spacing)
        if waveform.has_ridge:
            most = math.ceil(_LONGEST_MOVE / (spacing * hypothesis.gate))
            count = min(max(count, -most), most)
        return count * spacing if mean**2 > 0.25 * posterior.mean((shifts - mean) ** 2) else 0.0

    def variance(self, hypothesis: Hypothesis, path: PathState) -> float:
        """The mean square of what the path's frequency lacks; 0 once it is certain."""
        shifts, posterior = self._posterior(hypothesis, path)
        square = posterior.mean(shifts**2)
        return square if square * hypothesis.period**2 > math.exp(-DECISIVE_LLR) else 0.0

    def _posterior(self, hypothesis: Hypothesis, path: PathState) -> tuple[Array, Posterior]:
        config, period, rate = hypothesis.config, hypothesis.period, hypothesis.rate
        reach = max(config.span.possible / rate, abs(path.frequency)) + _BEYOND_SPAN / period
        spacing = _spacing(hypothesis)
        lowest, highest = ((edge - path.frequency) / spacing for edge in (-reach, reach))
        shifts = np.arange(math.ceil(lowest), math.floor(highest) + 1) * spacing
        lag = empirical.DRIFT_LAG * rate / period / (config.carrier or math.inf)
        drift_std = math.sqrt(path.drift_variance + lag**2)
        prior = doppler_log_prior(config, (path.frequency + shifts) * rate, path.drift, drift_std)
        return shifts, Posterior(self._log_likelihoods(hypothesis, shifts) + prior)

    def _log_likelihoods(self, hypothesis: Hypothesis, shifts: Array) -> Array:
        waveform, gate = hypothesis.config.waveform, hypothesis.gate
        variance = self._bias_variance + (1 / self._weight if self._weight else (_SEARCH_ERROR / gate) ** 2)
        if not waveform.has_ridge:
            return np.asarray(-((shifts - self._offset) ** 2) / (2 * variance))
        # Only a chirp's ends tell a shift from a delay. Filters reshape them, and noise can fake them.
        snr = self._en0 * hypothesis.replica.cell / waveform.gate
        variance += (empirical.CHIRP_END_BIAS**2 + snr**-2) / gate**2
        degrees = empirical.CHIRP_END_DEGREES
        return np.asarray(-(degrees + 1) / 2 * np.log1p((shifts - self._offset) ** 2 / variance / degrees))


def _spacing(hypothesis: Hypothesis) -> float:
    """Between the ambiguities, in cycles per sample."""
    return (0.5 if hypothesis.has_bits else 1.0) / hypothesis.period
