"""The baseline: a matched filter for one ideal path, which is told the Doppler cell."""

from __future__ import annotations

import numpy as np
from scipy import fft

import ddsdr
from ddsdr.model.fourier import analyze, synthesize, turn

_OVERSAMPLING = 8
_NEWTON_STEPS = 3


def correlate(
    samples: np.ndarray, rate: float, replica: ddsdr.Pilot, first: int, count: int, frequency: float
) -> tuple[float, float]:
    """The delay and the frequency in `count` samples from `first`, starting from this frequency."""
    times = (first + np.arange(count)) / rate
    window = samples[first : first + count] * turn(-frequency * times)
    per_period, harmonics = replica.period * rate, replica.frequencies
    at_first = replica.coefficients * turn(harmonics * times[0])
    delay = peak_delay(replica, analyze(window, per_period, len(harmonics)) * at_first.conj())
    despread = window * synthesize(at_first * turn(-harmonics * delay), per_period, count).conj()
    return delay, frequency + _climb(despread, times.mean() - times, 0.0, rate / count / 4)


def peak_delay(replica: ddsdr.Pilot, spectrum: np.ndarray) -> float:
    """Where the correlation that has this spectrum at the replica's harmonics is highest."""
    size = fft.next_fast_len(_OVERSAMPLING * len(spectrum))
    step = replica.period / size
    return _climb(spectrum, replica.frequencies, step * np.abs(fft.ifft(spectrum, size)).argmax(), step)


def _climb(terms: np.ndarray, rates: np.ndarray, place: float, longest_step: float) -> float:
    """Newton's method for the peak of |Σ terms·exp(j2π·rates·x)|² near x = place."""
    factors = 2j * np.pi * rates
    for _ in range(_NEWTON_STEPS):
        turned = terms * np.exp(factors * place)
        value, slope, bend = turned.sum(), turned @ factors, turned @ factors**2
        curvature = abs(slope) ** 2 + (value.conjugate() * bend).real
        if curvature < 0:
            place -= np.clip((value.conjugate() * slope).real / curvature, -longest_step, longest_step)
    return float(place)
