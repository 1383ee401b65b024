"""From a peak to a lock: judge it by the share of the repeating power that it explains.

If that is low, search wider, then look for echoes, and only then refuse.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ddsdr.receiver.acquisition import ambiguity
from ddsdr.receiver.acquisition.prf_ambiguity import PrfAmbiguity
from ddsdr.receiver.channel.analysis import USUAL_PATHS, ChannelAnalysis, analyze_channel, is_tone
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.channel.pull_in import Block, Dwell, hypothesis_of, pull_in
from ddsdr.receiver.config import SPAN_SIGMAS, ReceiverConfig
from ddsdr.receiver.detection.detector import Candidate
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.loop.hypothesis import SLICE_EN0, Hypothesis, PathState

LEAST_PERIODS = 8  # rehearsed where there are so many, to see the repetition
LONGER = 6  # times the searched block, over which the drift is measured if twins need it
_LASTING = 0.5  # of the first block's score in a sample, which the longer one must keep
_MOST_MOVES = 2
_DOUBTFUL_SHARE = 0.75  # of what may repeat: below it, every shift is tried
# Beside interference a lock must top the residual's mean in power, and its peak in amplitude.
_OVER_THE_MEAN, _OVER_THE_REST = 22.0, 2.0
_OVER_THE_NEXT = 2.3  # in power, for the best peak of a search: by chance it is seldom twice the next
_NOISE_PEAK = 3.0  # what noise may add to that peak
_HIDDEN_ECHOES = 2  # fitted away beside the lead, without rows of their own
HIDDEN_LEVEL = 3e-3  # of the lead's power: weaker ones do no harm worth the work
HIDDEN_GAP = 1.2  # in cells: closer ones would cost more in noise than they take in bias
_SPARSE = 0.1  # of the misfit: what resolved paths may leave, to be taken for the whole channel


@dataclass(frozen=True, eq=False)
class Lock:
    """`likeness` is that of the pilot's closest sidelobe."""

    dwell: Dwell
    analysis: ChannelAnalysis
    likeness: float = 0.0

    @property
    def hypothesis(self) -> Hypothesis:
        return self.dwell.hypothesis

    def teeth(self) -> list[PrfAmbiguity]:
        """For each path of a pulse, what the block says of its Doppler shift; none for an unbroken pilot."""
        dwell = self.dwell
        if self.hypothesis.config.pulse is None or dwell.used["periods"].sum() < 2:
            return []
        teeth = [PrfAmbiguity() for _ in self.hypothesis.paths]
        for each, slices in zip(teeth, dwell.slices.T, strict=True):
            each.add(slices, self.analysis.noise_share, dwell.loop.gate)
        return teeth


@dataclass(frozen=True, eq=False)
class Refusal:
    """`value` is the pilot's Doppler shift if it is outside, or the share that it explains of a stranger.

    An ambiguous peak comes with its `lock`, for a caller who wants the best guess.
    """

    reason: Literal["unsteady", "stranger", "inverted", "outside", "ambiguous"]
    value: float = math.nan
    lock: Lock | None = None


def lock_on(
    config: ReceiverConfig, candidate: Candidate, block: Block, strongest: Hypothesis | None = None
) -> Lock | Refusal:
    """The strongest path that the candidate leads to; an echo, if `lead` was taken out of the block."""
    hypothesis = hypothesis_of(config, candidate, block, strongest.replica.roll_off if strongest else None)
    near = strongest.paths[0].frequency * strongest.rate if strongest else None
    return _settled(hypothesis, block, candidate.rivalled, near)


def drift_may_settle(found: Refusal) -> bool:
    """Whether only the choice among twins is open, which the drift over a longer block may settle."""
    return found.lock is not None and found.lock.hypothesis.config.needs_drift


def on_longer_block(found: Refusal, block: Block) -> Lock | Refusal:
    assert found.lock is not None
    again = _settled(found.lock.hypothesis, block, False, None)
    lock = again.lock if isinstance(again, Refusal) else again
    if lock is None:
        return found
    # A track that died on the way says nothing of the drift.
    rates = [each.dwell.measured["en0"][0] / each.dwell.block.samples.size for each in (found.lock, lock)]
    return again if rates[1] > _LASTING * rates[0] else found


