"""After a loss of lock, the new track's strongest path may be another than the old one's.

The channel that was seen so far is then found in the new estimate, as a matched filter finds a pilot.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import synthesize
from ddsdr.receiver.channel.estimate import ChannelEstimate, resized
from ddsdr.receiver.channel.path_model import fit_paths
from ddsdr.receiver.fit.likelihood import wrap

_STEPS = 4  # of the search, in each cell


class Placement(NamedTuple):
    """The delay and gain that the first track's strongest path has in a later track's estimates."""

    delay: float = 0.0
    gain: complex = 1.0


def placement(estimate: ChannelEstimate, earlier: Array) -> Placement:
    """Where the harmonics `earlier` fit the estimate best."""
    estimate = replace(estimate, pilot=resized(earlier, estimate.size))
    count = fft.next_fast_len(_STEPS * estimate.size)
    best = np.argmax(np.abs(synthesize(estimate.pilot.conj() * estimate.sums, count, count)))
    fit = fit_paths(estimate, wrap(np.array([[best / count * estimate.period]]), estimate.period), None)
    return Placement(float(fit.delays[0]), complex(fit.gains[0]))
