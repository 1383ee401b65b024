"""Search the start of a capture for pilots, and report their paths."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ddsdr.errors import InputError, warn
from ddsdr.measure.inputs.options import CaptureSetup, MeasureOptions, Setup, for_capture
from ddsdr.measure.inputs.pilot_sets import Pilots, setups_for
from ddsdr.measure.inputs.source import AnyChannel, Capture, Source, open_source
from ddsdr.measure.integrity.block import Block
from ddsdr.measure.integrity.monitor import IntegrityMonitor
from ddsdr.measure.report.reporter import Reporter, as_paths
from ddsdr.measure.stream.nan_runs import NanRuns
from ddsdr.measure.summaries.text import of_several, search_lines, without_nan
from ddsdr.model.arrays import Array
from ddsdr.model.job import Job
from ddsdr.receiver import ROW, Acquisition, PathEstimate
from ddsdr.receiver.blind_search import acquire_all
from ddsdr.receiver.config import ReceiverConfig

if TYPE_CHECKING:
    from typing_extensions import Unpack

_FAIR_SHARE = 0.25  # of the longest run between NaNs: an earlier run this long is searched instead
_ESTIMATES = [field.name for field in fields(PathEstimate) if field.name in (ROW.names or ())]


@dataclass(frozen=True, eq=False, repr=False)
class Search:
    """The result of `search`. It prints as the command's report, and `plot_search` draws it.

    Attributes:
        summary: what `ddsdr acquire --json` prints, with None for a figure that is unknown.
        acquisition: the measured channel's own result, before any reference, with its map. Of several
            pilots it is that with the highest score, and none has a map.

    Example:
        >>> near, far = (ddsdr.gold_code(7, chip_rate=1e6, index=index) for index in (1, 2))
        >>> iq = ddsdr.simulate(far, delay=3.2e-6, snr_db=0, periods=100, sample_rate=4e6)
        >>> found = ddsdr.search(iq, [near, far], 4e6)
        >>> found.detected, [each.detected for each in found.pilots], found.paths[0]["pilot"]
        (True, [False, True], 1)
    """

    summary: dict[str, Any]
    acquisition: Acquisition
    _metres: float | None  # of range in a second of delay
    _each: tuple[Search, ...] = ()
    _job: Job | None = None
    _is_tone: bool = False

    @property
    def pilots(self) -> list[Search]:
        """Each pilot's own result, in the order given."""
        return list(self._each or [self])

    @property
    def detected(self) -> bool:
        """Whether any pilot was found. If not, `summary["failure"]` says why."""
        return bool(self.summary["detected"])

    @property
    def paths(self) -> list[dict[str, float]]:
        """For each path its `delay_s`, `doppler_hz`, their errors and levels; range and speed if known."""
        return list(self.summary["paths"])

    def __repr__(self) -> str:
        return "\n".join(search_lines(self.summary))


def search(
    capture: Capture,
    pilot: Pilots,
    sample_rate: float | None = None,
    *,
    channel: int = 0,
    periods: int | None = None,
    **options: Unpack[MeasureOptions],
) -> Search:
    """Look for the pilot at the start of a capture, as `ddsdr acquire` does.

    Args:
        capture, pilot, sample_rate, channel, options: as for `track`.
        periods: how many to search in all; by default up to 64, and 10 ms.

    Returns:
        The paths, strongest first, with delays at the capture's first sample. A pilot that is not there is
        no error: see `Search.detected`.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> echo = (5e-6, 0, -6)  # seconds, hertz and dB after the direct path
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, echoes=[echo], snr_db=20, periods=200, sample_rate=4e6)
        >>> [f"{path['delay_s']:.1e} s" for path in ddsdr.search(iq, pilot, 4e6, paths=2).paths]
        ['3.2e-06 s', '8.2e-06 s']
    """
    setups = setups_for(pilot, options)
    with open_source(capture, sample_rate, channel, setups[0]) as source:
        return search_source(source, setups, periods, keep_map=True)


def search_source(source: Source, setups: Sequence[Setup], periods: int | None, *, keep_map: bool) -> Search:
    runs = _runs_to_search(source.channels, 2 * max(each.period for each in setups))
    opened = for_capture(setups, source.measured.sample_rate, source.measured.carrier)
    keeps_map = keep_map and len(setups) == 1
    found = _acquire(runs[0], [each.config for each in opened], source.measured, periods, keeps_map)
    references: Sequence[Acquisition | None] = [None] * len(setups)
    if (reference := source.reference) is not None:
        configs = [
            each.reference_config for each in for_capture(setups, reference.sample_rate, reference.carrier)
        ]
        references = _acquire(runs[1], configs, reference, periods, keep_map=False)
    monitor = IntegrityMonitor(opened)
    each = [
        _reported(source, *one, partial(monitor.push, pilot))
        for pilot, one in enumerate(zip(opened, found, references, strict=True))
    ]
    if len(each) == 1:
        return each[0]
    best = max(each, key=lambda one: (one.detected, one.acquisition.score_db))
    return replace(best, summary=of_several([one.summary for one in each]), _each=tuple(each))