def _settled(hypothesis: Hypothesis, block: Block, rivalled: bool, near: float | None) -> Lock | Refusal:
    config, choice = hypothesis.config, None
    for moves in range(_MOST_MOVES + 1):
        dwell = pull_in(hypothesis, block)
        if dwell is None:
            return Refusal("unsteady")
        if config.pulse is not None:  # its twins are the detector's to tell
            choice = ambiguity.Choice(ambiguity.Peak(0.0, 0.0, 1.0, 0.0), rivalled)
            break
        if moves == _MOST_MOVES or (choice is not None and not _is_doubtful(dwell.estimate)):
            break
        found = _look(dwell, near)
        if isinstance(found, Refusal):
            return found
        choice, estimate = found
        cells = max(
            abs(choice.peak.delay) * estimate.width,
            abs(choice.peak.doppler - estimate.doppler) * estimate.period,
        )
        if cells < 0.5 and estimate.replica is dwell.estimate.replica:
            break
        hypothesis = _moved(dwell, choice.peak, estimate)
    assert dwell is not None and choice is not None

    lock = analyzed(dwell)
    if lock is None:
        return Refusal("unsteady")
    strongest, rate = lock.hypothesis.paths[0], config.sampling.rate
    searched = abs(strongest.frequency) * rate < config.doppler_span + 1 / config.pilot.period
    if not (
        is_pilot(lock.analysis, searched=True)
        and ((searched and not choice.ambiguous) or lock.analysis.is_pilot)
    ):
        return Refusal("stranger", lock.analysis.share)
    slack = SPAN_SIGMAS * math.sqrt(strongest.frequency_variance) * rate
    if config.pulse is not None:
        slack += 1 / config.pilot.period
    if config.max_doppler is not None and abs(strongest.frequency) * rate > config.max_doppler + slack:
        return Refusal("outside", strongest.frequency * rate)
    lock = replace(lock, likeness=choice.likeness)
    return Refusal("ambiguous", lock=lock) if choice.ambiguous else lock


def analyzed(dwell: Dwell | None, most_paths: int = USUAL_PATHS) -> Lock | None:
    """With the radio's filter in the replica if the fold shows one, and pulses on their likeliest tooth."""
    if dwell is None:
        return None
    analysis = analyze_channel(dwell.estimate, most_paths)
    hypothesis = with_filter(dwell.hypothesis, analysis)
    if hypothesis is not None and (again := pull_in(hypothesis, dwell.block)) is not None:
        dwell, analysis = again, analyze_channel(again.estimate, most_paths)
    lock, hypothesis = Lock(dwell, analysis), dwell.hypothesis
    shifts = [
        teeth.nearest(hypothesis, path_state)
        for teeth, path_state in zip(lock.teeth(), hypothesis.paths, strict=False)
    ]
    if any(shifts):
        path_states = tuple(
            path_state._replace(frequency=path_state.frequency + shift)
            for path_state, shift in zip(hypothesis.paths, shifts, strict=True)
        )
        if (again := pull_in(replace(hypothesis, paths=path_states), dwell.block)) is not None:
            return Lock(again, analyze_channel(again.estimate, most_paths))
    return lock


def with_filter(hypothesis: Hypothesis, analysis: ChannelAnalysis) -> Hypothesis | None:
    """The hypothesis with the resolved filter, unless it has that one already."""
    estimate, resolved = analysis.tracked.estimate, analysis.resolved
    old, new = estimate.harmonics, resolved.estimate.harmonics
    scale = np.vdot(new, old).real / np.vdot(new, new).real
    change = np.vdot(old - scale * new, old - scale * new).real / np.vdot(old, old).real
    knots = 0 if resolved.roll_off is None else len(resolved.roll_off[0])
    if (
        change * analysis.tracked.explained < (10 + 2 * knots) * estimate.split.noise * estimate.colour
        or change < 1e-6
    ):
        return None
    path_states = tuple(
        path_state._replace(power=path_state.power * scale**2) for path_state in hypothesis.paths
    )
    return replace(
        hypothesis, replica=replace(hypothesis.replica, roll_off=resolved.roll_off), paths=path_states
    )


def is_pilot(analysis: ChannelAnalysis, searched: bool = False) -> bool:
    """Whether it explains what repeats, or else stands clear of whatever that is.

    More is asked of a peak that was `searched` for, since it is where noise and interference add up best.
    """
    if is_tone(analysis.tracked):
        return False
    if analysis.is_pilot:
        return True
    resolved = analysis.resolved
    estimate = resolved.estimate
    shifted = ambiguity.Shifted(
        estimate, ambiguity.sent_harmonics(estimate), 4 / estimate.period + abs(estimate.doppler)
    )
    _, powers = shifted.highest(estimate.wide_response(resolved.model, shifted.shifts))
    own, noise = resolved.energies.max(), estimate.split.noise * estimate.colour
    mean = (
        np.sum(np.abs(resolved.left * estimate.harmonics) ** 2)
        / np.vdot(estimate.harmonics, estimate.weigh(estimate.harmonics)).real
    )
    if searched and own < _OVER_THE_NEXT * powers.max(initial=0.0):
        return False
    highest = math.sqrt(powers.max(initial=0.0)) - _NOISE_PEAK * math.sqrt(noise)
    return bool(own > _OVER_THE_MEAN * mean and math.sqrt(own) > _OVER_THE_REST * highest)


