"""A straight line through a stream of estimates, in constant memory."""

from __future__ import annotations

import math

import numpy as np

from ddsdr.model.arrays import Array

_LEAST_FOR_SCATTER = 20  # fewer residuals say too little about their own correlation


class _Slope:
    """Weighted least squares of y = slope·x.

    It adds up squared residuals, not squared values: delays can be 1e8 times their errors.
    """

    def __init__(self) -> None:
        self.information = self.slope = self.residual = 0.0

    def add(self, x: Array, y: Array, weights: Array) -> None:
        information = float(np.sum(weights * x * x))
        total = self.information + information
        slope = (self.slope * self.information + float(np.sum(weights * x * y))) / total if total else 0.0
        self.residual = self.residual_at(slope) + float(np.sum(weights * (y - slope * x) ** 2))
        self.information, self.slope = total, slope

    def residual_at(self, slope: float) -> float:
        return self.residual + self.information * (slope - self.slope) ** 2


class Trend:
    """One slope for several stretches, each with an offset of its own."""

    def __init__(self) -> None:
        self.count = 0
        self.mean = math.nan  # weighted, over all stretches
        self._weight = 0.0
        self._stretches = 0
        self._line = _Slope()
        self._steps = _Slope()  # from each point to the next, to see how far errors are correlated
        self._centre = self._last = np.zeros(3)  # time, value and weight: of the open stretch, its last point

    def add(self, times: Array, values: Array, stds: Array, starts: Array | None = None) -> None:
        """`starts` is true at each point that begins a stretch; by default all is one stretch."""
        if not len(times):
            return
        starts = np.zeros(len(times), bool) if starts is None else starts.copy()
        starts[0] |= self.count == 0
        points = np.stack([times, values, stds**-2.0])
        weight = float(points[2].sum())
        before = self.mean * self._weight if self.count else 0.0
        self._weight += weight
        self.mean = (before + float(np.sum(points[2] * values))) / self._weight
        self.count += len(times)
        self._stretches += int(starts.sum())

        time, value, weights = np.column_stack([self._last, points])
        pair_weights = weights[1:] * weights[:-1] / (weights[1:] + weights[:-1])
        self._steps.add(np.diff(time), np.diff(value), pair_weights * ~starts)
        self._last = points[:, -1]

        # The open stretch joins in as one heavy point at its centre.
        time, value, weights = np.column_stack([self._centre, points])
        firsts = np.flatnonzero(np.r_[True, starts])
        lengths = np.diff(firsts, append=len(time))
        totals = np.add.reduceat(weights, firsts)
        centres, offsets = [], []
        for series in (time, value):
            from_first = series - np.repeat(series[firsts], lengths)  # exactly 0 in a stretch of one point
            shift = np.add.reduceat(weights * from_first, firsts) / np.where(totals > 0, totals, 1)
            centres.append(series[firsts[-1]] + shift[-1])
            offsets.append(from_first - np.repeat(shift, lengths))
        self._line.add(offsets[0], offsets[1], weights)
        self._centre = np.array([*centres, totals[-1]])

    @property
    def slope(self) -> float:
        """NaN until some stretch has two points."""
        return self._line.slope if self._line.information else math.nan

    @property
    def slope_std(self) -> float:
        return math.sqrt(self._excess / self._line.information) if self._line.information else math.nan

    @property
    def mean_std(self) -> float:
        return math.sqrt(self._excess / self._weight) if self.count else math.nan

    @property
    def scatter(self) -> float:
        """The RMS distance of the points from their stretch's mean."""
        return math.sqrt(self._line.residual_at(0.0) / self._weight) if self.count else math.nan

    @property
    def _excess(self) -> float:
        """How far the residuals' size and correlation raise a fit's variance over the stated one."""
        steps = self.count - self._stretches
        if steps < 2:
            return 1.0
        variance = self._line.residual / (steps - 1)
        step_variance = self._steps.residual_at(self._line.slope) / steps
        if steps >= _LEAST_FOR_SCATTER and step_variance > 0:
            # (1 + ρ)/(1 − ρ) for neighbours' correlation ρ = 1 − step_variance/variance.
            variance *= min(max(2 * variance / step_variance - 1, 1.0), steps)
        return max(variance, 1.0)
