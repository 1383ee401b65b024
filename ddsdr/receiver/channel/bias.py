"""The bias in delay from what repeats with the pilot and is not fitted.

A misfit of energy M that lies along the slope of a path of energy E and RMS bandwidth β moves its delay by

    δτ² = M / (2·E·(2πβ)²),

which is the Cramér-Rao bound with M in the place of N0. A misfit near the path may do so in full. One further
off acts only through a sidelobe. It is the same in every period, so it does not average down.
"""

from __future__ import annotations

import math

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.channel.path_model import PathModel
from ddsdr.receiver.probabilities import NEAR_ECHO_LLR

_NEAR_TAPS = np.array([-1.5, -0.75, -0.25, 0.25, 0.75, 1.5])  # in cells: echoes here bias the delay in full


def delay_bias(
    tracked: PathModel, resolved: PathModel, powers: Array, is_still: Array, distortion: float = 0.0
) -> Array:
    """Its variance in seconds², for each path of a track.

    Args:
        tracked, resolved: the track's still paths, and all that can be told apart.
        powers, is_still: of each path of the track.
        distortion: the energy that was explained as the radios' own. Its bias is known for one path,
            but changes with the phases between several.
    """
    estimate = tracked.estimate
    unit_energy = tracked.energies[0] / max(abs(tracked.gains[0]) ** 2, 1e-300)
    per_misfit = 1 / (2 * unit_energy * (2 * math.pi * estimate.replica.rms_bandwidth) ** 2)
    far = tracked.misfit * min(empirical.SIDELOBE_LEAKAGE / tracked.likelihood.dimensions, 1.0)
    far += distortion / tracked.likelihood.dimensions * (len(powers) > 1)
    near = np.array([_near_misfit(tracked, delay) for delay in tracked.delays])
    shifts = np.array([_shift(tracked, resolved, index) for index in range(len(tracked.delays))])
    dilution = np.ones(1)
    if len(tracked.delays) > 1:  # close paths take on more error than their powers say
        alone = per_misfit * estimate.noise.power / np.abs(tracked.gains) ** 2
        dilution = np.maximum(tracked.variances / alone, 1.0)
    powers = np.maximum(powers, 1e-12)
    # A moving path passes the same filters as the strongest, and has no known echoes.
    variances = (near[0] + far / powers) * per_misfit
    by_misfit = np.maximum(near, far) * per_misfit * dilution / powers[is_still]
    variances[is_still] = np.maximum(by_misfit, empirical.KNOWN_BIAS_SHARE * shifts**2)
    return np.asarray(variances)


def _near_misfit(tracked: PathModel, delay: float) -> float:
    density = tracked.estimate.noise_density
    energy, dimensions = tracked.explained_by_taps(delay + _NEAR_TAPS / tracked.estimate.width)
    energy -= (dimensions - 1.5 * len(tracked.delays)) * density
    return energy if energy > NEAR_ECHO_LLR * density else 0.0


def _shift(tracked: PathModel, resolved: PathModel, index: int) -> float:
    """How far resolving the other paths has moved this one, in seconds."""
    cells = resolved.cells_from(tracked.delays[index])
    if np.count_nonzero(tracked.cells_from(tracked.delays[index]) < 2) == 1:
        index = int(np.argmax(np.abs(resolved.gains) * (cells < 1)))  # it may have swapped with a new one
    return float(cells[index]) / tracked.estimate.width if cells[index] < 1 else 0.0
