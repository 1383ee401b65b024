"""The captures of a site, whose nodes each have one crystal for carrier, transmitter and recorder.

At the site's time t, node n's clock runs at 1 + ε_n. Recorder r's sample at its own time T holds what
sender s sent at its own time

    u = (1 + ε_s)·(t − |x_r(t) − x_s(t − f)|/c − hardware delays − sends_from_s)
    t = records_from_r + T/(1 + ε_r)

where f is the time of flight. The sample is p(u)·exp(j2π·carrier·(u − T)), and 0 before u = 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddsdr.errors import InputError, require_count, require_decibels, require_positive
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.model.pilot import Pilot
from ddsdr.model.site import Node, Site
from ddsdr.simulation.channel import Channel
from ddsdr.simulation.filters import Filters
from ddsdr.simulation.noise_source import HOP, noise_blocks
from ddsdr.simulation.paths import Arrival, Path, oscillator
from ddsdr.simulation.sound import SOUND_RATE, at_baseband, centred
from ddsdr.simulation.stream import MOST_SAMPLES
from ddsdr.units import SPEED_OF_LIGHT

_BLOCK = 4 * HOP
_LONGEST_ARC = 0.05  # seconds over which one parabola follows the geometry
_MOST_MACH = 0.1
_CRYSTAL_PPM = 20.0
_RECORDS_FROM, _SENDS_FROM = (0.0, 0.05), (0.1, 0.25)  # shares of the duration
_HARDWARE_SAMPLES = (1.0, 4.0)


@dataclass(frozen=True, eq=False)
class Radio:
    """A node with all that was left open drawn. Times are the site's, in seconds."""

    node: Node
    position: Array
    velocity: Array
    crystal_ppm: float
    records_from: float
    sends_from: float
    send_delay: float
    receive_delay: float

    @property
    def pace(self) -> float:
        return 1 + self.crystal_ppm * 1e-6

    def place(self, time: Array) -> Array:
        return np.asarray(self.position + np.multiply.outer(time, self.velocity))

    def facts(self) -> dict[str, Any]:
        return {
            "position_m": self.position.tolist(),
            "velocity_mps": self.velocity.tolist(),
            "crystal_ppm": self.crystal_ppm,
            "records_from_s": self.records_from,
            "sends_from_s": self.sends_from,
            "send_delay_s": self.send_delay,
            "receive_delay_s": self.receive_delay,
        }


