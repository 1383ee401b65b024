"""The still channel in an estimate: its paths, its frequency response and its power-delay profile.

The response is the paths' own, plus a ridge least-squares fit to what they leave. The profile is |IFFT|² of
that response under a Kaiser window, and the delay spread is its second central moment above a threshold
(Molisch, Wireless Communications).
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import analyze, harmonic_numbers, synthesize, turn
from ddsdr.model.noise import conjugate_gradients
from ddsdr.receiver.channel.analysis import USUAL_PATHS
from ddsdr.receiver.channel.bias import delay_bias
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.channel.order import resolve, resolved_paths
from ddsdr.receiver.channel.path_model import PathModel, fit_paths
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.probabilities import PROFILE_LLR

EMPTY = 1e-3  # of the mean power of the pilot's harmonics
_STEPS = 3  # of the delay grid in each cell
_TRUST = 0.01  # a harmonic with this share of the mean power is half measured and half taken from the paths
_SHARED = 0.9  # the squared overlap past which two harmonics cannot be told apart
_NOTABLE_OVERLAP = 0.1
_CLEAR, _FILLING_STEPS = 10.0, 3  # the first is over the profile's median
_DIMENSIONS_PER_PATH = 4
_TRIED_DELAYS = 4  # undersampled, the sidelobes change with the timing


class Moments(NamedTuple):
    """Of power over delay, in seconds."""

    power: float
    mean: float
    variance: float

    @classmethod
    def of(cls, delays: Array, powers: Array) -> Moments:
        if not powers.sum() > 0:
            return cls(0.0, 0.0, 0.0)
        mean = float(np.average(delays, weights=powers))
        return cls(float(powers.sum()), mean, float(np.average((delays - mean) ** 2, weights=powers)))

    def joined(self, other: Moments) -> Moments:
        powers = np.array([self.power, other.power])
        both = Moments.of(np.array([self.mean, other.mean]), powers)
        within = float(powers @ [self.variance, other.variance]) / (both.power or 1.0)
        return both._replace(variance=both.variance + within)


class Band:
    """The pilot's band, with a Kaiser taper whose sidelobes lie under the threshold, and a grid of delays.

    Attributes:
        lags: the grid, in seconds after the strongest path. It covers one period.
        pulse: one path's profile about its own delay, with a peak of 1, on the same grid.
        width: between that pulse's half-power points.
    """

    def __init__(self, estimate: ChannelEstimate, threshold_db: float) -> None:
        power = np.abs(estimate.pilot) ** 2
        self.mean_power = float(power[power > EMPTY * power.mean()].mean())
        self.occupied = power > EMPTY * self.mean_power
        self.frequencies, self.period, self.range = (
            estimate.frequencies,
            estimate.period,
            10 ** (-threshold_db / 10),
        )
        # The faint skirts of a spectrum would widen the band with nothing to measure in it.
        low, high = self.frequencies[power > _TRUST * self.mean_power][[0, -1]]
        self.cells = round((high - low) * estimate.period) + 1
        place = (2 * self.frequencies - low - high) * estimate.period / (self.cells + 1)
        shape = (threshold_db + 6) / 7.3  # β = 6 gives sidelobes of −44 dB, and β = 8 of −59 dB
        taper = special.i0(shape * np.sqrt(np.maximum(1 - place**2, 0))) * (np.abs(place) < 1)
        self.taper = taper / taper.sum()
        count = fft.next_fast_len(_STEPS * self.cells)
        # Echoes come late, so most of the period lies after the strongest path.
        self.before = count // 4
        self.step = estimate.period / count
        self.lags = (np.arange(count) - self.before) * self.step
        self._origin = turn(self.lags[0] * self.frequencies)
        self.pulse = np.abs(self.over_delay(self.taper)) ** 2
        falling = self.pulse[self.before : self.before + _STEPS + 1]
        self.width = 2 * self.step * float(np.interp(-0.5, -falling, np.arange(falling.size)))

    def over_delay(self, response: Array) -> Array:
        return synthesize(response * self._origin, self.lags.size, self.lags.size)

    def over_frequency(self, amplitudes: Array) -> Array:
        """The inverse of `over_delay`, inside the band."""
        lines = analyze(amplitudes, self.lags.size, self.frequencies.size)
        return np.asarray(lines * self._origin.conj() / self.lags.size)

    def filter(self, estimate: ChannelEstimate, trust: float) -> Array:
        """Takes an estimate's sums to tapered gains, without raising the noise of the weak harmonics far."""
        return np.asarray(
            self.taper * estimate.pilot.conj() / (np.abs(estimate.pilot) ** 2 + trust * self.mean_power)
        )

    def sidelobe(self, estimate: ChannelEstimate, weights: Array) -> float:
        """The highest that one path leaves beside its pulse after this filter, over its peak, in power."""
        highest = 0.0
        for steps in range(_TRIED_DELAYS):
            path = estimate.gram(estimate.pilot * turn(-steps * self.step * self.frequencies))
            power = np.roll(np.abs(self.over_delay(weights * path)) ** 2, -steps)
            highest = max(highest, float((power / power.max() - self.pulse).max()))
        return highest

    def profile_of(self, lines: Array) -> Array:
        """The profile of paths with these powers at `lags`."""
        pulse = fft.rfft(np.roll(self.pulse, -self.before))
        return np.asarray(np.maximum(fft.irfft(fft.rfft(lines) * pulse, lines.size), 0.0))


