"""Samples in, reported rows out. The command, Python and the block all push into this."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ddsdr.errors import require_flag
from ddsdr.io.samples.recording import Chunk
from ddsdr.io.samples.stamps import Gap
from ddsdr.measure.inputs.options import CaptureSetup
from ddsdr.measure.integrity.monitor import IntegrityMonitor
from ddsdr.measure.report.reporter import Reporter
from ddsdr.measure.stream.feed import Feed, Step
from ddsdr.model.arrays import Array


class Batch(NamedTuple):
    """The same rows as measured and as reported, and the step of the feed that they came from."""

    measured: Array
    reported: Array
    step: Step


def feed_for(setups: Sequence[CaptureSetup], aligned: bool, first_sample: int, length: int | None) -> Feed:
    setup, channels = setups[0].setup, [[each.config for each in setups]]
    if setup.reference_channel is not None:
        channels.append([each.reference_config for each in setups])
    relative = setup.reference_channel is not None or setup.relative_to_first_path
    return Feed(channels, first_sample=first_sample, length=length, aligned=aligned, relative=relative)


class Tracker:
    """A feed, a reporter for each pilot, and a monitor of their rows.

    Each method gives batches, and works as they are taken.

    Args:
        setups: one for each pilot. `reporter`, `detected` and `failure` are the first one's.
        length: the samples to come, if known.
    """

    def __init__(
        self,
        setups: Sequence[CaptureSetup],
        *,
        aligned: bool = False,
        first_sample: int = 0,
        length: int | None = None,
    ) -> None:
        self._feed = feed_for(setups, require_flag("aligned", aligned), first_sample, length)
        self.pilot_name = setups[0].setup.pilot_name
        self.pilots = self._feed.banks[0].pilots
        self.reporters = [Reporter(each) for each in setups]
        self.reporter = self.reporters[0]
        self._monitor = IntegrityMonitor(setups, aligned=aligned)

    @property
    def detected(self) -> bool:
        return self.failure_of(0) is None

    @property
    def failure(self) -> str:
        return self.failure_of(0) or ""

    def failure_of(self, pilot: int) -> str | None:
        """Why that pilot has no locked row; None if it has one."""
        return self._feed.failure_of(pilot)

    def push_chunks(self, chunks: Sequence[Chunk], boundaries: Mapping[int, Gap]) -> Iterator[Batch]:
        return self._reported(self._feed.push_chunks(chunks, boundaries))

    def push(self, channels: Sequence[Array]) -> Iterator[Batch]:
        """`channels` holds equally many samples of the measured channel and of the reference, if any."""
        return self._reported(self._feed.push(channels))

    def gap(self, gap: Gap, tuned_to: float | None) -> Iterator[Batch]:
        """The recorder declares a break before the next sample."""
        return self._reported(self._feed.gap(gap, tuned_to))

    def flush(self) -> Iterator[Batch]:
        """The rows that are held back. Later samples start a new stretch."""
        return self._reported(self._feed.flush())

    def finish(self) -> Iterator[Batch]:
        return self._reported(self._feed.finish())

    def _reported(self, steps: Iterator[Step]) -> Iterator[Batch]:
        for step in steps:
            reporter = self.reporters[step.pilot]
            block = reporter.block(step.rows, last=step.is_last)
            self._monitor.push(step.pilot, block)
            yield Batch(block.measured, block.reported, step)
            if step.tuned_to is not None:
                reporter.retune(step.tuned_to)
