"""The one hypothesis of what is in the samples: paths, their motion, data bits, DC and a gate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.loop import correlate, follow, windows
from ddsdr.receiver.loop.replica import Replica
from ddsdr.receiver.loop.state import (
    FILTER,
    MEASUREMENT,
    PARTS,
    PATH,
    SLICE,
    STATUS,
    LoopConfig,
    LoopState,
    Work,
)
from ddsdr.receiver.rows import join

SLICE_EN0 = 25.0  # a slice this far over the noise costs 4% in variance, and holds its phase safely
_PULSE_SCORE = 8.0  # a pulse this strong is a slice by itself, which shows its Doppler shift with no comb
_LONGEST_SLICE = 2**21  # samples
_FIRST_SWEEP = 1e-3  # in turns per slice²: how little is known at first of the frequency's change
_FIRST_BEND = 1e-5  # the same for the delay, in cells per slice²


class PathState(NamedTuple):
    """A path near sample `time`: delay in samples, frequency in turns per sample, and their changes."""

    time: float
    delay: float
    delay_variance: float
    drift: float
    drift_variance: float
    frequency: float
    frequency_variance: float
    power: float
    doppler_rate: float = 0.0
    scatter: float = 0.0
    hidden: bool = False  # it is fitted away, and gives no rows


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Path 0, the strongest, leads."""

    config: ReceiverConfig
    replica: Replica
    paths: tuple[PathState, ...]
    noise: float  # the residual's power
    dc: complex | None  # None if it is not fitted
    has_bits: bool = False

    @property
    def rate(self) -> float:
        return self.config.sampling.rate

    @property
    def period(self) -> float:
        """In samples."""
        return self.config.sampling.samples_per_period

    @property
    def reported(self) -> list[int]:
        """The paths that give rows, in the order of their numbers."""
        shown = [index for index, path_state in enumerate(self.paths) if not path_state.hidden]
        return sorted(shown, key=lambda index: self.paths[index].delay) if self.config.first_path else shown

    @property
    def loudness(self) -> float:
        """The lead's power over that of all else, while it is on."""
        return self.period_en0(self.paths[0].power) / (self.config.gate * self.rate)

    @property
    def window_en0(self) -> float:
        """The lead's energy in one window, over the residual's density."""
        return self.period_en0(self.paths[0].power) * self.config.sampling.periods

    def period_en0(self, power: float) -> float:
        """One period's energy over the residual's density, for a path of this |gain|²."""
        harmonics, cycle = self.replica.harmonics, self.replica.form.sampling.samples_per_period
        return (
            power * cycle * float(np.vdot(harmonics, harmonics).real) / (self.noise * self.replica.colours[0])
        )

    def slice_periods(self) -> int:
        """Enough for the weakest path."""
        weakest = self.period_en0(min(path_state.power for path_state in self.paths))
        if self.config.pulse is not None and weakest > _PULSE_SCORE:
            return 1
        return max(1, math.ceil(min(SLICE_EN0 / max(weakest, 1e-9), _LONGEST_SLICE / self.period)))

    def first_period(self, sample: float) -> float:
        """The lead's count of periods at this sample."""
        strongest = self.paths[0]
        delay = strongest.delay + strongest.drift * (sample - strongest.time)
        return (sample - delay - self.config.onset * self.rate) / self.period

    def loop(
        self, origin: int, window_periods: int, slice_periods: int, piece_periods: int = 1
    ) -> LoopConfig:
        dc_frequency = self.config.dc_frequency
        return LoopConfig(
            table=self.replica.table,
            period=self.period,
            onset=self.config.onset * self.rate,
            gate=self.config.gate * self.rate,
            cycle=self.replica.form.sampling.samples_per_period,
            cell=self.replica.cell * self.rate,
            colour=self.replica.colours[0],
            delay_colour=self.replica.colours[1],
            dc_frequency=(dc_frequency or 0.0) / self.rate,
            fit_dc=int(self.dc is not None),
            origin=origin,
            window_periods=window_periods,
            slice_periods=min(slice_periods, window_periods),
            piece_periods=piece_periods,
            stop=origin + window_periods,
            low=0,
            high=0,
            partial=False,
            patient_until=0,
            pause=0,
        )

    def at(self, state: LoopState) -> Hypothesis:
        """With the courses that the filters have now."""
        path_states = tuple(
            PathState(
                time=float(delay["time"]),
                delay=float(delay["value"]),
                delay_variance=float(delay["p00"]),
                drift=float(delay["rate"]),
                drift_variance=float(delay["p11"]),
                frequency=float(carrier["rate"]),
                frequency_variance=float(carrier["p11"]),
                power=max(float(path["power"]), 1e-100),
                doppler_rate=float(carrier["acceleration"]),
                scatter=float(path["scatter"]),
                hidden=path_state.hidden,
            )
            for delay, carrier, path, path_state in zip(*state[:3], self.paths, strict=True)
        )
        return replace(self, paths=path_states)

    def state(self, loop: LoopConfig, time: float) -> LoopState:
        """The filters at sample `time`, with nothing known yet of the phases."""
        count, length = len(self.paths), loop.slice_periods * loop.period
        state = LoopState(
            np.zeros(count, FILTER), np.zeros(count, FILTER), np.zeros(count, PATH), np.zeros(1, STATUS)
        )
        state.status[0] = loop.origin, self.noise, 0.0, self.dc or 0.0, 0, time
        for index, path_state in enumerate(self.paths):
            strongest, drift_variance = time - path_state.time, path_state.drift_variance
            delay, carrier, path = state.delay[index], state.carrier[index], state.paths[index]
            delay["time"], delay["value"], delay["rate"] = (
                time,
                path_state.delay + path_state.drift * strongest,
                path_state.drift,
            )
            delay["p00"], delay["p01"] = (
                path_state.delay_variance + drift_variance * strongest**2,
                drift_variance * strongest,
            )
            delay["p11"], delay["p22"] = drift_variance, (_FIRST_BEND * loop.cell / length**2) ** 2
            carrier["time"], carrier["rate"] = (
                time,
                path_state.frequency + path_state.doppler_rate * strongest,
            )
            carrier["acceleration"], carrier["p00"], carrier["p11"] = (
                path_state.doppler_rate,
                1.0,
                path_state.frequency_variance,
            )
            carrier["p22"] = (_FIRST_SWEEP / length**2) ** 2
            path["power"], path["sign"], path["idle"], path["scatter"] = (
                path_state.power,
                1.0,
                1,
                path_state.scatter,
            )
        return state


