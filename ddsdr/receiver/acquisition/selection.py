"""Which paths a track fits, and which of those it reports.

Paths that are still beside the strongest are selected from the path model. One that moves does not repeat
with the strongest, so no channel estimate shows it. It is acquired in what the known paths leave, which is
successive cancellation, and then all are fitted jointly. A hidden path is fitted only so that it biases no
other.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ddsdr.receiver import empirical
from ddsdr.receiver.acquisition.first_path import with_first_path
from ddsdr.receiver.acquisition.lock import Lock, best_guess
from ddsdr.receiver.acquisition.measured_replica import with_measured_replica
from ddsdr.receiver.acquisition.verify import verify_candidate
from ddsdr.receiver.channel.dwell import Dwell
from ddsdr.receiver.detection.detector import Candidate, Detection
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.loop.hypothesis import Hypothesis, PathState
from ddsdr.receiver.probabilities import CLEAR_SIGMAS

# Gives what a dwell's paths leave, and its highest peak; if asked, only near the strongest path's shift.
ResidualSearch = Callable[[Dwell, bool], tuple[Block, Detection]]

RESOLVED_CELLS = 0.5  # in delay or in Doppler
_MOST_HIDDEN_ECHOES = 2
_MOVING_FIRST_PATHS = 3  # tried
_STILL_CYCLES = 0.2  # against the strongest path's carrier, through a block
_ASTRAY = 1.1  # times the residual: a joint fit that leaves more has gone astray


def select_paths(lock: Lock, search: ResidualSearch, window: float) -> Lock:
    """`window` is the samples in which reported paths must be resolved."""
    config = lock.hypothesis.config
    if config.keeps_dwells and config.paths == 1 and not config.first_path:
        # The echoes are what is measured. But undersampled, their pull swings with the timing.
        return _with_hidden_echoes(lock) if config.undersampled else with_measured_replica(lock)
    if config.first_path:
        return _with_moving_first_path(with_first_path(lock), search, window)
    while len(lock.hypothesis.paths) < config.paths:
        more = _with_next_path(lock, *search(lock.dwell, False), window)
        if more is None:
            return _with_hidden_echoes(lock)
        lock = more
    return with_measured_replica(_with_hidden_echoes(_with_hidden_moving_echo(lock, search) or lock))


def _with_next_path(
    lock: Lock, residual: Block, detection: Detection, window: float, hidden: bool = False
) -> Lock | None:
    """With the path that was detected in the residual; None if the joint fit does not bear it out."""
    hypothesis, candidate = lock.hypothesis, detection.candidate
    if candidate is None or candidate.power < empirical.DYNAMIC_RANGE * hypothesis.strongest.power:
        return None
    # Beside a stronger path, what is left of an echo has two lobes alike. The joint fit settles which.
    found = best_guess(verify_candidate(hypothesis.config, candidate, residual, hypothesis))
    if found is None:
        return None
    path = _as_echo(hypothesis, found.hypothesis.strongest._replace(hidden=hidden))
    if _is_iq_image(hypothesis, path, residual.samples.size):
        return None
    more = lock.refitted(replace(hypothesis, paths=(*hypothesis.paths, path)))
    if more is None or more.hypothesis.noise > _ASTRAY * hypothesis.noise:
        return None
    paths = more.hypothesis.paths
    gaps = [hypothesis.cells_apart(a, b, window) for index, a in enumerate(paths) for b in paths[:index]]
    remains = more.dwell.measured["en0"][-1] > 0.5 * detection.threshold - detection.noise_en0
    return more if min(gaps) > RESOLVED_CELLS and remains else None


def _as_echo(hypothesis: Hypothesis, path: PathState) -> PathState:
    """In the strongest path's period, and with that one's drift unless its own clearly differs."""
    strongest = hypothesis.strongest
    lag = path.delay_at(strongest.time) - strongest.delay
    path = path._replace(delay=path.delay - lag + float(wrap(lag, hypothesis.period)))
    is_alike = abs(path.drift - strongest.drift) < CLEAR_SIGMAS * math.sqrt(path.drift_variance)
    return path._replace(drift=strongest.drift) if is_alike else path


def _is_iq_image(hypothesis: Hypothesis, path: PathState, samples: int) -> bool:
    """A real pilot's image is the pilot again, at the opposite frequency."""
    strongest, config = hypothesis.strongest, hypothesis.config
    image = strongest._replace(
        frequency=2 * (config.dc_frequency or 0.0) / hypothesis.rate - strongest.frequency
    )
    return (
        config.waveform.is_real
        and path.power < empirical.STRONGEST_IMAGE * strongest.power
        and hypothesis.cells_apart(image, path, samples) <= RESOLVED_CELLS
    )


