"""What outlasts a loss of lock, or a gap in the samples."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from ddsdr.errors import warn
from ddsdr.receiver.cancellers.tones import Tone


class Sighting(NamedTuple):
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
        earlier_path: the lead in seconds and the level in dB of a clear path before the one reported.
    """

    tones: list[Tone] = field(default_factory=list)
    slowest_doppler_hz: float | None = None
    earlier_path: tuple[float, float] | None = None


@dataclass
class History:
    silent: bool = False
    findings: Findings = field(default_factory=Findings)
    sightings: dict[int, Sighting] = field(default_factory=dict)  # by the path's number
    first_sample: int = 0  # of the block in which the pilot was last found, at the receiver's rate
    stretches: int = 0
    failure: str = ""
    _said: set[str] = field(default_factory=set)

    def say(self, message: str, topic: str = "") -> None:
        """Warn, once for each topic."""
        if message and not self.silent and (topic or message) not in self._said:
            self._said.add(topic or message)
            warn(message)
