"""Which of the peaks of a continuous pilot's cross-ambiguity function is the true one.

In noise alone, a peak that explains the energy E has the log-likelihood E/N0. Peaks along a chirp's ridge
differ only at the band's edges, where a radio's filter reshapes them, and an unmodelled misfit M can shift
their difference by up to M. So each peak is also fitted behind a smooth filter, and

    ln p(samples | peak) = E / (N0 + M/DECISIVE_LLR).

That is the likelihood in the `posterior`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.acquisition.posterior import Posterior, doppler_log_prior
from ddsdr.receiver.acquisition.shifts import Peak, ShiftSearch
from ddsdr.receiver.channel.dwell import Dwell
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.probabilities import DECISIVE_LLR

_FEW_PEAKS = 6
_FILTER_ORDER = 3
_SIDELOBE, _HIGH_SIDELOBE = (
    0.25,
    0.5,
)  # squared correlations: the same path, and one that a misfit could favour


@dataclass(frozen=True)
class Choice:
    """A peak, its log-odds against the next, and its squared correlation with its highest sidelobe."""

    peak: Peak
    margin: float = math.inf
    sidelobe: float = 0.0

    @property
    def is_ambiguous(self) -> bool:
        return self.margin < DECISIVE_LLR


def choose_peak(search: ShiftSearch, dwell: Dwell, near: float | None) -> Choice:
    """An echo has the strongest path's crystals, so it takes the peak `near` that one's Doppler shift."""
    estimate, points = search.estimate, search.highest()[0]
    if not dwell.hypothesis.config.waveform.has_ambiguous_peaks:
        points = points[:_FEW_PEAKS]
    peaks = search.refined(np.vstack([points, [0.0, estimate.doppler]]))
    by_shift: dict[int, Peak] = {}
    for peak in peaks:
        if peak.explained * empirical.CLEARLY_BETTER > peaks[0].explained:
            by_shift.setdefault(round((peak.doppler - estimate.doppler) * estimate.period), peak)
    rivals = list(by_shift.values())
    if near is not None or len(rivals) == 1:
        chosen, margin = min(rivals, key=lambda peak: abs(peak.doppler - (near or 0.0))), math.inf
    else:
        posterior = _over_shifts(search, dwell, rivals)
        chosen, margin = rivals[posterior.best], posterior.margin
    sidelobe, margin_in_delay = _against_sidelobes(search, chosen, peaks)
    return Choice(chosen, min(margin, margin_in_delay), sidelobe)


def _over_shifts(search: ShiftSearch, dwell: Dwell, peaks: list[Peak]) -> Posterior:
    """`peaks` are the best at each shift, strongest first."""
    estimate, hypothesis = search.estimate, dwell.hypothesis
    energies, dopplers = np.array([(peak.explained, peak.doppler) for peak in peaks]).T
    prior = doppler_log_prior(
        hypothesis.config, dopplers, hypothesis.strongest.drift, _drift_std(dwell, peaks[0])
    )

    # The filter's coefficients cost an Occam factor, so a clean fit is not overruled by noise.
    density = estimate.noise_density
    occam = _FILTER_ORDER * math.log1p(empirical.FILTER_RIPPLE**2 * energies[0] / density) * density
    likeliest = np.argsort(-(_log_likelihoods(estimate, energies) + prior))[: _FEW_PEAKS - 2]
    for index in {0, 1, int(np.argmax(prior)), *likeliest.tolist()}:
        filtered = search.behind_smooth_filter(peaks[index], _FILTER_ORDER)
        energies[index] = max(energies[index], filtered - occam)
    return Posterior(_log_likelihoods(estimate, energies) + prior)


def _drift_std(dwell: Dwell, best: Peak) -> float:
    """An echo that moves changes its bias through the dwell, which passes for drift."""
    estimate, hypothesis = dwell.estimate, dwell.hypothesis
    moving = estimate.least_misfit(estimate.energy - best.explained)
    if moving:  # an echo that rotates by a radian has a sixteenth of its energy in the halves' difference
        moving = min(moving, 16 * dwell.most_change())
    bias = empirical.ECHO_BIAS_CELLS * math.sqrt(moving / best.explained) / estimate.width
    return math.hypot(math.sqrt(hypothesis.strongest.drift_variance), bias * hypothesis.rate / estimate.count)


def _log_likelihoods(estimate: ChannelEstimate, energies: Array) -> Array:
    misfit = estimate.least_misfit(estimate.energy - energies.max())
    return np.asarray((energies - energies.max()) / (estimate.noise_density + misfit / DECISIVE_LLR))


def _against_sidelobes(search: ShiftSearch, chosen: Peak, peaks: list[Peak]) -> tuple[float, float]:
    """At the chosen Doppler shift: the highest sidelobe's squared correlation, and the least log-odds."""
    estimate, highest, margin = search.estimate, 0.0, math.inf
    misfit = estimate.least_misfit(estimate.energy - peaks[0].explained)
    for peak in peaks:
        cells = abs(wrap(peak.delay - chosen.delay, estimate.period)) * estimate.width
        if abs(peak.doppler - chosen.doppler) * estimate.period < 0.5 < cells:
            correlation = search.correlation(chosen, peak)
            highest = max(highest, correlation)
            if correlation > _SIDELOBE:
                ahead = chosen.explained - peak.explained - (misfit if correlation > _HIGH_SIDELOBE else 0.0)
                margin = min(margin, ahead / estimate.noise_density)
    return highest, margin
