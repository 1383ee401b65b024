"""From a track's echoes to its rows: the error budget, the PRF ambiguity, and the count of cycles."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from ddsdr.model.arrays import Array
from ddsdr.model.peaks import parabola_peak
from ddsdr.receiver import empirical
from ddsdr.receiver.acquisition.posterior import Posterior, doppler_log_prior
from ddsdr.receiver.error_budget import ErrorBudget, Term
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.history import History
from ddsdr.receiver.probabilities import DECISIVE_LLR
from ddsdr.receiver.radar.interval import LEAST_ROWS, Layout, Target
from ddsdr.receiver.radar.scene import Echo
from ddsdr.receiver.radar.tracks import TargetTrack
from ddsdr.receiver.rows import ROW, set_levels
from ddsdr.receiver.tracking.scatter import Scatter

_BEYOND_SPAN = 8  # ambiguities that are weighed on each side


def echo_row(layout: Layout, echo: Echo, budget: ErrorBudget, start: int) -> Array:
    """A locked row for the CPI that begins at this sample. A plain carrier has no delay."""
    config, target, row = layout.config, echo.target, np.zeros(1, ROW)
    row["locked"], row["sample"], row["time_s"] = 1, start, start / config.sampling.rate + layout.duration / 2
    row["delay_s"], row["doppler_hz"], row["phase_cycles"] = target.delay, target.doppler, np.nan
    density = echo.noise / (layout.replica.noise_power * layout.replica.colours[0])
    set_levels(row, np.array(target.gain), np.array(density), config.power_per_hertz)
    row["misfit_db"] = 10 * math.log10(1 + echo.misfit / (echo.noise * layout.length))
    budget.write(row)
    if config.waveform.is_tone:
        row["delay_s"] = row["delay_std_s"] = row["delay_floor_s"] = np.nan
    return row


class Ambiguity:
    """A chirp's or a pulse's peaks, one PRF apart in Doppler, of which the map holds only the slowest."""

    def __init__(self, layout: Layout) -> None:
        self._layout, harmonics = layout, layout.row.harmonics
        self._prf = layout.config.waveform.first_ambiguity / layout.row.period
        shift = round(min(self._prf * layout.row.period, harmonics.size - 1))
        overlap = np.abs(fft.fft(harmonics[shift:] * harmonics[:-shift].conj(), 16 * harmonics.size))
        top = int(np.argmax(overlap))
        place = top + float(parabola_peak(*np.take(overlap, [top - 1, top, top + 1], mode="wrap"))[0])
        # How far the delay moves with each PRF.
        self._lag = float(wrap(-place / overlap.size * layout.row.period, layout.row.period))

    def resolved(self, target: Target, drift: float, drift_std: float) -> tuple[Target, ErrorBudget]:
        """On the peak that the drift makes likeliest, with the spread of the others as a budget."""
        layout, config = self._layout, self._layout.config
        if math.isinf(self._prf):
            return target, ErrorBudget()
        # Unless slow time shows the shift, it may lie anywhere along the ridge.
        step = 1.0 if layout.rows >= LEAST_ROWS or not config.waveform.has_ambiguous_peaks else 0.25
        reach = math.ceil(config.span.possible / self._prf) + _BEYOND_SPAN
        counts = np.arange(-reach, reach + step / 2, step)
        prior = doppler_log_prior(config, target.doppler + counts * self._prf, drift, drift_std)
        posterior = Posterior(prior)
        best = float(counts[posterior.best]) if posterior.margin > DECISIVE_LLR else posterior.mean(counts)
        best = round(best / step) * step
        square = posterior.mean((counts - best) ** 2)
        square *= square > math.exp(-DECISIVE_LLR)
        moved = target._replace(
            delay=target.delay + best * self._lag, doppler=target.doppler + best * self._prf
        )
        budget = ErrorBudget().add(Term.AMBIGUITY, delay=square * self._lag**2, doppler=square * self._prf**2)
        return moved, budget


def drift_of(track: TargetTrack, number: int, window: float) -> tuple[float, float]:
    """The slope of its delays about this CPI, and that one's standard deviation."""
    near = [(each - number, echo) for each, echo in track.seen if abs(each - number) <= 2]
    if len(near) < 2:
        return 0.0, 1.0
    times, delays = np.array([(offset * window, echo.target.delay) for offset, echo in near]).T
    times -= times.mean()
    variance = float(np.mean([sum(echo.budget.delay.values()) for _, echo in near]))
    slope = float(times @ delays / (times @ times))
    if len(near) > 2:
        variance = max(
            variance, float(np.sum((delays - delays.mean() - slope * times) ** 2)) / (len(near) - 2)
        )
    return slope, math.sqrt(variance / (times @ times))


@dataclass(eq=False)
class ReportedTrack:
    """A confirmed track's `number`, and what its rows carry from one to the next."""

    number: int
    whole_periods: float
    delay_scatter: Scatter = field(default_factory=lambda: Scatter(1, 1.0))
    doppler_scatter: Scatter = field(default_factory=lambda: Scatter(1, 1.0))
    last: Array | None = None

    def add_scatter(self, target: Target, budget: ErrorBudget) -> None:
        """A target that is no point glints, and its rows then scatter by more than their noise."""
        delay, doppler = (
            scatter.excess(np.array([value]), np.array([sum(terms.values())]))
            for scatter, value, terms in (
                (self.delay_scatter, target.delay, budget.delay),
                (self.doppler_scatter, target.doppler, budget.doppler),
            )
        )
        budget.add(Term.OSCILLATOR, delay=float(delay[0]), doppler=float(doppler[0]))

    def count_cycles(self, row: Array, window: float, history: History) -> None:
        """The count goes on if the two rows' Doppler shifts foretell the phase; else a new stretch begins."""
        last, self.last = self.last, row
        row["track"] = self.number
        is_countable = row["doppler_std_hz"][0] * window < empirical.CYCLE_SLIP
        if last is not None and row["time_s"][0] - last["time_s"][0] < 1.5 * window:
            cycles = (row["doppler_hz"] + last["doppler_hz"]) / 2 * (row["time_s"] - last["time_s"])
            innovation = wrap((row["phase_rad"] - last["phase_rad"]) / (2 * np.pi) - cycles, 1.0)
            was_countable = np.isfinite(last["phase_cycles"][0])
            if is_countable == was_countable and (
                not is_countable or abs(innovation[0]) < 3 * empirical.CYCLE_SLIP
            ):
                row["stretch"], row["phase_cycles"] = (
                    last["stretch"],
                    last["phase_cycles"] + cycles + innovation,
                )
                return
        row["stretch"], row["phase_cycles"] = history.stretches, 0.0 if is_countable else np.nan
        history.stretches += 1
