"""The acquirer: a block of samples and a search plan in, a lock or a refusal out.

    detect → (again along the range walk) → verify → (again on a longer block) → select the paths

It is the only caller of the detectors, and every command reaches them through it. This is search,
verification and hand-over as in a GNSS receiver (Kaplan and Hegarty, Understanding GPS/GNSS).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.acquisition.lock import Lock, Reason, Refusal, best_guess
from ddsdr.receiver.acquisition.plans import SearchPlan
from ddsdr.receiver.acquisition.selection import select_paths
from ddsdr.receiver.acquisition.verify import verify, verify_candidate
from ddsdr.receiver.channel.dwell import Dwell
from ddsdr.receiver.detection.detector import Detection
from ddsdr.receiver.detection.detectors import AnyDetector, detector_for, periods_in
from ddsdr.receiver.detection.integration import is_smeared
from ddsdr.receiver.front.buffer import Block, SampleBuffer
from ddsdr.receiver.history import History
from ddsdr.units import format_quantity

LONGER_BLOCK = 6  # times a plan's block, over which the drift is measured if ambiguous peaks need it
_UNDER_THE_NOISE = 0.2  # of the block's energy
_SMEARED_CELLS = 8.0  # of Doppler
_QUICK_COST = 2**18  # cells
_NEARBY_CYCLES = 1.5  # in a period: how far from the strongest path's shift a quick search looks
_KEPT_DETECTORS = 8
_WORTH_A_WIDER_SEARCH = (Reason.CROSS_CORRELATION, Reason.UNSTEADY)


@dataclass(frozen=True, eq=False)
class Attempt:
    """One search. `outcome` is None if no peak passed the threshold."""

    plan: SearchPlan
    block: Block
    detector: AnyDetector
    detection: Detection
    outcome: Lock | Refusal | None
    took_longer_block: bool = False


class Acquirer:
    def __init__(self, history: History) -> None:
        self._config, self._history = history.config, history
        self._detectors: dict[SearchPlan, AnyDetector] = {}
        self._undecided: Attempt | None = None  # it waits for a longer block

    @property
    def may_need_longer_block(self) -> bool:
        """Whether the drift can settle what the waveform leaves ambiguous."""
        waveform = self._config.waveform
        return bool(self._config.carrier) and not waveform.is_pulsed and waveform.has_ambiguous_peaks

    def detector(self, plan: SearchPlan, available: float = math.inf) -> AnyDetector:
        """For the plan, or for as much of it as so many samples hold."""
        plan = replace(plan, periods=periods_in(self._config, available + 2, plan.periods))
        detector = self._detectors.pop(plan, None) or detector_for(
            self._config, plan.coherent, plan.periods, plan.span, plan.centre, plan.drifting
        )
        self._detectors[plan] = detector
        if len(self._detectors) > _KEPT_DETECTORS:
            del self._detectors[next(iter(self._detectors))]
        return detector

    def attempt(
        self, plan: SearchPlan, samples: SampleBuffer, first: int, last: bool, pfa: float, mirror_cells: float
    ) -> Attempt | None:
        """Search from the sample `first`. None if it needs more samples; it must then be called alike again.

        Args:
            last: no more samples will come.
            mirror_cells: where there is no peak, a search that costs fewer cells than this is made again with
                the spectrum inverted.
        """
        length, available = plan.block_length(self._config), samples.end - first
        if self._undecided is None and available < length + 2 and not last:
            return None
        attempt = self._undecided or self._search(plan, samples.block(first, length), pfa, mirror_cells)
        self._undecided, outcome = None, attempt.outcome
        is_ambiguous = isinstance(outcome, Refusal) and outcome.reason is Reason.AMBIGUOUS
        if is_ambiguous and self.may_need_longer_block and not plan.is_exact:
            if available < LONGER_BLOCK * length and not last:
                self._undecided = attempt
                return None
            if available > length:
                attempt = self._on_longer_block(attempt, samples.block(first, LONGER_BLOCK * length))
        self._history.log(first, lambda: _described(attempt))
        return attempt

    def acquire(self, plans: Sequence[SearchPlan], block: Block) -> Attempt:
        """Try each plan on the start of the block, and select the paths of the first lock."""
        samples, attempts = SampleBuffer.of(block), list[Attempt]()
        last_still, pfa = [plan for plan in plans if not plan.drifting][-1], self._config.pfa / len(plans)
        for plan in plans:
            try_mirror = plan is last_still and not any(each.outcome for each in attempts)
            attempt = self.attempt(plan, samples, block.first, True, pfa, math.inf if try_mirror else 0)
            assert attempt is not None
            attempts.append(attempt)
            outcome = attempt.outcome
            may_be_sidelobe = isinstance(outcome, Refusal) and outcome.reason in _WORTH_A_WIDER_SEARCH
            if outcome is not None and not may_be_sidelobe:
                break
        attempt = ([each for each in attempts if each.outcome] or [attempts[plans.index(last_still)]])[-1]
        if (lock := best_guess(attempt.outcome)) is None:
            return attempt
        lock = self.with_paths(lock, attempt.plan, attempt.block.samples.size)
        outcome = attempt.outcome
        return replace(
            attempt, outcome=replace(outcome, best_guess=lock) if isinstance(outcome, Refusal) else lock
        )

    def with_paths(self, lock: Lock, plan: SearchPlan, window: float) -> Lock:
        """The lock with all the paths that the options ask for, as far as `window` samples resolve them."""

        def search(dwell: Dwell, nearby: bool) -> tuple[Block, Detection]:
            wide = self.detector(plan, dwell.block.samples.size)
            doppler = dwell.hypothesis.doppler
            if nearby and (wide.cost > _QUICK_COST or abs(doppler) > plan.span):
                span = min(plan.span, _NEARBY_CYCLES / self._config.waveform.period)
                return self.search_residual(dwell, SearchPlan(plan.coherent, plan.periods, span, doppler))
            return self.search_residual(dwell, plan)

        return select_paths(lock, search, window)

    def search_residual(
        self, dwell: Dwell, plan: SearchPlan, pfa: float | None = None
    ) -> tuple[Block, Detection]:
        """What the dwell's paths leave, and its highest peak."""
        residual = dwell.residual()
        samples, first, slices = residual.samples, residual.first, dwell.slices[:, 0]
        # The paths are still in the spoilt slices, and in the scraps of a period at both ends.
        for spoilt in slices[slices["used"] == 0]:
            samples[spoilt["start"] - first : spoilt["end"] - first] = 0
        if not dwell.hypothesis.config.waveform.is_pulsed:
            samples[: dwell.samples[0] - first] = samples[dwell.samples[1] - first :] = 0
        return residual, self._detect(plan, samples, pfa or self._config.pfa)

    def _search(self, plan: SearchPlan, block: Block, pfa: float, mirror_cells: float) -> Attempt:
        detector, detection = self.detector(plan, block.samples.size), self._detect(plan, block.samples, pfa)
        outcome: Lock | Refusal | None = None
        if detection.candidate is not None:
            outcome = verify_candidate(self._config, detection.candidate, block)
        elif (
            detector.cost < mirror_cells and not self._config.waveform.is_real
        ):  # a real pilot fits both alike
            least = empirical.CLEARLY_BETTER * detection.en0
            if detector.detect(block.samples.conj(), self._config.pfa * 1e-3, least).candidate is not None:
                outcome = Refusal(Reason.INVERTED)
        return Attempt(plan, block, detector, detection, outcome)

    def _detect(self, plan: SearchPlan, samples: Array, pfa: float) -> Detection:
        """Range walk may leave a weak pilot's highest peak on a sidelobe, so that is tried with its drift."""
        detector = self.detector(plan, samples.size)
        found = detector.detect(samples, pfa)
        peak = found.candidate
        if peak is None or plan.drifting or found.en0 > _UNDER_THE_NOISE * detector.dimensions:
            return found
        if not is_smeared(self._config, detector.periods, 2 * abs(peak.doppler)):
            return found
        span = _SMEARED_CELLS / (peak.coherent * self._config.waveform.period)
        along = detector_for(self._config, peak.coherent, detector.periods, span, peak.doppler, drifting=True)
        other = along.detect(samples, pfa, found.en0)
        return found if other.candidate is None else replace(other, threshold=found.threshold)

    def _on_longer_block(self, attempt: Attempt, block: Block) -> Attempt:
        before = best_guess(attempt.outcome)
        assert before is not None
        outcome = verify(before.hypothesis, block)
        after = best_guess(outcome)
        # A track that died on the way says nothing of the drift.
        if after is None or _en0_per_sample(after) <= _en0_per_sample(before) / 2:
            return replace(attempt, took_longer_block=True)
        return replace(attempt, outcome=outcome, took_longer_block=True)


def _en0_per_sample(lock: Lock) -> float:
    return float(lock.dwell.measured["en0"][0]) / lock.dwell.block.samples.size


def _described(attempt: Attempt) -> str:
    plan, detection, outcome = attempt.plan, attempt.detection, attempt.outcome
    en0, threshold = (10 * math.log10(max(each, 1e-30)) for each in (detection.en0, detection.threshold))
    centre = f"{format_quantity(plan.centre, 'Hz')} " if plan.centre else ""
    search = (
        f"searched {attempt.detector.periods} periods over {centre}±{format_quantity(plan.span, 'Hz')}"
        f"{' with range walk' * plan.drifting}: peak E/N0 {en0:.1f} dB, threshold {threshold:.1f} dB"
    )
    if outcome is None:
        return f"{search}; no detection"
    longer = " on a longer block" * attempt.took_longer_block
    if isinstance(outcome, Refusal):
        return f"{search}; refused{longer}, since {outcome}"
    return f"{search}; acquired{longer} at {outcome}"
