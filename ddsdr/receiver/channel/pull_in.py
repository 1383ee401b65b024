"""Run the loop over a block until the hypothesis settles: the one fit of paths, drift, data bits and DC."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver.channel.estimate import ChannelEstimate
from ddsdr.receiver.config import ReceiverConfig
from ddsdr.receiver.detection.detector import Candidate
from ddsdr.receiver.loop.hypothesis import (
    Hypothesis,
    PathState,
    Windows,
    best_frequency,
    run_loop,
    without_paths,
)
from ddsdr.receiver.loop.replica import Replica
from ddsdr.receiver.loop.state import MOST_PIECES, LoopConfig

_MOST_PASSES = 6
_SETTLED = 0.1  # standard deviations
_CLOSE = 2e-3  # of a cell, or turns in a slice: so near the truth, one linear step is exact
_LEAST_SLICE = 24  # samples, to tell its noise
_STEADY_DC = 0.05  # of its power, which its mean must hold
_DC_EVIDENCE = 6.0  # fitting DC costs a dimension of each slice, so it needs a reason


@dataclass(frozen=True, eq=False)
class Block:
    """Samples at the receiver's rate, of which the first has index `first`."""

    samples: Array
    first: int

    @property
    def end(self) -> int:
        return self.first + self.samples.size


@dataclass(frozen=True, eq=False)
class Dwell:
    """`hypothesis` is as the block left it. `measured` has each path over all the usable slices."""

    hypothesis: Hypothesis
    block: Block
    loop: LoopConfig
    slices: Array
    measured: Array

    @cached_property
    def estimate(self) -> ChannelEstimate:
        return ChannelEstimate(self.hypothesis, self.loop, self.slices, self.block.samples, self.block.first)

    @property
    def left(self) -> Block:
        return replace(
            self.block, samples=without_paths(self.loop, self.slices, self.block.samples, self.block.first)
        )

    @property
    def used(self) -> Array:
        """The lead's slices that could be used."""
        return np.asarray(self.slices[self.slices["used"][:, 0] > 0, 0])


def hypothesis_of(
    config: ReceiverConfig, candidate: Candidate, block: Block, roll_off: tuple[Array, Array] | None = None
) -> Hypothesis:
    """The candidate as one path, with the frequency that the turn between the block's periods gives."""
    rate = config.sampling.rate
    replica = Replica(config.form(candidate.doppler), roll_off)
    path_state = PathState(
        time=block.first + candidate.centre * rate,
        delay=block.first + candidate.delay * rate,
        delay_variance=candidate.delay_variance * rate**2,
        drift=candidate.drift,
        drift_variance=(replica.cell / candidate.centre if candidate.drift else config.drift_std) ** 2,
        frequency=candidate.doppler / rate,
        frequency_variance=candidate.doppler_variance / rate**2,
        power=candidate.power,
    )
    dc = None
    if config.dc_frequency is not None:
        dc = candidate.dc * np.exp(-2j * np.pi * config.dc_frequency / rate * block.first)
    hypothesis = Hypothesis(config, replica, (path_state,), candidate.noise * replica.noise_power, dc)

    # A data bit splits a peak, and an echo or a filter slides a chirp's along its ridge.
    loop = _loop(hypothesis, block.first, block.end)
    loop = loop._replace(slice_periods=loop.window_periods)
    if block.samples.size < 1.5 * loop.period:
        return hypothesis
    piece = max(loop.window_periods / MOST_PIECES, 1.0)
    reach = min(1.5 / candidate.coherent, 0.5 / piece) / loop.period
    count = min(math.ceil(8 * reach * block.samples.size), 256)
    state = hypothesis.state(loop, path_state.time)
    shift = best_frequency(loop, state, block.samples, block.first, np.linspace(-reach, reach, 2 * count + 1))
    path_state = path_state._replace(
        frequency=path_state.frequency + shift, frequency_variance=(0.25 / block.samples.size) ** 2
    )
    return replace(hypothesis, paths=(path_state,))


def pull_in(hypothesis: Hypothesis, block: Block) -> Dwell | None:
    """None if no slice of the block bears the hypothesis out."""
    dwell = None
    for _ in range(_MOST_PASSES):
        loop = _loop(hypothesis, block.first, block.end)
        state = hypothesis.state(loop, block.first)
        slices = run_loop(loop, state, block.samples, block.first)
        used = np.flatnonzero(slices["used"][:, 0])
        if not used.size:
            return dwell
        heard = slices[used[0] : used[-1] + 1]
        whole = loop._replace(
            origin=int(heard["period"][0, 0]), window_periods=int(heard["periods"][:, 0].sum())
        )
        measured = Windows(slices.shape[1], 1e9 * loop.cell).push(whole, heard, ending=True)[0]
        before, hypothesis = (
            hypothesis,
            _updated(hypothesis, heard[heard["used"][:, 0] > 0], measured, state.paths),
        )
        # The slices go with the replica and the DC that they were fitted with.
        dwell = Dwell(replace(hypothesis, replica=before.replica), block, loop, slices, measured)
        if _settled(before, hypothesis, loop, slices):
            break
    return dwell


