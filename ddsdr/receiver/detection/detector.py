"""The detector of a continuous pilot: a matched-filter bank over delay and Doppler, with a CFAR threshold.

    E/N0 = max over (τ, ν) of Σ_segments |vᴴWy|² / (vᴴWv) / N0

v is the pilot as sampled, aliases included, W the inverse of the noise's covariance, and N0 comes from what
the peak leaves. This is the generalized likelihood ratio test for unknown gains and noise (Kay, Fundamentals
of Statistical Signal Processing: Detection Theory).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.threshold import Threshold
from ddsdr.receiver.fit.grid import SUMMIT_SHARE, Grid
from ddsdr.receiver.fit.refine import refine

_CANDIDATES = 3  # refined; verification then compares all rivals
_QUICK_SAMPLES = 2**14  # a longer block gets one, and coarsely
_UNDER_THE_NOISE = 0.2  # of the block's energy
_SUMMIT_ERROR = 0.1  # in cells
_SAMPLE_CELLS = 12  # what a sample costs, in cells of the grid
_TOLERANCE = 0.03  # of the peak's distance from the threshold; the loop refines further


@dataclass(frozen=True)
class Candidate:
    """A peak. Its delay counts from the block's first sample, and holds `centre` seconds after it."""

    delay: float
    doppler: float
    delay_variance: float
    doppler_variance: float
    power: float  # |gain|²
    noise: float  # N0
    dc: complex
    centre: float
    coherent: int  # periods that were summed in phase
    margin: float = math.inf  # of a pulse: its log-odds against the next peak
    drift: float = 0.0


@dataclass(frozen=True)
class Detection:
    """The highest peak's E/N0. Above the threshold it gives a candidate. Noise alone adds `noise_en0`."""

    en0: float
    threshold: float
    candidate: Candidate | None = None
    noise_en0: float = 1.0


