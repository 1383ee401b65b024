"""What the compiled loop works on. Times and delays are in samples at fs, and phases in cycles.

A *slice* is the coherent integration interval: a run of whole periods that is just long enough to stand clear
of the noise. A window is one or more slices, and a slice one or more *pieces*, each of which has a data bit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddsdr.model.arrays import Array

TILE = 256  # samples rendered at a time, so that they stay in the first cache
MOST_PIECES = 62  # their signs fill one integer
PARTS = 12  # a longer window's slices are merged into this many, so memory does not grow with it


class LoopConfig(NamedTuple):
    """What stays fixed during one call."""

    table: Array  # the replica: (real | imaginary, steps of a sample + 1, samples), float32
    period: float
    onset: float  # where in the period the pilot begins: 0 unless it is a pulse
    gate: float  # how long it lasts: the period, unless it is a pulse
    cycle: float  # the period of the replica's Fourier series
    cell: float  # the delay resolution
    colour: float  # the noise density under the pilot, over that of white noise of the same power
    delay_colour: float  # the same, weighted as the delay's estimate weighs frequencies
    dc_frequency: float
    fit_dc: int
    origin: int  # the period with which window 0 begins
    window_periods: int
    slice_periods: int
    piece_periods: int
    stop: int  # no slice begins at or after this period
    low: int  # only samples from here
    high: int  # to here are used
    partial: bool  # a slice that those limits cut is used as far as it goes
    hold_until: int  # lock is not given up before this sample
    longest_pause: int  # nor in a silence of up to so many samples


def _record(**fields: str) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


# A Kalman filter over a quantity and its first two derivatives.
FILTER = _record(
    time="f8",
    value="f8",
    rate="f8",
    acceleration="f8",
    p00="f8",  # the covariance of value (0), rate (1) and acceleration (2)
    p01="f8",
    p02="f8",
    p11="f8",
    p12="f8",
    p22="f8",
    process_noise="f8",  # running mean of the squared innovations, less twice what is expected
)

PATH = _record(
    power="f8",  # running mean of |gain|²
    sign="f8",  # the data bit in force
    scatter="f8",  # running mean of the phase's squared innovations
    updates="i8",  # slices in that mean
    idle="i8",  # slices since the last one that could be used
    slipped="f8",  # the cycle slips that were left out of the count of cycles
    breaks="i8",  # how often that count was broken
)

STATUS = _record(
    period="i8",  # the next slice's first
    noise="f8",  # running mean of the residual's power
    cusum="f8",  # the log-likelihood ratio against the pilot since it was last sure
    dc="c16",
    lost="i8",
    last_sure="i8",  # the sample at which it was last sure
)

# One path in one slice. Merged slices, the parts of a window, have the same fields.
SLICE = _record(
    start="i8",
    end="i8",
    period="i8",
    periods="i8",
    used="i8",  # periods that count: 0 if the slice is spoilt
    # The replica that was correlated, which holds at `centre`.
    centre="f8",
    trial_delay="f8",
    drift="f8",
    trial_phase="f8",
    frequency="f8",
    doppler_rate="f8",
    signs="i8",  # bit m is set where piece m is negated
    # The fit.
    gain="c16",  # at the trial delay
    dc="c16",
    energy="f8",  # the replica's
    power="f8",
    noise="f8",  # the residual's power, misfit included
    en0="f8",  # the path's energy over the residual's density
    log_likelihood_ratio="f8",  # of pilot against noise
    predicted_delay="f8",  # the delay that was predicted
    delay_time="f8",
    delay="f8",  # if `frequency` is right
    delay_weight="f8",  # weights are inverse variances
    coupling="f8",  # the delay's change with frequency
    phase_time="f8",
    phase="f8",  # unwrapped, without data bits and cycle slips
    phase_weight="f8",
    angle="f8",  # what must be added to that for the gain's own phase
    own_frequency="f8",  # from inside the slice alone
    own_weight="f8",
    coherent="i8",  # the phase follows from that of the slice before
    breaks="i8",
    slips="i8",  # breaks at or inside this slice
    # From the channel estimate.
    noise_share="f8",  # of the residual
    misfit="f8",  # (noise + misfit)/noise
    bias_variance="f8",  # the variance of the delay's bias
    ambiguity_variance="f8",  # the variance of the frequency's, where it is known only modulo the pulse rate
)

# One path in one window.
MEASUREMENT = _record(
    start="i8",
    end="i8",
    used="i8",
    breaks="i8",
    time="f8",
    delay="f8",
    delay_variance="f8",
    drift="f8",
    drift_variance="f8",
    jitter="f8",  # the variance of the delays about their fit, beyond their noise
    coupling="f8",
    frequency="f8",
    frequency_variance="f8",
    wander="f8",  # the part of that which the phase's scatter showed
    doppler_rate="f8",
    phase="f8",
    angle="f8",
    coherent="i8",
    power="f8",
    noise="f8",
    en0="f8",
    misfit="f8",
    bias_variance="f8",
    ambiguity_variance="f8",
)


class LoopState(NamedTuple):
    """What the loop carries from slice to slice. Path 0 is the strongest."""

    delay: Array  # FILTER for each path
    carrier: Array  # FILTER for each path
    paths: Array  # PATH for each path
    status: Array  # one STATUS

    def of_paths(self, kept: list[int]) -> LoopState:
        return LoopState(self.delay[kept], self.carrier[kept], self.paths[kept], self.status)

    def joined(self, other: LoopState) -> LoopState:
        """With the other's paths after these."""
        delay, carrier, paths = (np.concatenate(pair) for pair in zip(self[:3], other[:3], strict=True))
        return LoopState(delay, carrier, paths, self.status)


class Work(NamedTuple):
    """Scratch space. The vectors are each path's replica, DC, slopes by delay, by frequency, and samples."""

    vectors: Array  # (real | imaginary, vector, TILE)
    ramps: Array  # (real | imaginary, path or DC, TILE)
    pieces: Array  # the vectors' Gram matrix in each piece
    gram: Array  # and in the slice
    system: Array  # the normal equations of delays and frequencies
    prompts: Array  # (real | imaginary | margin | sign, piece)

    @classmethod
    def for_paths(cls, count: int) -> Work:
        size = 3 * count + 2
        return cls(
            np.zeros((2, size, TILE), np.float32),
            np.zeros((2, count + 1, TILE), np.float32),
            np.zeros((MOST_PIECES, size, size), complex),
            np.zeros((size, size), complex),
            np.zeros((2 * count + 1, 2 * count + 1)),
            np.zeros((4, MOST_PIECES)),
        )
