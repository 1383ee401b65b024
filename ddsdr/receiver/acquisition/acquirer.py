"""A blind search of one block, for one pilot or for several."""

from __future__ import annotations

from collections.abc import Sequence

from ddsdr.errors import InputError, require_count
from ddsdr.model.arrays import Array
from ddsdr.receiver.acquisition.lock import (
    LEAST_PERIODS,
    LONGER,
    Lock,
    Refusal,
    drift_may_settle,
    lock_on,
    on_longer_block,
)
from ddsdr.receiver.acquisition.selection import with_paths
from ddsdr.receiver.channel.pull_in import Block
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.detector import Detection, usual_periods
from ddsdr.receiver.detection.detectors import AnyDetector, fitting_detector

LOUD = 0.25  # of the power of all else: a pilot this strong is subtracted for the sake of the others


class Survey:
    """Searches `periods` for one pilot; by default one group, and it then fits on a few more.

    `quick` keeps to the usual group, however long the window.

    Attributes:
        found: after `run`, a lock, a refusal, or None if there was no peak.
    """

    def __init__(self, config: ReceiverConfig, periods: int | None = None, quick: bool = False) -> None:
        self.config, usual = config, usual_periods(config)
        given = config.coherent_periods
        if quick:
            given = usual
        elif config.interval is not None:  # a row's length says nothing of how long the phase holds
            given = min(given or 1, config.longest_sum)
        self.coherent = given or max(usual, min(config.pilot.coherent_periods, config.longest_sum))
        self.wanted = max(self.coherent, usual) if periods is None else require_count("periods", periods)
        if self.wanted < (given or 1):
            raise InputError(
                f"periods ({self.wanted}) is below coherent_periods ({given}); raise it or leave it out"
            )
        self.least_periods = given or 1
        self.periods = max(self.wanted, LEAST_PERIODS) if periods is None else self.wanted
        self.spare = LONGER if periods is None and not quick and config.needs_drift else 1  # times `length`
        self.found: Lock | Refusal | None = None
        self.detector: AnyDetector
        self.detection: Detection
        self.block: Block

    @property
    def lock(self) -> Lock | None:
        """The best guess, even if it is ambiguous."""
        return self.found.lock if isinstance(self.found, Refusal) else self.found

    @property
    def length(self) -> int:
        """The samples that it needs."""
        config = self.config
        pulse = config.gate * config.sampling.rate if config.gate < config.pilot.period else 0
        return round(self.periods * config.sampling.samples_per_period + pulse)

    def run(self, block: Block) -> None:
        config = self.config
        longer = Block(block.samples[: self.spare * self.length], block.first)
        self.block = block = Block(block.samples[: self.length], block.first)
        tries, self.found = [(span, False) for span in config.search_spans(self.coherent)], None
        tries += [(config.doppler_span, True)] * config.smears(self.wanted, config.doppler_span)
        for span, drifting in tries:
            self.detector = fitting_detector(
                config, self.coherent, self.wanted, block.samples.size, span, 0.0, drifting
            )
            self.detection = self.detector.detect(block.samples, config.pfa / len(tries))
            if not drifting:
                still = self.detector, self.detection
            if self.detection.candidate is not None:
                self.found = lock_on(config, self.detection.candidate, block)
                if (
                    isinstance(self.found, Refusal)
                    and drift_may_settle(self.found)
                    and longer.end > block.end
                ):
                    self.found = on_longer_block(self.found, longer)
                if not isinstance(self.found, Refusal) or self.found.reason not in ("stranger", "unsteady"):
                    break
        if self.found is None:
            self.detector, self.detection = still
            if is_inverted(self.detector, block.samples, self.detection):
                self.found = Refusal("inverted")
        if (lock := self.lock) is not None:
            lock = with_paths(lock, self.detector, block.samples.size)
            self.found = Refusal("ambiguous", lock=lock) if isinstance(self.found, Refusal) else lock


def is_inverted(detector: AnyDetector, samples: Array, detection: Detection) -> bool:
    """Whether the conjugated samples hold the pilot. A real-valued one fits both alike."""
    if detector.config.is_real:
        return False
    mirrored = detector.detect(samples.conj(), detector.config.pfa * 1e-3, at_least=1.5 * detection.score)
    return mirrored.candidate is not None


def peel(searches: Sequence[Survey], block: Block) -> list[int]:
    """Run the searches, each without the loud pilots of the others. Returns the loud ones, loudest first."""
    loud: list[int] = []
    taken: dict[int, Array] = {}
    left = block.samples

    def subtract(index: int, samples: Array) -> Array:
        lock = searches[index].lock
        taken[index] = samples * 0
        if lock is not None:
            rest = lock.dwell.left.samples
            taken[index][: rest.size] = samples[: rest.size] - rest
        return samples - taken[index]

    while quiet := [index for index in range(len(searches)) if index not in loud]:
        for index in quiet:
            searches[index].run(Block(left, block.first))
        levels = {
            index: lock.hypothesis.loudness for index in quiet if (lock := searches[index].lock) is not None
        }
        if len(searches) == 1 or max(levels.values(), default=0.0) < LOUD:
            break
        loud.append(max(levels, key=levels.__getitem__))
        left = subtract(loud[-1], left)
    # A fit takes a little of its neighbours with it, so each is made again without them.
    for index in loud if len(loud) > 1 else []:
        own = left + taken[index]
        searches[index].run(Block(own, block.first))
        left = subtract(index, own)
    return loud
