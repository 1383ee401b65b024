"""Reacquisition: when to search, and with which plan, so that a silence costs a fixed share of real time.

Each plan has a token bucket, which fills with the capture's time and is counted in cells of a search's grid.
A plan is due when its bucket is full, or as soon as it can pay if the samples' autocorrelation at a whole
number of periods changes. A pilot under the noise shows no such change, so a silence's first searches come at
growing intervals.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver.acquisition.acquirer import Acquirer
from ddsdr.receiver.acquisition.plans import SearchPlan, plan_near, tracking_plans
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.detector import Detection
from ddsdr.receiver.detection.detectors import AnyDetector
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.front.edges import repeat_lag
from ddsdr.receiver.probabilities import llr

_CELLS_PER_SECOND = 1.2e7  # of the capture, for all searches together: about a tenth of one core
_SEARCH_CELLS = 1.5e5  # what a search costs beside its grid
_VERIFY_CELLS, _VERIFY_CELLS_PER_SAMPLE = 4e6, 100  # what verifying a peak costs: the greater of these
_SAVED_SEARCHES = 4  # in hand for when the autocorrelation changes; as many come early in a silence
_MOST_SAVED_CELLS = 1e8
_LOCKS_PER_SECOND, _SAVED_LOCKS = 25, 100  # for a pilot that is lost again and again
_MIRROR_EVERY = 16  # failed searches
_STEPS_AT_ONCE = 64
# The difference of two autocorrelations of noise has twice the variance of one.
_CHANGE_SIGMAS = math.sqrt(2 * llr(4e-5))


@dataclass
class _Budget:
    """One plan's bucket. Until its first search it is full, and the plan's cost is not known."""

    plan: SearchPlan
    credit: float = math.inf
    cost: float = _SEARCH_CELLS
    verify_cost: float = _VERIFY_CELLS
    capacity: float = _SEARCH_CELLS
    early_searches: int = 0  # that it may make in a silence
    early_made: int = 0

    def price(self, detector: AnyDetector) -> None:
        self.cost = _SEARCH_CELLS + detector.cost
        self.verify_cost = max(_VERIFY_CELLS, _VERIFY_CELLS_PER_SAMPLE * detector.length)
        saved = min(_SAVED_SEARCHES, int(_MOST_SAVED_CELLS / self.cost))
        self.capacity = max(saved, 1) * self.cost + saved * _VERIFY_CELLS
        self.early_searches = 0 if self.plan.is_unlikely else saved

    def is_due(self, income: float, has_changed: bool, silent_periods: int) -> bool:
        if self.credit < self.capacity:
            self.credit += income
        if self.credit >= (self.cost if has_changed else self.capacity):
            return True
        if self.early_made < self.early_searches and silent_periods >= self.plan.periods * 4**self.early_made:
            self.credit, self.early_made = self.credit + self.cost, self.early_made + 1
            return True
        return False

    def pay(self, verified_blocks: int) -> None:
        """For a search that gave no track."""
        self.credit = min(self.credit, self.capacity) - self.cost - verified_blocks * self.verify_cost
        if verified_blocks and self.verify_cost > _VERIFY_CELLS:
            self.early_made = _SAVED_SEARCHES


class SearchScheduler:
    """`cursor` is the sample at which the next search starts. It moves in steps of the shortest plan."""

    def __init__(self, config: ReceiverConfig, acquirer: Acquirer, first: int) -> None:
        self.cursor = first
        self._config = config
        self._budgets = self._usual = [_Budget(plan) for plan in tracking_plans(config)]
        self._due: list[_Budget] = []
        period, self._step_periods = config.sampling.samples_per_period, self._usual[0].plan.periods
        self._step = max(round(self._step_periods * period), 1)
        self._lag = repeat_lag(max(self._step // 2, math.ceil(3 * period)), period)
        self._autocorrelation: complex | None = None
        self._silent_steps = self._failures = self._resting_steps = 0
        self._locks_in_hand = float(_SAVED_LOCKS)
        self._last_loss: int | None = None
        self._usual[0].price(acquirer.detector(self._usual[0].plan))  # refuses an oversized search at once

    @property
    def due(self) -> SearchPlan | None:
        """The plan to try now, at the cursor."""
        return self._due[0].plan if self._due else None

    @property
    def mirror_cells(self) -> float:
        """A search for an inverted spectrum costs as much again, so it is made seldom, and only if quick."""
        return _VERIFY_CELLS if self._failures % _MIRROR_EVERY == 0 else 0

    @property
    def pfa(self) -> float:
        """Of one search. A silence's first ones have half of the user's, and `penalty` shares the rest."""
        return self._config.pfa / (2 * len(self._budgets))

    def penalty(self, detection: Detection) -> float:
        """The log-likelihood ratio that a track has yet to earn, for the searches that failed before it.

        The n-th search of a silence may have 2/(n·(n + 1)) of the first one's false-alarm probability, which
        adds up to twice that. The threshold stays where it is, and fresh samples supply the difference.
        """
        needed = math.log((self._failures + 1) * (self._failures + 2) / 2)
        return max(needed - (detection.en0 - detection.threshold), 0.0)

    def about_zero(self, plan: SearchPlan) -> SearchPlan:
        """The plan, or the usual one if it searches only where the pilot was last."""
        return self._usual[0].plan if plan.centre else plan

    def advance(self, buffer: SampleBuffer, last: bool) -> bool:
        """Move the cursor on until a plan is due. False if the samples end before anything happens."""
        available, reach = buffer.end - self.cursor, self._step + self._lag
        if available < (round(self._config.sampling.samples_per_period) if last else reach):
            return False
        samples = buffer.take(self.cursor, min(available, _STEPS_AT_ONCE * reach))
        steps = max((samples.size - self._lag) // self._step, 0)
        if self._resting_steps:
            steps = min(steps, self._resting_steps)
            self._resting_steps -= steps
        else:
            steps = self._steps_until_due(samples, max(steps, int(last)))
        self.cursor += steps * self._step
        return bool(steps or self._due)

    def note_cost(self, detector: AnyDetector) -> None:
        """The plan that is due has been tried with this detector."""
        self._due[0].price(detector)

    def fail(self, verified_blocks: int) -> None:
        """The plan that was due has given no track, after verifying so many blocks."""
        self._due.pop(0).pay(verified_blocks)
        self._failures += 1
        if not self._due:
            self.cursor += self._step

    def skip_other_plans(self) -> None:
        del self._due[1:]

    def start_again(self, sample: int, doppler: float) -> None:
        """After a track: search at once, and first at its Doppler shift, if a whole search is slow."""
        self.cursor, self._autocorrelation, self._due = sample, None, []
        self._silent_steps = self._failures = 0
        for budget in self._usual:
            budget.credit, budget.early_made = max(budget.credit, 0.0) + budget.cost, 0
        first, self._budgets = self._usual[0], self._usual
        if first.cost > 4 * _SEARCH_CELLS or abs(doppler) > first.plan.span:
            self._budgets = [_Budget(plan_near(self._config, first.plan, doppler)), *self._usual]

    def rest_after_loss(self) -> bool:
        """Count a track that has ended. Returns whether so many have that the searches now wait."""
        rate = self._config.sampling.rate
        seconds = 0.0 if self._last_loss is None else (self.cursor - self._last_loss) / rate
        self._locks_in_hand = min(self._locks_in_hand + seconds * _LOCKS_PER_SECOND, _SAVED_LOCKS) - 1
        self._last_loss = self.cursor
        self._resting_steps = math.ceil(
            max(-self._locks_in_hand, 0.0) / _LOCKS_PER_SECOND * rate / self._step
        )
        return self._resting_steps > 0

    def _steps_until_due(self, samples: Array, steps: int) -> int:
        sampling = self._config.sampling
        income = _CELLS_PER_SECOND * self._step / sampling.rate / len(self._budgets)
        oversampling = max(sampling.rate / sampling.bandwidth, 1.0)
        for index in range(steps):
            later = samples[index * self._step + self._lag :][: self._step]
            autocorrelation = complex(np.vdot(samples[index * self._step :][: later.size], later))
            std = float(np.vdot(later, later).real) * math.sqrt(oversampling / max(later.size, 1))
            before = self._autocorrelation
            has_changed = before is None or abs(autocorrelation - before) > _CHANGE_SIGMAS * std
            silent_periods = self._silent_steps * self._step_periods
            self._due = [each for each in self._budgets if each.is_due(income, has_changed, silent_periods)]
            self._silent_steps += 1
            if self._due:
                self._autocorrelation = autocorrelation
                return index
        return steps
