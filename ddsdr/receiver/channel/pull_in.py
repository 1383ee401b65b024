"""Pull-in: run the tracking loop over one block again and again, until the hypothesis stops changing.

Each pass starts from the delay, drift, frequency, power and DC that the last one measured over the whole
block. This is Gauss-Newton iteration towards the block's maximum-likelihood fit, data bits included, and it
hands a search's coarse peak over to tracking (Kaplan and Hegarty, Understanding GPS/GNSS).
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ddsdr.model.arrays import Array
from ddsdr.receiver.channel.dwell import Dwell
from ddsdr.receiver.front.buffer import Block
from ddsdr.receiver.loop.hypothesis import LEAST_SLICE_SAMPLES, Hypothesis, PathState
from ddsdr.receiver.loop.run import best_frequency, run_loop
from ddsdr.receiver.loop.state import MOST_PIECES, LoopConfig
from ddsdr.receiver.probabilities import DC_LLR

_MOST_PASSES = 6
_SETTLED_SIGMAS = 0.1
_LINEAR = 2e-3  # of a cell, or cycles in a slice: so near the truth, one linear step is exact
_MOST_FREQUENCY_STEPS = 256  # on each side


def pull_in(hypothesis: Hypothesis, block: Block) -> Dwell | None:
    """None if no slice of the block bears the hypothesis out."""
    dwell = None
    for _ in range(_MOST_PASSES):
        loop = _one_window(hypothesis, block)
        state = hypothesis.state(loop, block.first)
        fitted = Dwell(hypothesis, block, loop, run_loop(loop, state, block))
        if not len(fitted.usable):
            return dwell
        before, hypothesis = hypothesis, _updated(fitted, state.paths["scatter"])
        # The slices go with the replica that they were fitted with.
        dwell = replace(fitted, hypothesis=replace(hypothesis, replica=before.replica))
        if _has_settled(before, hypothesis, fitted):
            break
    return dwell


def with_fine_frequency(hypothesis: Hypothesis, block: Block, coherent: int) -> Hypothesis:
    """With the frequency that the phase's rotation from period to period gives.

    A search over `coherent` periods may be a cell off: a data bit splits its peak, and an echo or a filter
    slides a chirp's peak along the ridge.
    """
    loop = _one_window(hypothesis, block)
    loop = loop._replace(slice_periods=loop.window_periods)
    if block.samples.size < 1.5 * loop.period:
        return hypothesis
    piece = max(loop.window_periods / MOST_PIECES, 1.0)
    reach = min(1.5 / coherent, 0.5 / piece) / loop.period
    steps = min(math.ceil(8 * reach * block.samples.size), _MOST_FREQUENCY_STEPS)
    path = hypothesis.strongest
    shift = best_frequency(
        loop, hypothesis.state(loop, path.time), block, np.linspace(-reach, reach, 2 * steps + 1)
    )
    path = path._replace(
        frequency=path.frequency + shift, frequency_variance=(0.25 / block.samples.size) ** 2
    )
    return replace(hypothesis, paths=(path,))


def _one_window(hypothesis: Hypothesis, block: Block) -> LoopConfig:
    """A window over all the samples, less any scrap of a period at its ends that it can spare."""
    period, gate = hypothesis.period, hypothesis.gate
    begin, end = hypothesis.periods_at(block.first), hypothesis.periods_at(block.end)
    slice_periods = hypothesis.slice_periods()
    origin, stop = math.floor(begin), math.ceil(end)
    if gate < period:  # only pulses of which nine tenths lie in the block
        origin, stop = math.ceil(begin - 0.1 * gate / period), math.floor(end - 0.9 * gate / period) + 1
    elif end - begin < 2.5:
        slice_periods = stop - origin
    elif slice_periods == 1:
        scrap = min(max(0.25, LEAST_SLICE_SAMPLES / period), 0.99)
        origin, stop = math.floor(begin + scrap), math.ceil(end - scrap)
    loop = hypothesis.loop(origin, max(stop - origin, 1), slice_periods)
    return loop._replace(low=block.first, high=block.end, partial=True, hold_until=block.end)


def _updated(dwell: Dwell, scatters: Array) -> Hypothesis:
    """The hypothesis that a pass has measured."""
    hypothesis, slices = dwell.hypothesis, dwell.usable
    strongest = slices[:, 0]
    # Weighted by power, since the pilot may be off for a part of the block.
    weights = strongest["power"] * (strongest["end"] - strongest["start"]) + 1e-300
    paths: list[PathState] = []
    for index, measured in enumerate(dwell.measured):
        # The drift's prior lies about zero, and an echo's about the strongest path's drift.
        prior_drift, prior_variance = paths[0].drift if paths else 0.0, hypothesis.config.span.drift_std**2
        drift_variance = 1 / (1 / measured["drift_variance"] + 1 / prior_variance)
        drift = drift_variance * (
            measured["drift"] / measured["drift_variance"] + prior_drift / prior_variance
        )
        # Noise adds N0 to a fitted power, and weighing the slices by that power adds as much again.
        en0 = max(np.average(slices["en0"][:, index], weights=weights), 1e-9)
        signal_share = max(1 - (1 if index or len(slices) == 1 else 2) / en0, 0.3)
        paths.append(
            PathState(
                time=float(measured["time"]),
                delay=float(measured["delay"]),
                delay_variance=float(measured["delay_variance"]),
                drift=float(drift),
                drift_variance=float(drift_variance),
                frequency=float(measured["frequency"]),
                frequency_variance=float(measured["frequency_variance"]),
                power=float(signal_share * np.average(slices["power"][:, index], weights=weights)),
                doppler_rate=float(measured["doppler_rate"]) if len(slices) > 2 else 0.0,
                scatter=float(scatters[index]),
                hidden=hypothesis.paths[index].hidden,
            )
        )
    dc, noise = _dc_and_noise(dwell, float(np.average(strongest["noise"], weights=weights)))
    return replace(
        hypothesis,
        replica=hypothesis.replica.near(paths[0].frequency * hypothesis.rate),
        paths=tuple(paths),
        noise=noise,
        dc=dc,
        has_bits=bool(strongest["signs"].any() or np.ptp(np.round(2 * strongest["angle"])) > 0),
    )


def _dc_and_noise(dwell: Dwell, noise: float) -> tuple[complex | None, float]:
    """DC costs each slice a dimension, so it is fitted further only if it shows."""
    hypothesis, slices = dwell.hypothesis, dwell.usable[:, 0]
    if hypothesis.dc is None:
        return None, noise
    lengths = slices["end"] - slices["start"]
    dc = complex(np.average(slices["dc"], weights=lengths))
    count = min(dwell.periods * hypothesis.gate, lengths.sum())
    shows = abs(dc) ** 2 * count > DC_LLR * noise * hypothesis.replica.colours[0]
    absorbed = max(float(np.average(np.abs(slices["dc"]) ** 2, weights=lengths) - noise / lengths.mean()), 0)
    if hypothesis.config.remove_dc or shows:
        return dc, noise
    return None, noise + absorbed


def _has_settled(before: Hypothesis, after: Hypothesis, dwell: Dwell) -> bool:
    same_model = after.replica is before.replica and (before.dc is None) == (after.dc is None)
    if not (same_model and 0.5 < after.noise / before.noise < 2):
        return False
    loop, count = dwell.loop, len(dwell.slices)
    slice_length, half_length = loop.slice_periods * loop.period, (dwell.samples[1] - dwell.samples[0]) / 2
    for old, new in zip(before.paths, after.paths, strict=True):
        moved = abs(new.delay - old.delay_at(new.time)) + abs(new.drift - old.drift) * half_length
        shifted = abs(new.frequency - old.frequency - old.doppler_rate * (new.time - old.time))
        if (
            moved > max(_SETTLED_SIGMAS * math.sqrt(new.delay_variance * count), _LINEAR * loop.cell)
            or shifted
            > max(_SETTLED_SIGMAS * math.sqrt(new.frequency_variance) * count, _LINEAR / slice_length)
            or not 0.7 < new.power / old.power < 1.4
        ):
            return False
    return True
