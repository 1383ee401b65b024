"""Sound the channel: its power-delay profile, frequency response, delay spread and paths."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from ddsdr.errors import InputError, require_callback, require_finite, warn
from ddsdr.measure.inputs.options import CaptureSetup, MeasureOptions, Setup, for_capture
from ddsdr.measure.inputs.pilot_sets import OnePilot, one_setup
from ddsdr.measure.inputs.source import Capture, Source, open_source
from ddsdr.measure.sounding.impulse import ImpulseResponse, impulse_response
from ddsdr.measure.sounding.text import profile_lines, shared_bins
from ddsdr.measure.stream.tracker import feed_for
from ddsdr.measure.summaries.text import without_nan
from ddsdr.model.arrays import Array
from ddsdr.model.job import Job
from ddsdr.receiver.detection.integration import most_periods, usual_periods

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ddsdr.io.samples.recording import Chunk
    from ddsdr.measure.sounding.pool import Reading
    from ddsdr.measure.sounding.profiler import Profiler

LISTED_PATHS = 12
USUAL_DYNAMIC_RANGE_DB = 40.0
_DYNAMIC_RANGES_DB = (10.0, 50.0)  # no path is resolved further down
_NOTABLE_SHARE = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The channel through a capture or one interval. It prints as the command's report.

    Attributes:
        summary: what `ddsdr profile --json` prints, with None for a figure that is unknown.
        arrays: by name, what `ddsdr profile --arrays` stores: `delay_s` and `power_db`; `frequency_hz`,
            `response` and `response_std`; and for the whole capture `impulse_response` and the maps that
            `plot_profile` draws.
        intervals: a `Profile` for each interval, unless `on_interval` took them.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> echo = (5e-6, 0, -6)  # seconds, hertz and dB after the direct path
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, echoes=[echo], snr_db=20, periods=200, sample_rate=4e6)
        >>> room = ddsdr.profile(iq, pilot, 4e6)
        >>> room.detected, [f"{path['delay_s']:.1e} s" for path in room.paths]
        (True, ['3.2e-06 s', '8.2e-06 s'])
    """

    summary: dict[str, Any]
    arrays: dict[str, Array]
    intervals: tuple[Profile, ...] = ()
    _metres: float | None = None  # of range in a second of delay
    _job: Job | None = None

    @property
    def detected(self) -> bool:
        """Whether the pilot was found. If not, `summary["failure"]` says why."""
        return bool(self.summary["paths"])

    @property
    def paths(self) -> list[dict[str, float]]:
        """The resolved paths, as `Search.paths` has them."""
        return list(self.summary["paths"])

    def __repr__(self) -> str:
        return "\n".join(profile_lines(self.summary))


def profile(
    capture: Capture,
    pilot: OnePilot,
    sample_rate: float | None = None,
    *,
    channel: int = 0,
    dynamic_range_db: float = USUAL_DYNAMIC_RANGE_DB,
    on_interval: Callable[[Profile], object] | None = None,
    **options: Unpack[MeasureOptions],
) -> Profile:
    """Measure the channel through a whole capture, as `ddsdr profile` does.

    Args:
        capture, pilot, sample_rate, channel: as for `track`, with one pilot.
        dynamic_range_db: power further below the profile's peak does not count, 10 to 50.
        on_interval: is handed each interval's profile, which is then not kept, so that memory stays flat.
        options: as for `track`. `interval` or `coherent_periods` adds a profile for each such span, and
            `paths` is the most to resolve, by default 12.

    Returns:
        The figures and arrays. A pilot that is not there is no error: see `Profile.detected`.

    Example:
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> echo = (5e-6, 0, -6)  # seconds, hertz and dB after the direct path
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, echoes=[echo], snr_db=20, periods=200, sample_rate=4e6)
        >>> print(f"{ddsdr.profile(iq, pilot, 4e6).summary['rms_delay_spread_s']:.1e} s")
        2.0e-06 s
    """
    require_callback("on_interval", on_interval)
    given: Mapping[str, object] = {
        **options,
        "paths": LISTED_PATHS if options.get("paths") is None else options["paths"],
    }
    setup, kept = one_setup(pilot, given), list[Profile]()
    with open_source(capture, sample_rate, channel, setup) as source:
        whole = profile_source(source, setup, dynamic_range_db, on_interval or kept.append)
    if kept:
        whole.summary["intervals"] = [each.summary for each in kept]
    return replace(whole, intervals=tuple(kept))


