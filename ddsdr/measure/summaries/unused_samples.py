"""What the samples that the receiver decimates away would have been worth."""

from __future__ import annotations

import math
from dataclasses import replace

from ddsdr.model.long_windows import aliases
from ddsdr.model.pilot import Pilot
from ddsdr.model.sampling import Sampling
from ddsdr.theory.undersampling import faster_sampling_gain

_WORTH_SAYING_DB = 0.2
_MOST_DB = 60.0  # a pilot with a blind spot has no finite bound to compare with


def full_rate_gain(pilot: Pilot, sampling: Sampling, sample_rate: float) -> dict[str, float] | None:
    """By how many decibels the variances would fall at the capture's own rate; None if they would not."""
    if not aliases(sampling) or sample_rate <= sampling.rate * (1 + 1e-9):
        return None
    received = replace(pilot, bandwidth=sampling.bandwidth, coherent_periods=sampling.periods)
    gain = faster_sampling_gain(received, sampling.rate, sample_rate)
    gains = {name: min(value, _MOST_DB) for name, value in gain._asdict().items()}
    return gains if all(map(math.isfinite, gains.values())) and max(gain) >= _WORTH_SAYING_DB else None


def full_rate_lines(gain: dict[str, float] | None) -> list[tuple[str, str]]:
    """The summary's line for a result of `full_rate_gain`."""
    if gain is None:
        return []
    return [
        (
            "unused",
            f"--receiver-rate full would keep every sample, and gain {gain['delay_db']:.1f} dB in delay "
            f"and {gain['doppler_db']:.1f} dB in Doppler",
        )
    ]
