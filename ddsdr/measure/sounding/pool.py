"""What one span of time showed of the channel: added up dwell by dwell, then read as figures and arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ddsdr.measure.report.reporter import Reporter, as_paths
from ddsdr.measure.sounding.motion import DopplerMap, MovingEcho
from ddsdr.measure.sounding.still import Band, Moments, Still
from ddsdr.model.arrays import Array
from ddsdr.model.fourier import turn
from ddsdr.receiver import ROW
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.error_budget import ErrorBudget, Term
from ddsdr.receiver.fit.likelihood import wrap

_MOVING_LEAK = 8.0  # the share of a moving echo that leaks into the strongest path's delay, times the cells
_GHOST = 0.1  # of the moving power at its delay: a weaker still path is not listed


def decibels(power: Array | float) -> Array:
    return np.asarray(10 * np.log10(np.maximum(power, 1e-30)))


class MeanRow:
    """The mean of the strongest path's rows through the first track that gives any."""

    def __init__(self) -> None:
        self._track: object = None
        self._first = np.zeros(1, ROW)
        self._sums, self._samples, self._ambiguity = np.zeros(7), 0, 0.0

    def add(self, found: tuple[Array, float] | None, samples: int, track: object) -> None:
        """`found` is a row, and the power of the noise that its errors and its SNR rest on."""
        if found is None or self._track not in (None, track):
            return
        row, noise = found
        if self._track is None:
            self._track, self._first = track, row
        budget = ErrorBudget.of(row)
        means = [row[name][0] for name in ("time_s", "delay_s", "doppler_hz")]
        levels = [10 ** (row["gain_db"][0] / 10), 10 ** ((row["snr_db"][0] - row["gain_db"][0]) / 10) * noise]
        variances = [samples * np.sum(each[Term.THERMAL]) / noise for each in (budget.delay, budget.doppler)]
        self._sums += samples * np.array([*means, *levels, *variances])
        self._samples += samples
        self._ambiguity = max(self._ambiguity, float(row["doppler_floor_hz"][0]) ** 2)

    def row(self, noise: float) -> Array:
        """With the errors and the SNR that go with this power of the noise. Unlocked if nothing was added."""
        row = self._first.copy()
        if self._samples:
            time, row["delay_s"], row["doppler_hz"], power, scale, *variances = self._sums / self._samples
            cycles = row["phase_rad"] / (2 * np.pi) + np.nan_to_num(row["doppler_hz"]) * (
                time - row["time_s"]
            )
            row["time_s"], row["phase_rad"] = time, np.angle(turn(cycles))
            row["gain_db"], row["snr_db"] = decibels(power), decibels(power * scale / noise)
            delay, doppler = np.array(variances) * noise / self._samples
            budget = ErrorBudget().add(Term.THERMAL, delay=delay, doppler=doppler)
            budget.add(Term.AMBIGUITY, doppler=self._ambiguity).write(row)
        return row


class Start(NamedTuple):
    """The strongest path where it was first heard: its delay, and that one's variance for unit noise."""

    time: float
    delay: float
    variance: float


@dataclass(frozen=True, eq=False)
class Reading:
    """`origin` is the reported delay of the strongest path, `gain` its power, and `strongest` its row."""

    figures: dict[str, Any]
    arrays: dict[str, Array]
    still: Still
    origin: float
    gain: float
    strongest: Array


