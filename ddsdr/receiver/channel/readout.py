"""From the loop's measurements to rows, with the terms of their error budget."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical, messages
from ddsdr.receiver.channel.analysis import Cause, ChannelAnalysis
from ddsdr.receiver.channel.dwell import Dwell
from ddsdr.receiver.error_budget import ErrorBudget, Term
from ddsdr.receiver.loop.hypothesis import Hypothesis
from ddsdr.receiver.rows import ROW

_NOTABLE_MISFIT = 2.0  # times the noise
_USUAL_MISFIT = 1e-3  # of the pilot's power: real radios leave this much


def error_budget(hypothesis: Hypothesis, measured: Array, cause: Cause | None = None) -> ErrorBudget:
    """A chirp's delay was measured at its frequency, so it takes on each of that one's errors."""
    rate, coupling = hypothesis.rate, measured["coupling"] ** 2
    frequency = measured["frequency_variance"]
    wander = np.where(measured["wander"] < frequency, measured["wander"], 0.0)
    bias = Term.MULTIPATH if cause in (Cause.MULTIPATH, Cause.DENSE_MULTIPATH) else Term.DISTORTION
    budget = ErrorBudget()
    for term, by_delay, by_frequency in (
        (Term.THERMAL, measured["delay_variance"] - measured["jitter"], frequency - wander),
        (Term.OSCILLATOR, measured["jitter"], wander),
        (bias, measured["bias_variance"], 0.0),
        (Term.AMBIGUITY, 0.0, measured["ambiguity_variance"]),
    ):
        budget.add(term, delay=(by_delay + coupling * by_frequency) / rate**2, doppler=by_frequency * rate**2)
    if hypothesis.config.sampling.bandwidth > rate:
        budget.add(Term.ALIASING, doppler=_aliasing_variance(hypothesis, measured) * rate**2)
    return budget


def _aliasing_variance(hypothesis: Hypothesis, measured: Array) -> Array:
    """Of the frequency, from a misfit whose aliases rotate once for each sample of drift."""
    drift = abs(hypothesis.strongest.drift)
    rotation = drift / (1 + (2 * drift * (measured["end"] - measured["start"])) ** 2)
    bias_cells = np.sqrt(measured["bias_variance"]) / (hypothesis.replica.cell * hypothesis.rate)
    return np.asarray((empirical.ALIAS_RADIANS_PER_CELL * bias_cells * rotation) ** 2)


def read_rows(hypothesis: Hypothesis, measured: Array, budget: ErrorBudget) -> Array:
    """Locked rows of the same shape as `measured`. Their `phase_cycles` count from no origin yet."""
    rate, rows = hypothesis.rate, np.zeros(measured.shape, ROW)
    rows["time_s"], rows["sample"], rows["locked"] = measured["time"] / rate, measured["start"], 1
    rows["delay_s"], rows["doppler_hz"] = measured["delay"] / rate, measured["frequency"] * rate
    budget.write(rows)
    cycles = measured["phase"] + measured["angle"]
    rows["phase_rad"] = 2 * np.pi * (cycles - np.floor(cycles + 0.5))
    is_counted = (measured["coherent"] == 1) & (measured["ambiguity_variance"] == 0)
    rows["phase_cycles"] = np.where(is_counted, measured["phase"], np.nan)
    scale = hypothesis.config.power_per_hertz * hypothesis.replica.noise_power
    with np.errstate(divide="ignore", invalid="ignore"):
        rows["gain_db"] = 10 * np.log10(measured["power"])
        rows["snr_db"] = 10 * np.log10(measured["power"] * scale / measured["noise"])
        rows["misfit_db"] = 10 * np.log10(measured["misfit"])
    return rows


def read_dwell(
    dwell: Dwell, analysis: ChannelAnalysis, ambiguity_variances: Sequence[float] = ()
) -> tuple[Array, ErrorBudget]:
    """A row for each path over the whole dwell, whose slices were fitted before the channel was analyzed."""
    hypothesis, measured = dwell.hypothesis, dwell.measured.copy()
    for name in ("delay_variance", "jitter", "frequency_variance", "wander", "noise"):
        measured[name] *= analysis.noise_share
    measured["bias_variance"] = analysis.bias_variances * hypothesis.rate**2
    measured["misfit"] = misfit_ratio(hypothesis, analysis)
    measured["ambiguity_variance"][: len(ambiguity_variances)] = ambiguity_variances
    budget = error_budget(hypothesis, measured, analysis.cause)
    return read_rows(hypothesis, measured, budget), budget


def misfit_ratio(hypothesis: Hypothesis, analysis: ChannelAnalysis) -> float:
    """All that the reported paths leave, over the noise; NaN if that cannot be told."""
    tracked, estimate = analysis.tracked, analysis.tracked.estimate
    if not estimate.noise.is_known:
        return math.nan
    misfit = max(estimate.misfit(max(estimate.residual_energy, tracked.residual)), 0.0)
    if not hypothesis.config.first_path:
        # Some paths may have gone since the analysis was made.
        pairs = zip(analysis.paths.powers, hypothesis.paths, strict=False)
        hidden = sum(power for power, path in pairs if path.hidden)
        misfit += hidden * tracked.energies[0] / abs(tracked.gains[0]) ** 2
    return 1 + misfit / (estimate.noise.power * estimate.freedom)


def misfit_warning(hypothesis: Hypothesis, analysis: ChannelAnalysis, noise_variance: float) -> str:
    """The likely cause of a misfit, if it shows beside the noise or beside this variance of the delay."""
    config, tracked = hypothesis.config, analysis.tracked
    if analysis.cause is Cause.NARROW_FILTER:
        return messages.narrow_filter(analysis.resolved.passband or 0.0)
    has_hidden = any(path.hidden for path in hypothesis.paths)
    cause = Cause.MULTIPATH if has_hidden else analysis.cause
    if cause is Cause.MULTIPATH and config.first_path:
        cause = Cause.DENSE_MULTIPATH if tracked.misfit else None
    if cause is Cause.MULTIPATH and len(hypothesis.reported) == 1 and analysis.earlier_path:
        return messages.earlier_path(*analysis.earlier_path)
    misfit = misfit_ratio(hypothesis, analysis)
    is_unusual = has_hidden or math.isnan(misfit) or tracked.misfit > _USUAL_MISFIT * tracked.explained
    matters = misfit > _NOTABLE_MISFIT or analysis.bias_variances[0] > 4 * noise_variance
    if cause is None or not (is_unusual and matters):
        return ""
    if cause is Cause.DENSE_MULTIPATH:
        return messages.UNRESOLVED
    misfit_db = 10 * math.log10(misfit) if misfit > 0 else 0.0
    if cause is Cause.MULTIPATH:
        return messages.multipath(misfit_db, config.paths)
    return messages.interference(misfit_db)
