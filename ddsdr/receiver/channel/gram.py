"""The Gram matrix of a pilot's harmonics, as a set of samples sees them.

Sample n lies at the fraction x_n of the period and has the weight w_n, so

    G[k, l] = g[k − l],    g[m] = Σ_n w_n·exp(−j2π·m·x_n).

G is Toeplitz. It is diagonal when the samples cover the period evenly. Undersampling adds the diagonals of
the harmonics that alias onto each other, and those fade as the delay drifts.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import harmonic_numbers

PRECISION = 3e-3  # of the diagonal: above the error that binning the samples leaves in g
_DENSE_SIZE = 128
_MOST_DIAGONALS = 4


@dataclass(frozen=True, eq=False)
class Gram:
    """For `size` harmonics. `lags` holds g[m] from m = 0, twice as far as those need, for `widened`."""

    lags: Array

    @property
    def size(self) -> int:
        return self.lags.size // 2

    @property
    def diagonal(self) -> float:
        return float(self.lags[0].real)

    def __add__(self, other: Gram) -> Gram:
        return Gram(self.lags + other.lags)

    def __call__(self, harmonics: Array) -> Array:
        """G times these harmonics, along their last axis."""
        if self.size <= _DENSE_SIZE:
            return np.asarray(harmonics @ self._transposed)
        if self._diagonals is None:
            product = fft.ifft(fft.fft(harmonics, self._circulant.size) * self._circulant)
            return np.asarray(product[..., : self.size])
        product = harmonics * complex(self.diagonal)
        for lag, value in self._diagonals:
            product[..., lag:] += value * harmonics[..., :-lag]
            product[..., :-lag] += value.conjugate() * harmonics[..., lag:]
        return np.asarray(product)

    def widened(self, harmonics: Array, margin: int) -> Array:
        """The same product with `margin` more rows on each side, at most `size`."""
        kernel = self._both_sides(self.size + margin)
        length = fft.next_fast_len(kernel.size)
        product = fft.ifft(fft.fft(kernel, length) * fft.fft(harmonics, length))
        return np.asarray(product[self.size - 1 : kernel.size])

    def _both_sides(self, count: int) -> Array:
        """g[m] for |m| < count."""
        return np.concatenate([self.lags[count - 1 : 0 : -1].conj(), self.lags[:count]])

    @cached_property
    def _transposed(self) -> Array:
        index = np.arange(self.size)
        return np.asarray(self._both_sides(self.size)[index - index[:, None] + self.size - 1])

    @cached_property
    def _diagonals(self) -> list[tuple[int, complex]] | None:
        """The lags and values of the diagonals that count; None if there are many."""
        lags = self.lags[1 : self.size]
        order = np.argsort(-np.abs(lags))
        rest = np.sqrt(2 * np.cumsum(np.abs(lags[order[::-1]]) ** 2))[::-1]
        count = int(np.count_nonzero(rest > PRECISION * self.diagonal))
        if count > _MOST_DIAGONALS:
            return None
        return [(int(index) + 1, complex(lags[index])) for index in order[:count]]

    @cached_property
    def _circulant(self) -> Array:
        embedded = np.zeros(fft.next_fast_len(2 * self.size - 1), complex)
        embedded[harmonic_numbers(2 * self.size - 1)] = self._both_sides(self.size)
        return np.asarray(fft.fft(embedded))
