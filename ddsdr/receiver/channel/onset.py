"""Where dense multipath begins.

A few paths can mimic many exactly, so the errors of their fit say nothing of the first arrival. Here the
channel is zero before the onset τ0. After it, it is Gaussian with a power that decays exponentially, and may
have a direct path at τ0 itself. With C(τ0) the covariance that this gives the whitened data y,

    ln p(y | τ0) = −yᴴC⁻¹y − ln det C,

and the onset is the posterior's mean over a grid of τ0, decays and powers. This is the dense multipath
component of Richter, Estimation of Radio Channel Parameters (2005).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import synthesize, turn
from ddsdr.receiver import empirical
from ddsdr.receiver.channel.path_model import PathModel
from ddsdr.receiver.probabilities import CLEAR_SIGMAS

# Lengths are in cells from a path that is known, and powers are shares of the channel's.
_BEFORE, _AFTER, _TAIL = 6.0, 1.5, 30.0
_STEP, _TAP_STEP = 1 / 24, 0.6
_DECAYS = (0.15, 0.6, 10.0)  # of the echoes' power after the onset
_DENSITIES = (1.0, 0.1, 0.01, 1e-3)  # of that power at the onset, in a cell
_DIRECT_POWERS = (0.0, 0.03, 1.0)  # of a path at the onset itself
_ESTIMATE_ERROR = 1e-4  # of the energy, which the channel estimate itself may get wrong


class Onset(NamedTuple):
    """In seconds after the strongest path. If `is_dense`, the resolved paths near it are not real."""

    delay: float
    variance: float
    is_dense: bool

    def squared_error(self, delay: float) -> float:
        """The mean squared error of taking this delay for the onset."""
        return (delay - self.delay) ** 2 + self.variance


def onset_of(model: PathModel) -> Onset:
    first, cell = model.arrivals[0], 1 / model.estimate.width
    known = float(model.delays[first])
    if not _is_dense(model, first):
        return Onset(known, float(model.variances[first]), False)
    room = min(model.estimate.period / cell / (2 * (_BEFORE + _AFTER)), 1.0)
    places = np.arange(-_BEFORE * room, _AFTER * room, _STEP)
    log_likelihoods = _log_likelihoods(*_whitened(model, known, places), places)
    posterior, onsets = np.exp(log_likelihoods - log_likelihoods.max()), places[1:] - _STEP / 2
    posterior /= posterior.sum()
    by_onset = posterior.sum(axis=(0, 1, 2))
    mean = float(by_onset @ onsets)
    has_direct_path = np.array(_DIRECT_POWERS) > np.array(_DENSITIES)[:, None]
    unseen = empirical.UNSEEN_PATH_CELLS**2 * float(posterior[:, ~has_direct_path].sum())
    variance = float(by_onset @ (onsets - mean) ** 2) + _STEP**2 / 12 + unseen
    return Onset(known + mean * cell, variance * cell**2, True)


def _is_dense(model: PathModel, first: int) -> bool:
    """Isolated paths and one close pair are taken as they are, if they leave nothing."""
    estimate, gaps = model.estimate, model.gaps.min(axis=1)
    harmless = empirical.DYNAMIC_RANGE * model.explained
    if gaps[first] > 1:
        harmless += empirical.HARMLESS_MISFIT * model.energies[first]
    if np.count_nonzero(gaps < empirical.ISOLATED_CELLS) > 2:
        return True
    if model.misfit > harmless + _ESTIMATE_ERROR * model.explained:
        return True
    taps = model.delays[first] + np.arange(-_BEFORE, _AFTER, _TAP_STEP) / estimate.width
    energy, dimensions = model.explained_by_taps(taps)
    by_chance = dimensions + CLEAR_SIGMAS * (np.sqrt(dimensions) + 1)
    return bool(energy > by_chance * estimate.noise_density + harmless)


def _log_likelihoods(data: Array, taps: Array, places: Array) -> Array:
    """Of an onset between each two places: (decay, density, direct power, onset)."""
    products = taps[:, :, None] * taps[:, None, :].conj()
    # The direct path lies anywhere between its two taps.
    columns = np.stack([taps[:-1], taps[1:], np.broadcast_to(data, taps[1:].shape)], axis=-1)
    result = np.empty((len(_DECAYS), len(_DENSITIES), len(_DIRECT_POWERS), len(columns)))
    for by_density, decay in zip(result, _DECAYS, strict=True):
        fading = np.exp(-places / decay)[:, None, None]
        echoes = (np.cumsum((products * fading)[::-1], axis=0)[::-1] / fading)[1:] * _STEP / min(decay, 1.0)
        for by_power, density in zip(by_density, _DENSITIES, strict=True):
            covariance = np.eye(data.size) + density * echoes
            inner = columns.conj().swapaxes(1, 2) @ np.linalg.solve(covariance, columns)
            without_direct = -inner[:, 2, 2].real - np.linalg.slogdet(covariance)[1]
            for row, power in zip(by_power, _DIRECT_POWERS, strict=True):
                # The direct path adds two columns to the covariance, by Woodbury's identity.
                core = np.eye(2) + power / 2 * inner[:, :2, :2]
                explained = (inner[:, 2:, :2] @ np.linalg.solve(core, inner[:, :2, 2:]))[:, 0, 0].real
                row[:] = without_direct + power / 2 * explained - np.linalg.slogdet(core)[1]
    return result


def _whitened(model: PathModel, known: float, places: Array) -> tuple[Array, Array]:
    """The data, and a path of the channel's power at each place, with noise and later echoes made white."""
    estimate, likelihood = model.estimate, model.likelihood
    cell, last = 1 / estimate.width, min(_TAIL, 0.3 * estimate.period * estimate.width)
    steps = np.arange(places[0] - 2 * _TAP_STEP, last, _TAP_STEP)
    resolved = (model.delays - known) / cell
    others = resolved[(resolved > last) | (resolved < places[0])]
    is_later, steps = np.r_[steps > places[-1], np.ones(others.size, bool)], np.r_[steps, others]

    # Orthonormal axes for all that these taps can make.
    basis = likelihood.delayed(known + steps * cell)
    weighed = estimate.gram(basis)
    gram = basis.conj() @ weighed.T
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-6 * values[-1]
    axes = (vectors[:, kept] / np.sqrt(values[kept])).conj().T
    data = axes @ (basis.conj() @ estimate.sums)

    density, explained = estimate.noise_density, float(np.vdot(data, data).real)
    misfit = estimate.least_misfit(estimate.energy - explained + data.size * density)
    leaked = empirical.SIDELOBE_LEAKAGE * misfit / likelihood.dimensions
    noise = max(density + leaked, empirical.DYNAMIC_RANGE * explained)
    gain = np.sqrt(explained / gram[0, 0].real)
    later = gain * axes @ gram[:, is_later]
    whiten = np.linalg.inv(np.linalg.cholesky(noise * np.eye(data.size) + later @ later.conj().T))
    start = likelihood.harmonics.conj() * turn((known + places[0] * cell) * estimate.frequencies)
    overlaps = synthesize(weighed * start, estimate.period / (_STEP * cell), places.size).conj()
    taps = gain * whiten @ axes @ overlaps
    directions, strengths, _ = np.linalg.svd(taps, full_matrices=False)
    seen = directions[:, strengths**2 * _STEP > 0.01].conj().T
    return seen @ whiten @ data, (seen @ taps).T
