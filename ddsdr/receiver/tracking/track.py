"""One track: the loop's run from a lock until it is lost, dwell by dwell.

For each dwell it runs the loop, estimates the channel again if that may have changed, and lets the lock
detector release the slices that are certain. Those become rows.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical, messages
from ddsdr.receiver.acquisition.acquirer import Acquirer
from ddsdr.receiver.acquisition.identity import is_pilot
from ddsdr.receiver.acquisition.lock import Lock, Reason, Refusal
from ddsdr.receiver.acquisition.measured_replica import has_outlived_its_replica
from ddsdr.receiver.acquisition.plans import SearchPlan
from ddsdr.receiver.channel.analysis import analyze_channel, with_resolved_filter
from ddsdr.receiver.channel.dwell import LEAST_PERIODS, Dwell
from ddsdr.receiver.channel.readout import misfit_ratio, misfit_warning
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.history import History
from ddsdr.receiver.loop.follow import INCOHERENT
from ddsdr.receiver.loop.hypothesis import Hypothesis
from ddsdr.receiver.loop.lock_detector import Confirmation
from ddsdr.receiver.loop.run import run_loop, to_cancel, without_paths
from ddsdr.receiver.loop.state import LoopConfig
from ddsdr.receiver.probabilities import COAST_LLR, LOSS_LLR
from ddsdr.receiver.rows import join
from ddsdr.receiver.tracking.maintenance import PathMaintenance, surviving_paths
from ddsdr.receiver.tracking.reestimation import Reestimation
from ddsdr.receiver.tracking.row_writer import RowWriter

_DWELL_SAMPLES, _DWELL_SECONDS = 2**18, 0.05  # a dwell is no longer than either
_DWELL_WINDOWS, _LONGEST_DWELL = 16, 5  # or, to hold so many windows, up to so many times longer
_BUSY_RATE = 1e5  # samples a second, from which that saving of time is worth the rows' wait
_SOUNDING_SECONDS = 1.0  # where the dwells themselves are wanted
_QUICK_SLICE, _QUICK_PIECE = 1024, 256  # samples: in a long window, shorter ones would only cost time
_SETTLED_UPDATES = 20  # before the phase's scatter is blamed on the link


class ActiveTrack:
    """Starts at the sample `first`.

    Args:
        plan: searches for further paths.
        penalty: for the lock detector, after many searches.
        longest_pause: the samples of silence to coast through, for a transmitter that keeps its timing.
        residual: a copy of the samples, from which the paths are to be subtracted.

    Attributes:
        hypothesis: as of the last channel estimate.
        end_reason: why the track has ended; empty while it has not.
        refusal: set if that is because it would not be acquired any more.
        is_finished: it has reached the end of the samples.
    """

    def __init__(
        self,
        lock: Lock,
        history: History,
        acquirer: Acquirer,
        plan: SearchPlan,
        first: int,
        penalty: float,
        longest_pause: int,
        residual: SampleBuffer | None,
    ) -> None:
        self.hypothesis, self._analysis = lock.hypothesis, lock.analysis
        self.end_reason, self.is_finished = "", False
        self.refusal: Refusal | None = None
        self._config, self._history, self._residual = history.config, history, residual
        self._searched_until, self._longest_pause = lock.dwell.block.end, longest_pause
        self._first, self._origin = first, math.ceil(lock.hypothesis.periods_at(first - 0.5))
        self._loop = self._new_loop()
        self._state = lock.hypothesis.state(self._loop, first)
        count = len(lock.hypothesis.paths)
        self._confirmation = Confirmation(count, penalty, self._searched_until)
        self._reestimation = Reestimation(count, lock.hypothesis.rate, lock.analysis.tracked.estimate.size)
        self._maintenance = PathMaintenance(acquirer, plan, self._searched_until)
        self._writer = RowWriter(lock.hypothesis, history)
        self._prf_ambiguities = lock.prf_ambiguities()
        self._has_earlier_path = False
        self._dwells: list[Dwell] = []

    @property
    def now(self) -> Hypothesis:
        return self.hypothesis.at(self._state)

    @property
    def noise_share(self) -> float:
        return self._analysis.noise_share

    @property
    def is_confirmed(self) -> bool:
        return self._confirmation.is_confirmed

    @property
    def is_coasting(self) -> bool:
        return bool(self._state.status["cusum"][0] > COAST_LLR)

    @property
    def settled_until(self) -> int:
        """The first sample that no released slice holds."""
        held = self._confirmation.held
        return int(held["start"][0, 0]) if len(held) else self._sample_of(self._period)

    @property
    def oldest(self) -> int:
        """The first sample that is still needed."""
        kept = [each for each in (self._confirmation.held, self._reestimation.recent) if len(each)]
        return min([self._sample_of(self._period), *(int(each["start"][0, 0]) for each in kept)])

    @property
    def awaited(self) -> int:
        """Where the next dwell's samples end. A margin lets the delay move, whatever has arrived."""
        return self._sample_of(self._dwell_end()) + self._margin

    def advance(self, buffer: SampleBuffer, last: bool) -> Array | None:
        """Run one dwell, and give the rows that are now certain; None if its samples have yet to come.

        After a loss the uncertain slices are dropped, to be searched again.
        """
        stop, end = self._dwell_end(), self.awaited
        if end > buffer.end and not last:
            return None
        first = max(self.oldest - self._margin, buffer.start)
        block = buffer.block(first, end - first)
        loop = self._loop._replace(stop=stop, low=max(self._first, first), high=block.end + 1)
        slices = run_loop(loop, self._state, block)
        if self._state.status["lost"][0]:
            self.end_reason = f"the log-likelihood ratio has fallen by {LOSS_LLR:.1f}"
        self.is_finished = end > buffer.end and self._period < stop
        return self._rows_of(Dwell(self.hypothesis, block, loop, slices))

    def take_dwells(self) -> list[Dwell]:
        dwells, self._dwells = self._dwells, []
        return dwells

    def _rows_of(self, dwell: Dwell) -> Array:
        loop, slices = dwell.loop, dwell.slices
        if (chosen := self._reestimation.due(loop, slices, bool(self.end_reason))) is not None:
            self._estimate_channel(replace(dwell, slices=chosen))
        if self.refusal is not None:
            self.end_reason, slices = str(self.refusal), slices[:0]
        self._mark_errors(slices)
        self._resolve_prf_ambiguities(loop, slices)
        if self._residual is not None:
            present = to_cancel(loop, slices, dwell.block.end if self.is_finished else None)
            without_paths(
                loop, present, dwell.block, self._residual.samples[dwell.block.first - self._residual.start :]
            )
        released = self._confirmation.release(slices, self.is_finished and not self.end_reason)
        if self._config.keeps_dwells and released["used"].any():
            hypothesis = replace(self.now, replica=dwell.hypothesis.replica)
            self._dwells.append(replace(dwell, hypothesis=hypothesis, slices=released.copy()))
        is_over = self.is_finished or bool(self.end_reason)
        rows = self._writer.push(self.hypothesis, self._analysis.cause, loop, released, is_over)
        self._warn(rows, slices)
        if is_over or len(self._confirmation.held) or not self._is_between_windows:
            return rows
        return join([rows, self._maintain_paths(replace(dwell, slices=self._reestimation.recent))])

    def _estimate_channel(self, dwell: Dwell) -> None:
        self._analysis = analysis = analyze_channel(dwell, before=self._analysis)
        resolved, findings = analysis.resolved, self._history.findings
        if not is_pilot(analysis):
            self.refusal = Refusal(Reason.CROSS_CORRELATION, analysis.share)
        elif has_outlived_its_replica(analysis):
            self.refusal = Refusal(Reason.UNSTEADY)
        elif self._config.first_path:
            ahead = dwell.paths.lags[self.hypothesis.reported[0]] - resolved.delays[resolved.arrivals[0]]
            self._has_earlier_path = ahead * resolved.estimate.width > empirical.EARLIER_CELLS
        elif self._config.paths == 1:
            findings.earlier_path = findings.earlier_path or analysis.earlier_path
            # By energy: beside a pulse's gate, a path of any gain explains next to nothing.
            own = max(resolved.energies[0], analysis.tracked.energies[0])
            if resolved.energies[resolved.cells_from(0.0) > 1].max(initial=0) > empirical.HAND_OVER * own:
                self.refusal = Refusal(Reason.UNSTEADY)
        hypothesis = replace(self.now, noise=float(self._state.status["noise"][0]))
        hypothesis = with_resolved_filter(hypothesis, analysis) or hypothesis
        self._state.paths["power"] = [path.power for path in hypothesis.paths]
        self.hypothesis = replace(hypothesis, replica=hypothesis.replica.near(dwell.estimate.doppler))
        old, self._loop = self._loop, self._new_loop()
        if self._loop.table is not old.table or self._loop.piece_periods != old.piece_periods:
            self._reestimation.forget(len(hypothesis.paths))

    def _mark_errors(self, slices: Array) -> None:
        """Give the slices what the last channel estimate says of their residual and their bias."""
        analysis = self._analysis
        slices["noise_share"] = analysis.noise_share
        if analysis.noise_share < 1:  # the misfit may have been less in some slices, but not the noise
            least = empirical.LEAST_NOISE * analysis.tracked.estimate.noise.power
            slices["noise_share"] = np.clip(
                least / np.maximum(slices["noise"], 1e-300), analysis.noise_share, 1
            )
        slices["bias_variance"] = analysis.bias_variances * self.hypothesis.rate**2
        slices["misfit"] = misfit_ratio(self.hypothesis, analysis)

    def _resolve_prf_ambiguities(self, loop: LoopConfig, slices: Array) -> None:
        """State each pulse's ambiguity in Doppler, and between windows move to a likelier PRF."""
        if not self._prf_ambiguities:
            return
        fresh = slices[slices["start"][:, 0] >= self._searched_until]
        for index, (ambiguity, path) in enumerate(zip(self._prf_ambiguities, self.now.paths, strict=False)):
            ambiguity.add(fresh[:, index], self._analysis.noise_share, loop.gate)
            slices["ambiguity_variance"][:, index] = ambiguity.variance(self.hypothesis, path)
            if self._is_between_windows and (shift := ambiguity.correction(self.hypothesis, path)):
                ambiguity.move(shift)
                self._state.carrier["rate"][index] += shift
                self._state.paths["breaks"][index] += 1

    def _warn(self, rows: Array, slices: Array) -> None:
        locked = rows[(rows["locked"] == 1) & (rows["path"] == 0)][-1:]
        if not locked.size:
            return
        row, memory = locked[0], self._state.paths[0]
        if not self._config.keeps_dwells:  # or the misfit is what is being measured
            variance = float(row["delay_std_s"] ** 2 - row["delay_floor_s"] ** 2)
            self._history.warn(misfit_warning(self.hypothesis, self._analysis, variance), topic="misfit")
        scatters = memory["scatter"] > INCOHERENT and memory["updates"] > _SETTLED_UPDATES
        if scatters and np.isnan(row["phase_cycles"]) and len(slices):
            is_strong = np.median(slices["en0"][:, 0]) > empirical.MOST_EXPECTED_EN0
            self._history.warn(messages.TOO_FAST if is_strong else "")

    def _maintain_paths(self, recent: Dwell) -> Array:
        """Drop the paths that have gone, and add missing ones. Returns the rows that were held back."""
        config, hypothesis = self._config, self.hypothesis
        if not len(recent.slices) or (len(hypothesis.paths) == config.paths == 1 and not config.first_path):
            return join([])
        recent = replace(recent, hypothesis=replace(hypothesis, paths=self.now.paths))
        kept, added = surviving_paths(recent), None
        if config.first_path:
            if self._has_earlier_path or hypothesis.reported[0] not in kept:
                self.end_reason = "another path is now the first"
        elif (added := self._maintenance.with_missing_paths(recent, kept)) is not None:
            kept = [index for index in kept if not hypothesis.paths[index].hidden]
        if added is None and len(kept) == len(hypothesis.paths) and not self.end_reason:
            return join([])
        rows = self._writer.push(hypothesis, self._analysis.cause, recent.loop, recent.slices[:0], True)
        if not self.end_reason:
            self._change_paths(recent, kept, added)
        return rows

    def _change_paths(self, recent: Dwell, kept: list[int], added: Lock | None) -> None:
        """Go on with these of the paths, and with those that `added` has after them."""
        gone, now = len(self.hypothesis.paths) - len(kept), recent.samples[1]
        self._state = self._state.of_paths(kept)
        self._prf_ambiguities = [self._prf_ambiguities[i] for i in kept if i < len(self._prf_ambiguities)]
        self.hypothesis = replace(recent.hypothesis, paths=tuple(recent.hypothesis.paths[i] for i in kept))
        self._analysis = replace(self._analysis, bias_variances=self._analysis.bias_variances[kept])
        if added is not None:
            new = added.hypothesis.state(recent.loop, now)
            self._state = self._state.joined(new.of_paths(list(range(len(kept), len(new.paths)))))
            self._state.status["noise"] = added.hypothesis.noise
            self.hypothesis, self._analysis = added.hypothesis, added.analysis
            self._prf_ambiguities += added.prf_ambiguities()[len(kept) :]
        self._loop = self._new_loop()
        self._reestimation.forget(len(self.hypothesis.paths))
        self._writer.change_paths(self.hypothesis, kept)
        self._history.log(
            now, lambda: f"paths dropped: {gone}, added: {len(self.hypothesis.paths) - len(kept)}"
        )

    @property
    def _margin(self) -> int:
        return math.ceil(self._loop.period / 2) + 64

    @property
    def _period(self) -> int:
        """The next one that the loop will take."""
        return int(self._state.status["period"][0])

    @property
    def _is_between_windows(self) -> bool:
        return (self._period - self._origin) % self._loop.window_periods == 0

    def _sample_of(self, period: int) -> int:
        loop, delay = self._loop, self._state.delay[0]
        sent = period * loop.period + loop.onset + delay["value"] - delay["time"]
        return math.floor(delay["time"] + sent / (1 - delay["rate"]))

    def _new_loop(self) -> LoopConfig:
        hypothesis, window = self.hypothesis, self._config.sampling.periods
        # As short as the noise allows, since the phase must hold within a slice; but several to a window.
        quick = 1 if self._config.profiling else min(math.ceil(_QUICK_SLICE / hypothesis.period), window // 4)
        slice_periods = max(hypothesis.slice_periods(), quick)
        piece = (
            1 if hypothesis.has_bits or slice_periods < 16 else max(1, int(_QUICK_PIECE / hypothesis.gate))
        )
        pause = self._longest_pause if hypothesis.window_en0 > empirical.SLICE_EN0 else 0
        loop = hypothesis.loop(self._origin, window, slice_periods, piece)
        return loop._replace(hold_until=self._searched_until, longest_pause=pause)

    def _dwell_end(self) -> int:
        """A dwell ends where a window does, unless a window is longer."""
        loop, rate, window = self._loop, self.hypothesis.rate, self._loop.window_periods
        if self._config.keeps_dwells:
            wanted = max(LEAST_PERIODS, int(min(_DWELL_SAMPLES, _SOUNDING_SECONDS * rate) / loop.period))
        else:
            usual = min(_DWELL_SAMPLES, _DWELL_SECONDS * rate) / loop.period
            longest = _LONGEST_DWELL * usual if rate >= _BUSY_RATE else usual
            wanted = max(1, int(min(max(_DWELL_WINDOWS * window, usual), longest)))
        left = window - (self._period - loop.origin) % window
        wanted = max(wanted, min(2 * loop.slice_periods - 1, left))  # the longest slice, or the loop stalls
        if left < 1.5 * wanted:
            return self._period + left + max(wanted - left, 0) // window * window
        return self._period + wanted