def _reported(
    source: Source,
    opened: CaptureSetup,
    found: Acquisition,
    reference: Acquisition | None,
    check: Callable[[Block], None],
) -> Search:
    reporter = Reporter(opened)
    channels, failure = [_as_rows(found)], found.failure or None
    if reference is not None:
        channels.append(_as_rows(reference))
        if found.detected and not reference.detected:
            channels[0] = channels[0][:0]
            failure = f"the pilot is not in the reference channel, {opened.setup.relative_to}"

    block = reporter.block(channels, last=True)
    check(block)
    paths = as_paths(block.reported, (path.score_db for path in found.paths))
    summary = {
        "detected": bool(paths),
        "paths": paths,
        "capture": source.name,
        "failure": failure,
        "score_db": float(found.score_db),
        "threshold_db": float(found.threshold_db),
        "ambiguous": bool(found.ambiguous),
        "inverted": bool(found.inverted),
        "periods": int(found.periods),
        "max_doppler_hz": float(found.max_doppler),
        **reporter.facts(),
        **reporter.findings(found.findings),
    }
    job = opened.setup.pilot.scenario.job if opened.setup.pilot.scenario else None
    return Search(without_nan(summary), found, reporter.metres, (), job, opened.config.waveform.is_tone)


def _acquire(
    pieces: Iterator[tuple[int, Array]],
    configs: Sequence[ReceiverConfig],
    channel: AnyChannel,
    periods: int | None,
    keep_map: bool,
) -> list[Acquisition]:
    first_sample, first_piece = next(pieces, (channel.first_sample, np.zeros(0, np.complex64)))
    samples = itertools.chain([first_piece], (piece for _, piece in pieces))
    return acquire_all(samples, configs, periods=periods, first_sample=first_sample, keep_map=keep_map)


def _runs_to_search(channels: Sequence[AnyChannel], least_s: float) -> list[Iterator[tuple[int, Array]]]:
    """For each channel, (offset, samples) piece by piece. Delays are compared where these begin."""

    def of_channel(run: Iterator[tuple[int, list[Array]]], index: int) -> Iterator[tuple[int, Array]]:
        return ((offset, samples[index]) for offset, samples in run)

    if len({(each.sample_rate, each.first_sample) for each in channels}) == 1:
        copies = itertools.tee(_unbroken_run(channels, least_s), len(channels))
        return [of_channel(run, index) for index, run in enumerate(copies)]
    # Recordings at two rates cannot be cut alike, so they must be usable from the same moment.
    runs = [of_channel(_unbroken_run([each], least_s), 0) for each in channels]
    heads = [list(itertools.islice(run, 1)) for run in runs]
    starts = [head[0][0] / each.sample_rate for head, each in zip(heads, channels, strict=True) if head]
    if starts and max(starts) - min(starts) > least_s:
        raise InputError(
            f"the measured recording can be used from {starts[0]:.6f} s and the reference from "
            f"{starts[1]:.6f} s; open both at the same time, after any NaN"
        )
    return [itertools.chain(head, run) for head, run in zip(heads, runs, strict=True)]


def _unbroken_run(channels: Sequence[AnyChannel], least_s: float) -> Iterator[tuple[int, list[Array]]]:
    """An early run with no boundary and no NaN in any channel, as pieces of (offset, their samples)."""
    first = channels[0]
    nan_runs, started = NanRuns(first.first_sample, first.length, round(least_s * first.sample_rate)), False
    for chunks in zip(*(channel.chunks() for channel in channels), strict=False):
        chunk = min(chunks, key=lambda each: len(each.samples))
        if any(each.gap is not None for each in chunks):
            warn(
                f"the search stops at sample {chunk.offset:,}, where a new capture segment begins; "
                "use --start to search a later one"
            )
            return
        runs = nan_runs.usable([each.samples[: len(chunk.samples)] for each in chunks])
        nan_runs.require_mostly_finite(at_end=False)
        if started and not (runs and runs[0][0] == 0):
            return
        if runs:
            enough = 0 if started else _FAIR_SHARE * max(stop - start for start, stop in runs)
            start, stop = next(run for run in runs if run[1] - run[0] >= enough)
            yield chunk.offset + start, [each.samples[start:stop] for each in chunks]
            if stop < max(len(each.samples) for each in chunks):
                return
            started = True
    nan_runs.require_mostly_finite(at_end=True)


def _as_rows(found: Acquisition) -> Array:
    """The paths as one window's rows, which is what references work on."""
    paths = found.paths if found.detected else ()
    rows = np.zeros(len(paths), ROW)
    for name in _ESTIMATES:
        rows[name] = [getattr(path, name) for path in paths]
    rows["locked"], rows["path"] = 1, np.arange(len(paths))
    return rows
