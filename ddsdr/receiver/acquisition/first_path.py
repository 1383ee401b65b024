"""Which paths to follow, so that the earliest of them lies nearest to the channel's onset.

The strongest path by itself is always one choice, so no other is taken unless it promises to be better.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ddsdr.receiver.acquisition.lock import Lock, analyzed, beside
from ddsdr.receiver.channel.analysis import FIRST_LEVEL, MOST_PATHS, arrivals
from ddsdr.receiver.channel.onset import Onset, onset_of
from ddsdr.receiver.channel.paths import PathModel, fit_paths, resolve
from ddsdr.receiver.channel.pull_in import pull_in
from ddsdr.receiver.loop.hypothesis import Hypothesis, PathState
from ddsdr.receiver.loop.state import LoopConfig, LoopState

_FOLLOWED = 6  # paths: the first, the strongest, and those that bear most on the first
# A delay's scatter from slice to slice, over the gap to the next path: up to the first the loop's fit has no
# bias, and past the second it loses the path.
_LINEAR, _STEADY = 0.04, 0.25
_MISSED = 0.3  # in cells: an onset this far before the resolved paths gets a path of its own
_STAYS = 0.1  # in cells: how far the loop may move a path from its place in the fold
_BETTER = 0.9  # of the squared error, for each further path
_SPARSE = 0.05  # of what the lead leaves
_TRIES = 3
_MOTION = ("drift", "drift_variance", "frequency", "frequency_variance", "doppler_rate")


@dataclass(frozen=True, eq=False, kw_only=True)
class _Close(Hypothesis):
    """Close paths need longer slices than their powers say, and at first show their own motion poorly.

    So the first `count` courses start with the motion that they showed `together`, as one path.
    """

    together: PathState
    count: int
    least_slice: int

    def slice_periods(self) -> int:
        return max(super().slice_periods(), self.least_slice)

    def in_step(self) -> _Close:
        motion = {name: getattr(self.together, name) for name in _MOTION}
        path_states = tuple(path_state._replace(**motion) for path_state in self.paths[: self.count])
        return replace(self, paths=path_states + self.paths[self.count :])

    def state(self, loop: LoopConfig, time: float) -> LoopState:
        return Hypothesis.state(self.in_step(), loop, time)


def with_first_path(lock: Lock) -> Lock:
    """The lock with the earliest paths reported in their order, and their neighbours fitted with them."""
    ladder, wanted = [lock.analysis.tracked], lock.hypothesis.config.paths
    while len(ladder) < MOST_PATHS:
        ladder.append(resolve(ladder[-1], len(ladder) + 1))
        if len(ladder[-1].delays) < len(ladder):
            break
    resolved, most = ladder[-1], max(_FOLLOWED, wanted + 1)
    first = arrivals(resolved)[0]
    if resolved.misfit < _SPARSE * ladder[0].misfit and len(resolved.delays) <= most:
        # Echoes pull on the lead and so blur its fold. One that is made with them tells if they are all.
        sharp = Onset(float(resolved.delays[first]), float(resolved.variances[first]), False)
        more = _best_of([resolved], sharp, lock)
        if more is not None and more.analysis.cause is None:
            return more
    onset = onset_of(resolved, first)
    return _best_of([*ladder[1:most], *_about_onset(resolved, onset, most)], onset, lock) or lock


def _best_of(choices: list[PathModel], onset: Onset, lock: Lock) -> Lock | None:
    """None if the lead by itself is as good."""

    def rank(choice: PathModel) -> tuple[int, float]:
        return -min(len(choice.delays), lock.hypothesis.config.paths), _cost(choice, onset, lock)

    choices = [each for each in choices if len(each.delays) > 1 and _can_be_followed(each, lock)]
    for choice in sorted(choices, key=rank)[:_TRIES]:
        if rank(choice) < rank(lock.analysis.tracked) and (more := _following(choice, lock)) is not None:
            return more
    return None


def _about_onset(resolved: PathModel, onset: Onset, most: int) -> Iterator[PathModel]:
    """The strongest path, one at the onset, and more and more of those that bear on that one."""
    order, width = arrivals(resolved), resolved.estimate.width
    delays, powers = resolved.delays[order], np.abs(resolved.gains[order]) ** 2
    if (delays[0] - onset.delay) * width > _MISSED:
        delays, powers = np.r_[onset.delay, delays], np.r_[0.0, powers]
    bearing = powers / (1 + ((delays - onset.delay) * width) ** 2)
    chosen = list(dict.fromkeys([int(np.argmax(powers)), 0, *np.argsort(-bearing).tolist()]))
    for count in range(2, min(most, len(chosen)) + 1):
        yield fit_paths(resolved.estimate, delays[None, chosen[:count]], resolved.roll_off)


def _scatter(choice: PathModel, lock: Lock) -> float:
    """The largest variance of a path's delay in one period, over the square of its gap to the next."""
    gaps = np.minimum(choice.gaps.min(axis=1), 1.0) / choice.estimate.width
    return float(np.max(choice.variances / gaps**2)) * _periods(lock)


