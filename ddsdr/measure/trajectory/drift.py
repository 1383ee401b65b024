"""How one receiver's strongest path moves: the slope of its delay, and where the delay jumps."""

from __future__ import annotations

import math

import numpy as np

from ddsdr.measure.trajectory.breaks import Break, Cut
from ddsdr.measure.trajectory.fit import Trajectory
from ddsdr.model.arrays import Array

LISTED_EVENTS = 20


class Drift:
    """Takes the pieces of a path as measured, before any reference.

    All stretches share one slope, and each has an offset of its own. The least-squares slope is then the mean
    of theirs, weighted by their information.

    Attributes:
        jumps: the times of the first rows after the first `LISTED_EVENTS` jumps.
    """

    def __init__(self) -> None:
        self.jumps: list[float] = []
        self.jump_count = 0
        self._open, self._closed = Trajectory(), np.zeros(5)

    def add(self, pieces: list[Cut]) -> None:
        for after, points in pieces:
            if after == Break.JUMP:
                self.jumps += [float(points["time"][0])][: LISTED_EVENTS - len(self.jumps)]
                self.jump_count += 1
            if after != Break.NONE:
                self._open, self._closed = Trajectory(), self._sums()
            self._open.add(points["time"], points["delay"], points["delay_std"] ** 2)

    @property
    def slope(self) -> tuple[float, float]:
        """With its standard deviation; NaN until some stretch has two points."""
        information, slopes, variances, *_ = self._sums()
        if not information:
            return math.nan, math.nan
        return float(slopes / information), math.sqrt(variances) / information

    @property
    def scatter(self) -> float:
        """The RMS distance of the delay from its stretch's mean."""
        *_, weight, squares = self._sums()
        return math.sqrt(squares / weight) if weight else math.nan

    def _sums(self) -> Array:
        if self._open.count < 2:
            return self._closed
        line = self._open.line()
        by_slope = line.information * np.array([1, line.slope, line.information * line.slope_std**2])
        return np.asarray(self._closed + np.r_[by_slope, line.weight, line.weight * line.scatter**2])
