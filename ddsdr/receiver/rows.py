"""The receiver's output: one row for each window and path."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ddsdr.model.arrays import Array

_FIRST = ("delay_s", "doppler_hz", "delay_std_s", "doppler_std_hz", "gain_db", "phase_rad", "snr_db")
_LATER = (
    "misfit_db",  # what the fit left, over the noise
    "delay_floor_s",  # the part of delay_std_s that averaging rows does not reduce
    "doppler_floor_hz",  # the same of doppler_std_hz
    "phase_cycles",  # the carrier's cycles since the stretch began, without data bits
)
ESTIMATES = _FIRST + _LATER
ROW = np.dtype(
    [(name, "<f8") for name in ("time_s", *_FIRST)]
    + [("locked", "u1"), ("path", "u1"), ("sample", "<i8")]
    + [(name, "<f8") for name in _LATER]
    + [("stretch", "<i8")]  # grows wherever the count of the carrier's cycles starts again
)
"""The NumPy dtype of a row of estimates. Each name ends in its unit.

Attributes:
    time_s, sample: the window's centre, and the index of its first sample.
    locked: 1 or 0. Use only rows with 1.
    path: counted from 0.
    delay_s, doppler_hz, delay_std_s, doppler_std_hz: the estimates and their standard deviations.
    delay_floor_s, doppler_floor_hz: the parts of those that averaging rows does not reduce.
    gain_db, phase_rad: relative to the pilot, at the window's centre.
    snr_db, misfit_db: the pilot, and what the fit left, over the noise in the band.
    phase_cycles, stretch: the carrier's cycles, and a number that grows where their count starts again.

Example:
    >>> ddsdr.ROW.names[:3]
    ('time_s', 'delay_s', 'doppler_hz')
"""


def blank_rows(starts: Array, length: int, rate: float) -> Array:
    """Unlocked rows without estimates, for windows that start at these samples of the receiver's rate."""
    rows = np.zeros(len(starts), ROW)
    rows["sample"] = starts
    rows["time_s"] = (starts + length / 2) / rate
    for name in ESTIMATES:
        rows[name] = np.nan
    return rows


def set_levels(rows: Array, gain: Array, noise: Array, power_per_hertz: float) -> None:
    """Fill gain, phase and SNR from the complex gain, the density N0 and the pilot's P/B."""
    power = gain.real**2 + gain.imag**2
    with np.errstate(divide="ignore", invalid="ignore"):
        rows["gain_db"] = 10 * np.log10(power)
        rows["snr_db"] = 10 * np.log10(power * power_per_hertz / noise)
    rows["phase_rad"] = np.angle(gain)


def join(parts: Iterable[Array], dtype: np.dtype = ROW) -> Array:
    filled = [part for part in parts if len(part)]
    if len(filled) == 1:
        return filled[0]
    # As bytes: NumPy copies records field by field, many times slower.
    raw = [np.ascontiguousarray(part).view(np.uint8) for part in filled]
    return np.concatenate(raw or [np.empty(0, np.uint8)]).view(dtype)


def unlock(rows: Array, where: Array) -> None:
    rows["locked"][where] = 0
    for name in ESTIMATES:
        rows[name][where] = np.nan
