"""Follow pilots through a whole capture, stopping cleanly on Ctrl-C or bad samples."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ddsdr.errors import InputError, require_callback, warn
from ddsdr.io.samples.recording import Chunk
from ddsdr.measure.inputs.options import CaptureSetup, MeasureOptions, Setup, for_capture
from ddsdr.measure.inputs.pilot_sets import Pilots, setups_for
from ddsdr.measure.inputs.source import Capture, Source, open_source
from ddsdr.measure.stream.feed import Step
from ddsdr.measure.stream.interleave import Interleaver
from ddsdr.measure.stream.interrupts import interrupt_deferred
from ddsdr.measure.stream.tracker import Batch, Tracker
from ddsdr.measure.summaries.text import not_found, of_several, summary_lines, without_nan
from ddsdr.measure.summaries.track_bins import TrackBins
from ddsdr.measure.summaries.unused_samples import full_rate_gain
from ddsdr.model.arrays import Array

if TYPE_CHECKING:
    from typing_extensions import Unpack


@dataclass(frozen=True, eq=False, repr=False)
class Track:
    """The result of `track`. It prints as the command's summary, and `plot_track` draws it.

    Attributes:
        rows: a structured array with the columns of `ddsdr estimate`; empty if `on_rows` took them.
        summary: what `ddsdr estimate --summary` writes, with None for a figure that is unknown.

    Example:
        >>> near, far = (ddsdr.gold_code(7, chip_rate=1e6, index=index) for index in (1, 2))
        >>> iq = ddsdr.simulate(far, delay=3.2e-6, snr_db=0, periods=100, sample_rate=4e6)
        >>> result = ddsdr.track(iq, [near, far], 4e6, interval=2e-3)
        >>> result.detected, [each.detected for each in result.pilots]
        (True, [False, True])
    """

    rows: Array
    summary: dict[str, Any]
    _bins: TrackBins | None
    _each: tuple[Track, ...] = ()

    @property
    def pilots(self) -> list[Track]:
        """Each pilot's own result, in the order given."""
        return list(self._each or [self])

    @property
    def detected(self) -> bool:
        """Whether any row of any pilot was locked. If not, `summary["failure"]` says why."""
        return bool(self.summary["detected"])

    def __repr__(self) -> str:
        return "\n".join(summary_lines(self.summary) + ([] if self.detected else [not_found(self.summary)]))


def track(
    capture: Capture,
    pilot: Pilots,
    sample_rate: float | None = None,
    *,
    channel: int = 0,
    aligned: bool = False,
    on_rows: Callable[[Array], object] | None = None,
    **options: Unpack[MeasureOptions],
) -> Track:
    """Measure through a whole capture, as `ddsdr estimate` does.

    Args:
        capture: a recording's path, a result of `open_recording`, or an array of shape (samples,) or
            (samples, channels).
        pilot: what was sent: a `Pilot`, its file, a folder of such files, or a list of these. Several are
            measured in one pass, and their rows have the column `pilot`.
        sample_rate: in hertz, for an array or a file that does not state it.
        channel: the one to measure, counted from 0.
        aligned: sample 0 starts a period, and each window is estimated by itself under the zero-mean prior.
        on_rows: is handed each batch of rows, which are then not kept, so that memory stays flat.
        options: those of `Receiver`, and `two_way`, `propagation_speed` (m/s), and one of
            `relative_to_first_path`, `reference_channel` and `calibration`. Each means what its flag does.

    Returns:
        The rows and their summary. A pilot that is not there is no error: see `Track.detected`.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, doppler=150, snr_db=20, periods=200, sample_rate=4e6)
        >>> result = ddsdr.track(iq, pilot, 4e6, interval=2e-3, carrier=915e6)
        >>> stretch = result.summary["stretches"][0]
        >>> print(f"{stretch['range_m']:.0f} m, {stretch['speed_mps']:.0f} m/s")
        959 m, -49 m/s
    """
    require_callback("on_rows", on_rows)
    setups = setups_for(pilot, options)
    with open_source(capture, sample_rate, channel, setups[0]) as source:
        run = Run(source, *setups, aligned=aligned, keep_bins=True)
        kept = [run.template]
        run.through(on_rows or kept.append)
    if run.stopped_by is not None:
        raise run.stopped_by
    return run.result(np.concatenate(kept))