class SiteSimulation:
    """Gives each recorder's capture in chunks. Every other node is heard at `snr_db`, however far it is."""

    def __init__(
        self,
        site: Site,
        pilots: Mapping[str, Pilot],
        duration: float,
        *,
        snr_db: float | None = None,
        sample_rate: float | None = None,
        carrier: float | None = None,
        propagation_speed: float | None = None,
        real: bool = False,
        seed: int = 0,
    ) -> None:
        first = next(iter(pilots.values()))
        usual_rate = SOUND_RATE if real else first.receiver_rate or 2 * first.bandwidth
        self.sample_rate = require_positive(
            "--sample-rate", usual_rate if sample_rate is None else sample_rate
        )
        self.seed, self.real = require_count("seed", seed, 0), real
        self.snr_db = None if snr_db is None else require_decibels("--snr-db", snr_db)
        speed = first.propagation_speed if propagation_speed is None else propagation_speed
        if real and speed is None:
            raise InputError("real captures hold sound; add its speed, such as --propagation-speed 343")
        self._speed = SPEED_OF_LIGHT if speed is None else require_positive("--propagation-speed", speed)
        self._count = round(require_positive("--duration", duration) * self.sample_rate)
        if not 0 < self._count <= MOST_SAMPLES:
            raise InputError(
                f"--duration gives {self._count:.3g} samples; check its unit and the sample rate"
            )
        self._pilots = {name: self._on_air(pilot, carrier) for name, pilot in pilots.items()}
        self.carrier = None if real else next(iter(self._pilots.values())).carrier
        if not real and any(pilot.carrier != self.carrier for pilot in self._pilots.values()):
            raise InputError("the pilots name different carriers; choose one with --carrier")
        self._filters = {
            name: Filters(each, Channel(), self.sample_rate) for name, each in self._pilots.items()
        }
        self.radios = {node.name: self._drawn(node, n, duration) for n, node in enumerate(site.nodes)}
        for node in site.nodes:
            self._check_events(node)

    def length(self, name: str) -> int:
        return self._count - sum(count for _, count in self.radios[name].node.truth.lost)

    def truth(self, name: str) -> dict[str, Any]:
        nodes = {each: radio.facts() for each, radio in self.radios.items()}
        return {"node": name, "nodes": nodes, "snr_db": self.snr_db, "seed": self.seed}

    def chunks(self, name: str) -> Iterator[Array]:
        """The capture of one recorder, at a level that leaves the full scale of an integer type unreached."""
        recorder = self.radios[name]
        gains = {sender: self._gain(recorder, sender) for sender in self._pilots}
        power = self._noise_power()
        peak = sum(gain * self._pilots[sender].peak for sender, gain in gains.items())
        level = 0.8 / (peak + 5 * math.sqrt(np.mean(power) / 2))
        noise = noise_blocks(
            power, _BLOCK, np.random.default_rng([self.seed, 1, list(self.radios).index(name)])
        )
        for first in range(0, self._count, _BLOCK):
            chunk = next(noise)[: self._count - first]
            for sender, gain in gains.items():
                self._add(chunk, first, recorder, self.radios[sender], gain)
            keep = np.ones(len(chunk), bool)
            for at, count in recorder.node.truth.lost:
                start = round(at * self.sample_rate) - first
                keep[max(start, 0) : max(start + count, 0)] = False
            if keep.any():
                yield (chunk.real if self.real else chunk)[keep] * np.float32(level)

    def sent_at(self, recorder: Radio, sender: Radio, times: Array) -> Array:
        """u for the recorder's own times T."""
        arrived = recorder.records_from + times / recorder.pace - recorder.receive_delay
        flight = np.full(np.shape(times), sender.node.self_path / self._speed)
        for _ in range(8 * (sender is not recorder)):  # each round gains a factor of c/v
            flight = np.linalg.norm(recorder.place(arrived) - sender.place(arrived - flight), axis=-1)
            flight /= self._speed
        return np.asarray(sender.pace * (arrived - flight - sender.send_delay - sender.sends_from))

    def _add(self, chunk: Array, first: int, recorder: Radio, sender: Radio, gain: float) -> None:
        rate, name = self.sample_rate, sender.node.name
        pilot, bursts = self._pilots[name], sender.node.truth.bursts
        moves = recorder.velocity.any() or sender.velocity.any()
        step = math.ceil(_LONGEST_ARC * rate) if moves else len(chunk)
        carrier = pilot.carrier or 0.0
        for start in range(0, len(chunk), step):
            piece = chunk[start : start + step]
            seconds = len(piece) / rate
            times = (first + start) / rate + seconds * np.array([0, 0.5, 1])
            early, middle, late = times - self.sent_at(recorder, sender, times)
            bend = 4 * (early - 2 * middle + late) / seconds**2 if moves else 0.0
            drift = (late - early) / seconds - bend * seconds / 2
            since = np.arange(len(piece)) / rate
            sent = times[0] - early + since * (1 - drift - bend * since / 2)
            phase = gain * complex(turn(-carrier * early % 1))
            for begins, ends in [(each, each + pilot.period) for each in bursts] or [(0.0, math.inf)]:
                low, high = np.searchsorted(sent, [begins, ends])
                if low < high:
                    path = Path(
                        phase, early - times[0] + begins, drift, bend, -carrier * drift, -carrier * bend
                    )
                    wave = Arrival(path, pilot, self._filters[name].response, rate, None)
                    samples = wave.samples(int(low), int(high - low))
                    if self.real:
                        samples *= oscillator(first + start + int(low), len(samples), rate, 1.0, carrier)
                    piece[low:high] += samples

    def _gain(self, recorder: Radio, sender: str) -> float:
        leak_db = recorder.node.truth.leak_db if sender == recorder.node.name else 0.0
        return float(10 ** (leak_db / 20) / math.sqrt(self._pilots[sender].power))

    def _noise_power(self) -> Array | float:
        """For pilots of unit power, in the first one's band."""
        if self.snr_db is None:
            return 0.0
        name, pilot = next(iter(self._pilots.items()))
        variance = self.sample_rate / (pilot.bandwidth * 10 ** (self.snr_db / 10))
        if self.real and pilot.receive_filter is None:
            variance /= 2  # the real part folds the noise at −f onto the pilot at +f
        shape = self._filters[name].noise_shape()
        return float(variance) if shape is None else variance * shape

    def _on_air(self, pilot: Pilot, carrier: float | None) -> Pilot:
        """The pilot at baseband, with its carrier."""
        if self.real:
            if not (carrier or pilot.carrier):
                pilot = at_baseband(pilot)
            centre = centred(Channel(carrier=carrier, real=True), pilot, self.sample_rate).frequency_offset
            return replace(pilot, carrier=centre)
        Channel(crystal_ppm=1.0, carrier=carrier or pilot.carrier).check_carrier(pilot.bandwidth)
        return replace(pilot, carrier=carrier or pilot.carrier)

    def _drawn(self, node: Node, index: int, duration: float) -> Radio:
        truth, draw = node.truth, np.random.default_rng([self.seed, 0, index]).uniform
        position = truth.position or node.position
        if position is None:
            raise InputError(
                f"nodes.{node.name} has no position to simulate; add 'simulate: {{position: [30, 40]}}' "
                "to it, which locate does not read"
            )
        velocity = np.array(truth.velocity or [0.0] * len(position))
        if np.linalg.norm(velocity) > _MOST_MACH * self._speed:
            raise InputError(
                f"nodes.{node.name}.simulate.velocity is over {_MOST_MACH:g} of the propagation speed; lower "
                "it"
            )
        drawn = (
            draw(-_CRYSTAL_PPM, _CRYSTAL_PPM),
            draw(*_RECORDS_FROM) * duration,
            draw(*_SENDS_FROM) * duration,
        )
        given = truth.crystal_ppm, truth.records_from, truth.sends_from
        ppm, records, sends = (float(b if a is None else a) for a, b in zip(given, drawn, strict=True))
        delays = (draw(*_HARDWARE_SAMPLES, 2) / self.sample_rate).tolist()
        return Radio(node, np.array(position, float), velocity, ppm, records, sends, *delays)

    def _check_events(self, node: Node) -> None:
        section, truth = f"nodes.{node.name}.simulate", node.truth
        if node.name in self._pilots and np.any(np.diff(truth.bursts) < self._pilots[node.name].period):
            raise InputError(f"{section}.bursts overlap; set them at least the pilot's length apart")
        end = 0
        for at, count in sorted(truth.lost):
            start = round(at * self.sample_rate)
            if start < end or start + count >= self._count:
                raise InputError(f"{section}.lost runs into another loss or out of the capture; move it")
            end = start + count
