"""The replica: the pilot as it arrives, in a table that is fine enough to be read at any delay.

    s(t) = Σ_k c_k·H(f_k + ν)·exp(j2π·f_k·t)

H is all the filters that are known. The loop interpolates the table linearly, and takes the slope from it
too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import synthesize
from ddsdr.receiver.fit.likelihood import Likelihood
from ddsdr.receiver.loop.state import TILE

# Steps in a resolution cell. Lines between 64 err by -70 dB; long pilots take fewer to save memory.
_FINEST, _COARSEST = 64, 16
_TABLE_ENTRIES = 2**21
_SAME_ENERGY = 1e-6  # a smaller change is not worth a new table


class RollOff(NamedTuple):
    """A real, even filter, by its gains at some distances from 0 Hz."""

    frequencies: Array
    gains: Array

    def at(self, frequencies: Array) -> Array:
        return np.asarray(np.interp(np.abs(frequencies), self.frequencies, self.gains))


@dataclass(frozen=True, eq=False)
class Replica:
    """`form` is one period near the strongest path's Doppler shift.

    `measured` has the harmonics that arrive through the whole channel, if the loop is to track those.
    """

    form: Likelihood
    roll_off: RollOff | None = None
    measured: Array | None = None

    @property
    def template(self) -> Array:
        """The harmonics that the loop correlates with."""
        return self.harmonics if self.measured is None else self.measured

    @cached_property
    def harmonics(self) -> Array:
        """Of one path."""
        return np.asarray(self.form.harmonics * self.filter_gains(self.form.frequencies + self.form.doppler))

    def filter_gains(self, frequencies: Array) -> Array:
        return np.ones(1) if self.roll_off is None else self.roll_off.at(frequencies)

    @cached_property
    def _spread(self) -> Array:
        """Each harmonic's share of the power, times its squared distance from their centre."""
        share = np.abs(self.harmonics) ** 2 / np.vdot(self.harmonics, self.harmonics).real
        return np.asarray(share * (self.form.frequencies - share @ self.form.frequencies) ** 2)

    @property
    def rms_bandwidth(self) -> float:
        return max(math.sqrt(self._spread.sum()), 0.25 / self.form.period)

    @property
    def cell(self) -> float:
        """The delay resolution in seconds: 1/B for a flat spectrum."""
        return 1 / (math.sqrt(12) * self.rms_bandwidth)

    @cached_property
    def noise_power(self) -> float:
        """Of one sample, for N0 = 1."""
        sampling = self.form.sampling
        return sampling.bandwidth if sampling.receive_filter is None else sampling.weights.variance

    @cached_property
    def colours(self) -> tuple[float, float]:
        """The noise density that gain and delay see, over that of white noise of the same power."""
        sampling = self.form.sampling
        density = sampling.noise_spectrum(self.form.frequencies + self.form.doppler)
        density = np.maximum(density * sampling.rate / self.noise_power, 1e-3)
        power = np.abs(self.harmonics) ** 2
        by_delay = self._spread + 1e-12 * power / self.form.period**2 / power.sum()
        return float(np.average(density, weights=power)), float(np.average(density, weights=by_delay))

    @cached_property
    def table(self) -> Array:
        sampling = self.form.sampling
        columns = math.ceil(sampling.samples_per_period) + TILE + 1
        cells = self.form.width / sampling.rate
        steps = math.ceil(cells * min(max(_TABLE_ENTRIES // (columns * cells), _COARSEST), _FINEST) / 4) * 4
        fine = synthesize(
            self.template.astype(np.complex64), sampling.samples_per_period * steps, columns * steps + 1
        )
        table = np.empty((2, steps + 1, columns), np.float32)
        for part, values in zip(table, (fine.real, fine.imag), strict=True):
            part[:-1], part[-1] = values[:-1].reshape(columns, steps).T, values[steps::steps]
        return table

    def near(self, doppler: float) -> Replica:
        """This replica, or a new one if the filters treat the pilot differently at that shift."""
        moved = replace(self, form=replace(self.form, doppler=doppler))
        if moved.harmonics.shape == self.harmonics.shape:
            change = moved.harmonics - self.harmonics
            if np.vdot(change, change).real < _SAME_ENERGY * np.vdot(self.harmonics, self.harmonics).real:
                return self
        return moved
