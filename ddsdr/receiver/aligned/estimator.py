"""The paper's ML-MAP estimate: each window by itself, under a Gaussian prior about zero.

With the gain and the noise's density in closed form, it maximizes

    −(N − 2)·ln(yᴴWy − |vᴴWy|² / vᴴWv) − τ²/2στ² − ν²/2σν²

for the pilot v(τ, ν) as sampled and the inverse W of the noise's covariance (Lenz, Stein and Swindlehurst,
Analog Transmit Signal Optimization for Undersampled Delay-Doppler Estimation).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn, whole
from ddsdr.model.pilot import Pilot
from ddsdr.model.prior import Prior
from ddsdr.model.sampling import Sampling
from ddsdr.receiver.aligned.basis import Basis, build_basis
from ddsdr.receiver.config import ReceiverConfig, configure
from ddsdr.receiver.detection.threshold import Threshold
from ddsdr.receiver.doppler_span import PRIOR_SIGMAS
from ddsdr.receiver.error_budget import ErrorBudget, Term
from ddsdr.receiver.fit.grid import Grid
from ddsdr.receiver.fit.likelihood import Likelihood, ReceivedSampling, wrap
from ddsdr.receiver.fit.refine import Fit, refine
from ddsdr.receiver.probabilities import DECISIVE_LLR
from ddsdr.receiver.rows import ROW, set_levels
from ddsdr.receiver.threads import THREADS, in_parallel

_SAMPLES_PER_THREAD = 2**16
# With sidelobes under ρ² = 0.5, no other peak can beat one that explains (1 + ρ)/(1 − ρ) times the residual.
_UNBEATABLE = 5.9


def estimate_windows(windows: Array, pilot: Pilot, sampling: Sampling, prior: Prior) -> Array:
    """Rows for independent windows (draws, length) that were taken as `sampling` says."""
    span = None if prior.doppler_std is None else PRIOR_SIGMAS * prior.doppler_std
    config = configure(
        replace(pilot, prior=prior, receive_filter=sampling.receive_filter),
        sampling.rate,
        {
            "bandwidth": sampling.bandwidth,
            "receiver_rate": "full",
            "max_doppler": span,
            "coherent_periods": sampling.periods,
        },
    )
    received = ReceivedSampling(
        sampling.period, sampling.bandwidth, sampling.rate, sampling.periods, sampling.receive_filter
    )
    samples = np.ascontiguousarray(windows, dtype=np.complex64).ravel()
    starts = np.arange(len(windows)) * sampling.length
    return WindowEstimator(config, Likelihood(pilot, received)).rows(samples, starts, np.zeros(len(windows)))


class WindowEstimator:
    """Polynomials inside a narrow prior's box; a whole-period search otherwise, and at the box's edge."""

    def __init__(self, config: ReceiverConfig, window: Likelihood) -> None:
        self.config, self.window = config, window
        self.basis = self._narrow_basis()
        self._origin = self._least_ratio = 0.0
        self._level = Threshold(window, config.span.likely, 1).level(config.pfa, max(window.freedom - 2, 1))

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
            rows[part] = self._rows_of(*self.search(windows, centres[part]), centres[part])
        rows["misfit_db"] = rows["phase_cycles"] = np.nan  # a window by itself shows neither
        return rows

    def search(self, windows: Array, centres: Array) -> tuple[Fit, Array]:
        """Each window's highest ML-MAP peak anywhere in the period, and whether another is close."""
        period, precision = self.window.sampling.period, self.config.prior.precision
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
        # A climb may leave the Doppler span, and there a chirp has ambiguous peaks; such a peak must win
        # clearly.
        outside = np.abs(fit.points[:, 0, 1]) > self.config.span.likely + 0.1 / self.window.sampling.duration
        merit = fit.objective - 2 * DECISIVE_LLR * outside
        order = np.lexsort((-merit, owners))
        best = order[np.searchsorted(owners[order], np.arange(len(windows)))]
        leader = best[owners]
        close = (merit > merit[leader] - DECISIVE_LLR) & self.window.apart(
            fit.points[:, 0], fit.points[leader, 0]
        )
        return fit[best], np.bincount(owners, close, len(windows)) > 0

    def expect_near(self, delay: float) -> None:
        """Try polynomials about `delay` before searching, if the pilot's sidelobes are low enough."""
        sampling, span, pilot = self.window.sampling, self.config.span.likely, self.window.pilot
        self.basis = None
        if span * sampling.duration > 0.75 or self._grid.sidelobes(self.window.signal(delay, 0.0)).size:
            return
        moved = replace(pilot, coefficients=pilot.coefficients * turn(-pilot.frequencies * delay))
        doppler_reach = max(span, 0.1 / sampling.duration)
        self.basis = build_basis(
            replace(self.window, pilot=moved), 0.5 / self.window.width + self._slip, doppler_reach
        )
        self._origin, self._least_ratio = delay, _UNBEATABLE

    @property
    def _slip(self) -> float:
        """How far a period's start can lie from a window's first sample."""
        sampling = self.window.sampling
        return 0.0 if whole(sampling.periods * sampling.samples_per_period) else 0.5 / sampling.rate

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.window, self.config.span.likely)

    def _narrow_basis(self) -> Basis | None:
        prior, sampling = self.config.prior, self.window.sampling
        if prior.delay_std is None or prior.doppler_std is None:
            return None
        delay_reach = max(PRIOR_SIGMAS * prior.delay_std, 0.25 / self.window.width)
        doppler_reach = max(PRIOR_SIGMAS * prior.doppler_std, 0.1 / sampling.duration)
        if (
            delay_reach > min(4 / self.window.width, sampling.period / 2)
            or doppler_reach * sampling.duration > 0.75
        ):
            return None
        return build_basis(self.window, delay_reach + self._slip, doppler_reach)

    def _fill_narrow(self, rows: Array, samples: Array, starts: Array, centres: Array) -> Array:
        """Returns the rows whose highest peak may lie outside the box."""
        from ddsdr.receiver.aligned import kernels

        basis, length = self.basis, self.window.sampling.length
        assert basis is not None
        precision = tuple(
            self.config.prior.precision * np.array([basis.delay_reach, basis.doppler_reach]) ** 2
        )
        out = np.empty(len(starts), kernels.RESULT)

        def fill(part: slice) -> None:
            totals = np.empty(0)
            if not (basis.white or len(basis.weights)):
                totals = self.window.energy(samples[starts[part, None] + np.arange(length)]).copy()
            found, some = out[part], rows[part]
            work = kernels.workspace(basis)
            kernels.aligned(
                basis,
                work,
                samples,
                starts[part],
                (centres[part] - self._origin) / basis.delay_reach,
                totals,
                precision,
                found,
            )
            some["delay_s"] = found["x"] * basis.delay_reach + self._origin - centres[part]
            some["doppler_hz"] = found["y"] * basis.doppler_reach
            delay, doppler = (
                found["x_variance"] * basis.delay_reach**2,
                found["y_variance"] * basis.doppler_reach**2,
            )
            ErrorBudget().add(Term.THERMAL, delay=delay, doppler=doppler).write(some)
            set_levels(some, found["gain"], found["noise"], self.config.power_per_hertz)
            some["locked"] = found["explained"] > self._level * found["noise"]

        count = max(1, 2 * _SAMPLES_PER_THREAD // length)
        if len(starts) * length < 2 * _SAMPLES_PER_THREAD:
            fill(slice(None))
        else:
            count = min(count, -(-len(starts) // THREADS))
            in_parallel(fill, [slice(first, first + count) for first in range(0, len(starts), count)])
        explained = out["explained"]
        beatable = explained < self._least_ratio * basis.freedom * out["noise"]
        return np.flatnonzero((explained > 0) & (beatable | (out["at_edge"] > 0)))

    def _rows_of(self, fit: Fit, ambiguous: Array, centres: Array) -> Array:
        rows = np.zeros(len(centres), ROW)
        rows["delay_s"] = wrap(fit.points[:, 0, 0] - centres, self.window.sampling.period)
        rows["doppler_hz"] = fit.points[:, 0, 1]
        ErrorBudget().add(Term.THERMAL, delay=fit.variances[:, 0, 0], doppler=fit.variances[:, 0, 1]).write(
            rows
        )
        set_levels(rows, fit.gains[:, 0, 0], fit.noise, self.config.power_per_hertz)
        rows["locked"] = (fit.energy - fit.residual > self._level * fit.noise) & ~ambiguous
        return rows
