"""What a run of estimates amounts to, gathered as they arrive and in constant memory."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddsdr.measure.ranging import range_factors
from ddsdr.measure.summaries.arrivals import Arrivals
from ddsdr.measure.summaries.stretches import Stretch, Stretches
from ddsdr.measure.summaries.target_tracks import TargetTracks
from ddsdr.measure.trajectory.breaks import Cut, Cutter, points_of
from ddsdr.measure.trajectory.drift import LISTED_EVENTS, Drift
from ddsdr.measure.trajectory.fit import Trajectory
from ddsdr.model.arrays import Array
from ddsdr.model.sampling import Sampling
from ddsdr.receiver.probabilities import CLEAR_SIGMAS, LIKELY_SIGMAS


@dataclass
class Outage:
    """Unlocked windows, from the centre of the first to that of the last."""

    start_s: float
    end_s: float
    windows: int


class Summary:
    """Lock, delay drift and each path's stretches. Call `finish` before reading it.

    Args:
        independent: each window has a delay of its own (aligned estimates), so a step is not a jump.
        relative: a reference is taken off the reported rows.
        wrapped: the reported delays are given modulo the period.
        metres: of range in a second of delay, if range is reported.
        bursts: each row is an arrival by itself, so there are no stretches, jumps or drift.
        pause: the seconds between pulses, which a stretch neither starts nor ends with.
        has_delay: false for a plain carrier.
        is_radar: a window is locked if it has any target, and not only path 0.
    """

    def __init__(
        self,
        sampling: Sampling,
        *,
        independent: bool = False,
        relative: bool = False,
        wrapped: bool = False,
        metres: float | None = None,
        bursts: bool = False,
        pause: float = 0.0,
        has_delay: bool = True,
        is_radar: bool = False,
    ) -> None:
        self.arrivals = Arrivals() if bursts else None
        self.tracks = TargetTracks()
        self.windows = self.locked = 0
        self.outages: list[Outage] = []  # the first LISTED_EVENTS
        self.outage_count = 0
        self.boundaries = 0
        self.drift = Drift()
        self._as_measured = Cutter(sampling, independent=independent) if relative else None
        self._shift = Trajectory()  # Doppler over carrier
        self._sampling, self._metres, self._pause = sampling, metres, pause
        self._in_outage, self._has_delay, self._is_radar = False, has_delay, is_radar
        self._cutters = defaultdict[int, Cutter](
            lambda: Cutter(sampling, independent=independent, wrapped=wrapped)
        )
        self._stretches = defaultdict[int, Stretches](lambda: Stretches(independent))

    def add(self, measured: Array, reported: Array | None = None, carrier: float | None = None) -> None:
        """Take in a receiver's rows. `reported` is the same rows, relative to a reference."""
        reported = measured if reported is None else reported
        locked, strongest = reported["locked"] == 1, measured["path"] == 0
        if self.arrivals is not None:
            self.arrivals.add(reported)
            self.windows, self.locked = self.windows + len(reported), self.arrivals.count
            return
        self.tracks.add(reported)
        for path in np.flatnonzero(np.bincount(reported["path"][locked])).tolist():
            chosen = locked & (reported["path"] == path)
            points = points_of(measured, reported, chosen, self._sampling, self.boundaries, carrier)
            self._take(path, self._cutters[path].push(points))
        if not strongest.any():
            return
        by_window = np.logical_or.reduceat(locked, np.flatnonzero(strongest))
        self._add_lock(measured["time_s"][strongest], by_window if self._is_radar else locked[strongest])
        chosen = strongest & (measured["locked"] == 1)
        if self._as_measured is not None:
            points = points_of(measured, measured, chosen, self._sampling, self.boundaries, carrier)
            self.drift.add(self._as_measured.push(points))
        if carrier:
            time, doppler, std = (measured[n][chosen] for n in ("time_s", "doppler_hz", "doppler_std_hz"))
            self._shift.add(time, doppler / carrier, (std / carrier) ** 2)

    def boundary(self) -> None:
        """The capture breaks here, and so does every stretch."""
        self.boundaries += 1

    def finish(self) -> None:
        if self._as_measured is not None:
            self.drift.add(self._as_measured.finish())
        for path, cutter in self._cutters.items():
            self._take(path, cutter.finish())

    @property
    def expected_drift(self) -> float:
        """−Doppler/carrier: the drift that motion, or a clock shared by tuner and sampler, gives."""
        return -self._shift.line().mean if self._shift.count else math.nan

    @property
    def looks_inverted(self) -> bool:
        """Whether the drift agrees with +Doppler/carrier, and clearly not with −Doppler/carrier."""
        if not self._shift.count:
            return False
        (drift, drift_std), shift = self.drift.slope, self._shift.line()
        std = math.hypot(drift_std, shift.mean_std)
        agrees = abs(drift - shift.mean) <= LIKELY_SIGMAS * std + 0.1 * abs(shift.mean)
        # A drift that may be zero proves nothing: a tuning error gives Doppler without drift.
        return bool(
            agrees
            and abs(drift) > CLEAR_SIGMAS * drift_std
            and abs(drift + shift.mean) > 2 * LIKELY_SIGMAS * std
        )

    @property
    def stretch_count(self) -> int:
        return self._stretches[0].count if 0 in self._stretches else 0

    def stretches(self) -> list[dict[str, Any]]:
        """Those of path 0 that are listed."""
        return [self._figures(each) for each in self._stretches[0].listed()] if self.stretch_count else []

    def paths(self) -> list[dict[str, Any]]:
        """For each path: its longest stretch, and averages over the stretches on one line with that."""
        return [
            {
                "path": path,
                **self._with_range(each.longest.line.figures(), each.longest.line.carrier),
                "longest_stretch": self._figures(each.longest),
            }
            for path, each in sorted(self._stretches.items())
        ]

    def _figures(self, stretch: Stretch) -> dict[str, Any]:
        figures = stretch.figures(self._sampling.duration - self._pause)
        return self._with_range(figures, stretch.line.carrier)

    def _with_range(self, figures: dict[str, Any], carrier: float | None) -> dict[str, Any]:
        if not self._has_delay:
            figures |= {"delay_s": math.nan, "delay_std_s": math.nan}
        factors = range_factors(self._metres, carrier, figures)
        return figures | {name: factor * figures[source] for name, (source, factor) in factors.items()}

    def _take(self, path: int, pieces: list[Cut]) -> None:
        for piece in pieces:
            self._stretches[path].add(piece)
        if path == 0 and self._as_measured is None and self._has_delay:
            self.drift.add(pieces)

    def _add_lock(self, times: Array, locked: Array) -> None:
        self.windows += len(locked)
        self.locked += int(locked.sum())
        edges = np.flatnonzero(np.diff(np.r_[True, locked, True]))
        runs = edges.reshape(-1, 2)
        if self._in_outage and not locked[0]:
            if self.outage_count <= LISTED_EVENTS:
                self.outages[-1].end_s = float(times[runs[0, 1] - 1])
                self.outages[-1].windows += int(runs[0, 1])
            runs = runs[1:]
        for first, stop in runs[: LISTED_EVENTS - len(self.outages)]:
            self.outages.append(Outage(float(times[first]), float(times[stop - 1]), int(stop - first)))
        self.outage_count += len(runs)
        self._in_outage = not locked[-1]
