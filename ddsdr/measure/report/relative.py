"""Take the hardware's delay out of estimates.

Each gives a copy of its rows with one more column. Errors combine as if independent. A periodic
pilot gives a difference of delays only modulo its period, so differences lie in [−T0/2, T0/2).
"""

from __future__ import annotations

import numpy as np

from ddsdr.io.results.calibration import Calibration
from ddsdr.measure.ranging import with_columns
from ddsdr.measure.trajectory.breaks import Cutter, points_of
from ddsdr.measure.trajectory.drift import Drift
from ddsdr.model.arrays import Array
from ddsdr.model.sampling import Sampling
from ddsdr.receiver.error_budget import ErrorBudget, Term
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.rows import unlock

_UNKNOWN_DRIFT_STD = 20e-6  # an ordinary crystal's error, until the drift has been measured


class FirstPathReference:
    """The locked path that arrives first in each window.

    Args:
        latest: an echo may come so many seconds after the strongest path, even if that is over half a period.
    """

    def __init__(self, period: float, latest: float = 0.0) -> None:
        self._period, self._middle = period, min(max(latest - period / 2, 0.0), period / 2 * (1 - 1e-9))
        self._difference = _Difference()

    def subtract(self, rows: Array) -> Array:
        """The rows hold whole windows."""
        if not len(rows):
            return self._difference(rows, rows)
        begins = np.r_[True, rows["path"][1:] <= rows["path"][:-1]]
        firsts, window = np.flatnonzero(begins), np.cumsum(begins) - 1
        locked = rows["locked"] == 1
        strongest = np.lexsort((~locked, window))[firsts][window]
        lags = wrap(rows["delay_s"] - rows["delay_s"][strongest] - self._middle, self._period)
        lags = np.where(locked, lags, np.inf)
        earliest = np.lexsort((lags, window))[firsts][window]
        relative = self._difference(rows, rows[earliest])
        relative["delay_s"] %= self._period
        itself = (earliest == np.arange(len(rows))) & locked
        exact = relative[itself]
        ErrorBudget().write(exact)
        relative[itself] = exact
        return relative


class FixedReference:
    """A delay and Doppler measured beforehand, through a loopback."""

    def __init__(self, calibration: Calibration, period: float) -> None:
        self._calibration, self._period = calibration, period
        self._whole_periods: float | None = None
        self._difference = _Difference()

    def subtract(self, rows: Array) -> Array:
        """The first locked delay lands in [−T0/2, T0/2), and later ones are unwrapped from there."""
        stored, reference = self._calibration, np.zeros(len(rows), rows.dtype)
        if self._whole_periods is None and rows["locked"].any():
            difference = rows["delay_s"][rows["locked"].argmax()] - stored.delay_s
            self._whole_periods = float(difference - wrap(difference, self._period))
        reference["delay_s"] = stored.delay_s + (self._whole_periods or 0.0)
        reference["doppler_hz"] = stored.doppler_hz
        budget = ErrorBudget().add(Term.TIMING, delay=stored.delay_std_s**2, doppler=stored.doppler_std_hz**2)
        budget.write(reference)
        reference["phase_cycles"] = stored.doppler_hz * rows["time_s"]
        reference["locked"] = 1
        return self._difference(rows, reference)


