"""Many epochs as one: each link's value and slope at the middle, from as long a span as a smooth curve fits.

All links get the same weights, so the clocks still cancel. Curves are fitted to all epochs, to the half that
is nearest to the middle, to the nearest quarter and so on, and the longest is kept that agrees with all
shorter ones (Lepski's rule). The curves are lines if one line fits everything, and else parabolas. So a node
that stands still gets the whole capture, and one that swerves gets a moment.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.network.epochs import Series, Table
from ddsdr.network.medium import MISTAKE, NOTABLE, chi_square_limit
from ddsdr.network.solver import Observations

# Half the span has a quarter of the bias or less, so their difference shows three quarters of it or more.
_BIAS_GAIN = 4 / 3
_LEAST_SLOPE_EPOCHS, _MOST_PATTERNS = 3, 32
_DIFFERENCE_WORTH = 8.0  # one more double difference is worth having so many times fewer epochs


class Average(NamedTuple):
    """`slopes` come from the ranges, and `rates` from Doppler. Those that cannot be had are NaN."""

    time: float
    span: tuple[float, float]
    ranges: Observations
    slopes: Observations
    rates: Observations
    axis_std: Array


class _Curve(NamedTuple):
    """A fit to so many epochs, and the factor on its variance that covers the bias which it may have."""

    epochs: int
    degree: int
    widening: float = 1.0


def average(table: Table, free: Array | None = None) -> Average | None:
    """None if no epoch has links enough. `free` has the terms that may wander: by default, all clocks."""
    free = table.clock_terms if free is None else free
    values = np.column_stack([each.values for each in table.ranges])
    links = _usual_links(np.isfinite(values), free)
    if links is None:
        return None
    epochs = np.flatnonzero(np.isfinite(values[:, links]).all(axis=1))
    # A bias is shared by all the epochs that have it, so it counts as if each had that of them all.
    biases = np.column_stack([each.floor for each in table.ranges]) ** 2 + table.tie_errors**2
    variances = np.column_stack([each.variance for each in table.ranges]) + len(epochs) * biases
    fits = _Fits(table.times, epochs, variances[:, links].sum(axis=1), links, free)

    curve, rate_curve = fits.best(table.ranges), fits.best(table.rates)
    shares = fits.shares(curve)
    ranges, range_variances = fits.sums(table.ranges, shares)
    slope_shares = fits.slope_shares(curve)
    # A bias may change within its floor, and that would pass for motion.
    slopes, slope_variances = fits.sums(table.ranges, slope_shares, np.abs(slope_shares))
    rates, rate_variances = fits.sums(table.rates, fits.shares(rate_curve))
    axis_std, used = np.abs(shares) @ table.axis_std, table.times[fits.nearest[: curve.epochs]]
    return Average(
        fits.time,
        (float(used.min()), float(used.max())),
        table.observed(ranges, range_variances * curve.widening, shares @ table.tie_errors),
        table.observed_rates(slopes, slope_variances * curve.widening, axis_std),
        table.observed_rates(rates, rate_variances * rate_curve.widening, axis_std),
        axis_std,
    )


def _usual_links(present: Array, free: Array) -> Array | None:
    """The set of links that is worth most, by its double differences and the epochs that have them all."""
    patterns, counts = np.unique(present, axis=0, return_counts=True)
    patterns = patterns[np.argsort(-np.log2(counts) - patterns.sum(axis=1))[:_MOST_PATTERNS]]
    dofs = [each.sum() - np.linalg.matrix_rank(free[each]) if each.any() else 0 for each in patterns]
    epochs = [present[:, each].all(axis=1).sum() for each in patterns]
    best = int(np.argmax(np.log(epochs) + np.where(dofs, dofs, -np.inf) * np.log(_DIFFERENCE_WORTH)))
    return patterns[best] if dofs[best] else None


class _Fits:
    """Polynomials through the epochs that are `nearest` to the middle, `time`."""

    def __init__(self, times: Array, epochs: Array, variances: Array, links: Array, free: Array) -> None:
        self._times, self._variances, self._links, self._free = times, variances, links, free
        middle = np.average(times[epochs], weights=1 / variances[epochs])
        self.time = float(times[epochs][np.abs(times[epochs] - middle).argmin()])
        self.nearest = epochs[np.argsort(np.abs(times[epochs] - self.time), kind="stable")]

    def shares(self, curve: _Curve, derivative: int = 0) -> Array:
        """The weight of each epoch in the curve's value at the middle, or in its slope."""
        used, shares = self.nearest[: curve.epochs], np.zeros(len(self._times))
        since, roots = self._times[used] - self.time, self._variances[used] ** -0.5
        reach = np.abs(since).max() or 1.0
        powers = np.vander(since / reach, min(curve.degree + 1, len(used)), increasing=True)
        shares[used] = np.linalg.pinv(powers * roots[:, None])[derivative] * roots / reach**derivative
        return shares

    def slope_shares(self, curve: _Curve) -> Array:
        if len(self.nearest) < 2:
            return np.full(len(self._times), np.nan)
        return self.shares(curve._replace(epochs=max(curve.epochs, _LEAST_SLOPE_EPOCHS)), 1)

    def sums(
        self, series: Sequence[Series], shares: Array, floors: Array | None = None
    ) -> tuple[Array, Array]:
        """Each link's weighted sum and its variance. `floors` are other weights for the epochs' floors."""
        values, variances, floor = np.array([each.sum(shares) for each in series]).T
        if floors is not None:
            floor = np.array([floors @ each.floor for each in series])
        whole = [np.isfinite(each.values[shares != 0]).all() for each in series]
        return np.where(self._links & whole, values, np.nan), variances + floor**2

    def best(self, series: Sequence[Series]) -> _Curve:
        line = self._longest(series, 1)
        if line == _Curve(len(self.nearest), 1):
            return line
        curves = [self._longest(series, 2), *[line] * (line.epochs == len(self.nearest))]
        used = self.nearest
        return min(
            curves, key=lambda each: each.widening * self.shares(each)[used] ** 2 @ self._variances[used]
        )

    def _longest(self, series: Sequence[Series], degree: int) -> _Curve:
        total = len(self.nearest)
        counts = sorted(
            {1, *(count for k in range(total.bit_length()) if (count := total >> k) > degree + 1)}
        )
        if len(counts) == 1:
            return _Curve(total, degree)  # it passes through them all
        shares = [self.shares(_Curve(count, degree)) for count in counts]
        best = _Curve(1, degree)
        for level in range(1, len(counts)):
            tests = [self._difference(series, shares[level], shorter) for shorter in shares[:level]]
            misfit, dof = tests[-1]
            if any(each[1] and each[0] > chi_square_limit(each[1], MISTAKE / len(counts)) for each in tests):
                # A bend that shows in the longer span has begun in this one, below what its test could see.
                unseen = min(misfit / 16, chi_square_limit(max(dof, 1), NOTABLE))
                return best._replace(widening=best.widening + unseen)
            excess = max(0.0, misfit - chi_square_limit(dof, NOTABLE)) if dof else 0.0
            best = _Curve(counts[level], degree, 1 + _BIAS_GAIN**2 * excess)
        return best

    def _difference(self, series: Sequence[Series], longer: Array, shorter: Array) -> tuple[float, int]:
        """χ² of what two curves differ by, and its degrees of freedom. A bias may change within its floor."""
        values, variances = self.sums(series, longer - shorter, shorter)
        values[~(variances > 0)] = np.nan
        difference = Observations(values, variances, np.zeros((len(series), 0)), self._free)
        return float(np.sum(difference.residuals() ** 2)), int(difference.dof)
