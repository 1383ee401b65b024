"""What one span of time showed of the channel: gathered fold by fold, then read as figures and arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ddsdr.measure.report.reporter import Reporter
from ddsdr.measure.sounding.fold_sum import FoldSum
from ddsdr.measure.sounding.motion import DopplerMap, Mover
from ddsdr.measure.sounding.still import Band, Moments, Still
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.receiver import ROW, PathEstimate
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.fit.likelihood import wrap

_ROW_ONLY = {*(ROW.names or ()), "displacement_m"} - PathEstimate.__dataclass_fields__.keys()
_MOVING_LEAK = 8.0  # the share of a moving echo that leaks into the lead's delay, times the cells
_GHOST = 0.1  # of the moving power at its delay: a weaker still path is not listed


def decibels(power: Array | float) -> Array:
    return np.asarray(10 * np.log10(np.maximum(power, 1e-30)))


class StrongestPath:
    """The mean of the lead's rows through the first stretch that gives any."""

    def __init__(self) -> None:
        self._stretch: object = None
        self._first = np.zeros(1, ROW)
        self._sums, self._samples = np.zeros(7), 0

    def add(self, found: tuple[Array, float] | None, samples: int, stretch: object) -> None:
        if found is None or self._stretch not in (None, stretch):
            return
        row, noise = found
        if self._stretch is None:
            self._stretch, self._first = stretch, row
        means = [row[name][0] for name in ("time_s", "delay_s", "doppler_hz")]
        levels = [10 ** (row["gain_db"][0] / 10), 10 ** ((row["snr_db"][0] - row["gain_db"][0]) / 10) * noise]
        variances = [samples * row[name][0] ** 2 / noise for name in ("delay_std_s", "doppler_std_hz")]
        self._sums += samples * np.array([*means, *levels, *variances])
        self._samples += samples

    def row(self, noise: float) -> Array:
        """With the errors and the SNR that go with this power of the noise. Unlocked if nothing was added."""
        row = self._first.copy()
        if self._samples:
            time, row["delay_s"], row["doppler_hz"], power, scale, *variances = self._sums / self._samples
            turns = row["phase_rad"] / (2 * np.pi) + row["doppler_hz"] * (time - row["time_s"])
            row["time_s"], row["phase_rad"] = time, np.angle(turn(turns))
            row["gain_db"], row["snr_db"] = decibels(power), decibels(power * scale / noise)
            row["delay_std_s"], row["doppler_std_hz"] = np.sqrt(np.array(variances) * noise / self._samples)
        return row


class Start(NamedTuple):
    """The lead where it was first heard: its delay, and that delay's variance for noise of unit power."""

    time: float
    delay: float
    variance: float


@dataclass(frozen=True, eq=False)
class Reading:
    """`origin` is the reported delay of the lead, and `gain` its power."""

    figures: dict[str, Any]
    arrays: dict[str, Array]
    still: Still
    origin: float
    gain: float
    strongest: Array


