"""A radar's rows: each window is one CPI, whose echoes wait until their tracks are confirmed or not."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical, messages
from ddsdr.receiver.error_budget import ErrorBudget, Term
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.history import History
from ddsdr.receiver.probabilities import LIKELY_SIGMAS
from ddsdr.receiver.radar.interval import LEAST_ROWS, Target
from ddsdr.receiver.radar.readout import Ambiguity, ReportedTrack, drift_of, echo_row
from ddsdr.receiver.radar.scene import Echo, Scene
from ddsdr.receiver.radar.tracks import HITS, TRIES, Associator, TargetTrack
from ddsdr.receiver.rows import blank_rows, join
from ddsdr.units import format_quantity

_NOTCH = 0.75  # of the slowest Doppler shift that the canceller passes whole
_BLENDED_CELLS, _MOST_BLEND_CELLS = 2.5, 0.3  # a neighbour that may be part of a target; and its worst effect


def is_moving(echo: Echo, scene: Scene, slowest: float) -> bool:
    """Whether one CPI shows that it does. What is left of the clutter lies within the canceller's notch."""
    std = math.sqrt(sum(echo.budget.doppler.values()))
    return (
        scene.layout.rows >= LEAST_ROWS and abs(echo.target.doppler) > _NOTCH * slowest + LIKELY_SIGMAS * std
    )


class _Waiting(NamedTuple):
    """One CPI's echoes by their tracks, and where the confirmed tracks without one should have been."""

    number: int
    start: int
    echoes: dict[TargetTrack, Echo]
    missed: list[Target]


