"""The radios' frequency response: smoothed from a loopback, and put into the receiver's pilot."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ddsdr.errors import warn
from ddsdr.io.results.calibration import Calibration, Response
from ddsdr.model.arrays import Array
from ddsdr.model.baseband import HIGHEST_AUDIO_RATE, is_bare_and_real
from ddsdr.model.filters import ideal_lowpass
from ddsdr.model.pilot import Pilot
from ddsdr.receiver.config import ReceiverConfig

_MOST_POINTS = 1025
_PIECES = (1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)  # of a cubic spline
_COST = 3.0  # what a coefficient must explain, in units of the noise
_FINEST = 1e-3  # of the response: finer detail is taken for noise
_STIFFNESS = 1e-6  # of the mean weight: just enough to carry the spline across empty harmonics
_UNKNOWN_SHARE = 0.02  # of the pilot's power, which may lie where the response is not known
_SAME_PLACE = 0.01  # of the bandwidth


def smoothed(frequencies: Array, gains: Array, stds: Array) -> tuple[Array, Array] | None:
    """A table of the simplest spline that explains these gains; NaN far from any that is known."""
    from scipy.interpolate import BSpline

    known, spacing = np.isfinite(gains), frequencies[1] - frequencies[0]
    if np.count_nonzero(known) < 2:
        return None
    places, gains = frequencies[known], gains[known]
    weights = 1 / (stds[known] ** 2 + _FINEST**2 * np.mean(np.abs(gains) ** 2))
    table = np.linspace(places[0], places[-1], min(round(np.ptp(places) / spacing) + 1, _MOST_POINTS))
    level = np.average(gains, weights=weights)
    best, curve = weights @ np.abs(gains - level) ** 2 + _COST, np.full(table.size, level)
    for pieces in (pieces for pieces in _PIECES if pieces + 3 <= places.size):
        # Closer towards the edges, where filters turn.
        inner = places[0] + np.ptp(places) * np.sin(np.linspace(0, np.pi / 2, pieces + 1)) ** 2
        knots = np.r_[np.full(4, places[0]), inner[1:-1], np.full(4, places[-1])]
        design, bends = BSpline.design_matrix(places, knots, 3), np.diff(np.eye(pieces + 3), 2, axis=0)
        gram = (design.T @ design.multiply(weights[:, None])).toarray()
        stiff = gram + _STIFFNESS * weights.mean() * bends.T @ bends
        values = np.linalg.solve(stiff, design.T @ (weights * gains))
        cost = weights @ np.abs(gains - design @ values) ** 2 + _COST * np.trace(np.linalg.solve(stiff, gram))
        if cost < best:
            best, curve = cost, BSpline.design_matrix(table, knots, 3) @ values
    near = _distance(table, places) <= 1.01 * max(spacing, table[1] - table[0])
    return table, np.where(near, curve, np.nan)


def gains_at(response: Response, frequencies: Array) -> Array:
    """Interpolated across what is unknown, and held beyond the ends."""
    places, gains = response.known()
    phase = np.interp(frequencies, places, np.unwrap(np.angle(gains)))
    return np.asarray(np.interp(frequencies, places, np.abs(gains)) * np.exp(1j * phase))


def unknown_share(response: Response, pilot: Pilot, bandwidth: float) -> float:
    """Of the pilot's power in this band, the part for which the response was not measured."""
    power = np.abs(pilot.coefficients * _modelled(pilot)) ** 2 * ideal_lowpass(pilot.frequencies, bandwidth)
    step = max(float(np.diff(response.frequency_hz).min()), 1 / pilot.period)
    far = _distance(pilot.frequencies, response.known()[0]) > 0.6 * step
    return float(power[far].sum() / max(power.sum(), 1e-300))


def is_enough(response: Response, pilot: Pilot, bandwidth: float) -> bool:
    return unknown_share(response, pilot, bandwidth) <= _UNKNOWN_SHARE


def as_delivered(config: ReceiverConfig, calibration: Calibration) -> tuple[ReceiverConfig, Calibration]:
    """With the pilot as the calibrated radios deliver it, at its old power; and its calibration.

    A response that cannot be used is left out.
    """
    response = calibration.response
    if response is None:
        return config, calibration
    sent, bandwidth, offset, reason = (
        config.waveform.given,
        config.sampling.bandwidth,
        config.frequency_offset,
        "",
    )
    if abs(offset - response.frequency_offset_hz) > _SAME_PLACE * bandwidth:
        reason = (
            f"it was measured at a frequency offset of {response.frequency_offset_hz:g} Hz, not "
            f"{offset:g} Hz. Calibrate again at this one"
        )
    elif not is_enough(response, sent, bandwidth):
        reason = (
            f"it is unknown for {unknown_share(response, sent, bandwidth):.0%} of this pilot's power. "
            "Calibrate again with this pilot, sampled at its full bandwidth"
        )
    if reason:
        warn(f"the calibration's delay is used, but not its frequency response: {reason}")
        return config, replace(calibration, response=None)
    gains = gains_at(response, sent.frequencies)
    if sent.bandwidth <= HIGHEST_AUDIO_RATE and is_bare_and_real(sent):  # sound stays real
        gains = (gains + gains_at(response, -sent.frequencies).conj()) / 2
    # The receiver applies the pilot's own model of the filter, which the stored response includes.
    modelled = _modelled(sent)
    passes = np.abs(modelled) > _FINEST
    gains = np.where(passes, gains / np.where(passes, modelled, 1), 1)
    power = np.abs(sent.coefficients) ** 2 * ideal_lowpass(sent.frequencies, bandwidth)
    scale = math.sqrt(power.sum() / (power @ np.abs(gains) ** 2)) if power.any() else 1.0
    delivered = replace(sent, coefficients=sent.coefficients * gains * scale)
    return config.with_pilot(delivered), replace(calibration, delay_std_s=response.delay_std_s)


def _modelled(pilot: Pilot) -> Array:
    return np.ones(1) if pilot.receive_filter is None else pilot.receive_filter.response(pilot.frequencies)


def _distance(frequencies: Array, places: Array) -> Array:
    """From each frequency to the nearest of these increasing places."""
    return np.asarray(
        np.abs(frequencies - places[np.searchsorted((places[1:] + places[:-1]) / 2, frequencies)])
    )
