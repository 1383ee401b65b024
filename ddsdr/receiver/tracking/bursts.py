"""A row for each arrival of a preamble, at any times and levels.

The normalized matched filter of `detection.pulses` finds the peaks, `acquisition.arrival` tells which are
arrivals, and the tracking loop fits each as one slice. The posterior over the places where it could lie
widens its errors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver import empirical, messages
from ddsdr.receiver.acquisition.arrival import Arrival, ArrivalTest
from ddsdr.receiver.acquisition.posterior import Posterior
from ddsdr.receiver.channel.analysis import analyze_channel
from ddsdr.receiver.channel.pull_in import pull_in
from ddsdr.receiver.channel.readout import read_dwell
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.pulses import Matcher, burst_block, peaks_apart
from ddsdr.receiver.error_budget import ErrorBudget, Term
from ddsdr.receiver.front.buffer import Block, SampleBuffer
from ddsdr.receiver.history import History
from ddsdr.receiver.loop.hypothesis import Hypothesis, PathState
from ddsdr.receiver.loop.replica import Replica
from ddsdr.receiver.rows import join

_PATHS = 2  # resolved in each burst, to learn the delay's bias
_BIAS_SHARE, _HARMLESS_BIAS = 0.8, 0.01  # of the delay's error, and in cells: a larger bias is worth a word
_FEW_BURSTS = 3
_GRID_SHARE = 0.75  # of a peak's height, at the nearest point of the search
_MOST_MOVES = 3
_BESIDE = 16  # cells before and after a chirp, of which the outer half is clear of its own ringing


class _Contenders(NamedTuple):
    """Where one burst may lie, best first: indices of the block's shares, each at its best Doppler shift."""

    places: Array
    dopplers: Array
    shares: Array


