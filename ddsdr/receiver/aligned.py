"""The paper's setting: each window is estimated by itself, under the zero-mean prior."""

from __future__ import annotations

import math
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property

import numpy as np

from ddsdr.errors import warn
from ddsdr.model.arrays import Array
from ddsdr.model.pilot import Pilot
from ddsdr.model.prior import Prior
from ddsdr.model.sampling import Sampling
from ddsdr.receiver.basis import Basis, build_basis
from ddsdr.receiver.buffer import SampleBuffer
from ddsdr.receiver.echoes import Echoes
from ddsdr.receiver.refine import Fit, refine
from ddsdr.receiver.rows import ROW, blank_rows, join, set_levels
from ddsdr.receiver.search import Grid
from ddsdr.receiver.settings import PRIOR_REACH, Settings
from ddsdr.receiver.threshold import Threshold
from ddsdr.receiver.window import ReceivedSampling, Window, wrap

_THREADS = min(4, os.cpu_count() or 1)
_SAMPLES_PER_THREAD = 2**16


def estimate_windows(windows: Array, pilot: Pilot, sampling: Sampling, prior: Prior) -> Array:
    """Rows for independent windows (draws, length) that were taken as `sampling` says."""
    settings = Settings(
        replace(pilot, prior=prior, receive_filter=sampling.receive_filter),
        sampling.rate,
        bandwidth=sampling.bandwidth,
        receiver_rate="full",
        max_doppler=None if prior.doppler_std is None else PRIOR_REACH * prior.doppler_std,
        coherent_periods=sampling.periods,
    )
    received = ReceivedSampling(
        sampling.period, sampling.bandwidth, sampling.rate, sampling.periods, sampling.receive_filter
    )
    samples = np.ascontiguousarray(windows, dtype=np.complex64).ravel()
    starts = np.arange(len(windows)) * sampling.length
    return WindowEstimator(settings, Window(pilot, received)).rows(samples, starts, np.zeros(len(windows)))


