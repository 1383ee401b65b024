"""The CFAR threshold that gives a false-alarm probability for a whole search, over continuous τ and ν.

Noise makes the statistic a χ² random field. The chance that it exceeds u anywhere is close to the expected
Euler characteristic of the set above u, which for one segment is

    exp(−u)·(1 + edge·√(u/π) + area·(2u − 1)/(2π)),

with the search's edge and area measured by the ambiguity function's curvature (Adler and Taylor, Random
Fields and Geometry).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from ddsdr.model.arrays import Array
from ddsdr.receiver.fit.likelihood import Likelihood
from ddsdr.theory.bounds import without_gain

# The formula is close, not exact, so aim this far below the probability that was asked for.
_MARGIN = 0.5


class Threshold:
    """From the expected Euler characteristic of a χ² field, which counts the peaks above a level.

    Counting grid cells would be wrong both ways: they are correlated, and refinement climbs between them.
    """

    def __init__(
        self, window: Likelihood, max_doppler: float, segments: int, sidelobes: Array | None = None
    ) -> None:
        duration, whole = window.sampling.duration, window.sampling.periods
        # More periods only sharpen the peak in Doppler, in proportion.
        periods = min(whole, max(2, int(2**9 / window.sampling.samples_per_period)))
        window = replace(window, sampling=replace(window.sampling, periods=periods))
        sampling = window.sampling
        timings = 8 if whole * sampling.samples_per_period <= 2**13 else 2
        curvature = []
        for delay in np.arange(timings) * (math.sqrt(5) - 1) / 2 % 1:
            rows = window.derivatives(delay * sampling.period + delay / sampling.rate, 0.0)
            gram = rows.conj() @ sampling.weights(rows).T
            curvature.append(without_gain(gram) / (2 * max(gram[0, 0].real, 1e-300)))
        slopes = np.array(curvature)
        slopes[:, 1, 1] *= (whole / periods) ** 2
        span = 2 * max_doppler + 1 / duration
        self._edge = sampling.period * float(np.sqrt(np.abs(slopes[:, 0, 0])).mean())
        self._area = sampling.period * span * float(np.sqrt(np.abs(np.linalg.det(slopes))).mean())
        self._segments = segments
        correlation = np.sqrt(np.empty(0) if sidelobes is None else sidelobes)
        self._sidelobe_distance = np.sqrt((1 - correlation) / (1 + correlation))

    def level(self, pfa: float, freedom: float) -> float:
        """The least explained energy over N0 that counts, when N0 comes from `freedom` complex dimensions."""
        count, freedom = self._segments, max(freedom, 0.5)
        known_noise = _falls_to(self._peaks_above, _MARGIN * pfa, count, 1000.0 + 20 * count)
        tail = max(float(special.gammaincc(count, known_noise)), 1e-300)
        # The same tail under the F distribution, since N0 is estimated. SciPy 1.10's own inverse goes
        # wrong for long windows.
        return _falls_to(
            lambda level: special.betainc(freedom, count, freedom / (freedom + level)), tail, count, 1e15
        )

    def _peaks_above(self, level: float) -> float:
        count = self._segments
        density = math.exp((count - 1) * math.log(level) - level - math.lgamma(count))
        along = self._edge * math.sqrt(level / math.pi)
        across = self._area * (2 * level - 2 * count + 1) / (2 * math.pi)
        # Where the pilot has strong sidelobes, one false alarm shows as a clump of peaks.
        margin = max(level - count + 1, 1.0) ** 2 / level
        clump = 1 + float(special.erfc(math.sqrt(margin) * self._sidelobe_distance).sum())
        return float(special.gammaincc(count, level)) + density * (along + across) / clump


def _falls_to(function: Callable[[float], float], target: float, low: float, high: float) -> float:
    def excess(log_level: float) -> float:
        return math.log(max(function(math.exp(log_level)), 1e-305) / target)

    ends = math.log(low), math.log(high)
    if excess(ends[0]) <= 0 or excess(ends[1]) >= 0:
        return low if excess(ends[0]) <= 0 else high
    return math.exp(optimize.brentq(excess, *ends, xtol=1e-6))
