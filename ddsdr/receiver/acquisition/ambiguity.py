"""Choose among the Doppler shifts 1/T0 apart, which the repetition cannot tell from each other."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import harmonic_numbers, turn
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.threshold import DECISIVE
from ddsdr.receiver.fit.grid import Grid
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.fit.refine import refine

CLEARLY_BETTER = 1.5  # times the energy explained
_MOST_CELLS = 2**24
_MOST_PEAKS = 256
_FEW_PEAKS = 6
_SIDELOBE, _TWIN = 0.25, 0.5  # likenesses: another peak of the same path, and one that a misfit could favour
_FILTER_ORDER = 3  # of the smooth response that may pass for a chirp's Doppler shift
_AGREES = 3.5  # standard deviations between a shift and the one that the drift implies
_ECHO_BIAS = 0.1  # in cells, for an echo as strong as the lead
_CARRIER_DOUBT = 0.003  # of the shift


@dataclass(frozen=True)
class Peak:
    """A place of the pilot in the fold: `delay` from the lead's, and `doppler` in hertz."""

    delay: float
    doppler: float
    gain: complex
    explained: float


@dataclass(frozen=True)
class Choice:
    """`likeness` is that of the closest sidelobe at the same Doppler shift."""

    peak: Peak
    ambiguous: bool = False
    likeness: float = 0.0


