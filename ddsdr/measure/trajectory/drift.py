"""How one receiver's strongest path moves: the slope of its delay, and where the delay jumps."""

from __future__ import annotations

import numpy as np

from ddsdr.measure.summaries.stretches import LISTED_EVENTS
from ddsdr.measure.trajectory.breaks import Break, Cut
from ddsdr.measure.trajectory.trend import Trend


class Drift:
    """Takes the pieces of a path as measured, before any reference.

    Attributes:
        trend: one slope for all stretches.
        jumps: the times of the first rows after the first `LISTED_EVENTS` jumps.
    """

    def __init__(self) -> None:
        self.trend = Trend()
        self.jumps: list[float] = []
        self.jump_count = 0

    def add(self, pieces: list[Cut]) -> None:
        if not pieces:
            return
        jumps = [float(piece.points["time"][0]) for piece in pieces if piece.after == Break.JUMP]
        self.jumps += jumps[: LISTED_EVENTS - len(self.jumps)]
        self.jump_count += len(jumps)
        time, delay, std = (
            np.concatenate([piece.points[name] for piece in pieces])
            for name in ("time", "delay", "delay_std")
        )
        starts = np.zeros(len(time), bool)
        firsts = np.cumsum([0, *(len(piece.points) for piece in pieces[:-1])])
        starts[firsts] = [piece.after != Break.NONE for piece in pieces]
        self.trend.add(time, delay, std, starts)