def run_loop(loop: LoopConfig, state: LoopState, samples: Array, first: int) -> Array:
    """The slices (slice, path) up to the scene's end. `samples[0]` has index `first`."""
    periods = min(loop.stop - int(state.status["period"][0]), math.ceil(samples.size / loop.period) + 2)
    most = max(periods, 0) // loop.slice_periods + 2
    slices = np.zeros((most, len(state.paths)), SLICE)
    slices["noise_share"] = slices["misfit"] = 1.0
    return slices[: follow.follow(loop, Work.for_paths(len(state.paths)), state, samples, first, slices)]


def best_frequency(loop: LoopConfig, state: LoopState, samples: Array, first: int, shifts: Array) -> float:
    """The best of these changes to the lead's frequency, over the scene's window and any data bits in it."""
    count = len(state.paths)
    return follow.scan_frequencies(
        loop, Work.for_paths(count), state, samples, first, np.zeros(count, SLICE), shifts
    )


def without_paths(
    loop: LoopConfig, slices: Array, samples: Array, first: int, left: Array | None = None
) -> Array:
    """The samples less the paths and DC that were fitted in these slices: in `left`, or in a copy."""
    left = samples.copy() if left is None else left
    work = Work.for_paths(slices.shape[1])
    correlate.subtract(loop, work, slices, samples, first, left, np.zeros(0, complex), np.zeros(0))
    return left


def everywhere(loop: LoopConfig, slices: Array, end: int | None) -> Array:
    """The slices to subtract for a neighbour's sake: also drowned ones, and the part-periods at the ends.

    `end` is the capture's, if it has come.
    """
    there = slices.copy()
    there["used"][slices["log_likelihood_ratio"][:, 0] == follow.DROWNED] = 1
    if not len(there):
        return there
    ends = there[[0, -1]]
    ends["end"][0], ends["start"][1] = there["start"][0], there["end"][-1]
    ends["start"][0], ends["end"][1] = loop.low, end or 0
    ends["periods"], ends["signs"] = 1, 0
    wanted = np.array([ends["period"][0, 0] == loop.origin, True]) & (ends["end"] > ends["start"])[:, 0]
    return stacked([there, ends[wanted]])


def spread_residual(
    loop: LoopConfig, slices: Array, samples: Array, first: int, bins: int
) -> tuple[Array, Array, float, int]:
    """The same, folded into bins over the lead's period. Returns sums, weights, its energy and its count."""
    sums, weights = np.zeros(bins, complex), np.zeros(bins)
    work, nowhere = Work.for_paths(slices.shape[1]), np.zeros(0, np.complex64)
    return sums, weights, *correlate.subtract(loop, work, slices, samples, first, nowhere, sums, weights)


class Windows:
    """Takes in slices, and gives a measurement (window, path) for each window that they complete."""

    def __init__(self, paths: int, delay_spread: float) -> None:
        self._parts = np.zeros((0, paths), SLICE)
        self._done = 0  # parts that are kept only as a neighbour
        self._spread = delay_spread

    def push(self, loop: LoopConfig, slices: Array, ending: bool) -> Array:
        known = len(self._parts)
        parts = stacked([self._parts, slices], copy=loop.window_periods > PARTS)
        if loop.window_periods > PARTS:
            parts = parts[: windows.merge(loop, parts, known)]
        most = int(parts["periods"][:, 0].sum()) // loop.window_periods + 1
        out = np.zeros((most, parts.shape[1]), MEASUREMENT)
        points = np.empty((3, PARTS + 2))
        count, left = windows.measure(loop, parts, self._done, ending, self._spread, points, out)
        self._done = min(left, 1)
        self._parts = parts[left - self._done :].copy()
        return out[:count]


def stacked(parts: Sequence[Array], copy: bool = False) -> Array:
    """Tables of (slice, path), one after the other."""
    joined = join(parts, parts[0].dtype).reshape(-1, parts[0].shape[1])
    shared = copy and any(np.may_share_memory(joined, part) for part in parts)
    return joined.view(np.uint8).copy().view(joined.dtype) if shared else joined
