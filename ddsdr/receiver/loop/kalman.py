"""An adaptive Kalman filter over a quantity, its rate and its acceleration: a delay, or a carrier's phase.

    predict:  x ← F·x,  P ← F·P·Fᵀ + Q,    F = [[1, t, t²/2], [0, 1, t], [0, 0, 1]]
    update:   K = P·hᵀ/(h·P·hᵀ + R),  x ← x + K·innovation,  P ← P − K·h·P

The process noise Q follows the excess of the squared innovations over their expected variance, so the loop's
bandwidth opens with the dynamics. See the constant-acceleration model and adaptive process noise in
Bar-Shalom, Li and Kirubarajan, Estimation with Applications to Tracking and Navigation.
"""

from __future__ import annotations

from typing import Any

from ddsdr.receiver.compiled import inner
from ddsdr.receiver.probabilities import SURE_SIGMAS

OUTLIER = SURE_SIGMAS**2  # times an innovation's variance
MEMORY = 32  # slices, in a running mean of innovations
_RATE_NOISE, _ACCELERATION_NOISE = 0.03, 1e-4  # in Q, over the value's, with time in slices


@inner
def predict(kalman: Any, time: float, slice_length: float, least_noise: float) -> None:
    """`least_noise` is the standard deviation that the value gains in a slice, however calm it has been."""
    step = time - kalman.time
    half = step * step / 2
    kalman.time = time
    kalman.value += kalman.rate * step + kalman.acceleration * half
    kalman.rate += kalman.acceleration * step
    p01 = kalman.p01 + step * kalman.p11 + half * kalman.p12
    p02 = kalman.p02 + step * kalman.p12 + half * kalman.p22
    p12 = kalman.p12 + step * kalman.p22
    kalman.p00 += step * (kalman.p01 + p01) + half * (kalman.p02 + p02)
    kalman.p11 += step * (kalman.p12 + p12)
    kalman.p01, kalman.p02, kalman.p12 = p01 + step * p02, p02, p12
    variance = max(kalman.process_noise, least_noise * least_noise)
    _add_process_noise(kalman, variance * abs(step) / slice_length, slice_length)


@inner
def update_value(kalman: Any, innovation: float, variance: float, slice_length: float) -> None:
    expected = kalman.p00 + variance
    if innovation**2 > OUTLIER * expected:  # a manoeuvre
        _add_process_noise(kalman, innovation**2, slice_length)
    kalman.process_noise += (innovation**2 - 2 * expected - kalman.process_noise) / MEMORY
    kalman.process_noise = max(kalman.process_noise, -2 * expected)
    _update(kalman, kalman.p00, kalman.p01, kalman.p02, kalman.p00 + variance, innovation)


@inner
def update_rate(kalman: Any, innovation: float, variance: float) -> None:
    _update(kalman, kalman.p01, kalman.p11, kalman.p12, kalman.p11 + variance, innovation)


@inner
def forget_acceleration(kalman: Any) -> None:
    """Through a long silence, an acceleration that was only noise would carry the prediction away."""
    kalman.acceleration = kalman.p02 = kalman.p12 = kalman.p22 = 0.0


@inner
def _add_process_noise(kalman: Any, variance: float, slice_length: float) -> None:
    kalman.p00 += variance
    kalman.p11 += variance * _RATE_NOISE / slice_length**2
    kalman.p22 += variance * _ACCELERATION_NOISE / slice_length**4


@inner
def _update(kalman: Any, c0: float, c1: float, c2: float, total: float, innovation: float) -> None:
    """By a measurement that has these covariances with the state, and this total variance."""
    k0, k1, k2 = c0 / total, c1 / total, c2 / total
    kalman.value += k0 * innovation
    kalman.rate += k1 * innovation
    kalman.acceleration += k2 * innovation
    kalman.p00 = max(kalman.p00 - k0 * c0, 0.0)
    kalman.p01 -= k0 * c1
    kalman.p02 -= k0 * c2
    kalman.p11 = max(kalman.p11 - k1 * c1, 0.0)
    kalman.p12 -= k1 * c2
    kalman.p22 = max(kalman.p22 - k2 * c2, 0.0)
