"""The one fit of a delay or a phase against time: weighted least squares of a line or a parabola.

For an estimate e·x of the points x, the stated errors give the variance Σ e²·σ², which is right for white
noise. What else there is shows in the shapes that a parabola cannot take: the orthogonal polynomials of
higher order. Their mean square measures the noise at the time scale of the whole stretch, as the method of
batch means does (Law, Simulation Modeling and Analysis).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ddsdr.model.arrays import Array
from ddsdr.receiver.probabilities import LIKELY_SIGMAS, sigmas

_PARTS = 128
_BROAD_ORDERS = 8  # the scatter is judged from orders 3 up to this
_LINE_ORDERS = 24  # or up to this for a line, whose error decides tests and so must itself be steady
_SLOW_ORDERS = 5  # and the oscillators' wander from orders 3 up to this
_WANDER_MARGIN = 2.5  # three numbers judge it, and flicker noise is steeper than a random walk
_DEPARTURE_SIGMAS = sigmas(2e-9)  # of the parts near the middle from the parabola
_MOTION_CYCLES = 0.1  # oscillators and IQ images wobble the phase by less
_NEAR_SHARE = 16  # one part in so many lies near the middle
_WOBBLE_SHARE = 0.97  # a periodic wobble that explains this much of the residual is no oscillator's noise
_WOBBLE_CYCLES = np.arange(1.4, 6, 0.02)  # in the stretch; the taper deals with faster ones
_WOBBLE_HARMONICS = np.array([1, 2, 3])
_HARMONICS_FROM = 1.8  # cycles; with fewer, harmonics could mimic any wander
_MANY_PARTS = 32


class Line(NamedTuple):
    """`weight` is the points' sum, `information` the slope's, and `scatter` the RMS about the `mean`."""

    mean: float
    mean_std: float
    slope: float
    slope_std: float
    weight: float
    information: float
    scatter: float


class Trajectory:
    """Sums over at most `_PARTS` runs of equally many points, which merge in pairs as more arrive."""

    def __init__(self) -> None:
        self.count = 0
        self._per_part = 1
        self._origin = (0.0, 0.0)  # the first time and value, taken off to keep the sums' precision
        self._sums = np.zeros((6, _PARTS))

    def add(self, times: Array, values: Array, variances: Array, weights: Array | None = None) -> None:
        """The weights are by default the inverse variances."""
        if not len(times):
            return
        weights = 1 / variances if weights is None else weights
        if not self.count:
            self._origin = (float(times[0]), float(values[0]))
        while self.count + len(times) > _PARTS * self._per_part:
            self._per_part *= 2
            merged = self._sums[:, ::2] + self._sums[:, 1::2]
            self._sums = np.hstack([merged, np.zeros_like(merged)])
        parts = np.arange(self.count // self._per_part, (self.count + len(times) - 1) // self._per_part + 1)
        firsts = np.maximum(parts * self._per_part - self.count, 0)
        time, value = times - self._origin[0], values - self._origin[1]
        factors = 1, time, time**2, value, weights * variances, time * value
        for sums, factor in zip(self._sums, factors, strict=True):
            sums[parts] += np.add.reduceat(weights * factor, firsts)
        self.count += len(times)

    def line(self) -> Line:
        """Its slope is NaN for one point."""
        weight, time, square, value, _, product = self._sums.sum(axis=1)
        information, parts = square - time**2 / weight, self._parts(self._origin[0] + time / weight)
        shares = parts.weights / parts.weights.sum()
        mean_std, scatter = (
            parts.variance(shares, _LINE_ORDERS) ** 0.5,
            shares @ (parts.values - value / weight) ** 2,
        )
        slope = slope_std = math.nan
        if information > 0:
            slope = (product - time * value / weight) / information
            slope_std = math.sqrt(parts.variance(parts.fit(2)[1] / parts.half, _LINE_ORDERS))
        mean = self._origin[1] + value / weight
        return Line(*map(float, (mean, mean_std, slope, slope_std, weight, information, math.sqrt(scatter))))

    def value_at(self, middle: float) -> tuple[float, float]:
        """The value at this time and its error, from a line, or from a parabola if it clearly bends."""
        parts = self._parts(middle)
        fit = parts.fit(3)
        if len(fit) == 3 and abs(fit[2] @ parts.values) <= LIKELY_SIGMAS * math.sqrt(parts.variance(fit[2])):
            fit = parts.fit(2)
        value, std = float(fit[0] @ parts.values), math.sqrt(parts.variance(fit[0]))
        return self._origin[1] + value, parts.covering(value, std, 0)

    def rate_at(self, middle: float) -> tuple[float, float]:
        """The slope of a parabola through phases in cycles at this time, and its error, from two or more."""
        parts = self._parts(middle)
        parts.remove_wobble()
        slope = parts.fit(3)[1] / parts.half
        rate, std = float(slope @ parts.values), math.sqrt(parts.variance(slope) + parts.wander(slope))
        return rate, self._parts(middle).covering(rate, std, 1, _MOTION_CYCLES)

    def _parts(self, middle: float) -> _Parts:
        return _Parts(self._sums[:, : -(-self.count // self._per_part)], middle - self._origin[0])


class _Parts:
    """The parts' means. An estimate is a row of factors, whose product with `values` gives it."""

    def __init__(self, sums: Array, middle: float) -> None:
        time, square, self.values = sums[1:4] / sums[0]
        self._stated, self.weights = sums[4] / sums[0] ** 2, sums[0] / sums[0].max()
        self.half = float(np.abs(time - middle).max()) or 1.0
        self._x = (time - middle) / self.half
        # A part's mean of x² exceeds the square of its mean, which matters under a strong acceleration.
        curvature = self._x**2 + (square - time**2) / self.half**2
        self._parabola = np.column_stack([np.ones_like(time), self._x, curvature])

    def fit(self, terms: int) -> Array:
        """The estimates of a polynomial's first `terms` coefficients, as far as there are parts for them."""
        root = np.sqrt(self.weights)
        return np.asarray(np.linalg.pinv(root[:, None] * self._parabola[:, : min(terms, len(root))]) * root)

    def variance(self, estimate: Array, orders: int = _BROAD_ORDERS) -> float:
        """As stated, or as the scatter says if that is more."""
        probes = self._probes(orders, self.weights)
        level = np.mean((probes @ self.values) ** 2) if len(probes) else 0.0
        return float(max(estimate**2 @ self._stated, level * (estimate**2 @ (1 / self.weights))))

    def covering(self, estimate: float, std: float, order: int, least: float = 0.0) -> float:
        """`std`, or the distance to the value (order 0) or slope (1) of the parts near the middle.

        The distance counts if it is clear and the parts lie over `least` off a parabola, as a walker's do.
        """
        if len(self._x) <= 3 or (residual := self._residual(self.values)).std() <= least:
            return std
        near = np.argsort(np.abs(self._x))[: 2 + len(self._x) // _NEAR_SHARE]
        root = np.sqrt(self.weights[near])
        local = (np.linalg.pinv(root[:, None] * self._parabola[near, :2]) * root)[order] / self.half**order
        distance = abs(
            self.fit(3)[order] @ self.values / self.half**order + local @ residual[near] - estimate
        )
        by_chance = LIKELY_SIGMAS * std + _DEPARTURE_SIGMAS * math.sqrt(local**2 @ self._stated[near])
        return float(distance) if distance > by_chance else std

    def wander(self, estimate: Array) -> float:
        """The variance that a random walk adds, if the slowest shapes stand out of the noise.

        They are tapered, or a quick periodic wobble, which does a slope little harm, would leak into them.
        """
        edge = 1 + 1 / len(self._x)
        probes = self._probes(_SLOW_ORDERS, self.weights * (1 - (self._x / edge) ** 2) ** 2)
        if not len(probes):
            return 0.0
        white = self._stated
        if len(self._x) >= _MANY_PARTS:  # it then shows between neighbours, which wander barely touches
            pairs = 1 / self.weights[1:] + 1 / self.weights[:-1]
            level = np.mean(np.diff(self._residual(self.values)) ** 2 / pairs)
            white = np.maximum(white, level / self.weights)
        power, expected = (probes @ self.values) ** 2, probes**2 @ white
        walk = -np.abs(self._x[:, None] - self._x)  # its covariance, for estimates that ignore a constant
        strength = np.mean((power - expected) / np.einsum("ij,jk,ik->i", probes, walk, probes))
        return float(_WANDER_MARGIN * max(strength, 0.0) * (estimate @ walk @ estimate))

    def remove_wobble(self) -> None:
        """Take out a wobble of a few cycles, if it is all there is beside the parabola and white noise."""
        if len(self._x) < _MANY_PARTS:
            return
        root = np.sqrt(self.weights)
        residual = root * self._residual(self.values)
        angles = np.pi * _WOBBLE_CYCLES[:, None, None] * self._x[:, None] * _WOBBLE_HARMONICS
        angles[_WOBBLE_CYCLES < _HARMONICS_FROM, :, 1:] = 0
        waves = np.concatenate([np.cos(angles), np.sin(angles)], axis=2)
        shapes = root[:, None] * self._residual(waves)
        sizes = np.linalg.pinv(shapes, 1e-9) @ residual
        left = np.sum((residual - np.einsum("fpk,fk->fp", shapes, sizes)) ** 2, axis=1)
        best, white = int(left.argmin()), self.weights @ self._stated
        excess = residual @ residual - white
        if excess > white and left[best] - white < (1 - _WOBBLE_SHARE) * excess:
            self.values = self.values - waves[best] @ sizes[best]

    def _residual(self, values: Array) -> Array:
        return np.asarray(values - self._parabola @ (self.fit(3) @ values))

    def _probes(self, highest: int, weights: Array) -> Array:
        """Estimates of the orders from 3 up, which no parabola touches, orthonormal under these weights."""
        if len(self._x) <= 3:
            return np.zeros((0, len(self._x)))
        higher = legendre.legvander(self._x, min(highest, len(self._x) - 1))[:, 3:]
        root = np.sqrt(weights)[:, None]
        return np.asarray((np.linalg.qr(root * np.hstack([self._parabola, higher]))[0] * root).T[3:])
