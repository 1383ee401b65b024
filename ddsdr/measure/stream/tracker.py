"""Samples in, reported rows out. The command, Python and the block all push into this."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from ddsdr.errors import require_flag
from ddsdr.io.samples.stamps import Gap
from ddsdr.measure.inputs.options import Setup
from ddsdr.measure.report.reporter import Reporter
from ddsdr.measure.stream.feed import Feed, Step
from ddsdr.model.arrays import Array
from ddsdr.receiver.bank import Bank


class Batch(NamedTuple):
    """The same rows as measured and as reported, and the step of the feed that they came from."""

    measured: Array
    reported: Array
    step: Step


class Tracker:
    """A feed, and a reporter for each pilot. Each method gives batches, and works as they are taken.

    Args:
        tuned_to: the radio frequency of the samples' 0 Hz, if known.
        length: the samples to come, if known.
        others: further pilots, with the same options. `reporter`, `detected` and `failure` are the first's.
    """

    def __init__(
        self,
        setup: Setup,
        sample_rate: float,
        tuned_to: float | None,
        *,
        aligned: bool = False,
        first_sample: int = 0,
        length: int | None = None,
        others: Sequence[Setup] = (),
    ) -> None:
        setups, aligned = [setup, *others], require_flag("aligned", aligned)
        pilots = [each.pilot for each in setups]

        def new_bank(first: int, *, reference: bool = False) -> Bank:
            options = setup.receiver_at(tuned_to, reference=reference)
            return Bank(pilots, sample_rate, aligned=aligned, first_sample=first, **options)

        self._feed = Feed(
            new_bank,
            None if setup.reference_channel is None else partial(new_bank, reference=True),
            sample_rate,
            first_sample=first_sample,
            length=length,
            aligned=aligned,
            bursts=setup.bursts,
            relative=setup.reference_channel is not None or setup.relative_to_first_path,
        )
        self.pilot_name = setup.pilot_name
        self.receivers = self._feed.banks[0].receivers
        self.reporters = [
            Reporter(each, receiver.sampling, sample_rate, tuned_to)
            for each, receiver in zip(setups, self.receivers, strict=True)
        ]
        self.reporter = self.reporters[0]

    @property
    def detected(self) -> bool:
        return self.failure_of(0) is None

    @property
    def failure(self) -> str:
        return self.failure_of(0) or ""

    def failure_of(self, pilot: int) -> str | None:
        """Why that pilot has no locked row; None if it has one."""
        for bank, where in zip(self._feed.banks, ("", "in the reference channel, "), strict=False):
            if not bank.receivers[pilot].detected:
                return where + bank.receivers[pilot].failure
        return None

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
            yield Batch(*reporter.report(step.rows, last=step.is_last), step)
            if step.tuned_to is not None:
                reporter.retune(step.tuned_to)
