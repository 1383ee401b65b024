"""Delay-Doppler Estimator."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import pmt

from ddsdr.errors import InputError, require_count, require_positive, warn
from ddsdr.io.results.calibration import Calibration
from ddsdr.io.samples.stamps import Gap
from ddsdr.measure.inputs.options import RangeOptions, Setup, for_capture
from ddsdr.measure.stream.tracker import Batch, Tracker
from ddsdr.model.arrays import Array
from flowgraph_blocks.messages import message_from_rows
from flowgraph_blocks.pilots import PilotLike, load_pilot
from flowgraph_blocks.radio_time import RadioClock, RadioTime, real_number
from flowgraph_blocks.relay import Piece, Relay, Tag

if TYPE_CHECKING:
    from typing_extensions import Unpack

STREAMS = (
    "delay_s",
    "doppler_hz",
    "snr_db",
    "locked",
    "delay_std_s",
    "doppler_std_hz",
    "gain_db",
    "phase_rad",
    "range_m",
    "speed_mps",
    "misfit_db",
)
_NAME = "Delay-Doppler Estimator"
_RATE_TOLERANCE = 1e-6
_STAMPS_KEPT = 3  # of the open stretch, of a gap that awaits its verdict, and of the one just read


class EstimatorOptions(RangeOptions, total=False):
    """Those of `ddsdr.track` that need only one stream."""

    relative_to_first_path: bool
    calibration: Calibration | str | os.PathLike[str] | None


class DelayDopplerEstimator(Relay):
    """Finds the pilot and follows it, or estimates each window of an aligned stream by itself.

    The float outputs, in the order of `STREAMS`, carry one item a window, for one path. The
    port "estimates" carries every row in full precision, in batches: see `rows_from_message`.
    A jump in `rx_time` is a gap, if the pilot's timing agrees. A change of `rx_freq` is a boundary, and so
    is a run of NaN. The flowgraph's `stop` first hands over the rows that are held back.

    Args:
        pilot: a pilot file, a scenario file, a Pilot or a Scenario.
        sample_rate: of the input, in samples per second. Below the bandwidth, it is taken as undersampled.
        aligned: the stream starts on a period boundary, and the delay is near zero.
        ignore_timestamps: count samples, and take no tag for a gap. A retune is still a boundary.
        wrap_delay: keep the delay and range streams within one period, from 0, as a plot wants them.
            Otherwise they are unwrapped, as the messages always are.
        stream_path: the path that the streams carry, counted from 0.
        options: those of `ddsdr.track` but `reference_channel`, such as `max_doppler`, `interval` and
            `two_way`. The carrier defaults to the first sample's `rx_freq`, then the pilot's.

    Example:
        >>> from gnuradio import blocks, gr
        >>> pilot = ddsdr.m_sequence(6, chip_rate=1e6)
        >>> iq = ddsdr.simulate(pilot, delay=3.2e-6, doppler=150, snr_db=20, periods=200, sample_rate=4e6)
        >>> top, source = gr.top_block(), blocks.vector_source_c(iq.tolist())
        >>> estimator = flowgraph_blocks.DelayDopplerEstimator(pilot, 4e6, interval=2e-3)
        >>> top.connect(source, estimator)
        >>> delays = blocks.vector_sink_f()
        >>> top.connect((estimator, 0), delays)
        >>> top.run()
        >>> print(f"{np.nanmean(delays.data()):.2e} s")
        3.20e-06 s
    """

    def __init__(
        self,
        pilot: PilotLike,
        sample_rate: float,
        *,
        aligned: bool = False,
        ignore_timestamps: bool = False,
        wrap_delay: bool = False,
        stream_path: int = 0,
        **options: Unpack[EstimatorOptions],
    ) -> None:
        name = os.fspath(pilot) if isinstance(pilot, str | os.PathLike) else None
        setup = Setup(load_pilot(pilot), options, EstimatorOptions, pilot_name=name)
        rate = require_positive("sample_rate", sample_rate)
        if require_count("stream_path", stream_path, 0) >= require_count("paths", options.get("paths") or 1):
            raise InputError(f"the streams are to carry path {stream_path}; raise paths to {stream_path + 1}")
        if wrap_delay and options.get("bursts"):
            raise InputError(
                "a burst's delay is its time of arrival, which has no period; turn off wrap_delay"
            )

        def new_tracker(tuned_to: float | None) -> Tracker:
            return Tracker(for_capture([setup], rate, tuned_to), aligned=aligned)

        super().__init__(
            _NAME,
            lambda: _Estimator(new_tracker, rate, ignore_timestamps, wrap_delay, stream_path),
            rate,
            [np.float32] * len(STREAMS),
            tag_keys=["rx_time", "rx_freq", "rx_rate"],
            message_port="estimates",
        )


class _Estimator:
    def __init__(
        self,
        new_tracker: Callable[[float | None], Tracker],
        rate: float,
        ignore_timestamps: bool,
        wrap_delay: bool,
        stream_path: int,
    ) -> None:
        self._wrap_delay, self._stream_path = wrap_delay, stream_path
        self._new_tracker, self._rate, self._ignore_timestamps = new_tracker, rate, ignore_timestamps
        self._tracker = new_tracker(None)
        self._clock = RadioClock(rate)
        self._pushed = 0
        self._origin: RadioTime | None = None  # the radio's time at time_s = 0
        self._earlier_origin: RadioTime | None = None  # before the latest jump, which may prove wild
        self._stamps: dict[int, RadioTime] = {}  # that may begin a stretch whose rows are still to come
        self._frequency: float | None = None

    def push(self, samples: Array, tags: list[Tag]) -> list[Piece]:
        first, pieces = self._pushed, []
        for offset, together in groupby(tags, lambda tag: tag.offset):
            gap = self._gap_at(offset, {pmt.symbol_to_string(tag.key): tag.value for tag in together})
            if offset == 0 and self._frequency is not None:
                self._tracker = self._new_tracker(self._frequency)  # it can still set the search
            elif gap is not None:
                pieces += self._feed(samples[self._pushed - first : offset - first])
                pieces += self._pieces(self._tracker.gap(gap, self._frequency))
        return pieces + self._feed(samples[self._pushed - first :])

    def flush(self) -> list[Piece]:
        return self._pieces(self._tracker.flush())

    def finish(self) -> list[Piece]:
        pieces = self._pieces(self._tracker.finish())
        if not self._tracker.detected:
            name = f" '{self._tracker.pilot_name}'" if self._tracker.pilot_name else ""
            warn(f"{_NAME}: the pilot{name} was not found: {self._tracker.failure}")
        return pieces

    def _gap_at(self, offset: int, values: dict[str, Any]) -> Gap | None:
        """What the tags on one sample declare."""
        rate, frequency = (real_number(values.get(key, pmt.PMT_NIL)) for key in ("rx_rate", "rx_freq"))
        if rate is not None and abs(rate - self._rate) > _RATE_TOLERANCE * self._rate:
            warn(
                f"{_NAME}: the radio reports {rate:.9g} S/s, not {self._rate:.9g}; "
                "set the sample rate to match, or the estimates are wrong"
            )
        time = RadioTime.from_pmt(values.get("rx_time", pmt.PMT_NIL))
        if time is None and "rx_time" in values:
            warn(f"{_NAME}: an rx_time tag is not (seconds, fraction), so gaps cannot be seen in it")
        repeats = rate is not None and frequency is not None and frequency == self._frequency
        gap = (
            None if self._ignore_timestamps else self._clock.gap_before(offset, time, repeats_tuning=repeats)
        )
        if time is not None and self._origin is None:
            self._origin = time.plus(-offset / self._rate)
        elif gap is not None and gap.withdraws:
            self._origin, self._stamps = self._earlier_origin, {}
        elif time is not None and gap is not None:
            self._earlier_origin, self._stamps[offset] = self._origin, time
        if frequency is not None and frequency != self._frequency:
            if self._frequency is None:
                self._tracker.reporter.retune(frequency)
            else:
                gap = replace(gap or Gap(), retuned=True)
            self._frequency = frequency
        return gap

    def _feed(self, samples: Array) -> list[Piece]:
        self._pushed += samples.size
        return self._pieces(self._tracker.push([samples])) if samples.size else []

    def _pieces(self, batches: Iterable[Batch]) -> list[Piece]:
        pieces = []
        for _, rows, step in batches:
            if step.start in self._stamps:
                self._origin = self._stamps[step.start].plus(-step.start / self._rate - step.lost_s)
            if rows.size:
                pieces.append(Piece(self._streams(rows), message=message_from_rows(rows, self._origin)))
        for offset in list(self._stamps)[:-_STAMPS_KEPT]:
            del self._stamps[offset]
        return pieces

    def _streams(self, rows: Array) -> list[Array]:
        """One item a window, whether or not the window has a row for the path."""
        windows, wanted = np.cumsum(rows["path"] == 0) - 1, rows["path"] == self._stream_path
        streams = {name: np.full(windows[-1] + 1, 0.0 if name == "locked" else np.nan) for name in STREAMS}
        for name in streams.keys() & set(rows.dtype.names or ()):
            streams[name][windows[wanted]] = rows[name][wanted]
        if self._wrap_delay:
            streams["delay_s"] = streams["delay_s"] % self._tracker.pilots[0].config.waveform.period
            streams["range_m"] = streams["delay_s"] * (self._tracker.reporter.metres or np.nan)
        return list(streams.values())
