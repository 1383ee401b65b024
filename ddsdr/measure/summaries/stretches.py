"""One path's unbroken stretches, and the lines on which several of them lie."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ddsdr.measure.trajectory.breaks import Break, Cut
from ddsdr.measure.trajectory.drift import LISTED_EVENTS
from ddsdr.measure.trajectory.fit import Trajectory
from ddsdr.model.arrays import Array

_FEW_ROWS = 8  # fewer say too little about the oscillators' noise, so the rows' own errors count too
_MISFIT_STEP_DB, _MISFIT_SPAN_DB = 0.1, (-20.0, 120.0)
_MISFIT_BINS = round((_MISFIT_SPAN_DB[1] - _MISFIT_SPAN_DB[0]) / _MISFIT_STEP_DB) + 1


class Line:
    """Sums over stretches with no jump between them."""

    def __init__(self, first: Array) -> None:
        self.windows = 0
        self.carrier = float(first["carrier"]) or None
        self._whole = float(first["whole"])
        self._sums = dict.fromkeys(("delay", "doppler", "snr_db"), 0.0)
        self._squares = dict.fromkeys(("delay_std", "doppler_std"), 0.0)
        self._misfits = np.zeros(_MISFIT_BINS, np.int64)

    def add(self, points: Array) -> None:
        self.windows += len(points)
        for name in self._sums:
            self._sums[name] += float(points[name].sum())
        for name in self._squares:
            self._squares[name] += float(points[name] @ points[name])
        misfits = points["misfit_db"][~np.isnan(points["misfit_db"])].clip(*_MISFIT_SPAN_DB)
        bins = np.rint((misfits - _MISFIT_SPAN_DB[0]) / _MISFIT_STEP_DB).astype(np.intp)
        self._misfits += np.bincount(bins, minlength=_MISFIT_BINS)

    def figures(self) -> dict[str, Any]:
        """The mean of each estimate, the RMS of its stated error, and the median misfit."""
        mean = {name: total / self.windows for name, total in self._sums.items()}
        rms = {name: math.sqrt(total / self.windows) for name, total in self._squares.items()}
        below = np.cumsum(self._misfits)
        median = _MISFIT_SPAN_DB[0] + _MISFIT_STEP_DB * int(np.searchsorted(below, below[-1] / 2))
        return {
            "windows": self.windows,
            "delay_s": mean["delay"] + self._whole,
            "doppler_hz": mean["doppler"],
            "snr_db": mean["snr_db"],
            "delay_std_s": rms["delay_std"],
            "doppler_std_hz": rms["doppler_std"],
            "misfit_db": round(median, 6) + 0.0 if below[-1] else math.nan,
        }


class Stretch:
    """Locked rows through which the carrier's cycles were counted and the delay did not jump.

    Args:
        independent: aligned estimates. Their prior pulls them all one way, so no error averages down.
    """

    def __init__(self, first: Array, line: Line, independent: bool) -> None:
        self.line, self._independent = line, independent
        self._first = self._last = float(first["time"])
        self._whole = float(first["whole"])
        self._delay, self._doppler, self._phase = Trajectory(), Trajectory(), Trajectory()
        self._weight = self._floors = self._doppler_variances = self._doppler_floor = 0.0

    @property
    def length(self) -> float:
        return self._last - self._first

    def add(self, points: Array) -> None:
        time, weights = points["time"], points["delay_weight"]
        self._last = float(time[-1])
        floors = points["delay_std" if self._independent else "floor"]
        self._weight += float(weights.sum())
        self._floors += float(weights @ floors)
        self._delay.add(time, points["delay"], (points["delay_std"] ** 2 - floors**2).clip(0), weights)
        variances = (points["doppler_std"] ** 2 - points["doppler_floor"] ** 2).clip(0)
        self._doppler_floor = max(self._doppler_floor, float(points["doppler_floor"].max()))
        self._doppler_variances += float(variances.sum())
        self._doppler.add(time, points["doppler"], variances, points["doppler_weight"])
        known = np.isfinite(points["phase"])
        # A reference's noise widens the phase's error as it widened the Doppler's.
        widening = variances * points["doppler_weight"]
        phase, weights = points["phase"][known], points["phase_weight"][known]
        self._phase.add(time[known], phase, widening[known] / weights, weights)

    def figures(self, window: float) -> dict[str, Any]:
        """Delay and Doppler in its middle, from all of its rows."""
        middle, count = (self._first + self._last) / 2, self._delay.count
        delay, delay_std = self._delay.value_at(middle)
        one_row_std = math.sqrt(self._doppler_variances / count)
        if self._phase.count > max(1, count / 2):
            doppler, doppler_std = self._phase.rate_at(middle)
            if count < _FEW_ROWS:
                doppler_std = max(doppler_std, one_row_std / math.sqrt(count - 1))
        else:
            doppler, doppler_std = self._doppler.value_at(middle)
            if self._independent:
                doppler_std = max(doppler_std, one_row_std)
        return {
            "start_s": self._first - window / 2,
            "end_s": self._last + window / 2,
            "windows": count,
            "delay_s": delay + self._whole,
            "doppler_hz": doppler,
            "delay_std_s": math.hypot(delay_std, self._floors / self._weight),
            "doppler_std_hz": math.hypot(doppler_std, self._doppler_floor),
        }


class Stretches:
    """The first `LISTED_EVENTS` stretches of one path, and its longest."""

    def __init__(self, independent: bool) -> None:
        self.count = 0
        self._independent = independent
        self._first: list[Stretch] = []
        self._open: Stretch
        self.longest: Stretch

    def add(self, piece: Cut) -> None:
        if piece.after != Break.NONE:
            line = self._open.line if piece.after == Break.STRETCH else Line(piece.points[0])
            self._open = Stretch(piece.points[0], line, self._independent)
            self.count += 1
            if self.count <= LISTED_EVENTS:
                self._first.append(self._open)
        self._open.add(piece.points)
        self._open.line.add(piece.points)
        if self.count == 1 or self._open.length > self.longest.length:
            self.longest = self._open

    def listed(self) -> list[Stretch]:
        """In order of time. The longest takes the last place if it came later."""
        return self._first if self.longest in self._first else [*self._first[:-1], self.longest]
