"""Verification: from a detector's peak to a lock or a refusal.

1. `pull_in` fits the peak, and gives a channel estimate.
2. If the peak explains little of what repeats, or the waveform has ambiguous peaks, all shifts of 1/T0 are
   searched in that estimate, and the fit moves to the peak that `ambiguity` chooses.
3. `identity` tells the pilot from another signal's cross-correlation.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ddsdr.receiver import empirical
from ddsdr.receiver.acquisition.ambiguity import Choice, choose_peak
from ddsdr.receiver.acquisition.identity import is_pilot
from ddsdr.receiver.acquisition.lock import Lock, Reason, Refusal
from ddsdr.receiver.acquisition.shifts import Peak, ShiftSearch
from ddsdr.receiver.channel.dwell import Dwell
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.channel.pull_in import pull_in, with_fine_frequency
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.detector import Candidate
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.loop.hypothesis import Hypothesis, PathState
from ddsdr.receiver.loop.replica import Replica
from ddsdr.receiver.probabilities import LIKELY_SIGMAS, SURE_SIGMAS

_MOST_MOVES = 2


def verify_candidate(
    config: ReceiverConfig, candidate: Candidate, block: Block, beside: Hypothesis | None = None
) -> Lock | Refusal:
    """`beside` has the paths that were taken out of the block, if the candidate is an echo of those."""
    rate = config.sampling.rate
    replica = Replica(config.form(candidate.doppler), beside.replica.roll_off if beside else None)
    drift_std = replica.cell / candidate.centre if candidate.drift else config.span.drift_std
    path = PathState(
        time=block.first + candidate.centre * rate,
        delay=block.first + candidate.delay * rate,
        delay_variance=candidate.delay_variance * rate**2,
        drift=candidate.drift,
        drift_variance=drift_std**2,
        frequency=candidate.doppler / rate,
        frequency_variance=candidate.doppler_variance / rate**2,
        power=candidate.power,
    )
    dc = None
    if config.dc_frequency is not None:
        dc = candidate.dc * np.exp(-2j * np.pi * config.dc_frequency / rate * block.first)
    hypothesis = Hypothesis(config, replica, (path,), candidate.noise * replica.noise_power, dc)
    hypothesis = with_fine_frequency(hypothesis, block, candidate.coherent)
    return verify(hypothesis, block, candidate.margin, beside.doppler if beside else None)


def verify(
    hypothesis: Hypothesis, block: Block, margin: float = math.inf, near: float | None = None
) -> Lock | Refusal:
    """`margin` is a pulse's log-odds against its next peak, which the detector has weighed."""
    config, dwell = hypothesis.config, pull_in(hypothesis, block)
    choice = Choice(Peak(0.0, 0.0, 1.0, 0.0), margin)
    for move in range(0 if config.waveform.is_pulsed else _MOST_MOVES):
        if dwell is None or (move and not _may_explain_little(dwell.estimate)):
            break
        found = _best_peak(dwell, near)
        if isinstance(found, Refusal):
            return found
        choice, replica = found
        if replica is dwell.estimate.replica and _cells_off(dwell.estimate, choice.peak) < 0.5:
            break
        dwell = pull_in(_moved(dwell, choice.peak, replica), block)
    return Refusal(Reason.UNSTEADY) if dwell is None else _judged(Lock.on(dwell, choice.sidelobe), choice)


def _judged(lock: Lock, choice: Choice) -> Lock | Refusal:
    hypothesis = lock.hypothesis
    config, doppler, prf = hypothesis.config, hypothesis.doppler, 1 / hypothesis.config.waveform.period
    # Beyond the span or among ambiguous peaks, the false-alarm rate beside interference is not known.
    must_explain = abs(doppler) >= config.span.searched + prf or choice.is_ambiguous
    if not is_pilot(lock.analysis, was_searched=True, must_explain=must_explain):
        return Refusal(Reason.CROSS_CORRELATION, lock.analysis.share)
    slack = SURE_SIGMAS * math.sqrt(hypothesis.strongest.frequency_variance) * hypothesis.rate
    slack += prf if config.waveform.is_pulsed else 0.0
    if config.max_doppler and abs(doppler) > config.max_doppler + slack:
        return Refusal(Reason.OUTSIDE, doppler)
    return Refusal(Reason.AMBIGUOUS, choice.margin, lock) if choice.is_ambiguous else lock


def _best_peak(dwell: Dwell, near: float | None) -> tuple[Choice, Replica] | Refusal:
    """Where in the estimate the pilot fits best, and the replica with which it does."""
    estimate, hypothesis = dwell.estimate, dwell.hypothesis
    config, span = hypothesis.config, hypothesis.config.span.searched
    explained = estimate.energy - estimate.residual_energy
    enough = empirical.SHARE_OF_ONE_PATH * (explained + estimate.misfit(estimate.residual_energy))
    explains_little = estimate.least_misfit(estimate.residual_energy) > 0 and explained < enough
    if explains_little or config.waveform.has_ambiguous_peaks:
        span = max(span, min(config.sampling.bandwidth, config.sampling.rate) / 4)
    search = ShiftSearch(estimate, span)
    choice = choose_peak(search, dwell, near)
    if not _may_explain_little(estimate) or choice.peak.explained > enough > explained:
        return choice, estimate.replica

    better = empirical.CLEARLY_BETTER * choice.peak.explained
    if not config.waveform.is_real:
        mirror = search.mirrored()
        if mirror.refined(mirror.highest()[0][:2])[0].explained > better:
            return Refusal(Reason.INVERTED)
    if explains_little and config.undersampled and estimate.replica.roll_off is None:
        narrow = search.narrowed(config.sample_rate, config.span.searched)  # an ordinary anti-alias filter
        behind = choose_peak(narrow, dwell, near)
        if behind.peak.explained > better:
            return behind, narrow.replica
    return choice, estimate.replica


def _may_explain_little(estimate: ChannelEstimate) -> bool:
    """Whether much more may repeat than the tracked path explains."""
    residual, noise = estimate.residual_energy, estimate.noise
    explained, most_misfit = estimate.energy - residual, residual
    if noise.is_known:
        most_misfit = max(estimate.misfit(residual), 0.0) + LIKELY_SIGMAS * noise.misfit_std
    return explained < empirical.SHARE_OF_ONE_PATH * (explained + most_misfit)


def _cells_off(estimate: ChannelEstimate, peak: Peak) -> float:
    return max(abs(peak.delay) * estimate.width, abs(peak.doppler - estimate.doppler) * estimate.period)


def _moved(dwell: Dwell, peak: Peak, replica: Replica) -> Hypothesis:
    hypothesis, estimate = dwell.hypothesis, dwell.estimate
    path, rate = hypothesis.strongest, hypothesis.rate
    path = path._replace(
        delay=path.delay + peak.delay * rate,
        frequency=path.frequency + (peak.doppler - estimate.doppler) * (1 - path.drift) / rate,
        power=path.power * abs(peak.gain) ** 2,
        drift_variance=max(path.drift_variance, (0.1 * path.drift) ** 2),
    )
    replica = replace(replica, form=hypothesis.config.form(path.frequency * rate))
    noise = max((estimate.energy - peak.explained) / estimate.freedom, estimate.noise.power)
    return replace(hypothesis, replica=replica, paths=(path,), noise=noise)
