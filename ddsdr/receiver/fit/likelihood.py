"""The likelihood of one window: the pilot as it arrives, the noise's weights, and DC as a nuisance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ddsdr.model.arrays import Array
from ddsdr.model.energy import WindowEnergy, sample_sums
from ddsdr.model.filters import ReceiveFilter, ideal_lowpass
from ddsdr.model.fourier import analyze, harmonic_numbers, ramp, turn
from ddsdr.model.noise import SPECTRUM_FLOOR
from ddsdr.model.pilot import Pilot
from ddsdr.model.sampling import Sampling
from ddsdr.receiver.front.frontend import band_edge

# Single-precision samples cannot show a residual below this share of a window's energy.
RESIDUAL_FLOOR = 1e-6


@dataclass(frozen=True)
class ReceivedSampling(Sampling):
    """Sampling as the estimator sees it. The band's edge is left to `Likelihood`, to keep v smooth in ν.

    `transition` is that of the front end's low-pass, where one was applied. With `open_edge`, a
    radio's filter is not taken to end exactly at B: a harmonic that is shifted past it still arrives.
    A window that is `searched` and long has its noise weighed roughly, since the loop fits the peak anew.
    """

    transition: float | None = None
    open_edge: bool = False
    searched: bool = False

    _MOST_SAMPLES = 2**40  # a window that is followed is never in memory at once

    @property
    def _is_rough(self) -> bool:
        return self.searched and self.length > 2**13

    def response(self, frequency: Array) -> Array:
        if self.receive_filter is None or self.transition is None:
            return super().response(frequency)
        return np.asarray(super().response(frequency) * band_edge(frequency, self.bandwidth, self.transition))

    def gains(self, frequencies: Array, doppler: Array) -> Array:
        radio: ReceiveFilter | None = self.receive_filter
        return np.ones(1) if radio is None else radio.response(frequencies + doppler[..., None])

    def passed(self, frequencies: Array, doppler: Array | float) -> Array:
        """What the band's edge leaves of each harmonic near this Doppler shift."""
        if self.transition is not None:
            return band_edge(frequencies + doppler, self.bandwidth, self.transition)
        if self.receive_filter is not None:
            return np.ones(frequencies.shape)
        # At B = fs a harmonic that crosses the edge comes back in at the other one.
        shift = doppler if self.bandwidth > self.rate * (1 + 1e-9) and not self.open_edge else 0.0
        return ideal_lowpass(frequencies + shift, self.bandwidth)


