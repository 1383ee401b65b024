"""A track's rows: each path's number, its unwrapped delay, its stretches and its scatter."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.channel.analysis import Cause
from ddsdr.receiver.channel.readout import error_budget, read_rows
from ddsdr.receiver.fit.likelihood import within_period, wrap
from ddsdr.receiver.history import History, LastSeen
from ddsdr.receiver.loop.hypothesis import Hypothesis, PathState
from ddsdr.receiver.loop.run import Windows
from ddsdr.receiver.loop.state import LoopConfig
from ddsdr.receiver.probabilities import exceeds_noise
from ddsdr.receiver.rows import join, unlock
from ddsdr.receiver.tracking.scatter import Scatter

_WIDEST_PRIOR = 0.25  # of a cell, so that the next lobe stays unlikely
_USED_SHARE = 0.5  # of a window's periods, for it to be locked
_SAME_PATH_CELLS = 3.0  # within which a path that comes back keeps its number


@dataclass
class _Reported:
    number: int
    whole_periods: float  # in seconds, between the loop's delay and the rows'
    delay_scatter: Scatter
    doppler_scatter: Scatter
    usual_en0: float = 0.0  # of a window, when the path was last clearly there
    breaks: int = -1
    stretch: int = 0
    first_phase: float = 0.0


class RowWriter:
    def __init__(self, hypothesis: Hypothesis, history: History) -> None:
        self._history = history
        self._paths: dict[int, _Reported] = {}  # by their place in the hypothesis
        self.change_paths(hypothesis, [])

    def change_paths(self, hypothesis: Hypothesis, kept: list[int]) -> None:
        """The hypothesis's first paths are these of the old ones, and the others are new."""
        config = hypothesis.config
        self._paths = {new: self._paths[old] for new, old in enumerate(kept) if old in self._paths}
        # A window of few slices takes its Doppler shift from its neighbours' phases too.
        lag = 3 if config.sampling.periods < 3 * hypothesis.slice_periods() else 1
        for index in hypothesis.reported:
            if index not in self._paths:
                number = self._number(hypothesis, hypothesis.paths[index])
                whole_periods = self._whole_periods(hypothesis, hypothesis.paths[index], number)
                scatters = Scatter(1, 1.0), Scatter(lag, empirical.SLOW_WANDER)
                self._paths[index] = _Reported(number, whole_periods, *scatters)
        prior_std = min(config.prior.delay_std or math.inf, _WIDEST_PRIOR * hypothesis.replica.cell)
        self._windows = Windows(len(hypothesis.paths), prior_std * hypothesis.rate)

    def push(
        self, hypothesis: Hypothesis, cause: Cause | None, loop: LoopConfig, slices: Array, ending: bool
    ) -> Array:
        """The rows of the windows that these slices complete, by window and then by number."""
        measured = self._windows.push(loop, slices, ending)
        if not len(measured):
            return join([])
        columns = {}
        for index, path in self._paths.items():
            own = measured[:, index]
            locked = own["used"] >= _USED_SHARE * loop.window_periods
            if index and locked.any():
                locked &= _is_present(own, locked, loop, path)
            _add_scatter(own, locked, path)
            rows = read_rows(hypothesis, own, error_budget(hypothesis, own, cause))
            rows["path"] = path.number
            rows["delay_s"] += path.whole_periods
            self._count_stretches(rows, own, locked, path)
            if not locked.all():
                unlock(rows, ~locked)
            if locked.any():
                last, drift = rows[np.flatnonzero(locked)[-1]], hypothesis.paths[index].drift
                seen = LastSeen(last["time_s"], last["delay_s"], drift, last["doppler_hz"])
                self._history.last_seen[path.number] = seen
            columns[path.number] = rows
        if 0 not in columns:  # path 0 stands for the window
            columns[0] = next(iter(columns.values())).copy()
            unlock(columns[0], np.ones(len(measured), bool))
            columns[0]["path"] = 0
        if len(columns) == 1:
            return columns[0]
        return np.stack([columns[number] for number in sorted(columns)], axis=1).ravel()

    def _count_stretches(self, rows: Array, measured: Array, locked: Array, path: _Reported) -> None:
        """A new stretch begins at each locked row before which the count of cycles was broken."""
        where = np.flatnonzero(locked)
        breaks = measured["breaks"][where]
        begins = where[np.diff(breaks, prepend=path.breaks) != 0]
        for number, (first, end) in enumerate(zip([0, *begins], [*begins, len(rows)], strict=True)):
            if number:
                path.stretch, path.first_phase = self._history.stretches, float(measured["phase"][first])
                self._history.stretches += 1
            rows["stretch"][first:end] = path.stretch
            rows["phase_cycles"][first:end] -= path.first_phase
        path.breaks = int(breaks[-1]) if breaks.size else path.breaks

    def _number(self, hypothesis: Hypothesis, path: PathState) -> int:
        """A path that is seen again keeps its number. A new one takes the lowest that has not been used."""
        config, last_seen = hypothesis.config, self._history.last_seen
        taken = {each.number for each in self._paths.values()}
        free = [number for number in range(config.paths) if number not in taken]
        if config.paths == 1 or config.first_path:
            return min(free, default=len(self._paths))
        distances = {n: _cells_from(hypothesis, path, last_seen[n]) for n in free if n in last_seen}
        nearest = min(distances, key=distances.__getitem__, default=None)
        if nearest is not None and distances[nearest] < _SAME_PATH_CELLS:
            return nearest
        # After dropped samples every path has moved, and the strongest comes first again.
        unused = [number for number in free if number not in distances]
        return unused[0] if unused and self._paths else free[0]

    def _whole_periods(self, hypothesis: Hypothesis, path: PathState, number: int) -> float:
        """A first delay lies in [0, T0), an echo's near the strongest's, and a later one near the last."""
        rate, period = hypothesis.rate, hypothesis.config.waveform.period
        delay = path.delay / rate
        if self._paths:
            index, other = next(iter(self._paths.items()))
            near = hypothesis.paths[index].delay / rate + other.whole_periods
        elif (seen := self._history.last_seen.get(number)) is not None:
            near = seen.delay
        else:
            since = path.time - self._history.first_sample
            delay -= path.drift * since / rate
            near = within_period(
                delay, math.sqrt(path.delay_variance + path.drift_variance * since**2) / rate, period
            )
        return period * round((near - delay) / period)