def profile_source(
    source: Source,
    setup: Setup,
    dynamic_range_db: float,
    on_interval: Callable[[Profile], object] | None,
    after_chunk: Callable[[int], object] = lambda samples: None,
) -> Profile:
    # These load numba.
    from ddsdr.measure.sounding.one_sweep import read_sweep, sweeps_in
    from ddsdr.measure.sounding.profiler import Profiler
    from ddsdr.receiver.channel.sweep import sweep_length

    low, high = _DYNAMIC_RANGES_DB
    if not low <= require_finite("--dynamic-range-db", dynamic_range_db) <= high:
        raise InputError(
            f"--dynamic-range-db is {dynamic_range_db:g}; it must lie between {low:g} and {high:g}"
        )
    count = 0

    def hand_on(reading: Reading) -> None:
        nonlocal count
        count += 1
        if on_interval is not None:
            on_interval(Profile(without_nan(reading.figures), reading.arrays))

    source.require_in_step()
    measured = source.measured
    opened = for_capture([setup], measured.sample_rate, measured.carrier)[0].for_sounding()
    config, profiler = opened.config, Profiler(source, opened, dynamic_range_db, hand_on)
    stream = zip(*(channel.chunks() for channel in source.channels), strict=True)
    head = _first_chunks(stream, sweep_length(config))
    whole: Reading | None
    if sweeps := sweeps_in(opened, head):
        whole, failure = read_sweep(sweeps, profiler.reporter, dynamic_range_db), None
    else:
        failure = _track_into(profiler, opened, source, itertools.chain(head, stream), after_chunk)
        whole = profiler.finish()
    summary = {
        "capture": source.name,
        "detected": whole is not None,
        "failure": failure if whole is None else None,
        **({"paths": []} if whole is None else whole.figures),
        **profiler.reporter.facts(),
    }
    if whole is None:
        return Profile(summary, {})
    estimate, response = whole.still.estimate, whole.still.smooth_response
    if sweeps:  # its profile may cover only the response's start
        estimate = sweeps[0].estimate()[0]
        response = estimate.fitted
    is_sound = setup.is_sound and not measured.is_complex and bool(config.frequency_offset)
    impulse = impulse_response(config, response, estimate.period, whole.strongest, whole.origin, is_sound)
    summary |= {
        "resolution_s": whole.still.band.width,
        "doppler_span_hz": 0.0 if sweeps else profiler.doppler_span,
        "stretch_count": 1 if sweeps else profiler.stretch_count,
        "interval_count": count,
        "played_once": bool(sweeps),
        "impulse_response_start_s": impulse.start,
        "impulse_response_rate_hz": impulse.rate,
    }
    if summary["shared_share"] > _NOTABLE_SHARE:
        warn(shared_bins(summary))
    arrays = whole.arrays | ({} if sweeps else profiler.maps(whole)) | {"impulse_response": impulse.taps}
    job = setup.pilot.scenario.job if setup.pilot.scenario else None
    return Profile(without_nan(summary), arrays, (), profiler.reporter.metres, job)


def impulse_of(whole: Profile) -> ImpulseResponse:
    start, rate = (whole.summary[f"impulse_response_{name}"] for name in ("start_s", "rate_hz"))
    return ImpulseResponse(whole.arrays["impulse_response"], round(start * rate), rate)


def _first_chunks(stream: Iterator[tuple[Chunk, ...]], samples: int) -> list[tuple[Chunk, ...]]:
    head: list[tuple[Chunk, ...]] = []
    while samples > 0 and (chunks := next(stream, None)) is not None:
        head.append(chunks)
        samples -= len(chunks[0].samples)
    return head


def _track_into(
    profiler: Profiler,
    opened: CaptureSetup,
    source: Source,
    stream: Iterable[tuple[Chunk, ...]],
    after_chunk: Callable[[int], object],
) -> str:
    """Give the profiler the capture's dwells. Returns why there were none, in case there were none."""
    measured = source.measured
    feed = feed_for([_tracked(opened)], False, measured.first_sample, measured.length)
    for chunks in stream:
        for step in feed.push_chunks(chunks, measured.boundaries):
            profiler.push(step)
        after_chunk(len(chunks[0].samples))
    for step in feed.finish():
        profiler.push(step)
    return feed.failure_of(0) or "the two channels never hold the pilot at the same time"


def _tracked(opened: CaptureSetup) -> CaptureSetup:
    """A profile tracks the strongest path alone, in windows as long as the search that finds it."""
    config = opened.config
    window = max(usual_periods(config), min(config.sampling.periods, most_periods(config)))
    config = replace(config, paths=1, first_path=False, coherent_periods=window, profiling=True)
    return replace(opened, config=config)
