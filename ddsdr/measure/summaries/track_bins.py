"""Rows of any number, boiled down to a fixed number of time bins for drawing."""

from __future__ import annotations

import numpy as np

from ddsdr.model.arrays import Array

BINS = 2048
COLUMNS = ("time_s", "delay_s", "doppler_hz", "snr_db", "delay_std_s", "doppler_std_hz", "stretch")
_SOMETIMES = ("displacement_m", "misfit_db")  # a locked row may lack these


class TrackBins:
    """A bin starts as one window, and doubles in width whenever the run outgrows the bins.

    Attributes:
        counts: for each path, its locked rows in each bin.
        unlocked: the windows in each bin whose strongest path is not locked.
    """

    def __init__(self, window: float) -> None:
        self.window = self.width = window
        self.start: float | None = None
        self.end = 0.0
        self.counts: dict[int, Array] = {}
        self.unlocked = np.zeros(BINS)
        self._sums: dict[int, Array] = {}

    def add(self, rows: Array) -> None:
        if not len(rows):
            return
        if self.start is None:
            self.start = float(rows["time_s"][0]) - self.window / 2
        self.end = max(self.end, float(rows["time_s"].max()) + self.window / 2)
        while self.end - self.start > BINS * self.width:
            self._double()
        index = np.clip((rows["time_s"] - self.start) / self.width, 0, BINS - 1).astype(np.intp)
        locked = rows["locked"] == 1
        self.unlocked += np.bincount(index[~locked & (rows["path"] == 0)], minlength=BINS)
        for path in np.flatnonzero(np.bincount(rows["path"][locked])).tolist():
            chosen = locked & (rows["path"] == path)
            at = index[chosen]
            sums = [np.bincount(at, rows[name][chosen], BINS) for name in COLUMNS]
            for name in _SOMETIMES:
                values = rows[name][chosen] if name in (rows.dtype.names or ()) else np.full(len(at), np.nan)
                known = np.isfinite(values)
                sums += [np.bincount(at[known], values[known], BINS), np.bincount(at[known], minlength=BINS)]
            self._sums[path] = self._sums.get(path, 0) + np.array(sums, float)
            self.counts[path] = self.counts.get(path, 0) + np.bincount(at, minlength=BINS)

    def means(self, path: int) -> dict[str, Array]:
        """Each column's mean in each bin that has rows, with one NaN wherever the track is broken."""
        counts = self.counts[path]
        filled = np.flatnonzero(counts)
        always, sometimes = np.split(self._sums[path][:, filled], [len(COLUMNS)])
        known = np.where(sometimes[1::2] > 0, sometimes[1::2], np.nan)
        means = np.vstack([always / counts[filled], sometimes[::2] / known])
        # Windows follow the pilot, so they may skip one bin without anything being lost.
        broken = (np.diff(filled) > 2) | ((np.diff(filled) == 2) & (self.unlocked[filled[:-1] + 1] > 0))
        means = np.insert(means, np.flatnonzero(broken) + 1, np.nan, axis=1)
        columns = dict(zip((*COLUMNS, *_SOMETIMES), means, strict=True))
        # Displacement starts again with each stretch, so neither a mean nor a line may join two.
        stretch = columns["stretch"]
        columns["displacement_m"][(stretch % 1 > 0) | (np.diff(stretch, append=np.nan) > 0)] = np.nan
        return columns

    def _double(self) -> None:
        self.width *= 2
        self.unlocked = _merge_pairs(self.unlocked)
        for path in self.counts:
            self.counts[path], self._sums[path] = map(_merge_pairs, (self.counts[path], self._sums[path]))


def _merge_pairs(bins: Array) -> Array:
    merged = np.zeros_like(bins)
    merged[..., : BINS // 2] = bins[..., ::2] + bins[..., 1::2]
    return merged
