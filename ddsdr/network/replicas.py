"""A capture's samples at any time, and what each pilot would put into them if its track ran on.

A pilot whose track has the delay τ(t) = τ0 + ρ·t and the Doppler ν puts p(t − τ(t))·exp(j2π(f0 + ν)t) into
the samples, times a gain, where f0 is its place in the file.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ddsdr.io.samples.recording import Recording
from ddsdr.model.arrays import Array
from ddsdr.model.baseband import passband_of
from ddsdr.model.pilot import Pilot
from ddsdr.model.pulses import pulse_train
from ddsdr.network.links import line_weights
from ddsdr.simulation.channel import Channel
from ddsdr.simulation.filters import Filters
from ddsdr.simulation.paths import Arrival, Path

_LINE_ROWS = 64


class TrackLine(NamedTuple):
    """A link near one time, carried on in a straight line."""

    time: float
    delay: float
    drift: float
    doppler: float

    @classmethod
    def near(cls, link: Array, time: float) -> TrackLine:
        """From the rows that follow that time, or the last rows, within one run."""
        first = min(int(np.searchsorted(link["time"], time)), len(link) - 1)
        rows = link[max(0, min(first, len(link) - _LINE_ROWS)) : first + _LINE_ROWS]
        rows = rows[rows["run"] == link["run"][first]]
        values, slopes = line_weights(rows["time"], rows["std"] ** 2, time)
        delay, drift = float(values @ rows["delay"]), float(slopes @ rows["delay"])
        return cls(time, delay, drift, float(np.median(rows["doppler"])))

    def sent(self, times: Array) -> Array:
        """The sender's count at these times."""
        return np.asarray(times - self.delay - self.drift * (times - self.time))


class Replicas:
    """Sample numbers are the file's. `carriers` has the receiver's carrier for each pilot that it found."""

    def __init__(
        self,
        recording: Recording,
        reopen: Callable[..., Recording],
        pilots: Mapping[str, Pilot],
        carriers: Mapping[str, float | None],
        options: Mapping[str, Any],
    ) -> None:
        self.rate, self.is_real, self._reopen = recording.sample_rate, not recording.is_complex, reopen
        self._inverted = bool(options.get("invert_spectrum"))
        self.pilots: dict[str, Pilot] = {}
        self._centres: dict[str, float] = {}
        for name, carrier in carriers.items():
            pilot, centre = pilots[name], options.get("frequency_offset")
            band = passband_of(pilot)
            if band is not None and carrier and math.isclose(carrier, band.centre):
                pilot, centre = band.pilot, band.centre
            elif centre is None:
                centre = (pilot.carrier or 0.0) if self.is_real else 0.0
            period = options.get("pilot_period")
            self.pilots[name] = pilot if period is None else pulse_train(pilot, period)
            self._centres[name] = -centre if self._inverted else centre
        # Each unbroken part: its first sample, the one after its last, and the samples lost before it.
        edges = [
            recording.first_sample,
            *recording.boundaries,
            recording.first_sample + (recording.length or 0),
        ]
        lost = np.cumsum(
            [0, *(round((gap.seconds or 0) * self.rate) for gap in recording.boundaries.values())]
        )
        self._parts = list(zip(edges[:-1], edges[1:], lost.tolist(), strict=True))

    def part_at(self, time: float) -> tuple[int, int, int]:
        return next((part for part in self._parts if time * self.rate < part[1] + part[2]), self._parts[-1])

    def samples(self, first: int, count: int) -> Array:
        with self._reopen(start=first / self.rate, duration=count / self.rate, verify_hash=False) as part:
            samples = np.nan_to_num(part.read(), posinf=0, neginf=0)
        return samples.conj() if self._inverted else samples

    def replica(self, name: str, line: TrackLine, time: float, count: int, derivative: int = 0) -> Array:
        """From that time on, with a phase that runs on from one call to the next. Derivatives are in 1/B."""
        pilot, frequency = self.pilots[name], self._centres[name] + line.doppler
        filters = Filters(pilot, Channel(), self.rate)

        def response(shifted: Array) -> Array:
            from_centre = shifted - self._centres[name]
            return np.asarray(filters.response(from_centre) * (from_centre / pilot.bandwidth) ** derivative)

        phase = complex(np.exp(2j * np.pi * (frequency * (time - line.time) % 1)))
        path = Path(phase, -float(line.sent(np.array(time))), line.drift, 0.0, frequency, 0.0)
        return Arrival(path, pilot, response, self.rate, None).samples(0, count)
