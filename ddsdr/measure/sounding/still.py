"""The still channel of a fold: its paths, its frequency response and its power-delay profile."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from ddsdr.measure.sounding.fold_sum import FoldSum
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import synthesize, turn
from ddsdr.model.noise import conjugate_gradients
from ddsdr.receiver.channel.analysis import USUAL_PATHS, analyze_channel
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.channel.paths import PathModel, dimensions, fit_paths, resolve
from ddsdr.receiver.fit.likelihood import wrap

EMPTY = 1e-3  # of the mean power of the pilot's harmonics
NOISE_EVIDENCE = 7.0  # beyond the logarithm of the number of cells: noise passes in one profile in 1,000
_STEPS = 3  # of the delay grid in each cell
_TRUST = 0.01  # a harmonic with this share of the mean power is half measured and half taken from the paths
_SHARED = 0.9  # the squared overlap past which two harmonics cannot be told apart
_NOTABLE_OVERLAP = 0.1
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
        lags: the grid, in seconds after the lead. It covers one period.
        pulse: one path's profile about its own delay, with a peak of 1, on the same grid.
        width: between that pulse's half-power points.
    """

    def __init__(self, estimate: ChannelEstimate, threshold_db: float) -> None:
        power = np.abs(estimate.plain) ** 2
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
        # Echoes come late, so most of the period lies after the lead.
        self.before = count // 4
        self.step = estimate.period / count
        self.lags = (np.arange(count) - self.before) * self.step
        self._origin = turn(self.lags[0] * self.frequencies)
        self.pulse = np.abs(self.over_delay(self.taper)) ** 2
        falling = self.pulse[self.before : self.before + _STEPS + 1]
        self.width = 2 * self.step * float(np.interp(-0.5, -falling, np.arange(falling.size)))

    def over_delay(self, response: Array) -> Array:
        return synthesize(response * self._origin, self.lags.size, self.lags.size)

    def filter(self, estimate: ChannelEstimate, trust: float) -> Array:
        """Takes a fold's sums to tapered gains, without raising the noise of the weak harmonics far."""
        return np.asarray(
            self.taper * estimate.plain.conj() / (np.abs(estimate.plain) ** 2 + trust * self.mean_power)
        )

    def sidelobe(self, estimate: ChannelEstimate, weights: Array) -> float:
        """The highest that one path leaves beside its pulse after this filter, over its peak, in power."""
        highest = 0.0
        for steps in range(_TRIED_DELAYS):
            path = estimate.weigh(estimate.plain * turn(-steps * self.step * self.frequencies))
            power = np.roll(np.abs(self.over_delay(weights * path)) ** 2, -steps)
            highest = max(highest, float((power / power.max() - self.pulse).max()))
        return highest

    def painted(self, lines: Array) -> Array:
        """The profile of paths with these powers at `lags`."""
        pulse = fft.rfft(np.roll(self.pulse, -self.before))
        return np.asarray(np.maximum(fft.irfft(fft.rfft(lines) * pulse, lines.size), 0.0))


