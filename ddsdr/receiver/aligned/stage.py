"""Feeds a stream to the aligned estimator."""

from __future__ import annotations

import math

import numpy as np

from ddsdr.errors import InputError, warn
from ddsdr.limits import MAX_WINDOW_SAMPLES
from ddsdr.model.arrays import Array
from ddsdr.receiver.aligned.echoes import Echoes
from ddsdr.receiver.aligned.estimator import WindowEstimator
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.front.buffer import SampleBuffer
from ddsdr.receiver.history import History
from ddsdr.receiver.probabilities import CLEAR_SIGMAS
from ddsdr.receiver.rows import blank_rows, join


class AlignedStage:
    """Cuts a stream into windows, back to back. The first few decide on DC and on the search."""

    def __init__(self, history: History, first: int) -> None:
        self._config, self._sampling = history.config, history.config.sampling
        if self._sampling.length > MAX_WINDOW_SAMPLES:
            raise InputError(
                f"an aligned window of {self._sampling.length:,} samples is over the limit of "
                f"{MAX_WINDOW_SAMPLES:,}; use a shorter one, or estimate without --aligned"
            )
        self._span = self._sampling.periods * self._sampling.samples_per_period
        self._next = math.ceil((first - 0.5) / self._span)
        self._buffer = SampleBuffer(first)
        self._trial_windows = max(1, min(32, 2**16 // self._sampling.length))
        self._estimator: WindowEstimator | None = None
        self._echoes: Echoes | None = None
        history.failure = "no window rose above the noise; check the pilot, the rates and the alignment"

    def push(self, samples: Array, last: bool) -> Array:
        buffer, sampling = self._buffer, self._sampling
        buffer.append(samples)
        boundaries = (
            np.arange(self._next, math.floor((buffer.end - sampling.length + 0.5) / self._span) + 1)
            * self._span
        )
        starts = np.floor(boundaries + 0.5).astype(np.int64)
        starts = starts[starts + sampling.length <= buffer.end]
        centres = (boundaries[: starts.size] - starts) / sampling.rate
        if self._estimator is None and starts.size >= (1 if last else self._trial_windows):
            self._estimator = self._choose(
                buffer.windows(starts[: self._trial_windows], sampling.length), centres[: self._trial_windows]
            )
            if self._config.paths > 1:
                self._echoes = Echoes(self._config, self._estimator.window)
        if self._estimator is None:
            return join([])
        rows = blank_rows(starts[:0], sampling.length, sampling.rate)
        if starts.size:
            rows = self._estimator.rows(buffer.samples, starts - buffer.start, centres)
            rows["sample"], rows["time_s"] = starts, (starts + sampling.length / 2) / sampling.rate
            self._next += starts.size
        needed = math.floor(self._next * self._span)
        if self._echoes is not None:
            rows = self._echoes.push(rows, buffer, last)
            needed = min(needed, self._echoes.oldest)
        buffer.forget_before(needed)
        return rows

    def _choose(self, windows: Array, centres: Array) -> WindowEstimator:
        config = self._config
        trial = WindowEstimator(config, config.window(fit_dc=True))
        fit, _ = trial.search(windows, centres)
        estimator = trial
        if config.remove_dc is None and trial.window.dc_frequency is not None:
            residual = windows - fit.gains[:, 0] * trial.window.signal(*fit.points[:, 0].T)
            scores = np.abs(trial.window.dc_level(residual)) ** 2 * trial.window.dc_energy / fit.noise
            # Noise alone scores 1 in each window.
            if scores.mean() < 1 + CLEAR_SIGMAS * (scores.size**-0.5 + 1 / scores.size):
                estimator = WindowEstimator(config, config.window(fit_dc=False))
        if estimator.basis is not None:
            reach = np.array([estimator.basis.delay_reach, estimator.basis.doppler_reach])
            if np.mean((np.abs(fit.points[:, 0]) > reach).any(axis=1)) <= 0.5:
                return estimator
            warn(
                "the pilot lies far outside the prior, so the capture may not be aligned; "
                "widen --delay-std or --doppler-std, or estimate without --aligned"
            )
        estimator.expect_near(float(np.median(wrap(fit.points[:, 0, 0] - centres, self._sampling.period))))
        return estimator
