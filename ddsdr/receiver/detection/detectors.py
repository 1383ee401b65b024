"""The detector that suits a pilot: unbroken, or one pulse in each period."""

from __future__ import annotations

from ddsdr.errors import InputError
from ddsdr.limits import MAX_SEARCH_SAMPLES
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.detector import Detector
from ddsdr.receiver.detection.pulses import PulseDetector

AnyDetector = Detector | PulseDetector


def fitting_detector(
    config: ReceiverConfig,
    coherent: int,
    wanted: int,
    available: int,
    span: float,
    centre: float = 0.0,
    drifting: bool = False,
) -> AnyDetector:
    """A detector for `wanted` periods, or for as many as `available` samples hold."""
    periods = max(1, min(wanted, int((available + 0.49) / config.sampling.samples_per_period)))
    if periods * config.sampling.samples_per_period > MAX_SEARCH_SAMPLES:
        raise InputError(
            f"a search of {periods:,} periods is over the limit of {MAX_SEARCH_SAMPLES:,} "
            "samples; use fewer periods or a lower receiver rate"
        )
    if config.gate < config.pilot.period:
        return PulseDetector(config, periods, span, centre)
    return Detector(config, min(coherent, periods), periods // min(coherent, periods), span, centre, drifting)