class Still:
    """What repeats in a fold. Delays and gains are relative to its lead's.

    The profile is that of the resolved paths, as if the pilot were flat, plus that of what they leave.
    So the pilot's own sidelobes stay only on the remainder.
    """

    def __init__(self, estimate: FoldSum, band: Band, most_paths: int) -> None:
        most = max(1, min(most_paths, int(dimensions(estimate) / _DIMENSIONS_PER_PATH)))
        channel = resolved(estimate, most if estimate.dc_harmonic is None else min(most, USUAL_PATHS))
        if estimate.dc_harmonic is not None:  # its level and the paths are fitted in turn
            estimate, channel = _with_dc(*_with_dc(estimate, channel))
            estimate, channel = _with_dc(estimate, resolved(estimate, most))
        self.estimate, self.band, self.channel = estimate, band, channel
        self._density = estimate.split.noise * estimate.colour

    @cached_property
    def floors(self) -> Array:
        """The variance of each path's bias in delay, from what the paths leave."""
        channel = self.channel
        if not channel.misfit:
            return np.zeros(len(channel.delays))
        estimate = copy.copy(self.estimate)
        estimate.replica = replace(estimate.replica, roll_off=channel.roll_off)
        estimate.lags, estimate.powers = channel.delays, np.abs(channel.gains) ** 2
        estimate.still = np.ones(len(channel.delays), bool)
        return analyze_channel(estimate, len(channel.delays)).floors

    @cached_property
    def overlaps(self) -> Array:
        """For each harmonic, its squared overlap with the others that the pilot fills: 1 in a shared bin."""
        estimate, power = self.estimate, np.abs(self.estimate.plain) ** 2
        by_lag = np.abs(estimate.weigh(np.eye(1, estimate.size)[0]) / estimate.weight) ** 2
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
            & (np.abs(self.estimate.dc_sums) < _SHARED * self.estimate.weight)
        )
        information = self.estimate.weight * np.abs(self.estimate.plain) ** 2 * (1 - self.overlaps)
        std = np.sqrt(self._density / np.where(known, information, np.nan))
        return np.where(known, self._modelled + self._remainder(1e-3 * EMPTY), np.nan), std

    @cached_property
    def harmonics(self) -> Array:
        """The pilot as it arrives."""
        return np.asarray(self.estimate.plain * (self._modelled + self._trusted))

    @cached_property
    def amplitudes(self) -> Array:
        """The channel at the band's `lags`."""
        return self.band.over_delay(self.band.taper * (self._modelled + self._trusted))

    @cached_property
    def noise(self) -> float:
        """The mean power that noise has in the profile."""
        weights = self.band.filter(self.estimate, _TRUST)
        parted = np.where(self.overlaps > _SHARED, 1.0, 1 - self.overlaps)
        return float(self._density / self.estimate.weight * np.sum(np.abs(weights) ** 2 / parted))

    @cached_property
    def threshold(self) -> float:
        """The profile counts above this power: over the noise and the sidelobes, and within its range."""
        band = self.band
        remainder = np.abs(band.over_delay(band.taper * self._trusted)).max() ** 2
        return float(
            max(
                band.range * np.abs(self.amplitudes).max() ** 2,
                (math.log(band.cells) + NOISE_EVIDENCE) * self.noise,
                2 * remainder * band.sidelobe(self.estimate, band.filter(self.estimate, _TRUST)),
            )
        )

    @cached_property
    def is_sparse(self) -> bool:
        """Whether the paths are the whole channel, as far down as the threshold.

        A crowd of them only mimics a denser one, so at most one pair may be within a cell.
        """
        if np.count_nonzero(np.diff(np.sort(self.lags)) * self.estimate.width < 1) > 1:
            return False
        remainder = np.abs(self.band.over_delay(self.band.taper * self._trusted)) ** 2
        return not self.channel.misfit or bool(
            remainder.max() < self.band.range * np.abs(self.amplitudes).max() ** 2
        )

    @property
    def lags(self) -> Array:
        """The paths' delays, within the span of the band's."""
        middle = self.band.lags[0] + self.band.period / 2
        return middle + wrap(self.channel.delays - middle, self.band.period)

    @cached_property
    def moments(self) -> Moments:
        """Of the paths if they are the whole channel; else of the profile, less the width of its pulse."""
        band = self.band
        if self.is_sparse:
            powers = np.abs(self.channel.gains) ** 2
            return Moments.of(self.lags, powers * (powers >= min(self.threshold, powers.max())))
        profile = np.abs(self.amplitudes) ** 2
        level = min(self.threshold / profile.max(), 0.5)
        whole = Moments.of(band.lags, profile * (profile > level * profile.max()))
        pulse = Moments.of(band.lags, band.pulse * (band.pulse > level))
        return Moments(whole.power / pulse.power, whole.mean, max(whole.variance - pulse.variance, 0.0))

    @cached_property
    def _modelled(self) -> Array:
        channel, estimate = self.channel, self.estimate
        paths = channel.gains @ turn(-np.outer(channel.delays, estimate.frequencies))
        if channel.roll_off is None:
            return np.asarray(paths)
        return np.asarray(
            paths * np.interp(np.abs(estimate.frequencies + estimate.doppler), *channel.roll_off)
        )

    @cached_property
    def _trusted(self) -> Array:
        return self._remainder(_TRUST)

    def _remainder(self, trust: float) -> Array:
        """The response that the paths leave, by least squares with this ridge."""
        estimate, pilot = self.estimate, self.estimate.plain
        # The Gram matrix has errors of its own, so harmonics that share a bin need a firmer hold.
        ridge = estimate.weight * (
            trust * self.band.mean_power + _TRUST * np.abs(pilot) ** 2 * (self.overlaps > _SHARED)
        )
        diagonal = estimate.weight * np.abs(pilot) ** 2 + ridge
        return conjugate_gradients(
            lambda gains: pilot.conj() * estimate.weigh(pilot * gains) + ridge * gains,
            pilot.conj() * self.channel.left,
            1e-4,
            lambda values: values / diagonal,
        )


def resolved(estimate: ChannelEstimate, most_paths: int) -> PathModel:
    return resolve(fit_paths(estimate, np.zeros((1, 1)), estimate.replica.roll_off), most_paths)


def _with_dc(estimate: FoldSum, channel: PathModel) -> tuple[FoldSum, PathModel]:
    estimate = estimate.without_dc(channel.left)
    return estimate, fit_paths(estimate, channel.delays[None], channel.roll_off)
