"""A lock's paths as estimates at one moment, which is what `acquire` reports."""

from __future__ import annotations

import math

from ddsdr.model.arrays import Array
from ddsdr.receiver.acquisition.lock import Lock
from ddsdr.receiver.channel.readout import read_dwell
from ddsdr.receiver.error_budget import ErrorBudget, Term
from ddsdr.receiver.fit.likelihood import within_period
from ddsdr.receiver.probabilities import LIKELY_SIGMAS


def read_lock(lock: Lock) -> tuple[Array, ErrorBudget]:
    """A row for each fitted path, in the middle of the dwell."""
    hypothesis = lock.hypothesis
    pairs = zip(lock.prf_ambiguities(), hypothesis.paths, strict=False)
    return read_dwell(lock.dwell, lock.analysis, [each.variance(hypothesis, path) for each, path in pairs])


def rows_at(lock: Lock, sample: float) -> Array:
    """The same rows, with each delay carried along its drift to this sample, and into [0, T0)."""
    hypothesis, (rows, budget) = lock.hypothesis, read_lock(lock)
    config, strongest, variances = hypothesis.config, hypothesis.strongest, rows["delay_s"] * 0
    for index, path in enumerate(hypothesis.paths):
        # A weak path shows its drift poorly, and has the strongest one's clocks.
        is_alike = abs(path.drift - strongest.drift) < LIKELY_SIGMAS * math.sqrt(path.drift_variance)
        source = strongest if is_alike else path
        drift, variance = drift_or_none(
            source.drift, source.drift_variance * lock.analysis.noise_share, config.span.drift_std
        )
        seconds = (sample - path.time) / hypothesis.rate
        rows["delay_s"][index] += drift * seconds
        variances[index] = variance * seconds**2
    budget.add(Term.THERMAL, delay=variances).write(rows)
    rows["delay_s"] = [
        within_period(row["delay_s"], row["delay_std_s"], config.waveform.period) for row in rows
    ]
    return rows


def drift_or_none(drift: float, variance: float, prior_std: float) -> tuple[float, float]:
    """The drift's mean and variance, with a shared clock (no drift) and separate ones equally likely.

    Always fitting the drift would double the error of a delay that is carried to the dwell's first sample.
    """
    log_odds = drift**2 / (2 * variance) + 0.5 * math.log(variance / prior_std**2)
    drifting = 1 / (1 + math.exp(-max(log_odds, -100)))
    return drifting * drift, drifting * (variance + (1 - drifting) * drift**2)
