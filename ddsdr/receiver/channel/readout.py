"""From the loop's measurements to rows, with errors that cover the real ones."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import messages
from ddsdr.receiver.channel.analysis import ChannelAnalysis
from ddsdr.receiver.loop.hypothesis import Hypothesis
from ddsdr.receiver.rows import ROW

NOTABLE_MISFIT = 2.0  # times the noise
_AUDIBLE_MISFIT = 1e-3  # of the pilot's power: real radios leave this much
_ALIAS_PHASE = 1.5  # radians of bias in phase, for each cell of it in delay
_SCATTER_ROWS = 64  # the memory of the scatter
_OUTLIER = 12.0  # times the mean square: a manoeuvre, which says nothing of the other rows
_SLOW_NOISE = 4.0  # neighbours share a part of an oscillator's wander, which their differences miss


def read(hypothesis: Hypothesis, measured: Array) -> Array:
    """Locked rows of the same shape as `measured`. Their `phase_cycles` count from no origin yet."""
    rate, rows = hypothesis.rate, np.zeros(measured.shape, ROW)
    floor, doubt, power = measured["bias_variance"], measured["ambiguity_variance"], measured["power"]
    borrowed = measured["coupling"] ** 2 * measured["frequency_variance"]
    floor = floor + measured["coupling"] ** 2 * doubt
    rows["time_s"], rows["sample"], rows["locked"] = measured["time"] / rate, measured["start"], 1
    rows["delay_s"], rows["doppler_hz"] = measured["delay"] / rate, measured["frequency"] * rate
    rows["delay_std_s"] = np.sqrt(measured["delay_variance"] + borrowed + floor) / rate
    wobble = _alias_wobble(hypothesis, measured)
    rows["doppler_std_hz"] = np.sqrt(measured["frequency_variance"] + doubt + wobble) * rate
    rows["delay_floor_s"], rows["doppler_floor_hz"] = np.sqrt(floor) / rate, np.sqrt(doubt) * rate
    turns = measured["phase"] + measured["angle"]
    rows["phase_rad"] = 2 * np.pi * (turns - np.floor(turns + 0.5))
    rows["phase_cycles"] = np.where((measured["coherent"] == 1) & (doubt == 0), measured["phase"], np.nan)
    scale = hypothesis.config.power_per_hertz * hypothesis.replica.noise_power
    with np.errstate(divide="ignore", invalid="ignore"):
        rows["gain_db"] = 10 * np.log10(power)
        rows["snr_db"] = 10 * np.log10(power * scale / measured["noise"])
        rows["misfit_db"] = 10 * np.log10(measured["misfit"])
    return rows


def _alias_wobble(hypothesis: Hypothesis, measured: Array) -> Array | float:
    """The frequency's variance from a misfit whose aliases turn once for each sample of drift."""
    if hypothesis.config.sampling.bandwidth <= hypothesis.rate:
        return 0.0
    drift = abs(hypothesis.paths[0].drift)
    turning = drift / (1 + (2 * drift * (measured["end"] - measured["start"])) ** 2)
    return np.asarray(
        measured["bias_variance"]
        * (_ALIAS_PHASE * turning / (hypothesis.replica.cell * hypothesis.rate)) ** 2
    )


def read_block(
    hypothesis: Hypothesis, measured: Array, analysis: ChannelAnalysis, doubts: Sequence[float] = ()
) -> Array:
    """A row for each path of a rehearsal, whose slices were measured before the channel was appraised."""
    measured = measured.copy()
    for name in ("delay_variance", "frequency_variance", "noise"):
        measured[name] *= analysis.noise_share
    measured["bias_variance"], measured["misfit"] = (
        analysis.floors * hypothesis.rate**2,
        misfit_of(hypothesis, analysis),
    )
    measured["ambiguity_variance"][: len(doubts)] = doubts
    return read(hypothesis, measured)


def _hidden(hypothesis: Hypothesis, count: int) -> Array:
    """Which of an appraisal's paths count as misfit. Some may have gone since it was made."""
    hidden = [path_state.hidden and not hypothesis.config.first_path for path_state in hypothesis.paths]
    return np.array(hidden + [False] * count)[:count]


def misfit_of(hypothesis: Hypothesis, analysis: ChannelAnalysis) -> float:
    """All that the reported paths leave, over the noise; NaN if that cannot be told."""
    tracked = analysis.tracked
    estimate = tracked.estimate
    if not estimate.split.known:
        return math.nan
    hidden = (
        estimate.powers
        @ _hidden(hypothesis, estimate.powers.size)
        * tracked.energies[0]
        / abs(tracked.gains[0]) ** 2
    )
    return 1 + (max(estimate.misfit(estimate.left), 0.0) + hidden) / (estimate.split.noise * estimate.freedom)


def misfit_warning(hypothesis: Hypothesis, analysis: ChannelAnalysis, delay_variance: float) -> str:
    """The likely cause of a misfit, if it shows beside the noise or beside this variance of the delay."""
    hidden = any(path_state.hidden for path_state in hypothesis.paths)
    cause = "multipath" if hidden and analysis.cause != "filter" else analysis.cause
    first_path = hypothesis.config.first_path
    if cause is None or (first_path and cause == "multipath" and not analysis.tracked.misfit):
        return ""
    if (
        cause == "multipath"
        and len(hypothesis.reported) == 1
        and not first_path
        and (earlier := analysis.earlier_path)
    ):
        return messages.earlier_path(*earlier)
    misfit, estimate = misfit_of(hypothesis, analysis), analysis.tracked.estimate
    audible = (
        hidden
        or not estimate.split.known
        or analysis.tracked.misfit > _AUDIBLE_MISFIT * analysis.tracked.explained
    )
    if cause == "filter" or (
        audible and (misfit > NOTABLE_MISFIT or analysis.floors[0] > 4 * delay_variance)
    ):
        if first_path and cause == "multipath":
            return messages.UNRESOLVED
        return messages.misfit(
            cause,
            10 * math.log10(misfit) if misfit > 0 else 0.0,
            analysis.resolved.passband,
            hypothesis.config.paths,
        )
    return ""


class Scatter:
    """How far a quantity's rows scatter beyond their stated variance, as they do under phase noise.

    Second differences see that, and no steady motion. `lag` is the distance between independent rows.
    """

    def __init__(self, lag: int, slow: bool) -> None:
        self._lag, self._weight = lag, _SLOW_NOISE if slow else 1.0
        self._last = np.zeros((2, 0))
        self._count = self._ratio = 0.0

    def widened(self, values: Array, variances: Array) -> Array:
        """The variances of rows that follow each other. Those that are not locked hold NaN."""
        lag, joined = self._lag, np.hstack([self._last, [values, variances]])
        self._last = joined[:, -2 * lag :]
        early, middle, late = joined[:, : -2 * lag], joined[:, lag:-lag], joined[:, 2 * lag :]
        ratios = (early[0] - 2 * middle[0] + late[0]) ** 2 / (early[1] + 4 * middle[1] + late[1])
        ratios = ratios[np.isfinite(ratios)]
        if ratios.size:
            typical = max(np.median(ratios[:: 1 + ratios.size // 256]) / 0.455, 1.0)
            kept = min(self._count, max(_SCATTER_ROWS - ratios.size, 0))
            self._count = kept + ratios.size
            self._ratio = (kept * self._ratio + np.minimum(ratios, _OUTLIER * typical).sum()) / self._count
        # Overlapping differences hold about a third as many independent ones.
        chance = 1 + 4 * math.sqrt(6 / max(self._count, 1.0))
        return variances if self._ratio < chance else variances * (1 + self._weight * (self._ratio - 1))
