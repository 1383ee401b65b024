"""Many epochs as one: each link's value and slope at the middle, from as long a span as a straight line fits.

All links get the same weights, so the clocks still cancel. Lines are fitted to the 1, 2, 4, ... epochs nearest to
the middle, and the longest is kept that agrees with all shorter ones (Lepski's rule). So a node that stands still
gets the whole capture, and one that turns gets a moment.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.network.epochs import Series, Table
from ddsdr.network.links import line_weights
from ddsdr.network.medium import MISTAKE, chi_square_limit
from ddsdr.network.solver import Observations

_NOTABLE = 0.05  # the chance of a difference between two spans under which it is taken for a bias
_BIAS_GAIN = (
    4 / 3
)  # a parabola biases half the span by a quarter as much, so the difference shows three quarters
_LEAST_SLOPE_EPOCHS, _MOST_PATTERNS = 3, 32


class Average(NamedTuple):
    """`slopes` come from the ranges, and `rates` from Doppler. Those that cannot be had are NaN."""

    time: float
    span: tuple[float, float]
    ranges: Observations
    slopes: Observations
    rates: Observations
    axis_std: Array


def average(table: Table, free: Array | None = None) -> Average | None:
    """None if no epoch has links enough. `free` has the terms that may change at will; by default all clocks."""
    free = table.clock_terms if free is None else free
    values = np.column_stack([each.values for each in table.ranges])
    links = _usual_links(np.isfinite(values), free)
    if links is None:
        return None
    epochs = np.flatnonzero(np.isfinite(values[:, links]).all(axis=1))
    variances = np.column_stack([each.variance for each in table.ranges]) + table.tie_errors**2
    fit = _Lines(table.times, epochs, variances[:, links].sum(axis=1), links, free)

    count, widening = fit.longest(table.ranges)
    shares, _ = fit.shares(count)
    ranges, range_variances = fit.sums(table.ranges, shares)
    slopes = fit.sums(table.ranges, fit.shares(max(count, _LEAST_SLOPE_EPOCHS))[1])
    if len(epochs) < 2:
        slopes[0][:] = np.nan
    rate_count, rate_widening = fit.longest(table.rates)
    rates, rate_variances = fit.sums(table.rates, fit.shares(rate_count)[0])
    axis_std, used = np.abs(shares) @ table.axis_std, table.times[fit.nearest[:count]]
    return Average(
        fit.time,
        (float(used.min()), float(used.max())),
        table.observed(ranges, range_variances * widening, shares @ table.tie_errors),
        table.observed_rates(slopes[0], slopes[1] * widening, axis_std),
        table.observed_rates(rates, rate_variances * rate_widening, axis_std),
        axis_std,
    )


def _usual_links(present: Array, free: Array) -> Array | None:
    """The set of links that gives the most double differences, counting the epochs that have them all.

    Each double difference counts for much more than each epoch, since it may be the one that fixes a position.
    """
    patterns, counts = np.unique(present, axis=0, return_counts=True)
    patterns = patterns[np.argsort(-counts * 2.0 ** patterns.sum(axis=1))[:_MOST_PATTERNS]]
    dofs = [each.sum() - np.linalg.matrix_rank(free[each]) if each.any() else 0 for each in patterns]
    worth = [
        present[:, each].all(axis=1).sum() * 8.0**dof * (dof > 0)
        for each, dof in zip(patterns, dofs, strict=True)
    ]
    return patterns[int(np.argmax(worth))] if max(worth) > 0 else None


class _Lines:
    def __init__(self, times: Array, epochs: Array, variances: Array, links: Array, free: Array) -> None:
        self._times, self._variances, self._links, self._free = times, variances, links, free
        middle = np.average(times[epochs], weights=1 / variances[epochs])
        self.time = float(times[epochs][np.abs(times[epochs] - middle).argmin()])
        self.nearest = epochs[np.argsort(np.abs(times[epochs] - self.time), kind="stable")]

    def shares(self, count: int) -> tuple[Array, Array]:
        """The weights of all epochs in the value and in the slope, for a line through so many."""
        used, both = self.nearest[:count], np.zeros((2, len(self._times)))
        both[:, used] = line_weights(self._times[used], self._variances[used], self.time)
        return both[0], both[1]

    def sums(
        self, series: Sequence[Series], shares: Array, floors: Array | None = None
    ) -> tuple[Array, Array]:
        """Each link's weighted sum and its variance, which has the floor of the sum with `floors` as weights."""
        values, variances, floor = np.array([each.sum(shares) for each in series]).T
        if floors is not None:
            floor = np.array([floors @ each.floor for each in series])
        whole = [np.isfinite(each.values[shares != 0]).all() for each in series]
        return np.where(self._links & whole, values, np.nan), variances + floor**2

    def longest(self, series: Sequence[Series]) -> tuple[int, float]:
        """How many epochs to use, and the factor on the variance that covers the bias which that may leave."""
        total = len(self.nearest)
        counts = sorted({1, *(count for k in range(total.bit_length()) if (count := total >> k) > 2)})
        shares = [self.shares(count)[0] for count in counts]
        best, widening = 1, 1.0
        for level in range(1, len(counts)):
            tests = [self._difference(series, shares[level], shorter) for shorter in shares[:level]]
            if any(dof and misfit > chi_square_limit(dof, MISTAKE / len(counts)) for misfit, dof in tests):
                break
            misfit, dof = tests[-1]
            excess = max(0.0, misfit - chi_square_limit(dof, _NOTABLE)) if dof else 0.0
            best, widening = counts[level], 1 + _BIAS_GAIN**2 * excess
        return best, widening

    def _difference(self, series: Sequence[Series], longer: Array, shorter: Array) -> tuple[float, int]:
        """χ² of what two lines differ by, and its degrees of freedom. A bias may change within its floor."""
        values, variances = self.sums(series, longer - shorter, shorter)
        values[~(variances > 0)] = np.nan
        difference = Observations(values, variances, np.zeros((len(series), 0)), self._free)
        return float(np.sum(difference.residuals() ** 2)), int(difference.dof)