class Still:
    """What repeats in an estimate. Delays and gains are relative to its strongest path's.

    `dc_harmonic` is the number of one that was taken away with DC.

    The profile is that of the resolved paths, as if the pilot were flat, plus that of what they leave.
    So the pilot's own sidelobes stay only on the remainder.
    """

    def __init__(
        self, estimate: ChannelEstimate, dc_harmonic: int | None, band: Band, most_paths: int
    ) -> None:
        self._dc = (harmonic_numbers(estimate.size) == dc_harmonic).astype(complex)
        dimensions = estimate.through(estimate.replica.roll_off).dimensions
        most = max(1, min(most_paths, int(dimensions / _DIMENSIONS_PER_PATH)))
        model = resolved_paths(estimate, min(most, USUAL_PATHS) if self._dc.any() else most)
        if self._dc.any():  # its level and the paths are fitted in turn
            model = self._with_dc_refitted(self._with_dc_refitted(model))
            model = self._with_dc_refitted(resolved_paths(model.estimate, most))
        self.estimate, self.band, self.model = model.estimate, band, model

    @property
    def unit_en0(self) -> float:
        """The E/N0 of a path of unit gain."""
        return float(self.model.energies[0] / abs(self.model.gains[0]) ** 2 / self.estimate.noise_density)

    @cached_property
    def bias_variances(self) -> Array:
        """Of each path's delay, from what the paths leave."""
        model, count = self.model, len(self.model.delays)
        if not model.misfit:
            return np.zeros(count)
        return delay_bias(model, resolve(model, count + 1), np.abs(model.gains) ** 2, np.ones(count, bool))

    @cached_property
    def overlaps(self) -> Array:
        """For each harmonic, its squared overlap with the others that the pilot fills: 1 in a shared bin."""
        estimate, power = self.estimate, np.abs(self.estimate.pilot) ** 2
        by_lag = np.abs(estimate.gram(np.eye(1, estimate.size)[0]) / estimate.gram.diagonal) ** 2
        overlaps = np.zeros(estimate.size)
        for lag in np.flatnonzero(by_lag[1:] > _NOTABLE_OVERLAP) + 1:
            overlaps[:-lag] += by_lag[lag] * (power[lag:] > EMPTY * power[:-lag])
            overlaps[lag:] += by_lag[lag] * (power[:-lag] > EMPTY * power[lag:])
        return np.minimum(overlaps, 1.0)

    @property
    def shared(self) -> Array:
        """The pilot's harmonics that cannot be told from another."""
        return np.asarray(self.band.occupied & (self.overlaps > _SHARED))

    @cached_property
    def response(self) -> tuple[Array, Array]:
        """H at each harmonic and its standard deviation; NaN where it is empty, or shares its bin or DC's."""
        known = (
            self.band.occupied
            & ~self.shared
            & (np.abs(self.estimate.gram(self._dc)) < _SHARED * self.estimate.gram.diagonal)
        )
        information = self.estimate.gram.diagonal * np.abs(self.estimate.pilot) ** 2 * (1 - self.overlaps)
        std = np.sqrt(self.estimate.noise_density / np.where(known, information, np.nan))
        return np.where(known, self._modelled + self._remainder(1e-3 * EMPTY), np.nan), std

    @property
    def smooth_response(self) -> Array:
        """H over the pilot's band and 0 outside, taken from the paths where the pilot is too weak to tell."""
        first, last = np.flatnonzero(self.band.occupied)[[0, -1]]
        places = np.arange(self.estimate.size)
        return np.asarray((self._modelled + self._remainder(EMPTY)) * ((places >= first) & (places <= last)))

    @cached_property
    def harmonics(self) -> Array:
        """The pilot as it arrives."""
        return np.asarray(self.estimate.pilot * (self._modelled + self._trusted))

    @cached_property
    def amplitudes(self) -> Array:
        """The channel at the band's `lags`."""
        return np.asarray(self.band.over_delay(self.band.taper * self._modelled) + self._remainder_over_delay)

    @cached_property
    def noise(self) -> float:
        """The mean power that noise has in the profile."""
        weights = self.band.filter(self.estimate, _TRUST)
        distinct = np.where(self.overlaps > _SHARED, 1.0, 1 - self.overlaps)
        return float(
            self.estimate.noise_density
            / self.estimate.gram.diagonal
            * np.sum(np.abs(weights) ** 2 / distinct)
        )

    @cached_property
    def threshold(self) -> float:
        """The profile counts above this power: over the noise and the sidelobes, and within its range."""
        band = self.band
        remainder = np.abs(self._remainder_over_delay).max() ** 2
        return float(
            max(
                band.range * np.abs(self.amplitudes).max() ** 2,
                (math.log(band.cells) + PROFILE_LLR) * self.noise,
                2 * remainder * band.sidelobe(self.estimate, band.filter(self.estimate, _TRUST)),
            )
        )

    @cached_property
    def is_sparse(self) -> bool:
        """Whether the paths are the whole channel, as far down as the threshold.

        Many close ones only mimic a denser one, so at most one pair may be within a cell.
        """
        if np.count_nonzero(np.diff(np.sort(self.lags)) * self.estimate.width < 1) > 1:
            return False
        remainder = np.abs(self._remainder_over_delay) ** 2
        return not self.model.misfit or bool(
            remainder.max() < self.band.range * np.abs(self.amplitudes).max() ** 2
        )

    @property
    def lags(self) -> Array:
        """The paths' delays, within the span of the band's."""
        middle = self.band.lags[0] + self.band.period / 2
        return middle + wrap(self.model.delays - middle, self.band.period)

    @cached_property
    def moments(self) -> Moments:
        """Of the paths if they are the whole channel; else of the profile, less the width of its pulse."""
        band = self.band
        if self.is_sparse:
            powers = np.abs(self.model.gains) ** 2
            return Moments.of(self.lags, powers * (powers >= min(self.threshold, powers.max())))
        profile = np.abs(self.amplitudes) ** 2
        level = min(self.threshold / profile.max(), 0.5)
        whole = Moments.of(band.lags, profile * (profile > level * profile.max()))
        pulse = Moments.of(band.lags, band.pulse * (band.pulse > level))
        return Moments(whole.power / pulse.power, whole.mean, max(whole.variance - pulse.variance, 0.0))

    @cached_property
    def _modelled(self) -> Array:
        model, estimate = self.model, self.estimate
        paths = model.gains @ turn(-np.outer(model.delays, estimate.frequencies))
        if model.roll_off is None:
            return np.asarray(paths)
        return np.asarray(paths * model.roll_off.at(estimate.frequencies + estimate.doppler))

    @cached_property
    def _trusted(self) -> Array:
        return self._remainder(_TRUST)

    @cached_property
    def _remainder_over_delay(self) -> Array:
        """What the paths leave, at the band's `lags`.

        Each harmonic that the pilot leaves nearly empty would spread a false floor over all delays. So it is
        filled in from the delays that clearly hold power, in turn (Papoulis and Gerchberg's iteration).
        """
        band, ridge = self.band, _TRUST * self.band.mean_power
        missing = ridge / (np.abs(self.estimate.pilot) ** 2 + ridge) * (band.taper > 0)
        measured = filled = band.over_delay(band.taper * self._trusted)
        power = np.abs(measured) ** 2
        holds_power = ndimage.maximum_filter1d(power, _STEPS, mode="wrap") > _CLEAR * np.median(power)
        for _ in range(_FILLING_STEPS):
            filled = measured + band.over_delay(missing * band.over_frequency(filled * holds_power))
        return filled

    def _remainder(self, trust: float) -> Array:
        """The response that the paths leave, by least squares with this ridge."""
        estimate, pilot = self.estimate, self.estimate.pilot
        # The Gram matrix has errors of its own, so harmonics that share a bin need a firmer hold.
        ridge = estimate.gram.diagonal * (
            trust * self.band.mean_power + _TRUST * np.abs(pilot) ** 2 * (self.overlaps > _SHARED)
        )
        diagonal = estimate.gram.diagonal * np.abs(pilot) ** 2 + ridge
        return conjugate_gradients(
            lambda gains: pilot.conj() * estimate.gram(pilot * gains) + ridge * gains,
            pilot.conj() * self.model.residual_sums,
            1e-4,
            lambda values: values / diagonal,
        )

    def _with_dc_refitted(self, model: PathModel) -> PathModel:
        """With DC's harmonic set to what the paths expect there."""
        level = model.residual_sums @ self._dc / model.estimate.gram.diagonal
        return fit_paths(model.estimate.without(level * self._dc), model.delays[None], model.roll_off)
