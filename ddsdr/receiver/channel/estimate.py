"""The channel estimate: a synchronous average of the periods, which holds all that they tell of what repeats.

The tracking loop gives the strongest path's delay, carrier phase and gain a_n at each sample. Against those,
whatever stands still has constant harmonics h:

    y_n = a_n·Σ_k h_k·exp(j2π·k·x_n) + noise,    x_n = the sample's place in the period.

The sums s_k = Σ_n conj(a_n)·y_n·exp(−j2π·k·x_n), their Gram matrix G and the energy Σ|y_n|² are sufficient
statistics of this linear model (Kay, Fundamentals of Statistical Signal Processing: Estimation Theory). Any h
leaves the residual energy Σ|y_n|² − 2·Re(hᴴs) + hᴴGh. The estimates of two sets of samples add up to that of
both. The least residual of all, that of a free h, is the noise, and needs no model of the channel.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ddsdr.model.arrays import Array
from ddsdr.model.energy import WindowEnergy
from ddsdr.model.fourier import harmonic_numbers, ramp, turn
from ddsdr.model.noise import conjugate_gradients
from ddsdr.receiver.channel.gram import PRECISION, Gram
from ddsdr.receiver.fit.likelihood import RESIDUAL_FLOOR
from ddsdr.receiver.loop.replica import Replica, RollOff
from ddsdr.receiver.probabilities import LIKELY_SIGMAS

_SPARE_DIMENSIONS = 0.4  # of those that repeat: with fewer left over, noise cannot be told from misfit
_COLOUR_ERROR = 0.1  # of the noise in the sums, where aliases of coloured noise drift apart


class Noise(NamedTuple):
    """The part of the samples that does not repeat.

    Attributes:
        is_known: false if there were too few periods to tell it from what repeats.
        power: in one sample.
        rank: the dimensions that repeat.
        misfit_std: the standard deviation of an energy that is said to repeat.
    """

    is_known: bool
    power: float
    rank: float
    misfit_std: float


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelEstimate:
    """Delays and gains are relative to the strongest path's, at its `doppler`.

    The sums are kept as what some harmonics that fit well leave of them, so that a weak residual is not lost
    in the rounding of a strong signal.

    Attributes:
        pilot: its harmonics as they would arrive through no channel.
        fitted: those harmonics that fit well.
        residual_lines: the sums that they leave, with as many more harmonics on each side.
        residual_energy: the energy that they leave.
        count, freedom: the samples, and the complex noise dimensions that the tracking loop has left in them.
        gate: the samples in one period that the pilot fills.
        is_gated: the samples between pulses are no part of it.
        given_noise: if it is known from elsewhere, and not from the differences between periods.
    """

    replica: Replica
    doppler: float
    pilot: Array
    gram: Gram
    fitted: Array
    residual_lines: Array
    residual_energy: float
    count: int
    freedom: float
    gate: float
    is_gated: bool = False
    given_noise: Noise | None = None

    @property
    def size(self) -> int:
        """The number of harmonics, which is odd."""
        return self.pilot.size

    @property
    def period(self) -> float:
        return self.replica.form.period

    @property
    def width(self) -> float:
        """The inverse of the delay resolution."""
        return 1 / self.replica.cell

    @cached_property
    def frequencies(self) -> Array:
        return harmonic_numbers(self.size) / self.period

    @cached_property
    def sums(self) -> Array:
        return np.asarray(self._residual_sums + self.gram(self.fitted))

    @cached_property
    def energy(self) -> float:
        return self.residual_energy + float(np.vdot(self.fitted, self.sums + self._residual_sums).real)

    @property
    def harmonics(self) -> Array:
        """The least-squares h: the pilot as it arrives, with no model of the channel."""
        return np.asarray(self.fitted + self._solved(self._residual_sums))

    def wide_sums(self, margin: int) -> Array:
        """`sums`, with so many more harmonics on each side."""
        lines = resized(self.residual_lines, self.size + 2 * margin)
        return np.asarray(lines + self.gram.widened(self.fitted, margin))

    @cached_property
    def noise(self) -> Noise:
        if self.given_noise is not None:
            return self.given_noise
        repeats, rank = self._repeating_residual()
        spare, floor = self.freedom - rank, RESIDUAL_FLOOR * self.energy / self.count
        if spare < _SPARE_DIMENSIONS * rank:
            power = max(self.residual_energy / self.freedom, floor)
            return Noise(False, power, min(rank, self.count), math.inf)
        power, colour = max((self.residual_energy - repeats) / spare, floor), self.replica.colours[0]
        spread = math.sqrt(rank * colour * self.freedom / spare)
        if rank > 1.05 * self.gate:
            spread = math.hypot(spread, _COLOUR_ERROR * rank * min(10 * abs(colour - 1) + 0.2, 1))
        return Noise(True, power, rank, power * spread)

    @property
    def noise_density(self) -> float:
        """N0 under the pilot: the energy that noise gives to each dimension of a fit."""
        return self.noise.power * self.replica.colours[0]

    def misfit(self, residual: float) -> float:
        """The part of a fit's residual energy that repeats. By chance it can be negative."""
        return residual - self.noise.power * self.freedom

    def least_misfit(self, residual: float) -> float:
        """As much of that as chance does not explain."""
        return max(self.misfit(residual) - LIKELY_SIGMAS * self.noise.misfit_std, 0.0)

    def through(self, roll_off: RollOff | None) -> HarmonicLikelihood:
        """The likelihood of the pilot behind this filter."""
        if roll_off is None:
            return HarmonicLikelihood(self, self.pilot)
        return HarmonicLikelihood(self, self.pilot * roll_off.at(self.frequencies + self.doppler))

    def __add__(self, other: ChannelEstimate) -> ChannelEstimate:
        other = other._with_size(self.size)._about(self.fitted)
        return replace(
            self,
            gram=self.gram + other.gram,
            residual_lines=self.residual_lines + other.residual_lines,
            residual_energy=self.residual_energy + other.residual_energy,
            count=self.count + other.count,
            freedom=self.freedom + other.freedom,
        )

    def emptied(self) -> ChannelEstimate:
        """That of no samples, to which others can be added."""
        zeros = np.zeros_like(self.residual_lines)
        gram = Gram(np.zeros_like(self.gram.lags))
        return replace(self, gram=gram, residual_lines=zeros, residual_energy=0.0, count=0, freedom=0.0)

    def relative_to(self, delay: float, gain: complex) -> ChannelEstimate:
        """With delays and gains that are relative to those of another path, which has these."""
        cycles = delay / self.period
        return replace(
            self,
            gram=Gram(abs(gain) ** 2 * ramp(cycles, self.gram.lags.size) * self.gram.lags),
            fitted=self.fitted * turn(delay * self.frequencies) / gain,
            residual_lines=np.conj(gain)
            * turn(cycles * harmonic_numbers(3 * self.size))
            * self.residual_lines,
        )

    def without(self, harmonics: Array) -> ChannelEstimate:
        """As if these harmonics had been subtracted from the samples."""
        return replace(self, fitted=self.fitted - harmonics)._about(self.fitted)

    @property
    def _residual_sums(self) -> Array:
        return resized(self.residual_lines, self.size)

    def _about(self, fitted: Array) -> ChannelEstimate:
        """The same estimate, kept as what other harmonics leave."""
        change = self.fitted - fitted
        lines = self.residual_lines + self.gram.widened(change, self.size)
        added = float(np.vdot(change, resized(lines, self.size) + self._residual_sums).real)
        return replace(
            self, fitted=fitted, residual_lines=lines, residual_energy=self.residual_energy + added
        )

    def _with_size(self, size: int) -> ChannelEstimate:
        if size == self.size:
            return self
        lags = np.pad(self.gram.lags, (0, 2 * size))[: 2 * size]
        return replace(
            self,
            pilot=resized(self.pilot, size),
            gram=Gram(lags),
            fitted=resized(self.fitted, size),
            residual_lines=resized(self.residual_lines, 3 * size),
        )

    def _solved(self, sums: Array) -> Array:
        """The harmonics that have these sums, as far as the samples tell them."""
        ridge = PRECISION * self.gram.diagonal
        return conjugate_gradients(lambda values: self.gram(values) + ridge * values, sums, 1e-3)

    def _repeating_residual(self) -> tuple[float, float]:
        """The residual's energy that free harmonics explain, and how many dimensions those have."""
        best = self._solved(self._residual_sums)
        repeats = float(np.vdot(best, 2 * self._residual_sums - self.gram(best)).real)
        if self.size <= self.gate + 4:
            return repeats, self.gate
        # Hutchinson's estimate of a trace: the part of a random probe that lies where the samples reach.
        probe = turn(np.random.default_rng(0).random(self.size))
        return repeats, max(float(np.vdot(probe, self._solved(self.gram(probe))).real), self.gate)


