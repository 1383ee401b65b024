"""A path's samples. The pilot's Fourier series is summed at the sample times, so nothing is resampled."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import synthesize, turn
from ddsdr.model.pilot import Pilot
from ddsdr.simulation.channel import Channel
from ddsdr.simulation.multipath import Taps
from ddsdr.units import SPEED_OF_LIGHT

_MOST_BEND = 1.0  # radians that acceleration may turn a harmonic by within one Taylor series
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Path:
    """gain·Σ g·p(t − τ(t) − tap's delay)·exp(j2π(doppler·t + doppler_rate·t²/2)), over the taps."""

    gain: complex
    delay: float  # τ(t) = delay + drift·t + drift_rate·t²/2
    drift: float
    drift_rate: float
    doppler: float
    doppler_rate: float
    taps: Taps = ()  # none is one tap of gain 1
    present: tuple[float, float] = (0.0, math.inf)  # from and until, in seconds

    def spread(self, frequencies: Array) -> Array:
        """The taps' frequency response."""
        return np.asarray(sum(gain * turn(-frequencies * delay) for delay, gain in self.taps))


def paths_over_the_air(channel: Channel, taps: Taps) -> list[Path]:
    """The direct path, spread over `taps`, and then each echo."""
    paths = [
        _moving(
            channel,
            channel.gain * cmath.rect(10 ** (gain_db / 20), phase),
            channel.delay + delay,
            (channel.doppler + doppler, channel.doppler_rate),
            (channel.speed + speed, channel.acceleration + acceleration),
            (start, end or math.inf),
        )
        for delay, doppler, gain_db, phase, speed, acceleration, start, end in ((0.0,) * 8, *channel.echoes)
    ]
    taps = tuple((delay, gain * _carrier_turn(channel, delay)) for delay, gain in taps)
    return [replace(paths[0], taps=taps), *paths[1:]]


def cabled_path(channel: Channel) -> Path:
    return _moving(channel, channel.gain, 0.0, (0.0, 0.0), (0.0, 0.0))


def _carrier_turn(channel: Channel, delay: float) -> complex:
    """A real capture holds its carrier, so a delay turns that too. In a complex one γ is all the phase."""
    return complex(turn(-channel.frequency_offset * delay)) if channel.real else 1


def _moving(
    channel: Channel,
    gain: complex,
    delay: float,
    shift: tuple[float, float],
    motion: tuple[float, float],
    present: tuple[float, float] = (0.0, math.inf),
) -> Path:
    """`shift` is hertz and its rate, which leave the delay alone; `motion` is speed and acceleration."""
    wave_speed, carrier = channel.propagation_speed or SPEED_OF_LIGHT, channel.carrier or 0.0
    drift, drift_rate = motion[0] / wave_speed + channel.crystal_ppm * 1e-6, motion[1] / wave_speed
    return Path(
        gain * _carrier_turn(channel, delay + channel.hardware_delay),
        delay + channel.hardware_delay,
        drift + channel.clock_ppm * 1e-6,
        drift_rate,
        shift[0] - carrier * drift,
        shift[1] - carrier * drift_rate,
        present=present,
    )


class Arrival:
    """What one path delivers of `sent`, through the filter `response`, at `rate` samples a second."""

    def __init__(
        self,
        path: Path,
        sent: Pilot,
        response: Callable[[Array], Array],
        rate: float,
        bits: tuple[int, int] | None,  # periods in a data bit, and the seed
    ) -> None:
        self._path, self._period, self._response, self._rate, self._bits = (
            path,
            sent.period,
            response,
            rate,
            bits,
        )
        self._frequencies = sent.frequencies
        self._coefficients = (
            sent.coefficients * path.spread(sent.frequencies) if path.taps else sent.coefficients
        )
        # Over n samples, acceleration turns the highest harmonic by up to bend·n² radians.
        self._bend = np.pi * np.abs(self._frequencies).max() * abs(path.drift_rate) / rate**2

    def samples(self, first: int, count: int) -> Array:
        steady = (
            count if self._bend * count**2 <= _MOST_BEND else math.ceil(math.sqrt(_MOST_BEND / self._bend))
        )
        start, end = (round(min(max(time * self._rate - first, 0), count)) for time in self._path.present)
        if start == end:
            return np.zeros(count, np.complex64)
        samples = np.concatenate(
            [self._piece(first + done, min(steady, count - done)) for done in range(0, count, steady)]
        )
        samples[:start] = samples[end:] = 0
        return samples

    def _piece(self, first: int, count: int) -> Array:
        path, period, rate, frequencies = self._path, self._period, self._rate, self._frequencies
        start = first / rate
        pace = 1 - path.drift - path.drift_rate * start
        per_period = period * rate / pace
        sent = first / per_period - (path.delay - path.drift_rate * start**2 / 2) / period  # in periods
        # A Doppler rate moves the harmonics along H(f) slowly, so H is held for a piece.
        shift = path.doppler + path.doppler_rate * (first + count / 2) / rate
        coefficients = self._coefficients * self._response(frequencies * pace + shift)
        coefficients *= turn(frequencies * period * (sent % 1))
        samples = synthesize(coefficients.astype(np.complex64), per_period, count)
        late: Array | float = 0.0  # the delay, in periods, that the steady pace leaves out
        if path.drift_rate:
            share = (np.arange(count) / count) ** 2
            most = path.drift_rate / 2 * (count / rate) ** 2
            late = share * (most / period)
            order, bend = 1, self._bend * count**2
            while bend**order / math.factorial(order) > _NEGLIGIBLE:
                coefficients *= -2j * np.pi * frequencies * most / order
                samples += synthesize(coefficients.astype(np.complex64), per_period, count) * share**order
                order += 1
        samples *= oscillator(first, count, rate, path.gain, path.doppler, path.doppler_rate)
        if self._bits is not None:
            bit_periods, seed = self._bits
            # The slack puts a sample that falls on a bit's edge into the new bit, whatever the rounding.
            bits = np.floor((sent + (np.arange(count) + 1e-4) / per_period - late) / bit_periods)
            signs = data_bits(np.arange(bits[0], bits[-1] + 1), seed)
            samples *= signs[(bits - bits[0]).astype(int)]
        return samples


def tap_by_tap(path: Path) -> list[Path]:
    """The same path with each tap on its own, as data bits need: a bit's edge comes later on a later tap."""
    separate = [
        replace(path, gain=path.gain * g, delay=path.delay + delay, taps=()) for delay, g in path.taps
    ]
    return separate or [path]


def oscillator(
    first: int, count: int, rate: float, gain: complex, frequency: float, slope: float = 0.0
) -> Array:
    """gain·exp(j2π(frequency·t + slope·t²/2)) over `count` samples from sample `first`."""
    start = first / rate
    gain = complex(gain * turn((frequency + slope * start / 2) * start % 1))
    step = (frequency + slope * start) / rate
    if slope:
        index = np.arange(count)
        return np.asarray(phasors(index * (step + index * (slope / 2 / rate**2))) * np.complex64(gain))
    side = math.isqrt(count) + 1  # an outer product takes 2·√count exponentials, not count
    coarse, fine = gain * turn(step * side * np.arange(side)), turn(step * np.arange(side))
    return np.outer(coarse.astype(np.complex64), fine.astype(np.complex64)).ravel()[:count]


def phasors(cycles: Array) -> Array:
    """exp(j2π·cycles) in single precision, however many whole cycles there are."""
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.asarray(np.cos(angle) + 1j * np.sin(angle))


def data_bits(numbers: Array, seed: int) -> Array:
    """±1 for each bit number; bit 0 starts with the pilot. Hashed, so every path and block sees the same."""
    key = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    mixed = numbers.astype(np.int64).view(np.uint64) + key
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(multiplier)
    return np.where(mixed >> np.uint64(63), np.float32(-1), np.float32(1))
