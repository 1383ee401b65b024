"""One coherent processing interval (CPI), and the joint maximum-likelihood fit of its targets.

With the samples in rows of whole periods, a target is a product of slow time t_m and fast time n:

    y[m, n] = Σ_p a_p·exp(j2π·(ν_p·t_m + α_p·t_m²/2))·v(n; τ_p(t_m), ν_p + α_p·t_m) + noise

v is the pilot as sampled, aliases included, and α is the Doppler rate. The delay falls by 1/carrier with
each cycle of that phase. This range walk is interpolated between
a few moments of the CPI. All targets lie in a small subspace of slow time, so the samples are projected on
that once, and `refine` works on the projection (Richards, Fundamentals of Radar Signal Processing).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike
from scipy import fft

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.model.peaks import parabola_peak
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.fit.likelihood import Likelihood
from ddsdr.receiver.fit.refine import refine
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.loop.replica import Replica
from ddsdr.receiver.probabilities import CLEAR_SIGMAS

LEAST_ROWS = 3  # with fewer, slow time does not show the Doppler shift
_MOST_NODES = 8
_BASIS_ORDERS = 4  # of slow time about each target, which hold it within a third of a Doppler cell
_MOST_PASSES, _SETTLED_CELLS = 4, 0.2
# In Doppler cells through one CPI: how much a new target and a known one may change beyond what is expected.
_NEW_SWEEP, _KNOWN_SWEEP, _SWEEP_STEP = 12.0, 2.0, 0.5
_MOST_SLOW_SAMPLES = 256  # into which slow time is summed for that search


class Target(NamedTuple):
    """At the CPI's centre, in seconds and hertz. The delay counts from the file's start.

    Attributes:
        energy: of the target in the samples.
        delay_variance, doppler_variance: for noise of unit power in a sample.
    """

    delay: float
    doppler: float
    doppler_rate: float = 0.0
    gain: complex = 0j
    energy: float = 0.0
    delay_variance: float = 0.0
    doppler_variance: float = 0.0


class Layout:
    """What all CPIs of so many periods share. A row is the fewest periods that fill whole samples."""

    def __init__(self, config: ReceiverConfig, periods: int, span: float) -> None:
        self.config, self.periods, self.span = config, periods, span
        sampling = config.sampling
        in_row = min(round(config.repeat / sampling.samples_per_period), periods)
        self.row: Likelihood = config.window(fit_dc=False, periods=in_row)
        self.replica, self.rows = Replica(self.row), periods // in_row
        self.length = self.rows * self.row.sampling.length
        self.duration = self.length / sampling.rate
        self.times = (np.arange(self.rows) - (self.rows - 1) / 2) * self.row.duration
        self.cell = math.inf if config.waveform.is_tone else self.replica.cell

    def drift(self, doppler: float) -> float:
        return -doppler / (self.config.carrier or math.inf)

    def nodes(self, targets: Sequence[Target]) -> tuple[Array, Array]:
        """The moments at which fast time is rendered, and each row's weights for them."""
        walk = max(abs(self.drift(each.doppler)) for each in targets) * self.duration / self.cell
        count = min(1 if walk < 1e-3 else math.ceil(1.9 + 2 * walk), _MOST_NODES, self.rows)
        places, half = chebyshev.chebpts1(count), self.duration / 2
        weights = chebyshev.chebvander(self.times / half, count - 1)
        return places * half, weights @ np.linalg.inv(chebyshev.chebvander(places, count - 1))

    def slow(self, dopplers: Array, rates: Array) -> Array:
        return turn(np.outer(dopplers, self.times) + np.outer(rates, self.times**2 / 2))


