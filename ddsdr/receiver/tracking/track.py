"""One run of following the pilot, from a lock until it is lost."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import messages
from ddsdr.receiver.acquisition.lock import LEAST_PERIODS, Lock, Refusal, analyzed, is_pilot, with_filter
from ddsdr.receiver.acquisition.selection import are_apart, with_paths
from ddsdr.receiver.channel.analysis import analyze_channel, arrivals
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.channel.pull_in import Block, pull_in
from ddsdr.receiver.channel.readout import misfit_of, misfit_warning
from ddsdr.receiver.detection.detectors import AnyDetector
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.history import History
from ddsdr.receiver.loop.follow import INCOHERENT
from ddsdr.receiver.loop.hypothesis import Hypothesis, everywhere, run_loop, without_paths
from ddsdr.receiver.loop.state import LoopConfig
from ddsdr.receiver.rows import join
from ddsdr.receiver.tracking.lock_detector import Confirmation
from ddsdr.receiver.tracking.reestimation import Reviews
from ddsdr.receiver.tracking.row_writer import RowMaker

_SPAN_SAMPLES, _SPAN_SECONDS = 2**18, 0.05  # rows come in spans no longer than either
_SPAN_WINDOWS, _LONGEST_SPAN = 16, 5  # or, to hold so many windows, up to so many times longer
_FAST_SLICE = 1024  # samples: in a long window shorter slices would only cost time
_FAST_PIECE = 256
_PATHS_SAMPLES = 2**20  # the first wait for a missing path; it doubles up to 8 times that
_MERGED = 0.1  # in cells: two paths this close have become one
_EARLIER = 0.5  # in cells: a new path this far before the first starts the track again
_CLEAR_WINDOW = 25.0  # the score from which one window tells a pause from the pilot
_HEARD, _CLEAR_SLICE = 20, 20.0  # slices and their score, before the phase's scatter is blamed on the link
_LEAST_NOISE = 0.8  # of the appraised noise
_OUTSHONE = 4.0  # an echo this many times stronger than the lead ends the track


class ActiveTrack:
    """Follows span by span. The channel is reviewed before a span's rows go out, if it may have changed.

    Args:
        detector: searches for further paths.
        debt: evidence to be earned after the searched block, as a long silence asks.
        left: a copy of the samples, from which the paths are to be subtracted.
        pause: the samples of silence to follow through, for a transmitter that keeps its timing.
    """

    def __init__(
        self,
        lock: Lock,
        detector: AnyDetector,
        first: int,
        debt: float,
        history: History,
        left: SampleBuffer | None,
        pause: int = 0,
    ) -> None:
        self._hypothesis, self._analysis = lock.hypothesis, lock.analysis
        self._config, self._detector, self._history = lock.hypothesis.config, detector, history
        self._searched_until, self._left, self._pause = lock.dwell.block.end, left, pause
        self._first, self._origin = first, math.ceil(lock.hypothesis.first_period(first - 0.5))
        self._loop = self._new_loop()
        self._state = lock.hypothesis.state(self._loop, first)
        if lock.dwell.loop.slice_periods < self._loop.slice_periods:
            self._state.doubt_sweeps(first - lock.hypothesis.paths[0].time)
        self._rows = RowMaker(lock, history)
        count = len(lock.hypothesis.paths)
        self._confirmation = Confirmation(count, debt, self._searched_until)
        self._reviews = Reviews(count, lock.hypothesis.rate, lock.analysis.tracked.estimate.size)
        self._paths_searched, self._paths_wait = -math.inf, _PATHS_SAMPLES
        self._teeth = lock.teeth()
        self.lost = self._outdated = False
        self.refusal: Refusal | None = None

    @property
    def oldest(self) -> int:
        """The first sample that is still needed."""
        starts = [
            int(each["start"][0, 0]) for each in (self._confirmation.held, self._reviews.recent) if len(each)
        ]
        return min([*starts, self._sample_of(self._period)])

    @property
    def hypothesis(self) -> Hypothesis:
        """As of the last review."""
        return self._hypothesis

    @property
    def now(self) -> Hypothesis:
        return self._hypothesis.at(self._state)

    @property
    def confirmed(self) -> bool:
        return self._confirmation.confirmed

    @property
    def settled_until(self) -> int:
        """The first sample that no released slice holds."""
        held = self._confirmation.held
        return int(held["start"][0, 0]) if len(held) else self._sample_of(self._period)

    @property
    def awaited(self) -> int:
        """Where the next span's samples end. A margin lets the delay move, whatever has arrived."""
        return self._sample_of(self._span_end()) + self._margin

    def advance(self, buffer: SampleBuffer, last: bool) -> Array:
        """The rows that are now certain. After a loss the others are dropped, to be searched again."""
        rows = []
        while not self.lost:
            stop, end = self._span_end(), self.awaited
            ending = end > buffer.end
            if ending and not last:
                break
            first = max(self.oldest - self._margin, buffer.start)
            block = Block(buffer.take(first, end - first), first)
            loop = self._loop._replace(stop=stop, low=max(self._first, first), high=block.end + 1)
            slices = run_loop(loop, self._state, block.samples, first)
            self.lost = bool(self._state.status["lost"][0])
            ending = ending and self._period < stop
            rows.append(self._take(loop, slices, block, ending))
            if ending:
                break
        return join(rows)

    @property
    def _margin(self) -> int:
        return math.ceil(self._loop.period / 2) + 64

    @property
    def _period(self) -> int:
        return int(self._state.status["period"][0])

    def _sample_of(self, period: int) -> int:
        loop, delay = self._loop, self._state.delay[0]
        sent = period * loop.period + loop.onset + delay["value"] - delay["time"]
        return math.floor(delay["time"] + sent / (1 - delay["rate"]))

    def _new_loop(self) -> LoopConfig:
        hypothesis, window = self._hypothesis, self._config.sampling.periods
        gate = self._config.gate * hypothesis.rate
        # As short as the noise allows, since the phase must hold within a slice; but several to a window.
        quick = min(math.ceil(_FAST_SLICE / hypothesis.period), window // 4)
        slice_periods = max(hypothesis.slice_periods(), quick, math.ceil(24 / gate))
        piece = 1 if hypothesis.has_bits or slice_periods < 16 else max(1, int(_FAST_PIECE / gate))
        loop = hypothesis.loop(self._origin, window, slice_periods, piece)
        return loop._replace(
            patient_until=self._searched_until, pause=self._pause * (hypothesis.window_en0 > _CLEAR_WINDOW)
        )

    def _span_end(self) -> int:
        """Spans end where windows do, unless a window is longer."""
        loop, period = self._loop, self._period
        shortest = min(_SPAN_SAMPLES, _SPAN_SECONDS * self._hypothesis.rate) / loop.period
        wanted = max(
            1, int(min(max(_SPAN_WINDOWS * loop.window_periods, shortest), _LONGEST_SPAN * shortest))
        )
        left = loop.window_periods - (period - loop.origin) % loop.window_periods
        if left < 1.5 * wanted:
            return period + left + max(wanted - left, 0) // loop.window_periods * loop.window_periods
        return period + wanted

    def _take(self, loop: LoopConfig, slices: Array, block: Block, ending: bool) -> Array:
        if (folded := self._reviews.due(loop, slices, self.lost)) is not None:
            self._review(loop, folded, block)
        if self.refusal is not None:
            self.lost, slices = True, slices[:0]
        analysis, rate = self._analysis, self._hypothesis.rate
        slices["noise_share"], slices["bias_variance"] = analysis.noise_share, analysis.floors * rate**2
        if analysis.noise_share < 1:  # the misfit may have been less in some slices, but not the noise
            least = analysis.tracked.estimate.split.noise / np.maximum(slices["noise"], 1e-300)
            slices["noise_share"] = np.clip(_LEAST_NOISE * least, analysis.noise_share, 1.0)
        slices["misfit"] = misfit_of(self._hypothesis, analysis)
        self._count_teeth(loop, slices)
        if self._left is not None:
            there = everywhere(loop, slices, block.end if ending else None)
            left = self._left.samples[block.first - self._left.start :]
            without_paths(loop, there, block.samples, block.first, left)
        released = self._confirmation.release(slices, ending and not self.lost)
        rows = self._rows.push(self._hypothesis, loop, released, ending or self.lost)
        if len(rows) and (locked := rows[(rows["locked"] == 1) & (rows["path"] == 0)][-1:]).size:
            self._warn(locked[0], slices)
        if not (ending or self.lost):
            rows = join([rows, self._change_paths(loop, block)])
        return rows

    def _warn(self, row: Array, slices: Array) -> None:
        variance = float(row["delay_std_s"] ** 2 - row["delay_floor_s"] ** 2)
        self._history.say(misfit_warning(self._hypothesis, self._analysis, variance), topic="misfit")
        strongest = self._state.paths[0]
        restless = (
            np.isnan(row["phase_cycles"])
            and strongest["scatter"] > INCOHERENT
            and strongest["heard"] > _HEARD
        )
        if restless and len(slices) and np.median(slices["en0"][:, 0]) > _CLEAR_SLICE:
            self._history.say(messages.TOO_FAST)

    def _count_teeth(self, loop: LoopConfig, slices: Array) -> None:
        """State each pulse's doubt of its Doppler shift, and move it to a likelier tooth."""
        if not self._teeth:
            return
        fresh = slices[slices["start"][:, 0] >= self._searched_until]
        for index, (teeth, path_state) in enumerate(zip(self._teeth, self.now.paths, strict=False)):
            teeth.add(fresh[:, index], self._analysis.noise_share, loop.gate)
            slices["ambiguity_variance"][:, index] = teeth.doubt(self._hypothesis, path_state)
            if not (self._period - loop.origin) % loop.window_periods and (
                shift := teeth.nearest(self._hypothesis, path_state)
            ):
                teeth.move(shift)
                self._state.carrier["rate"][index] += shift
                self._state.paths["breaks"][index] += 1

    def _review(self, loop: LoopConfig, slices: Array, block: Block) -> None:
        estimate = ChannelEstimate(self._hypothesis, loop, slices, block.samples, block.first)
        self._analysis = analysis = analyze_channel(estimate, before=self._analysis)
        resolved = analysis.resolved
        if not is_pilot(analysis):
            self.refusal = Refusal("stranger", analysis.share)
        elif self._config.first_path:
            first = arrivals(resolved)[0]
            self._outdated = (
                estimate.lags[self._hypothesis.reported[0]] - resolved.delays[first]
            ) * estimate.width > _EARLIER
        elif self._config.paths == 1:
            self._history.findings.earlier_path = self._history.findings.earlier_path or analysis.earlier_path
            gaps = np.abs(resolved.delays) * estimate.width
            # By energy: beside a pulse's gate, a path of any gain explains next to nothing.
            strongest = max(resolved.energies[0], analysis.tracked.energies[0])
            if resolved.energies[gaps > 1].max(initial=0) > _OUTSHONE * strongest:
                self.refusal = Refusal("unsteady")
        hypothesis = replace(self.now, noise=float(self._state.status["noise"][0]))
        hypothesis = with_filter(hypothesis, analysis) or hypothesis
        self._state.paths["power"] = [path_state.power for path_state in hypothesis.paths]
        self._hypothesis = replace(hypothesis, replica=hypothesis.replica.near(estimate.doppler))
        loop, self._loop = self._loop, self._new_loop()
        if self._loop.table is not loop.table or self._loop.piece_periods != loop.piece_periods:
            self._reviews.forget(slices.shape[1])

    def _change_paths(self, loop: LoopConfig, block: Block) -> Array:
        """Between windows, drop the paths that have gone and seek missing ones. Returns the rows held."""
        nothing, hypothesis = join([]), self._hypothesis
        if len(hypothesis.paths) == self._config.paths == 1 and not self._config.first_path:
            return nothing
        used, held = self._reviews.recent, self._confirmation.held
        if len(held) or (self._period - loop.origin) % loop.window_periods or not len(used):
            return nothing
        path_states, window = self.now.paths, loop.window_periods * loop.period
        # Fitted to noise alone, a path scores 1.
        alive = used["en0"].mean(axis=0) > 1.5 + 4 / math.sqrt(len(used))
        kept = [0]
        for index in np.flatnonzero(alive[1:]) + 1:
            if all(
                are_apart(hypothesis, path_states[index], path_states[other], window, _MERGED)
                for other in kept
            ):
                kept.append(int(index))
        added: Lock | None = None
        now, reported = int(used["end"][-1, 0]), [index for index in kept if not path_states[index].hidden]
        if math.isinf(self._paths_searched):
            self._paths_searched = self._searched_until
        wait = min(self._paths_wait, self._paths_wait / _PATHS_SAMPLES * 0.25 * hypothesis.rate)
        if self._config.first_path:
            self.lost = self._outdated or hypothesis.reported[0] not in kept
            if self.lost:
                return self._rows.push(hypothesis, loop, used[:0], ending=True)
        elif len(reported) < self._config.paths and now - self._paths_searched >= wait:
            self._paths_searched, self._paths_wait = now, min(2 * self._paths_wait, 8 * _PATHS_SAMPLES)
            first = max(now - max(self._detector.length, round(LEAST_PERIODS * loop.period)), block.first)
            known = replace(hypothesis, paths=tuple(path_states[index] for index in reported))
            lock = analyzed(
                pull_in(known, Block(block.samples[first - block.first : now - block.first], first))
            )
            lock = None if lock is None else with_paths(lock, self._detector, window)
            if lock is not None and len(lock.hypothesis.reported) > len(reported):
                added, kept, self._paths_wait = lock, reported, _PATHS_SAMPLES
        if added is None and len(kept) == len(path_states):
            return nothing

        rows = self._rows.push(hypothesis, loop, used[:0], ending=True)
        state = self._state.of_paths(kept)
        self._hypothesis = replace(hypothesis, paths=tuple(path_states[index] for index in kept))
        self._teeth = [self._teeth[index] for index in kept if index < len(self._teeth)]
        floors = self._analysis.floors[kept]
        self._analysis = replace(self._analysis, floors=floors)
        if added is not None:
            new = added.hypothesis.state(loop, now)
            state = state.joined(new.of_paths(list(range(len(kept), len(new.paths)))))
            state.status["noise"] = added.hypothesis.noise
            self._hypothesis, self._analysis = added.hypothesis, added.analysis
            self._teeth += added.teeth()[len(kept) :]
        self._state, self._loop = state, self._new_loop()
        self._reviews.forget(len(state.paths))
        self._rows.change_paths(self._hypothesis, kept)
        return rows