class BurstStage:
    """`pfa` is the probability of a false arrival in each second. `others` are the other known preambles."""

    def __init__(self, history: History, first: int, others: Sequence[ReceiverConfig] = ()) -> None:
        config = history.config
        self._config, self._history = config, history
        self._replica = Replica(config.form(0.0))
        self._matcher, *rivals = (
            Matcher(each.form(0.0), each.waveform.gate, each.span.searched) for each in (config, *others)
        )
        self._test = ArrivalTest(self._matcher, config.pfa, rivals)
        # Silence before the first sample lets a burst begin on it.
        self._margin = 2 * self._test.reach
        self._latest = first - self._margin  # where the last arrival began
        self._buffer = SampleBuffer(first - self._margin)
        self._buffer.append(np.zeros(self._margin, np.complex64))
        self._block = max(4 * self._margin, burst_block(config.sampling.rate))
        self._count = self._biased = 0
        self._first, self._cursor, self._end = first, first - 1, first
        history.failure = messages.no_burst(config)

    def push(self, samples: Array, last: bool) -> Array:
        buffer, rows = self._buffer, []
        buffer.append(samples)
        self._end = buffer.end
        if last:
            buffer.append(np.zeros(self._margin, np.complex64))
        while self._cursor < self._end and (last or buffer.end >= self._cursor + self._block + self._margin):
            reach = self._test.reach
            rows += self._search(buffer.block(self._cursor - reach, reach + self._block + self._margin))
            self._cursor += self._block
        buffer.forget_before(self._cursor - self._margin)
        return join(rows)

    def _search(self, block: Block) -> list[Array]:
        matcher, rows = self._matcher, []
        shares, dopplers = matcher.best_shares(block.samples)
        least = self._test.least_shares(block.samples)
        high = np.where(shares > _GRID_SHARE * np.repeat(least, matcher.phases), shares, 0.0)
        for place in peaks_apart(high, 0.0, (matcher.length - 1) * matcher.phases):
            if not self._cursor <= block.first + place // matcher.phases < self._cursor + self._block:
                continue
            contenders = self._contenders(block, shares, dopplers, place)
            onset = int(contenders.places[0]) // matcher.phases
            first = block.first + onset
            inside = self._first - 1 <= first and first + matcher.length <= self._end + 1
            if inside and first > self._latest + matcher.length // 2:
                rows.append(self._measure(block, contenders, float(least[onset])))
                self._latest = first if len(rows[-1]) else self._latest
        return rows

    def _contenders(self, block: Block, shares: Array, dopplers: Array, place: int) -> _Contenders:
        """The grid is too coarse to choose along a chirp's ridge, or between a peak and its ambiguous ones.

        A burst beyond the span may show only a sidelobe within it, so the search follows it out.
        """
        config, matcher = self._config, self._matcher
        first = max(place // matcher.phases - matcher.length + 1, 0)
        samples = block.samples[first : place // matcher.phases + 2 * matcher.length - 1]
        near = slice(first * matcher.phases, (first + samples.size - matcher.length + 1) * matcher.phases)
        shares, dopplers = shares[near], dopplers[near]
        for _ in range(_MOST_MOVES + 1):
            places = matcher.contenders(shares)
            tuned, exact = matcher.tuned(samples, places, dopplers[places])
            order = np.argsort(-exact)
            centre = float(tuned[order[0]])
            if abs(centre - matcher.dopplers.mean()) <= config.span.searched:
                break
            matcher = Matcher(matcher.form, config.waveform.gate, config.span.searched, centre)
            shares, dopplers = matcher.best_shares(samples)
        return _Contenders(places[order] + near.start, tuned[order], exact[order])

    def _add_ambiguity(self, budget: ErrorBudget, rows: Array, block: Block, contenders: _Contenders) -> None:
        """What the fit's own errors do not reach: the chance of far contenders, and a chirp's slide."""
        waveform, matcher, rate = self._config.waveform, self._matcher, self._config.sampling.rate
        posterior = Posterior(matcher.scores(contenders.shares))
        lags = (block.first + matcher.onset(contenders.places)) / rate - waveform.onset - rows["delay_s"]
        is_far = np.abs(lags) * rate * matcher.phases > 1
        shifts = contenders.dopplers - rows["doppler_hz"]
        budget.add(  # noise picks among them anew in each burst, so this averages down
            Term.THERMAL, delay=posterior.mean(is_far * lags**2), doppler=posterior.mean(is_far * shifts**2)
        )
        if waveform.has_ridge:
            cells = self._slide(block, int(contenders.places[0]) // matcher.phases)
            budget.add(
                Term.DISTORTION, delay=(cells * self._replica.cell) ** 2, doppler=(cells / waveform.gate) ** 2
            )

    def _slide(self, block: Block, first: int) -> float:
        """Only a chirp's ends place it on its ridge, so what adjoins them moves it by so many cells."""
        length, cell = self._matcher.length, self._replica.cell * self._config.sampling.rate
        reach = max(min(math.ceil(_BESIDE * cell), length // 2), 2)
        power = np.abs(block.samples[max(first - reach, 0) : first + length + reach].astype(complex)) ** 2
        beside = max(power[: reach // 2].mean(), power[-(reach // 2) :].mean())
        return empirical.CHIRP_SLIDE_CELLS * math.sqrt(beside / max(power.mean(), 1e-300))

    def _measure(self, block: Block, contenders: _Contenders, least_share: float) -> Array:
        """The row of the best contender; none if it is no arrival."""
        config, matcher, rate = self._config, self._matcher, self._config.sampling.rate
        place, doppler = int(contenders.places[0]), float(contenders.dopplers[0])
        onset = block.first + float(matcher.onset(place))
        power, noise = matcher.levels(block.samples, place, float(contenders.shares[0]))
        path = PathState(
            time=onset + matcher.length / 2,
            delay=onset - config.waveform.onset * rate,
            delay_variance=(0.5 / matcher.phases) ** 2,
            drift=0.0,
            drift_variance=0.0,
            frequency=doppler / rate,
            frequency_variance=matcher.length**-2,
            power=power,
        )
        self._replica = self._replica.near(doppler)
        dc = None if config.dc_frequency is None else 0j
        low = max(math.floor(onset) - 1, self._first)
        around = Block(self._buffer.take(low, min(matcher.length + 4, self._end - low)), low)
        dwell = pull_in(Hypothesis(config, self._replica, (path,), noise, dc), around)
        if dwell is None or 1 - dwell.estimate.residual_energy / dwell.estimate.energy < least_share:
            return join([])
        if reason := self._test.refusal(block.samples, Arrival(place, doppler, float(contenders.shares[0]))):
            self._history.log(onset, lambda: f"a peak was refused, since {reason}")
            return join([])
        analysis = analyze_channel(dwell, _PATHS)
        rows, budget = read_dwell(
            replace(dwell, hypothesis=replace(dwell.hypothesis, replica=self._replica)), analysis
        )
        bias = rows["delay_floor_s"][0]
        self._add_ambiguity(budget, rows, block, contenders)
        budget.write(rows)
        rows["sample"], rows["phase_cycles"] = round(float(rows["delay_s"][0]) * rate), np.nan
        rows["time_s"] = rows["delay_s"] + config.waveform.onset + config.waveform.gate / 2
        rows["stretch"] = self._history.stretches
        self._history.stretches += 1
        rows["track"] = self._history.tracks = self._history.tracks + 1
        self._history.log(onset, lambda: f"a burst at {rows['snr_db'][0]:.1f} dB SNR, with errors {budget}")
        self._count += 1
        self._biased += bool(
            bias > max(_BIAS_SHARE * rows["delay_std_s"][0], _HARMLESS_BIAS * self._replica.cell)
        )
        if self._biased >= max(_FEW_BURSTS, self._count / 4):
            self._history.warn(messages.BURST_ECHOES)
        return rows
