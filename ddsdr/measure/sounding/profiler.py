"""Dwells in, readings of the channel out: for each interval as it ends, and for the whole capture."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ddsdr.errors import warn
from ddsdr.measure.inputs.options import CaptureSetup
from ddsdr.measure.inputs.radio_response import gains_at
from ddsdr.measure.inputs.source import Source
from ddsdr.measure.report.reporter import Reporter
from ddsdr.measure.sounding.motion import DopplerMap, Framer, Waterfall
from ddsdr.measure.sounding.placement import Placement, placement
from ddsdr.measure.sounding.pool import Pool, Reading, Start, decibels
from ddsdr.measure.sounding.sounding import Sounding
from ddsdr.measure.sounding.still import Band, Still
from ddsdr.measure.sounding.text import too_fast
from ddsdr.measure.stream.feed import Step
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.receiver import empirical
from ddsdr.receiver.channel.analysis import USUAL_PATHS
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.channel.order import resolved_paths

_FRAMES = 2048  # a capture is cut into about this many, but for the limit below
_LONGEST_FRAME = 4096  # samples, unless one period is longer
_FRAMES_PER_INTERVAL = 16
_FAST_LEVEL = 3e-3  # of the strongest path's power: a weaker echo beyond the Doppler span draws no warning
_RECEIVER_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)  # of a calibration's response


class Profiler:
    """Adds up the dwells of one capture. The setup says how many paths, in which order, and the interval.

    Args:
        on_interval: is handed each interval's reading. Without it, intervals are not read.
        with_motion: also keep delay against time and against Doppler, which takes most of the time.
    """

    def __init__(
        self,
        source: Source,
        setup: CaptureSetup,
        threshold_db: float,
        on_interval: Callable[[Reading], object] | None = None,
        *,
        with_motion: bool = True,
    ) -> None:
        self._config, self.reporter = setup.config, Reporter(setup)
        self._threshold_db, self._on_interval, self._with_motion = threshold_db, on_interval, with_motion
        self._response = None if setup.calibration is None else setup.calibration.response
        self._interval = self._config.coherent_periods if on_interval is not None else None
        self._waiting: list[deque[Sounding]] = [deque() for _ in source.channels]
        self._heard_until = -math.inf  # in the last channel, in seconds
        measured, self._period = source.measured, self._config.waveform.period
        length = math.inf if measured.length is None else measured.length
        self._periods = length / measured.sample_rate / self._period
        frame = min(
            self._periods / _FRAMES,
            _LONGEST_FRAME / self._config.sampling.samples_per_period,
            (self._interval or math.inf) / _FRAMES_PER_INTERVAL,
        )
        self._frame = max(1, round(frame))
        self._first_time = measured.first_sample / measured.sample_rate
        self._whole: Pool | None = None
        self._open: tuple[int, Pool] | None = None
        # Of the present track: its number, its placement, and what takes its periods and delays to the
        # capture's.
        self._lock, self._place, self._period_offset, self._whole_periods = -1, Placement(), 0, 0.0
        self._last_delay = math.nan
        # A frame that may go on in the next dwell: its track and number, its sum and its fit's, its samples.
        self._part: tuple[tuple[int, int], Array, Array, int] | None = None
        self.stretch_count = 0

    @property
    def frame_s(self) -> float:
        return self._frame * self._period

    @property
    def doppler_span(self) -> float:
        return 0.5 / self.frame_s

    def push(self, step: Step) -> None:
        """A dwell waits until the reference channel has been heard for as long."""
        for waiting, dwells in zip(self._waiting, step.dwells, strict=True):
            waiting.extend(Sounding(*each) for each in dwells)
        measured, references, rate = self._waiting[0], self._waiting[-1], self._config.sampling.rate
        self._heard_until = step.rows[-1]["time_s"].max(initial=self._heard_until)
        is_alone = references is measured
        while measured and (is_alone or step.is_last or measured[0].samples[1] <= self._heard_until * rate):
            self._pool(measured.popleft())
        needed = measured[0].samples[0] if measured else step.rows[0]["time_s"].max(initial=0) * rate
        while not is_alone and references and references[0].samples[1] <= needed:
            references.popleft()

    def finish(self) -> Reading | None:
        """The whole capture's reading; None if the pilot was not found."""
        self._end_frame()
        self._end_interval()
        if self._whole is None:
            return None
        return self._read(self._whole, self._start if len(self._waiting) == 1 else None)

    def maps(self, whole: Reading) -> dict[str, Array]:
        """The arrays of delay against time and against Doppler."""
        assert self._whole is not None and self._whole.map is not None
        framer, doppler_map = self._framer, self._whole.map
        by_doppler = doppler_map.power  # which hands the last frames to the waterfall
        times, total, moving = self._waterfall.powers(whole.still.amplitudes[framer.kept])
        powers = {"time_power_db": total, "time_moving_db": moving, "doppler_moving_db": by_doppler}
        return {
            "map_delay_s": whole.origin + framer.lags,
            "map_time_s": times,
            "map_doppler_hz": doppler_map.dopplers,
            **{name: decibels(whole.gain * power).astype(np.float32) for name, power in powers.items()},
        }

    def _read(self, pool: Pool, start: Start | None = None) -> Reading:
        return pool.read(self.reporter, self._config.paths, self._config.first_path, start)

    def _pool(self, sounding: Sounding) -> None:
        for periods, reference in self._spans(sounding):
            if (estimate := sounding.estimate(periods)) is None:
                continue
            if self._whole is None:
                self._whole = self._begin(sounding, estimate)
            if sounding.lock != self._lock:
                self._begin_track(sounding, estimate, self._whole)
            self._add(self._whole, estimate, sounding, periods, reference)
            for part in self._cut(periods, self._interval):
                if self._interval is not None:
                    self._add_to_interval(self._interval, self._whole, sounding, part, reference)
                if self._with_motion:
                    for frame in self._cut(part, self._frame):
                        self._add_frame(sounding, frame)

    def _spans(self, sounding: Sounding) -> Iterator[tuple[range, Sounding | None]]:
        """The sounding's periods that count, each run with the reference channel's sounding of them."""
        if len(self._waiting) == 1:
            yield sounding.periods, None
            return
        for reference in self._waiting[1]:
            if both := sounding.periods_in(reference.samples):
                yield both, reference

    def _cut(self, periods: range, length: int | None) -> list[range]:
        """At each multiple of `length` periods from the capture's start."""
        if length is None:
            return [periods]
        first = periods.start + length - (periods.start + self._period_offset) % length
        ends = [periods.start, *range(first, periods.stop, length), periods.stop]
        return [range(*pair) for pair in pairwise(ends)]

    def _begin(self, sounding: Sounding, estimate: ChannelEstimate) -> Pool:
        estimate = self._retuned(estimate)
        band = Band(estimate, self._threshold_db)
        still = Still(estimate, sounding.dc_harmonic, band, self._config.paths if self._with_motion else 1)
        self._framer = Framer(still)
        if self._with_motion:
            shift = sounding.fastest_shift(still.model, _FAST_LEVEL)
            if abs(shift) > self.doppler_span:
                warn(too_fast(shift, self.doppler_span))
        time = sounding.samples[0] / sounding.rate
        self._waterfall = Waterfall(self._framer, time, self.frame_s)
        # The delay is carried back to the first sample, if the pilot is there from the start.
        if time - self._first_time < 1.5 * self._period:
            time = self._first_time
        self._start = Start(time, *sounding.delay_at(time))
        self._last_delay = self._start.delay
        return Pool(estimate, band, self._new_map(self._periods, self._waterfall.add))

    def _retuned(self, estimate: ChannelEstimate) -> ChannelEstimate:
        """A Doppler shift moves the pilot, but not the receiver's filter.

        A loopback shows only both radios together, so the receiver's part is the one that fits best.
        """
        if self._response is None:
            return estimate
        here, there = (
            gains_at(self._response, estimate.frequencies + each) for each in (0, estimate.doppler)
        )
        change = np.log(there / here)
        if np.average(np.abs(change) ** 2, weights=np.abs(estimate.pilot) ** 2) < empirical.DYNAMIC_RANGE:
            return estimate
        tries = [
            replace(estimate, pilot=estimate.pilot * np.exp(share * change)) for share in _RECEIVER_SHARES
        ]
        return min(tries, key=lambda each: resolved_paths(each, USUAL_PATHS).residual)

    def _begin_track(self, sounding: Sounding, estimate: ChannelEstimate, whole: Pool) -> None:
        """After a loss of lock, lay the channel over the one seen so far."""
        if self.stretch_count:
            self._place = placement(estimate, whole.still(1).harmonics)
        self._lock, self.stretch_count = sounding.lock, self.stretch_count + 1
        since = sounding.samples[0] / sounding.rate - self._first_time
        self._period_offset = math.floor(since / self._period + 1e-3) - sounding.periods.start
        step = self._last_delay - sounding.first_delay - self._place.delay
        self._whole_periods = self._period * round(step / self._period)

    def _new_map(
        self, periods: float, on_frame: Callable[[Array, float], object] | None = None
    ) -> DopplerMap | None:
        if not self._with_motion:
            return None
        return DopplerMap(self._framer, self.frame_s, periods / self._frame, on_frame)

    def _add(
        self,
        pool: Pool,
        estimate: ChannelEstimate,
        sounding: Sounding,
        periods: range,
        reference: Sounding | None,
    ) -> None:
        (start, end), place = sounding.samples_of(periods), self._place
        pool.add(
            estimate.relative_to(*place), sounding.dc_harmonic, (start / sounding.rate, end / sounding.rate)
        )
        if (found := sounding.strongest_row(start, end)) is not None:
            row = found[0]
            row["delay_s"] += self._whole_periods + place.delay
            row["phase_rad"] = np.angle(place.gain * turn(row["phase_rad"] / (2 * np.pi)))
            row["gain_db"] += decibels(abs(place.gain) ** 2)
            row["snr_db"] += decibels(abs(place.gain) ** 2)
            self._last_delay = float(row["delay_s"][0])
        locks = (sounding.lock, reference and reference.lock)
        pool.strongest.add(found, end - start, locks)
        if reference is not None and (theirs := reference.strongest_row(start, end)) is not None:
            pool.reference.add(theirs, end - start, locks)
            pool.reference_noise = theirs[1]

    def _add_to_interval(
        self, length: int, whole: Pool, sounding: Sounding, periods: range, reference: Sounding | None
    ) -> None:
        number = (periods.start + self._period_offset) // length
        if self._open is not None and self._open[0] != number:
            self._end_frame()
            self._end_interval()
        if (estimate := sounding.estimate(periods)) is not None:
            self._open = self._open or (number, Pool(whole.estimate, whole.band, self._new_map(length)))
            self._add(self._open[1], estimate, sounding, periods, reference)

    def _end_interval(self) -> None:
        opened, self._open = self._open, None
        if opened and self._on_interval and 2 * opened[1].periods >= min(self._interval or 0, self._periods):
            self._on_interval(self._read(opened[1]))

    def _add_frame(self, sounding: Sounding, periods: range) -> None:
        key = sounding.lock, (periods.start + self._period_offset) // self._frame
        if self._part is not None and self._part[0] != key:
            self._end_frame()
        if (estimate := sounding.estimate(periods)) is not None:
            _, total, fit, count = self._part or (key, np.zeros(1), np.zeros(1), 0)
            own, correction = sounding.strongest_fit(periods)
            total = total + self._framer(estimate, self._place, correction) * estimate.count
            fit, count = fit + own * estimate.count, count + estimate.count
            self._part = key, total, fit, count
            self._frame_time = (sounding.samples_of(periods)[1] - count / 2) / sounding.rate

    def _end_frame(self) -> None:
        part, self._part = self._part, None
        if part is None or part[3] < 0.6 * self._frame * self._config.sampling.samples_per_period:
            return
        key, frame, fit, count = part
        for pool in (self._whole, self._open and self._open[1]):
            if pool and pool.map is not None:
                pool.map.add(frame / count, fit / count, self._frame_time, *key)
