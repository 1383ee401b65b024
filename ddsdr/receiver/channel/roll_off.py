"""A radio's roll-off R(f), fitted beside the paths by alternating least squares.

R is real, even, piecewise linear in |f|, and falls towards the band's edge. An ordinary roll-off is flat in
the middle, which a close echo is not. So the middle may fall only in a filter that also has a stopband.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.receiver import empirical
from ddsdr.receiver.channel.path_model import PathModel, fit_paths
from ddsdr.receiver.loop.replica import RollOff
from ddsdr.receiver.probabilities import PATH_LLR

# In shares of the band's edge. The gain is flat below them, and may step down just past the edge.
_EDGE_KNOTS = np.r_[np.arange(0.65, 1.001, 0.05), 1 + 1e-9]
_NARROW_KNOTS = np.r_[np.arange(0.15, 1.001, 0.05), 1 + 1e-9]
_JOINT_GAIN = 1.3  # the slow joint fit explains at most so many times what one linear step predicts
_HIGHEST_GAIN = 1.25


def with_roll_off(model: PathModel, rival: PathModel | None = None) -> PathModel | None:
    """The model behind a filter, if that passes the test of `order`. It need not try if `rival` is better."""
    best = None
    for knots in (_EDGE_KNOTS, _NARROW_KNOTS):
        is_narrow, before = knots is _NARROW_KNOTS, best or model
        needed = (PATH_LLR + knots.size) * model.estimate.noise_density
        roll_off, predicted = _linear_step(model, knots)
        if predicted < needed / 2 and best is None and not model.misfit:
            break  # a narrow filter would have shown at the edge too
        share = empirical.FILTER_SHARE * before.misfit
        hoped = model.residual - _JOINT_GAIN * predicted
        is_promising = model.residual - predicted <= before.residual - needed and hoped <= min(
            before.residual - share, (rival or before).residual
        )
        if not is_promising or (is_narrow and roll_off.gains.min() > 3 * empirical.STOPBAND_GAIN):
            continue
        filtered = _joint_fit(replace(model, roll_off=roll_off), knots)
        explains = before.residual - filtered.residual > max(needed, share)
        keeps_paths = filtered.is_resolved or not model.is_resolved
        if explains and keeps_paths and _falls(filtered) and (filtered.passband or not is_narrow):
            best = filtered
    return best


def _joint_fit(model: PathModel, knots: Array) -> PathModel:
    estimate, roll_off = model.estimate, model.roll_off
    for _ in range(2):
        model = fit_paths(estimate, model.delays[None], roll_off)
        roll_off = _linear_step(model, knots)[0]
    return fit_paths(estimate, model.delays[None], roll_off)


def _falls(model: PathModel) -> bool:
    assert model.roll_off is not None
    takes_power = np.linalg.norm(model.likelihood.harmonics) < np.linalg.norm(model.estimate.pilot)
    return bool(takes_power and model.roll_off.gains.max() < _HIGHEST_GAIN)


def _linear_step(model: PathModel, knots: Array) -> tuple[RollOff, float]:
    """The gains at the knots, with a common gain and delay left free, and the energy that they explain."""
    estimate, form = model.estimate, model.estimate.replica.form
    edge = min(form.sampling.bandwidth, form.width) / 2
    places = np.r_[2 * knots[0] - knots[1], knots] * edge
    distance = np.abs(estimate.frequencies + estimate.doppler)
    tents = np.array([np.interp(distance, places, row) for row in np.eye(places.size)[1:]])
    response = model.gains @ turn(-np.outer(model.delays, estimate.frequencies))
    whole = model.harmonics
    by_delay = 1j * whole * estimate.frequencies / edge
    columns = np.vstack([tents * estimate.pilot * response, whole, 1j * whole, by_delay])
    normal = (columns.conj() @ estimate.gram(columns).T).real
    match = (columns.conj() @ model.residual_sums).real
    step = np.linalg.solve(normal + 1e-6 * normal[-3, -3] * np.eye(len(normal)), match)
    old = np.ones(places.size) if model.roll_off is None else model.roll_off.at(places)
    gains = old + np.r_[0.0, step[:-3]] / max(1 + step[-3], 0.1)
    gains[-1] = min(gains[-1], 1.0)  # few harmonics lie past the edge, so noise decides this one
    return RollOff(places, gains), float(step @ match)
