"""Which still paths to track, so that the earliest of them lies nearest to the channel's onset.

Each choice of paths is rated by the squared error that a row would have:

    (its first delay − the onset)² + the onset's variance + noise + the pull of what the paths leave.

More paths take away bias and add noise. The strongest path by itself is always one choice, so no other is
taken unless it promises to be better.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ddsdr.receiver import empirical
from ddsdr.receiver.acquisition.lock import Lock
from ddsdr.receiver.channel.analysis import MOST_PATHS
from ddsdr.receiver.channel.onset import Onset, onset_of
from ddsdr.receiver.channel.order import resolve
from ddsdr.receiver.channel.path_model import PathModel, fit_paths
from ddsdr.receiver.channel.pull_in import pull_in
from ddsdr.receiver.loop.hypothesis import Cluster
from ddsdr.receiver.probabilities import CLEAR_SIGMAS

_MOST_TRACKED = 6  # the first, the strongest, and those that bear most on the first
_MISSED_CELLS = 0.3  # an onset this far before the resolved paths gets a path of its own
_STAYS_CELLS = 0.1  # how far the loop may move a path from its place in the model
_TRIES = 3


def with_first_path(lock: Lock) -> Lock:
    """The lock with the earliest paths reported in their order, and their neighbours fitted with them."""
    by_order = [lock.analysis.tracked]
    while len(by_order) < MOST_PATHS:
        by_order.append(resolve(by_order[-1], len(by_order) + 1))
        if len(by_order[-1].delays) < len(by_order):
            break
    resolved, most = by_order[-1], max(_MOST_TRACKED, lock.hypothesis.config.paths + 1)
    if resolved.misfit < empirical.SPARSE_MISFIT / 2 * by_order[0].misfit and len(resolved.delays) <= most:
        # Echoes pull on the strongest path, and blur its estimate. One made with them tells if they are all.
        first = resolved.arrivals[0]
        sharp = Onset(float(resolved.delays[first]), float(resolved.variances[first]), False)
        more = _best_of([resolved], sharp, lock)
        if more is not None and more.analysis.cause is None:
            return more
    onset = onset_of(resolved)
    return _best_of([*by_order[1:most], *_about_onset(resolved, onset, most)], onset, lock) or lock


def _best_of(choices: list[PathModel], onset: Onset, lock: Lock) -> Lock | None:
    """None if the strongest path by itself is as good."""

    def rank(choice: PathModel) -> tuple[int, float]:
        return -min(len(choice.delays), lock.hypothesis.config.paths), _squared_error(choice, onset, lock)

    choices = [each for each in choices if len(each.delays) > 1 and _can_be_tracked(each, lock)]
    for choice in sorted(choices, key=rank)[:_TRIES]:
        if rank(choice) < rank(lock.analysis.tracked) and (more := _tracking(choice, lock)) is not None:
            return more
    return None


def _about_onset(resolved: PathModel, onset: Onset, most: int) -> Iterator[PathModel]:
    """The strongest path, one at the onset, and more and more of those that bear on that one."""
    order, width = resolved.arrivals, resolved.estimate.width
    delays, powers = resolved.delays[order], np.abs(resolved.gains[order]) ** 2
    if (delays[0] - onset.delay) * width > _MISSED_CELLS:
        delays, powers = np.r_[onset.delay, delays], np.r_[0.0, powers]
    bearing = powers / (1 + ((delays - onset.delay) * width) ** 2)
    chosen = list(dict.fromkeys([int(np.argmax(powers)), 0, *np.argsort(-bearing).tolist()]))
    for count in range(2, min(most, len(chosen)) + 1):
        yield fit_paths(resolved.estimate, delays[None, chosen[:count]], resolved.roll_off)


def _scatter(choice: PathModel, lock: Lock) -> float:
    """The largest variance of a path's delay in one period, over the square of its gap to the next."""
    gaps = np.minimum(choice.gaps.min(axis=1), 1.0) / choice.estimate.width
    return float(np.max(choice.variances / gaps**2)) * lock.dwell.periods


def _can_be_tracked(choice: PathModel, lock: Lock) -> bool:
    energies, longest = choice.energies, min(lock.dwell.periods, lock.hypothesis.config.sampling.periods)
    return bool(
        choice.is_resolved
        and energies[np.argmin(choice.delays)] >= empirical.FIRST_PATH_LEVEL * energies.max()
        and _scatter(choice, lock) / longest < empirical.MOST_SCATTER**2
    )


def _squared_error(choice: PathModel, onset: Onset, lock: Lock) -> float:
    first, estimate = int(np.argmin(choice.delays)), choice.estimate
    noise = choice.variances[first] * lock.dwell.periods / lock.hypothesis.config.sampling.periods
    misfit = max(estimate.misfit(choice.residual), 0.0) / (estimate.noise.power * estimate.noise.rank)
    error = onset.squared_error(choice.delays[first]) + noise + choice.variances[first] * misfit
    return float(error * empirical.COST_OF_A_PATH ** len(choice.delays))


def _tracking(choice: PathModel, lock: Lock) -> Lock | None:
    """None if the loop does not keep the paths where they are."""
    hypothesis, order = lock.hypothesis, np.argsort(-np.abs(choice.gains))
    lags = choice.delays[order] * hypothesis.rate
    last_shown = np.sort(lags)[: hypothesis.config.paths][-1]
    paths = tuple(
        hypothesis.strongest.echo(lag, abs(gain) ** 2, hidden=bool(lag > last_shown))
        for lag, gain in zip(lags, choice.gains[order], strict=True)
    )
    slice_periods = math.ceil(_scatter(choice, lock) / empirical.UNBIASED_SCATTER**2)
    several = replace(
        hypothesis,
        replica=replace(hypothesis.replica, roll_off=choice.roll_off),
        paths=paths,
        noise=choice.residual / choice.estimate.freedom,
        cluster=Cluster(hypothesis.strongest, len(paths), slice_periods),
    )
    dwell = pull_in(several, lock.dwell.block)
    if dwell is None or dwell.periods < 0.9 * lock.dwell.periods:
        return None
    allowed = _STAYS_CELLS / choice.estimate.width + CLEAR_SIGMAS * np.sqrt(choice.variances[order])
    moved = [
        new.delay - old.delay_at(new.time) for old, new in zip(paths, dwell.hypothesis.paths, strict=True)
    ]
    if not (np.abs(moved) < allowed * hypothesis.rate).all():
        return None
    more = Lock.on(dwell, lock.sidelobe)
    return replace(more, dwell=replace(more.dwell, hypothesis=more.hypothesis.in_step()))