class Pool:
    """Of the whole capture or of one interval. It starts empty, with the harmonics of `like`."""

    def __init__(self, like: ChannelEstimate, band: Band, doppler_map: DopplerMap | None) -> None:
        self.estimate, self.band, self.map = like.emptied(), band, doppler_map
        self.strongest, self.reference = MeanRow(), MeanRow()
        self.reference_noise = math.nan
        self.periods = 0
        self._start_s, self._end_s = math.inf, -math.inf
        self._dc_harmonic: int | None = None

    def add(self, estimate: ChannelEstimate, dc_harmonic: int | None, span: tuple[float, float]) -> None:
        self.estimate += estimate
        self._dc_harmonic = self._dc_harmonic if dc_harmonic is None else dc_harmonic
        self._start_s, self._end_s = min(self._start_s, span[0]), max(self._end_s, span[1])
        self.periods += round(estimate.count / estimate.gate)

    def still(self, most_paths: int) -> Still:
        return Still(self.estimate, self._dc_harmonic, self.band, most_paths)

    def read(
        self, reporter: Reporter, most_paths: int, by_delay: bool, start: Start | None = None
    ) -> Reading:
        """Delays hold at `start`, or else in the middle of the first track."""
        band, still = self.band, self.still(most_paths)
        strongest = self.strongest.row(still.estimate.noise.power)
        moving_powers, echoes = np.zeros(band.lags.size), list[MovingEcho]()
        if self.map is not None:
            moving_powers, echoes = self.map.echoes(still.threshold, still.lags)
        anchor, anchor_variance = strongest.copy(), 0.0
        if start is not None:
            anchor["time_s"], anchor["delay_s"] = start.time, start.delay
            anchor_variance = self._variance_at(start, still, strongest, float(moving_powers.sum()))
        lags, rows = self._paths(
            still, echoes[: max(most_paths - len(still.lags), 0)], anchor, anchor_variance
        )

        # The strongest path's fit takes up a little of a strong moving echo, and that part seems to stand
        # still.
        moving = band.profile_of(moving_powers)
        ghost_level = strongest["gain_db"] + decibels(_GHOST * np.interp(lags, band.lags, moving))
        real = np.flatnonzero(np.isnan(rows["phase_rad"]) | (rows["gain_db"] > ghost_level))
        order = real[np.argsort(lags[real] if by_delay else -rows["gain_db"][real], kind="stable")]
        lags, rows = lags[order], rows[order]
        rows["path"] = np.arange(len(rows))
        origin, paths = self._reported(reporter, lags, rows, decibels(still.unit_en0) - strongest["snr_db"])
        first = float(lags[~np.isnan(rows["phase_rad"])].min(initial=lags.max()))  # of the still paths

        gain = float(10 ** (strongest["gain_db"][0] / 10))
        profile = np.abs(still.amplitudes) ** 2 + moving
        moments = still.moments.joined(Moments.of(band.lags, moving_powers))
        pilot_power = np.abs(self.estimate.pilot) ** 2
        figures = {
            "time_s": float(anchor["time_s"][0]),
            "start_s": self._start_s,
            "end_s": self._end_s,
            "periods": self.periods,
            "first_delay_s": origin + first,
            "mean_delay_s": origin + moments.mean,
            "mean_excess_delay_s": moments.mean - first,
            "rms_delay_spread_s": math.sqrt(moments.variance),
            "still_delay_spread_s": math.sqrt(still.moments.variance),
            "spread_from": "paths" if still.is_sparse else "profile",
            "gain_db": float(decibels(gain * moments.power)),
            "moving_share": float(moving_powers.sum() / moments.power),
            "peak_db": float(decibels(gain * profile.max())),
            "threshold_db": float(decibels(gain * still.threshold)),
            "noise_db": float(decibels(gain * still.noise)),
            "shared_share": float(pilot_power[still.shared].sum() / pilot_power.sum()),
            "paths": paths,
        }
        arrays = {"delay_s": origin + band.lags, "power_db": decibels(gain * profile)}
        arrays |= self._response(still, math.sqrt(gain), first)
        if reporter.metres is not None:
            arrays["range_m"] = reporter.metres * arrays["delay_s"]
        return Reading(figures, arrays, still, origin, gain, strongest)

    def _variance_at(self, start: Start, still: Still, strongest: Array, moving_power: float) -> float:
        """What is added at the start, which rests on one dwell. Moving echoes do not average out there."""
        slope = 2 * math.pi * still.estimate.replica.rms_bandwidth
        pull = moving_power * min(_MOVING_LEAK / self.band.cells, 1.0) / (2 * slope**2)
        noise = start.variance * still.estimate.noise.power - float(strongest["delay_std_s"][0]) ** 2
        return max(noise, 0.0) + pull

    def _paths(
        self, still: Still, echoes: list[MovingEcho], anchor: Array, anchor_variance: float
    ) -> tuple[Array, Array]:
        """Each path's delay after the strongest, and its row."""
        model, estimate, count = still.model, still.estimate, len(still.lags)
        lags = np.r_[still.lags, [echo.lag for echo in echoes]]
        powers = np.r_[np.abs(model.gains) ** 2, [echo.power for echo in echoes]]
        rows = np.repeat(anchor, len(lags))
        rows["delay_s"] += lags
        rows["gain_db"] += decibels(powers)
        rows["snr_db"] += decibels(powers)
        rows["phase_rad"][:count] = wrap(anchor["phase_rad"] + np.angle(model.gains), 2 * np.pi)
        rows["phase_rad"][count:] = np.nan
        rows["doppler_hz"][count:] += [echo.doppler for echo in echoes]
        misfit = max(estimate.misfit(model.residual), 0.0) / (estimate.noise.power * estimate.freedom)
        rows["misfit_db"] = decibels(1 + misfit) if estimate.noise.is_known else np.nan

        # A still path was given the strongest one's Doppler shift, which its own power would show this well.
        doppler = ErrorBudget.of(anchor).doppler[Term.THERMAL] / np.minimum(powers, 1.0)
        delay = np.r_[model.variances, [self.band.width**2 / echo.snr for echo in echoes]] + anchor_variance
        # A peak of the map is placed within its cell, and an echo may wander through that.
        is_moving, step = np.arange(len(lags)) >= count, 0.0 if self.map is None else self.map.step
        budget = ErrorBudget().add(Term.THERMAL, delay=delay, doppler=doppler + is_moving * step**2 / 12)
        budget.add(Term.MULTIPATH, delay=np.r_[still.bias_variances, [self.band.step**2 / 12] * len(echoes)])
        budget.add(Term.AMBIGUITY, doppler=anchor["doppler_floor_hz"] ** 2).write(rows)
        return lags, rows

    def _reported(
        self, reporter: Reporter, lags: Array, rows: Array, snr_to_score_db: Array
    ) -> tuple[float, list[dict[str, float]]]:
        """The strongest path's delay after any reference, and the paths as a result lists them."""
        reported = reporter.report([rows, self.reference.row(self.reference_noise)], last=True)[1]
        # References wrap each delay by itself, and a profile needs them all on one axis.
        earliest = int(np.argmin(lags))
        origin = float(reported["delay_s"][earliest] - lags[earliest])
        reported["delay_s"] = origin + lags
        if reporter.metres is not None:
            reported["range_m"] = reporter.metres * reported["delay_s"]
        return origin, as_paths(reported, rows["snr_db"] + snr_to_score_db)

    def _response(self, still: Still, amplitude: float, first_lag: float) -> dict[str, Array]:
        """The frequency response over the pilot's band, with the first path's delay taken off."""
        band, (response, std) = self.band, still.response
        inside = slice(*(np.flatnonzero(band.occupied)[[0, -1]] + [0, 1]))
        return {
            "frequency_hz": band.frequencies[inside],
            "response": amplitude * (response * turn(first_lag * band.frequencies))[inside],
            "response_std": amplitude * std[inside],
        }