class ChannelReference:
    """The strongest path of a second channel, whose receiver frames its own windows.

    Each row is set against the nearest window of the reference, carried to the row's time by the
    reference's drift. A row with no locked reference within a window's length becomes unlocked.

    Args:
        bursts: an arrival's window is twice its preamble, and one further off than a preamble is another.

    Attributes:
        matched: the reference's row for each of those that the last `push` gave.
    """

    def __init__(self, sampling: Sampling, template: Array, *, bursts: bool = False) -> None:
        self._sampling, self._period = sampling, sampling.period
        self._window = sampling.period / 2 if bursts else sampling.duration
        self.matched = self._waiting = self._reference = template[:0]
        self._cutter, self._drift, self._segment = Cutter(sampling), Drift(), 0
        self._difference = _Difference()

    def push(self, rows: Array, reference: Array, *, last: bool = False) -> tuple[Array, Array]:
        """The rows whose reference has arrived, as measured and as relative. `last` ends a segment."""
        usable = (reference["path"] == 0) & (reference["locked"] == 1)
        points = points_of(reference, reference, usable, self._sampling, self._segment, None)
        self._drift.add(self._cutter.push(points))
        self._waiting = np.concatenate([self._waiting, rows])
        self._reference = np.concatenate([self._reference, reference[reference["path"] == 0]])
        times = self._reference["time_s"]
        covered = np.inf if last else times[-1] if len(times) else -np.inf
        ready = self._waiting["time_s"] <= covered
        measured, self._waiting = self._waiting[ready], self._waiting[~ready]
        self.matched = self._at(measured["time_s"])
        relative = self._difference(measured, self.matched)
        relative["delay_s"] = wrap(relative["delay_s"], self._period)
        if last:
            self._reference = self._reference[:0]
            self._segment += 1
        elif len(measured):
            self._reference = self._reference[times >= measured["time_s"][-1] - self._window]
        return measured, relative

    def _at(self, times: Array) -> Array:
        if not len(self._reference):
            none = np.zeros(len(times), self._reference.dtype)
            unlock(none, np.ones(len(times), bool))
            return none
        known = self._reference["time_s"]
        nearest = self._reference[np.searchsorted((known[1:] + known[:-1]) / 2, times)]
        ahead = times - nearest["time_s"]
        drift, drift_std = self._drift.slope
        if not drift_std < _UNKNOWN_DRIFT_STD:
            drift, drift_std = 0.0, _UNKNOWN_DRIFT_STD
        nearest["delay_s"] += drift * ahead
        ErrorBudget.of(nearest).add(Term.THERMAL, delay=(drift_std * ahead) ** 2).write(nearest)
        nearest["phase_rad"] += 2 * np.pi * nearest["doppler_hz"] * ahead
        nearest["phase_cycles"] += nearest["doppler_hz"] * ahead
        unlock(nearest, np.abs(ahead) > self._window)
        return nearest


class _Difference:
    """Rows less their reference. The count of cycles starts again wherever that of either side does."""

    def __init__(self) -> None:
        self._open: dict[int, tuple[Array, int, float]] = {}  # by path: its sides, stretch and first phase

    def __call__(self, rows: Array, reference: Array) -> Array:
        relative = with_columns(rows, {"reference_delay_s": reference["delay_s"]})
        for name in ("delay_s", "doppler_hz", "phase_cycles"):
            relative[name] -= reference[name]
        (ErrorBudget.of(rows) + ErrorBudget.of(reference)).write(relative)
        relative["phase_rad"] = wrap(rows["phase_rad"] - reference["phase_rad"], 2 * np.pi)
        relative["locked"] &= reference["locked"]
        sides = np.column_stack([rows["stretch"], reference["stretch"], reference["path"]])
        for path in np.flatnonzero(np.bincount(rows["path"])).tolist():
            self._recount(relative, sides, path)
        return relative

    def _recount(self, relative: Array, sides: Array, path: int) -> None:
        own = np.flatnonzero(relative["path"] == path)
        is_locked = relative["locked"][own] == 1
        locked = own[is_locked]
        before, stretch, origin = self._open.get(path, (np.full(3, -1), -1, np.nan))
        history = np.vstack([before, sides[locked]])
        begins = np.diff(history, axis=0).any(axis=1)
        begun = np.r_[0, np.cumsum(begins)]
        origins = np.r_[origin, relative["phase_cycles"][locked[begins]]]
        relative["phase_cycles"][locked] -= origins[begun[1:]]
        relative["stretch"][own] = np.maximum(stretch + begun[np.cumsum(is_locked)], 0)
        self._open[path] = (history[-1].copy(), stretch + int(begun[-1]), float(origins[-1]))
