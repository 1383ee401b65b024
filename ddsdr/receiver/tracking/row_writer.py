"""A track's rows: each path's number, its branch of the delay, its stretches and its scatter."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver.acquisition.lock import Lock
from ddsdr.receiver.channel.readout import Scatter, read
from ddsdr.receiver.fit.likelihood import within_period, wrap
from ddsdr.receiver.history import History, Sighting
from ddsdr.receiver.loop.hypothesis import Hypothesis, PathState, Windows
from ddsdr.receiver.loop.state import LoopConfig
from ddsdr.receiver.rows import join, unlock

_WIDEST_PRIOR = 0.25  # of a resolution cell, so that the next lobe stays unlikely
_USED_SHARE = 0.5  # of a window's periods, for it to be locked
_PRESENT_SCORE = 1.0  # over that of noise; a further path is absent from a window below it
_PRESENT_SHARE = 0.1  # of its usual score
_SAME_PATH = 3.0  # cells, in delay and in Doppler, within which a path that comes back keeps its number


@dataclass
class _Path:
    number: int
    branch: float  # whole periods, in seconds, between the loop's delay and the rows'
    delay: Scatter
    doppler: Scatter
    breaks: int = -1
    stretch: int = 0
    first_phase: float = 0.0


class RowMaker:
    def __init__(self, lock: Lock, history: History) -> None:
        self._history = history
        self._paths: dict[int, _Path] = {}  # by their place in the hypothesis
        self.change_paths(lock.hypothesis, [])

    def change_paths(self, hypothesis: Hypothesis, kept: list[int]) -> None:
        """The hypothesis's first paths are these of the old ones, and the others are new."""
        paths = {new: self._paths[old] for new, old in enumerate(kept) if old in self._paths}
        self._paths, config = paths, hypothesis.config
        lag = 3 if config.sampling.periods < 3 * hypothesis.slice_periods() else 1
        for index in (index for index in hypothesis.reported if index not in paths):
            number = self._number(hypothesis, hypothesis.paths[index])
            branch = self._branch(hypothesis, hypothesis.paths[index], number)
            paths[index] = _Path(number, branch, Scatter(1, slow=False), Scatter(lag, slow=True))
        spread = min(config.prior.delay_std or math.inf, _WIDEST_PRIOR * hypothesis.replica.cell)
        self._windows = Windows(len(hypothesis.paths), spread * hypothesis.rate)

    def push(self, hypothesis: Hypothesis, loop: LoopConfig, slices: Array, ending: bool) -> Array:
        """The rows of the windows that these slices complete, by window and then by number."""
        measured = self._windows.push(loop, slices, ending)
        if not len(measured):
            return join([])
        columns = {
            path.number: self._rows(hypothesis, loop, measured[:, index], path, index)
            for index, path in self._paths.items()
        }
        if 0 not in columns:  # path 0 stands for the window
            columns[0] = next(iter(columns.values())).copy()
            unlock(columns[0], np.ones(len(measured), bool))
            columns[0]["path"] = 0
        if len(columns) == 1:
            return columns[0]
        return np.stack([columns[number] for number in sorted(columns)], axis=1).ravel()

    def _rows(
        self, hypothesis: Hypothesis, loop: LoopConfig, measured: Array, path: _Path, index: int
    ) -> Array:
        locked = measured["used"] >= _USED_SHARE * loop.window_periods
        if index and locked.any():
            usual = np.median(measured["en0"][locked])
            locked &= measured["en0"] > max(_PRESENT_SCORE, _PRESENT_SHARE * usual)
        measured["delay_variance"] = path.delay.widened(
            np.where(locked, measured["delay"], np.nan), measured["delay_variance"]
        )
        # One window may miss by chance the wander that its neighbours show.
        own = measured["frequency_variance"]
        calm = np.where(measured["wander"] < own, own - measured["wander"], own)
        usual = path.doppler.widened(np.where(locked, measured["frequency"], np.nan), calm)
        measured["frequency_variance"] = np.maximum(own, usual)
        rows = read(hypothesis, measured)
        rows["path"] = path.number
        rows["delay_s"] += path.branch
        self._count_stretches(rows, measured, locked, path)
        if not locked.all():
            unlock(rows, ~locked)
        if locked.any():
            last = rows[len(locked) - 1 - int(np.argmax(locked[::-1]))]
            drift = hypothesis.paths[index].drift
            self._history.sightings[path.number] = Sighting(
                last["time_s"], last["delay_s"], drift, last["doppler_hz"]
            )
        return rows

    def _count_stretches(self, rows: Array, measured: Array, locked: Array, path: _Path) -> None:
        where = np.flatnonzero(locked)
        breaks = measured["breaks"][where]
        begins = where[np.diff(breaks, prepend=path.breaks) != 0]
        for first, end in zip([0, *begins], [*begins, len(rows)], strict=True):
            if (first < end and first in begins[:1]) or first:
                path.stretch, path.first_phase = self._history.stretches, float(measured["phase"][first])
                self._history.stretches += 1
            rows["stretch"][first:end] = path.stretch
            rows["phase_cycles"][first:end] -= path.first_phase
        path.breaks = int(breaks[-1]) if breaks.size else path.breaks

    def _number(self, hypothesis: Hypothesis, path_state: PathState) -> int:
        """A path that is seen again keeps its number; a new one takes the lowest that has not been used."""
        config, rate = hypothesis.config, hypothesis.rate
        free = [
            number
            for number in range(config.paths)
            if all(number != path.number for path in self._paths.values())
        ]
        if config.paths == 1 or config.first_path:
            return min(free, default=len(self._paths))
        distances = {}
        for number in free:
            if (seen := self._history.sightings.get(number)) is not None:
                expected = seen.delay + seen.drift * (path_state.time / rate - seen.time)
                in_delay = (
                    abs(float(wrap(path_state.delay / rate - expected, config.pilot.period)))
                    / hypothesis.replica.cell
                )
                in_doppler = abs(path_state.frequency * rate - seen.doppler) * config.sampling.duration
                distances[number] = max(in_delay, min(in_doppler, 0.9 * _SAME_PATH))
        near = min(distances, key=distances.__getitem__, default=None)
        if near is not None and distances[near] < _SAME_PATH:
            return near
        # After lost samples every path has moved, and the strongest comes first again.
        unused = [number for number in free if number not in distances]
        return unused[0] if unused and self._paths else free[0]

    def _branch(self, hypothesis: Hypothesis, path_state: PathState, number: int) -> float:
        """A first delay lies in [0, T0), an echo's beside the lead's, and a later one beside the last."""
        rate, period = hypothesis.rate, hypothesis.config.pilot.period
        delay = path_state.delay / rate
        if self._paths:
            index, path = next(iter(self._paths.items()))
            near = hypothesis.paths[index].delay / rate + path.branch
        elif (seen := self._history.sightings.get(number)) is not None:
            near = seen.delay
        else:
            since = path_state.time - self._history.first_sample
            delay -= path_state.drift * since / rate
            near = within_period(
                delay,
                math.sqrt(path_state.delay_variance + path_state.drift_variance * since**2) / rate,
                period,
            )
        return period * round((near - delay) / period)
