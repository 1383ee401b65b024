"""Jobs for every radio, and the air between two radios, which shares no code with ddsdr."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

CARRIER = 2_400_123_457.0  # ten digits, so that any rounding shows as speed
LIGHT, SOUND = 299_792_458.0, 343.0
ROWS = 12


@dataclass(frozen=True)
class Job:
    transmitter: str | dict
    receiver: str | dict
    bandwidth: float
    rate: float | None = None
    radar: bool = False
    carrier: float = CARRIER
    ppm: float = 0.0  # by which the transmitter's clock runs fast

    @property
    def is_sound(self):
        return self.receiver == "sound-card"

    @property
    def wave_speed(self):
        return SOUND if self.is_sound else LIGHT

    @property
    def update_rate(self):
        return 10 if self.is_sound else 400

    @property
    def truth(self):
        """Range at the start, and speed."""
        return (0.83, 0.11) if self.is_sound else (712.3, -23.4)

    def write(self, path):
        reach, speed = self.truth
        job = {"max_range": 1.5 * reach, "max_speed": 1.5 * abs(speed), "update_rate": self.update_rate}
        scenario = {
            "radio": {"transmitter": self.transmitter, "receiver": self.receiver},
            "carrier": self.carrier,
            "bandwidth": self.bandwidth,
            "receiver_rate": self.rate,
            "job": job | {"two_way": self.radar, "clock_error": 1.2 * self.ppm},
        }
        Path(path).write_text(json.dumps(scenario))
        return path

    def check(self, rows):
        """Most rows are locked, and hold the truth."""
        reach, speed = self.truth
        rows = rows[(rows["locked"] == 1) & (rows["path"] == rows["path"].max())]  # past a radar's leak
        assert len(rows) >= ROWS - 4
        metres = self.wave_speed / (2 if self.radar else 1)
        assert np.abs(rows["speed_mps"] - speed).max() < 0.03 * self.update_rate * metres / self.carrier
        errors = rows["range_m"] - (reach + speed * rows["time_s"])
        assert np.abs(errors).max() < 0.03 * metres / self.bandwidth


JOBS = {
    "hackrf": Job("hackrf", "hackrf", 4e6),
    "hackrf-short-wave": Job("hackrf", "hackrf", 2e6, carrier=7.1e6),
    "hackrf-undersampling": Job("hackrf", "hackrf", 15e6, 8e6),
    "hackrf-undersampling-radar": Job("hackrf", "hackrf", 15e6, 8e6, radar=True),
    "hackrf-radar-on-two-clocks": Job("hackrf", "hackrf", 4e6, radar=True, ppm=3.7),
    "rtl-sdr": Job("bladerf", "rtl-sdr", 1.5e6, carrier=1_296_123_457.0),
    "rtl-sdr-radar": Job("pluto", "rtl-sdr", 1.5e6, radar=True, carrier=1_296_123_457.0),
    "pluto": Job("pluto", "pluto", 3e6),
    "pluto-radar": Job("pluto", "pluto", 2.4e6, 2.5e6, radar=True),
    "bladerf-undersampling": Job("bladerf", "bladerf", 5e6, 2e6),
    "bladerf-undersampling-radar": Job("bladerf", "bladerf", 10e6, 2e6, radar=True),
    "limesdr-undersampling": Job("limesdr", "limesdr", 5e6, 2e6),
    "limesdr-to-the-edge": Job("hackrf", "limesdr", 2e6, 2e6),
    "limesdr-radar": Job("limesdr", "limesdr", 2e6, 2e6, radar=True),
    "limesdr-usb-short-wave": Job("limesdr-usb", "limesdr-usb", 2e6, 2e6, carrier=1.9e6),
    "limesdr-usb-radar": Job("limesdr-usb", "limesdr-usb", 1.5e6, radar=True),
    "usrp-b200": Job("usrp-b200", "usrp-b200", 1.5e6),
    "usrp-b200-radar": Job("usrp-b200", "usrp-b200", 2e6, 2e6, radar=True),
    "sound-card": Job("sound-card", "sound-card", 4e3, carrier=18e3),
    "sound-card-radar": Job("sound-card", "sound-card", 4e3, radar=True, carrier=18e3),
}


def design_quickly(monkeypatch):
    """Random phases in place of the optimizer, which takes seconds and is not what these tests are about."""
    from ddsdr.design.band import pilot_of, usable_harmonics

    def design(scenario, **_):
        usable = usable_harmonics(scenario)
        return pilot_of(scenario, usable * np.exp(2j * np.pi * np.random.default_rng(0).random(usable.size)))

    monkeypatch.setattr("ddsdr.design.ordinary.design_pilot", design)
    monkeypatch.setattr("ddsdr.design.design_pilot", design)


@dataclass
class Tuning:
    """What one end was set to. Sound has a carrier of 0."""

    carrier: float = 0.0
    rate: float = 0.0
    filter_width: float = np.inf
    decimates: bool = False
    is_butterworth: bool = False

    def response(self, frequencies):
        if self.is_butterworth and self.filter_width > self.rate:
            poles = np.exp(1j * np.pi * (2 * np.arange(5) + 6) / 10)
            return 1 / np.prod(2j * frequencies[:, None] / self.filter_width - poles, axis=1)
        width = min(self.filter_width, 0.8 * self.rate if self.decimates else np.inf)
        return np.abs(frequencies) <= width / 2


def received(job, loop, sender, receiver, times):
    """The samples at evenly spaced `times` while `loop` is sent over and over, with a mean power of 0.04."""
    spectrum = np.fft.fft(loop)
    lines = np.flatnonzero(np.abs(spectrum) > 0.03 * np.abs(spectrum).max())
    assert np.linalg.norm(spectrum[lines]) > 0.999 * np.linalg.norm(spectrum), "the loop has a seam"
    baseband = np.fft.fftfreq(loop.size, 1 / sender.rate)[lines]
    gains = spectrum[lines] / np.linalg.norm(spectrum) * (np.abs(baseband) <= sender.filter_width / 2)
    gains = gains * receiver.response(baseband + sender.carrier - receiver.carrier)
    assert np.linalg.norm(gains) ** 2 > 0.87, "a filter cuts the pilot"

    reach, speed = np.array(job.truth) / job.wave_speed
    paths = [(1.0, 0.0, 0.0), (0.2, 2 * reach, 2 * speed)] if job.radar else [(1.0, reach, speed)]
    # Each line is a steady tone, so the samples are a product of turns within a block and between blocks.
    step = 512
    starts, within = times[::step], times[:step] - times[0]
    samples = 0
    for strength, delay, drift in paths:
        sent = sender.carrier + baseband
        heard = baseband + (sender.carrier - receiver.carrier) - sent * (drift - 1e-6 * job.ppm)
        at_starts = strength * gains * np.exp(2j * np.pi * (np.outer(starts, heard) - sent * delay))
        samples = samples + (at_starts @ np.exp(2j * np.pi * np.outer(heard, within))).ravel()[: times.size]
    noise = np.random.default_rng(1).standard_normal(2 * times.size).view(complex)
    return 0.2 * samples + 0.005 * noise


def times_of(job, rate):
    return np.arange(round(ROWS / job.update_rate * rate)) / rate


def read_rows(path):
    return np.atleast_1d(np.genfromtxt(path, delimiter=",", names=True))
