"""What sampling below the bandwidth costs, and what the wider band gives back. All at equal P/N0."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ddsdr.model.pilot import Pilot, sampling_for
from ddsdr.model.prior import Prior
from ddsdr.theory.bounds import Information


class Gain(NamedTuple):
    """By how many decibels the variances of delay and of Doppler fall."""

    delay_db: float
    doppler_db: float


def faster_sampling_gain(pilot: Pilot, rate: float, faster_rate: float) -> Gain:
    """From measuring the same pilot, at any timing, at `faster_rate` instead of `rate`."""
    variances = [
        Information.of(pilot, sampling_for(pilot, each, any_length=True), Prior()).high_snr_variance(False)
        for each in (rate, faster_rate)
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        return Gain(*(10 * np.log10(variances[0] / variances[1])).tolist())


def widening_gain(bandwidth: float, wider_bandwidth: float, rate: float) -> Gain:
    """From widening a pilot that `rate` holds past that rate, by the rule for an ideal filter."""
    folded_db = 10 * math.log10(wider_bandwidth / rate)
    return Gain(20 * math.log10(wider_bandwidth / bandwidth) - folded_db, -folded_db)