class Pool:
    """Folds, frames and the lead's rows, of the whole capture or of one interval."""

    def __init__(self, like: ChannelEstimate, band: Band, doppler_map: DopplerMap | None) -> None:
        self.folds, self.band, self.map = FoldSum(like), band, doppler_map
        self.strongest, self.reference = StrongestPath(), StrongestPath()
        self.reference_noise = math.nan
        self.start_s, self.end_s, self.periods = math.inf, -math.inf, 0

    def cover(self, span: tuple[float, float], periods: int) -> None:
        self.start_s, self.end_s = min(self.start_s, span[0]), max(self.end_s, span[1])
        self.periods += periods

    def read(
        self, reporter: Reporter, most_paths: int, by_delay: bool, start: Start | None = None
    ) -> Reading:
        """Delays hold at `start`, or else in the middle of the first stretch."""
        band, still = self.band, Still(self.folds, self.band, most_paths)
        noise = still.estimate.split.noise
        strongest = self.strongest.row(noise)
        anchor = strongest.copy()
        lines, movers = np.zeros(band.lags.size), list[Mover]()
        if self.map is not None:
            lines, movers = self.map.movers(still.threshold, still.lags)
        if start is not None:
            anchor["time_s"], anchor["delay_s"] = start.time, start.delay
            # It rests on the first block alone, in which the pull of what moves has not averaged out.
            slope = 2 * math.pi * still.estimate.replica.rms_bandwidth
            pull = lines.sum() * min(_MOVING_LEAK / band.cells, 1.0) / (2 * slope**2)
            anchor["delay_floor_s"] = math.sqrt(
                max(start.variance * noise - strongest["delay_std_s"][0] ** 2, 0.0) + pull
            )
        lags, rows = self._paths(still, movers[: max(most_paths - len(still.lags), 0)], anchor)
        # The lead's fit takes up a little of a strong moving echo, and that part seems to stand still.
        moving = band.painted(lines)
        beside = np.interp(lags, band.lags, moving)
        real = np.isnan(rows["phase_rad"]) | (
            rows["gain_db"] - strongest["gain_db"] > decibels(_GHOST * beside)
        )
        lags, rows = lags[real], rows[real]
        order = np.argsort(lags if by_delay else -rows["gain_db"], kind="stable")
        lags, rows = lags[order], rows[order]
        rows["path"] = np.arange(len(rows))
        scores = rows["snr_db"] - strongest["snr_db"] + decibels(_lead_score(still))
        reported = reporter.report([rows, self.reference.row(self.reference_noise)], last=True)[1]
        # References wrap each delay by itself, and a profile needs them all on one axis.
        earliest = int(np.argmin(lags))
        origin = float(reported["delay_s"][earliest] - lags[earliest])
        first = int(np.argmin(np.where(np.isnan(rows["phase_rad"]), np.inf, lags)))  # of the still paths
        if reporter.metres is not None:
            reported["range_m"] = reporter.metres * (origin + lags)
        reported["delay_s"] = origin + lags
        names = [name for name in reported.dtype.names or () if name not in _ROW_ONLY]

        gain = float(10 ** (strongest["gain_db"][0] / 10))
        profile = np.abs(still.amplitudes) ** 2 + moving
        moments = still.moments.joined(Moments.of(band.lags, lines))
        power = np.abs(self.folds.plain) ** 2
        figures = {
            "time_s": float(anchor["time_s"][0]),
            "start_s": self.start_s,
            "end_s": self.end_s,
            "periods": self.periods,
            "first_delay_s": origin + float(lags[first]),
            "mean_delay_s": origin + moments.mean,
            "mean_excess_delay_s": moments.mean - float(lags[first]),
            "rms_delay_spread_s": math.sqrt(moments.variance),
            "still_delay_spread_s": math.sqrt(still.moments.variance),
            "spread_from": "paths" if still.is_sparse else "profile",
            "gain_db": float(decibels(gain * moments.power)),
            "moving_share": float(lines.sum() / moments.power),
            "peak_db": float(decibels(gain * profile.max())),
            "threshold_db": float(decibels(gain * still.threshold)),
            "noise_db": float(decibels(gain * still.noise)),
            "shared_share": float(power[still.shared].sum() / power.sum()),
            "paths": [
                {name: float(row[name]) for name in names} | {"score_db": float(score)}
                for row, score in zip(reported, scores, strict=True)
            ],
        }
        response, std = still.response
        inside = slice(*(np.flatnonzero(band.occupied)[[0, -1]] + [0, 1]))
        response = response * turn(lags[first] * band.frequencies)
        arrays = {
            "delay_s": origin + band.lags,
            "power_db": decibels(gain * profile),
            "frequency_hz": band.frequencies[inside],
            "response": math.sqrt(gain) * response[inside],
            "response_std": math.sqrt(gain) * std[inside],
        }
        if reporter.metres is not None:
            arrays["range_m"] = reporter.metres * arrays["delay_s"]
        return Reading(figures, arrays, still, origin, gain, strongest)

    def _paths(self, still: Still, movers: list[Mover], strongest: Array) -> tuple[Array, Array]:
        """Each path's delay after the lead, and its row."""
        channel, estimate, count = still.channel, still.estimate, len(still.lags)
        lags = np.r_[still.lags, [mover.lag for mover in movers]]
        levels = decibels(np.r_[np.abs(channel.gains) ** 2, [mover.power for mover in movers]])
        rows = np.repeat(strongest, len(lags))
        rows["delay_s"] += lags
        rows["gain_db"] += levels
        rows["snr_db"] += levels
        rows["phase_rad"][:count] = wrap(strongest["phase_rad"] + np.angle(channel.gains), 2 * np.pi)
        rows["phase_rad"][count:] = np.nan
        rows["doppler_hz"][count:] += [mover.doppler for mover in movers]
        # A still path was given the lead's Doppler shift, which its own power would show this well.
        rows["doppler_std_hz"] *= 10 ** (np.maximum(-levels, 0) / 20)
        # A peak of the map is placed within its cell, and an echo may wander through that.
        floors = np.r_[still.floors, np.full(len(movers), self.band.step**2 / 12)]
        variances = np.r_[channel.variances, [self.band.width**2 / mover.score for mover in movers]]
        rows["delay_std_s"] = np.sqrt(variances + floors + strongest["delay_floor_s"] ** 2)
        rows["delay_floor_s"] = np.sqrt(floors)
        if self.map is not None:
            rows["doppler_std_hz"][count:] = np.hypot(
                rows["doppler_std_hz"][count:], self.map.step / math.sqrt(12)
            )
        misfit = max(estimate.misfit(channel.residual), 0.0) / (estimate.split.noise * estimate.freedom)
        rows["misfit_db"] = decibels(1 + misfit) if estimate.split.known else np.nan
        return lags, rows


def _lead_score(still: Still) -> float:
    """The energy of a path of unit gain, over the noise's density."""
    channel = still.channel
    return float(
        channel.energies[0]
        / abs(channel.gains[0]) ** 2
        / (still.estimate.split.noise * still.estimate.colour)
    )
