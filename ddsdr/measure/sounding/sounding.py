"""A track's dwell as a profile needs it: in whole periods, with the pauses between pulses."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver.acquisition.acquirer import Acquirer
from ddsdr.receiver.acquisition.first_dwell import rows_at
from ddsdr.receiver.acquisition.lock import Lock
from ddsdr.receiver.acquisition.plans import SearchPlan
from ddsdr.receiver.channel.analysis import USUAL_PATHS, analyze_channel
from ddsdr.receiver.channel.dwell import Dwell
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.channel.path_model import PathModel
from ddsdr.receiver.channel.pull_in import pull_in
from ddsdr.receiver.channel.readout import error_budget, read_rows
from ddsdr.receiver.detection.integration import usual_periods
from ddsdr.receiver.fit.likelihood import wrap
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.history import History

_FAST_SPACINGS = 4  # of the harmonics each way, at least, in the search for a fast echo


class Sounding:
    """`lock` is the number of the dwell's track.

    Attributes:
        samples: where it begins and ends, at the receiver's `rate`.
        periods: the same in the strongest path's count, which holds through a track.
    """

    def __init__(self, lock: int, dwell: Dwell) -> None:
        used = np.flatnonzero(dwell.slices["used"][:, 0])
        slices = dwell.slices[used[0] : used[-1] + 1].copy()
        # Fitted slice by slice, DC would take a part of every echo with it.
        slices["dc"] = np.average(slices["dc"][:, 0], weights=slices["used"][:, 0])
        # A profile takes its noise and its biases from the sum of all dwells.
        slices["noise_share"], slices["bias_variance"] = 1.0, 0.0
        self.lock, self.rate = lock, dwell.hypothesis.rate
        self._dwell = replace(dwell, slices=slices)
        self._ungated, strongest = self._dwell.ungated(), slices[:, 0]
        self.samples = self._dwell.samples
        self.periods = range(strongest["period"][0], strongest["period"][-1] + strongest["periods"][-1])
        self._edge_periods = np.r_[strongest["period"], self.periods.stop]
        self._edge_samples = np.r_[strongest["start"], self.samples[1]]

    @property
    def first_delay(self) -> float:
        """The strongest path's, in seconds."""
        return float(self._dwell.slices["delay"][0, 0]) / self.rate

    @property
    def dc_harmonic(self) -> int | None:
        """The number of the harmonic that was taken away with DC, if one lies on it."""
        loop = self._dwell.loop
        if not loop.fit_dc:
            return None
        number = (loop.dc_frequency - float(self._dwell.usable["frequency"][:, 0].mean())) * loop.period
        return round(number) if abs(number - round(number)) * len(self.periods) < 2 else None

    def samples_of(self, periods: range) -> tuple[int, int]:
        """Where these periods begin and end."""
        start, end = np.interp([periods.start, periods.stop], self._edge_periods, self._edge_samples)
        return round(start), round(end)

    def periods_in(self, samples: tuple[int, int]) -> range:
        """Those of its periods that lie between these samples."""
        return range(*(round(each) for each in np.interp(samples, self._edge_samples, self._edge_periods)))

    def estimate(self, periods: range) -> ChannelEstimate | None:
        """None if none of these periods could be used."""
        part = self._ungated.cut_to(*self.samples_of(periods))
        return None if part is None else part.estimate

    def strongest_fit(self, periods: range) -> tuple[Array, float]:
        """That path's mean log gain, phase and delay in these periods, and that delay less the trial one."""
        (first, stop), edges = self.samples_of(periods), self._edge_samples
        slices = self._dwell.slices[
            max(np.searchsorted(edges, first, "right") - 1, 0) : np.searchsorted(edges, stop), 0
        ]
        slices = slices[slices["used"] > 0]
        start, end = np.maximum(slices["start"], first), np.minimum(slices["end"], stop)
        time, gain = (start + end - 1) / 2 - slices["centre"], slices["gain"]
        # The gain's own phase, with the whole cycles and data bits of the unwrapped one.
        cycles = slices["phase"] + wrap(
            slices["trial_phase"] + np.angle(gain) / (2 * np.pi) - slices["phase"], 0.5
        )
        cycles += time * (slices["frequency"] + slices["doppler_rate"] * time / 2)
        delay = (slices["delay"] + slices["drift"] * time) / self.rate
        correction = (slices["delay"] - slices["trial_delay"]) / self.rate
        columns = np.log(np.abs(gain) + 1e-30), 2 * np.pi * cycles, delay, correction
        means = np.average(columns, axis=1, weights=np.maximum(end - start, 0) + 1e-9)
        return means[:3], float(means[3])

    def strongest_row(self, start: int, end: int) -> tuple[Array, float] | None:
        """That path in the middle of these samples, and the residual's power that its errors rest on."""
        if (part := self._dwell.between(start, end)) is None:
            return None
        measured, hypothesis = part.measured[:1].copy(), part.hypothesis
        ahead = (start + end) / 2 - measured["time"]
        measured["time"] += ahead
        measured["delay"] += part.usable["drift"][:, 0].mean() * ahead
        measured["phase"] += measured["frequency"] * ahead
        return read_rows(hypothesis, measured, error_budget(hypothesis, measured)), float(
            measured["noise"][0]
        )

    def delay_at(self, time: float) -> tuple[float, float]:
        """The strongest path's delay as `acquire` would carry it there, and its variance for unit noise."""
        dwell = pull_in(self._dwell.hypothesis, self._block(len(self.periods))) or self._dwell
        row = rows_at(Lock(dwell, analyze_channel(dwell)), time * self.rate)[0]
        variance = row["delay_std_s"] ** 2 - row["delay_floor_s"] ** 2
        return float(row["delay_s"]), float(variance / dwell.estimate.noise.power)

    def fastest_shift(self, still: PathModel, least_power: float) -> float:
        """The Doppler shift of the strongest echo that these still paths leave; 0 if there is none.

        That shift and `least_power` are relative to the strongest path's.
        """
        hypothesis = self._ungated.hypothesis
        config, strongest = hypothesis.config, hypothesis.strongest
        periods, spacing = min(usual_periods(config), len(self.periods)), 1 / config.waveform.period
        echoes = [
            strongest.echo(still.delays[index] * self.rate, abs(still.gains[index]) ** 2)
            for index in np.argsort(-np.abs(still.gains))[:USUAL_PATHS]
            if still.cells_from(0.0)[index] > 1 and hypothesis.replica.measured is None
        ]
        dwell = pull_in(replace(hypothesis, paths=(strongest, *echoes)), self._block(periods))
        if dwell is None:
            return 0.0
        unambiguous = 0.45 * config.waveform.first_ambiguity * spacing
        span = min(max(config.span.likely, _FAST_SPACINGS * spacing), unambiguous, self.rate / 4)
        plan = SearchPlan(periods, periods, span, dwell.hypothesis.doppler)
        found = (
            Acquirer(History(config, silent=True)).search_residual(dwell, plan, config.pfa**2)[1].candidate
        )
        if found is None or found.power <= least_power * strongest.power:
            return 0.0
        return found.doppler - plan.centre

    def _block(self, periods: int) -> Block:
        """The samples of its first periods."""
        block, count = self._dwell.block, math.ceil(periods * self._dwell.loop.period)
        return Block(block.samples[self.samples[0] - block.first :][:count], self.samples[0])