class RadarStage:
    """Is pushed samples without their clutter, at the receiver's rate, from the index `first` on."""

    def __init__(self, history: History, first: int) -> None:
        self._history, self._config, self._first = history, history.config, first
        sampling = self._config.sampling
        self._scene = Scene(self._config.ungated, sampling.periods)
        self._window = sampling.periods * sampling.period
        self._associator = Associator(self._scene.layout, self._window)
        self._ambiguity = Ambiguity(self._scene.layout)
        self._buffer, self._count = SampleBuffer(first), 0
        self._waiting: deque[_Waiting] = deque()
        self._reported: dict[TargetTrack, ReportedTrack] = {}
        self._paths: dict[TargetTrack, int] = {}  # the numbers of the tracks that give rows
        history.failure = messages.no_target(self._config)

    def push(self, samples: Array, last: bool) -> Array:
        buffer, length, rows = self._buffer, self._config.sampling.length, []
        buffer.append(samples)
        while (start := self._start_of(self._count)) + length <= buffer.end:
            self._waiting.append(self._measure(start, length))
            self._count += 1
            if len(self._waiting) > TRIES - HITS + 1:
                rows.append(self._rows_of(self._waiting.popleft()))
        buffer.forget_before(min(start, buffer.end))
        while last and self._waiting:
            rows.append(self._rows_of(self._waiting.popleft()))
        return join(rows)

    def _start_of(self, number: int) -> int:
        return self._first + round(number * self._window * self._config.sampling.rate)

    def _measure(self, start: int, length: int) -> _Waiting:
        associator, number = self._associator, self._count
        expected = {
            track: associator.predicted(track, number) for track in associator.tracks if track.is_confirmed
        }
        recent = [place for track, place in expected.items() if number - track.last_seen <= TRIES]
        echoes = self._scene.echoes(self._buffer.block(start, length), recent)
        found = associator.assign(number, echoes)
        return _Waiting(
            number, start, found, [place for track, place in expected.items() if track not in found]
        )

    def _rows_of(self, cpi: _Waiting) -> Array:
        candidates = {
            track: row
            for track in cpi.echoes
            if track.is_confirmed and (row := self._row(cpi, track)) is not None
        }
        self._number_paths(cpi, candidates)
        count = max(self._paths.values(), default=0) + 1
        rows = blank_rows(np.full(count, cpi.start), self._config.sampling.length, self._config.sampling.rate)
        for track, path in self._paths.items():
            if track in candidates:
                self._reported[track].count_cycles(candidates[track], self._window, self._history)
                rows[path] = candidates[track][0]
        rows["path"] = np.arange(count)
        return np.asarray(rows[np.isin(rows["path"], [0, *self._paths.values()])])

    def _row(self, cpi: _Waiting, track: TargetTrack) -> Array | None:
        """None if it stands still, lies outside the span, or is too much of a blend to say where it is."""
        config, layout, echo = self._config, self._scene.layout, cpi.echoes[track]
        if self._stands_still(track, cpi.number, echo):
            return None
        target, ambiguity = self._ambiguity.resolved(echo.target, *drift_of(track, cpi.number, self._window))
        if abs(target.doppler) > max(config.span.possible, layout.span):
            self._history.failure = messages.outside(config, target.doppler)
            self._history.warn(self._history.failure, topic="outside")
            return None
        blend = self._blend(cpi, echo)
        if (
            math.sqrt(sum(blend.doppler.values())) * layout.duration > _MOST_BLEND_CELLS
            and layout.rows >= LEAST_ROWS
        ):
            return None
        if track not in self._reported:
            self._begin(track, target, cpi.start)
        reported, budget = self._reported[track], echo.budget + blend + ambiguity
        reported.add_scatter(target, budget)
        moved = echo._replace(target=target._replace(delay=target.delay + reported.whole_periods))
        return echo_row(layout, moved, budget, cpi.start)

    def _stands_still(self, track: TargetTrack, number: int, echo: Echo) -> bool:
        """The phase from one CPI to the next shows slow motion far better than one CPI does."""
        slowest = self._history.findings.slowest_doppler_hz or 0.0
        if is_moving(echo, self._scene, slowest):
            return False
        gains = {each: seen.target.gain for each, seen in track.seen}
        steps = [
            gains[each + 1] / gains[each] for each in (number - 1, number) if {each, each + 1} <= gains.keys()
        ]
        allowed = 2 * np.pi * _NOTCH * slowest * self._window + LIKELY_SIGMAS / math.sqrt(echo.en0)
        return bool(not steps or np.abs(np.angle(steps)).mean() < allowed)

    def _blend(self, cpi: _Waiting, echo: Echo) -> ErrorBudget:
        """A neighbour that no track confirms may be a part of the target, and a missed one may lie in it."""
        own, budget = echo.target, ErrorBudget().add(Term.MULTIPATH)
        parts = [each.target for track, each in cpi.echoes.items() if not track.is_confirmed]
        hidden = [
            each._replace(energy=own.energy / 8)
            for each in cpi.missed
            if self._scene.cells_apart(own, each) < 1
        ]
        for other in (*parts, *hidden):
            if self._scene.cells_apart(own, other) < _BLENDED_CELLS:
                share = other.energy / (other.energy + own.energy)
                lag = float(wrap(other.delay - own.delay, self._config.waveform.period))
                budget.add(
                    Term.MULTIPATH, delay=share * lag**2, doppler=share * (other.doppler - own.doppler) ** 2
                )
        return budget

    def _begin(self, track: TargetTrack, target: Target, start: int) -> None:
        """The first target's delay lies in [0, T0), and each later one's within half a period of that."""
        history, period = self._history, self._config.waveform.period
        if history.first_target_delay is None:
            history.first_target_delay = target.delay % period
        history.tracks += 1
        whole_periods = period * round((history.first_target_delay - target.delay) / period)
        self._reported[track] = ReportedTrack(history.tracks, whole_periods)
        delay, doppler = (
            format_quantity(target.delay + whole_periods, "s", 6),
            format_quantity(target.doppler, "Hz", 4),
        )
        history.log(start, lambda: f"track {history.tracks} is confirmed at delay {delay}, Doppler {doppler}")

    def _end(self, track: TargetTrack, start: int) -> None:
        number = self._reported.pop(track).number
        self._paths.pop(track, None)
        self._history.log(start, lambda: f"track {number} has ended")

    def _number_paths(self, cpi: _Waiting, rows: dict[TargetTrack, Array]) -> None:
        """A track keeps its `path` for as long as it lasts, unless a far better one is left without."""
        for track in [each for each in self._reported if each not in self._associator.tracks]:
            if track.last_seen < cpi.number:
                self._end(track, cpi.start)

        def merit(track: TargetTrack) -> float:
            if track not in rows:
                return -math.inf
            return (
                -float(rows[track]["delay_s"][0])
                if self._config.first_path
                else float(rows[track]["gain_db"][0])
            )

        margin = 0.0 if self._config.first_path else empirical.STRONGER_TARGET_DB
        for track in sorted(
            rows.keys() - self._paths.keys(), key=lambda each: (-merit(each), self._reported[each].number)
        ):
            free = set(range(self._config.paths)) - set(self._paths.values())
            if free:
                self._paths[track] = min(free)
            elif merit(worst := min(self._paths, key=merit)) + margin < merit(track):
                self._paths[track] = self._paths.pop(worst)
