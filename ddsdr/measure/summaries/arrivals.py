"""What a run of bursts amounts to. Each may come from another sender, so nothing is averaged over them."""

from __future__ import annotations

import math
from typing import Any

from ddsdr.model.arrays import Array

_COLUMNS = ("delay_s", "doppler_hz", "snr_db", "delay_std_s", "doppler_std_hz")


class Arrivals:
    """Their count, and the least and the most of each estimate."""

    def __init__(self) -> None:
        self.count = 0
        self._spans = dict.fromkeys(_COLUMNS, (math.inf, -math.inf))

    def add(self, rows: Array) -> None:
        rows = rows[rows["locked"] == 1]
        self.count += len(rows)
        for name, (least, most) in self._spans.items():
            self._spans[name] = float(rows[name].min(initial=least)), float(rows[name].max(initial=most))

    def figures(self) -> dict[str, Any]:
        return {"count": self.count} | {name: list(span) for name, span in self._spans.items()}