class Detector:
    """Sums `coherent` periods in phase, and `segments` such sums in power, over `centre` ± `span` Hz.

    If `drifting`, the delay drifts as each Doppler shift implies, as it does between two crystals.
    """

    def __init__(
        self,
        config: ReceiverConfig,
        coherent: int,
        segments: int,
        span: float,
        centre: float = 0.0,
        drifting: bool = False,
    ) -> None:
        self.config, self.span = config, span
        window = config.window(fit_dc=True, periods=coherent, doppler=centre)
        self.window = replace(window, sampling=replace(window.sampling, searched=True))
        self._carrier = config.carrier if drifting else None
        self.grid = Grid(self.window, span, segments, self._carrier)
        self.periods, self.segments = coherent * segments, segments
        per_period = self.window.sampling.samples_per_period
        self.starts = np.round(np.arange(segments) * coherent * per_period).astype(int)
        self.offsets = -self.starts / self.window.sampling.rate
        self.length = int(self.starts[-1]) + self.window.sampling.length
        self.dimensions = segments * self.window.freedom  # of the noise
        self._levels: dict[float, float] = {}

    @property
    def cost(self) -> int:
        """In cells of the grid."""
        return self.grid.size * (2 if self._carrier else 1) + _SAMPLE_CELLS * self.length * (
            1 if self.window.sampling.weights.white else 2
        )

    def level(self, pfa: float) -> float:
        if pfa not in self._levels:
            self._levels[pfa] = self._threshold.level(pfa, len(self.starts) * (self.window.freedom - 1) - 1)
        return self._levels[pfa]

    def _cut(self, samples: Array) -> Array:
        padded = np.pad(samples, (0, max(0, self.length - samples.size)))
        return np.asarray(padded[self.starts[:, None] + np.arange(self.window.sampling.length)])

    def _weighed(self, segments: Array) -> Array:
        """W·samples as one search problem, scaled so that noise alone has unit power."""
        weighed, energy = self.window.observe(segments[None])
        return np.asarray(
            weighed / math.sqrt(energy[0] / len(segments) / self.window.freedom if energy[0] > 0 else 1.0)
        )

    def detect(self, samples: Array, pfa: float, at_least: float = 0.0) -> Detection:
        """`at_least` raises the threshold to that E/N0."""
        segments, level = self._cut(samples), max(self.level(pfa), at_least)
        points, powers = self.grid.summits(self._weighed(segments), self.offsets, _CANDIDATES)
        if not powers.size:
            return Detection(0.0, level)
        total = len(segments) * self.window.freedom
        hopeful = min(float(powers[0]) / SUMMIT_SHARE, total)
        if hopeful * total < level * (total - hopeful):
            return Detection(float(powers[0]), level)

        en0 = float(powers[0]) * total / max(total - powers[0], 0.01 * total)
        if self._carrier and en0 < level:
            return Detection(en0, level)
        if self._carrier or (
            self.length > _QUICK_SAMPLES and 2 * level < powers[0] < _UNDER_THE_NOISE * total
        ):
            return self._unrefined(segments, points[0], en0, level)

        window = replace(self.window, doppler=float(points[0, 1]))
        points = points[: 1 if powers[0] > 4 * level or self.length > _QUICK_SAMPLES else None, None]
        data = np.broadcast_to(segments, (len(points), *segments.shape))
        edge = abs(self.window.doppler) + self.span
        tolerance = _TOLERANCE * max(
            abs(float(powers[0]) - level), 0.25 * level * (self.length > _QUICK_SAMPLES), 1.0
        )
        fit = refine(window, data, points, offsets=self.offsets, max_doppler=edge, tolerance=tolerance)
        fit = fit[np.argsort(fit.residual)[:1]]
        en0 = float((fit.energy - fit.residual)[0] / fit.noise[0])
        if en0 < level:
            return Detection(en0, level)
        (delay, doppler), gains, dc = fit.points[0, 0], fit.gains[0, :, 0], 0j
        if window.dc_frequency is not None:
            dc = complex(window.dc_level(segments[0] - gains[0] * window.signal(delay, doppler)))
            dc *= complex(window.dc_shape[0])
        candidate = Candidate(
            delay=float(delay),
            doppler=float(doppler),
            delay_variance=float(fit.variances[0, 0, 0]),
            doppler_variance=float(fit.variances[0, 0, 1]),
            power=float(np.mean(np.abs(gains) ** 2)) * (1 - min(len(segments) / en0, 0.9)),
            noise=float(fit.noise[0]),
            dc=dc,
            centre=self.length / 2 / window.sampling.rate,
            coherent=window.sampling.periods,
        )
        return Detection(en0, level, candidate, self.segments)

    def _unrefined(self, segments: Array, point: Array, en0: float, level: float) -> Detection:
        """A clear peak of a pilot under the noise: the grid gives all that the loop needs to start."""
        window, count = self.window, len(segments)
        noise = float(window.energy(segments).sum()) / (count * window.freedom + en0)
        energy = float(window.energy_series[window.energy_series.size // 2].real)
        dc = 0j if window.dc_frequency is None else complex(window.dc_level(segments[0]) * window.dc_shape[0])
        centre, drift = self.length / 2 / window.sampling.rate, -float(point[1]) / (self._carrier or math.inf)
        candidate = Candidate(
            delay=float(point[0]) + drift * centre,
            doppler=float(point[1]),
            delay_variance=(_SUMMIT_ERROR / window.width) ** 2,
            doppler_variance=(_SUMMIT_ERROR / window.duration) ** 2,
            power=(en0 / count - 1) * noise / energy,
            noise=noise,
            dc=dc,
            centre=centre,
            coherent=window.sampling.periods,
            drift=drift,
        )
        return Detection(float(en0), level, candidate, self.segments)

    def power_map(self, samples: Array, start: float) -> tuple[Array, Array, Iterator[tuple[int, Array]]]:
        """Delays, from `start` seconds before the first sample; Dopplers; and the map's rows in chunks."""
        chunks = self.grid.chunks(self._weighed(self._cut(samples)), self.offsets - start)
        return (
            self.grid.delays,
            self.grid.dopplers,
            ((first, rows[0] / self.segments) for first, rows in chunks),
        )

    @cached_property
    def _threshold(self) -> Threshold:
        # Where sidelobes are unlikely and costly to find they are left out, which only raises the threshold.
        power = np.abs(self.window.coefficients) ** 2
        concentrated = power.sum() ** 2 / (power**2).sum() < 0.1 * power.size
        sidelobes = None
        if self.grid.size <= 2**17 or concentrated:
            sidelobes = self.grid.sidelobes(self.window.signal(self.window.period / 3, self.window.doppler))
        return Threshold(self.window, self.span, len(self.starts), sidelobes)
