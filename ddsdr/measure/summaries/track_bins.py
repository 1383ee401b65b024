"""Rows of any number, boiled down to a fixed number of time bins for drawing."""

from __future__ import annotations

import numpy as np

from ddsdr.model.arrays import Array

BINS = 2048
COLUMNS = ("time_s", "delay_s", "doppler_hz", "snr_db", "delay_std_s", "doppler_std_hz", "stretch")
# A locked row may lack these.
_SOMETIMES = ("displacement_m", "misfit_db", "range_m", "range_std_m", "speed_mps", "speed_std_mps")


class TrackBins:
    """A bin starts as one window, and doubles in width whenever the run outgrows the bins.

    Args:
        by_track: no bin mixes two of a radar's tracks. Where two fall into one, it keeps the newer.

    Attributes:
        counts: for each path, its locked rows in each bin.
        unlocked: the windows in each bin whose strongest path is not locked.
    """

    def __init__(self, window: float, by_track: bool = False) -> None:
        self.by_track = by_track
        self.window = self.width = window
        self.start: float | None = None
        self.end = 0.0
        self.counts: dict[int, Array] = {}
        self.unlocked = np.zeros(BINS)
        self._sums: dict[int, Array] = {}
        self._owners: dict[int, Array] = {}  # for each path, the track in each bin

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
            if self.by_track:
                owners = self._owners.get(path, np.zeros(BINS, np.int64)).copy()
                np.maximum.at(owners, index[chosen], rows["track"][chosen])
                self._hand_over(path, owners)
                chosen &= rows["track"] == owners[index]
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
        return self._means(path, np.flatnonzero(self.counts[path]))

    def _means(self, path: int, filled: Array) -> dict[str, Array]:
        counts = self.counts[path]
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

    def tracks(self) -> dict[int, dict[str, Array]]:
        """The same for each of a radar's tracks, whichever paths it has been."""
        parts: dict[int, list[dict[str, Array]]] = {}
        for path, owners in self._owners.items():
            for number in np.unique(owners[self.counts[path] > 0]).tolist():
                parts.setdefault(number, []).append(self._means(path, np.flatnonzero(owners == number)))
        return {
            number: {name: np.concatenate([np.r_[np.nan, part[name]] for part in own])[1:] for name in own[0]}
            for number, own in sorted(parts.items())
        }

    def _hand_over(self, path: int, owners: Array) -> None:
        """Empty the bins that pass to another track."""
        if path in self._owners:
            taken = owners != self._owners[path]
            self.counts[path][taken] = self._sums[path][:, taken] = 0
        self._owners[path] = owners

    def _double(self) -> None:
        for path, owners in self._owners.items():
            newer = np.maximum(owners[::2], owners[1::2])
            self._hand_over(path, np.repeat(newer, 2))
            self._owners[path] = np.r_[newer, np.zeros_like(newer)]
        self.width *= 2
        self.unlocked = _merge_pairs(self.unlocked)
        for path in self.counts:
            self.counts[path], self._sums[path] = map(_merge_pairs, (self.counts[path], self._sums[path]))


def _merge_pairs(bins: Array) -> Array:
    merged = np.zeros_like(bins)
    merged[..., : BINS // 2] = bins[..., ::2] + bins[..., 1::2]
    return merged
