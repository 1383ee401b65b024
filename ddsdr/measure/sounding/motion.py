"""What changes from one short estimate to the next: delay against time and against Doppler, in flat memory.

A frame is the impulse response of a few periods. The scattering function is the power spectrum of each
delay's frames, averaged as in Welch's method, after their mean is taken off (Molisch, Wireless
Communications).
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from ddsdr.measure.sounding.placement import Placement
from ddsdr.measure.sounding.still import Band, Still
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.model.peaks import parabola_peak
from ddsdr.receiver.channel.estimate import ChannelEstimate, resized

_MOST_LAGS = 2**13
_MAP_CELLS, _MOST_FRAMES = 2**20, 2**12  # in one transform over time
_LEAST_FRAMES = 8
_MOST_COLUMNS = 256
_TRUST = 0.1  # as for the still profile, but here noise matters more than sidelobes
_FALSE_ALARM = 1e-4
# The strongest path's own fit takes up a little of each moving echo, which leaves ghosts at the still paths.
_GHOST_BESIDE, _GHOST_ANYWHERE = 0.03, 1e-3  # of the strongest at the same Doppler shift, and of all
_STEADY, _FAINT = 0.4, 6.0  # a path holds this share of what stands so many times over the noise at its delay
_LOBE = 5  # Doppler steps that one steady echo covers


class Framer:
    """Turns a short estimate into a frame: the channel at `lags`, less a first estimate of the still one."""

    def __init__(self, still: Still) -> None:
        self.band, self.baseline = still.band, still.harmonics
        band, estimate = self.band, still.estimate
        first = max(band.before - _MOST_LAGS // 4, 0)
        self.kept = slice(first, first + _MOST_LAGS)
        self.lags = band.lags[self.kept]
        weights = band.filter(estimate, _TRUST)
        self._weights = weights / (weights * estimate.pilot).sum().real
        self.sidelobe = band.sidelobe(estimate, self._weights)

    def __call__(self, estimate: ChannelEstimate, place: Placement) -> Array:
        expected = (
            resized(self.baseline, estimate.size) * place.gain * turn(-place.delay * estimate.frequencies)
        )
        left = (estimate.sums - estimate.gram(expected)) * turn(place.delay * estimate.frequencies)
        left = resized(left / (place.gain * estimate.gram.diagonal), self._weights.size)
        return self.band.over_delay(left * self._weights)[self.kept]


class MovingEcho(NamedTuple):
    """A peak of the map, relative to the strongest path. `snr` is its height over the noise."""

    lag: float
    doppler: float
    power: float
    snr: float


class DopplerMap:
    """The mean spectrum of runs of frames, after the mean of all frames is taken off.

    Args:
        spacing: between frames, in seconds.
        expected: frames to come, if that is known.
    """

    def __init__(self, framer: Framer, spacing: float, expected: float) -> None:
        self._framer, lags = framer, framer.lags.size
        size = fft.next_fast_len(math.ceil(max(min(expected + 1, _MAP_CELLS / lags, _MOST_FRAMES), 2)))
        self.step = 1 / (size * spacing)
        self.dopplers = (np.arange(size) - size // 2) * self.step
        self._run, self._present = np.zeros((size, lags), np.complex64), np.zeros(size, bool)
        self._start: tuple[int, int] | None = None
        self._power, self._cross = np.zeros((size, lags)), np.zeros((size, lags), complex)
        self._window_power, self._energy, self._squared_energy = np.zeros(size), 0.0, 0.0
        self._sum, self._count = np.zeros(lags, complex), 0

    def add(self, frame: Array, stretch: int, number: int) -> None:
        if self._start is None or self._start[0] != stretch or number - self._start[1] >= len(self._run):
            self._transform()
            self._start = stretch, number
        self._run[number - self._start[1]], self._present[number - self._start[1]] = frame, True

    @cached_property
    def power(self) -> Array:
        """(Doppler, lag). A moving echo's cells at its own delay add up to its power. No frame may follow."""
        self._transform()
        if not self._count:
            return np.full(self._power.shape, np.nan)
        mean = self._sum / self._count
        power = (
            self._power
            - 2 * (self._cross * mean.conj()).real
            + np.outer(self._window_power, np.abs(mean) ** 2)
        )
        return np.asarray(fft.fftshift(np.maximum(power, 0.0), 0) / (self._energy * len(power)))

    @cached_property
    def _noise(self) -> tuple[Array, float]:
        """Its mean at each Doppler shift, and how many times that it may reach."""
        power, runs = self.power, self._energy**2 / self._squared_energy
        # Phase noise and tones raise whole rows.
        floor = np.maximum(np.median(power, axis=1, keepdims=True), max(np.median(power), 1e-30))
        median_error = 1 + 2 / math.sqrt(runs * power.shape[1])
        reach = special.gammainccinv(runs, _FALSE_ALARM / power.size) / runs
        return floor * runs / special.gammainccinv(runs, 0.5), float(reach * median_error)

    def echoes(self, least: float, still_lags: Array) -> tuple[Array, list[MovingEcho]]:
        """The moving power at each of the band's lags, and the steady echoes, of those that reach `least`.

        A still path whose gain changes slowly adds to that power, but is no further echo.
        """
        framer, power = self._framer, self.power
        band: Band = framer.band
        lines = np.zeros(band.lags.size)
        if self._count < _LEAST_FRAMES:
            return lines, []
        noise, reach = self._noise
        beside = ndimage.maximum_filter1d(power.max(axis=1), _LOBE, mode="wrap")[:, None]
        ghosts = np.maximum(
            min(max(2 * framer.sidelobe, _GHOST_BESIDE), 0.99) * beside, _GHOST_ANYWHERE * power.max()
        )
        ridge = (power >= np.roll(power, 1, axis=1)) & (power > np.roll(power, -1, axis=1))
        clear = ridge & (power > reach * noise) & (power > ghosts)
        clear[:, np.abs(framer.lags) < band.width] = False  # the strongest path is held still
        # An echo's skirts in Doppler are its power too.
        counted = ndimage.maximum_filter1d(clear, 3, axis=0, mode="wrap")
        moving = np.maximum(((power - noise) * counted).sum(axis=0), 0.0)
        moving *= ndimage.uniform_filter1d(moving, 3) * 3 >= least
        lines[framer.kept] = moving
        tops = (
            clear & (moving > 0) & (power == ndimage.maximum_filter(power, (2 * _LOBE + 1, 5), mode="wrap"))
        )
        within = _LOBE * ndimage.uniform_filter1d(power - noise, _LOBE, axis=0, mode="wrap")
        tops &= within > _STEADY * ((power - noise) * (power > _FAINT * noise)).sum(axis=0)
        slow = np.abs(self.dopplers) < _LOBE / 2 * self.step
        tops &= ~np.outer(slow, np.abs(framer.lags - still_lags[:, None]).min(axis=0) < band.width)
        found = [self._echo(row, column, float(noise[row, 0])) for row, column in np.argwhere(tops)]
        return lines, sorted((each for each in found if each.power >= least), key=lambda each: -each.power)

    def _echo(self, row: int, column: int, noise: float) -> MovingEcho:
        rows = np.take(self.power, row + np.arange(_LOBE) - _LOBE // 2, axis=0, mode="wrap")
        patch = np.take(rows, column + np.arange(-1, 2), axis=1, mode="wrap") + 1e-30
        across, height = parabola_peak(*np.log(np.maximum(patch - noise, 1e-30).sum(axis=0)))
        up, _ = parabola_peak(*np.log(patch[_LOBE // 2 - 1 : _LOBE // 2 + 2, 1]))
        return MovingEcho(
            float(self._framer.lags[column] + across * self._framer.band.step),
            float(self.dopplers[row] + up * self.step),
            float(np.exp(height)),
            float(self.power[row, column] / noise),
        )

    def _transform(self) -> None:
        if not self._present.any():
            return
        length, size = int(np.flatnonzero(self._present)[-1]) + 1, len(self._run)
        window = np.hanning(length + 2)[1:-1] * self._present[:length]
        spectrum, own = fft.fft(self._run[:length] * window[:, None], size, axis=0), fft.fft(window, size)
        self._power += np.abs(spectrum) ** 2
        self._cross += spectrum * own.conj()[:, None]
        self._window_power += np.abs(own) ** 2
        energy = float(window @ window)
        self._energy, self._squared_energy = self._energy + energy, self._squared_energy + energy**2
        self._sum += self._run[self._present].sum(axis=0, dtype=complex)
        self._count += int(self._present.sum())
        self._present[:] = False


class Waterfall:
    """Frames against time. Neighbouring columns are merged as the capture grows."""

    def __init__(self, framer: Framer, start: float, spacing: float) -> None:
        self._start, self._width = start, spacing
        self._sums = np.zeros((_MOST_COLUMNS, framer.lags.size), np.complex64)
        self._powers = np.zeros(self._sums.shape, np.float32)
        self._counts = np.zeros((_MOST_COLUMNS, 1))

    def add(self, frame: Array, time: float) -> None:
        while (column := max(int((time - self._start) / self._width), 0)) >= _MOST_COLUMNS:
            self._width *= 2
            for values in (self._sums, self._powers, self._counts):
                values[: _MOST_COLUMNS // 2] = values[::2] + values[1::2]
                values[_MOST_COLUMNS // 2 :] = 0
        self._sums[column] += frame
        self._powers[column] += np.abs(frame) ** 2
        self._counts[column] += 1

    def powers(self, still: Array) -> tuple[Array, Array, Array]:
        """The times, and (time, lag) the power with the still channel and without; NaN if unheard."""
        used = int(np.flatnonzero(self._counts)[-1]) + 1 if self._counts.any() else 0
        counts = np.where(self._counts > 0, self._counts, np.nan)[:used]
        mean = self._sums.sum(axis=0) / max(self._counts.sum(), 1)
        with np.errstate(invalid="ignore"):
            columns = self._sums[:used] / counts
        within = np.maximum(self._powers[:used] / counts - np.abs(columns) ** 2, 0.0)
        times = self._start + (np.arange(used) + 0.5) * self._width
        return times, within + np.abs(columns - mean + still) ** 2, within + np.abs(columns - mean) ** 2
