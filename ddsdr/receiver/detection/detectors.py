"""The detector that suits a waveform: continuous, or one pulse in each period."""

from __future__ import annotations

from ddsdr.errors import InputError
from ddsdr.limits import MAX_SEARCH_SAMPLES
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.detector import Detector
from ddsdr.receiver.detection.pulses import PulseDetector

AnyDetector = Detector | PulseDetector


def periods_in(config: ReceiverConfig, samples: float, most: int) -> int:
    """The whole periods that so many samples hold: at least one, and at most `most`."""
    return max(1, int(min(most, (samples + 0.49) / config.sampling.samples_per_period)))


def detector_for(
    config: ReceiverConfig,
    coherent: int,
    periods: int,
    span: float,
    centre: float = 0.0,
    drifting: bool = False,
) -> AnyDetector:
    if periods * config.sampling.samples_per_period > MAX_SEARCH_SAMPLES:
        raise InputError(
            f"a search of {periods:,} periods is over the limit of {MAX_SEARCH_SAMPLES:,} "
            "samples; use fewer periods or a lower receiver rate"
        )
    if config.waveform.gate < config.waveform.period:
        return PulseDetector(config, periods, span, centre)
    coherent = min(coherent, periods)
    return Detector(config, coherent, periods // coherent, span, centre, drifting)
