"""When and where to search, so that a silence costs a fixed share of real time."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ddsdr.limits import MAX_SEARCH_SAMPLES
from ddsdr.model.arrays import Array
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.detector import usual_periods
from ddsdr.receiver.detection.detectors import AnyDetector, fitting_detector
from ddsdr.receiver.front.edges import repeat_lag

_CELLS_PER_SECOND = 1.2e7  # of the capture, for all searches together: about a tenth of one core
_SEARCH_CELLS = 1.5e5  # what a search costs beside its grid
JUDGING_CELLS = 4e6  # and what judging a peak does
_JUDGED_SAMPLE = 100  # or so many for each sample of a long block
_SAVED_SEARCHES = 4  # in hand for when the repetition changes; as many come early in a silence
_MOST_SAVED = 1e8  # cells, for either
_LOCKS_PER_SECOND, _SAVED_LOCKS = 25, 100  # for a pilot that is lost again and again
_LONG_SEARCH_WINDOWS = 8
_CHANGE = 4.5  # standard deviations of the correlation between periods
_NEAR_CELLS = 3.0  # of Doppler, about where the pilot was last


@dataclass
class Plan:
    """One kind of search. `credit` is the cells that it may spend."""

    coherent: int
    periods: int
    span: float
    centre: float = 0.0
    drifting: bool = False
    patient: bool = False  # it is slow and its find less likely, so it makes no early searches
    credit: float = math.inf
    cost: float = _SEARCH_CELLS
    judging: float = JUDGING_CELLS
    savings: float = _SEARCH_CELLS  # the most credit that it keeps
    spare: int = 0  # searches that it may make early in a silence
    retries: int = 0  # of those, in this silence

    def price(self, detector: AnyDetector) -> None:
        self.cost = _SEARCH_CELLS + detector.cost
        self.judging = max(JUDGING_CELLS, _JUDGED_SAMPLE * detector.length)
        self.spare = min(_SAVED_SEARCHES, int(_MOST_SAVED / self.cost))
        self.savings = max(self.spare, 1) * self.cost + self.spare * JUDGING_CELLS
        self.spare *= not self.patient

    def pay(self, judgings: int) -> None:
        """For a search that gave no track."""
        self.credit = min(self.credit, self.savings) - self.cost - judgings * self.judging
        if judgings and self.judging > JUDGING_CELLS:
            self.retries = _SAVED_SEARCHES


class SearchScheduler:
    """A search is due when its plan has saved up, or at once when the repetition in the samples changes.

    A pilot under the noise shows no such change, so a silence's first searches come at growing intervals.
    """

    def __init__(self, config: ReceiverConfig) -> None:
        self._config, sampling = config, config.sampling
        usual, window = usual_periods(config), sampling.periods
        # A short search comes first, since clock error smears a long one. Long windows suggest a weak signal.
        self._usual = [Plan(usual, usual, span) for span in config.search_spans(usual)]
        coherent = max(usual, min(window, config.longest_sum))
        longest = min(
            _LONG_SEARCH_WINDOWS * coherent,
            _LONG_SEARCH_WINDOWS * window,
            int(MAX_SEARCH_SAMPLES / 2 / sampling.samples_per_period),
        )
        if window > 1 and longest >= max(2 * usual, coherent):
            near, *wider = config.search_spans(coherent)
            self._usual.append(Plan(coherent, longest, near))
            self._usual += [Plan(coherent, longest, span, patient=True) for span in wider]
            if config.smears(longest, config.doppler_span):
                self._usual.append(Plan(coherent, longest, config.doppler_span, drifting=True, patient=True))
        self.plans, self._periods = self._usual, usual
        self.step = max(round(usual * sampling.samples_per_period), 1)
        self._lag = repeat_lag(
            max(self.step // 2, math.ceil(3 * sampling.samples_per_period)), sampling.samples_per_period
        )
        self._repetition: complex | None = None
        self._silent = 0  # steps
        self._locks, self._resting = float(_SAVED_LOCKS), 0  # the locks in hand, and the steps to skip
        self._last_loss: int | None = None
        self._detectors: dict[tuple[float, ...], AnyDetector] = {}
        self.detector(self.plans[0], MAX_SEARCH_SAMPLES)  # refuses an oversized search at once

    @property
    def reach(self) -> int:
        """The samples that the quickest look at one step needs."""
        return self.step + self._lag

    def detector(self, plan: Plan, available: int) -> AnyDetector:
        periods = min(plan.periods, int((available + 0.49) / self._config.sampling.samples_per_period))
        key = plan.coherent, periods, plan.span, plan.centre, plan.drifting
        if key not in self._detectors:
            self._detectors[key] = fitting_detector(
                self._config, plan.coherent, plan.periods, available, plan.span, plan.centre, plan.drifting
            )
        plan.price(self._detectors[key])
        return self._detectors[key]

    def about_zero(self, plan: Plan) -> Plan:
        """The plan, or the usual one if it searches only where the pilot was last."""
        return self._usual[0] if plan.centre else plan

    def start_again(self, doppler: float | None) -> None:
        """After a track: search at once, and first where the pilot was, if a whole search is slow."""
        self._repetition, self._silent, first = None, 0, self._usual[0]
        for plan in self._usual:
            plan.credit, plan.retries = max(plan.credit, 0.0) + plan.cost, 0
        self._detectors = {key: each for key, each in self._detectors.items() if not key[3]}
        self.plans = self._usual
        if doppler is not None and (first.cost > 4 * _SEARCH_CELLS or abs(doppler) > first.span):
            config = self._config
            span = _NEAR_CELLS / (first.coherent * config.gate) if config.pulse is None else 0.5 / config.gate
            self.plans = [Plan(first.coherent, first.periods, span, doppler), *self._usual]

    def rest_after_loss(self, sample: int) -> bool:
        """Count a track that ended here. Returns whether so many have that the searches now wait."""
        rate = self._config.sampling.rate
        earned = 0.0 if self._last_loss is None else (sample - self._last_loss) / rate * _LOCKS_PER_SECOND
        self._locks, self._last_loss = min(self._locks + earned, _SAVED_LOCKS) - 1, sample
        self._resting = math.ceil(max(-self._locks, 0.0) / _LOCKS_PER_SECOND * rate / self.step)
        return self._resting > 0

    def next_search(self, samples: Array, short: bool) -> tuple[int, list[Plan]]:
        """The steps to skip at the start of these samples, and the plans that are then due.

        No plan is due if the samples end first. `short` says that no more will come.
        """
        steps = max((samples.size - self._lag) // self.step, 0)
        if self._resting:
            steps = min(steps, self._resting)
            self._resting -= steps
            return steps, []
        steps = max(steps, int(short))
        income = _CELLS_PER_SECOND * self.step / self._config.sampling.rate / len(self.plans)
        oversampled = max(self._config.sampling.rate / self._config.sampling.bandwidth, 1.0)
        for index in range(steps):
            later = samples[index * self.step + self._lag :][: self.step]
            repetition = complex(np.vdot(samples[index * self.step :][: later.size], later))
            spread = float(np.vdot(later, later).real) * math.sqrt(oversampled / max(later.size, 1))
            changed = self._repetition is None or abs(repetition - self._repetition) > _CHANGE * spread
            due = []
            for plan in self.plans:
                if plan.credit < plan.savings:
                    plan.credit += income
                if plan.credit >= (plan.cost if changed else plan.savings):
                    due.append(plan)
                elif (
                    plan.retries < plan.spare
                    and self._silent * self._periods >= plan.periods * 4**plan.retries
                ):
                    plan.credit, plan.retries = plan.credit + plan.cost, plan.retries + 1
                    due.append(plan)
            self._silent += 1
            if due:
                self._repetition = repetition
                return index, due
        return steps, []
