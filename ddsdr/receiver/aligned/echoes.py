"""Adds further paths to aligned rows, and fits all of them jointly in each window."""

from __future__ import annotations

import sys

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical
from ddsdr.receiver.acquisition.acquirer import Acquirer
from ddsdr.receiver.acquisition.lock import best_guess
from ddsdr.receiver.acquisition.plans import SearchPlan
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.integration import usual_periods
from ddsdr.receiver.error_budget import ErrorBudget, Term
from ddsdr.receiver.fit.likelihood import Likelihood, wrap
from ddsdr.receiver.fit.refine import refine
from ddsdr.receiver.front.buffer import Block, SampleBuffer
from ddsdr.receiver.history import History
from ddsdr.receiver.probabilities import exceeds_noise
from ddsdr.receiver.rows import ESTIMATES, join, set_levels

_GROUPS_BETWEEN_SEARCHES = 16
_SPREAD = 0.25  # of a resolution cell: the prior about each path's last place


class Echoes:
    """Works in groups of windows, and carries each echo along as its offset from the main path."""

    def __init__(self, config: ReceiverConfig, window: Likelihood) -> None:
        self._config, self._window = config, window
        self._periods = max(usual_periods(config), window.sampling.periods)
        self._group = -(-self._periods // window.sampling.periods)
        self._waiting = join([])
        self._offsets: dict[int, Array] = {}
        self._until_search = 0

    @property
    def oldest(self) -> int:
        """The first sample that is still needed."""
        return int(self._waiting["sample"][0]) if len(self._waiting) else sys.maxsize

    def push(self, rows: Array, buffer: SampleBuffer, last: bool) -> Array:
        rows = join([self._waiting, rows])
        ready = len(rows) if last else len(rows) // self._group * self._group
        self._waiting = rows[ready:]
        return join(
            [self._fit(rows[first : first + self._group], buffer) for first in range(0, ready, self._group)]
        )

    def _fit(self, rows: Array, buffer: SampleBuffer) -> Array:
        locked = rows[rows["locked"] == 1]
        if not len(locked):
            return rows
        sampling = self._window.sampling
        if len(self._offsets) < self._config.paths - 1 and self._until_search <= 0:
            self._search(locked, buffer)
        self._until_search -= 1
        if not self._offsets:
            return rows
        numbers = sorted(self._offsets)
        offsets = np.array([np.zeros(2), *(self._offsets[number] for number in numbers)])
        main = np.column_stack(
            [
                wrap(locked["delay_s"] - locked["sample"] / sampling.rate, sampling.period),
                locked["doppler_hz"],
            ]
        )
        starts = main[:, None] + offsets
        window = Likelihood(
            self._window.pilot, sampling, self._window.dc_frequency, float(np.median(main[:, 1]))
        )
        precision = np.array([window.width, sampling.duration]) ** 2 / _SPREAD**2
        samples = buffer.windows(locked["sample"], sampling.length)
        fit = refine(window, samples[:, None], starts, centres=starts, precision=precision)

        joint = np.repeat(locked, len(offsets)).reshape(len(locked), -1)
        joint["path"] = [0, *numbers]
        joint["delay_s"] += fit.points[..., 0] - main[:, :1]
        joint["doppler_hz"] = fit.points[..., 1]
        ErrorBudget().add(Term.THERMAL, delay=fit.variances[..., 0], doppler=fit.variances[..., 1]).write(
            joint
        )
        set_levels(joint, fit.gains[:, 0], fit.noise[:, None], self._config.power_per_hertz)
        en0s = (
            window.energy(window.signal(fit.points[..., 0], fit.points[..., 1]))
            * np.abs(fit.gains[:, 0]) ** 2
            / fit.noise[:, None]
        )
        for column, number in enumerate(numbers, 1):
            en0 = en0s[:, column]
            alive = exceeds_noise(en0.mean(), en0.size, fitted_dimensions=2)  # a gain, τ and ν
            present = alive & (en0 > max(2.0, empirical.PRESENT_SHARE * np.median(en0), 0.02 * en0.max()))
            joint["locked"][:, column] = present
            if present.any():
                self._offsets[number] = np.median((fit.points[:, column] - fit.points[:, 0])[present], axis=0)
            else:
                del self._offsets[number]
        merged = join([joint.ravel(), rows[rows["locked"] == 0]])
        for name in ESTIMATES:
            merged[name][(merged["locked"] == 0) & (merged["path"] > 0)] = np.nan
        return merged[np.lexsort((merged["path"], merged["sample"]))]

    def _search(self, locked: Array, buffer: SampleBuffer) -> None:
        config, sampling = self._config, self._window.sampling
        first = int(locked["sample"][0])
        samples = buffer.take(first, int(locked["sample"][-1]) + sampling.length - first)
        points = _paths_in(config, self._periods, samples)
        self._until_search = _GROUPS_BETWEEN_SEARCHES
        if not len(points):
            return
        here = wrap(points[:, 0] + first / sampling.rate - np.median(locked["delay_s"]), sampling.period)
        cell = np.array([self._window.width, sampling.duration])
        distance = np.abs(np.column_stack([here, points[:, 1] - np.median(locked["doppler_hz"])]) * cell)
        for offset in points - points[np.argmin(distance.max(axis=1))]:
            offset[0] = wrap(offset[0], sampling.period)
            known = np.array([np.zeros(2), *self._offsets.values()])
            free = [number for number in range(1, config.paths) if number not in self._offsets]
            # One window must tell the paths apart, which the search's longer sum does more easily.
            if free and (np.abs((known - offset) * cell).max(axis=1) > 0.5).all():
                self._offsets[free[0]] = offset


def _paths_in(config: ReceiverConfig, periods: int, samples: Array) -> Array:
    """Each path's delay from the first sample and its Doppler shift, as the acquirer finds them."""
    acquirer, plan = Acquirer(History(config, silent=True)), SearchPlan(periods, periods, config.span.likely)
    attempt = acquirer.attempt(plan, SampleBuffer.of(Block(samples, 0)), 0, True, config.pfa, 0)
    lock = None if attempt is None else best_guess(attempt.outcome)
    if lock is None:
        return np.zeros((0, 2))
    hypothesis = acquirer.with_paths(lock, plan, config.sampling.length).hypothesis
    paths = [hypothesis.paths[index] for index in hypothesis.reported]
    return np.array([(path.delay / hypothesis.rate, path.frequency * hypothesis.rate) for path in paths])
