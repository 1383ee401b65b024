"""A dwell: a block of samples, with the tracking loop's fit to each of its slices.

Everything that the receiver reports is read from dwells. `acquire` reports the first one, `estimate` gathers
their slices into rows, and `profile` and `calibrate` add up their channel estimates.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ddsdr.model.arrays import Array
from ddsdr.model.fourier import harmonic_numbers, turn
from ddsdr.receiver.channel.estimate import ChannelEstimate, resized
from ddsdr.receiver.channel.gram import Gram
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.loop.hypothesis import Hypothesis
from ddsdr.receiver.loop.run import Windows, binned_residual, without_paths
from ddsdr.receiver.loop.state import LoopConfig

LEAST_PERIODS = 8  # in a dwell, where the capture has so many, to tell noise from what repeats
_BINS_PER_HARMONIC = 16  # lines between them err by under -50 dB of the residual
_STILL_CYCLES = 0.25  # of phase against the strongest path, through the dwell


class TrackedPaths(NamedTuple):
    """The paths that the loop fits, relative to the strongest.

    Attributes:
        lags: in seconds.
        gains: their mean complex gains, which mean something only for a still path.
        is_still: whether each keeps its phase against the strongest, and so shows in the channel estimate.
    """

    lags: Array
    gains: Array
    powers: Array
    is_still: Array


@dataclass(frozen=True, eq=False)
class Dwell:
    """`slices` is a table of (slice, path), fitted with `loop`. `hypothesis` is as those slices left it."""

    hypothesis: Hypothesis
    block: Block
    loop: LoopConfig
    slices: Array

    @property
    def samples(self) -> tuple[int, int]:
        """Where the slices begin and end."""
        return int(self.slices["start"][0, 0]), int(self.slices["end"][-1, 0])

    @cached_property
    def usable(self) -> Array:
        """The slices that the lock detector has let through."""
        return np.asarray(self.slices[self.slices["used"][:, 0] > 0])

    @property
    def periods(self) -> int:
        """In the usable slices."""
        return int(self.usable["periods"][:, 0].sum())

    @property
    def residual_power(self) -> float:
        """What the loop's fit leaves in a sample: noise and misfit."""
        strongest = self.usable[:, 0]
        return float(np.average(strongest["noise"], weights=strongest["end"] - strongest["start"]))

    @cached_property
    def measured(self) -> Array:
        """Each path's measurement from all the usable slices, as one window with no prior."""
        used = np.flatnonzero(self.slices["used"][:, 0])
        slices = self.slices[used[0] : used[-1] + 1]
        window = self.loop._replace(
            origin=int(slices["period"][0, 0]),
            window_periods=int(slices["periods"][:, 0].sum()),
            partial=True,
        )
        return np.asarray(Windows(slices.shape[1], math.inf).push(window, slices, ending=True)[0])

    def residual(self) -> Block:
        """The block less the paths and DC, in the usable slices."""
        return Block(without_paths(self.loop, self.slices, self.block), self.block.first)

    @cached_property
    def paths(self) -> TrackedPaths:
        slices, rate = self.usable, self.hypothesis.rate
        strongest = slices[:, :1]
        weights = (np.abs(strongest["gain"]) ** 2 * strongest["periods"])[:, 0]
        lags = np.average(slices["delay"] - strongest["delay"], axis=0, weights=weights) / rate
        rotation = turn((slices["trial_phase"] - strongest["trial_phase"]) % 1)
        gains = (slices["gain"] * rotation * strongest["gain"].conj() * strongest["periods"]).sum(axis=0)
        powers = (np.abs(slices["gain"]) ** 2 * strongest["periods"]).sum(axis=0)
        length = strongest["end"][-1, 0] - strongest["start"][0, 0]
        is_still = (
            np.abs((slices["frequency"] - strongest["frequency"]).mean(axis=0)) * length < _STILL_CYCLES
        )
        if self.loop.gate < self.loop.period:  # a later pulse lies mostly outside the strongest one's gate
            is_still &= np.abs(lags) < self.loop.gate / rate / 4
        return TrackedPaths(lags, gains / weights.sum(), powers / weights.sum(), is_still)

    @cached_property
    def estimate(self) -> ChannelEstimate:
        """Of the strongest path and of all that is still beside it. The loop's moving paths are left out."""
        replica, loop, slices = self.hypothesis.replica, self.loop, self.usable
        doppler = float(slices["frequency"][:, 0].mean()) * self.hypothesis.rate
        size, is_gated = self._harmonic_count(doppler), loop.gate < loop.period
        bins = fft.next_fast_len(_BINS_PER_HARMONIC * size * (2 if size < 1024 else 1))
        sums, weights, energy, used = binned_residual(loop, self.slices, self.block, bins)
        count = min(used, round(loop.gate * self.periods)) if is_gated else used  # other pulses do not count
        fitted_dimensions = len(slices) * (1.5 * slices.shape[1] + loop.fit_dc) * replica.colours[0]

        # The still paths are put back, so that all of them can be fitted anew.
        paths, frequencies = self.paths, harmonic_numbers(size) / replica.form.period
        response = paths.gains[paths.is_still] @ turn(-np.outer(paths.lags[paths.is_still], frequencies))
        lines, lags, undo_binning = (
            harmonic_numbers(3 * size),
            np.arange(2 * size),
            _binning_gains(size, bins),
        )
        return ChannelEstimate(
            replica=replica,
            doppler=doppler,
            pilot=resized(replica.form.harmonics, size),
            gram=Gram(fft.rfft(weights)[lags] * undo_binning),
            fitted=resized(replica.template, size) * response,
            residual_lines=fft.fft(sums)[lines] * undo_binning[np.abs(lines)],
            residual_energy=energy * count / used,
            count=count,
            freedom=max(count - fitted_dimensions, 2.0),
            gate=loop.gate,
            is_gated=is_gated,
        )

    def most_change(self) -> float:
        """The energy that repeats in each half and differs between them, plus its standard error."""
        slices, noise = self.usable, self.estimate.noise
        halves = [replace(self, slices=half).estimate for half in np.array_split(slices, 2) if len(half)]
        if len(halves) < 2 or not all(half.noise.is_known for half in halves):
            return math.inf
        within = sum(half.noise.power for half in halves) / 2
        return max((noise.power - within) * (self.estimate.freedom - noise.rank), 0.0) + noise.misfit_std

    def between(self, start: int, end: int) -> Dwell | None:
        """The slices that reach into these samples; None if none of them is usable."""
        strongest = self.slices[:, 0]
        first, stop = (
            np.searchsorted(strongest["end"], start, "right"),
            np.searchsorted(strongest["start"], end),
        )
        slices = self.slices[first:stop]
        return replace(self, slices=slices) if slices["used"].any() else None

    def cut_to(self, start: int, end: int) -> Dwell | None:
        """The same, with the outer slices cut short, for an estimate of exactly these samples."""
        if (part := self.between(start, end)) is None:
            return None
        slices = part.slices.copy()
        slices["start"], slices["end"] = np.maximum(slices["start"], start), np.minimum(slices["end"], end)
        return replace(self, slices=slices)

    def ungated(self) -> Dwell:
        """The same fit, whose estimate also covers the pauses between pulses."""
        hypothesis, loop = self.hypothesis, self.loop
        if not hypothesis.config.waveform.is_pulsed:
            return self
        config = hypothesis.config.ungated
        replica = replace(
            hypothesis.replica, form=config.form(hypothesis.replica.form.doppler), measured=None
        )
        hypothesis = replace(hypothesis, config=config, replica=replica)
        whole = hypothesis.loop(loop.origin, loop.window_periods, loop.slice_periods, loop.piece_periods)
        return Dwell(hypothesis, self.block, whole, self.slices)

    def _harmonic_count(self, doppler: float) -> int:
        """Enough for every harmonic that can hold noise or pilot."""
        replica = self.hypothesis.replica
        sampling = replica.form.sampling
        is_band_limited = sampling.transition or sampling.bandwidth > sampling.rate
        band = sampling.bandwidth if is_band_limited else sampling.rate
        count = 2 * math.ceil((band / 2 + abs(doppler)) * replica.form.period + 1) + 1
        return max(count, replica.harmonics.size | 1)


@lru_cache(maxsize=2)
def _binning_gains(size: int, bins: int) -> Array:
    """The inverse of what sharing each sample between two bins does to the harmonics from 0 up."""
    return np.asarray(np.sinc(np.arange(2 * size) / bins) ** -2)
