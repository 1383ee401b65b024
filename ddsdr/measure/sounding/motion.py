"""What changes from one short estimate to the next: delay against time and against Doppler, in flat memory.

A frame is the impulse response of a few periods. The scattering function is the power spectrum of each
delay's frames, averaged as in Welch's method, after their mean is taken off (Molisch, Wireless
Communications).

Frames are taken against the strongest path's fit, so that the oscillators drop out. That fit also follows a
part of each moving echo. Left so, the part would be missing from the echo, and would modulate every still
path at plus and minus the echo's Doppler shift. `_due_to_echoes` finds it, and the frames get it back.
"""

from __future__ import annotations

import math
from collections.abc import Callable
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
# Under strong phase noise a moving echo still leaves ghosts at the still paths.
_GHOST_BESIDE, _GHOST_ANYWHERE = 0.03, 1e-3  # of the strongest at the same Doppler shift, and of all
_STEADY, _FAINT = 0.4, 6.0  # a path holds this share of what stands so many times over the noise at its delay
_LOBE = 5  # Doppler steps that one steady echo covers
_ALIKE = 4.0  # the ratio of power up to which an echo can be the cause of both gain and phase modulation
_MOST_PULL = 0.5  # of a resolution: no echo moves the strongest path's fit further
_ONE_SIDED = 30.0  # times the power at the opposite Doppler shift, which no modulation of a still path gives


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
        self._still, self._slope = (
            band.over_delay(self.baseline * self._weights * factor)[self.kept].astype(np.complex64)
            for factor in (1.0, 2j * np.pi * band.frequencies * band.step)
        )

    def __call__(self, estimate: ChannelEstimate, place: Placement, correction: float) -> Array:
        """The other paths were summed against a trial delay, which the fit then moved by `correction`."""
        expected = (
            resized(self.baseline, estimate.size) * place.gain * turn(-place.delay * estimate.frequencies)
        )
        expected = estimate.fitted + (expected - estimate.fitted) * turn(-correction * estimate.frequencies)
        left = (estimate.sums - estimate.gram(expected)) * turn(place.delay * estimate.frequencies)
        left = resized(left / (place.gain * estimate.gram.diagonal), self._weights.size)
        return self.band.over_delay(left * self._weights)[self.kept]

    def restored(self, frames: Array, pulls: Array) -> Array:
        """The frames as if the fit had not been pulled by so much in log gain, phase and delay."""
        if frames.shape[1] < 2:
            return frames
        gains = np.exp(pulls[:, :1] + 1j * pulls[:, 1:2]).astype(np.complex64)
        steps = (pulls[:, 2:] / self.band.step).astype(np.float32)
        slopes = self._slope + np.gradient(frames, axis=1) - steps / 2 * np.gradient(self._slope)
        return np.asarray(gains * (frames - steps * slopes) + (gains - 1) * self._still)


def _due_to_echoes(numbers: Array, fits: Array, resolution: float) -> Array:
    """The part of the strongest path's log gain, phase and delay in these frames that moving echoes cause.

    An echo is a single sideband, so it modulates gain and phase equally. An oscillator or the radio's own
    motion modulates the phase alone, and a fade the gain alone. The delay is taken to move only with that
    phase. A parabola through each is the path's own.
    """
    every = np.arange(numbers[-1] + 1)
    shapes = np.vander(2 * numbers / numbers[-1] - 1, 3)
    weights, fits = np.hanning(every.size + 2)[1:-1][numbers, None] ** 0.5, fits - fits[0]
    left = fits - shapes @ np.linalg.lstsq(shapes * weights, fits * weights, rcond=None)[0]
    gain, phase, delay = fft.dct([np.interp(every, numbers, each) for each in left.T], norm="ortho")
    powers = ndimage.convolve1d(np.array([gain, phase]) ** 2, np.ones(2 * _LOBE - 1)) + 1e-30
    share = np.minimum(_ALIKE * powers.min(axis=0) / powers.max(axis=0), 1.0) ** 2
    own = (1 - share) * phase
    delay -= own * (own @ delay) / (own @ own + 1e-30)
    pulls = fft.idct([share * gain, share * phase, delay], norm="ortho").T[numbers]
    pulls[:, 2] *= np.abs(pulls[:, 2]).max() < _MOST_PULL * resolution
    return np.asarray(pulls)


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
        on_frame: is handed each frame as it enters the map, and its time.
    """

    def __init__(
        self,
        framer: Framer,
        spacing: float,
        expected: float,
        on_frame: Callable[[Array, float], object] | None = None,
    ) -> None:
        self._on_frame = on_frame
        self._framer, lags = framer, framer.lags.size
        size = fft.next_fast_len(math.ceil(max(min(expected + 1, _MAP_CELLS / lags, _MOST_FRAMES), 2)))
        self.step = 1 / (size * spacing)
        self.dopplers = (np.arange(size) - size // 2) * self.step
        self._run, self._present = np.zeros((size, lags), np.complex64), np.zeros(size, bool)
        self._fits, self._times = np.zeros((size, 3)), np.zeros(size)
        self._earlier: tuple[int, Array, Array] | None = None  # a run's stretch, frame numbers and fits
        self._start: tuple[int, int] | None = None
        self._power, self._cross = np.zeros((size, lags)), np.zeros((size, lags), complex)
        self._window_power, self._energy, self._squared_energy = np.zeros(size), 0.0, 0.0
        self._sum, self._count = np.zeros(lags, complex), 0

    def add(self, frame: Array, fit: Array, time: float, stretch: int, number: int) -> None:
        """`fit` is the log gain, phase and delay against which the frame was taken."""
        if self._start is None or self._start[0] != stretch or number - self._start[1] >= len(self._run):
            self._transform()
            self._start = stretch, number
        at = number - self._start[1]
        self._run[at], self._fits[at], self._times[at], self._present[at] = frame, fit, time, True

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
        # What the fit leaves of the strongest path's own modulation lies on both sides of it.
        near, opposite = np.abs(framer.lags) < band.width, np.roll(power[::-1], 1 - len(power) % 2, axis=0)
        sidebands = ndimage.maximum_filter1d(opposite[:, near].max(axis=1), _LOBE, mode="wrap")
        clear[:, near] &= power[:, near] > _ONE_SIDED * sidebands[:, None]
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

    def _restore(self, places: Array) -> None:
        """The run before helps, since a short one alone would take a slow echo for the path's own motion."""
        assert self._start is not None
        numbers, fits, earlier = self._start[1] + places, self._fits[places], self._earlier
        self._earlier = self._start[0], numbers, fits
        if earlier and earlier[0] == self._start[0] and numbers[0] - earlier[1][-1] < _LEAST_FRAMES:
            numbers, fits = np.r_[earlier[1], numbers], np.r_[earlier[2], fits]
        if numbers.size >= _LEAST_FRAMES:
            pulls = _due_to_echoes(numbers - numbers[0], fits, self._framer.band.width)
            self._run[places] = self._framer.restored(self._run[places], pulls[-places.size :])

    def _transform(self) -> None:
        if not self._present.any():
            return
        numbers = np.flatnonzero(self._present)
        self._restore(numbers)
        if self._on_frame is not None:
            for number in numbers:
                self._on_frame(self._run[number], float(self._times[number]))
        length, size = int(numbers[-1]) + 1, len(self._run)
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
