"""Further paths: each is a lock of its own on what the others leave, and then all are fitted jointly."""

from __future__ import annotations

import math
from dataclasses import replace

from ddsdr.receiver.acquisition.first_path import with_first_path
from ddsdr.receiver.acquisition.lock import (
    HIDDEN_GAP,
    HIDDEN_LEVEL,
    Lock,
    Refusal,
    analyzed,
    lock_on,
    with_hidden_echoes,
)
from ddsdr.receiver.channel.analysis import FIRST_LEVEL
from ddsdr.receiver.channel.paths import DYNAMIC_RANGE
from ddsdr.receiver.channel.pull_in import Block, pull_in
from ddsdr.receiver.detection.detector import Candidate
from ddsdr.receiver.detection.detectors import AnyDetector, fitting_detector
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.loop.hypothesis import SLICE_EN0, Hypothesis, PathState

APART = 0.5  # of a resolution cell, in delay or in Doppler
_WORSE = 1.1  # times the residual: a joint fit that leaves more has gone astray
_BIASED_SCORE = 300.0  # of a window: in a weaker one the noise hides a moving echo's bias
_CLOSEST_MOVER = 0.4  # in cells, for one that is strong enough to be fitted so close
_MOVER_SHIFT = 1.5  # turns in a period, from the lead's: where such an echo is sought
_QUICK_CELLS = 2**18
_STILL = 0.2  # turns from the lead's carrier in a block
_MOVING_PATHS = 3  # tried, in the search for the first
_IMAGE_LEVEL = 0.1  # of the lead's power: IQ imbalance makes no stronger image


def with_paths(lock: Lock, detector: AnyDetector, window: float) -> Lock:
    """The lock with all the paths that were asked for, as far as `window` samples can part them."""
    config = lock.hypothesis.config
    if config.first_path:
        return _with_earliest(with_first_path(lock), detector, window)
    while len(lock.hypothesis.paths) < config.paths:
        more = _with_next_path(lock, detector, window)
        if more is None:
            return with_hidden_echoes(lock)
        lock = more
    return with_hidden_echoes(_with_hidden_mover(lock, detector) or lock)


def are_apart(
    hypothesis: Hypothesis, one: PathState, other: PathState, window: float, least: float = APART
) -> bool:
    lag = one.delay + one.drift * (other.time - one.time) - other.delay
    in_delay = abs(float(wrap(lag, hypothesis.period))) * hypothesis.replica.form.width / hypothesis.rate
    return bool(max(in_delay, abs(one.frequency - other.frequency) * window) > least)


def _with_hidden_mover(lock: Lock, detector: AnyDetector) -> Lock | None:
    """A moving echo does not repeat with the lead, so no fold shows it; yet its sidelobes bias the lead."""
    hypothesis, block = lock.hypothesis, lock.dwell.block
    config, strongest = hypothesis.config, hypothesis.paths[0]
    if config.pulse is not None or hypothesis.window_en0 < _BIASED_SCORE:
        return None
    doppler = strongest.frequency * hypothesis.rate
    if detector.cost > _QUICK_CELLS or abs(doppler) > detector.span:
        span = min(detector.span, _MOVER_SHIFT / config.pilot.period)
        detector = fitting_detector(
            config,
            detector.periods // detector.segments,
            detector.periods,
            block.samples.size,
            span,
            doppler,
        )
    return _with_next_path(lock, detector, block.samples.size, hidden=True)


def _is_harmful_mover(hypothesis: Hypothesis, candidate: Candidate, block: Block) -> bool:
    strongest, rate = hypothesis.paths[0], hypothesis.rate
    lag = wrap(candidate.delay + (block.first - strongest.delay) / rate, hypothesis.config.pilot.period)
    turns = (candidate.doppler / rate - strongest.frequency) * hypothesis.period
    clear = hypothesis.window_en0 * candidate.power / strongest.power > 2 * SLICE_EN0
    return bool(
        abs(lag) > (_CLOSEST_MOVER if clear else HIDDEN_GAP) * hypothesis.replica.cell
        and abs(wrap(turns, 1.0)) * block.samples.size / hypothesis.period > 1
        and candidate.power > strongest.power * max(HIDDEN_LEVEL, SLICE_EN0 / hypothesis.window_en0)
    )


