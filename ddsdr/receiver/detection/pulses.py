"""The detector of a pulse. Each place is judged by the samples under the pulse alone, whatever lies between.

The normalized matched filter gives the share ρ² = |sᴴy|²/(‖s‖²·‖y‖²) of those samples that the pulse
explains. For noise of any level with N dimensions under the pulse, −(N − 1)·ln(1 − ρ²) is exponential with
the mean 1, so the false-alarm rate is constant (Scharf, Statistical Signal Processing).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import fft

from ddsdr.errors import InputError
from ddsdr.limits import MAX_SEARCH_CELLS
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import ramp, synthesize, turn
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.detector import Candidate, Detection
from ddsdr.receiver.detection.threshold import Threshold
from ddsdr.receiver.fit.likelihood import Likelihood

_STEPS_PER_CELL = 3  # in delay and in Doppler: a peak between them keeps four fifths of its height
_AS_CLEAR = 0.5  # of the best score: among such peaks the strongest is taken
_AS_STRONG = 0.8  # of the energy explained: a weaker place is an echo
_CONTENDS = 0.6  # of the grid's highest point
_TUNING_STEPS, _FEWEST_TUNED, _TUNED_SAMPLES = 3, 32, 2**20  # the last bounds the work for a long pulse
_ENVELOPE_PARTS = 8  # of the band: finer ripples in a pulse's spectrum are its own, and not the data's
_TAP_CELLS = 0.7  # between the taps that stand for a pulse's echoes
_CLEANEST = 1e-6  # of the energy under a pulse, that single precision can leave
_FAINTEST = 1e-10  # of the loudest pulse: under that, the transforms' rounding would pass for a match


class Matcher:
    """Scores a pulse at every delay and Doppler shift. Noise of any level scores as an exponential of mean 1.

    Args:
        form: the pulse from its onset, followed by silence.
        gate: its length in seconds.
    """

    def __init__(self, form: Likelihood, gate: float, span: float, centre: float = 0.0) -> None:
        self.form, sampling = form, form.sampling
        self.length = max(2, math.floor(gate * sampling.rate + 1e-6))
        power = np.abs(form.harmonics) ** 2
        spread = math.sqrt(12 * float(np.cov(form.frequencies, aweights=power + 1e-12 * power.max(), ddof=0)))
        step = max(1, int(spread * form.period / _ENVELOPE_PARTS))
        envelope = np.add.reduceat(power, np.arange(0, power.size, step))
        band = float(power.sum() ** 2 / (envelope**2).sum()) * step / form.period
        # Other data fills the pulse's band, not the receiver's, so that is what limits a chance match.
        self.dimensions = max(gate * min(band, sampling.bandwidth, sampling.rate), 2.0)
        self.phases = max(1, math.ceil(_STEPS_PER_CELL * spread / sampling.rate - 0.1))
        reach = math.ceil(span * gate * _STEPS_PER_CELL - 0.5)
        self.dopplers = centre + np.linspace(-span, span, 2 * reach + 1) * 2 * reach / (2 * reach + 1)
        self._gate, self._span, self._centre = gate, span, centre
        self._size = fft.next_fast_len(max(8 * self.length, 2048))
        _require_size(self, self.dopplers.size * self.phases * self._size / MAX_SEARCH_CELLS)

    def level(self, pfa: float, seconds: float, segments: int = 1) -> float:
        """The score, summed over segments, that noise reaches with this probability in so long a time."""
        return Threshold(self.form, self._span, segments).level(
            min(pfa * self.form.period / seconds, 0.5), 1e9
        )

    def shares(self, samples: Array, energies: Array | None = None) -> Iterator[Array]:
        """For each Doppler shift, the share of the energy under the pulse that it explains at each place.

        There are `phases` places to a sample. Other `energies` than the samples' own may be given.
        """
        count, hop = samples.size - self.length + 1, self._size - self.length + 1
        blocks, scale = -(-count // hop), max(float(np.abs(samples).max()), 1e-30)
        padded = np.zeros(blocks * hop + self.length - 1, np.complex64)
        padded[: samples.size] = samples / scale
        spectra = fft.fft(np.lib.stride_tricks.sliding_window_view(padded, self._size)[::hop])
        energy = self.energies(padded[: samples.size]) if energies is None else energies / scale**2
        weight = (1 / np.maximum(energy, _FAINTEST * energy.max() + 1e-30)).astype(np.float32)
        # A Doppler shift moves the pulse's spectrum. The nearest bin is within a sixteenth of a cell.
        for shift in np.rint((self.dopplers - self._centre) / self.form.sampling.rate * self._size):
            row, first = np.empty((count, self.phases), np.float32), -int(shift) % self._size
            for phase, template in enumerate(self._templates[:, first : first + self._size]):
                match = fft.ifft(spectra * template, overwrite_x=True)[:, :hop]
                row[:, phase] = (match.real**2 + match.imag**2).ravel()[:count] * weight
            yield row.ravel()

    def best_shares(self, samples: Array, energies: Array | None = None) -> tuple[Array, Array]:
        """At each place, the highest of the `shares`, and its Doppler shift."""
        rows = self.shares(samples, energies)
        best = next(rows)
        chosen = np.zeros(best.size, np.int32)
        for index, row in enumerate(rows, 1):
            np.copyto(chosen, index, where=row > best)
            np.maximum(best, row, out=best)
        return best, self.dopplers[chosen]

    def energies(self, samples: Array) -> Array:
        """Under the pulse, for each whole onset."""
        running = np.cumsum(np.r_[0.0, np.abs(samples).astype(float) ** 2])
        return np.asarray(running[self.length :] - running[: -self.length])

    def scores(self, shares: Array) -> Array:
        return np.asarray((1 - self.dimensions) * np.log1p(-np.minimum(shares, 1 - _CLEANEST)))

    def onset(self, place: Array | float) -> Array | float:
        """In samples from the first, for an index of `shares`."""
        return (place + 0.5) / self.phases - 1

    def least_share(self, level: float) -> float:
        """The share whose score is this."""
        return -math.expm1(level / (1 - self.dimensions))

    def contenders(self, heights: Array) -> Array:
        """The places that may hold the peak of these heights between the grid's points."""
        places = np.flatnonzero(heights >= _CONTENDS * heights.max())
        return places[np.argsort(-heights[places])[: max(_FEWEST_TUNED, _TUNED_SAMPLES // self.length)]]

    def tuned(self, samples: Array, places: Array, dopplers: Array) -> tuple[Array, Array]:
        """At each of these indices of `shares`, the best Doppler shift near the one given, and its share."""
        under = np.lib.stride_tricks.sliding_window_view(samples, self.length)[places // self.phases]
        under = under.astype(complex)
        pulses, rate = self._pulses[places % self.phases], self.form.sampling.rate
        weights, times = np.abs(self._pulses[0]) ** 2, np.arange(self.length) / rate
        times -= weights @ times
        product, step = under * pulses.conj(), 1 / (_STEPS_PER_CELL * self._gate)
        for _ in range(_TUNING_STEPS):
            turned = product * turn(-np.outer(dopplers, times))
            slope = (turned @ times / (turned.sum(axis=1) + 1e-300)).imag
            dopplers = dopplers + np.clip(slope / (2 * math.pi * (weights @ times**2)), -step, step)
        match = (product * turn(-np.outer(dopplers, times))).sum(axis=1)
        return dopplers, np.abs(match) ** 2 / ((np.abs(under) ** 2).sum(axis=1) + 1e-300)

    def without(self, samples: Array, place: int, doppler: float, echoes: tuple[int, int] = (0, 0)) -> Array:
        """The samples less the pulse at this index, and less its `echoes` in this span of cells after it."""
        per_cell = self.phases * self.length / self.dimensions
        taps = np.rint(np.arange(echoes[0], echoes[1] + 1, _TAP_CELLS) * per_cell).astype(int)
        places = np.unique(place + np.r_[-1, 0, 1, taps])
        places = places[(places >= 0) & (places // self.phases + self.length <= samples.size)]
        first, end = places[0] // self.phases, places[-1] // self.phases + self.length
        columns = np.zeros((places.size + 1, end - first), complex)
        for column, each in zip(columns, [*places, place], strict=True):
            column[each // self.phases - first :][: self.length] = self._pulses[each % self.phases]
        columns[-1] *= np.linspace(-1, 1, end - first)  # for what the Doppler shift is off
        columns *= ramp(doppler / self.form.sampling.rate, end - first)
        left = samples.astype(complex)
        gains = np.linalg.lstsq(columns.conj() @ columns.T, columns.conj() @ left[first:end], 1e-8)[0]
        left[first:end] -= gains @ columns
        return left

    def levels(self, samples: Array, place: int, share: float) -> tuple[float, float]:
        """|gain|² and the noise's power, for the pulse at this index."""
        under = samples[place // self.phases :][: self.length].astype(complex)
        energy, share = float(np.vdot(under, under).real), min(share, 1 - _CLEANEST)
        own = (
            float(np.vdot(self.form.harmonics, self.form.harmonics).real)
            * self.form.sampling.samples_per_period
        )
        return max(share * energy / own, 1e-100), max((1 - share) * energy / self.length, 1e-100)

    @cached_property
    def _pulses(self) -> Array:
        """The pulse at each phase, with unit energy."""
        form, sampling = self.form, self.form.sampling
        onsets = np.asarray(self.onset(np.arange(self.phases))) / sampling.rate
        pulses = synthesize(
            form.harmonics * turn(-np.outer(onsets, form.frequencies)),
            sampling.samples_per_period,
            self.length,
        )
        return np.asarray(pulses / np.linalg.norm(pulses, axis=1, keepdims=True))

    @cached_property
    def _templates(self) -> Array:
        """The spectrum that correlates with the pulse at each phase, twice over so that it can be moved."""
        pulses = self._pulses * ramp(self._centre / self.form.sampling.rate, self.length)
        return np.tile(fft.fft(pulses.astype(np.complex64), self._size).conj(), 2)


def _require_size(matcher: Matcher, share_of_limit: float) -> None:
    if share_of_limit > 1:
        raise InputError(
            f"a pulse of {matcher.length:,} samples would be tried at {matcher.dopplers.size:,} shifts, "
            "which is over the limit; narrow --max-doppler"
        )


class PulseDetector:
    """A `Detector` for a pilot that is one pulse in each period. It adds the scores of `periods` pulses."""

    def __init__(self, config: ReceiverConfig, periods: int, span: float, centre: float = 0.0) -> None:
        self.config, self.span, self.periods, self.segments = config, span, periods, periods
        self._matcher = Matcher(config.form(centre), config.waveform.gate, span, centre)
        self._period, self._centre = config.sampling.samples_per_period, centre
        self.length = math.ceil(periods * self._period) + self._matcher.length
        self.cost = self.length * self._matcher.phases * self._matcher.dopplers.size
        _require_size(self._matcher, 8 * self.cost / MAX_SEARCH_CELLS)  # all of its cells are kept
        self.dimensions = periods * self._matcher.dimensions  # of the noise
        self._levels: dict[float, float] = {}

    def level(self, pfa: float) -> float:
        if pfa not in self._levels:
            self._levels[pfa] = self._matcher.level(pfa, self.config.pilot.period, self.periods)
        return self._levels[pfa]

    def detect(self, samples: Array, pfa: float, at_least: float = 0.0) -> Detection:
        matcher, config, rate = self._matcher, self.config, self.config.sampling.rate
        shares = self._shares(samples)
        scores, level = matcher.scores(shares).sum(axis=1), max(self.level(pfa), at_least)
        if (score := float(scores.max())) < level:
            return Detection(score, level)
        # Far over the noise, an echo scores as well as the pulse that it repeats.
        energies = self._by_pulse(np.repeat(matcher.energies(self._whole(samples)), matcher.phases))
        explained = (shares * energies).sum(axis=1) * (scores >= max(level, _AS_CLEAR * score))
        row, place = np.unravel_index(np.argmax(explained), scores.shape)
        doppler = float(matcher.dopplers[row])
        if config.waveform.has_ridge:
            place, doppler = self._along_the_ridge(samples, explained, energies)
            row = np.argmin(np.abs(matcher.dopplers - doppler))
        best = int(np.argmax(shares[row, :, place]))
        power, noise = matcher.levels(
            samples, self._starts[best] + int(place), float(shares[row, best, place])
        )
        step = 1 / (_STEPS_PER_CELL * config.waveform.gate)
        # Another Doppler shift and a delay within the pulse: an ambiguous peak, as Zadoff-Chu sequences have.
        lags = np.abs(np.arange(scores.shape[1]) - place) / matcher.phases
        rivals = scores[np.abs(matcher.dopplers - matcher.dopplers[row]) > 0.9 / config.waveform.gate][
            :, lags < matcher.length
        ]
        candidate = Candidate(
            delay=float(matcher.onset(int(place))) / rate - config.waveform.onset,
            doppler=doppler,
            delay_variance=(0.5 / matcher.phases / rate) ** 2,
            doppler_variance=min(step, self.span + 1e-3 * step) ** 2,
            power=power,
            noise=noise / config.sampling.bandwidth,
            dc=0j,
            centre=(place / matcher.phases + matcher.length / 2 + (self.periods - 1) * self._period / 2)
            / rate,
            coherent=1,
            margin=math.inf
            if config.waveform.has_ridge
            else float(scores[row, place] - rivals.max(initial=-math.inf)),
        )
        return Detection(score, level, candidate, self.periods)

    def _along_the_ridge(self, samples: Array, explained: Array, energies: Array) -> tuple[np.intp, float]:
        """A chirp's place and Doppler shift. Only its ends tell them, by less than the grid's steps cost."""
        matcher = self._matcher
        places = matcher.contenders(explained.max(axis=0))
        starts = matcher.dopplers[explained[:, places].argmax(axis=0)]
        pairs = [matcher.tuned(self._whole(samples), start + places, starts) for start in self._starts]
        dopplers, shares = np.swapaxes(pairs, 0, 1)
        heights = (shares * energies[:, places]).sum(axis=0)
        best = np.argmax(matcher.scores(shares).sum(axis=0) * (heights > _AS_STRONG * heights.max()))
        doppler = np.average(dopplers[:, best], weights=shares[:, best] + 1e-300)
        return places[best], float(np.clip(doppler, self._centre - self.span, self._centre + self.span))

    def power_map(self, samples: Array, start: float) -> tuple[Array, Array, Iterator[tuple[int, Array]]]:
        matcher, config = self._matcher, self.config
        scores, step = (
            matcher.scores(self._shares(samples)).mean(axis=1),
            1 / (matcher.phases * config.sampling.rate),
        )
        shift = round((start - config.waveform.onset + float(matcher.onset(0)) / config.sampling.rate) / step)
        return (
            np.arange(scores.shape[1]) * step,
            matcher.dopplers,
            iter([(0, np.roll(scores, shift, axis=1))]),
        )

    @cached_property
    def _starts(self) -> list[int]:
        return [round(index * self._period * self._matcher.phases) for index in range(self.periods)]

    def _shares(self, samples: Array) -> Array:
        """(Doppler, pulse, onset within its period)."""
        return self._by_pulse(np.array(list(self._matcher.shares(self._whole(samples)))))

    def _whole(self, samples: Array) -> Array:
        return np.pad(samples[: self.length], (0, max(self.length - samples.size, 0)))

    def _by_pulse(self, values: Array) -> Array:
        count = math.floor(self._period * self._matcher.phases)
        return np.stack([values[..., start : start + count] for start in self._starts], axis=-2)


def peaks_apart(values: Array, least: float, gap: int) -> list[int]:
    """The places, in order, where the values top `least` and every other value within `gap`."""
    high = np.flatnonzero(values > least)
    high = high[(values[high] > values[high - 1]) & (values[high] >= values[(high + 1) % values.size])]
    ends = np.searchsorted(high, [high - gap + 1, high + gap])
    return [
        int(high[index])
        for index, (low, top) in enumerate(ends.T)
        if low + np.argmax(values[high[low:top]]) == index
    ]


def burst_block(rate: float) -> int:
    """The samples that are searched for bursts at a time."""
    return int(min(2**16, 0.05 * rate))