def _with_hidden_echoes(lock: Lock) -> Lock:
    """With the few strong still echoes of a sparse channel, so that they bias neither delay nor phase."""
    tracked, resolved, hypothesis = lock.analysis.tracked, lock.analysis.resolved, lock.hypothesis
    if not tracked.misfit or resolved.misfit > empirical.SPARSE_MISFIT * tracked.misfit:
        return lock
    least = _least_hidden_level(hypothesis.window_en0 / lock.analysis.noise_share)
    powers, gaps, known = np.abs(resolved.gains) ** 2, resolved.gaps.min(axis=1), len(tracked.delays)
    echoes = [
        hypothesis.strongest.echo(resolved.delays[index] * hypothesis.rate, powers[index])
        for index in known + np.argsort(-powers[known:])
        # By energy: beside a pulse's gate, a path of any gain explains next to nothing.
        if gaps[index] > empirical.HIDDEN_GAP and resolved.energies[index] > least * resolved.energies[0]
    ]
    if not echoes:
        return lock
    return (
        lock.refitted(replace(hypothesis, paths=(*hypothesis.paths, *echoes[:_MOST_HIDDEN_ECHOES]))) or lock
    )


def _with_hidden_moving_echo(lock: Lock, search: ResidualSearch) -> Lock | None:
    hypothesis = lock.hypothesis
    if hypothesis.config.waveform.is_pulsed or hypothesis.window_en0 < empirical.BIASED_WINDOW_EN0:
        return None
    residual, detection = search(lock.dwell, True)
    if detection.candidate is None or not _biases_the_strongest(hypothesis, detection.candidate, residual):
        return None
    return _with_next_path(lock, residual, detection, residual.samples.size, hidden=True)


def _biases_the_strongest(hypothesis: Hypothesis, candidate: Candidate, block: Block) -> bool:
    """Whether the candidate is a moving echo that matters, and that the loop can keep apart."""
    strongest, rate = hypothesis.strongest, hypothesis.rate
    lag = wrap(candidate.delay + (block.first - strongest.delay) / rate, hypothesis.config.waveform.period)
    cycles = wrap((candidate.doppler / rate - strongest.frequency) * hypothesis.period, 1.0)
    level = candidate.power / strongest.power
    is_strong = hypothesis.window_en0 * level > 2 * empirical.SLICE_EN0
    closest = empirical.HIDDEN_GAP_IF_MOVING if is_strong else empirical.HIDDEN_GAP
    return bool(
        abs(lag) > closest * hypothesis.replica.cell
        and abs(cycles) * block.samples.size / hypothesis.period > 1
        and level > _least_hidden_level(hypothesis.window_en0)
    )


def _least_hidden_level(window_en0: float) -> float:
    """Relative to the strongest path. A weaker echo does no harm, or cannot be tracked."""
    return max(empirical.HIDDEN_LEVEL, empirical.SLICE_EN0 / window_en0)


def _with_moving_first_path(lock: Lock, search: ResidualSearch, window: float) -> Lock:
    """A path that moves against the strongest may be earlier than all the still ones."""
    for _ in range(_MOVING_FIRST_PATHS):
        residual, detection = search(lock.dwell, False)
        if detection.candidate is None:
            break
        shift = (detection.candidate.doppler - lock.hypothesis.doppler) / lock.hypothesis.rate
        if abs(shift) * residual.samples.size < _STILL_CYCLES:
            break
        more = _with_next_path(lock, residual, detection, window)
        if more is None or more.dwell.paths.is_still[-1]:
            break
        hypothesis = more.hypothesis
        shown = hypothesis.reported[: hypothesis.config.paths]
        paths = tuple(path._replace(hidden=index not in shown) for index, path in enumerate(hypothesis.paths))
        trackable = empirical.SLICE_EN0 / hypothesis.window_en0 if paths[-1].hidden else 0.0
        if paths[-1].power < max(empirical.FIRST_PATH_LEVEL, trackable) * paths[0].power:
            break
        if (again := lock.refitted(replace(hypothesis, paths=paths))) is None:
            break
        lock = again
    return lock
