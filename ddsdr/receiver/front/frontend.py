"""The paper's front end in software: an ideal low-pass, then sampling with no anti-alias filter.

    out[m] = Σ_k H(f_k)·X_k·exp(j2π·f_k·m/fs)

X is the spectrum of a block of the shifted input. This is overlap-save filtering (Oppenheim and Schafer,
Discrete-Time Signal Processing), with an inverse transform that gives any rate.
"""

from __future__ import annotations

import math
from fractions import Fraction
from itertools import chain

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import fft, special

from ddsdr.errors import InputError, require_finite, require_positive
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import harmonic_numbers, synthesize, turn, whole
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.front.edges import HISTORY_PERIODS, continuation
from ddsdr.receiver.threads import THREADS, in_parallel

_MIXER_TABLE = 4096
_BATCH_SAMPLES = 2**17
_BATCH_SECONDS, _HOP_SECONDS = 0.04, 0.1
_SIMD_ROWS = 4
_THREAD_SAMPLES = 2**16  # fewer are not worth a thread


def band_edge(frequency: Array, bandwidth: float, transition: float) -> Array:
    """Flat to 1e-4 until 0.55·transition inside ±B/2; −3 dB on the edge, so aliased noise stays flat."""
    width = transition / 6
    return np.asarray(special.ndtr((bandwidth / 2 - np.abs(frequency)) / width + special.ndtri(0.5**0.5)))