class WindowEstimator:
    """Polynomials inside a narrow prior's box; a whole-period search otherwise, and at the box's edge."""

    def __init__(self, settings: Settings, window: Window) -> None:
        self.settings, self.window = settings, window
        self.basis = self._narrow_basis()
        self._level = Threshold(window, settings.doppler_span, 1).level(
            settings.pfa, max(window.freedom - 2, 1)
        )

    def rows(self, samples: Array, starts: Array, centres: Array) -> Array:
        """Rows, without times, for windows at `starts`, whose periods begin `centres` seconds later."""
        rows = np.zeros(len(starts), ROW)
        searched = (
            np.arange(len(starts))
            if self.basis is None
            else self._fill_narrow(rows, samples, starts, centres)
        )
        length = self.window.sampling.length
        batch = (
            max(1, 2**21 // (self._grid.delays.size * self._grid.dopplers.size + length))
            if searched.size
            else 1
        )
        for first in range(0, searched.size, batch):
            part = searched[first : first + batch]
            windows = samples[starts[part, None] + np.arange(length)]
            rows[part] = self._rows_of(self.search(windows, centres[part]), centres[part])
        return rows

    def search(self, windows: Array, centres: Array) -> Fit:
        """The highest ML-MAP peak anywhere in the period, for each window."""
        period, precision = self.window.sampling.period, self.settings.prior.precision
        noise = np.maximum(self.window.energy(windows), 1e-300) / self.window.freedom
        weighed = self.window.weigh(windows.astype(complex)) / np.sqrt(noise)[:, None]
        penalty = 0.5 * np.add.outer(
            precision[1] * self._grid.dopplers**2, precision[0] * wrap(self._grid.delays, period) ** 2
        )
        owners, points, _ = self._grid.peaks(weighed[:, None], np.zeros(1), 8, penalty.astype(np.float32))
        # Also start from the prior's centre, which wins in deep noise and gives an empty window a start.
        centred = np.arange(len(windows)) if precision[0] else np.setdiff1d(np.arange(len(windows)), owners)
        owners = np.concatenate([owners, centred])
        points = np.concatenate([points, np.zeros((centred.size, 2))])
        points[:, 0] = wrap(points[:, 0], period)
        means = np.column_stack([centres[owners], np.zeros(owners.size)])
        fit = refine(
            self.window, windows[owners, None], points[:, None], centres=means[:, None], precision=precision
        )
        order = np.lexsort((-fit.objective, owners))
        return fit[order[np.searchsorted(owners[order], np.arange(len(windows)))]]

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.window, self.settings.doppler_span)

    def _narrow_basis(self) -> Basis | None:
        prior, sampling = self.settings.prior, self.window.sampling
        if prior.delay_std is None or prior.doppler_std is None:
            return None
        slip = (
            0.0
            if abs(sampling.periods * sampling.samples_per_period - sampling.length) < 1e-9
            else 0.5 / sampling.rate
        )
        delay_reach = max(PRIOR_REACH * prior.delay_std, 0.25 / self.window.width)
        doppler_reach = max(PRIOR_REACH * prior.doppler_std, 0.1 / sampling.duration)
        if (
            delay_reach > min(4 / self.window.width, sampling.period / 2)
            or doppler_reach * sampling.duration > 0.75
        ):
            return None
        return build_basis(self.window, delay_reach + slip, doppler_reach)

    def _fill_narrow(self, rows: Array, samples: Array, starts: Array, centres: Array) -> Array:
        """Returns the rows that ran into the box's edge."""
        from ddsdr.receiver import kernels

        basis, length = self.basis, self.window.sampling.length
        assert basis is not None
        precision = tuple(
            self.settings.prior.precision * np.array([basis.delay_reach, basis.doppler_reach]) ** 2
        )
        out = np.empty((len(starts), kernels.COLUMNS))

        def fill(part: slice) -> None:
            totals = np.empty(0)
            if not (basis.white or len(basis.weights)):
                totals = self.window.energy(samples[starts[part, None] + np.arange(length)]).copy()
            found, some = out[part], rows[part]
            work = kernels.workspace(basis, 1)
            kernels.aligned(
                basis,
                work,
                samples,
                starts[part],
                centres[part] / basis.delay_reach,
                totals,
                precision,
                found,
            )
            some["delay_s"] = found[:, kernels.X] * basis.delay_reach - centres[part]
            some["doppler_hz"] = found[:, kernels.Y] * basis.doppler_reach
            some["delay_std_s"] = np.sqrt(found[:, kernels.VAR_X]) * basis.delay_reach
            some["doppler_std_hz"] = np.sqrt(found[:, kernels.VAR_Y]) * basis.doppler_reach
            gain = found[:, kernels.GAIN_RE] + 1j * found[:, kernels.GAIN_IM]
            set_levels(some, gain, found[:, kernels.NOISE], self.settings.power_per_hertz)
            some["locked"] = found[:, kernels.EXPLAINED] > self._level * found[:, kernels.NOISE]

        count = max(1, 2 * _SAMPLES_PER_THREAD // length)
        if len(starts) * length < 2 * _SAMPLES_PER_THREAD:
            fill(slice(None))
        else:
            count = min(count, -(-len(starts) // _THREADS))
            with ThreadPoolExecutor(_THREADS) as pool:
                list(pool.map(fill, (slice(first, first + count) for first in range(0, len(starts), count))))
        return np.flatnonzero(out[:, kernels.AT_EDGE] * out[:, kernels.EXPLAINED])

    def _rows_of(self, fit: Fit, centres: Array) -> Array:
        rows = np.zeros(len(centres), ROW)
        rows["delay_s"] = wrap(fit.points[:, 0, 0] - centres, self.window.sampling.period)
        rows["doppler_hz"] = fit.points[:, 0, 1]
        rows["delay_std_s"], rows["doppler_std_hz"] = np.sqrt(fit.variances[:, 0]).T
        set_levels(rows, fit.gains[:, 0, 0], fit.noise, self.settings.power_per_hertz)
        rows["locked"] = fit.energy - fit.residual > self._level * fit.noise
        return rows


class AlignedStage:
    """Cuts a stream into windows, back to back. The first few decide on DC and on the search."""

    def __init__(self, settings: Settings, first: int) -> None:
        self._settings, self._sampling = settings, settings.sampling
        self._span = self._sampling.periods * self._sampling.samples_per_period
        self._next = math.ceil((first - 0.5) / self._span)
        self._buffer = SampleBuffer(first)
        self._trial_windows = max(1, min(32, 2**16 // self._sampling.length))
        self._estimator: WindowEstimator | None = None
        self._echoes: Echoes | None = None
        self.failure = "no window rose above the noise; check the pilot, the rates and the alignment"

    def push(self, samples: Array, last: bool) -> Array:
        buffer, sampling = self._buffer, self._sampling
        buffer.append(samples)
        boundaries = (
            np.arange(self._next, math.floor((buffer.end - sampling.length + 0.5) / self._span) + 1)
            * self._span
        )
        starts = np.floor(boundaries + 0.5).astype(np.int64)
        starts = starts[starts + sampling.length <= buffer.end]
        centres = (boundaries[: starts.size] - starts) / sampling.rate
        if self._estimator is None and starts.size >= (1 if last else self._trial_windows):
            self._estimator = self._choose(
                buffer.windows(starts[: self._trial_windows], sampling.length), centres[: self._trial_windows]
            )
            if self._settings.paths > 1:
                self._echoes = Echoes(self._settings, self._estimator.window)
        if self._estimator is None:
            return join([])
        rows = blank_rows(starts[:0], sampling.length, sampling.rate)
        if starts.size:
            rows = self._estimator.rows(buffer.samples, starts - buffer.start, centres)
            rows["sample"], rows["time_s"] = starts, (starts + sampling.length / 2) / sampling.rate
            self._next += starts.size
        needed = math.floor(self._next * self._span)
        if self._echoes is not None:
            rows = self._echoes.push(rows, buffer, last)
            needed = min(needed, self._echoes.oldest)
        buffer.forget_before(needed)
        return rows

    def _choose(self, windows: Array, centres: Array) -> WindowEstimator:
        settings = self._settings
        trial = WindowEstimator(settings, settings.window(fit_dc=True))
        fit = trial.search(windows, centres)
        estimator = trial
        if settings.remove_dc is None and trial.window.dc_frequency is not None:
            residual = windows - fit.gains[:, 0] * trial.window.signal(*fit.points[:, 0].T)
            scores = np.abs(trial.window.dc_level(residual)) ** 2 * trial.window.dc_energy / fit.noise
            # Noise alone scores 1 in each window.
            if scores.mean() < 1 + 4 / math.sqrt(scores.size) + 4 / scores.size:
                estimator = WindowEstimator(settings, settings.window(fit_dc=False))
        if estimator.basis is not None:
            reach = np.array([estimator.basis.delay_reach, estimator.basis.doppler_reach])
            if np.mean((np.abs(fit.points[:, 0]) > reach).any(axis=1)) > 0.5:
                warn(
                    "the pilot lies far outside the prior, so the capture may not be aligned; "
                    "widen --delay-std or --doppler-std, or estimate without --aligned"
                )
                estimator.basis = None
        return estimator
