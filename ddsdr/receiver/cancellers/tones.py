"""The tone canceller. A pilot's own spectral lines come in a comb, and are left.

Now and then a periodogram is searched for lines that stand over its local median (an ordered-statistic CFAR).
Each tone is then fitted block by block as a(t)·exp(j2π·f·t), with a low polynomial for a(t), and subtracted.
The slope of a(t)'s phase steers f, as in a frequency-locked loop (Kay, Modern Spectral Estimation).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import harmonic_numbers, ramp
from ddsdr.model.peaks import parabola_peak
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.history import Tone

MOST_TONES = 8  # more lines of one height are another periodic signal
_LOOK_SAMPLES, _LOOK_PERIODS = 2**14, 8  # a look needs both, to see between the pilot's lines
_LEAST_PERIODS = 6
_LOOK_EVERY = 2**20  # samples, or a quarter of a second if that is sooner
_LOOK_SECONDS = 0.25
_BLOCKS_IN_A_LOOK = 4  # in a block a tone's amplitude is one polynomial, if it holds enough periods
_USUAL_TERMS, _MOST_TERMS, _MOST_VALUES = 3, 20, 2**22
_TERM_EVIDENCE = 4.0  # times what noise gives a term
_FREQUENCY_POINTS, _STEP_GAIN = 64, 0.5
_RISE = 1.3  # in power, from one block to a later one
_FRUITLESS_LOOKS = 8  # that rises may cause, from one regular look to the next
_FLOOR_BINS = 128
_OVER_THE_FLOOR = 40.0  # times the median bin
_HARMFUL = 0.03  # of the noise's power
_OVER_THE_PILOT = 6.0  # times its strongest line, which echoes and filters may raise
_LOBE = 2  # bins on each side of a line
_LOBE_OVER_TOP = 2.1  # at most, for a line alone
_GONE = 8.0  # times what noise gives the fit


class _Followed(NamedTuple):
    """A tone's frequency in the next block in cycles per sample, and its change from block to block."""

    frequency: float
    frequency_step: float = 0.0
    power: float = 0.0


