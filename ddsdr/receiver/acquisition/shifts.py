"""The cross-ambiguity function of a channel estimate, at every delay and at Doppler shifts 1/T0 apart.

A shift of m/T0 repeats with the period as well, and only moves every harmonic by m places. So one estimate
holds all those shifts, and the energy that the pilot p explains at (τ, m) is

    |Σ_k conj(p_k)·exp(j2π·k·τ/T0)·s_(k+m)|² / pᴴGp.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.receiver.channel.estimate import ChannelEstimate, HarmonicLikelihood, resized
from ddsdr.receiver.fit.grid import Grid
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.fit.refine import refine
from ddsdr.receiver.loop.replica import Replica, RollOff

_MOST_CELLS = 2**24
_MOST_PEAKS = 256


@dataclass(frozen=True)
class Peak:
    """`delay` counts from the strongest tracked path's, and `doppler` is in hertz."""

    delay: float
    doppler: float
    gain: complex
    explained: float


class ShiftSearch:
    """An estimate as a `Model` of some pilot at every shift up to `span` hertz from zero.

    Args:
        harmonics: of that pilot, before any filter; by default the one that was sent.
        replica: whose filters it passes; by default the estimate's.
    """

    steps = 1

    def __init__(
        self,
        estimate: ChannelEstimate,
        span: float,
        harmonics: Array | None = None,
        replica: Replica | None = None,
    ) -> None:
        self.estimate, self.replica = estimate, replica or estimate.replica
        sent = resized(self.replica.form.pilot.coefficients, estimate.size)
        self.harmonics = sent if harmonics is None else harmonics
        unshifted = HarmonicLikelihood(estimate, self.harmonics * self._passed(np.array(estimate.doppler)))
        self.period = self.duration = estimate.period
        self.width, self.doppler, self.freedom = estimate.width, estimate.doppler, estimate.freedom
        self.weigh, self.observe = unshifted.weigh, unshifted.observe
        self.energy_series = unshifted.energy_series
        wanted = 0 if estimate.is_gated else math.floor((span + abs(self.doppler)) * self.period + 0.5)
        self.shifts = min(wanted, _MOST_CELLS // (8 * estimate.size), estimate.size)
        self._span, self._sums = span, estimate.wide_sums(self.shifts)

    def mirrored(self) -> ShiftSearch:
        """The same for the pilot with its spectrum inverted."""
        return ShiftSearch(self.estimate, self._span, self.harmonics[::-1].conj())

    def narrowed(self, width: float, span: float) -> ShiftSearch:
        """The same for the pilot behind a filter of this two-sided width."""
        replica = replace(self.replica, roll_off=RollOff(np.array([0.4, 0.6]) * width, np.array([1.0, 0.0])))
        passes = np.abs(self.estimate.frequencies) < 0.6 * width + span
        return ShiftSearch(self.estimate, span, self.harmonics * passes, replica)

    def spectrum(self, weighed: Array, count: int) -> Array:
        return weighed.astype(np.complex64)

    def derivatives(self, delay: ArrayLike, doppler: ArrayLike) -> Array:
        frequencies = self.estimate.frequencies
        delayed = turn(-np.asarray(delay)[..., None] * frequencies)
        value = self.harmonics * self._passed(np.asarray(doppler)) * delayed
        return np.stack([value, value * (-2j * np.pi * frequencies), np.zeros_like(value)], axis=-2)

    def highest(self) -> tuple[Array, Array]:
        """The grid's peaks that could be the highest, and their energies."""
        scale, grid = math.sqrt(self.estimate.energy), Grid(self, self.shifts / self.period)
        _, points, powers = grid.peaks(self._sums[None, None] / scale, np.zeros(1), _MOST_PEAKS)
        points[:, 0] = wrap(points[:, 0], self.period)
        return points, powers * scale**2

    def highest_beside(self, without: Array, guard: tuple[float, float]) -> float:
        """The highest energy with these harmonics taken out, but for the delays in this span."""
        scale, grid = math.sqrt(self.estimate.energy), Grid(self, self.shifts / self.period)
        sums = (self._sums - self.estimate.gram.widened(without, self.shifts)) / scale
        outside = (grid.delays - guard[0]) % self.period > guard[1] - guard[0]
        chunks = grid.chunks(sums[None, None], np.zeros(1))
        return max(float(power[..., outside].max(initial=0.0)) for _, power in chunks) * scale**2

    def refined(self, points: Array) -> list[Peak]:
        """The peaks at these (delay, Doppler) points, strongest first."""
        fit = refine(self, self._sums_at(points[:, None, 1]), points[:, None], tolerance=0.01)
        found = zip(fit.points[:, 0], fit.gains[:, 0, 0], fit.energy - fit.residual, strict=True)
        peaks = [Peak(float(at[0]), float(at[1]), complex(gain), float(energy)) for at, gain, energy in found]
        return sorted(peaks, key=lambda peak: -peak.explained)

    def correlation(self, one: Peak, other: Peak) -> float:
        """The squared correlation of the pilot at two delays of one Doppler shift."""
        signals = np.array([self._signal(one), self._signal(other)])
        products = signals.conj() @ self.weigh(signals).T
        return float(abs(products[0, 1]) ** 2 / (products[0, 0] * products[1, 1]).real)

    def behind_smooth_filter(self, peak: Peak, order: int) -> float:
        """The energy that the peak explains if the link's response is any polynomial of this order."""
        power, frequencies = np.abs(self.harmonics) ** 2, self.estimate.frequencies
        places = frequencies / np.abs(frequencies[power > 1e-4 * power.max()]).max()
        columns = self._signal(peak) * legendre.legvander(places, order).T
        match = columns.conj() @ self._sums_at(np.array(peak.doppler))
        gains = np.linalg.lstsq(columns.conj() @ self.weigh(columns).T, match, rcond=1e-9)[0]
        return float(np.vdot(match, gains).real)

    def _signal(self, peak: Peak) -> Array:
        return np.asarray(self.derivatives(np.array(peak.delay), np.array(peak.doppler))[0])

    def _sums_at(self, doppler: Array) -> Array:
        first = np.rint((doppler - self.doppler) * self.period).astype(int) + self.shifts
        return np.asarray(self._sums[first[..., None] + np.arange(self.estimate.size)])

    def _passed(self, doppler: Array) -> Array:
        sampling, frequencies = self.replica.form.sampling, self.estimate.frequencies
        passed = sampling.passed(frequencies, doppler[..., None]) * sampling.gains(frequencies, doppler)
        return np.asarray(passed * self.replica.filter_gains(frequencies + doppler[..., None]))
