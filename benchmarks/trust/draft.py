"""A link while it is being drawn: a pilot, its radios, and the effects that a family adds."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

import ddsdr
from benchmarks.harness import SCENARIOS
from benchmarks.trust.link import Link, Ray, analog_delays, oscillator_phase, resolution
from ddsdr.model.pulses import pulse_train

CODES = ("m-sequence", "gold", "gps")
KINDS = (*CODES, "chirp", "zadoff-chu", "multitone", "designed", "designed")
_DESIGNS = ("room", "hackrf", "transmittable")
_CARRIERS = (145e6, 434e6, 868e6, 2.44e9, 5.8e9)
_CRYSTAL_SPAN = 50e-6  # of the carrier: what ddsdr searches unless it is told otherwise


@cache
def _designed(name: str) -> ddsdr.Pilot:
    return ddsdr.design_pilot(ddsdr.load_scenario(SCENARIOS / f"{name}.yaml"))


class Draft:
    """All is drawn from the link's number.

    Attributes:
        effects, options: for `simulate` and for `track`.
        periods, rows: in a window, and windows in the capture.
    """

    def __init__(self, number: int) -> None:
        self.rng = np.random.default_rng(number)
        self.effects: dict[str, Any] = {"seed": number}
        self.options: dict[str, Any] = {}
        self.notes: list[str] = []

    def one_of(self, *choices: Any) -> Any:
        return choices[self.rng.integers(len(choices))]

    def between(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def log_between(self, low: float, high: float) -> float:
        return math.exp(self.between(math.log(low), math.log(high)))

    def signed(self, low: float, high: float) -> float:
        return self.one_of(-1, 1) * self.log_between(low, high)

    def phasor(self, level_db: float = 0.0) -> complex:
        return complex(10 ** (level_db / 20) * np.exp(2j * np.pi * self.rng.random()))

    def sometimes(self, chance: float, name: str, low: float, high: float) -> None:
        if self.rng.random() < chance:
            self.effects[name] = self.between(low, high)

    def waveform(self, kind: str, width: float) -> ddsdr.Pilot:
        degree, rolloff = self.one_of(6, 7, 9), self.one_of(None, 0.35)
        if kind == "m-sequence":
            return ddsdr.m_sequence(degree, width / 2, rolloff=rolloff)
        if kind == "gold":
            return ddsdr.gold_code(degree, width / 2, index=int(self.rng.integers(30)), rolloff=rolloff)
        if kind == "gps":
            return ddsdr.gps_ca(int(self.rng.integers(1, 33)))
        if kind == "chirp":
            period = self.one_of(128, 300, 800) / width
            return ddsdr.linear_chirp(period, width, sweep=0.8 * width, taper=self.one_of(0.1, 0.3))
        if kind == "zadoff-chu":
            length = self.one_of(127, 251, 601)
            return ddsdr.zadoff_chu(length, width, root=int(self.rng.integers(1, length)))
        if kind == "multitone":
            count = self.one_of(101, 255, 701)
            lines = np.exp(2j * np.pi * self.rng.random(count)) / math.sqrt(count)
            return ddsdr.Pilot(lines, (count + 1) / width, width, name="multitone")
        name = self.one_of(*_DESIGNS)
        return replace(_designed(name), name=f"designed from {name}.yaml")

    def radios(self, kinds: tuple[str, ...] = KINDS, width: float | None = None) -> None:
        """Choose the pilot, the sample rate and the carrier."""
        pilot = self.waveform(self.one_of(*kinds), width or self.one_of(0.5e6, 1e6, 4e6, 10e6))
        oversampling = self.one_of(1.25, 2.0, round(self.between(1.1, 2.0), 3))
        suitable = [carrier for carrier in _CARRIERS if carrier * _CRYSTAL_SPAN < pilot.bandwidth / 10]
        carrier = pilot.carrier or self.one_of(*suitable[-3:] or _CARRIERS[:1])
        self.send(pilot, pilot.receiver_rate or oversampling * pilot.bandwidth, carrier)

    def send(self, pilot: ddsdr.Pilot, rate: float, carrier: float) -> None:
        self.pilot, self.rate, self.cell = pilot, rate, resolution(pilot)
        self.effects |= {"carrier": carrier, "delay": self.between(0, pilot.period), "gain": self.phasor()}
        self.options["carrier"] = carrier

    @property
    def period(self) -> float:
        return self.effects.get("pilot_period", self.pilot.period)

    @property
    def window(self) -> float:
        return self.periods * self.period

    @property
    def seconds(self) -> float:
        return (self.rows * self.periods + 1.5) * self.period

    @property
    def processing_gain_db(self) -> float:
        """A window's E/N0 over the SNR."""
        return 10 * math.log10(self.pilot.bandwidth * self.pilot.period * self.periods)

    def record(self, samples: float = 1.5e5, rows: tuple[int, int] = (16, 120)) -> None:
        """About so many samples, in a number of rows from this range."""
        self.rows = round(self.log_between(*rows))
        self.periods = max(1, round(samples / (self.rows * self.period * self.rate)))
        self.rows = max(rows[0], min(self.rows, round(samples / (self.window * self.rate))))

    def strength(self, least_db: float = 20.0, most_db: float = 60.0) -> None:
        """Set the SNR from a window's E/N0."""
        self.effects["snr_db"] = min(self.between(least_db, most_db) - self.processing_gain_db, 45.0)

    def front_end(self) -> None:
        """A radio's filters, of which ddsdr is not told, and its DC."""
        if self.pilot.receive_filter is None and self.rate >= self.pilot.bandwidth:
            self.sometimes(0.5, "radio_passband", 0.7, 0.9)
            self.sometimes(0.25, "analog_bandwidth", 0.9 * self.rate, 1.3 * self.rate)
        if self.rng.random() < 0.4:
            self.effects["dc_offset"] = self.phasor(self.between(-35, -15)) * math.sqrt(self.pilot.power)

    def two_radios(self) -> None:
        """Their crystals, their motion and their faults."""
        self.front_end()
        self.sometimes(0.75, "crystal_ppm", -35, 35)
        self.sometimes(0.6, "speed", -30, 30)
        self.sometimes(0.25, "acceleration", -5, 5)
        self.sometimes(0.5, "phase_noise_dbc", -105, -82)
        self.sometimes(0.3, "tx_image_db", 25, 45)
        self.sometimes(0.3, "rx_image_db", 25, 45)
        self.sometimes(0.3, "amplifier_backoff_db", 3, 10)

    def simulate(self, pilot: ddsdr.Pilot | None = None, **changes: Any) -> np.ndarray:
        arguments = {"periods": self.seconds / self.period, "sample_rate": self.rate} | self.effects | changes
        pilot = pilot or self.pilot
        if pilot.period != self.pilot.period:
            arguments["periods"] = self.seconds / pilot.period
        return ddsdr.simulate(pilot, **arguments)

    def link(
        self, rays: list[Ray] | None = None, *, weakest_db: float = 0.0, samples: np.ndarray | None = None
    ) -> Link:
        """By default the right answer is the direct path. `weakest_db` is against the SNR's reference."""
        effects, pilot = self.effects, self.pilot
        rays = [Ray.of(effects)] if rays is None else rays
        samples = self.simulate() if samples is None else samples
        options = self.options if self.options.get("bursts") else {"interval": self.window} | self.options
        shift = max((abs(ray.doppler_at(time)) for ray in rays for time in (0, self.seconds)), default=0)
        if shift > 0.9 * (pilot.max_doppler or _CRYSTAL_SPAN * effects["carrier"]):
            options.setdefault("max_doppler", 1.5 * shift)
        replica = pulse_train(pilot, self.period)
        if pilot.receive_filter is not None:
            gains = pilot.receive_filter.response(replica.frequencies)
            replica = replace(replica, coefficients=replica.coefficients * gains)
        en0_db = effects["snr_db"] + self.processing_gain_db + weakest_db
        rows = self.rows * options.get("paths", 1)
        link = Link(pilot, samples, self.rate, options, effects, rays, self.window, rows, en0_db, replica)
        link.notes = self.notes
        if "analog_bandwidth" in effects and rays:
            delays = analog_delays(replica, effects["analog_bandwidth"], rays[0].doppler)
            link.correlator_delay, link.filter_delays = delays[0], (min(delays), max(delays))
        if "phase_noise_dbc" in effects:
            link.oscillator = oscillator_phase(effects, self.rate, len(samples))
        return link
