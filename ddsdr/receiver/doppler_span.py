"""Where the pilot's Doppler shift can lie, from the options, the carrier and the waveform."""

from __future__ import annotations

import math
from typing import NamedTuple

from ddsdr.model.baseband import FASTEST_PATH
from ddsdr.receiver.waveform import Waveform

PRIOR_SIGMAS = 6.0  # how far a Gaussian prior reaches
CRYSTAL_ERROR = 50e-6  # between two ordinary radios, at most
_CLOCK_ERROR_STD = 30e-6
_USUAL_MAX_DOPPLER = 15e3  # a 10 ppm oscillator at 1.5 GHz
_UNAMBIGUOUS = 0.45  # of the distance to an ambiguous peak
_FASTEST_DRIFT = 0.01


class DopplerSpan(NamedTuple):
    """Each span is ± so many hertz.

    Attributes:
        likely: where the pilot lies if the radios share a clock.
        searched: what a whole search covers.
        possible: where a track may go. For a chirp of sound that is further than a search can look.
        drift_std: how fast the delay may change, by sample clock offset or by the motion that goes with that.
    """

    likely: float
    searched: float
    possible: float
    drift_std: float


def doppler_span(
    waveform: Waveform,
    max_doppler: float | None,
    doppler_std: float | None,
    carrier: float | None,
    bandwidth: float,
    sample_rate: float,
) -> DopplerSpan:
    if max_doppler is not None:
        likely = searched = possible = max_doppler
    else:
        walking = (carrier or 0.0) * FASTEST_PATH / (waveform.pilot.propagation_speed or math.inf)
        wanted = waveform.pilot.max_doppler or _by_carrier(waveform, carrier or 0.0, walking)
        likely = _likely(waveform, doppler_std, bandwidth)
        searched = max(likely, min(wanted, bandwidth / 2, sample_rate / 2))
        possible = max(searched, walking)
    drift_std = max(_CLOCK_ERROR_STD, min(possible / (carrier or math.inf), _FASTEST_DRIFT))
    return DopplerSpan(likely, searched, possible, drift_std)


def _by_carrier(waveform: Waveform, carrier: float, walking: float) -> float:
    """Two crystals' error, or for sound a walker's shift as far as the waveform is unambiguous."""
    crystals = CRYSTAL_ERROR * carrier
    if walking <= crystals:
        return crystals
    duration = waveform.period if waveform.has_ridge else waveform.gate
    return max(crystals, min(walking, _UNAMBIGUOUS * waveform.first_ambiguity / duration))


def _likely(waveform: Waveform, doppler_std: float | None, bandwidth: float) -> float:
    if waveform.has_ridge and not waveform.is_burst:
        return max(PRIOR_SIGMAS * (doppler_std or 0.0), _UNAMBIGUOUS / waveform.period)
    least = _UNAMBIGUOUS / waveform.gate
    if doppler_std is not None:
        return max(PRIOR_SIGMAS * doppler_std, least)
    wanted = min(_USUAL_MAX_DOPPLER, 32 / waveform.gate, bandwidth / 8)
    return max(least, min(wanted, least * waveform.first_ambiguity))
