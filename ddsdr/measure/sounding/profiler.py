"""Samples in, readings of the channel out: for each interval as it ends, and for the whole capture."""

from __future__ import annotations

import copy
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ddsdr.errors import InputError, warn
from ddsdr.io.samples.recording import Chunk
from ddsdr.measure.inputs.options import Setup
from ddsdr.measure.inputs.radio_response import gains_at
from ddsdr.measure.inputs.source import Source
from ddsdr.measure.report.reporter import Reporter
from ddsdr.measure.sounding.fold_sum import FoldSum, Placement, placement
from ddsdr.measure.sounding.motion import DopplerMap, Framer, Waterfall
from ddsdr.measure.sounding.pool import Pool, Reading, Start, decibels
from ddsdr.measure.sounding.sounder import Sounder, Sounding, fastest_shift
from ddsdr.measure.sounding.still import Band, Still, resolved
from ddsdr.measure.sounding.text import too_fast
from ddsdr.measure.stream.nan_runs import NanRuns
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.receiver.acquisition.lock import Lock
from ddsdr.receiver.blind_search import path_estimates
from ddsdr.receiver.channel.analysis import USUAL_PATHS, analyze_channel
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.channel.paths import DYNAMIC_RANGE
from ddsdr.receiver.config import ReceiverConfig

_FRAMES = 2048  # a capture is cut into about this many, but for the limit below
_LONGEST_FRAME = 4096  # samples, unless one period is longer
_FRAMES_PER_INTERVAL = 16
_FAST_LEVEL = 3e-3  # of the lead's power: a weaker echo beyond the Doppler span draws no warning
_RECEIVER_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)  # of a calibration's response