def _can_be_followed(choice: PathModel, lock: Lock) -> bool:
    energies, longest = choice.energies, min(_periods(lock), lock.hypothesis.config.sampling.periods)
    return bool(
        choice.is_distinct
        and energies[np.argmin(choice.delays)] >= FIRST_LEVEL * energies.max()
        and _scatter(choice, lock) / longest < _STEADY**2
    )


def _cost(choice: PathModel, onset: Onset, lock: Lock) -> float:
    """The squared error that one row is expected to have, raised a little for each path."""
    first = int(np.argmin(choice.delays))
    noise = choice.variances[first] * _periods(lock) / lock.hypothesis.config.sampling.periods
    # What the paths leave pulls on the first, by an amount that changes with the channel.
    left = max(choice.estimate.misfit(choice.residual), 0.0) / (
        choice.estimate.split.noise * choice.estimate.split.rank
    )
    pull = choice.variances[first] * left
    return float((onset.doubt(choice.delays[first]) + noise + pull) / _BETTER ** len(choice.delays))


def _periods(lock: Lock) -> int:
    return int(lock.dwell.used["periods"].sum())


def _following(choice: PathModel, lock: Lock) -> Lock | None:
    """None if the loop does not keep the paths where they are."""
    hypothesis, order = lock.hypothesis, np.argsort(-np.abs(choice.gains))
    strongest, lags = hypothesis.paths[0], choice.delays[order] * hypothesis.rate
    last_shown = np.sort(lags)[: hypothesis.config.paths][-1]
    path_states = tuple(
        beside(strongest, lag, abs(gain) ** 2, hidden=bool(lag > last_shown))
        for lag, gain in zip(lags, choice.gains[order], strict=True)
    )
    several = _Close(
        hypothesis.config,
        replace(hypothesis.replica, roll_off=choice.roll_off),
        path_states,
        choice.residual / choice.estimate.freedom,
        hypothesis.dc,
        hypothesis.has_bits,
        together=strongest,
        count=len(path_states),
        least_slice=math.ceil(_scatter(choice, lock) / _LINEAR**2),
    )
    dwell = pull_in(several, lock.dwell.block)
    if dwell is None or dwell.used["periods"].sum() < 0.9 * _periods(lock):
        return None
    reach = (
        _STAYS * hypothesis.rate / choice.estimate.width
        + 4 * np.sqrt(choice.variances[order]) * hypothesis.rate
    )
    moved = [
        after.delay - before.delay - before.drift * (after.time - before.time)
        for before, after in zip(path_states, dwell.hypothesis.paths, strict=True)
    ]
    more = analyzed(dwell) if (np.abs(moved) < reach).all() else None
    if more is None:
        return None
    assert isinstance(more.hypothesis, _Close)
    return Lock(replace(more.dwell, hypothesis=more.hypothesis.in_step()), more.analysis, lock.likeness)