class Shifted:
    """A fold, as a `Model` of some pilot at every shift up to `span` hertz from zero."""

    steps = 1

    def __init__(self, estimate: ChannelEstimate, harmonics: Array, span: float) -> None:
        self.estimate, self.harmonics = estimate, harmonics
        self.period, self.duration, self.width = estimate.period, estimate.duration, estimate.width
        self.doppler, self.freedom, self.weigh, self.observe = (
            estimate.doppler,
            estimate.freedom,
            estimate.weigh,
            estimate.observe,
        )
        most = min(_MOST_CELLS // (8 * estimate.size), estimate.size)
        self.shifts = (
            0
            if estimate.gated
            else min(math.floor((span + abs(estimate.doppler)) * estimate.period + 0.5), most)
        )
        self._sums = estimate.wide_sums(self.shifts)
        cut = copy.copy(estimate)
        cut.harmonics = harmonics * self._passed(np.array(estimate.doppler))
        self.energy_series = cut.energy_series

    def spectrum(self, weighed: Array, count: int) -> Array:
        return weighed.astype(np.complex64)

    def derivatives(self, delay: ArrayLike, doppler: ArrayLike) -> Array:
        frequencies = self.estimate.frequencies
        value = (
            self.harmonics
            * self._passed(np.asarray(doppler))
            * turn(-np.asarray(delay)[..., None] * frequencies)
        )
        return np.stack([value, value * (-2j * np.pi * frequencies), np.zeros_like(value)], axis=-2)

    def sums(self, doppler: Array) -> Array:
        first = np.rint((doppler - self.doppler) * self.period).astype(int) + self.shifts
        return np.asarray(self._sums[first[..., None] + np.arange(self.estimate.size)])

    def highest(self, less: Array | None = None) -> tuple[Array, Array]:
        """The peaks that could be the highest, and their energies, with `less` taken off the sums."""
        scale = math.sqrt(self.estimate.energy)
        sums = self._sums if less is None else self._sums - less
        grid = Grid(self, self.shifts / self.period)
        _, points, powers = grid.peaks(sums[None, None] / scale, np.zeros(1), _MOST_PEAKS)
        points[:, 0] = wrap(points[:, 0], self.period)
        return points, powers * scale**2

    def peaks(self, points: Array) -> list[Peak]:
        """Refined, strongest first."""
        fit = refine(self, self.sums(points[:, None, 1]), points[:, None], tolerance=0.01)
        found = zip(fit.points[:, 0], fit.gains[:, 0, 0], fit.energy - fit.residual, strict=True)
        peaks = [Peak(float(at[0]), float(at[1]), complex(gain), float(energy)) for at, gain, energy in found]
        return sorted(peaks, key=lambda peak: -peak.explained)

    def signal(self, peak: Peak) -> Array:
        return np.asarray(self.derivatives(np.array(peak.delay), np.array(peak.doppler))[0])

    def behind_any_filter(self, peak: Peak) -> float:
        """The energy that the peak explains if the link's response is any smooth curve."""
        power = np.abs(self.harmonics) ** 2
        frequencies = (
            self.estimate.frequencies / np.abs(self.estimate.frequencies[power > 1e-4 * power.max()]).max()
        )
        columns = self.signal(peak) * legendre.legvander(frequencies, _FILTER_ORDER).T
        match = columns.conj() @ self.sums(np.array(peak.doppler))
        return float(
            np.vdot(match, np.linalg.lstsq(columns.conj() @ self.weigh(columns).T, match, rcond=1e-9)[0]).real
        )

    def _passed(self, doppler: Array) -> Array:
        sampling, frequencies = self.estimate.replica.form.sampling, self.estimate.frequencies
        shifted = frequencies + doppler[..., None]
        passed = sampling.passed(frequencies, doppler[..., None]) * sampling.gains(frequencies, doppler)
        return np.asarray(passed * self.estimate.replica.filter_gains(shifted))


def sent_harmonics(estimate: ChannelEstimate) -> Array:
    """The pilot's own, before any filter, on the fold's frequencies."""
    coefficients = estimate.replica.form.pilot.coefficients
    index = harmonic_numbers(estimate.size) + coefficients.size // 2
    return np.asarray(
        np.where((index >= 0) & (index < coefficients.size), coefficients[index % coefficients.size], 0)
    )


def choose(
    config: ReceiverConfig, shifted: Shifted, drift: float, drift_std: float, near: float | None
) -> Choice:
    """The peak that the pilot is at. It may lie outside the span, if nothing inside can match it.

    An echo has the lead's crystals, so of its twins the one `near` the lead's Doppler shift is taken.
    """
    estimate = shifted.estimate
    points, _ = shifted.highest()
    if math.isinf(config.first_ambiguity):
        points = points[:_FEW_PEAKS]
    peaks = shifted.peaks(np.vstack([points, [0.0, estimate.doppler]]))
    best = peaks[0]
    density = estimate.split.noise * estimate.colour
    misfit = max(estimate.misfit(estimate.energy - best.explained) - 3 * estimate.split.doubt, 0.0)

    rows: dict[int, Peak] = {}
    for peak in peaks:
        if peak.explained * CLEARLY_BETTER > best.explained:
            rows.setdefault(round((peak.doppler - estimate.doppler) * estimate.period), peak)
    if near is None:
        chosen, ambiguous = _by_shift(config, shifted, list(rows.values()), misfit, drift, drift_std)
    else:
        chosen, ambiguous = min(rows.values(), key=lambda peak: abs(peak.doppler - near)), False

    signal, likeness = shifted.signal(chosen), 0.0
    weighed = estimate.weigh(signal)
    for peak in peaks:
        if (
            abs(peak.doppler - chosen.doppler) * estimate.period
            < 0.5
            < abs(wrap(peak.delay - chosen.delay, estimate.period)) * estimate.width
        ):
            other = shifted.signal(peak)
            alike = (
                abs(np.vdot(other, weighed)) ** 2
                / (np.vdot(signal, weighed) * np.vdot(other, estimate.weigh(other))).real
            )
            likeness = max(likeness, alike)
            lead = chosen.explained - peak.explained - (misfit if alike > _TWIN else 0.0)
            ambiguous |= bool(alike > _SIDELOBE and lead < DECISIVE * density)
    return Choice(chosen, ambiguous, likeness)


def _by_shift(
    config: ReceiverConfig, shifted: Shifted, twins: list[Peak], misfit: float, drift: float, drift_std: float
) -> tuple[Peak, bool]:
    """Of the best peak at each shift, strongest first, the one to take and whether that is in doubt."""
    if len(twins) == 1:
        return twins[0], False
    estimate = shifted.estimate
    density, best = estimate.split.noise * estimate.colour, twins[0]
    inside = [peak for peak in twins if abs(peak.doppler) <= config.doppler_span + 0.1 / estimate.period]
    # Without a carrier, only a drift of zero says something: one clock, and no motion.
    implied, doubt = 0.0, math.inf
    if config.carrier:
        implied = -drift * config.carrier
        doubt = math.hypot(drift_std * config.carrier, _CARRIER_DOUBT * implied, 0.05 / estimate.period)
    elif abs(drift) < _AGREES * drift_std < 0.1 * config.drift_std:
        doubt = 0.5 / estimate.period / _AGREES
    nearest = min(twins, key=lambda peak: abs(peak.doppler - implied))

    # A difference smaller than what no peak explains, or than what a filter could make, settles nothing.
    by_fit = [peak for peak in twins if best.explained - peak.explained < DECISIVE * density + misfit]
    tried = dict.fromkeys([*twins[:2], *inside[:2], nearest])
    filtered = {peak: shifted.behind_any_filter(peak) for peak in tried}
    most = max(filtered.values())
    slack = (DECISIVE + _FILTER_ORDER) * density + max(
        estimate.misfit(estimate.energy - most) - 3 * estimate.split.doubt, 0.0
    )
    possible = list(dict.fromkeys([*by_fit, *(peak for peak in tried if most - filtered[peak] < slack)]))

    if config.carrier and nearest != best:
        # An echo that moves changes its bias over the block, which passes for drift.
        bias = _ECHO_BIAS * math.sqrt(misfit / best.explained) / estimate.width
        doubt = math.hypot(doubt, bias * config.sampling.rate / estimate.count * config.carrier)
    distances = [abs(peak.doppler - implied) / doubt for peak in possible]
    # Where the fit agrees with the drift, less is asked of the drift.
    odds = DECISIVE * (1 if nearest == best else 2)
    by_drift = [
        peak
        for peak, distance in zip(possible, distances, strict=True)
        if distance**2 - min(distances) ** 2 < 2 * odds
    ]
    if len(by_drift) == 1 and min(distances) < _AGREES:
        clean_elsewhere = by_fit == [best] != by_drift and not misfit and best in inside
        if clean_elsewhere and not config.carrier:
            return best, False
        return by_drift[0], clean_elsewhere
    allowed = [peak for peak in possible if peak in inside]
    if not allowed:
        return best, len(by_fit) > 1 and config.max_doppler is None
    fitting = [
        peak for peak in allowed if allowed[0].explained - peak.explained < DECISIVE * density + misfit
    ]
    return allowed[0], len(fitting) > 1


def mirrored(shifted: Shifted, span: float) -> Shifted:
    """The same, for the pilot with its spectrum inverted."""
    return Shifted(shifted.estimate, shifted.harmonics[::-1].conj(), span)


def narrowed(shifted: Shifted, width: float, span: float) -> Shifted:
    """The same, for the pilot behind a filter of this two-sided width."""
    estimate = copy.copy(shifted.estimate)
    estimate.replica = replace(
        estimate.replica, roll_off=(np.array([0.4, 0.6]) * width, np.array([1.0, 0.0]))
    )
    return Shifted(estimate, shifted.harmonics * (np.abs(estimate.frequencies) < 0.6 * width + span), span)
