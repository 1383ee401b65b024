"""What each value of the column `track` amounts to: when it was seen, where, and how fast."""

from __future__ import annotations

from typing import Any

import numpy as np

from ddsdr.model.arrays import Array

LISTED_TRACKS = 100
_FIGURES = ("delay_s", "doppler_hz", "range_m", "speed_mps")


class TargetTracks:
    """`listed` has the first `LISTED_TRACKS`, with each figure's first, last, least and greatest value."""

    def __init__(self) -> None:
        self.listed: dict[int, dict[str, Any]] = {}
        self.count = 0
        self._latest: dict[int, int] = {}  # the track that each path had last

    def add(self, rows: Array) -> None:
        rows = rows[(rows["locked"] == 1) & (rows["track"] > 0)]
        for number in np.unique(rows["track"]).tolist():
            own = rows[rows["track"] == number]
            self.count += number not in self.listed and number not in self._latest.values()
            self._latest[int(own["path"][-1])] = number
            if number in self.listed or len(self.listed) < LISTED_TRACKS:
                self._extend(self.listed.setdefault(number, {"track": number, "windows": 0}), own)

    @staticmethod
    def _extend(track: dict[str, Any], rows: Array) -> None:
        track["windows"] += len(rows)
        track.setdefault("start_s", float(rows["time_s"][0]))
        track["end_s"] = float(rows["time_s"][-1])
        for name in (each for each in _FIGURES if each in (rows.dtype.names or ())):
            values = rows[name]
            figure = track.setdefault(
                name, dict.fromkeys(("first", "last", "least", "greatest"), float(values[0]))
            )
            figure["last"] = float(values[-1])
            figure["least"] = min(figure["least"], float(values.min()))
            figure["greatest"] = max(figure["greatest"], float(values.max()))
