"""Several pilots in one stream. Strong ones are subtracted, so that they do not hide the others."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ddsdr.errors import DdsdrWarning
from ddsdr.model.arrays import Array
from ddsdr.receiver.acquisition.acquirer import LOUD, Survey, peel
from ddsdr.receiver.acquisition.lock import LEAST_PERIODS
from ddsdr.receiver.aligned.stage import AlignedStage
from ddsdr.receiver.channel.pull_in import Block
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.detector import usual_periods
from ddsdr.receiver.front.buffer import SampleBuffer, Shelf
from ddsdr.receiver.history import History
from ddsdr.receiver.rows import join
from ddsdr.receiver.threads import in_parallel
from ddsdr.receiver.tracking.bursts import BurstStage
from ddsdr.receiver.tracking.channel import TrackingChannel

_MOST_ROUNDS = 3  # two pilots need two
_RANK_EVERY = 2**19  # samples: a pilot that has become loud then joins those that are subtracted


class Stages(Protocol):
    def push(self, samples: Array, last: bool) -> list[Array]:
        """The rows of each pilot."""


def stages_for(
    pilots: Sequence[ReceiverConfig], histories: Sequence[History], first: int, aligned: bool
) -> Stages:
    if aligned or pilots[0].bursts or len(pilots) == 1:
        kind = AlignedStage if aligned else BurstStage if pilots[0].bursts else TrackingChannel
        return _Apart(
            [kind(config, first, history) for config, history in zip(pilots, histories, strict=True)]
        )
    return Neighbours(pilots, histories, first)


class _Apart:
    def __init__(self, stages: Sequence[AlignedStage | BurstStage | TrackingChannel]) -> None:
        self._stages = stages

    def push(self, samples: Array, last: bool) -> list[Array]:
        return [stage.push(samples, last) for stage in self._stages]


class Neighbours:
    """The loud pilots form a chain, loudest first, and the quiet ones follow on what it leaves.

    A fit takes a little of its neighbours with it. So a chain of several is run again, with each pilot fitted
    without the others, and the last round gives the rows.
    """

    def __init__(self, pilots: Sequence[ReceiverConfig], histories: Sequence[History], first: int) -> None:
        self._pilots, self._histories = pilots, histories
        self._waiting, self._shelf = SampleBuffer(first), Shelf()
        self._head = max(
            round(max(usual_periods(each), LEAST_PERIODS) * each.sampling.samples_per_period)
            for each in pilots
        )
        self._position = self._next_ranking = first
        self._loud: list[int] = []
        self._followers: list[TrackingChannel] = []

    def push(self, samples: Array, last: bool) -> list[Array]:
        waiting = self._waiting
        waiting.append(samples)
        rows: list[list[Array]] = [[] for _ in self._pilots]
        if not self._followers:
            if waiting.end < self._position + self._head and not last:
                return [join([]) for _ in rows]
            self._start(self._loudest_first(Block(waiting.take(self._position, self._head), self._position)))
        while waiting.end > self._next_ranking:
            self._run(waiting.take(self._position, self._next_ranking - self._position), False, rows)
            self._next_ranking += _RANK_EVERY
            newly = [
                i for i, each in enumerate(self._followers) if i not in self._loud and each.loudness > LOUD
            ]
            if newly:
                loud = sorted([*self._loud, *newly], key=lambda index: -self._followers[index].power)
                self._run(np.zeros(0, np.complex64), True, rows)
                self._start(loud)
        self._run(waiting.take(self._position, waiting.end - self._position), last, rows)
        waiting.forget_before(self._position)
        return [join(each) for each in rows]

    def _loudest_first(self, block: Block) -> list[int]:
        """A loud pilot shows in the repetition, so a search of the likely span leads to it."""
        if not _repeats(self._pilots, block.samples):
            return []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DdsdrWarning)
            return peel([Survey(config, quick=True) for config in self._pilots], block)

    def _start(self, loud: list[int]) -> None:
        first, self._loud = self._position, loud
        self._next_ranking = first + _RANK_EVERY
        self._followers = [
            TrackingChannel(config, first, history, subtracts=index in loud)
            for index, (config, history) in enumerate(zip(self._pilots, self._histories, strict=True))
        ]
        scouting = range(min(len(loud), _MOST_ROUNDS) - 1)
        self._scouts = [
            (index, TrackingChannel(self._pilots[index], first, History(silent=True), subtracts=True))
            for _ in scouting
            for index in loud
        ]
        self._taken = [(SampleBuffer(first), SampleBuffer(first)) for _ in self._scouts]

    def _run(self, samples: Array, last: bool, rows: list[list[Array]]) -> None:
        self._position += samples.size
        chain = [*self._scouts, *((index, self._followers[index]) for index in self._loud)]
        for link, (index, follower) in enumerate(chain):
            if link >= len(self._loud):  # put back what the last round took of this pilot
                before, after = self._taken[link - len(self._loud)]
                samples = (
                    samples + before.take(before.start, samples.size) - after.take(after.start, samples.size)
                )
                for buffer in (before, after):
                    buffer.forget_before(buffer.start + samples.size)
            found, left = follower.push(samples, last), follower.left()
            if link < len(self._scouts):
                self._taken[link][0].append(samples)
                self._taken[link][1].append(left)
            else:
                rows[index].append(found)
            samples = left
        quiet = [index for index in range(len(rows)) if index not in self._loud]
        shared = self._shelf.put(samples)
        for index in quiet:
            self._followers[index].add(shared)
        # A thread is worth starting only for a follower that has work.
        due = [index for index in quiet if last or self._followers[index].is_due]
        results = in_parallel(lambda index: self._followers[index].push(shared[:0], last), due)
        for index, each in zip(due, results, strict=True):
            rows[index].append(each)


def _repeats(pilots: Sequence[ReceiverConfig], samples: Array) -> bool:
    """Whether enough of the power comes back after some pilot's period for one of them to be loud."""
    for lag in {each.repeat for each in pilots}:
        later, earlier = samples[lag:].astype(complex), samples[:-lag].astype(complex)
        if later.size < lag or abs(np.vdot(earlier, later)) > 0.4 * LOUD * np.vdot(later, later).real:
            return True
    return any(each.gate < each.pilot.period for each in pilots)