def _loop(hypothesis: Hypothesis, low: int, high: int) -> LoopConfig:
    """One window over all the samples, less any scrap of a period at its ends that it can spare."""
    period, gate = hypothesis.period, hypothesis.config.gate * hypothesis.rate
    begin, end = hypothesis.first_period(low), hypothesis.first_period(high)
    slice_periods = max(hypothesis.slice_periods(), math.ceil(_LEAST_SLICE / gate))
    origin, stop = math.floor(begin), math.ceil(end)
    if gate < period:
        origin, stop = math.ceil(begin - 0.1 * gate / period), math.floor(end - 0.9 * gate / period) + 1
    elif end - begin < 2.5:
        slice_periods = stop - origin
    elif slice_periods == 1:
        scrap = max(0.25, _LEAST_SLICE / period)
        origin, stop = math.floor(begin + min(scrap, 0.99)), math.ceil(end - min(scrap, 0.99))
    loop = hypothesis.loop(origin, max(stop - origin, 1), slice_periods)
    return loop._replace(low=low, high=high, partial=True, patient_until=high)


def _updated(hypothesis: Hypothesis, used: Array, measured: Array, paths: Array) -> Hypothesis:
    config = hypothesis.config
    path_states: list[PathState] = []
    # Weighted by power, since the pilot may be off for a part of the block.
    weights = used["power"][:, 0] * (used["end"] - used["start"])[:, 0] + 1e-300
    for index, (row, path) in enumerate(zip(measured, paths, strict=True)):
        prior = config.drift_std**2
        mean = path_states[0].drift if path_states else 0.0
        variance = 1 / (1 / row["drift_variance"] + 1 / prior)
        power = np.average(used["power"][:, index], weights=weights)
        score = np.average(used["en0"][:, index], weights=weights)
        path_states.append(
            PathState(
                time=float(row["time"]),
                delay=float(row["delay"]),
                delay_variance=float(row["delay_variance"]),
                drift=float(variance * (row["drift"] / row["drift_variance"] + mean / prior)),
                drift_variance=float(variance),
                frequency=float(row["frequency"]),
                frequency_variance=float(row["frequency_variance"]),
                power=float(power * max(1 - (1 if index or len(used) == 1 else 2) / max(score, 1e-9), 0.3)),
                doppler_rate=float(row["doppler_rate"]) if len(used) > 2 else 0.0,
                scatter=float(path["scatter"]),
                hidden=hypothesis.paths[index].hidden,
            )
        )
    strongest = used[:, 0]
    noise, dc = float(np.average(strongest["noise"], weights=weights)), hypothesis.dc
    if dc is not None:
        lengths = strongest["end"] - strongest["start"]
        dc = complex(np.average(strongest["dc"], weights=lengths))
        count = float(strongest["periods"].sum() * config.gate * hypothesis.rate)
        shown = (
            abs(dc) ** 2 * min(count, lengths.sum()) > _DC_EVIDENCE * noise * hypothesis.replica.colours[0]
        )
        # In each slice it may have stood in for something else near its frequency.
        absorbed = max(
            float(np.average(np.abs(strongest["dc"]) ** 2, weights=lengths) - noise / lengths.mean()), 0
        )
        if not (config.remove_dc or (shown and abs(dc) ** 2 > _STEADY_DC * absorbed)):
            dc, noise = None, noise + absorbed
    return replace(
        hypothesis,
        replica=hypothesis.replica.near(path_states[0].frequency * hypothesis.rate),
        paths=tuple(path_states),
        noise=noise,
        dc=dc,
        has_bits=bool(strongest["signs"].any() or np.ptp(np.round(2 * strongest["angle"])) > 0),
    )


def _settled(before: Hypothesis, after: Hypothesis, loop: LoopConfig, slices: Array) -> bool:
    if after.replica is not before.replica or not 0.5 < after.noise / before.noise < 2:
        return False
    if (before.dc is None) != (after.dc is None):
        return False
    length = loop.slice_periods * loop.period
    reach = (slices["end"][-1, 0] - slices["start"][0, 0]) / 2
    for old, new in zip(before.paths, after.paths, strict=True):
        moved = (
            abs(new.delay - old.delay - old.drift * (new.time - old.time))
            + abs(new.drift - old.drift) * reach
        )
        turned = abs(new.frequency - old.frequency - old.doppler_rate * (new.time - old.time))
        if (
            moved > max(_SETTLED * math.sqrt(new.delay_variance * len(slices)), _CLOSE * loop.cell)
            or turned > max(_SETTLED * math.sqrt(new.frequency_variance) * len(slices), _CLOSE / length)
            or not 0.7 < new.power / old.power < 1.4
        ):
            return False
    return True