class Profiler:
    """Pools the soundings of one capture.

    Args:
        on_interval: is handed each interval's reading. Without it, intervals are not read.
        with_motion: also keep delay against time and against Doppler, which takes most of the time.
    """

    def __init__(
        self,
        source: Source,
        setup: Setup,
        threshold_db: float,
        on_interval: Callable[[Reading], object] | None = None,
        *,
        with_motion: bool = True,
    ) -> None:
        if setup.bursts or setup.receiver.get("remove_clutter"):
            flag = "--bursts" if setup.bursts else "--remove-clutter"
            raise InputError(f"a channel is measured from all that repeats in every period; leave out {flag}")
        source.require_in_step()
        measured = source.measured
        options = setup.receiver_at(measured.carrier)
        self._by_delay = bool(options.pop("first_path", False))
        config = ReceiverConfig(setup.pilot, measured.sample_rate, **options)
        if config.receiver_rate is None and config.sampling.rate < config.sampling.bandwidth:
            # The pilot's design rate would put harmonics in one bin that the capture has apart.
            options["receiver_rate"] = "full"
            config = ReceiverConfig(setup.pilot, measured.sample_rate, **options)
        self.config = config
        self._most_paths = config.paths
        self.reporter = Reporter(setup, config.sampling, measured.sample_rate, measured.carrier)
        self._threshold_db, self._on_interval, self._with_motion = threshold_db, on_interval, with_motion
        self._response = None if setup.calibration is None else setup.calibration.response
        self._interval = config.coherent_periods if on_interval is not None else None
        self._sounders = [Sounder(config) for _ in source.channels]
        self._waiting: list[deque[Sounding]] = [deque() for _ in source.channels]
        per_period = config.pilot.period * measured.sample_rate
        self._nan = NanRuns(measured.first_sample, measured.length, round(2 * per_period))
        self._periods = math.inf if measured.length is None else measured.length / per_period
        frame = min(
            self._periods / _FRAMES,
            _LONGEST_FRAME / config.sampling.samples_per_period,
            (self._interval or math.inf) / _FRAMES_PER_INTERVAL,
        )
        self._frame = max(1, round(frame))
        self._first_time = measured.first_sample / measured.sample_rate
        self._next: int | None = None  # the sample that would continue the open run
        self._lost = self._run = self._longest_run = 0
        self._any_signal = False
        self._whole: Pool | None = None
        self._open: tuple[int, Pool] | None = None
        self._stretch, self._place, self._offset, self._branch = -1, Placement(), 0, 0.0
        self._last_delay = math.nan
        # A frame that may go on in the next block: its stretch and number, its sum, and its samples.
        self._part: tuple[tuple[int, int], Array, int] | None = None
        self.stretch_count = 0

    @property
    def failure(self) -> str:
        if self._sounders[-1].failure and not self._sounders[0].failure:
            return f"in the reference channel, {self._sounders[-1].failure}"
        return self._sounders[0].failure or "the two channels never hold the pilot at the same time"

    @property
    def frame_s(self) -> float:
        return self._frame * self.config.pilot.period

    @property
    def doppler_span(self) -> float:
        return 0.5 / self.frame_s

    def push(self, chunks: Sequence[Chunk]) -> None:
        first = chunks[0]
        if first.gap is not None:
            self._end_run()
            self._lost += max(round(first.gap * self.config.sample_rate), 0)
        for start, stop in self._nan.usable([chunk.samples for chunk in chunks]):
            if self._next != first.offset + start:
                self._end_run()
                for sounder in self._sounders:
                    sounder.begin(first.offset + start + self._lost)
            self._next, self._run = first.offset + stop, self._run + stop - start
            self._any_signal = self._any_signal or bool(first.samples[start:stop].any())
            for sounder, waiting, chunk in zip(self._sounders, self._waiting, chunks, strict=True):
                waiting.extend(sounder.push(chunk.samples[start:stop]))
            self._pool_until(self._sounders[-1].cursor)
        self._nan.require_mostly_finite(at_end=False)

    def finish(self) -> Reading | None:
        """The whole capture's reading; None if the pilot was not found."""
        self._end_run()
        self._nan.require_mostly_finite(at_end=True)
        self._nan.tell_total()
        self.config.require_signal(self._longest_run, self._any_signal, 1)
        self._end_frame()
        self._end_interval()
        if self._whole is None:
            return None
        start = self._start if len(self._sounders) == 1 else None
        return self._whole.read(self.reporter, self._most_paths, self._by_delay, start)

    def maps(self, whole: Reading) -> dict[str, Array]:
        """The arrays of delay against time and against Doppler."""
        assert self._whole is not None and self._whole.map is not None
        framer, doppler_map = self._framer, self._whole.map
        times, total, moving = self._waterfall.powers(whole.still.amplitudes[framer.kept])
        powers = {"time_power_db": total, "time_moving_db": moving, "doppler_moving_db": doppler_map.power}
        return {
            "map_delay_s": whole.origin + framer.lags,
            "map_time_s": times,
            "map_doppler_hz": doppler_map.dopplers,
            **{name: decibels(whole.gain * power).astype(np.float32) for name, power in powers.items()},
        }

    def _end_run(self) -> None:
        if self._next is not None:
            for sounder, waiting in zip(self._sounders, self._waiting, strict=True):
                waiting.extend(sounder.end())
            self._pool_until(math.inf)
        self._next, self._run, self._longest_run = None, 0, max(self._longest_run, self._run)

    def _pool_until(self, sample: float) -> None:
        """A sounding waits until the reference channel has been heard for as long."""
        measured, references = self._waiting[0], self._waiting[-1]
        while measured and measured[0].samples[1] <= sample:
            self._pool(measured.popleft())
        needed = measured[0].samples[0] if measured else self._sounders[0].cursor
        while references is not measured and references and references[0].samples[1] <= needed:
            references.popleft()

    def _pool(self, sounding: Sounding) -> None:
        for periods, reference in self._spans(sounding):
            estimate = sounding.estimate(*sounding.samples_of(periods.start, periods.stop))
            if estimate is None:
                continue
            if self._whole is None:
                self._whole = self._begin(sounding, estimate)
            if sounding.stretch != self._stretch:
                self._begin_stretch(sounding, estimate, self._whole)
            self._add(self._whole, estimate, sounding, periods, reference)
            for part in self._cut(periods, self._interval):
                if self._interval is not None:
                    self._add_to_interval(self._interval, self._whole, sounding, part, reference)
                if self._with_motion:
                    for frame in self._cut(part, self._frame):
                        self._add_frame(sounding, frame)

    def _spans(self, sounding: Sounding) -> Iterator[tuple[range, Sounding | None]]:
        """The sounding's periods that count, each run with the reference channel's sounding of them."""
        periods, count = sounding.periods, sounding.hypothesis.first_period
        if len(self._waiting) == 1:
            yield periods, None
            return
        for reference in self._waiting[1]:
            first, stop = (round(count(sample)) for sample in reference.samples)
            if both := range(max(first, periods.start), min(stop, periods.stop)):
                yield both, reference

    def _cut(self, periods: range, length: int | None) -> list[range]:
        """At each multiple of `length` periods from the capture's start."""
        if length is None:
            return [periods]
        inner = range(periods.start + length - (periods.start + self._offset) % length, periods.stop, length)
        return [range(*ends) for ends in pairwise([periods.start, *inner, periods.stop])]

    def _begin(self, sounding: Sounding, estimate: ChannelEstimate) -> Pool:
        estimate = self._retuned(estimate)
        band, dwell = Band(estimate, self._threshold_db), sounding.dwell
        first = FoldSum(estimate)
        first.add(estimate, Placement(), sounding.dc_harmonic)
        still = Still(first, band, self._most_paths if self._with_motion else 1)
        self._framer = Framer(still)
        if self._with_motion:
            shift = fastest_shift(sounding, still.channel, _FAST_LEVEL)
            if abs(shift) > self.doppler_span:
                warn(too_fast(shift, self.doppler_span))
        time = sounding.samples[0] / sounding.hypothesis.rate
        self._waterfall = Waterfall(self._framer, time, self.frame_s)
        # The delay is carried back to the first sample, if the pilot is there from the start.
        if time - self._first_time < 1.5 * estimate.period:
            time = self._first_time
        block = replace(dwell.block, first=round(time * sounding.hypothesis.rate))
        analysis = analyze_channel(dwell.estimate)
        strongest = path_estimates(Lock(replace(dwell, block=block), analysis))[0]
        variance = (strongest.delay_std_s**2 - strongest.delay_floor_s**2) / dwell.estimate.split.noise
        self._start = Start(time, strongest.delay_s, variance)
        self._last_delay = strongest.delay_s
        return Pool(estimate, band, self._new_map(self._periods))

    def _retuned(self, estimate: ChannelEstimate) -> ChannelEstimate:
        """A Doppler shift moves the pilot, but not the receiver's filter.

        A loopback shows only both radios together, so the receiver's part is the one that fits best.
        """
        if self._response is None:
            return estimate
        here, there = (
            gains_at(self._response, estimate.frequencies + shift) for shift in (0.0, estimate.doppler)
        )
        change = np.log(there / here)
        if np.average(np.abs(change) ** 2, weights=np.abs(estimate.plain) ** 2) < DYNAMIC_RANGE:
            return estimate
        tries = [copy.copy(estimate) for _ in _RECEIVER_SHARES]
        for each, share in zip(tries, _RECEIVER_SHARES, strict=True):
            each.plain = estimate.plain * np.exp(share * change)
        return min(tries, key=lambda each: resolved(each, USUAL_PATHS).residual)

    def _begin_stretch(self, sounding: Sounding, estimate: ChannelEstimate, whole: Pool) -> None:
        """After a loss of lock, lay the channel over the one seen so far."""
        hypothesis, period = sounding.hypothesis, self.config.pilot.period
        if self.stretch_count:
            self._place = placement(estimate, Still(whole.folds, whole.band, 1).harmonics)
        self._stretch, self.stretch_count = sounding.stretch, self.stretch_count + 1
        since = sounding.samples[0] / hypothesis.rate - self._first_time
        self._offset = math.floor(since / period + 1e-3) - sounding.periods.start
        strongest = hypothesis.paths[0]
        delay = (strongest.delay + strongest.drift * (sounding.samples[0] - strongest.time)) / hypothesis.rate
        self._branch = period * round((self._last_delay - delay - self._place.delay) / period)

    def _new_map(self, periods: float) -> DopplerMap | None:
        return DopplerMap(self._framer, self.frame_s, periods / self._frame) if self._with_motion else None

    def _add(
        self,
        pool: Pool,
        estimate: ChannelEstimate,
        sounding: Sounding,
        periods: range,
        reference: Sounding | None,
    ) -> None:
        start, end = sounding.samples_of(periods.start, periods.stop)
        rate, place = sounding.hypothesis.rate, self._place
        pool.folds.add(estimate, place, sounding.dc_harmonic)
        pool.cover((start / rate, end / rate), round(estimate.count / sounding.hypothesis.period))
        if (found := sounding.strongest(start, end)) is not None:
            row = found[0]
            row["delay_s"] += self._branch + place.delay
            row["phase_rad"] = np.angle(place.gain * turn(row["phase_rad"] / (2 * np.pi)))
            row["gain_db"] += decibels(abs(place.gain) ** 2)
            # A pulse's SNR is that while it is on.
            row["snr_db"] += decibels(abs(place.gain) ** 2 * self.config.pilot.period / self.config.gate)
            self._last_delay = float(row["delay_s"][0])
        stretch = (sounding.stretch, reference and reference.stretch)
        pool.strongest.add(found, end - start, stretch)
        if reference is not None and (theirs := reference.strongest(start, end)) is not None:
            pool.reference.add(theirs, end - start, stretch)
            pool.reference_noise = theirs[1]

    def _add_to_interval(
        self, length: int, whole: Pool, sounding: Sounding, periods: range, reference: Sounding | None
    ) -> None:
        number = (periods.start + self._offset) // length
        if self._open is not None and self._open[0] != number:
            self._end_frame()
            self._end_interval()
        estimate = sounding.estimate(*sounding.samples_of(periods.start, periods.stop))
        if estimate is not None:
            self._open = self._open or (number, Pool(whole.folds, whole.band, self._new_map(length)))
            self._add(self._open[1], estimate, sounding, periods, reference)

    def _end_interval(self) -> None:
        opened, self._open = self._open, None
        if opened and self._on_interval and 2 * opened[1].periods >= min(self._interval or 0, self._periods):
            self._on_interval(opened[1].read(self.reporter, self._most_paths, self._by_delay))

    def _add_frame(self, sounding: Sounding, periods: range) -> None:
        key = sounding.stretch, (periods.start + self._offset) // self._frame
        if self._part is not None and self._part[0] != key:
            self._end_frame()
        start, end = sounding.samples_of(periods.start, periods.stop)
        if (estimate := sounding.estimate(start, end)) is not None:
            _, before, count = self._part or (key, np.zeros(1), 0)
            self._part = (
                key,
                before + self._framer(estimate, self._place) * estimate.count,
                count + estimate.count,
            )
            self._frame_time = (end - (count + estimate.count) / 2) / sounding.hypothesis.rate

    def _end_frame(self) -> None:
        part, self._part = self._part, None
        if part is None or part[2] < 0.6 * self._frame * self.config.sampling.samples_per_period:
            return
        key, frame = part[0], part[1] / part[2]
        self._waterfall.add(frame, self._frame_time)
        for pool in (self._whole, self._open and self._open[1]):
            if pool and pool.map is not None:
                pool.map.add(frame, *key)