class ToneCanceller:
    """Samples pass with no delay while there is no tone, but for the first look and one when power rises."""

    def __init__(self, pilots: Sequence[ReceiverConfig], first: int, found: list[Tone]) -> None:
        self._pilots, self._rate, self._found = pilots, pilots[0].sampling.rate, found
        self._period = max(each.sampling.samples_per_period for each in pilots)
        # Samples wait for a look, so at low rates it is shorter.
        look = int(np.clip(_LOOK_SECONDS * self._rate, 8 * _FLOOR_BINS, _LOOK_SAMPLES))
        self._look = fft.next_fast_len(max(look, math.ceil(_LOOK_PERIODS * self._period)))
        self._block = max(look // _BLOCKS_IN_A_LOOK, math.ceil(_LOOK_PERIODS * self._period))
        self._every = max(self._look, int(min(_LOOK_EVERY, self._rate / 4)))
        self._buffer = SampleBuffer(first)
        self._done = self._next_look = self._next_watch = self._wary_from = first
        self._ahead = True  # the next look waits for its samples, so that they come out clean
        self._power = math.inf  # of what was left, when last watched
        self._tones: list[_Followed] = []

    def push(self, samples: Array, last: bool) -> list[Array]:
        """The samples that are ready, in pieces."""
        buffer, pieces = self._buffer, []
        buffer.append(samples)
        while self._done < buffer.end:
            if self._done >= self._next_look and not self._take_a_look(last):
                break
            start = self._done
            if not self._tones:
                while self._next_watch <= min(self._next_look, buffer.end):
                    self._watch(
                        _power(buffer.take(self._next_watch - self._block, self._block)), self._next_watch
                    )
                    self._next_watch += self._look
                self._done = min(self._next_look, buffer.end)
                pieces.append(buffer.take(start, self._done - start))
            elif (whole := buffer.end >= start + 2 * self._block) or last:
                self._done = start + self._block if whole else buffer.end
                left, self._tones = self._cancel(buffer.take(start, self._done - start), self._tones)
                pieces.append(left)
                self._watch(_power(left), self._done)
                self._next_watch = self._done + self._block
            else:
                break
        buffer.forget_before(self._done - self._look)
        return pieces

    def _watch(self, power: float, end: int) -> None:
        """A tone that starts shows as a rise in power, long before the next look is due."""
        if power > _RISE * self._power and end >= self._wary_from:
            self._next_look, self._ahead = end, True
        self._power = power

    def _take_a_look(self, last: bool) -> bool:
        """False if its samples have yet to come."""
        ahead, known = self._ahead or bool(self._tones), len(self._tones)
        if ahead and self._buffer.end < self._done + self._look and not last:
            return False
        samples = self._buffer.take(self._done - (0 if ahead else self._look), self._look)
        self._add_tones(self._residual(samples, self._tones))
        if len(self._tones) > known:
            self._report(samples, known)
        elif self._ahead and self._power < math.inf:  # it was fading, or a burst of something else
            self._wary_from = self._done + self._every // _FRUITLESS_LOOKS
        self._next_look, self._next_watch = self._done + self._every, self._done + self._block
        self._ahead = False
        return True

    def _residual(self, samples: Array, tones: list[_Followed]) -> Array:
        """What following these tones would leave of the samples."""
        if not tones:
            return samples
        pieces = []
        for piece in np.array_split(samples, max(samples.size // self._block, 1)):
            left, tones = self._cancel(piece, tones)
            pieces.append(left)
        return np.concatenate(pieces)

    def _report(self, samples: Array, known: int) -> None:
        self._power = max(_power(self._residual(samples, self._tones)), 1e-30)
        for frequency, _, power in self._tones[known:]:
            tone = Tone(((frequency + 0.5) % 1 - 0.5) * self._rate, 10 * math.log10(power / self._power))
            near = 4 * self._rate / samples.size
            is_new = all(abs(tone.frequency_hz - old.frequency_hz) > near for old in self._found)
            if is_new and len(self._found) < 4 * MOST_TONES:
                self._found.append(tone)

    def _cancel(self, samples: Array, tones: list[_Followed]) -> tuple[Array, list[_Followed]]:
        """The samples less the tones, and those that are still there.

        Each has a polynomial for its amplitude. More terms follow a sweep, a wobble or a close pair, but they
        would also take a line of the pilot, so they have to explain more than that.
        """
        size, shapes = samples.size, _shapes(samples.size)
        rest = min(self._power, _power(samples))
        terms = np.arange(1, len(shapes) + 1)
        costs = rest * (_TERM_EVIDENCE * terms + 2 * self._line_share * size * (terms > _USUAL_TERMS))
        least, left, tracked = min(_USUAL_TERMS, len(shapes)), samples, []
        for tone in tones:
            wave = ramp(tone.frequency, size, kind=np.complex64)
            fit = shapes @ (left * wave.conj()).view(np.float32).reshape(-1, 2)
            energies = np.cumsum(np.square(fit, dtype=float).sum(axis=1))
            count = least + int(np.argmax((energies - costs)[least - 1 :]))
            amplitude = (shapes[:count].T @ fit[:count]).view(np.complex64)[:, 0]
            left = left - amplitude * wave
            step = max(size // _FREQUENCY_POINTS, 1)
            points = amplitude[step // 2 :: step].astype(complex)
            off = float(np.angle(np.vdot(points[:-1], points[1:]))) / (2 * math.pi * step)
            frequency_step = tone.frequency_step + _STEP_GAIN * off
            tracked.append(
                _Followed(tone.frequency + off + frequency_step, frequency_step, energies[count - 1] / size)
            )
        return left, [tone for tone in tracked if tone.power * size > _GONE * _power(left)]

    @cached_property
    def _line_share(self) -> float:
        return max(map(_strongest_line, self._pilots))

    def _add_tones(self, samples: Array) -> None:
        size = samples.size
        if size < max(_LEAST_PERIODS * self._period, 2 * _FLOOR_BINS):
            return
        taper = np.sin(np.float32(np.pi / size) * np.arange(size, dtype=np.float32)) ** 2
        dc = self._pilots[0].dc_frequency
        if dc is not None:  # it is fitted with the pilot, and here would only raise the lines beside it
            wave = ramp(dc / self._rate, size, kind=np.complex64)
            samples = samples - np.vdot(wave * taper, samples) / taper.sum() * wave
        power = np.abs(fft.fft(samples * taper).astype(complex)) ** 2
        floors = np.median(power[: size // _FLOOR_BINS * _FLOOR_BINS].reshape(-1, _FLOOR_BINS), axis=1)
        floors = np.maximum(floors, 1e-10 * power.max())
        noise = float(floors.mean()) / math.log(2) * size
        floor = floors[np.minimum(np.arange(size) // _FLOOR_BINS, floors.size - 1)]
        tops = np.flatnonzero((power > _OVER_THE_FLOOR * floor) & (power > _HARMFUL * noise / 1.5))
        tops = tops[(power[tops] > power[tops - 1]) & (power[tops] >= power[(tops + 1) % size])]
        tops = tops[np.argsort(-power[tops])][: 4 * MOST_TONES]
        if not tops.size:
            return
        lobes = sum(np.roll(power - floor / math.log(2), shift) for shift in range(-_LOBE, _LOBE + 1))
        logs = [np.log(power[(tops + side) % size] + 1e-300) for side in (-1, 0, 1)]
        frequencies = (tops + parabola_peak(*logs)[0]) / size
        known = [*(tone.frequency for tone in self._tones), *([] if dc is None else [dc / self._rate])]
        tones, own = [], np.zeros(size, bool)
        for frequency, top in zip(frequencies.tolist(), tops, strict=True):
            if own[top] or any(abs((frequency - other + 0.5) % 1 - 0.5) * size <= _LOBE for other in known):
                continue
            for each in self._pilots:
                if _is_own_line(
                    each, comb_bins := _comb_bins(each, frequency, size), frequency, power, lobes, floor
                ):
                    own[comb_bins] = own[(comb_bins + 1) % size] = own[comb_bins - 1] = (
                        True  # so are its weaker lines
                    )
                    break
            else:
                tones.append((frequency, float(lobes[top])))
        if any(
            each.span.drift_std * size * each.sampling.bandwidth > 2 * self._rate for each in self._pilots
        ):
            # Motion may stretch the comb off its bins, as it does for sound.
            highest = lobes[tops[own[tops]]].max(initial=0.0)
            tones = [tone for tone in tones if tone[1] > _OVER_THE_PILOT * highest]
        if sum(level > 0.1 * tones[0][1] for _, level in tones) > MOST_TONES:
            return
        scale = size * float(np.vdot(taper, taper))
        self._tones += [_Followed(frequency, 0.0, level / scale) for frequency, level in tones]
        del self._tones[MOST_TONES:]


def _power(samples: Array) -> float:
    return float(np.vdot(samples, samples).real) / samples.size


@lru_cache(maxsize=4)
def _shapes(size: int) -> Array:
    """Orthonormal polynomials, a row for each degree."""
    terms = min(_MOST_TERMS, max(_USUAL_TERMS, _MOST_VALUES // size), size // 64 + 1)
    columns = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, size), terms - 1))[0]
    return np.ascontiguousarray(columns.T, np.float32)


def _strongest_line(config: ReceiverConfig) -> float:
    """Its share of the pilot's power. At worst, the harmonics that share a bin add in phase."""
    amplitudes, period = np.abs(config.pilot.coefficients), config.sampling.samples_per_period
    bins = np.rint(harmonic_numbers(amplitudes.size) % period).astype(int) % round(period)
    return min(float(np.bincount(bins, amplitudes).max()) ** 2 / config.pilot.power, 0.9)


def _comb_bins(config: ReceiverConfig, frequency: float, size: int) -> Array:
    """The bins of the pilot's comb through this line."""
    lines = harmonic_numbers(2 * config.pilot.coefficients.size) / config.sampling.samples_per_period
    return np.unique(np.rint((frequency + lines) * size).astype(int) % size)


def _is_own_line(
    config: ReceiverConfig, comb_bins: Array, frequency: float, power: Array, lobes: Array, floor: Array
) -> bool:
    """Whether the comb through this line holds enough power for the line to be one of the pilot's."""
    size, share = lobes.size, _strongest_line(config)
    own = round(frequency * size) % size
    others = comb_bins[np.abs((comb_bins - own + size // 2) % size - size // 2) > _LOBE]
    comb = float(lobes[others].sum()) + 20 * float(np.linalg.norm(floor[others]))
    return bool(min(lobes[own], _LOBE_OVER_TOP * power[own]) < _OVER_THE_PILOT * share / (1 - share) * comb)
