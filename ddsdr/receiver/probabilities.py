"""The receiver's statistical thresholds, each from the probability of the mistake that it guards against.

A Gaussian statistic is tested in standard deviations. A log-likelihood ratio (LLR) is tested against
ln(1/p): under the other hypothesis, the chance that it ever reaches that level is at most p (Wald,
Sequential Analysis). The detector's own threshold comes from the option `pfa`, in `detection.threshold`.
Thresholds that no probability gives are in `empirical`.
"""

from __future__ import annotations

import math
from statistics import NormalDist


def sigmas(probability: float) -> float:
    """The distance from its mean, on either side, that a Gaussian exceeds with this probability."""
    return -NormalDist().inv_cdf(probability / 2)


def llr(probability: float) -> float:
    """The log-likelihood ratio, or E/N0 in one cell, that chance reaches with this probability."""
    return -math.log(probability)


# Tests of one Gaussian statistic. The more often a test is made, and the more a mistake costs, the stricter.
LIKELY_SIGMAS = sigmas(3e-3)
CLEAR_SIGMAS = sigmas(1e-4)
SURE_SIGMAS = sigmas(1e-6)
JUMP_SIGMAS = sigmas(1e-15)  # tested at every row, and each false jump ends a stretch

# The lock detector.
CONFIRM_LLR = llr(1e-4)  # that noise confirms a slice as locked
COAST_LLR = llr(3e-4)  # that a pilot which is there stops steering the track
LOSS_LLR = llr(5e-6)  # that a pilot which is there loses its track
RETURN_LLR = llr(3e-7)  # that one slice of noise ends a transmitter's pause

# Choices between models.
DECISIVE_LLR = llr(1e-3)  # that the peak which fits less well is the true one
PATH_LLR = llr(5e-6)  # that noise adds a path or a filter to a channel's model
NEAR_ECHO_LLR = llr(5e-5)  # that noise passes for an echo beside a path, which only widens an error
DC_LLR = llr(2.5e-3)  # that noise passes for DC, which only costs one dimension of each slice
DATA_BIT_LLR = llr(2e-2)  # that noise flips a data bit in one slice
CURVATURE_SIGMAS = sigmas(8e-3)  # that a straight track is fitted with a parabola, which only costs accuracy
PROFILE_LLR = llr(1e-3)  # that noise shows anywhere in a power-delay profile


def exceeds_noise(mean_en0: float, count: int, fitted_dimensions: float = 1.0) -> bool:
    """Whether a path is present, from its mean E/N0 over `count` fits.

    Fitted to noise alone, each fit gives a gamma variable whose mean is its complex dimensions. The path's
    place was chosen where the noise is high, which is allowed half a dimension more.
    """
    return mean_en0 > fitted_dimensions + 0.5 + CLEAR_SIGMAS * math.sqrt(fitted_dimensions / count)
