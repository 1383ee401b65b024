"""Folds added up, so that a capture of any length is one fold."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from scipy import fft

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import harmonic_numbers, synthesize, turn
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.channel.paths import fit_paths
from ddsdr.receiver.fit.likelihood import wrap

_CACHED = ("split", "_gram", "_diagonals", "_circulant")
_STEPS = 4  # of the search for a placement, in each cell


class Placement(NamedTuple):
    """Where an earlier lead lies in a later fold, whose own lead may be another path."""

    delay: float = 0.0
    gain: complex = 1.0


def placement(estimate: ChannelEstimate, earlier: Array) -> Placement:
    """The delay and gain with which the harmonics `earlier` fit the fold best."""
    estimate = copy.copy(estimate)
    estimate.plain = resized(earlier, estimate.size)
    count = fft.next_fast_len(_STEPS * estimate.size)
    best = np.argmax(np.abs(synthesize(estimate.plain.conj() * estimate.sums, count, count)))
    fit = fit_paths(estimate, wrap(np.array([[best / count * estimate.period]]), estimate.period), None)
    return Placement(float(fit.delays[0]), complex(fit.gains[0]))


def resized(harmonics: Array, size: int) -> Array:
    """An odd number of harmonics, cut or padded to another."""
    extra = (size - harmonics.size) // 2
    return np.pad(harmonics, extra) if extra >= 0 else harmonics[-extra:extra]


class FoldSum(ChannelEstimate):
    """Starts empty, with the harmonics of `like`. Its delays and gains are relative to the earlier lead."""

    def __init__(self, like: ChannelEstimate) -> None:
        vars(self).update({name: value for name, value in vars(like).items() if name not in _CACHED})
        self.dc_harmonic: int | None = None  # the number of one whose level is unknown
        self.count, self.freedom, self.weight, self.energy = 0, 0.0, 0.0, 0.0
        self.sums, self._summed_comb = np.zeros(self.size, complex), np.zeros(2 * self.size - 1, complex)

    def add(self, estimate: ChannelEstimate, place: Placement, dc_harmonic: int | None) -> None:
        if dc_harmonic is not None and abs(dc_harmonic) <= self.size // 2:
            self.dc_harmonic = dc_harmonic
        back = turn(place.delay / self.period * harmonic_numbers(self._summed_comb.size))
        self._summed_comb = self._summed_comb + abs(place.gain) ** 2 * back * estimate._comb(back.size)
        sums = resized(
            estimate.wide_sums((self.size - estimate.size) // 2)
            if self.size > estimate.size
            else estimate.sums,
            self.size,
        )
        self.sums = self.sums + np.conj(place.gain) * resized(back, self.size) * sums
        self.count, self.freedom = self.count + estimate.count, self.freedom + estimate.freedom
        self.weight += abs(place.gain) ** 2 * estimate.weight
        self.energy += estimate.energy
        self._renew()

    @property
    def dc_sums(self) -> Array:
        """What DC of unit level would add to the sums; zeros if it lies on no harmonic."""
        return self.weigh((harmonic_numbers(self.size) == self.dc_harmonic).astype(complex))

    def without_dc(self, left: Array) -> FoldSum:
        """With DC's harmonic set to what a fit expects there. `left` is that fit's residual."""
        if self.dc_harmonic is None:
            return self
        index, other = self.dc_harmonic + self.size // 2, copy.copy(self)
        level = left[index] / self.weight
        other.sums = self.sums - level * self.dc_sums
        other.energy += float((np.conj(level) * (level * self.weight - 2 * self.sums[index])).real)
        other._renew()
        return other

    def _renew(self) -> None:
        for name in _CACHED:
            vars(self).pop(name, None)
        weighed = self.weigh(self._fitted)
        self.left_sums = self.sums - weighed
        left = self.energy - float(np.vdot(self._fitted, weighed + 2 * self.left_sums).real)
        self.left = max(left, 1e-12 * self.energy)

    def _comb(self, count: int) -> Array:
        return resized(self._summed_comb, count)
