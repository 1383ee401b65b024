"""Whether a peak is the pilot, or only the cross-correlation of another signal with it.

The detector tests against noise, and any strong signal that repeats with the period passes that test. The
pilot, with its echoes, explains most of the energy that repeats. Beside a stronger signal it cannot, and then
its peak must stand out of that signal's cross-correlation: a CFAR test with the residual as the reference
cells, and the pilot's own reverberation as the guard cells (Richards, Fundamentals of Radar Signal
Processing).
"""

from __future__ import annotations

import math

import numpy as np

from ddsdr.model.fourier import turn
from ddsdr.receiver import empirical
from ddsdr.receiver.acquisition.shifts import ShiftSearch
from ddsdr.receiver.channel.analysis import ChannelAnalysis
from ddsdr.receiver.channel.path_model import PathModel
from ddsdr.receiver.probabilities import LIKELY_SIGMAS, llr

_OVER_THE_MEAN = llr(3e-10)  # that one cell of a noise-like cross-correlation is so high; a search has 10⁶
_REFERENCE_SHIFTS = 4  # of 1/T0 on each side


def is_pilot(analysis: ChannelAnalysis, *, was_searched: bool = False, must_explain: bool = False) -> bool:
    """More is asked of a peak that `was_searched` for, since that is where all else adds up best.

    With `must_explain`, standing out of another signal is not enough.
    """
    if _is_tone(analysis.tracked):
        return False
    return _explains_what_repeats(analysis) or (not must_explain and _stands_out(analysis, was_searched))


def _explains_what_repeats(analysis: ChannelAnalysis) -> bool:
    if analysis.share >= empirical.SHARE_OF_ONE_PATH:
        return True
    allowed = (1 - empirical.SHARE_WITH_ECHOES) * analysis.repeating
    return min(analysis.resolved.misfit, analysis.beyond_echoes) < allowed


def _stands_out(analysis: ChannelAnalysis, was_searched: bool) -> bool:
    resolved = analysis.resolved
    estimate, pilot, own = resolved.estimate, resolved.likelihood.harmonics, resolved.energies.max()
    search = ShiftSearch(estimate, _REFERENCE_SHIFTS / estimate.period + abs(estimate.doppler))
    ahead = min(-empirical.ECHO_CELLS[0] / estimate.width, empirical.REVERBERATION * estimate.period / 4)
    highest = search.highest_beside(resolved.harmonics, (-ahead, empirical.REVERBERATION * estimate.period))
    mean = np.sum(np.abs(resolved.residual_sums * pilot) ** 2) / np.vdot(pilot, estimate.gram(pilot)).real
    if was_searched and own < empirical.OVER_THE_NEXT_PEAK * highest:
        return False
    without_noise = math.sqrt(highest) - LIKELY_SIGMAS * math.sqrt(estimate.noise_density)
    return bool(
        own > _OVER_THE_MEAN * mean and math.sqrt(own) > empirical.OVER_THE_INTERFERENCE * without_noise
    )


def _is_tone(tracked: PathModel) -> bool:
    """Whether the match comes from one spectral line, where the pilot would use several."""
    estimate = tracked.estimate
    pilot = estimate.pilot * turn(-tracked.delays[0] * estimate.frequencies)
    expected, diagonal = estimate.gram(pilot), estimate.gram.diagonal
    line = np.argmax(np.abs(estimate.sums * expected))
    share_of_line = abs(expected[line]) ** 2 / diagonal / np.vdot(pilot, expected).real
    match = np.vdot(pilot, estimate.sums)
    without_line = match - expected[line].conjugate() * estimate.sums[line] / diagonal
    return bool(abs(without_line) < empirical.MATCH_WITHOUT_A_LINE * (1 - share_of_line) * abs(match))
