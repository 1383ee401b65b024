"""Why a pilot that is in a capture may not lock: the capture repeats at another period, or not at all."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from ddsdr.errors import InputError
from ddsdr.model.arrays import Array
from ddsdr.receiver import messages
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.pulses import Matcher, peaks_apart
from ddsdr.receiver.waveform import Waveform

_LOOK_SAMPLES, _LOOK_PERIODS, _MOST_SAMPLES = 2**19, 12, 2**20
_PIECE_CELLS, _USUAL_CELLS, _MOST_CELLS = 2**20, 2**22, 2**24  # of the search for the first arrival
_MOST_ARRIVALS = 256
_PFA = 1e-4
_STRONG = 0.6  # of the best arrival's share: weaker ones are echoes or other transmitters
_SAME = 2e-3  # periods that differ by less may be one, under clock error
_REGULAR = 0.6  # of the arrivals, which have another one period later
_SPARSE = 64  # periods: one or two arrivals in so many are not the luck of a weak pilot
_REPEAT_SAMPLES = 2**16
_REPEATS = 0.2  # the correlation of a capture with itself a period later


def look_length(config: ReceiverConfig) -> int:
    """The samples, at the receiver's rate, that `period_advice` wants."""
    return min(max(_LOOK_SAMPLES, round(_LOOK_PERIODS * config.sampling.samples_per_period)), _MOST_SAMPLES)


def period_advice(config: ReceiverConfig, samples: Array) -> str:
    """What the samples say against the pilot's period; empty if nothing."""
    period, rate = config.sampling.samples_per_period, config.sampling.rate
    if samples.size < 2.5 * period or not samples.any():
        return ""
    onsets = _arrivals(config, samples)
    if onsets.size >= 3:
        gaps = np.diff(onsets)
        whole = np.abs(gaps / period - np.round(gaps / period)) * period < 1 + _SAME * gaps
        if whole.mean() > _REGULAR and gaps.min() < 1.5 * period:
            return ""
        for gap in np.unique(np.r_[gaps[:8], (onsets[2:] - onsets[:-2])[:8]]):
            spans = np.abs(onsets[:, None] + gap - onsets)
            later = spans.min(axis=1) < 2 + _SAME * gap / 10
            if later.sum() >= max(2, _REGULAR * np.count_nonzero(onsets + gap < onsets[-1] + 2)):
                found = float(np.mean(onsets[spans.argmin(axis=1)[later]] - onsets[later]))
                return (
                    ""
                    if abs(found - period) < 1 + _SAME * period
                    else messages.other_period(config, found / rate)
                )
        return messages.irregular(config)
    if onsets.size and samples.size > _SPARSE * period:
        return messages.seldom(config, onsets.size, samples.size / rate)
    found = _repetition(samples[: max(_REPEAT_SAMPLES, round(6 * period))], config.sampling.bandwidth / rate)
    ratio = max(found, period) / min(found, period) if found else 1.0
    return (
        messages.other_repetition(config, found / rate) if abs(ratio - round(ratio)) > _SAME * ratio else ""
    )


def _arrivals(config: ReceiverConfig, samples: Array) -> Array:
    """The onsets of the pilot, taken as one pulse."""
    try:
        preamble = config.waveform.given
        waveform = Waveform.of(preamble, 2 * preamble.period, is_burst=True)
        single = replace(config, waveform=waveform, receiver_rate=config.sampling.rate, coherent_periods=None)
        cells = 64 * single.span.searched * waveform.gate**2 * config.sampling.rate
        span = single.span.searched if cells < _PIECE_CELLS else single.span.likely
        matcher = Matcher(single.form(0.0), waveform.gate, span)
    except InputError:
        return np.zeros(0)
    level = matcher.level(_PFA, samples.size / config.sampling.rate)
    least = matcher.least_share(level)
    piece = max(_PIECE_CELLS // (matcher.phases * matcher.dopplers.size), 2 * matcher.length)
    cells = piece * matcher.phases * matcher.dopplers.size
    pieces = max(_USUAL_CELLS // cells, cells <= _MOST_CELLS)
    # The first arrival tells the Doppler shift, which makes the search for the others cheap.
    for first in range(0, min(samples.size - matcher.length, piece * pieces), piece):
        shares, dopplers = matcher.best_shares(samples[first : first + piece + matcher.length])
        if shares.max() > least:
            matcher = Matcher(matcher.form, waveform.gate, 0.4 / waveform.gate, dopplers[shares.argmax()])
            best = matcher.best_shares(samples)[0]
            gap = round(0.9 * matcher.length * matcher.phases)
            return (
                np.array(peaks_apart(best, max(least, _STRONG * float(best.max())), gap)[:_MOST_ARRIVALS])
                / matcher.phases
            )
    return np.zeros(0)


def _repetition(samples: Array, band: float) -> float:
    """The shortest lag, in samples, at which the capture comes back to itself; 0 if there is none."""
    centred = (samples - samples.mean()) / np.abs(samples).max()
    power = np.abs(fft.fft(centred, fft.next_fast_len(2 * centred.size))) ** 2
    lags = np.abs(fft.ifft(power)[: centred.size // 2]) / (centred.size - np.arange(centred.size // 2))
    low = np.flatnonzero(lags < 0.5 * _REPEATS * lags[0])
    if (
        not low.size
        or lags[low[0] :].max() < max(_REPEATS, 6 / math.sqrt(centred.size * min(band, 1.0))) * lags[0]
    ):
        return 0.0
    first = low[0] + int(np.argmax(lags[low[0] :] > 0.7 * lags[low[0] :].max()))
    return float(first + np.argmax(lags[first : first + low[0] + 1]))
