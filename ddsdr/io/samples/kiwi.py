"""The GNSS time stamps in a KiwiSDR's WAV file, and the true sample rate that they show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddsdr.io.samples.dataset import Capture, Dataset
from ddsdr.io.samples.stamps import worth_judging

_STAMP = np.dtype([("fix_age", "u1"), ("unused", "u1"), ("second_of_week", "<u4"), ("nanosecond", "<u4")])
STAMP_BYTES = _STAMP.itemsize

_NO_FIX = 254
_STALE_STAMPS = 2  # kiwiclient's own reader skips them too
_WEEK = 7 * 86400
_MOST_SKIPPED_STAMPS = 256  # joined files share a rate, from which the stamps of each drift a little
_FIX_STEP_NS = 1000  # a new fix may move the stamps this much
_SCATTER_FACTOR = 6  # times the median error: four standard deviations
_MOST_RATE_ERROR = 0.02  # of the header's whole number, which is furthest off after kiwirecorder's resampler


def with_kiwi_stamps(dataset: Dataset, samples: np.ndarray, bodies: bytes) -> Dataset:
    """The dataset with its times and true rate. `bodies` has a `kiwi` chunk for each of `samples`."""
    if dataset.datatype and dataset.channels == 2:  # I and Q for certain, even if the pilot could be sound
        dataset = dataset.read_as(replace(dataset.datatype, is_complex=True))
    stamps = np.frombuffer(bodies, _STAMP)
    usable = (stamps["fix_age"] < _NO_FIX) & (stamps["second_of_week"] > 0)
    usable[:_STALE_STAMPS] = False
    usable &= np.diff(samples, append=samples[-1] + 1) > 0
    usable &= samples < (dataset.source.size or 0) // dataset.frame_bytes
    if not (usable.any() and dataset.sample_rate):
        return dataset
    samples, times = samples[usable], _nanoseconds(stamps[usable])
    rate = _true_rate(np.diff(samples), np.diff(times), dataset.sample_rate)
    chosen = worth_judging((times - times[0]) / 1e9 * rate - (samples - samples[0]))
    chosen = np.union1d(chosen, np.arange(0, len(samples), _MOST_SKIPPED_STAMPS))
    captures = [
        Capture(sample, time_ns=time)
        for sample, time in zip(samples[chosen].tolist(), times[chosen].tolist(), strict=True)
    ]
    # Dated too, so that a gap between two files is put where it is.
    start_ns = int(times[0]) - round(1e9 * int(samples[0]) / rate)
    first = Capture(carrier=dataset.captures[0].carrier, time_ns=start_ns)
    return replace(dataset, sample_rate=rate, rate_is_measured=True, captures=(first, *captures))


def _nanoseconds(stamps: np.ndarray) -> np.ndarray:
    """Counted on past the end of the GPS week."""
    seconds = stamps["second_of_week"].astype(np.int64)
    weeks = np.cumsum(np.rint(-np.diff(seconds, prepend=seconds[0]) / _WEEK)).astype(np.int64)
    return np.asarray((weeks * _WEEK + seconds) * 10**9 + stamps["nanosecond"])


def _true_rate(samples: np.ndarray, spans_ns: np.ndarray, stated: float) -> float:
    """Samples over time, from the steps between stamps that hold no gap and no wild stamp."""
    plausible = np.abs(spans_ns / 1e9 * stated - samples) <= _MOST_RATE_ERROR * samples
    if not plausible.any():
        return stated
    samples, spans_ns = samples[plausible], spans_ns[plausible]
    errors = np.abs(spans_ns - samples * np.median(spans_ns / samples))
    regular = errors <= max(_FIX_STEP_NS, _SCATTER_FACTOR * np.median(errors))
    return float(1e9 * samples[regular].sum() / spans_ns[regular].sum())
