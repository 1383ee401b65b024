"""Runs the checks that suit a measurement, and gives each one's warning once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ddsdr.errors import warn
from ddsdr.measure.inputs.options import CaptureSetup
from ddsdr.measure.integrity.block import Block, Reblocker
from ddsdr.measure.integrity.crosstalk import Crosstalk
from ddsdr.measure.integrity.divergence import Divergence
from ddsdr.measure.integrity.gain_steps import GainSteps
from ddsdr.measure.integrity.negative_range import NegativeRange
from ddsdr.measure.integrity.seams import Seams

# A live stream is judged about once a second, in blocks that are worth their fixed cost.
_BLOCK_SECONDS, _BLOCK_ROWS = 1.0, (32, 4096)


class Check(Protocol):
    def check(self, block: Block) -> str | None:
        """The warning, if the rows so far show the fault."""


class IntegrityMonitor:
    """Watches each pilot's rows, in flat memory. A fault is the set-up's, so it is named for one pilot only.

    Args:
        aligned: each window is estimated by itself, so the rows are no track.
    """

    def __init__(self, setups: Sequence[CaptureSetup], *, aligned: bool = False) -> None:
        self._checks = [_checks_for(each, aligned) for each in setups]
        lengths = [_BLOCK_SECONDS / each.config.sampling.duration for each in setups]
        self._reblockers = [Reblocker(int(np.clip(length, *_BLOCK_ROWS))) for length in lengths]
        self._segments = [0] * len(setups)
        self._settled: set[type] = set()

    def push(self, pilot: int, rows: Block) -> None:
        """Take any number of rows. Those that are held back are judged at the last of a segment."""
        if not self._checks[pilot]:
            return
        for block in self._reblockers[pilot].push(rows._replace(segment=self._segments[pilot])):
            for each in self._checks[pilot]:
                if type(each) not in self._settled and (message := each.check(block)):
                    self._settled.add(type(each))
                    if isinstance(each, Divergence):
                        self._settled.add(Seams)  # its steps come at fixed intervals too
                    warn(message)
        self._segments[pilot] += rows.is_last


def _checks_for(opened: CaptureSetup, aligned: bool) -> list[Check]:
    setup, config, sampling = opened.setup, opened.config, opened.config.sampling
    checks: list[Check] = []
    if opened.calibration is not None:
        checks.append(NegativeRange(sampling, setup.metres_per_second(setup.carrier_at(opened.tuned_to))))
    if setup.reference_channel is not None:
        checks.append(Crosstalk(sampling))
    if not (aligned or setup.bursts):
        checks += [Divergence(config), Seams(sampling), GainSteps(sampling)]
        if setup.reference_channel is not None:
            checks.append(GainSteps(sampling, in_reference=True))
    return checks
