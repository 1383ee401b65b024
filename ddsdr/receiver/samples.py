"""Checks of the samples that a receiver is given."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ddsdr.errors import InputError
from ddsdr.model.arrays import Array, all_finite
from ddsdr.receiver.config import ReceiverConfig


def checked_samples(samples: ArrayLike, first_index: int) -> Array:
    """One channel of finite complex64 samples."""
    given = np.asarray(samples)
    if given.ndim != 1 or given.dtype.kind not in "iufc":
        raise InputError(f"samples must be one row of numbers, not {given.dtype} of shape {given.shape}")
    with np.errstate(over="ignore"):
        # Other kinds of array would each be compiled for.
        values = np.require(given, np.complex64, ("C", "A", "W", "E"))
    if not all_finite(values):
        raise InputError(
            f"sample {first_index + int(np.argmin(np.isfinite(values))):,} is NaN or infinite; "
            "check the capture's datatype, or pick an intact part of it"
        )
    return values


def require_signal(config: ReceiverConfig, count: int, any_nonzero: bool, periods: int) -> None:
    """The capture's `count` samples must be able to hold so many periods of the pilot."""
    waveform = config.waveform
    needed = (waveform.gate if waveform.is_burst else periods * waveform.period) * config.sample_rate
    if count < round(needed):
        what = "one period" if periods == 1 else f"{periods} coherent periods"
        raise InputError(
            f"the capture's {count:,} samples are shorter than {what} of the pilot ({needed:,.0f} "
            "samples); record for longer, and check the sample rate and the pilot"
        )
    if not any_nonzero:
        raise InputError("the capture's samples are all zero; check the radio's gain and the channel")
