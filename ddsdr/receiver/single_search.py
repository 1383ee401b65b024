"""One pilot's search at the start of a capture, and what is reported of its first dwell."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ddsdr.errors import warn
from ddsdr.model.arrays import Array
from ddsdr.receiver import messages
from ddsdr.receiver.acquisition.acquirer import LONGER_BLOCK, Acquirer, Attempt
from ddsdr.receiver.acquisition.first_dwell import read_lock, rows_at
from ddsdr.receiver.acquisition.lock import Lock, Reason, Refusal, best_guess
from ddsdr.receiver.acquisition.plans import asked_coherent_periods, single_search_plans
from ddsdr.receiver.cancellers.clutter import frame_seconds
from ddsdr.receiver.channel.readout import misfit_warning
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.doppler_span import PRIOR_SIGMAS
from ddsdr.receiver.error_budget import ErrorBudget
from ddsdr.receiver.fit.likelihood import within_period, wrap
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.history import History
from ddsdr.receiver.maps import DelayDopplerMap, map_of
from ddsdr.receiver.probabilities import LIKELY_SIGMAS
from ddsdr.receiver.results import Acquisition, PathEstimate, path_estimate

_SPARE_PERIODS = 5  # so that the front end's filter sees real samples past the end of the search
_QUIET = 0.3  # of the pilot's energy: a spoilt slice with less left is a pause, not another delay
_STEP_CELLS = 0.02  # delays that stray further from their line have changed
_STRAY_SHARE = 0.05  # of the block, which may be spoilt without a word


class SingleSearch:
    """Searches so many `periods`; by default one coherent group, and it then fits a few more."""

    def __init__(self, config: ReceiverConfig, periods: int | None) -> None:
        self.history, self._config = History(config), config
        self.least_periods = asked_coherent_periods(config) or 1
        self._acquirer, self._plans = Acquirer(self.history), single_search_plans(config, periods)

    @property
    def input_samples(self) -> int:
        """The most of the capture's samples that it needs."""
        config, plan = self._config, self._plans[0]
        blocks = LONGER_BLOCK if self._acquirer.may_need_longer_block and not plan.is_exact else 1
        seconds = blocks * plan.block_length(config) / config.sampling.rate
        if config.sampling.transition:
            seconds += _SPARE_PERIODS * config.waveform.period
        if config.remove_clutter:
            seconds = max(seconds, frame_seconds(config))
        return math.ceil(seconds * config.sample_rate) + 2

    def run(self, block: Block) -> Attempt:
        return self._acquirer.acquire(self._plans, block)

    def result(self, attempt: Attempt, keep_map: bool, advice: Callable[[], str]) -> Acquisition:
        """`advice` tells what the capture says against the pilot's period."""
        config, outcome, lock = self._config, attempt.outcome, best_guess(attempt.outcome)
        reason, failure = None, messages.no_peak(config)
        if isinstance(outcome, Refusal):
            reason, failure = outcome.reason, outcome.message(config)
            if reason in (Reason.AMBIGUOUS, Reason.INVERTED):
                warn(failure)
        paths = () if lock is None else self._paths(lock, advice)
        if not paths and reason is not Reason.INVERTED:
            failure = advice() or failure
        score_db = 10 * math.log10(max(attempt.detection.en0, 1e-30))
        outside = paths[0] if paths and abs(paths[0].doppler_hz) > attempt.plan.span else None
        return Acquisition(
            detected=bool(paths),
            paths=paths,
            ambiguous=reason is Reason.AMBIGUOUS,
            inverted=reason is Reason.INVERTED,
            score_db=max(score_db, outside.score_db) if outside else score_db,
            threshold_db=10 * math.log10(attempt.detection.threshold),
            periods=attempt.detector.periods,
            max_doppler=config.span.searched,
            sampling=config.sampling,
            undersampled=config.undersampled,
            map=self._map(attempt, outside) if keep_map else None,
            failure="" if paths else failure,
            findings=self.history.findings,
        )

    def _paths(self, lock: Lock, advice: Callable[[], str]) -> tuple[PathEstimate, ...]:
        config, dwell = self._config, lock.dwell
        self.history.log(dwell.block.first, lambda: f"errors of the dwell {read_lock(lock)[1]}")
        rows, order = rows_at(lock, dwell.block.first), lock.hypothesis.reported
        if not config.first_path:
            order.sort(key=lambda index: -rows["gain_db"][index])
        _apply_delay_prior(rows[order[0] :][:1], config)
        first = rows[order[0]]
        if _delay_changes(lock, first["delay_floor_s"]):
            start, end = dwell.usable["start"][0, 0], dwell.usable["end"][-1, 0]
            warn(advice() or messages.delay_changes(start / config.sampling.rate, end / config.sampling.rate))
        else:
            variance = first["delay_std_s"] ** 2 - first["delay_floor_s"] ** 2
            self.history.warn(misfit_warning(lock.hypothesis, lock.analysis, variance))
        if config.paths == 1 and not config.first_path:
            self.history.findings.earlier_path = lock.analysis.earlier_path
        en0s = dwell.measured["en0"] / lock.analysis.noise_share
        return tuple(path_estimate(rows[index], en0s[index]) for index in order)

    def _map(self, attempt: Attempt, outside: PathEstimate | None) -> DelayDopplerMap:
        """Of the search, or about the path if that lies outside it."""
        block, detector = attempt.block, attempt.detector
        if outside is not None:
            plan = replace(attempt.plan, centre=outside.doppler_hz, drifting=False)
            detector = self._acquirer.detector(plan, block.samples.size)
        return map_of(detector, block.samples, block.first / self._config.sampling.rate)


def _apply_delay_prior(row: Array, config: ReceiverConfig) -> None:
    """A `delay_std` that was given says that the first path lies near zero. The pilot's own is not used."""
    prior, period = config.prior.delay_std, config.waveform.period
    if not config.has_delay_prior or prior is None:
        return
    delay, spread = float(wrap(row["delay_s"][0], period)), math.hypot(prior, row["delay_std_s"][0])
    if abs(delay) > PRIOR_SIGMAS * spread:
        warn(messages.outside_prior(delay, prior))
        return
    weight = (prior / spread) ** 2
    ErrorBudget.of(row).under_delay_prior(weight).write(row)
    row["delay_s"] = within_period(delay * weight, row["delay_std_s"][0], period)


def _delay_changes(lock: Lock, floor_s: float) -> bool:
    """Whether the pilot has another delay in a part of the block, as after a stale first buffer."""
    dwell, hypothesis = lock.dwell, lock.hypothesis
    slices = dwell.slices[:, 0]
    spoilt = slices[slices["used"] == 0]
    counts, pilot_energy = spoilt["end"] - spoilt["start"], hypothesis.strongest.power * spoilt["energy"]
    by_chance = LIKELY_SIGMAS * hypothesis.noise * np.sqrt(counts)
    holds_pilot = (spoilt["noise"] - hypothesis.noise) * counts > _QUIET * pilot_energy - by_chance
    allowed = max(_STEP_CELLS * dwell.loop.cell, LIKELY_SIGMAS * floor_s * hypothesis.rate)
    strays = dwell.measured["jitter"][0] > allowed**2
    return bool(strays or counts[holds_pilot].sum() > _STRAY_SHARE * (dwell.samples[1] - dwell.samples[0]))