@dataclass(frozen=True, eq=False)
class HarmonicLikelihood:
    """Delayed copies of `harmonics` in an estimate, as a `Model` for the grid search and for Gauss-Newton.

    Its data are the estimate's sums, and the Doppler shift is no parameter.
    """

    estimate: ChannelEstimate
    harmonics: Array
    steps = 1

    @property
    def period(self) -> float:
        return self.estimate.period

    @property
    def duration(self) -> float:
        return self.estimate.period

    @property
    def width(self) -> float:
        return self.estimate.width

    @property
    def doppler(self) -> float:
        return self.estimate.doppler

    @property
    def freedom(self) -> float:
        return self.estimate.freedom

    @property
    def dimensions(self) -> float:
        """How many independent values a correlation with these harmonics sums."""
        power = np.abs(self.harmonics) ** 2
        return min(float(power.sum() ** 2 / (power**2).sum()), self.estimate.noise.rank)

    @property
    def energy_series(self) -> Array:
        return WindowEnergy(self.estimate.gram.lags[: self.estimate.size].conj()).series(self.harmonics)

    def delayed(self, delays: ArrayLike) -> Array:
        size = self.harmonics.size
        return np.asarray(self.harmonics * ramp(-np.asarray(delays) / self.period, size, -(size // 2)))

    def derivatives(self, delay: ArrayLike, doppler: ArrayLike) -> Array:
        value = self.delayed(delay)
        slope = value * (-2j * np.pi * self.estimate.frequencies)
        return np.stack([value, slope, np.zeros_like(value)], axis=-2)

    def observe(self, data: Array) -> tuple[Array, Array]:
        return data, np.full(len(data), self.estimate.energy)

    def weigh(self, samples: Array) -> Array:
        return self.estimate.gram(samples)

    def spectrum(self, weighed: Array, count: int) -> Array:
        extra = (count - weighed.shape[-1]) // 2
        return np.pad(weighed, [(0, 0), (0, 0), (extra, extra)]).astype(np.complex64)


def resized(harmonics: Array, size: int) -> Array:
    """Harmonics about k = 0, cut or padded to another number of them."""
    below = size // 2 - harmonics.size // 2
    if below < 0:
        return harmonics[-below : size - below]
    return harmonics if size == harmonics.size else np.pad(harmonics, (below, size - harmonics.size - below))