class Model(Protocol):
    """What the grid search and Gauss-Newton need of a likelihood, of samples or of a channel estimate."""

    @property
    def period(self) -> float: ...

    @property
    def duration(self) -> float:
        """The inverse of the Doppler resolution."""

    @property
    def width(self) -> float:
        """The inverse of the delay resolution."""

    @property
    def doppler(self) -> float:
        """The shift about which a grid lies."""

    @property
    def steps(self) -> int:
        """A grid's Doppler steps from one harmonic to the next."""

    @property
    def freedom(self) -> float:
        """Complex noise dimensions."""

    @property
    def harmonics(self) -> Array:
        """The pilot's, as they arrive near `doppler`."""

    @property
    def energy_series(self) -> Array:
        """vᴴWv as a Fourier series in τ. Undersampled, it swings with the timing."""

    def spectrum(self, weighed: Array, count: int) -> Array:
        """The correlation with `count` lines about `doppler`, one grid step apart."""

    def observe(self, data: Array) -> tuple[Array, Array]:
        """W·y, and yᴴWy summed over the segments."""

    def weigh(self, samples: Array) -> Array: ...

    def derivatives(self, delay: ArrayLike, doppler: ArrayLike) -> Array: ...


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`dc_frequency` is where the capture's DC lies after the front end, if it is to be fitted away."""

    pilot: Pilot
    sampling: ReceivedSampling
    dc_frequency: float | None = None
    doppler: float = 0.0

    @cached_property
    def coefficients(self) -> Array:
        """The pilot's harmonics that pass the band's edge, without the empty ones outside."""
        passed = self.sampling.passed(self.pilot.frequencies, self.doppler)
        numbers = harmonic_numbers(passed.size)
        reach = max(1, int(np.abs(numbers[(passed > 1e-7) & (self.pilot.coefficients != 0)]).max(initial=0)))
        return np.asarray((self.pilot.coefficients * passed)[np.abs(numbers) <= reach])

    @cached_property
    def frequencies(self) -> Array:
        return harmonic_numbers(self.coefficients.size) / self.pilot.period

    @cached_property
    def harmonics(self) -> Array:
        return np.asarray(self.coefficients * self.sampling.gains(self.frequencies, np.array(self.doppler)))

    @cached_property
    def energy_series(self) -> Array:
        """Exact for white noise."""
        sampling = self.sampling
        density = np.ones(1) * sampling.weights.variance
        if not sampling.weights.white:
            density = sampling.noise_spectrum(self.frequencies + self.doppler)
            density = sampling.rate * np.maximum(density, SPECTRUM_FLOOR * density.max())
        sums = sample_sums(sampling, self.harmonics.size)
        return WindowEnergy(sums).series(self.harmonics / np.sqrt(density))

    @property
    def period(self) -> float:
        return self.pilot.period

    @property
    def duration(self) -> float:
        return self.sampling.duration

    @property
    def steps(self) -> int:
        return 2 * self.sampling.periods

    def spectrum(self, weighed: Array, count: int) -> Array:
        turned = weighed * self.sampling.ramp(np.array(-self.doppler)) if self.doppler else weighed
        # One long transform holds every harmonic at every Doppler shift, aliases included.
        return analyze(turned.astype(np.complex64), self.sampling.samples_per_period * self.steps, count)

    def observe(self, data: Array) -> tuple[Array, Array]:
        weighed = self.weigh(data.astype(complex))
        return weighed, np.einsum("bsn,bsn->b", data.conj(), weighed).real

    @property
    def width(self) -> float:
        """The two-sided band that the pilot fills, in hertz; its inverse is the delay resolution."""
        return float(self.coefficients.size / self.pilot.period)

    @property
    def freedom(self) -> float:
        """Complex noise dimensions in the window."""
        return self.sampling.weights.freedom - (self.dc_frequency is not None)

    @cached_property
    def dc_shape(self) -> Array:
        cycles, length = (self.dc_frequency or 0.0) / self.sampling.rate, self.sampling.length
        return np.asarray(ramp(cycles, length) * turn(-cycles * length / 2))

    @cached_property
    def dc_energy(self) -> float:
        return float(np.vdot(self.dc_shape, self.sampling.weights(self.dc_shape)).real)

    @cached_property
    def _dc_weights(self) -> Array:
        return np.asarray(self.sampling.weights(self.dc_shape).conj() / self.dc_energy)

    def dc_level(self, samples: Array) -> Array:
        """The least-squares amplitude of DC in each window."""
        return np.asarray(samples @ self._dc_weights)

    def weigh(self, samples: Array) -> Array:
        """W·samples. Where DC is fitted, W ignores it, so the pilot's own DC biases nothing."""
        if self.dc_frequency is not None:
            samples = samples - self.dc_level(samples)[..., None] * self.dc_shape
        return self.sampling.weights(samples)

    def energy(self, samples: Array) -> Array:
        """yᴴ·W·y for each window."""
        samples = samples.astype(complex, copy=False)
        return np.asarray(np.einsum("...n,...n->...", samples.conj(), self.weigh(samples)).real)

    def apart(self, points: Array, others: Array) -> Array:
        """Whether (τ, ν) points, along the last axis, are over half a resolution cell from each other."""
        in_delay = np.abs(wrap(points[..., 0] - others[..., 0], self.pilot.period)) * self.width
        in_doppler = np.abs(points[..., 1] - others[..., 1]) * self.sampling.duration
        return np.asarray(np.maximum(in_delay, in_doppler) > 0.5)

    def signal(self, delay: ArrayLike, doppler: ArrayLike) -> Array:
        return self.sampling.signal(self.coefficients, delay, doppler)

    def derivatives(self, delay: ArrayLike, doppler: ArrayLike) -> Array:
        return self.sampling.derivatives(self.coefficients, delay, doppler)


def wrap(values: Array | float, period: float) -> Array:
    """The same delays or phases, modulo the period, in [−period/2, period/2)."""
    return np.asarray(values - period * np.floor(values / period + 0.5))


def within_period(delay: float, delay_std: float, period: float) -> float:
    """The delay in [0, T0). One that is zero within its error stays zero, instead of wrapping to T0."""
    wrapped = float(delay % period)
    return 0.0 if period - wrapped <= 4 * delay_std else wrapped
