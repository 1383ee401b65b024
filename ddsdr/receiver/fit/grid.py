"""The matched filter |vᴴWy|²/(vᴴWv) on a grid over the whole period and a span of Doppler shifts.

One long transform of the samples holds every harmonic at every shift. For each shift, the product with the
pilot's harmonics and one inverse FFT give all delays: the parallel code phase search of GNSS receivers (Borre
and others, A Software-Defined GPS and Galileo Receiver).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ddsdr.errors import InputError
from ddsdr.limits import MAX_SEARCH_CELLS
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import harmonic_numbers, ramp, synthesize, turn
from ddsdr.model.peaks import parabola_peak
from ddsdr.receiver.fit.likelihood import Model
from ddsdr.receiver.threads import in_parallel

# A peak between grid points keeps at least this share of its height.
GRID_SHARE = 0.6
SUMMIT_SHARE = 0.8  # and this share, once it is interpolated
_CHUNK_CELLS = 2**17


class Grid:
    """Doppler steps are the model's own; delay steps follow the pilot's RMS bandwidth.

    With a `carrier`, the delay of each row drifts by −Doppler/carrier, and counts at the first sample.
    """

    def __init__(
        self, window: Model, max_doppler: float, segments: int = 1, carrier: float | None = None
    ) -> None:
        self.window, self._carrier = window, carrier
        self._steps = window.steps
        self._reach = int(np.ceil(max_doppler * window.period * self._steps - 0.5))
        self._harmonics = window.harmonics
        power = np.abs(self._harmonics) ** 2
        rms = np.sqrt(np.cov(harmonic_numbers(power.size), aweights=power + 1e-12 * power.max(), ddof=0))
        cells = fft.next_fast_len(max(power.size, int(8.2 * rms)), real=True)
        rows = (2 * self._reach + 1) * segments
        _require_size(cells * rows)  # before the noise's weights, which are slow to make for a long window
        self._energy_series = window.energy_series
        energy = synthesize(self._energy_series, 4 * cells, 4 * cells).real
        if energy.min() < 0.6 * energy.mean():
            cells *= 4  # at timings where the aliases nearly cancel, the peak is far narrower than 1/B
        self.size = _require_size(cells * rows)
        self.delays = np.arange(cells) * window.period / cells
        self.dopplers = window.doppler + np.arange(-self._reach, self._reach + 1) / (
            window.period * self._steps
        )

    def chunks(self, weighed: Array, offsets: Array) -> Iterator[tuple[int, Array]]:
        """The power (problems, Doppler rows, delays), summed over segments, a few rows at a time.

        `weighed` is W·y, (problems, segments, length), at a scale near 1. Gives each chunk's first row too.
        """
        powers, firsts = self._powers(weighed, offsets), self._firsts(len(weighed))
        return ((first, powers(first, first + firsts.step)) for first in firsts)

    def _firsts(self, problems: int, least: int = 3) -> range:
        return range(0, self.dopplers.size, max(least, _CHUNK_CELLS // (self.delays.size * problems)))

    def _powers(self, weighed: Array, offsets: Array) -> Callable[[int, int], Array]:
        """A function that gives the power from one row up to another."""
        count, cells = self._harmonics.size, self.delays.size
        stretch = 1 + np.abs(self.dopplers).max() / (self._carrier or np.inf)
        half = math.ceil((count // 2) * self._steps * stretch) + self._reach
        spectrum = self.window.spectrum(weighed, 2 * half + 1)
        combs = sliding_window_view(spectrum, (count - 1) * self._steps + 1, axis=-1)[..., :: self._steps]
        energies = [self._energy(offset) for offset in offsets]
        if self._carrier:  # the timing moves, so the highest energy keeps false alarms down
            energies = [energies[0].max(keepdims=True)] * len(offsets)
        level = np.sqrt(np.mean(energies[0]))
        replicas = (
            self._harmonics.conj()
            * turn(np.outer(offsets / self.window.period, harmonic_numbers(count)))
            / level
        ).astype(np.complex64)
        weights = [(level**2 / energy).astype(np.float32) for energy in energies]

        def powers(first: int, last: int) -> Array:
            last = min(last, self.dopplers.size)
            total = np.zeros((len(weighed), last - first, cells), np.float32)
            each = (
                self._drifting_combs(spectrum, first, last, offsets)
                if self._carrier
                else combs[:, :, first:last].swapaxes(0, 1)
            )
            for segment, (comb, replica) in enumerate(zip(each, replicas, strict=True)):
                # Counting harmonics from the lowest turns only the phase, which the power drops.
                product = np.zeros(total.shape, np.complex64)
                np.multiply(comb, replica, out=product[..., :count])
                parts = fft.ifft(product, norm="forward", overwrite_x=True).view(np.float32)
                np.square(parts, out=parts)
                power = parts[..., 0::2] + parts[..., 1::2]
                power *= weights[segment]
                total += power
            return total

        return powers

    def _drifting_combs(self, spectrum: Array, first: int, last: int, offsets: Array) -> Iterator[Array]:
        """For each segment, these rows' harmonics where drift has moved them, turned back to the start."""
        assert self._carrier is not None
        numbers, drifts = harmonic_numbers(self._harmonics.size), -self.dopplers[first:last] / self._carrier
        shifts = np.rint(np.outer(-drifts * self._steps, numbers)).astype(np.intp)
        rows = np.arange(first, last) - self._reach + spectrum.shape[-1] // 2
        bins = rows[:, None] + numbers * self._steps + shifts

        def turned(seconds: float) -> Array:
            return ramp(drifts * seconds / self.window.period, numbers.size, numbers[0], np.complex64)

        # A step to the next bin is a quarter of a cycle at the segment's middle.
        back = np.array([1, 1j, -1, -1j], np.complex64)[shifts & 3] * turned(self.window.duration / 2)
        onward = turned((offsets[0] - offsets[-1]) / max(len(offsets) - 1, 1))
        for segment in range(len(offsets)):
            yield np.take(spectrum[:, segment], bins, axis=-1) * back
            back *= onward

    def peaks(
        self, weighed: Array, offsets: Array, most: int, penalty: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The local maxima that could be the highest: their problem, (τ, ν) and power, strongest first.

        With a `penalty` (Doppler rows, delays), those that could be the highest after it are added.
        """
        chunks = self.chunks(weighed, offsets)
        if penalty is None:
            return self._strongest(
                [_local_maxima(first, power) for first, power in chunks], len(weighed), most
            )
        plain, penalized = [], []
        for first, power in chunks:
            plain.append(_local_maxima(first, power))
            penalized.append(
                _local_maxima(first, np.maximum(power - penalty[first : first + power.shape[1]], 0))
            )
        both = [self._strongest(found, len(weighed), most) for found in (plain, penalized)]
        problems, points, powers = (np.concatenate(values) for values in zip(*both, strict=True))
        _, unique = np.unique(np.column_stack([problems, points]), axis=0, return_index=True)
        return problems[unique], points[unique], powers[unique]

    def summits(self, weighed: Array, offsets: Array, most: int) -> tuple[Array, Array]:
        """Of one problem, the peaks that could be the highest: their place and power between the points."""
        rows_of, firsts = self._powers(weighed, offsets), self._firsts(1, least=16)

        def summits_from(first: int) -> tuple[Array, Array]:
            low = max(first - 1, 0)  # with a neighbour on each side
            power = rows_of(low, first + firsts.step + 1)
            _, rows, cells, _ = _local_maxima(0, power)
            own = (rows + low >= first) & (rows + low < first + firsts.step)
            return self._between(power[0], low, rows[own], cells[own])

        found = in_parallel(summits_from, firsts)
        points, powers = (np.concatenate(values) for values in zip(*found, strict=True))
        order = np.argsort(-powers)[:most]
        order = order[powers[order] >= GRID_SHARE * powers.max(initial=0)]
        return points[order], powers[order]

    def _between(self, power: Array, first: int, rows: Array, cells: Array) -> tuple[Array, Array]:
        def amplitude(down: Array | int, across: int) -> Array:
            return np.asarray(np.sqrt(power[rows + down, (cells + across) % power.shape[1]].astype(float)))

        top, inside = amplitude(0, 0), ((rows > 0) & (rows < len(power) - 1)).astype(int)
        across, wide = parabola_peak(amplitude(0, -1), top, amplitude(0, 1))
        down, high = parabola_peak(amplitude(-inside, 0), top, amplitude(inside, 0))
        delays = (cells + across) * self.window.period / self.delays.size
        dopplers = self.dopplers[first + rows] + down / (self.window.period * self._steps)
        return np.column_stack([delays, dopplers]), (wide * high / top) ** 2

    def sidelobes(self, signal: Array) -> Array:
        """The heights on this grid, relative to the main lobe of `signal`, of its sidelobes above 0.3."""
        weighed, energy = self.window.observe(signal[None, None])
        heights = [
            _local_maxima(first, power, 0.3)[3]
            for first, power in self.chunks(weighed / np.sqrt(energy), np.zeros(1))
        ]
        ranked = np.sort(np.concatenate(heights))[:-1].astype(float)
        return np.minimum(ranked[ranked > 0.3], 1.0)

    def _strongest(self, found: list[tuple[Array, ...]], count: int, most: int) -> tuple[Array, Array, Array]:
        problems, rows, cells, powers = (np.concatenate(values) for values in zip(*found, strict=True))
        order = np.lexsort((-powers, problems))
        leader = np.searchsorted(problems[order], np.arange(count))[problems[order]]
        close = (np.arange(order.size) - leader < most) & (
            powers[order] >= GRID_SHARE * powers[order][leader]
        )
        kept = order[close]
        return (
            problems[kept],
            np.column_stack([self.delays[cells[kept]], self.dopplers[rows[kept]]]),
            powers[kept],
        )

    def _energy(self, offset: float) -> Array:
        shift = turn(harmonic_numbers(self._energy_series.size) * offset / self.window.period)
        energy = synthesize(self._energy_series * shift, self.delays.size, self.delays.size).real
        return np.asarray(np.maximum(energy, 1e-4 * energy.mean()))


def _require_size(cells: int) -> int:
    if cells > MAX_SEARCH_CELLS:
        raise InputError(
            f"the search would cover {cells:.3g} cells, over the limit "
            f"of {MAX_SEARCH_CELLS:.3g}; narrow the Doppler span or use fewer periods"
        )
    return cells


def _local_maxima(first_row: int, power: Array, share: float = GRID_SHARE) -> tuple[Array, ...]:
    flat = power.reshape(len(power), -1)
    high = np.flatnonzero(flat > share * flat.max(axis=1, keepdims=True))
    problem, row, cell = np.unravel_index(high, power.shape)
    value = power[problem, row, cell]
    top = np.ones(value.size, bool)
    for down, across in ((0, 1), (0, -1), (1, 0), (-1, 0)):
        top &= (
            value
            >= power[problem, np.clip(row + down, 0, power.shape[1] - 1), (cell + across) % power.shape[2]]
        )
    return problem[top], row[top] + first_row, cell[top], value[top]
