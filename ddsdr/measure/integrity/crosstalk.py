"""A reference channel that holds only the measured channel's crosstalk."""

from __future__ import annotations

import numpy as np

from ddsdr.measure.integrity.block import Block, mean_of
from ddsdr.measure.trajectory.continuity import HARMLESS_WANDER
from ddsdr.model.sampling import Sampling
from ddsdr.receiver.probabilities import CLEAR_SIGMAS

_LEAST_ISOLATION_DB = 15.0  # the channels of any radio or sound card are further apart
_COUPLING_DELAY = 1e-9  # seconds that the way across a circuit board may add
_WIDEST_GATE = 0.5  # of 1/B: delays that agree no better than this may be of different paths


class Crosstalk:
    """Crosstalk is a far weaker copy, with the delay and the Doppler shift of its source.

    The opposite case is not judged: a weak signal beside a strong reference is any short link over the air.
    """

    def __init__(self, sampling: Sampling) -> None:
        self._cell = 1 / sampling.bandwidth

    def check(self, block: Block) -> str | None:
        chosen = block.tracked & (block.reported["locked"] == 1)
        if block.reference is None or not chosen.any():
            return None
        isolation = float(np.median(block.measured["gain_db"][chosen] - block.reference["gain_db"][chosen]))
        if isolation < _LEAST_ISOLATION_DB:
            return None
        rows = block.reported[chosen]
        delay, delay_std = mean_of(rows, "delay_s", "delay_std_s", "delay_floor_s")
        doppler, doppler_std = mean_of(rows, "doppler_hz", "doppler_std_hz", "doppler_floor_hz")
        gate = CLEAR_SIGMAS * delay_std + HARMLESS_WANDER * self._cell + _COUPLING_DELAY
        if not (
            abs(delay) <= gate <= _WIDEST_GATE * self._cell and abs(doppler) <= CLEAR_SIGMAS * doppler_std
        ):
            return None
        return (
            "the reference channel seems to hold only crosstalk from the measured one: its pilot is "
            f"{isolation:.0f} dB weaker, at the same delay and Doppler, so range and speed read zero. Check "
            "the reference's cable and the channels' numbers, or attenuate the reference less"
        )
