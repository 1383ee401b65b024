"""The periods of a track, turned back and summed: all that they tell of whatever repeats.

Harmonics that share a bin drift apart, so each has a sum of its own, and their Gram matrix is kept.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from ddsdr.model.arrays import Array
from ddsdr.model.energy import WindowEnergy
from ddsdr.model.fourier import harmonic_numbers, ramp, turn
from ddsdr.model.noise import conjugate_gradients
from ddsdr.receiver.fit.likelihood import RESIDUAL_FLOOR
from ddsdr.receiver.loop.hypothesis import Hypothesis, spread_residual
from ddsdr.receiver.loop.state import LoopConfig

_BINS_PER_HARMONIC = 16  # lines between them err by under -50 dB of the residual
_DENSE_HARMONICS = 128
_MOST_DIAGONALS = 4
_RIDGE = 3e-3  # of the Gram matrix's diagonal: above the bins' error
_SPARE_DIMENSIONS = 0.4  # of those that repeat: with fewer left, noise cannot be told from misfit
_COLOUR_DOUBT = 0.1  # of the noise that a fold holds, where aliases of coloured noise drift apart


class Split(NamedTuple):
    """The residual, as noise and as what repeats. `known` is false if there were too few periods to tell."""

    known: bool
    noise: float  # power in one sample
    rank: float  # dimensions that repeat
    doubt: float  # standard deviation of an energy that is said to repeat


class ChannelEstimate:
    """A `Model` whose data are `sums`. Delays and gains are relative to the lead's, at its `doppler`."""

    steps = 1

    def __init__(
        self, hypothesis: Hypothesis, loop: LoopConfig, slices: Array, samples: Array, first: int
    ) -> None:
        self.replica = replica = hypothesis.replica
        used = slices[slices["used"][:, 0] > 0]
        sampling, strongest = replica.form.sampling, used[:, 0]
        self.period = self.duration = replica.form.period
        self.width = 1 / replica.cell
        self.doppler = float(strongest["frequency"].mean()) * sampling.rate
        self.colour = replica.colours[0]
        # The path that is reported as the earliest, if one is.
        self.first = hypothesis.reported[0] if hypothesis.config.first_path else None
        self.gated = loop.gate < loop.period
        self._period_samples = loop.gate
        # Every harmonic that can hold noise or pilot.
        band = (
            sampling.bandwidth if sampling.transition or sampling.bandwidth > sampling.rate else sampling.rate
        )
        count = 2 * math.ceil((band / 2 + abs(self.doppler)) * self.period + 1) + 1
        self.size = max(count, replica.harmonics.size | 1)
        self.frequencies = harmonic_numbers(self.size) / self.period
        bins = fft.next_fast_len(_BINS_PER_HARMONIC * self.size * (2 if self.size < 1024 else 1))
        sums, weights, left, samples_used = spread_residual(loop, slices, samples, first, bins)
        self.count = samples_used
        if self.gated:  # other paths' pulses are no part of this fold
            self.count = min(samples_used, round(loop.gate * int(strongest["periods"].sum())))
            left *= self.count / samples_used
        self._spectra = fft.fft(sums), fft.rfft(weights)
        self.freedom = max(self.count - len(used) * (1.5 * used.shape[1] + loop.fit_dc) * self.colour, 2.0)
        self.loop_noise = float(np.average(strongest["noise"], weights=strongest["end"] - strongest["start"]))
        self.weight = float(weights.sum())  # the Gram matrix's diagonal
        self.left, self.left_sums = left, self._lines(self.size)

        # Paths that keep their place beside the lead are put back, so that all can be fitted anew.
        power = np.abs(strongest["gain"]) ** 2 * strongest["periods"]
        lags = (used["delay"] - strongest["delay"][:, None]) / sampling.rate
        turns = used["trial_phase"] - strongest["trial_phase"][:, None]
        ratios = used["gain"] * (strongest["gain"].conj() * strongest["periods"])[:, None] * turn(turns % 1)
        self.lags = np.average(lags, axis=0, weights=power)
        self.gains = ratios.sum(axis=0) / power.sum()
        self.powers = (np.abs(used["gain"]) ** 2 * strongest["periods"][:, None]).sum(axis=0) / power.sum()
        apart = np.abs((used["frequency"] - strongest["frequency"][:, None]).mean(axis=0)) * (
            strongest["end"][-1] - strongest["start"][0]
        )
        self.still = (apart < 0.25) & (
            np.abs(self.lags) < (loop.gate / sampling.rate / 4 if self.gated else np.inf)
        )
        self.plain = self._embedded(replica.form.harmonics)
        self.harmonics = self._embedded(replica.harmonics)
        self._fitted = self.gains[self.still] @ self.delayed(self.lags[self.still])
        weighed = self.weigh(self._fitted)
        self.sums = self.left_sums + weighed
        self.energy = left + float(np.vdot(self._fitted, weighed + 2 * self.left_sums).real)

    def delayed(self, delays: ArrayLike) -> Array:
        return np.asarray(
            self.harmonics * ramp(-np.asarray(delays) / self.period, self.size, -(self.size // 2))
        )

    def derivatives(self, delay: ArrayLike, doppler: ArrayLike) -> Array:
        """The Doppler shift is no parameter here."""
        value = self.delayed(delay)
        return np.stack([value, value * (-2j * np.pi * self.frequencies), np.zeros_like(value)], axis=-2)

    def observe(self, data: Array) -> tuple[Array, Array]:
        return data, np.full(len(data), self.energy)

    def weigh(self, samples: Array) -> Array:
        """The Gram matrix times these harmonics."""
        if self.size <= _DENSE_HARMONICS:
            return np.asarray(samples @ self._gram)
        if self._diagonals is not None:
            weighed = samples * complex(self.weight)
            for lag, value in self._diagonals:
                weighed[..., lag:] += value * samples[..., :-lag]
                weighed[..., :-lag] += value.conjugate() * samples[..., lag:]
            return np.asarray(weighed)
        return np.asarray(
            fft.ifft(fft.fft(samples, self._circulant.size) * self._circulant)[..., : self.size]
        )

    def spectrum(self, weighed: Array, count: int) -> Array:
        extra = (count - weighed.shape[-1]) // 2
        return np.pad(weighed, [(0, 0), (0, 0), (extra, extra)]).astype(np.complex64)

    @property
    def energy_series(self) -> Array:
        return WindowEnergy(self._comb(2 * self.size - 1)[self.size - 1 :].conj()).series(self.harmonics)

    def wide_sums(self, shifts: int) -> Array:
        """`sums`, with so many more harmonics on each side."""
        return np.asarray(self._lines(self.size + 2 * shifts) + self.wide_response(self._fitted, shifts))

    def wide_response(self, harmonics: Array, shifts: int) -> Array:
        """What these harmonics would add to those sums."""
        comb = self._comb(2 * (self.size + shifts) - 1)
        size = fft.next_fast_len(comb.size)
        return np.asarray(fft.ifft(fft.fft(comb, size) * fft.fft(harmonics, size))[self.size - 1 : comb.size])

    @cached_property
    def split(self) -> Split:
        """Least squares with a free value for each harmonic, which needs no model of the channel."""
        probe = self.weigh(turn(np.random.default_rng(0).random(self.size)))
        solutions = [
            conjugate_gradients(lambda x: self.weigh(x) + _RIDGE * self.weight * x, sums, 1e-3)
            for sums in (self.left_sums, probe)
        ]
        repeats = float(np.vdot(solutions[0], 2 * self.left_sums - self.weigh(solutions[0])).real)
        # The probe's solution is its own part in the directions that the samples reach.
        reached = float(np.vdot(turn(np.random.default_rng(0).random(self.size)), solutions[1]).real)
        aliased = self.size > self._period_samples + 4
        rank = max(reached, self._period_samples) if aliased else self._period_samples
        spare = self.freedom - rank
        floor = RESIDUAL_FLOOR * self.energy / self.count
        if spare < _SPARE_DIMENSIONS * rank:
            return Split(False, max(self.left / self.freedom, floor), min(rank, self.count), math.inf)
        noise = max((self.left - repeats) / spare, floor)
        doubt = math.sqrt(rank * self.colour * self.freedom / spare)
        if aliased and rank > 1.05 * self._period_samples:
            doubt = math.hypot(doubt, _COLOUR_DOUBT * rank * min(10 * abs(self.colour - 1) + 0.2, 1))
        return Split(True, noise, rank, noise * doubt)

    def misfit(self, residual: float) -> float:
        """The part of a fit's residual energy that repeats."""
        return residual - self.split.noise * self.freedom

    def _embedded(self, harmonics: Array) -> Array:
        below = self.size // 2 - harmonics.size // 2
        return np.pad(harmonics, (below, self.size - harmonics.size - below))

    def _lines(self, count: int) -> Array:
        numbers, bins = harmonic_numbers(count), self._spectra[0].size
        return np.asarray(self._spectra[0][numbers] / np.sinc(numbers / bins) ** 2)

    def _comb(self, count: int) -> Array:
        half = (
            self._spectra[1][: count // 2 + 1]
            / np.sinc(np.arange(count // 2 + 1) / self._spectra[0].size) ** 2
        )
        return np.concatenate([half[:0:-1].conj(), half])

    @cached_property
    def _gram(self) -> Array:
        index = np.arange(self.size)
        return np.asarray(self._comb(2 * self.size - 1)[index - index[:, None] + self.size - 1])

    @cached_property
    def _diagonals(self) -> list[tuple[int, complex]] | None:
        """Over whole periods only a few of the Gram matrix's diagonals count: their lags and values."""
        comb = self._comb(2 * self.size - 1)[self.size :]
        order = np.argsort(-np.abs(comb))
        rest = np.sqrt(2 * np.cumsum(np.abs(comb[order[::-1]]) ** 2))[::-1]
        count = int(np.count_nonzero(rest > _RIDGE * self.weight))
        return (
            None if count > _MOST_DIAGONALS else [(int(lag) + 1, complex(comb[lag])) for lag in order[:count]]
        )

    @cached_property
    def _circulant(self) -> Array:
        embedded = np.zeros(fft.next_fast_len(2 * self.size - 1), complex)
        embedded[harmonic_numbers(2 * self.size - 1)] = self._comb(2 * self.size - 1)
        return np.asarray(fft.fft(embedded))
