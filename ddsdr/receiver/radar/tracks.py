"""Association: which of a CPI's echoes continues which track.

Each track predicts its delay and Doppler shift, and a gate about that takes in the echoes that may be its
own. The assignment with the least sum of squared distances wins: global nearest neighbour. An echo that is
left over begins a track, which is confirmed by M of N and ends after too many misses (Blackman and Popoli,
Design and Analysis of Modern Tracking Systems).
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from ddsdr.receiver import empirical
from ddsdr.receiver.error_budget import Term
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.probabilities import CLEAR_SIGMAS
from ddsdr.receiver.radar.interval import LEAST_ROWS, Layout, Target
from ddsdr.receiver.radar.scene import Echo

HITS, TRIES = 2, 3  # M of N
_MEMORY = 6  # echoes of a track, from which its motion comes


@dataclass(eq=False)
class TargetTrack:
    """`seen` has its latest echoes, each with the number of its CPI. Their delays are unwrapped."""

    seen: deque[tuple[int, Echo]] = field(default_factory=lambda: deque(maxlen=_MEMORY))

    @property
    def is_confirmed(self) -> bool:
        return len(self.seen) >= HITS

    @property
    def last_seen(self) -> int:
        return self.seen[-1][0]


class Associator:
    """`window` is the time from one CPI to the next."""

    def __init__(self, layout: Layout, window: float) -> None:
        self._layout, self._window = layout, window
        self._longest_coast = max(TRIES, math.ceil(empirical.TARGET_COAST_SECONDS / window))
        self.tracks: list[TargetTrack] = []

    def predicted(self, track: TargetTrack, number: int) -> Target:
        """Where it should be in this CPI."""
        layout, (last, echo) = self._layout, track.seen[-1]
        ahead, target, rate = (number - last) * self._window, echo.target, 0.0
        if len(track.seen) > 2 and layout.rows >= LEAST_ROWS:
            numbers, dopplers = np.array([(each, old.target.doppler) for each, old in track.seen]).T
            rate = float(np.median(np.diff(dopplers)[-3:] / np.diff(numbers)[-3:])) / self._window
        delay = target.delay + layout.drift(target.doppler + rate * ahead / 2) * ahead
        return Target(
            float(delay), target.doppler + rate * ahead, target.doppler_rate if number == last + 1 else 0.0
        )

    def assign(self, number: int, echoes: list[Echo]) -> dict[TargetTrack, Echo]:
        """Each echo with its track, old or new."""
        expected = [self.predicted(track, number) for track in self.tracks]
        costs = np.array(
            [
                [self._cost(track, place, echo, number) for echo in echoes]
                for track, place in zip(self.tracks, expected, strict=True)
            ]
        ).reshape(len(self.tracks), len(echoes))
        pairs = zip(*linear_sum_assignment(np.minimum(costs, 1.0)), strict=True)
        continued = {column: row for row, column in pairs if costs[row, column] < 1}
        found: dict[TargetTrack, Echo] = {}
        for index, echo in enumerate(echoes):
            if index in continued:
                track, near = self.tracks[continued[index]], expected[continued[index]].delay
                delay = near + float(wrap(echo.target.delay - near, self._layout.row.period))
                echo = echo._replace(target=echo.target._replace(delay=delay))
            else:
                self.tracks.append(track := TargetTrack())
            track.seen.append((number, echo))
            found[track] = echo
        self.tracks = [
            track
            for track in self.tracks
            if number - track.last_seen < (self._longest_coast if track.is_confirmed else TRIES - HITS + 1)
        ]
        return found

    def _cost(self, track: TargetTrack, place: Target, echo: Echo, number: int) -> float:
        """The squared distance over the gate's, which is 1 at its edge. Confirmed tracks come first."""
        layout, before = self._layout, track.seen[-1][1]
        config, ahead = layout.config, (number - track.last_seen) * self._window
        if (
            number > track.last_seen + 1
            and echo.target.energy < empirical.PRESENT_SHARE * before.target.energy
        ):
            return math.inf  # a target that has gone does not come back as another one's sidelobe
        budget = echo.budget + before.budget
        rate = (before if track.is_confirmed else echo).target.doppler_rate
        # The Doppler shift may be off by whole PRFs, and the delay then walks further than predicted.
        unknown = abs(layout.drift(config.span.possible - config.span.searched)) * ahead
        in_delay = layout.cell + unknown + CLEAR_SIGMAS * math.sqrt(budget.delay[Term.THERMAL])
        lag = float(wrap(echo.target.delay - place.delay, layout.row.period)) / in_delay
        in_doppler = empirical.DOPPLER_GATE_CELLS / layout.duration + abs(rate) * self._window
        in_doppler += CLEAR_SIGMAS * math.sqrt(budget.doppler[Term.THERMAL])
        shift = 0.0 if unknown else (echo.target.doppler - place.doppler) / in_doppler
        cost = lag**2 + shift**2
        return cost if track.is_confirmed or cost >= 1 else (1 + cost) / 2