class Run:
    """One capture on its way through a tracker, into each pilot's summary and plot bins.

    Attributes:
        template: no rows, with the columns of those that are handed on.
        sampling, summary: the first pilot's.
        stopped_by: what ended it early, if anything did. The rows before that point have been handed on.
        any_signal: whether some sample so far is not zero.
    """

    def __init__(
        self, source: Source, *setups: Setup, aligned: bool = False, keep_bins: bool = False
    ) -> None:
        source.require_in_step()
        self.source, self._setups = source, setups
        measured = source.measured
        self.opened = self._for_capture()
        self.tracker = Tracker(
            self.opened, aligned=aligned, first_sample=measured.first_sample, length=measured.length
        )
        reporters, self.samplings = self.tracker.reporters, [each.config.sampling for each in self.opened]
        self.summaries = [reporter.new_summary(aligned=aligned) for reporter in reporters]
        self.sampling, self.summary = self.samplings[0], self.summaries[0]
        self._table = Interleaver([reporter.template for reporter in reporters])
        self.template = self._table.template
        self._row_counts = [0] * len(setups)
        self.any_signal = False
        self.stopped_by: KeyboardInterrupt | InputError | None = None
        self._bins = [
            TrackBins(each.config.sampling.duration, each.config.remove_clutter) if keep_bins else None
            for each in self.opened
        ]

    @property
    def row_count(self) -> int:
        return sum(self._row_counts)

    def through(
        self,
        on_rows: Callable[[Array], object] = lambda rows: None,
        after_chunk: Callable[[int], object] = lambda samples: None,
    ) -> None:
        """Read the capture to its end. `after_chunk` may raise KeyboardInterrupt, to act as Ctrl-C does."""
        try:
            for chunks in zip(*(channel.chunks() for channel in self.source.channels), strict=True):
                with interrupt_deferred():
                    self._push(chunks, on_rows)
                after_chunk(len(chunks[0].samples))
        except (KeyboardInterrupt, InputError) as reason:
            self.stopped_by = reason
        try:
            with interrupt_deferred():
                try:
                    self._hand_on(self.tracker.finish(), on_rows)
                finally:
                    if len(rest := self._table.finish()):
                        on_rows(rest)
        except (KeyboardInterrupt, InputError) as reason:
            self.stopped_by = self.stopped_by or reason
        for summary in self.summaries:
            summary.finish()

    def result(self, rows: Array | None = None) -> Track:
        rows = self.template if rows is None else rows
        self._warn_if_inverted()
        if len(self.summaries) == 1:
            return Track(rows, self._facts(0), self._bins[0])
        each = tuple(
            Track(rows[rows["pilot"] == n], self._facts(n), bins) for n, bins in enumerate(self._bins)
        )
        whole = {"rows": self.row_count, "complete": self.stopped_by is None}
        return Track(rows, of_several([one.summary for one in each]) | whole, None, each)

    def _for_capture(self) -> list[CaptureSetup]:
        return for_capture(self._setups, self.source.measured.sample_rate, self.source.measured.carrier)

    def _warn_if_inverted(self) -> None:
        summary = next((each for each in self.summaries if each.looks_inverted), None)
        if summary is not None:
            drift_ppm = summary.drift.slope[0] * 1e6
            cure = "leave out" if self._setups[0].receiver.get("invert_spectrum") else "add"
            warn(
                f"the spectrum looks inverted: the delay drifts by {drift_ppm:+.3g} ppm, "
                f"and the Doppler implies {summary.expected_drift * 1e6:+.3g} ppm. Doppler and speed then "
                f"have the wrong sign; {cure} --invert-spectrum"
            )

    def _facts(self, pilot: int) -> dict[str, Any]:
        summary, tracker = self.summaries[pilot], self.tracker
        failure = tracker.failure_of(pilot)
        facts = {
            "capture": self.source.name,
            "detected": failure is None,
            "failure": failure,
            **tracker.reporters[pilot].facts(),
            "coherent_periods": self.samplings[pilot].periods,
            "full_rate_gain": full_rate_gain(
                self._setups[pilot].pilot, self.samplings[pilot], self.source.measured.sample_rate
            ),
            **tracker.reporters[pilot].findings(tracker.pilots[pilot].history.findings),
            "arrivals": summary.arrivals.figures() if summary.arrivals else None,
            "windows": summary.windows,
            "locked_windows": summary.locked,
            "outage_count": summary.outage_count,
            "outages": [asdict(outage) for outage in summary.outages],
            "jump_count": summary.drift.jump_count,
            "jumps_s": summary.drift.jumps,
            "boundaries": summary.boundaries,
            "drift_ppm": summary.drift.slope[0] * 1e6,
            "drift_std_ppm": summary.drift.slope[1] * 1e6,
            "drift_from_doppler_ppm": summary.expected_drift * 1e6,
            "looks_inverted": summary.looks_inverted,
            "paths": summary.paths(),
            "rows": self._row_counts[pilot],
            "complete": self.stopped_by is None,
            "stretch_count": summary.stretch_count,
            "stretches": summary.stretches(),
            "track_count": summary.tracks.count,
            "tracks": list(summary.tracks.listed.values()),
        }
        return dict(without_nan(facts))

    def _push(self, chunks: tuple[Chunk, ...], on_rows: Callable[[Array], object]) -> None:
        self.any_signal = self.any_signal or bool((np.abs(chunks[0].samples) > 0).any())
        self._hand_on(self.tracker.push_chunks(chunks, self.source.measured.boundaries), on_rows)

    def _on_step(self, step: Step) -> None:
        """For a run that reads more of the stream than its rows."""

    def _hand_on(self, batches: Iterable[Batch], on_rows: Callable[[Array], object]) -> None:
        for measured, reported, step in batches:
            self._on_step(step)
            summary, bins = self.summaries[step.pilot], self._bins[step.pilot]
            if len(reported):
                summary.add(measured, reported, self.tracker.reporters[step.pilot].carrier)
                if bins is not None:
                    bins.add(reported)
                self._row_counts[step.pilot] += len(reported)
                if len(ready := self._table.push(step.pilot, reported)):
                    on_rows(ready)
            if step.is_boundary:
                summary.boundary()
