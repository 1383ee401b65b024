"""The outcomes of an acquisition: a lock, which is the track's first dwell, or a refusal with its reason."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, replace

from ddsdr.receiver import messages
from ddsdr.receiver.acquisition.prf_ambiguity import PrfAmbiguity
from ddsdr.receiver.channel.analysis import ChannelAnalysis, analyze_channel, with_resolved_filter
from ddsdr.receiver.channel.dwell import Dwell
from ddsdr.receiver.channel.pull_in import pull_in
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.loop.hypothesis import Hypothesis
from ddsdr.units import format_quantity


@dataclass(frozen=True, eq=False)
class Lock:
    """`sidelobe` is the squared correlation of the pilot with its highest sidelobe."""

    dwell: Dwell
    analysis: ChannelAnalysis
    sidelobe: float = 0.0

    @classmethod
    def on(cls, dwell: Dwell, sidelobe: float = 0.0) -> Lock:
        """With any filter that the dwell shows in the replica, and pulses on their likeliest PRF."""
        lock = cls(dwell, analyze_channel(dwell), sidelobe)
        if (filtered := with_resolved_filter(lock.hypothesis, lock.analysis)) is not None:
            lock = lock._again(filtered)
        hypothesis = lock.hypothesis
        pairs = zip(lock.prf_ambiguities(), hypothesis.paths, strict=False)
        shifts = [ambiguity.correction(hypothesis, path) for ambiguity, path in pairs]
        if not any(shifts):
            return lock
        moved = zip(hypothesis.paths, shifts, strict=True)
        paths = tuple(path._replace(frequency=path.frequency + shift) for path, shift in moved)
        return lock._again(replace(hypothesis, paths=paths))

    @property
    def hypothesis(self) -> Hypothesis:
        return self.dwell.hypothesis

    def refitted(self, hypothesis: Hypothesis) -> Lock | None:
        """The lock of another hypothesis on the same block, which is how every path is added."""
        dwell = pull_in(hypothesis, self.dwell.block)
        return None if dwell is None else Lock.on(dwell, self.sidelobe)

    def prf_ambiguities(self) -> list[PrfAmbiguity]:
        """For each path of a pulse train, what the dwell says of its Doppler shift; else none."""
        if not self.hypothesis.config.waveform.is_pulsed or self.dwell.periods < 2:
            return []
        ambiguities = [PrfAmbiguity() for _ in self.hypothesis.paths]
        for ambiguity, slices in zip(ambiguities, self.dwell.slices.T, strict=True):
            ambiguity.add(slices, self.analysis.noise_share, self.dwell.loop.gate)
        return ambiguities

    def __str__(self) -> str:
        hypothesis = self.hypothesis
        delay = hypothesis.strongest.delay % hypothesis.period / hypothesis.rate
        return (
            f"delay {format_quantity(delay, 's', 6)}, "
            f"Doppler {format_quantity(hypothesis.doppler, 'Hz', 5)}, "
            f"drift {hypothesis.strongest.drift * 1e6:.3g} ppm, {len(hypothesis.paths)} of "
            f"{max(len(hypothesis.paths), len(self.analysis.resolved.delays))} paths fitted, which explain "
            f"{self.analysis.share:.0%} of the power that repeats"
        )

    def _again(self, hypothesis: Hypothesis) -> Lock:
        dwell = pull_in(hypothesis, self.dwell.block)
        return self if dwell is None else Lock(dwell, analyze_channel(dwell), self.sidelobe)


class Reason(enum.Enum):
    UNSTEADY = "the tracking loop cannot hold it"
    CROSS_CORRELATION = "it is another signal's cross-correlation"
    INVERTED = "the spectrum is inverted"
    OUTSIDE = "it lies outside the Doppler span"
    AMBIGUOUS = "another peak fits about as well"


@dataclass(frozen=True, eq=False)
class Refusal:
    """Why a peak gave no lock.

    Attributes:
        value: the Doppler shift of a pilot that lies outside, the share of the power that a cross-correlation
            explains, or the log-odds of an ambiguous peak against the next.
        best_guess: the lock on an ambiguous peak.
    """

    reason: Reason
    value: float = math.nan
    best_guess: Lock | None = None

    def message(self, config: ReceiverConfig) -> str:
        """The cause and its cure."""
        if self.reason is Reason.OUTSIDE:
            return messages.outside(config, self.value)
        if self.reason is Reason.CROSS_CORRELATION:
            return messages.cross_correlation(config, self.value)
        if self.reason is Reason.UNSTEADY:
            return messages.unsteady(config)
        return messages.INVERTED if self.reason is Reason.INVERTED else messages.AMBIGUOUS

    def __str__(self) -> str:
        figure = {
            Reason.OUTSIDE: f", at {self.value:.6g} Hz",
            Reason.CROSS_CORRELATION: f", and explains {self.value:.0%} of the power that repeats",
            Reason.AMBIGUOUS: f", with log-odds of {self.value:.1f} between them",
        }
        return self.reason.value + figure.get(self.reason, "")


def best_guess(outcome: Lock | Refusal | None) -> Lock | None:
    """The lock, even if it is ambiguous."""
    return outcome.best_guess if isinstance(outcome, Refusal) else outcome