class Interval:
    """The samples of one CPI, without their clutter."""

    def __init__(self, layout: Layout, block: Block) -> None:
        self.layout, self.block, rate = layout, block, layout.config.sampling.rate
        self.samples = block.samples[: layout.length].reshape(layout.rows, -1)
        self.start, self.centre = block.first / rate, (block.first + layout.length / 2) / rate

    @cached_property
    def energy(self) -> float:
        parts = self.samples.view(np.float32)
        return float(np.einsum("mn,mn->m", parts, parts).sum(dtype=float))

    def fit(self, targets: Sequence[Target], new: int = 0) -> tuple[list[Target], Array]:
        """The joint fit from these points, of which the last are `new`; and the samples that it leaves."""
        fitted, left = list(targets), self.samples
        for attempt in range(_MOST_PASSES if fitted else 0):
            before, fitted = fitted, self._refined(fitted)
            left = self._without(fitted)
            if attempt == _MOST_PASSES - 1:
                break
            reaches = [_KNOWN_SWEEP] * (len(fitted) - new) + [_NEW_SWEEP] * new
            swept = [self._swept(*pair, left) for pair in zip(fitted, reaches, strict=True)]
            if _change(before, fitted, self.layout) < _SETTLED_CELLS and swept == fitted:
                break
            fitted = swept
        return fitted, left

    def _refined(self, targets: list[Target]) -> list[Target]:
        layout, model = self.layout, _Projection(self, targets)
        points = np.array([[(each.delay, each.doppler) for each in targets]])
        # Where slow time does not show the Doppler shift, the span is its prior.
        precision = np.array([0.0, 3 / layout.span**2 if layout.rows < LEAST_ROWS else 0.0])
        fit = refine(
            model,
            model.data[None, None],
            points,
            centres=points * [1, 0],
            precision=precision,
            max_doppler=layout.span + 3 / layout.duration,
            tolerance=0.01,
        )
        gains, variances = fit.gains[0, 0], fit.variances[0] / fit.noise[0]
        signals = model.derivatives(*fit.points[0].T)[:, 0]
        energies = np.abs(gains) ** 2 * np.sum(np.abs(signals) ** 2, axis=1)
        columns = *fit.points[0].T, [each.doppler_rate for each in targets], gains, energies, *variances.T
        return [
            Target(*values) for values in zip(*(np.asarray(each).tolist() for each in columns), strict=True)
        ]

    def fast(self, delays: Array, dopplers: Array, rates: Array, moments: Array) -> tuple[Array, Array]:
        """Each target's delay and Doppler shift within a row, at these moments from the CPI's centre."""
        cycles = np.outer(dopplers, moments) + np.outer(rates, moments**2 / 2)
        walked = delays[:, None] + self.layout.drift(1.0) * cycles
        return (walked - self.start) % self.layout.row.period, dopplers[:, None] + np.outer(rates, moments)

    def _without(self, targets: list[Target]) -> Array:
        layout, (moments, weights) = self.layout, self.layout.nodes(targets)
        delays, dopplers, rates, gains = (np.array(each) for each in list(zip(*targets, strict=True))[:4])
        fast = layout.row.signal(*self.fast(delays, dopplers, rates, moments))
        slow = (gains[:, None] * layout.slow(dopplers, rates)).T[:, :, None] * weights[:, None, :]
        model = slow.reshape(layout.rows, -1).astype(np.complex64) @ fast.reshape(-1, fast.shape[-1]).astype(
            np.complex64
        )
        return np.asarray(np.subtract(self.samples, model, out=model))

    def _swept(self, target: Target, reach: float, left: Array) -> Target:
        """With another Doppler rate, if a bank of chirps over its slow time finds a clearly better one."""
        layout, duration = self.layout, self.layout.duration
        if layout.rows < 2 * LEAST_ROWS:
            return target
        own = layout.row.signal((target.delay - self.start) % layout.row.period, target.doppler)
        unit = float(np.vdot(own, own).real)
        slow = layout.slow(np.array([target.doppler]), np.array([target.doppler_rate]))[0]
        gains = (left @ own.conj().astype(np.complex64)) / unit * slow.conj() + target.gain
        starts = np.arange(0, layout.rows, -(-layout.rows // _MOST_SLOW_SAMPLES))
        sums = np.add.reduceat(gains, starts)
        times = np.add.reduceat(layout.times, starts) / np.diff(starts, append=layout.rows) / duration
        sweeps, shifts = (
            np.arange(-reach, reach + 1e-9, _SWEEP_STEP),
            np.arange(-reach, reach + 1e-9, 0.25) / 2,
        )
        chirps = turn(-np.outer(sweeps, times**2 / 2)) * sums
        power = np.abs(chirps @ turn(-np.outer(times, shifts))) ** 2 * unit / layout.rows
        best, column = np.unravel_index(np.argmax(power), power.shape)
        step, top = 0.0, float(power[best, column])
        if 0 < best < sweeps.size - 1:
            step, top = map(float, parabola_peak(*power[best - 1 : best + 2, column]))
        noise = float(np.median(np.abs(fft.fft(gains)) ** 2)) / math.log(2) * unit / layout.rows
        if top - power[sweeps.size // 2].max() < max(CLEAR_SIGMAS**2 / 2 * noise, 1e-5 * top):
            return target
        return target._replace(
            doppler=target.doppler + float(shifts[column]) / duration,
            doppler_rate=target.doppler_rate + float(sweeps[best] + step * _SWEEP_STEP) / duration**2,
        )


def _change(before: list[Target], after: list[Target], layout: Layout) -> float:
    """The furthest that a target has moved, in Doppler cells."""
    return max(abs(a.doppler - b.doppler) for a, b in zip(before, after, strict=True)) * layout.duration


@dataclass(eq=False)
class _Projection:
    """A CPI in the subspace of slow time about some targets, as a model for `refine`."""

    interval: Interval
    targets: list[Target]

    def __post_init__(self) -> None:
        layout = self._layout = self.interval.layout
        self.width, self.duration = 1 / layout.replica.cell, layout.duration
        self.harmonics, self.freedom = layout.row.harmonics, layout.length / layout.replica.colours[0]
        self._rates = np.array([each.doppler_rate for each in self.targets])
        self._moments, self._weights = layout.nodes(self.targets)
        slow = layout.slow(np.array([each.doppler for each in self.targets]), self._rates)
        shapes = chebyshev.chebvander(
            2 * layout.times / layout.duration, _BASIS_ORDERS + self._moments.size - 2
        )
        columns = (slow.T[:, :, None] * shapes[:, None, :]).reshape(layout.rows, -1)
        directions, strengths, _ = np.linalg.svd(columns, full_matrices=False)
        self._project = directions[:, strengths > 1e-3 * strengths[0]].conj().T
        self.data = (self._project.astype(np.complex64) @ self.interval.samples).ravel().astype(complex)

    def observe(self, data: Array) -> tuple[Array, Array]:
        return data, np.full(len(data), self.interval.energy)

    def weigh(self, samples: Array) -> Array:
        return samples

    def derivatives(self, delay: ArrayLike, doppler: ArrayLike) -> Array:
        layout, delays, dopplers = self._layout, np.ravel(delay), np.ravel(doppler)
        fast = layout.row.derivatives(*self.interval.fast(delays, dopplers, self._rates, self._moments))
        slow = layout.slow(dopplers, self._rates)[:, :, None] * self._weights
        rows = (self._project @ slow)[:, None] @ fast.swapaxes(1, 2)
        rows[:, 2] += self._project @ (slow * (2j * np.pi * layout.times[:, None])) @ fast[:, :, 0]
        return np.asarray(rows.reshape(*np.shape(delay), 3, -1))
