"""What is known of one pilot beyond a single track: it outlasts a loss of lock, and a gap in the samples."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ddsdr.errors import warn
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.log import receiver_logger


class Tone(NamedTuple):
    """`frequency_hz` counts from the pilot's centre, as sampled. `level_db` is over all else in the band."""

    frequency_hz: float
    level_db: float


class LastSeen(NamedTuple):
    """A path's last locked row, in seconds and hertz."""

    time: float
    delay: float
    drift: float
    doppler: float


@dataclass
class Findings:
    """What the receiver saw beside the pilot's own path.

    Attributes:
        tones: those that were taken away.
        slowest_doppler_hz: slower targets were taken for clutter.
        earlier_path: how many seconds before the one reported a clear path arrives, and its level in dB.
    """

    tones: list[Tone] = field(default_factory=list)
    slowest_doppler_hz: float | None = None
    earlier_path: tuple[float, float] | None = None


@dataclass
class History:
    """A `silent` one belongs to a helper whose results the user never sees."""

    config: ReceiverConfig
    silent: bool = False
    findings: Findings = field(default_factory=Findings)
    last_seen: dict[int, LastSeen] = field(default_factory=dict)  # by the path's number
    first_sample: int = 0  # of the block in which the pilot was last found, at the receiver's rate
    stretches: int = 0
    locks: int = 0
    failure: str = ""
    _warned: set[str] = field(default_factory=set)

    def warn(self, message: str, topic: str = "") -> None:
        """Once for each topic."""
        if message and not self.silent and (topic or message) not in self._warned:
            self._warned.add(topic or message)
            warn(message)

    def log(self, sample: float, describe: Callable[[], str]) -> None:
        """An event at this sample of the receiver's rate. It is described only if somebody listens."""
        logger = receiver_logger(self.config.verbose)
        if not self.silent and logger.isEnabledFor(logging.INFO):
            name = f"{self.config.pilot.name}: " if self.config.pilot.name else ""
            logger.info("%.6f s: %s%s", sample / self.config.sampling.rate, name, describe())
