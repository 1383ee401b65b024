"""Standard pilots: binary codes of rectangular chips, Zadoff-Chu sequences and linear chirps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from ddsdr.errors import InputError, require_count, require_positive
from ddsdr.limits import MAX_HARMONICS
from ddsdr.model import codes
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import harmonic_numbers, turn
from ddsdr.model.pilot import Pilot, at_unit_peak

GPS_L1 = 1575.42e6
GLONASS_L1 = 1602e6


def code_pilot(
    chips: ArrayLike, chip_rate: float, *, bandwidth: float | None = None, name: str = ""
) -> Pilot:
    """Rectangular chips as their exact Fourier series inside the band. The first chip fills [0, Tc).

    c_k = X[k mod L]/L · sinc(k/L) · exp(−jπk/L), where X is the DFT of the L chips.

    Args:
        chips: one period's chip values, such as ±1.
        chip_rate: 1/Tc in hertz.
        bandwidth: two-sided B in hertz; default the main lobe, 2/Tc.
        name: free text.
    """
    values = np.asarray(chips, dtype=complex)
    if values.ndim != 1 or values.size < 2:
        raise InputError("a code is one row of at least two chips")
    length = values.size
    period = length / require_positive("chip_rate", chip_rate)
    width = 2 * chip_rate if bandwidth is None else bandwidth
    k = _harmonics_inside(period, width)
    coefficients = fft.fft(values, norm="forward")[k % length] * np.sinc(k / length) * turn(-k / (2 * length))
    coefficients[np.abs(coefficients) < 1e-14 * np.abs(values).max()] = 0  # nulls, but for rounding
    return at_unit_peak(Pilot(coefficients, period, width, name=name))


def gps_ca(prn: int, *, bandwidth: float | None = None) -> Pilot:
    """The GPS L1 C/A code of PRN 1 to 32: 1023 chips in 1 ms. `bandwidth` defaults to 2.046 MHz."""
    chips = _signs(codes.gps_ca_bits(prn))
    pilot = code_pilot(chips, 1.023e6, bandwidth=bandwidth, name=f"GPS C/A PRN {int(prn)}")
    return replace(pilot, carrier=GPS_L1)


def glonass_ca(*, bandwidth: float | None = None) -> Pilot:
    """The GLONASS C/A code: 511 chips in 1 ms, with the carrier of L1 channel 0."""
    pilot = m_sequence(9, 511e3, taps=(9, 5), output_stage=7, bandwidth=bandwidth)
    return replace(pilot, carrier=GLONASS_L1, name="GLONASS C/A")


def rectangular_code(
    length: int = 50, chip_rate: float = 5e6, *, seed: int = 0, bandwidth: float | None = None
) -> Pilot:
    """The paper's kind of reference: `length` rectangular chips of pseudo-random sign.

    The paper does not give its code; `seed` picks one. The defaults give its 10 µs and 10 MHz.
    """
    chips = _signs(codes.random_bits(length, seed))
    name = f"rectangular code, {chips.size} chips, seed {seed}"
    return code_pilot(chips, chip_rate, bandwidth=bandwidth, name=name)


def m_sequence(
    degree: int,
    chip_rate: float,
    *,
    taps: Sequence[int] | None = None,
    state: Sequence[int] | None = None,
    output_stage: int | None = None,
    bandwidth: float | None = None,
) -> Pilot:
    """A maximal-length sequence of 2^degree − 1 rectangular chips; bit 0 is +1.

    Args:
        degree: stages of the shift register.
        chip_rate: in hertz.
        taps: stages that are summed into stage 1, so (9, 5) for x⁹ + x⁵ + 1; default a primitive set.
        state: the first bit of each stage, from stage 1; default all ones.
        output_stage: the stage that is sent; default the last.
        bandwidth: two-sided B in hertz; default the main lobe.
    """
    chips = _signs(codes.m_sequence_bits(degree, taps, state, output_stage))
    return code_pilot(chips, chip_rate, bandwidth=bandwidth, name=f"m-sequence, {chips.size} chips")


def gold_code(degree: int, chip_rate: float, *, index: int = 0, bandwidth: float | None = None) -> Pilot:
    """Member `index`, from 0 to 2^degree, of a Gold family of 2^degree − 1 rectangular chips."""
    chips = _signs(codes.gold_bits(degree, index))
    return code_pilot(chips, chip_rate, bandwidth=bandwidth, name=f"Gold code {index}, {chips.size} chips")


def zadoff_chu(length: int, bandwidth: float, *, root: int = 1, period: float | None = None) -> Pilot:
    """The band-limited waveform through x[n] = exp(−jπ·root·n·(n + length mod 2)/length) at t = n·T0/length.

    Its `length` harmonics are equally strong. `period` defaults to the shortest that keeps them off the
    band's edge: length/B if the length is odd, else (length + 1)/B.
    """
    length, root = require_count("length", length, 2), require_count("root", root)
    if length >= MAX_HARMONICS:
        raise InputError(f"length is {length:,}; it must be under {MAX_HARMONICS:,}")
    if root >= length or math.gcd(root, length) != 1:
        raise InputError(
            f"root {root} must be below the length, {length}, and share no factor with it; try 1"
        )
    shortest = (length | 1) / require_positive("bandwidth", bandwidth)
    period = shortest if period is None else require_positive("period", period)
    if _harmonics_inside(period, bandwidth).size < length:
        raise InputError(
            f"{length} harmonics do not fit inside {bandwidth:g} Hz with a period of {period:g} s; "
            f"shorten the sequence, or make the period {shortest:g} s or more"
        )
    n = np.arange(length, dtype=np.int64)
    half_turns = n * (n + length % 2) % (2 * length) * root % (2 * length)
    coefficients = fft.fftshift(fft.fft(turn(-half_turns / (2 * length))))
    return at_unit_peak(Pilot(coefficients, period, bandwidth, name=f"Zadoff-Chu {length}, root {root}"))


def linear_chirp(period: float, bandwidth: float, *, sweep: float | None = None, down: bool = False) -> Pilot:
    """exp(jπ·(sweep/T0)·(t − T0/2)²) on [0, T0), as its exact Fourier series inside the band.

    Args:
        period: T0 in seconds.
        bandwidth: two-sided B in hertz.
        sweep: the span swept in hertz, centred on 0; default B.
        down: sweep from high to low.
    """
    from scipy.special import fresnel

    k = _harmonics_inside(require_positive("period", period), bandwidth)
    span = bandwidth if sweep is None else require_positive("sweep", sweep)
    if not 1 / period <= span <= bandwidth:
        raise InputError(
            f"the sweep ({span:g} Hz) must lie between 1/period and the bandwidth ({bandwidth:g} Hz)"
        )
    product = span * period
    (sin_low, cos_low), (sin_high, cos_high) = (
        fresnel(np.sqrt(2 * product) * (end - k / product)) for end in (-0.5, 0.5)
    )
    coefficients = (cos_high - cos_low + 1j * (sin_high - sin_low)) * turn(-k / 2 - k**2 / (2 * product))
    name = f"linear chirp, {'down' if down else 'up'}"
    return at_unit_peak(
        Pilot(coefficients[::-1].conj() if down else coefficients, period, bandwidth, name=name)
    )


def _signs(bits: Array) -> Array:
    return np.asarray(1.0 - 2.0 * bits)


def _harmonics_inside(period: float, bandwidth: float) -> Array:
    """Every k with |k|/T0 < B/2. One on the edge would be lost for half of all Doppler shifts."""
    product = period * require_positive("bandwidth", bandwidth)
    if not 2.000001 < product < MAX_HARMONICS:
        raise InputError(
            f"period × bandwidth gives {product:.6g} harmonics, and 3 to {MAX_HARMONICS - 1:,} are possible; "
            f"check the units of both ({period:g} s, {bandwidth:g} Hz)"
        )
    return harmonic_numbers(2 * math.ceil(product / 2 * (1 - 1e-12)) - 1)
