"""The oscillators' term of the error budget, from how far the rows scatter beyond their noise.

The second difference x[n − 1] − 2·x[n] + x[n + 1] of independent rows has the variance σ²[n − 1] + 4·σ²[n] +
σ²[n + 1], and steady motion does not show in it. Its excess is phase noise or jitter. Of frequencies, this is
the Hadamard variance (Riley, Handbook of Frequency Stability Analysis).
"""

from __future__ import annotations

import math

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver.probabilities import CLEAR_SIGMAS, sigmas

_MEMORY = 64  # rows
_MEDIAN_OF_SQUARE = sigmas(0.5) ** 2  # of a Gaussian of unit variance
_MANOEUVRE = sigmas(5e-4) ** 2  # times the mean square: it says nothing of the other rows


class Scatter:
    """Of one quantity of one path.

    Args:
        lag: the distance between rows whose errors are independent.
        weight: the variance that is added for each unit of the excess.
    """

    def __init__(self, lag: int, weight: float) -> None:
        self._lag, self._weight = lag, weight
        self._last = np.zeros((2, 0))
        self._count = self._ratio = 0.0

    def excess(self, values: Array, variances: Array) -> Array:
        """The variance to add to rows that follow each other. Those that are not locked hold NaN."""
        lag, joined = self._lag, np.hstack([self._last, [values, variances]])
        self._last = joined[:, -2 * lag :]
        early, middle, late = joined[:, : -2 * lag], joined[:, lag:-lag], joined[:, 2 * lag :]
        ratios = (early[0] - 2 * middle[0] + late[0]) ** 2 / (early[1] + 4 * middle[1] + late[1])
        ratios = ratios[np.isfinite(ratios)]
        if ratios.size:
            typical = max(np.median(ratios[:: 1 + ratios.size // 256]) / _MEDIAN_OF_SQUARE, 1.0)
            kept = min(self._count, max(_MEMORY - ratios.size, 0))
            self._count = kept + ratios.size
            self._ratio = (kept * self._ratio + np.minimum(ratios, _MANOEUVRE * typical).sum()) / self._count
        # Overlapping differences hold about a third as many independent ones.
        by_chance = 1 + CLEAR_SIGMAS * math.sqrt(6 / max(self._count, 1.0))
        return variances * (0.0 if self._ratio < by_chance else self._weight * (self._ratio - 1))
