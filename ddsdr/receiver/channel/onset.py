"""Where a crowd of echoes begins.

A few paths can mimic a crowd exactly, so their fit's errors say nothing of its start. Here the channel is
nothing before the onset and random after it, and each onset is weighed by how likely it makes the fold.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import synthesize, turn
from ddsdr.receiver.channel.paths import DYNAMIC_RANGE, PathModel, dimensions

# Lengths are in cells from a path that is known, and powers are shares of the channel's.
_BEFORE, _AFTER, _TAIL = 6.0, 1.5, 30.0
_STEP, _TAP_STEP = 1 / 24, 0.6
_DECAYS = (0.15, 0.6, 10.0)  # of the echoes' power after the onset
_DENSITIES = (1.0, 0.1, 0.01, 1e-3)  # of that power at the onset, in a cell
_DIRECT_POWERS = (0.0, 0.03, 1.0)  # of a path at the onset itself
_HIDDEN_LEAD = 0.2  # so far before a crowd a weak path may arrive unseen
_LONE = 2.5
_FOLD_ERROR = 1e-4
_HARMLESS = 3e-4  # of a lone path's energy: radios leave this much
_FAR_LEAK = 4.0  # of a misfit's mean in one dimension


class Onset(NamedTuple):
    """In seconds after the fold's lead. If `crowded`, the resolved paths near it are not the real ones."""

    delay: float
    variance: float
    crowded: bool

    def doubt(self, delay: float) -> float:
        """The mean squared error of taking this delay for it."""
        return (delay - self.delay) ** 2 + self.variance


def onset_of(channel: PathModel, first: int) -> Onset:
    """`first` is the earliest of the channel's paths that is clearly there."""
    known, cell = float(channel.delays[first]), 1 / channel.estimate.width
    if not _is_crowded(channel, first):
        return Onset(known, float(channel.variances[first]), False)
    room = min(channel.estimate.period / cell / (2 * (_BEFORE + _AFTER)), 1.0)
    places = np.arange(-_BEFORE * room, _AFTER * room, _STEP)
    scores = _scores(*_front(channel, known, places), places)
    weights, onsets = np.exp(scores - scores.max()), places[1:] - _STEP / 2
    mean = float(np.average(onsets, weights=weights.sum(axis=(0, 1, 2))))
    variance = float(np.average((onsets - mean) ** 2, weights=weights.sum(axis=(0, 1, 2))))
    dominant = np.array(_DIRECT_POWERS) > np.array(_DENSITIES)[:, None]
    variance += _STEP**2 / 12 + _HIDDEN_LEAD**2 * float(weights[:, ~dominant].sum() / weights.sum())
    return Onset(known + mean * cell, variance * cell**2, True)


def _is_crowded(channel: PathModel, first: int) -> bool:
    """Lone paths and one close pair are taken as they are, if they leave nothing."""
    estimate, gaps = channel.estimate, channel.gaps.min(axis=1)
    harmless = _HARMLESS * channel.energies[first] * (gaps[first] > 1) + DYNAMIC_RANGE * channel.explained
    if np.count_nonzero(gaps < _LONE) > 2 or channel.misfit > harmless + _FOLD_ERROR * channel.explained:
        return True
    gained, count = channel.taps(
        channel.delays[first] + np.arange(-_BEFORE, _AFTER, _TAP_STEP) / estimate.width
    )
    return bool(gained > (count + 4 * np.sqrt(count) + 4) * estimate.split.noise * estimate.colour + harmless)


def _scores(data: Array, taps: Array, places: Array) -> Array:
    """The log-likelihood of an onset between each two places: (decay, density, direct power, onset)."""
    products = taps[:, :, None] * taps[:, None, :].conj()
    # The direct path lies anywhere between its two taps.
    columns = np.stack([taps[:-1], taps[1:], np.broadcast_to(data, taps[1:].shape)], axis=-1)
    scores = np.empty((len(_DECAYS), len(_DENSITIES), len(_DIRECT_POWERS), len(columns)))
    for by_density, decay in zip(scores, _DECAYS, strict=True):
        fading = np.exp(-places / decay)[:, None, None]
        echoes = (np.cumsum((products * fading)[::-1], axis=0)[::-1] / fading)[1:] * _STEP / min(decay, 1.0)
        for by_power, density in zip(by_density, _DENSITIES, strict=True):
            covariance = np.eye(data.size) + density * echoes
            inner = columns.conj().swapaxes(1, 2) @ np.linalg.solve(covariance, columns)
            without = -inner[:, 2, 2].real - np.linalg.slogdet(covariance)[1]
            for row, power in zip(by_power, _DIRECT_POWERS, strict=True):
                core = np.eye(2) + power / 2 * inner[:, :2, :2]
                gained = (
                    power / 2 * (inner[:, 2:, :2] @ np.linalg.solve(core, inner[:, :2, 2:]))[:, 0, 0].real
                )
                row[:] = without + gained - np.linalg.slogdet(core)[1]
    return scores


def _front(channel: PathModel, known: float, places: Array) -> tuple[Array, Array]:
    """The data, and a path of the channel's power at each place, with noise and later echoes made white."""
    estimate = channel.estimate
    cell, last = 1 / estimate.width, min(_TAIL, 0.3 * estimate.period * estimate.width)
    steps = np.arange(places[0] - 2 * _TAP_STEP, last, _TAP_STEP)
    resolved = (channel.delays - known) / cell
    others = resolved[(resolved > last) | (resolved < places[0])]
    is_other, steps = np.r_[steps > places[-1], np.ones(others.size, bool)], np.r_[steps, others]
    basis = estimate.delayed(known + steps * cell)
    weighed = estimate.weigh(basis)
    gram = basis.conj() @ weighed.T
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-6 * values[-1]
    axes = (vectors[:, kept] / np.sqrt(values[kept])).conj().T
    data = axes @ (basis.conj() @ estimate.sums)

    density, explained = estimate.split.noise * estimate.colour, float(np.vdot(data, data).real)
    misfit = max(
        estimate.misfit(estimate.energy - explained) + data.size * density - 3 * estimate.split.doubt, 0.0
    )
    noise = max(density + _FAR_LEAK * misfit / dimensions(estimate), DYNAMIC_RANGE * explained)
    gain = np.sqrt(explained / gram[0, 0].real)
    later = gain * axes @ gram[:, is_other]
    whiten = np.linalg.inv(np.linalg.cholesky(noise * np.eye(data.size) + later @ later.conj().T))
    start = estimate.harmonics.conj() * turn((known + places[0] * cell) * estimate.frequencies)
    taps = (
        gain
        * whiten
        @ axes
        @ synthesize(weighed * start, estimate.period / (_STEP * cell), places.size).conj()
    )
    left, strengths, _ = np.linalg.svd(taps, full_matrices=False)
    seen = left[:, strengths**2 * _STEP > 0.01].conj().T
    return seen @ whiten @ data, (seen @ taps).T