def with_hidden_echoes(lock: Lock) -> Lock:
    """Also follow the few strong echoes of a sparse channel, so that they bias neither delay nor phase."""
    tracked, resolved, hypothesis = lock.analysis.tracked, lock.analysis.resolved, lock.hypothesis
    if not tracked.misfit or resolved.misfit > _SPARSE * tracked.misfit:
        return lock
    estimate, known = resolved.estimate, len(tracked.delays)
    one_window = hypothesis.window_en0 / lock.analysis.noise_share
    chosen = []
    for index in known + np.argsort(-np.abs(resolved.gains[known:])):
        gaps = np.abs(wrap(np.delete(resolved.delays, index) - resolved.delays[index], estimate.period))
        level = abs(resolved.gains[index] / resolved.gains[0]) ** 2
        if gaps.min() * estimate.width > HIDDEN_GAP and level > max(HIDDEN_LEVEL, SLICE_EN0 / one_window):
            chosen.append(index)
    if not chosen:
        return lock
    strongest = hypothesis.paths[0]
    echoes = [
        beside(strongest, resolved.delays[i] * hypothesis.rate, abs(resolved.gains[i]) ** 2)
        for i in chosen[:_HIDDEN_ECHOES]
    ]
    more = analyzed(pull_in(replace(hypothesis, paths=(*hypothesis.paths, *echoes)), lock.dwell.block))
    return lock if more is None else replace(more, likeness=lock.likeness)


def beside(strongest: PathState, lag: float, power: float, hidden: bool = True) -> PathState:
    """A still path, `lag` samples after the lead and of this power relative to it."""
    return strongest._replace(
        delay=strongest.delay + lag,
        power=strongest.power * power,
        delay_variance=strongest.delay_variance / min(power, 1.0),
        hidden=hidden,
    )


def _is_doubtful(estimate: ChannelEstimate) -> bool:
    """Whether much more may repeat than the lead explains."""
    explained = estimate.energy - estimate.left
    may_repeat = (
        max(estimate.misfit(estimate.left), 0.0) + 3 * estimate.split.doubt
        if estimate.split.known
        else estimate.left
    )
    return explained < _DOUBTFUL_SHARE * (explained + may_repeat)


def _look(dwell: Dwell, near: float | None) -> tuple[ambiguity.Choice, ChannelEstimate] | Refusal:
    """Where in the fold the pilot fits best, and the fold as that needs it."""
    estimate, hypothesis = dwell.estimate, dwell.hypothesis
    config, strongest = hypothesis.config, hypothesis.paths[0]
    explained = estimate.energy - estimate.left
    repeats = estimate.misfit(estimate.left) > 3 * estimate.split.doubt
    poor = repeats and explained < _DOUBTFUL_SHARE * (explained + estimate.misfit(estimate.left))
    everywhere = max(min(config.sampling.bandwidth, config.sampling.rate) / 4, config.doppler_span)
    span = everywhere if poor or math.isfinite(config.first_ambiguity) else config.doppler_span
    shifted = ambiguity.Shifted(estimate, ambiguity.sent_harmonics(estimate), span)
    drift = strongest.drift, math.sqrt(strongest.drift_variance)
    choice = ambiguity.choose(config, shifted, *drift, near)
    if (
        not _is_doubtful(estimate)
        or choice.peak.explained > _DOUBTFUL_SHARE * (explained + estimate.misfit(estimate.left)) > explained
    ):
        return choice, estimate
    if not config.is_real:
        mirror = ambiguity.mirrored(shifted, span)
        if (
            mirror.peaks(mirror.highest()[0][:2])[0].explained
            > ambiguity.CLEARLY_BETTER * choice.peak.explained
        ):
            return Refusal("inverted")
    if poor and config.undersampled and estimate.replica.roll_off is None:
        narrow = ambiguity.narrowed(shifted, config.sample_rate, config.doppler_span)
        behind = ambiguity.choose(config, narrow, *drift, near)
        if behind.peak.explained > ambiguity.CLEARLY_BETTER * choice.peak.explained:
            return behind, narrow.estimate
    return choice, estimate


def _moved(dwell: Dwell, peak: ambiguity.Peak, estimate: ChannelEstimate) -> Hypothesis:
    hypothesis = dwell.hypothesis
    strongest, rate = hypothesis.paths[0], hypothesis.rate
    frequency = strongest.frequency + (peak.doppler - estimate.doppler) * (1 - strongest.drift) / rate
    path_state = strongest._replace(
        delay=strongest.delay + peak.delay * rate,
        frequency=frequency,
        power=strongest.power * abs(peak.gain) ** 2,
    )
    path_state = path_state._replace(
        drift_variance=max(strongest.drift_variance, (0.1 * strongest.drift) ** 2)
    )
    replica = replace(estimate.replica, form=hypothesis.config.form(frequency * rate))
    noise = max((estimate.energy - peak.explained) / estimate.freedom, estimate.split.noise)
    return replace(hypothesis, replica=replica, paths=(path_state,), noise=noise)