def _is_present(measured: Array, locked: Array, loop: LoopConfig, path: _Reported) -> Array:
    """The lock detector watches only the strongest path, so another must show in the window itself."""
    slices = max(loop.window_periods // loop.slice_periods, 1)
    median = float(np.median(measured["en0"][locked]))  # beyond what noise gives
    if not path.usual_en0 or exceeds_noise(1 + median / slices, slices * int(locked.sum())):
        path.usual_en0 = median
    return np.asarray(measured["en0"] > max(1.0, empirical.PRESENT_SHARE * path.usual_en0))


def _add_scatter(measured: Array, locked: Array, path: _Reported) -> None:
    jitter = path.delay_scatter.excess(
        np.where(locked, measured["delay"], np.nan), measured["delay_variance"]
    )
    measured["jitter"] += jitter
    measured["delay_variance"] += jitter
    # One window may miss by chance the wander that its neighbours show.
    total = measured["frequency_variance"]
    own = np.where(measured["wander"] < total, measured["wander"], 0.0)
    wander = path.doppler_scatter.excess(np.where(locked, measured["frequency"], np.nan), total - own)
    measured["wander"] = np.maximum(own, wander)
    measured["frequency_variance"] += measured["wander"] - own


def _cells_from(hypothesis: Hypothesis, path: PathState, seen: LastSeen) -> float:
    """The delay decides whether it is the same path. The Doppler shift only ranks those that may be."""
    config, rate = hypothesis.config, hypothesis.rate
    expected = seen.delay + seen.drift * (path.time / rate - seen.time)
    in_delay = (
        abs(float(wrap(path.delay / rate - expected, config.waveform.period))) / hypothesis.replica.cell
    )
    in_doppler = abs(path.frequency * rate - seen.doppler) * config.sampling.duration
    return max(in_delay, min(in_doppler, 0.9 * _SAME_PATH_CELLS))