class FrontEnd:
    """Shift, band-limit and resample at any ratio, in chunks of any size and with no delay.

    Output m is the filtered input at time m/output_rate. Samples are held back in blocks until `finish`.

    Args:
        input_rate: of the pushed samples, in hertz.
        output_rate: fs in hertz, at most the input's.
        bandwidth: two-sided B in hertz. An input no wider than that is only decimated.
        period: the pilot's T0 in seconds.
        frequency_offset: where the pilot sits in the input, in hertz.
        invert_spectrum: conjugate after that shift.
        first_sample: the index of the first input sample.
        transition: the filter's transition width in hertz; default 1/T0, the spacing of the harmonics.
    """

    def __init__(
        self,
        input_rate: float,
        output_rate: float,
        bandwidth: float,
        period: float,
        *,
        frequency_offset: float = 0.0,
        invert_spectrum: bool = False,
        first_sample: int = 0,
        transition: float | None = None,
    ) -> None:
        self._ratio = _ratio(
            require_positive("output_rate", output_rate), require_positive("input_rate", input_rate)
        )
        if self._ratio > 1:
            raise InputError(
                f"the receiver's rate ({output_rate:g} S/s) is above the capture's ({input_rate:g} S/s); "
                "lower it, or use 'full'"
            )
        self._band = require_positive("bandwidth", bandwidth) / input_rate
        self._samples_per_period = require_positive("period", period) * input_rate
        self._shift = require_finite("frequency_offset", frequency_offset) / input_rate
        self._mixer = turn(-self._shift * np.arange(_MIXER_TABLE)).astype(np.complex64)
        self._invert = invert_spectrum
        self._first = self._position = first_sample
        self.first_output = math.ceil(first_sample * self._ratio)
        self.filters = self._band < 1 - 1e-9 or self._ratio.numerator != 1
        if self.filters and self._band > 1 + 1e-9:
            raise InputError(
                f"a capture at {input_rate:g} S/s is already undersampled, so it can only be decimated by "
                f"a whole number, not to {output_rate:g} S/s; use the receiver rate 'full'"
            )
        if self.filters:
            self._plan((transition or 1 / period) / input_rate, _HOP_SECONDS * input_rate)
            # The FFT is twice as fast across rows, but waiting for them adds latency.
            rows = int(min(_BATCH_SAMPLES, _BATCH_SECONDS * input_rate)) // self._size
            self._batch = rows // _SIMD_ROWS * _SIMD_ROWS or 1

    def push(self, samples: ArrayLike, *, copy: bool = True) -> Array:
        """Without `copy`, the caller must not change `samples` afterwards."""
        mixed = self._mix(np.array(samples, np.complex64) if copy else np.asarray(samples, np.complex64))
        first, self._position = self._position, self._position + mixed.size
        if not self.filters:
            step = self._ratio.denominator
            return np.ascontiguousarray(mixed[-first % step :: step])
        self._buffer.append(mixed)
        if self._position - self._first >= self._history:
            self._extend_backwards()
        return self._filter(self._position) if self._started else mixed[:0]

    def finish(self) -> Array:
        """The output that was held back. Nothing may be pushed afterwards."""
        if not self.filters or self._position == self._first:
            return np.empty(0, np.complex64)
        self._extend_backwards()
        last = self._buffer.samples[-min(self._history, self._position - self._first) :]
        self._buffer.append(continuation(last, self._margin, self._samples_per_period, self._band))
        self._buffer.append(np.zeros(self._size, np.complex64))
        return self._filter(self._buffer.end)

    def _plan(self, transition: float, longest_hop: float) -> None:
        # Blocks that hold whole output samples need only one FFT each way.
        unit = self._ratio.denominator if self._ratio.denominator <= 4096 else 1
        self._margin = unit * math.ceil(4 / transition / unit)
        wanted = max(2**14, (8 if self._margin < 2**15 else 3) * self._margin)
        # A block's output waits for all of it, so at low rates a short one is worth the longer overlap.
        wanted = min(wanted, 2 * self._margin + max(round(longest_hop), self._margin // 4))
        self._size = unit * fft.next_fast_len(math.ceil(wanted / unit), real=True)
        self._history = math.ceil(
            min(HISTORY_PERIODS, max(3, 2**18 / self._samples_per_period)) * self._samples_per_period
        )
        self._bins = min(self._size, 2 * math.ceil((self._band / 2 + transition) * self._size) + 1)
        self._frequencies = harmonic_numbers(self._bins) / self._size
        self._response = band_edge(self._frequencies, self._band, transition) / self._size
        self._ramped: tuple[Fraction, Array] | None = None
        self._block = self._first // unit * unit - self._margin
        self._buffer = SampleBuffer(self._first)
        self._started = False

    def _mix(self, samples: Array) -> Array:
        if self._shift:
            first, skip = divmod(self._position, _MIXER_TABLE)
            coarse = first + np.arange(-(-(skip + samples.size) // _MIXER_TABLE))
            phases = turn(-(self._shift * _MIXER_TABLE % 1) * coarse).astype(np.complex64)
            samples = samples * np.outer(phases, self._mixer).ravel()[skip : skip + samples.size]
        return samples.conj() if self._invert else samples

    def _extend_backwards(self) -> None:
        if self._started:
            return
        samples = self._buffer.samples
        reverse = samples[: self._history][::-1]
        before = continuation(reverse, self._first - self._block, self._samples_per_period, self._band)
        self._buffer = SampleBuffer(self._block)
        self._buffer.append(before[::-1])
        self._buffer.append(samples)
        self._started = True

    def _filter(self, available: int) -> Array:
        hop = self._size - 2 * self._margin
        blocks = range(self._block, min(available - self._size + 1, self._position - self._margin), hop)
        if available == self._position:
            # Until the end, whole batches only: the FFT's rounding depends on how many rows it gets.
            blocks = blocks[: len(blocks) // self._batch * self._batch]
        batches = [blocks[first : first + self._batch] for first in range(0, len(blocks), self._batch)]
        share = max(-(-len(batches) // THREADS), -(-_THREAD_SAMPLES // (self._batch * hop)))
        shares = [batches[first : first + share] for first in range(0, len(batches), share)]
        outputs = in_parallel(
            lambda some: [part for each in some for part in self._filter_blocks(each)], shares
        )
        if blocks:
            self._block += len(blocks) * hop
            self._buffer.forget_before(min(self._block, self._position - self._history))
        return np.concatenate([np.empty(0, np.complex64), *chain(*outputs)])

    def _filter_blocks(self, blocks: range) -> list[Array]:
        span = self._buffer.take(blocks[0], blocks[-1] - blocks[0] + self._size)
        spectra = fft.fft(sliding_window_view(span, self._size)[:: blocks.step])
        below = self._bins // 2
        kept = np.hstack([spectra[:, self._size - below :], spectra[:, : self._bins - below]])
        counts = []
        for block, spectrum in zip(blocks, kept, strict=True):
            first = max(math.ceil((block + self._margin) * self._ratio), self.first_output)
            spectrum *= self._advanced_response(first / self._ratio - block)
            valid_end = min(block + self._size - self._margin, self._position)
            counts.append(max(0, math.ceil(valid_end * self._ratio) - first))
        outputs = synthesize(kept, float(self._size * self._ratio), math.ceil(blocks.step * self._ratio) + 1)
        return [output[:count] for output, count in zip(outputs, counts, strict=True)]

    def _advanced_response(self, lead: Fraction) -> Array:
        """The filter, moved so that a block's output starts `lead` input samples into it."""
        ramped = self._ramped  # another thread may replace it
        if ramped is None or ramped[0] != lead:
            ramped = lead, (self._response * turn(self._frequencies * float(lead))).astype(np.complex64)
        self._ramped = ramped
        return ramped[1]


def _ratio(output_rate: float, input_rate: float) -> Fraction:
    exact = Fraction(output_rate) / Fraction(input_rate)
    simple = exact.limit_denominator(4096)
    return simple if simple and whole(float(exact / simple)) == 1 else exact