def _with_earliest(lock: Lock, detector: AnyDetector, window: float) -> Lock:
    """A fold shows only the paths that keep step with the lead. One that moves otherwise may be earlier."""
    for _ in range(_MOVING_PATHS):
        more = _with_next_path(lock, detector, window)
        if more is None or more.dwell.estimate.still[-1]:
            break
        hypothesis = more.hypothesis
        level = hypothesis.paths[-1].power / hypothesis.paths[0].power
        shown = hypothesis.reported[: hypothesis.config.paths]
        path_states = tuple(each._replace(hidden=i not in shown) for i, each in enumerate(hypothesis.paths))
        if level < max(FIRST_LEVEL, SLICE_EN0 / hypothesis.window_en0 * path_states[-1].hidden):
            break
        again = analyzed(pull_in(replace(hypothesis, paths=path_states), lock.dwell.block))
        if again is None:
            break
        lock = replace(again, likeness=lock.likeness)
    return lock


def _with_next_path(lock: Lock, detector: AnyDetector, window: float, hidden: bool = False) -> Lock | None:
    hypothesis, left = lock.hypothesis, lock.dwell.left
    config, strongest = hypothesis.config, hypothesis.paths[0]
    slices = lock.dwell.slices[:, 0]
    # The lead is still in spoilt slices, and in the scraps of a period at both ends.
    for spoilt in slices[slices["used"] == 0]:
        left.samples[spoilt["start"] - left.first : spoilt["end"] - left.first] = 0
    if config.pulse is None:
        left.samples[: slices["start"][0] - left.first] = left.samples[slices["end"][-1] - left.first :] = 0
    candidate = detector.detect(left.samples, config.pfa).candidate
    if hidden and candidate is not None and not _is_harmful_mover(hypothesis, candidate, left):
        return None
    if candidate is None or candidate.power < DYNAMIC_RANGE * strongest.power:
        return None
    turns = abs(candidate.doppler / hypothesis.rate - strongest.frequency) * left.samples.size
    if config.first_path and turns < _STILL:  # the fold has shown such paths
        return None
    outcome = lock_on(config, candidate, left, hypothesis)
    # Beside the lead, what is left of an echo has two lobes alike; the joint fit settles which.
    found = outcome.lock if isinstance(outcome, Refusal) else outcome
    if found is None:
        return None
    path_state = found.hypothesis.paths[0]._replace(hidden=hidden)
    lag = path_state.delay + path_state.drift * (strongest.time - path_state.time) - strongest.delay
    path_state = path_state._replace(delay=path_state.delay - lag + float(wrap(lag, hypothesis.period)))
    if abs(path_state.drift - strongest.drift) < 4 * math.sqrt(path_state.drift_variance):
        path_state = path_state._replace(drift=strongest.drift)
    if _is_image(hypothesis, path_state, left.samples.size):
        return None
    path_states = (*hypothesis.paths, path_state)
    more = analyzed(pull_in(replace(hypothesis, paths=path_states), lock.dwell.block))
    if more is None or more.hypothesis.noise > _WORSE * hypothesis.noise:
        return None
    path_states = more.hypothesis.paths
    apart = all(
        are_apart(hypothesis, a, b, window)
        for index, a in enumerate(path_states)
        for b in path_states[:index]
    )
    there = more.dwell.measured["en0"][-1] > 0.5 * detector.level(config.pfa) - detector.segments
    return replace(more, likeness=lock.likeness) if apart and there else None


def _is_image(hypothesis: Hypothesis, path_state: PathState, samples: int) -> bool:
    """A real pilot's image is the pilot again, at the opposite frequency."""
    strongest, config = hypothesis.paths[0], hypothesis.config
    mirror = strongest._replace(
        frequency=2 * (config.dc_frequency or 0.0) / hypothesis.rate - strongest.frequency
    )
    return (
        config.is_real
        and path_state.power < _IMAGE_LEVEL * strongest.power
        and not are_apart(hypothesis, mirror, path_state, samples)
    )
