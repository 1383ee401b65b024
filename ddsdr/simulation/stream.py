"""Simulated captures: the transmitter, the paths, the noise and the radio, put together block by block."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ddsdr.errors import InputError, require_count, require_positive
from ddsdr.limits import MAX_UNDERSAMPLING
from ddsdr.model.arrays import Array
from ddsdr.model.pilot import Pilot, require_pilot
from ddsdr.model.pulses import pulse_train
from ddsdr.simulation.channel import PHASE_NOISE_CORNERS, Channel
from ddsdr.simulation.filters import Filters
from ddsdr.simulation.multipath import Taps, draw_taps
from ddsdr.simulation.noise_source import HOP, noise_blocks
from ddsdr.simulation.paths import (
    Arrival,
    Path,
    cabled_path,
    oscillator,
    paths_over_the_air,
    phasors,
    tap_by_tap,
)
from ddsdr.simulation.phase_noise import phase_blocks
from ddsdr.simulation.sound import SOUND_RATE, at_baseband, centred
from ddsdr.simulation.transmitter import image_gain, transmitted

MOST_DRIFT = 0.5  # seconds of delay gained in a second
MOST_SAMPLES = 2**40
_LEAST_BLOCK = 4 * HOP
_STREAMS = ("noise", "reference noise", "multipath", "phase noise")


class Simulation:
    """A capture as an iterable of chunks, in flat memory. Each pass gives the same samples."""

    def __init__(
        self,
        pilot: Pilot,
        channel: Channel,
        *,
        periods: float = 1,
        sample_rate: float | None = None,
        seed: int = 0,
    ) -> None:
        require_pilot(pilot)
        self.seed = require_count("seed", seed, 0)
        if sample_rate is None:
            sample_rate = SOUND_RATE if channel.real else pilot.receiver_rate or 2 * pilot.bandwidth
        self.sample_rate = require_positive("sample_rate", sample_rate)
        sent = pilot if channel.pilot_period is None else pulse_train(pilot, channel.pilot_period)
        if channel.real:
            if not (channel.frequency_offset or channel.carrier or pilot.carrier):
                pilot, sent = at_baseband(pilot), at_baseband(sent)
            channel = centred(channel, sent, self.sample_rate)
        channel = replace(
            channel,
            carrier=channel.carrier or pilot.carrier,
            propagation_speed=channel.propagation_speed or pilot.propagation_speed,
        )
        channel.check_carrier(0 if channel.real else pilot.bandwidth)
        self.pilot, self.channel = pilot, channel
        self._waveform = transmitted(sent, pilot.power, channel)
        if pilot.bandwidth > MAX_UNDERSAMPLING * self.sample_rate:
            raise InputError(
                f"the pilot's bandwidth ({pilot.bandwidth:g} Hz) is over {MAX_UNDERSAMPLING} times the "
                f"sample rate ({self.sample_rate:g} S/s); check the rate's unit"
            )
        samples = require_positive("periods", periods) * self._waveform.period * self.sample_rate
        if not 0.5 < samples <= MOST_SAMPLES:
            raise InputError(
                f"{periods:g} periods at {self.sample_rate:g} S/s are {samples:.3g} samples, and 1 to "
                f"{MOST_SAMPLES:.3g} are possible; check the length and the rate"
            )
        self._filters = Filters(pilot, channel, self.sample_rate)
        self.undersampled = self._filters.undersampled
        self.taps: Taps = tuple(channel.taps)
        if channel.multipath and channel.delay_spread:
            rng = np.random.default_rng(self._seed_for("multipath"))
            self.taps = draw_taps(channel.multipath, channel.delay_spread, rng)
        self.paths = paths_over_the_air(channel, self.taps)
        self._sent = round(samples)
        self._block = _LEAST_BLOCK * math.ceil(self._waveform.coefficients.size / _LEAST_BLOCK * 2)
        self._check_events()
        self._check_motion()
        self.length = self._sent - sum(int(count) for _, count in channel.lost)
        if self.length == 0:
            raise InputError("every sample would be lost; lose fewer or simulate more periods")

    def __iter__(self) -> Iterator[Array]:
        channel = self.channel
        reference_snr_db = channel.snr_db if channel.reference_snr_db is None else channel.reference_snr_db
        noise = self._noise(channel.snr_db, "noise")
        reference_noise = self._noise(reference_snr_db, "reference noise")
        arrivals, (cable,) = self._arrivals(self.paths), self._arrivals([cabled_path(channel)])
        phase_noise = self._phase_noise()
        for first in range(0, self._sent, self._block):
            count = min(self._block, self._sent - first)
            jitter = next(phase_noise)[:count]
            signal = self._over_the_air(arrivals, first, count) * jitter
            chunk = self._through_radio(signal + self._with_bursts(next(noise)[:count], first), first)
            self._add_tones(chunk, first)
            if channel.reference_channel:
                cabled = cable.samples(first, count) * jitter + next(reference_noise)[:count]
                chunk = np.column_stack([chunk, self._through_radio(cabled, first)])
            if channel.real:
                chunk = chunk.real
            keep = np.ones(count, bool)
            for at, lost in channel.lost:
                keep[_inside(self._index(at), self._index(at) + int(lost), first)] = False
            if keep.any():
                yield chunk if keep.all() else chunk[keep]

    def likely_peak(self) -> float:
        """A level that I and Q, less the DC offset, pass about once in a million samples at most."""
        channel, pilot, sent, direct = self.channel, self.pilot, self._waveform, self.paths[0]
        tones = sum(10 ** (level_db / 20) for _, level_db in channel.tones)
        filtered = sent.coefficients * self._filters.response(sent.frequencies + direct.doppler)
        peak = max(sent.peak, replace(sent, coefficients=filtered).peak if filtered.any() else 0)
        paths = sum(abs(gain) for _, gain in self.taps) or 1
        paths += sum(10 ** (echo[2] / 20) for echo in channel.echoes)
        noise = [
            self._noise_power(snr) for snr in (channel.snr_db, channel.reference_snr_db) if snr is not None
        ]
        variance = max(map(np.mean, noise), default=0) * (
            1 + sum(10 ** (db / 10) for *_, db in channel.bursts)
        )
        level = abs(channel.gain) * (peak * paths + tones * math.sqrt(pilot.power))
        image = 0 if channel.rx_image_db is None else abs(image_gain(channel.rx_image_db))
        return (level + 5 * math.sqrt(variance / 2)) * (1 + image)

    def doubts(self) -> Iterator[str]:
        """What is simulated as asked, but probably was not meant."""
        channel, pilot, rate = self.channel, self.pilot, self.sample_rate
        for name in ("delay", "hardware_delay", "delay_spread"):
            if abs(getattr(channel, name) or 0) >= max(1, self._waveform.period):
                yield f"{name} is {getattr(channel, name):g} seconds and wraps around the period; add a unit?"
        offset = channel.frequency_offset
        if channel.real:
            if (
                channel.speed or channel.acceleration or channel.echo_moves
            ) and not channel.propagation_speed:
                yield "the wave travels at the speed of light; for sound, give --propagation-speed 343"
        elif offset and not self.undersampled and abs(offset) + pilot.bandwidth / 2 > rate / 2:
            yield "at that frequency offset the pilot wraps around the capture's band; raise the sample rate"
        if abs(doppler := self.paths[0].doppler) > pilot.bandwidth / 2:
            yield f"a Doppler shift of {doppler:g} Hz moves most of the pilot out of its band"
        if channel.analog_bandwidth and channel.analog_bandwidth < pilot.bandwidth / 100:
            yield f"an analog filter of {channel.analog_bandwidth:g} Hz removes the pilot; add a unit?"
        for frequency, _ in channel.tones:
            if self._filters.tone_gain(frequency) == 0:
                yield f"the receive filter removes the tone at {frequency:g} Hz; raise the sample rate"
            elif abs(frequency) > rate / 2 and not self.undersampled:
                yield f"the tone at {frequency:g} Hz is past half the sample rate, so it aliases"

    def _noise_power(self, snr_db: float) -> Array | float:
        """The noise's variance if it is white, else its density × rate at frequencies in FFT order."""
        pilot = self.pilot
        density = abs(self.channel.gain) ** 2 * pilot.power / (pilot.bandwidth * 10 ** (snr_db / 10))
        if self.channel.real and pilot.receive_filter is None:
            density /= 2  # the real part folds the noise at −f onto the pilot at +f
        shape = self._filters.noise_shape()
        return float(density * self.sample_rate) if shape is None else density * self.sample_rate * shape

    def _seed_for(self, purpose: str) -> np.random.SeedSequence:
        """Each purpose has a stream of its own, so turning one effect on changes no other's draws."""
        return np.random.SeedSequence(self.seed, spawn_key=[_STREAMS.index(purpose)])

    def _noise(self, snr_db: float | None, purpose: str) -> Iterator[Array]:
        while snr_db is None:
            yield np.zeros(self._block, np.complex64)
        rng = np.random.default_rng(self._seed_for(purpose))
        yield from noise_blocks(self._noise_power(snr_db), self._block, rng)

    def _phase_noise(self) -> Iterator[Array]:
        level, corners = self.channel.phase_noise_dbc, self.channel.phase_noise_corners or PHASE_NOISE_CORNERS
        while level is None:
            yield np.ones(1, np.float32)
        for phase in phase_blocks(
            level, corners, self.sample_rate, self._block, self._seed_for("phase noise")
        ):
            yield phasors(phase / (2 * np.pi))

    def _arrivals(self, paths: list[Path]) -> list[Arrival]:
        bits = None if self.channel.bit_periods is None else (self.channel.bit_periods, self.seed)
        if bits is not None:
            paths = [tap for path in paths for tap in tap_by_tap(path)]
        return [
            Arrival(path, self._waveform, self._filters.response, self.sample_rate, bits) for path in paths
        ]

    def _over_the_air(self, arrivals: list[Arrival], first: int, count: int) -> Array:
        samples = np.zeros(count, np.complex64)
        for arrival in arrivals:
            samples += arrival.samples(first, count)
        for at, seconds, depth_db in self.channel.fades:
            samples[_inside(self._index(at), self._index(at + seconds), first)] *= 10 ** (-depth_db / 20)
        return samples

    def _with_bursts(self, noise: Array, first: int) -> Array:
        if self.channel.bursts:
            power = np.ones(noise.size)
            for at, seconds, level_db in self.channel.bursts:
                power[_inside(self._index(at), self._index(at + seconds), first)] += 10 ** (level_db / 10)
            noise *= np.sqrt(power)
        return noise

    def _add_tones(self, samples: Array, first: int) -> None:
        for frequency, level_db in self.channel.tones:
            amplitude = abs(self.channel.gain) * math.sqrt(self.pilot.power) * 10 ** (level_db / 20)
            amplitude *= self._filters.tone_gain(frequency)
            samples += self._with_image(
                oscillator(first, samples.size, self.sample_rate, amplitude, frequency)
            )

    def _through_radio(self, samples: Array, first: int) -> Array:
        channel = self.channel
        if channel.invert_spectrum:
            samples = samples.conj()
        if channel.frequency_offset:
            samples *= oscillator(first, samples.size, self.sample_rate, 1.0, channel.frequency_offset)
        return np.asarray(self._with_image(samples) + np.complex64(channel.dc_offset))

    def _with_image(self, samples: Array) -> Array:
        if self.channel.rx_image_db is not None:
            samples += np.complex64(image_gain(self.channel.rx_image_db)) * samples.conj()
        return samples

    def _index(self, seconds: float) -> int:
        return round(min(seconds * self.sample_rate, MOST_SAMPLES))

    def _check_motion(self) -> None:
        end = self._sent / self.sample_rate
        drift = max(abs(path.drift + path.drift_rate * time) for path in self.paths for time in (0, end))
        if drift > MOST_DRIFT:
            raise InputError(
                f"a path reaches {drift:.3g} times the propagation speed, over the limit of {MOST_DRIFT}; "
                "lower its speed or acceleration, or shorten the capture"
            )

    def _check_events(self) -> None:
        for name in ("lost", "bursts", "fades"):
            for at, *_ in getattr(self.channel, name):
                if self._index(at) >= self._sent:
                    raise InputError(
                        f"{name} has an event at {at:g} s, but the capture ends at "
                        f"{self._sent / self.sample_rate:g} s; move it or simulate more periods"
                    )
        for *_, start, _ in self.channel.echoes:
            if self._index(start) >= self._sent:
                raise InputError(
                    f"an echo comes at {start:g} s, but the capture ends at "
                    f"{self._sent / self.sample_rate:g} s; move it or simulate more periods"
                )
        runs = sorted((self._index(at), int(count)) for at, count in self.channel.lost)
        for (start, count), (following, _) in zip(runs, [*runs, (self._sent, 0)][1:], strict=True):
            if start + count > following:
                raise InputError(
                    f"the {count} samples lost at {start / self.sample_rate:g} s run into the next loss or "
                    "past the capture's end; lose fewer, or move them"
                )


def _inside(start: int, stop: int, first: int) -> slice:
    """The part of samples [start, stop) in the block that begins at `first`."""
    return slice(max(start - first, 0), max(stop - first, 0))
