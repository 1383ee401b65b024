"""A range that is negative after calibration."""

from __future__ import annotations

import numpy as np

from ddsdr.measure.integrity.block import Block, mean_of
from ddsdr.measure.trajectory.continuity import HARMLESS_WANDER
from ddsdr.model.sampling import Sampling
from ddsdr.receiver.probabilities import SURE_SIGMAS
from ddsdr.units import format_quantity


class NegativeRange:
    """No path is shorter than none, so the calibration does not describe this capture.

    Args:
        metres: of range in a second of delay, if range is reported.
    """

    def __init__(self, sampling: Sampling, metres: float | None) -> None:
        self._harmless, self._period = HARMLESS_WANDER / sampling.bandwidth, sampling.period
        self._metres = metres

    def check(self, block: Block) -> str | None:
        rows = block.reported
        locked = rows["locked"] == 1
        for path in np.unique(rows["path"][locked & (rows["delay_s"] < -self._harmless)]):
            own = rows[locked & (rows["path"] == path)]
            delay, std = mean_of(own, "delay_s", "delay_std_s", "delay_floor_s")
            if delay < -(SURE_SIGMAS * std + self._harmless):
                return self._message(delay)
        return None

    def _message(self, delay: float) -> str:
        name, scale, unit = ("range", self._metres, "m") if self._metres else ("delay", 1.0, "s")
        return (
            f"the {name} is negative after calibration, {format_quantity(delay * scale, unit)}. Either the "
            "loopback's cable was left in the calibration, or the radios have restarted or lost samples "
            "since: calibrate again with the cable's --known-delay, or use --reference-channel. A "
            f"{name} over {format_quantity(self._period / 2 * scale, unit)} also reads as negative, and "
            "needs a longer period"
        )
